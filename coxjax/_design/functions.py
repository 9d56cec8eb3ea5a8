"""The functions that a formula may call. Nothing else is ever run."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design import bases, categorical, penalised
from coxjax._design.call import NUMBERING, Call, Function
from coxjax._design.column import Column, Kind, any_of, derived
from coxjax._design.dates import as_days, combine, read_clock
from coxjax._design.doubts import check_positions_meant
from coxjax._design.factors import as_factor, level_texts, look_up, recode
from coxjax._design.labelled import numbering, stored_codes
from coxjax._design.operators import check_recycling


def _elementwise(function: Callable[..., Any], call: Call) -> Column:
    x = call["x"]
    return derived("number", function(call.floats("x")), x)


def _log(call: Call) -> Column:
    if "base" not in call:
        return _elementwise(np.log, call)
    inputs = call["x"], call["base"]
    check_recycling(call.node.text, *inputs)
    return derived("number", np.log(call.floats("x")) / np.log(call.floats("base")), *inputs)


def _extreme(function: Callable[..., Any], call: Call) -> Column:
    inputs = call.arguments.values()
    check_recycling(call.node.text, *inputs)
    labels = list(call.labels.values())
    if timed := combine(call.node.value, function, list(inputs), labels, call.node.text):
        return timed
    return derived("number", reduce(function, map(call.floats, call.arguments)), *inputs)


def _is_na(call: Call) -> Column:
    x = call.per_row("x")
    absent = np.zeros(len(x.values), dtype=bool) if x.missing is None else x.missing
    if x.kind == "basis":
        return Column("logical", absent)
    return Column("logical", absent | x.undefined())


def _as_text(column: Column, label: str) -> Any:
    factor = as_factor(column, label)
    return look_up(level_texts(factor.levels), factor.values, None)


def _coded_text(texts: Any, missing: Any, constant: bool) -> Column:
    codes, levels = pd.factorize(texts, sort=True)
    return Column("text", codes, missing, pd.Index(levels), constant=constant)


def _ifelse(call: Call) -> Column:
    inputs = test, yes, no = call["test"], call["yes"], call["no"]
    check_recycling(call.node.text, *inputs)
    condition = call.floats("test")
    true, false = np.abs(condition) > 0, condition == 0
    text = yes.coded or no.coded
    if text:
        a, b = _as_text(yes, call.labels["yes"]), _as_text(no, call.labels["no"])
    else:
        a, b = call.floats("yes"), call.floats("no")
    nothing: Any = None if text else np.nan
    values = np.where(true, a, np.where(false, b, nothing))
    # Only the branch taken matters, so ifelse(is.na(x), 0, x) keeps its rows.
    taken: tuple[Any, ...] = (np.True_, true, false)
    missing = any_of(
        np.broadcast_to(column.missing & where, values.shape)
        for column, where in zip(inputs, taken, strict=True)
        if column.missing is not None
    )
    constant = test.constant and yes.constant and no.constant
    if text:
        return _coded_text(values, missing, constant)
    kind: Kind = "logical" if yes.kind == no.kind == "logical" else "number"
    return Column(kind, values, missing, constant=constant)


def _combine(call: Call) -> Column:
    parts = call.arguments
    if not all(part.constant for part in parts.values()):
        raise call.error("can list only fixed values, not columns")
    if any(part.coded for part in parts.values()):
        texts = np.concatenate([_as_text(part, call.labels[key]) for key, part in parts.items()])
        return _coded_text(texts, any_of([pd.isna(texts)]), constant=True)
    values = np.concatenate([call.floats(key) for key in parts])
    kind: Kind = "logical" if all(part.kind == "logical" for part in parts.values()) else "number"
    return Column(kind, values, any_of([np.isnan(values)]), constant=True)


def _as_numeric(call: Call) -> Column:
    """As in R, a factor gives the position of its level, text a number and a date days."""
    x = call["x"]
    levels = call.learn(lambda: numbering(call), NUMBERING)
    if isinstance(levels, dict):  # a labelled column gives the codes in its file, as in haven
        return derived("number", look_up(stored_codes(x.levels, levels), x.values, np.nan), x)
    if levels is not None:
        check_positions_meant(call.labels["x"], pd.Index(levels))
        codes = recode(as_factor(x, call.labels["x"]), levels).values
        return derived("number", np.where(codes < 0, np.nan, codes + 1.0), x)
    if x.kind in ("text", "factor") and read_clock(x, call.labels["x"]) is None:
        numbers = np.asarray(pd.to_numeric(level_texts(x.levels), errors="coerce"), np.float64)
        return derived("number", look_up(numbers, x.values, np.nan), x)
    return derived("number", as_days(x, call.labels["x"]), x)


def _scale(call: Call) -> Column:
    x = call.per_row("x")

    def setting(name: str, estimate: Callable[[], float], off: float) -> float:
        if name not in call or call[name].kind == "logical":
            return estimate() if call.flag(name, True) else off
        values = call.numbers(name)
        if len(values) != 1:
            raise call.error(f"needs TRUE, FALSE or one number for `{name}`")
        return values[0]

    def learn() -> tuple[float, float]:
        centre = setting("center", lambda: call.observed().mean(), 0.0)

        def spread() -> float:
            seen = call.observed()
            return float(np.sqrt(seen.total(lambda v: (v - centre) ** 2) / (seen.count - 1)))

        return centre, setting("scale", spread, 1.0)

    centre, spread = call.learn(learn)
    return derived("number", (call.floats("x") - centre) / spread, x)


_ELEMENTWISE = {
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
# Those that take numbers to numbers one at a time, and learn nothing from the data.
POINTWISE = ("log", *_ELEMENTWISE, "pmin", "pmax", "ifelse", "as.numeric", "I")
# Those that remember nothing of the rows, apart from the levels of their result.
FORGETFUL = {*POINTWISE, "is.na", "c", "relevel", "strata", "ridge"} - {"as.numeric"}
FACTORS = ("factor", "as.factor", "C")

FUNCTIONS: dict[str, Function] = {
    **{name: Function(partial(_elementwise, f), ("x",)) for name, f in _ELEMENTWISE.items()},
    "I": Function(lambda call: call["x"], ("x",)),
    "log": Function(_log, ("x", "base")),
    "pmin": Function(partial(_extreme, np.minimum)),
    "pmax": Function(partial(_extreme, np.maximum)),
    "ifelse": Function(_ifelse, ("test", "yes", "no")),
    "is.na": Function(_is_na, ("x",)),
    "c": Function(_combine),
    "as.numeric": Function(_as_numeric, ("x",)),
    "scale": Function(_scale, ("x", "center", "scale")),
    **dict.fromkeys(FACTORS, Function(categorical.factor, ("x", "levels", "labels"))),
    "relevel": Function(categorical.relevel, ("x", "ref")),
    "cut": Function(categorical.cut, ("x", "breaks", "labels", "include.lowest", "right")),
    "strata": Function(categorical.strata),
    "ns": Function(bases.ns, ("x", "df", "knots", "intercept", "Boundary.knots")),
    "bs": Function(bases.bs, ("x", "df", "knots", "degree", "intercept", "Boundary.knots")),
    "poly": Function(bases.poly, ("x", "degree", "raw")),
    "rcs": Function(bases.rcs, ("x", "parms", "knots")),
    **penalised.FUNCTIONS,
}
