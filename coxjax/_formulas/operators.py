"""R's arithmetic, comparisons and three-valued logic."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from coxjax._errors import DataError, FormulaError, listing, warn
from coxjax._formulas.calls import fixed_numbers
from coxjax._tables.columns import (
    KIND_NAMES,
    Column,
    any_of,
    are_single,
    as_precise_as,
    derived,
    to_single,
)
from coxjax._tables.data_warnings import (
    check_compared_with_numbers,
    check_near_misses,
    check_not_packed_dates,
)
from coxjax._tables.dates import combine
from coxjax._tables.factors import as_factor, level_text, level_texts, look_up, recode
from coxjax._typing import Floats

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
MAX_RANGE = 10_000
_FEW_CODES = 20  # a column with more different numbers is a measurement, and has no levels


def check_recycling(label: str, *columns: Column) -> None:
    """Refuse to repeat a short vector down the rows, which R does silently."""
    lengths = {len(column.values) for column in columns if column.constant} - {1}
    if len(lengths) > 1 or (lengths and not all(column.constant for column in columns)):
        raise FormulaError(
            f"`{label}` pairs a list of values with something of another length. "
            "To test for any of several values write x %in% c(...)."
        )


def prefix(operator: str, operand: Column, label: str) -> Column:
    x = operand.floats(label)
    if operator == "!":
        return derived("logical", np.where(np.isnan(x), np.nan, x == 0), operand)
    return as_precise_as(derived("number", -x if operator == "-" else x, operand), operand)


def infix(
    operator: str, left: Column, right: Column, labels: tuple[str, str], whole: str
) -> Column:
    """Apply a binary operator; `labels` name the operands and `whole` the expression."""
    if operator == "~":
        raise FormulaError("A formula can have only one `~`.")
    if operator == "%in%":
        return _member(left, right, labels, whole)
    check_recycling(whole, left, right)
    matching = operator in ("==", "!=")
    function = ARITHMETIC.get(operator) or _COMPARISONS.get(operator)
    if function and (not matching or "label" in (left.kind, right.kind)):
        timed = combine(operator, function, (left, right), labels, whole)
        if timed is not None:
            return timed
    if matching and (left.coded or right.coded):
        return _same_level(operator, left, right, labels, whole)
    a, b = left.floats(labels[0]), right.floats(labels[1])
    if operator == ":":
        single = left.constant and right.constant and len(a) == len(b) == 1
        if not single or not abs(b[0] - a[0]) <= MAX_RANGE:
            raise FormulaError(f"`{whole}`: inside a call, `:` makes a short range such as 1:4.")
        steps = np.arange(int(abs(b[0] - a[0])) + 1)
        return fixed_numbers(a[0] + np.sign(b[0] - a[0]) * steps)
    if operator == "-":
        check_not_packed_dates(whole, a, b)
    if operator in ARITHMETIC:
        result = derived("number", ARITHMETIC[operator](a, b), left, right)
        scaled = operator in "*/" and (left.constant or right.constant)
        return as_precise_as(result, left, right) if scaled else result
    unknown = np.isnan(a) | np.isnan(b)
    if operator in _COMPARISONS:
        compared = np.where(unknown, np.nan, _COMPARISONS[operator](*_alike(left, right, labels)))
        return derived("logical", compared, left, right)
    # One false operand settles `&`, and one true operand `|`, whatever the other is.
    settled = (a == 0) | (b == 0) if operator == "&" else (np.abs(a) > 0) | (np.abs(b) > 0)
    values = np.where(settled, operator == "|", np.where(unknown, np.nan, operator == "&"))
    missing = any_of([left.missing, right.missing])
    missing = None if missing is None else any_of([missing & ~settled])
    return Column("logical", values, missing, constant=left.constant and right.constant)


def _alike(left: Column, right: Column, labels: tuple[str, str]) -> tuple[Floats, Floats]:
    """Both sides at one precision, so that a float32 0.1 is not above 0.1."""
    a, b = left.floats(labels[0]), right.floats(labels[1])
    if not are_single(left, right):
        return a, b
    return (
        a if left.values.dtype == np.float32 else to_single(a),
        b if right.values.dtype == np.float32 else to_single(b),
    )


def _check_comparable(left: Column, right: Column, labels: tuple[str, str], whole: str) -> None:
    for column, other, label in ((left, right, labels[0]), (right, left, labels[1])):
        if column.kind == "label":
            column.floats(label)
        if other.kind == "text" and not column.coded and not column.constant:
            raise DataError(
                f"`{whole}` compares text with `{label}`, which holds {KIND_NAMES[column.kind]}."
            )


def _same_level(
    operator: str, left: Column, right: Column, labels: tuple[str, str], whole: str
) -> Column:
    _check_comparable(left, right, labels, whole)
    a, b = as_factor(left, labels[0]), as_factor(right, labels[1])
    if a.constant != b.constant:
        fixed, column = (a, b) if a.constant else (b, a)
        check_near_misses(whole, column.levels, fixed.levels)
        check_compared_with_numbers(whole, column.levels, left if a.constant else right)
    same = a.values == recode(b, a.levels).values
    values = np.where(a.undefined() | b.undefined(), np.nan, same == (operator == "=="))
    return derived("logical", values, left, right)


def _member(left: Column, right: Column, labels: tuple[str, str], whole: str) -> Column:
    """Unlike R's, this keeps a missing value missing: an unknown status is not a censoring."""
    if not right.constant or right.missing is not None:
        raise FormulaError(f"`{whole}` needs a list of values without NA on its right: c(1, 2).")
    if left.coded or right.coded:
        _check_comparable(left, right, labels, whole)
        factor = as_factor(left, labels[0])
        wanted = level_texts(as_factor(right, labels[1]).levels)
        check_near_misses(whole, factor.levels, wanted)
        check_compared_with_numbers(whole, factor.levels, right)
        found = look_up(pd.Index(level_texts(factor.levels)).isin(wanted), factor.values, np.nan)
    else:
        x, listed = _alike(left, right, labels)
        found = np.where(np.isnan(x), np.nan, np.isin(x, listed))
    return derived("logical", found, left)


class Matches:
    """The levels that a fit's `==`, `!=` and `%in%` ask for, to warn of those that never occur."""

    def __init__(self, *, in_batches: bool = False) -> None:
        self._in_batches = in_batches  # if so, the caller reports after the last
        self._absent: dict[tuple[str, str], list[Any]] = {}
        self._levels: dict[tuple[str, str], dict[Any, None]] = {}

    def add(self, left: Column, right: Column, labels: tuple[str, str], whole: str) -> None:
        if left.constant:
            left, right, labels = right, left, (labels[1], labels[0])
        key = whole, labels[0]
        if left.constant or not right.constant or left.kind not in ("text", "factor", "number"):
            return
        if self._absent.get(key) == [] or right.kind == "label":
            return
        if not left.coded and (
            len(np.unique(left.values[:1000])) > _FEW_CODES + 1  # one may be NaN
            or np.isin(*_alike(left, right, labels)).any()  # a range of numbers need not be filled
        ):
            self._absent[key] = []
            return
        levels = as_factor(left, labels[0]).levels
        words = (isinstance(level, str) and not level.isdigit() for level in levels)
        if left.coded and right.kind == "number" and any(words):
            return  # a number compared with words has a warning of its own
        known = self._levels.setdefault(key, {})
        known |= dict.fromkeys(levels[: _FEW_CODES + 1].tolist())
        wanted = self._absent.get(key, as_factor(right, labels[1]).levels.tolist())
        if left.coded and (wanted := [v for v in wanted if v not in levels]):
            found = {text.strip().casefold() for text in level_texts(levels)}  # near misses warn
            wanted = [v for v in wanted if level_text(v).strip().casefold() not in found]
        self._absent[key] = wanted if left.coded or len(known) <= _FEW_CODES else []
        if not self._in_batches:
            self.report()

    def report(self) -> None:
        for (whole, label), absent in self._absent.items():
            if absent and (levels := list(self._levels[whole, label])):
                shown = ", ".join(map(repr, levels[:_FEW_CODES]))
                warn(
                    f"`{whole}` looks for {listing(absent)}, which `{label}` never is. Its values "
                    f"are {shown}{' and more' * (len(levels) > _FEW_CODES)}.",
                    UserWarning,
                )
            self._absent[whole, label] = []
