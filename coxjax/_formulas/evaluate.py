"""Evaluate an expression over some rows of a table, with any functions that the user has passed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coxjax._errors import DataError, FormulaError, listing, rows_named, suggestion, unknown_column
from coxjax._formulas.calls import (
    NUMBERING,
    STATISTICS,
    Call,
    Function,
    Values,
    fixed_numbers,
    statistic_key,
)
from coxjax._formulas.functions import FUNCTIONS
from coxjax._formulas.operators import Matches, infix, prefix
from coxjax._formulas.penalised import PenalisedTerm
from coxjax._formulas.plan import FRAILTIES
from coxjax._formulas.syntax import Node
from coxjax._tables.columns import (
    KIND_NAMES,
    Column,
    Kind,
    all_finite,
    any_of,
    as_array,
    read_column,
)
from coxjax._tables.factors import as_factor, look_up
from coxjax._tables.frames import Table, rows_without
from coxjax._typing import Bools, Floats, Ints

# A key of `learnt` in a saved model that took a float32 0.1 for 0.10000000149.
FLOAT32_EXACT = "#float32 exact"
_REFERENCE = 'To choose the reference level, write relevel(x, ref = "a").'
_GROUPS = "For groups of equal size, write cut(x, quantile(x, 0:4 / 4), include.lowest = TRUE)."
# What to write in place of a function or an argument that other software has.
_INSTEAD = {
    **dict.fromkeys(("Treatment", "contr.treatment", "fct_relevel", "base", "ref"), _REFERENCE),
    **dict.fromkeys(("cut2", "ntile", "qcut", "quantcut"), _GROUPS),
    **dict.fromkeys(("nsk", "cr", "s"), "For a natural spline, write ns(x, df = 3)."),
    **dict.fromkeys(("center", "standardize"), "Write x - mean(x) inside I(), or scale(x)."),
    **dict.fromkeys(("case_when", "fifelse", "if_else"), "Write ifelse(test, yes, no)."),
    **dict.fromkeys(("ymd", "dmy", "mdy"), 'Write as.Date(x, format = "%d/%m/%Y").'),
    **dict.fromkeys(("ordered", "ordered_result"), "For polynomial contrasts, write ordered(x)."),
    "exclude": "To keep missing values as a level, write addNA(x).",
    "units": 'Write difftime(later, earlier, units = "days").',
    "scored": "factor(x) gives the same fit, with a coefficient for each level.",
    "findInterval": "Write cut(x, c(-Inf, 1, 2, Inf), right = FALSE).",
    "between": "Write I(x >= 1 & x <= 2).",
    **dict.fromkeys(("rowSums", "rowMeans"), "Add the columns up, as in I(a + b + c)."),
    **dict.fromkeys(("grepl", "substr", "startsWith"), 'List the values: I(x %in% c("a", "b")).'),
    "xor": "Write I((a > 1) != (b > 1)).",
    "signif": "For a fixed number of decimals, write round(x, 1).",
    **dict.fromkeys(("rank", "sum", "mad"), "Compute it first, as a column of the data."),
    "cbind": "Join the columns with +.",
    "asis": "Write I(x).",
    "Q": "Put an unusual column name in `backticks`.",
}
_LOGICALS = {"TRUE": 1.0, "FALSE": 0.0, "NA": np.nan}
_SHORT_LOGICALS = {"T": "TRUE", "F": "FALSE", "True": "TRUE", "False": "FALSE"}
Functions: TypeAlias = Mapping[str, Callable[..., Any]]
_RESERVED = {"Surv", "strata", "offset", "cluster", "tt", *FRAILTIES}
_PROBE_ROWS = 100


class Scope:
    """Rows to evaluate over. Given a fit's `learnt` and `kinds` it applies them; else it learns."""

    def __init__(
        self,
        table: Table,
        rows: Ints | None,
        functions: Functions,
        learnt: Mapping[str, Any] | None = None,
        kinds: Mapping[str, Kind] | None = None,
        frequencies: Floats | None = None,
    ) -> None:
        self.table = table
        self.rows = rows
        self.functions = functions
        self.frequencies = frequencies  # of the scope's rows: knots and scales count repeats
        self.learning = learnt is None
        self.learnt = dict(learnt or {})
        self.kinds = dict(kinds or {})
        self.index = table.index if rows is None else table.index[rows]
        # Set if the table is only some of the data: the values of an expression over all of it.
        self.everywhere: Callable[[Node], Values] | None = None
        self.matches = Matches() if self.learning else None
        self._variables: dict[str, Column] = {}

    def without(self, dropped: Bools) -> "Scope":
        """A scope over fewer rows, which learns its knots and scales afresh."""
        scope = Scope(self.table, rows_without(self.rows, dropped), self.functions)
        scope.frequencies = None if self.frequencies is None else self.frequencies[~dropped]
        scope.matches = self.matches  # a level is no mistake if only dropped rows have it
        scope.learnt = {key: v for key, v in self.learnt.items() if key.startswith(NUMBERING)}
        return scope

    def value(self, node: Node) -> Column:
        """The value of any expression, which may be a constant."""
        with np.errstate(all="ignore"):  # `checked` reports the failures that matter
            return self._evaluate(node)

    def variable(self, node: Node) -> Column:
        """The value of a whole variable of the model, with one entry per row."""
        column = self._kept(node)
        if column.constant:
            raise FormulaError(f"`{node.text}` is a constant where a column is needed.")
        return column

    def _kept(self, node: Node) -> Column:
        if node.text not in self._variables:
            self._variables[node.text] = self.value(node)
        return self._variables[node.text]

    def in_place(self, node: Node) -> Column | None:
        """A plain numeric column over all the table's rows: selecting from it would copy it."""
        if node.kind != "name" or node.value not in self.table:
            return None
        column = self._input(node.value)
        return column if column.kind == "number" else None

    def missing(self, node: Node) -> Bools | None:
        whole = self.in_place(node)
        if whole is None:
            column = self._kept(node)  # a part of a tt() term may be one number, such as a median
            return None if column.constant else column.missing
        if whole.missing is None or self.rows is None:
            return whole.missing
        return whole.missing[self.rows]

    def checked(self, node: Node, skip: Bools | None = None) -> Column:
        """The variable, refused if it is infinite or undefined in a row not marked in `skip`."""
        column = self.variable(node)
        if column.finite or (not column.coded and all_finite(column.values)):
            return column
        bad = column.undefined() if column.coded else ~np.isfinite(column.values)
        bad = np.asarray(bad.any(axis=1)) if bad.ndim == 2 else bad
        self.refuse_undefined(node, bad if skip is None else bad & ~skip)
        return column

    def refuse_undefined(self, node: Node, bad: Bools) -> None:
        if not bad.any():
            return
        where = rows_named(self.index, bad)
        if node.kind == "name":
            raise DataError(
                f"`{node.label}` is infinite in {where}. Correct the values, or set them to NaN "
                "to leave the rows out."
            )
        inputs = [name for name in dict.fromkeys(node.columns()) if name in self.table]
        found = "; ".join(f"`{name}` is {self._shown(name, bad)}" for name in inputs[:3])
        ends = " (with -Inf, Inf or include.lowest = TRUE)" if node.calls("cut") else ""
        raise DataError(
            f"`{node.label}` is infinite or undefined in {where}, where {found}. Change the "
            f"expression to cover these values{ends}, or leave the rows out."
        )

    def _shown(self, name: str, where: Bools) -> str:
        column = self.table.column(name).take(self.rows)
        values = column.values[where]
        return listing(column.levels[values[values >= 0]] if column.coded else values)

    def _input(self, name: str) -> Column:
        column = self.table.column(name)
        if FLOAT32_EXACT in self.learnt and column.values.dtype == np.float32:
            column = replace(column, values=column.values.astype(np.float64))
        fitted = self.kinds.setdefault(name, column.kind)
        if column.kind == fitted or (column.coded and fitted in ("text", "factor", "label")):
            return column
        if column.undefined().all():  # a column of nothing but gaps has no kind of its own
            gap = -1 if fitted in ("text", "factor", "label") else np.nan
            return Column(fitted, np.full(len(column.values), gap), column.missing)
        if fitted in ("factor", "label"):  # categories that are numbers may come as plain numbers
            return replace(as_factor(column, name), kind=fitted)
        if column.kind == "factor":  # and numbers as categories, which R spells as text
            plain = read_column(column.levels, name)
            numbers = pd.to_numeric(pd.Series(column.levels), "coerce") if plain.coded else None
            if numbers is not None and numbers.notna().all():
                plain = read_column(numbers, name)
            if plain.kind == fitted:
                values = look_up(plain.floats(name), column.values, np.nan)
                return Column(fitted, values, column.missing)
        raise DataError(
            f"`{name}` held {KIND_NAMES[fitted]} when the model was fitted, but now holds "
            f"{KIND_NAMES[column.kind]}. Convert it to match."
        )

    def _evaluate(self, node: Node) -> Column:
        if node.kind == "name":
            return self._name(node.value)
        if node.kind == "number":
            return fixed_numbers([float(node.value)])
        if node.kind == "logical":
            return _logical(node.value)
        if node.kind == "text":
            return Column("text", np.array([0]), None, pd.Index([node.value]), constant=True)
        if node.kind == "call":
            if node.value in STATISTICS and (key := statistic_key(node)) in self.learnt:
                return fixed_numbers(self.learnt[key])  # new rows need not have its column
            call, own = self.call(node), self.functions.get(node.value)
            return FUNCTIONS[node.value].apply(call) if own is None else call_custom(own, call)
        first = node.args[0]
        result = self._evaluate(first)
        if node.kind == "prefix":
            return prefix(node.value, result, first.label)
        for operator, operand in zip(node.tags, node.args[1:], strict=True):
            labels = first.label, operand.label
            left, right = result, self._evaluate(operand)
            result = infix(operator, left, right, labels, node.text)
            if self.matches is not None and operator in ("==", "!=", "%in%"):
                self.matches.add(left, right, labels, node.text)
        return result

    def _name(self, name: str) -> Column:
        is_column = name in self.table if self.learning else name in self.kinds
        if not is_column and name in _SHORT_LOGICALS:
            return _logical(_SHORT_LOGICALS[name])
        if not is_column and name == "pi":
            return fixed_numbers([np.pi])
        if name not in self.table:
            hint = f" {_REFERENCE}" if name.startswith(("contr.", "Treatment")) else ""
            raise FormulaError(unknown_column(name, self.table.names) + hint)
        return self._input(name).take(self.rows)

    def call(self, node: Node) -> Call:
        """A function call with its arguments evaluated."""
        name = node.value
        custom = self.functions.get(name)
        if custom is None and name not in FUNCTIONS:
            raise FormulaError(_not_callable(name))
        if not node.args:
            raise FormulaError(f"`{node.text}` needs an argument.")
        keys = _match_arguments(node, FUNCTIONS[name]) if custom is None else _own_keys(node)
        if len(set(keys)) < len(keys):
            raise FormulaError(f"`{node.text}` gives an argument twice.")
        given = dict(zip(keys, node.args, strict=True))
        with np.errstate(all="ignore"):
            arguments = {key: self._evaluate(arg) for key, arg in given.items()}
        labels = {key: arg.label for key, arg in given.items()}
        over_all = self.everywhere
        everywhere = None if over_all is None else lambda key: over_all(given[key])
        return Call(
            node, arguments, labels, self.learnt, self.learning, self.frequencies, everywhere
        )


def _logical(word: str) -> Column:
    missing = np.array([True]) if word == "NA" else None
    return Column("logical", np.array([_LOGICALS[word]]), missing, constant=True)


def _not_callable(name: str) -> str:
    if name == "frailty.t":
        return f"{name}() terms are not supported."
    if name in _INSTEAD:
        return f"A formula cannot call `{name}`. {_INSTEAD[name]}"
    if name == "tt":
        return (
            "tt() can only be a term of its own in coxph, the one function that follows a "
            "covariate through time. Elsewhere, split the rows into (start, stop] intervals and "
            "give the covariate a value in each."
        )
    if name in ("Surv", "offset", "cluster"):
        return f"{name}() must stand on its own in the formula, not inside a term."
    return (
        f"A formula cannot call `{name}`.{suggestion(name.rpartition('.')[2], list(FUNCTIONS))} "
        "To use a function of your own, pass it in functions={...}, or add a column to the data."
    )


def _match_arguments(node: Node, function: Function) -> list[str]:
    """The parameter that each argument fills: by name, which may be cut short, then in order."""
    parameters = function.parameters
    if function.variadic or not parameters:
        keys, unknown = _own_keys(node), {*node.tags} - {"", *parameters}
    else:
        tags = [_in_full(tag, parameters) for tag in node.tags]
        free = (parameter for parameter in parameters if parameter not in tags)
        keys = [tag or next(free, "") for tag in tags]
        unknown = {*keys} - {*parameters}
    if unknown:
        takes = ", ".join(("columns",) * function.variadic + parameters) or "unnamed arguments"
        hint = "".join(f" {_INSTEAD[tag]}" for tag in sorted(unknown) if tag in _INSTEAD)
        raise FormulaError(f"Cannot read `{node.text}`: {node.value}() takes only {takes}.{hint}")
    return keys


def _own_keys(node: Node) -> list[str]:
    return [tag or str(i) for i, tag in enumerate(node.tags)]


def _in_full(tag: str, parameters: tuple[str, ...]) -> str:
    found = [parameter for parameter in parameters if tag and parameter.startswith(tag)]
    return found[0] if len(found) == 1 else tag


def checked_functions(functions: Functions | None) -> Functions:
    if functions is None:
        return {}
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise ValueError("`functions` must be a dict from names to functions.")
    penalised = {name for name, known in FUNCTIONS.items() if isinstance(known, PenalisedTerm)}
    if reserved := sorted((_RESERVED | penalised) & set(functions)):
        raise ValueError(f"`functions` cannot redefine {', '.join(reserved)}.")
    return dict(functions)


def call_custom(function: Callable[..., Any], call: Call) -> Column:
    """Apply a function to the rows where all its arguments have values."""
    columns = [column for column in call.arguments.values() if not column.constant]
    if not columns or any(column.kind == "basis" for column in columns):
        raise call.error("needs one or more single columns among its arguments")
    n = len(columns[0].values)
    rows = np.flatnonzero(~np.logical_or.reduce([column.undefined() for column in columns]))
    result = _apply(function, call, rows)
    if (call.learning or call.everywhere is not None) and len(rows) > 1:
        # x - x.mean() would be centred afresh on new data, and predict wrongly without a sign.
        some = min(len(rows) // 2, _PROBE_ROWS)
        if not _same(_apply(function, call, rows[:some]), result[:some]):
            raise call.error(
                "gives a row a value that depends on the other rows, so it cannot be applied to "
                "new data. Compute it as a column of the data instead"
            )
    missing = any_of(column.missing for column in columns)
    if result.ndim == 2:
        if result.dtype.kind not in "biuf":
            raise call.error("returned a matrix that is not of numbers")
        matrix = np.full((n, result.shape[1]), np.nan)
        matrix[rows] = result
        return Column("basis", matrix, missing, pd.RangeIndex(1, result.shape[1] + 1).astype(str))
    column = read_column(result, call.node.text)
    values = np.full(n, -1 if column.coded else np.nan)
    values[rows] = column.values
    return replace(column, values=values, missing=missing, finite=False)


def _apply(function: Callable[..., Any], call: Call, rows: Ints) -> NDArray[Any]:
    values = [_argument(call, key, rows) for key in call.arguments]
    tagged = list(zip(call.node.tags, values, strict=True))
    try:
        returned = function(*(v for tag, v in tagged if not tag), **{t: v for t, v in tagged if t})
    except Exception as error:
        raise call.error(f"failed with {type(error).__name__}: {error}") from error
    result = as_array(returned, call.node.text)
    if result.ndim not in (1, 2) or len(result) != len(rows) or result.shape[1:] == (0,):
        raise call.error(f"returned shape {result.shape} for {len(rows)} rows")
    return result


def _argument(call: Call, key: str, rows: Ints) -> Any:
    column = call[key]
    if column.constant:
        values = [int(v) if isinstance(v, float) and v % 1 == 0 else v for v in call.constants(key)]
        return values[0] if len(values) == 1 else np.array(values)
    if column.coded:
        return look_up(column.levels.to_numpy(object), column.values[rows], None)
    return column.values[rows].astype(bool if column.kind == "logical" else np.float64)


def _same(a: NDArray[Any], b: NDArray[Any]) -> bool:
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":
        size = np.abs(b[np.isfinite(b)]).max(initial=0)
        return bool(np.allclose(a, b, rtol=1e-6, atol=1e-9 * size, equal_nan=True))
    return pd.DataFrame(a).astype(object).equals(pd.DataFrame(b).astype(object))
