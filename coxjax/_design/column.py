"""The one kind of value that formulas compute with."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coxjax._errors import DataError, FormulaError
from coxjax._typing import Bools, Floats, Ints

Kind: TypeAlias = Literal["number", "logical", "text", "factor", "label", "basis"]

_NO_LEVELS = pd.Index([])

KIND_NAMES: dict[Kind, str] = {
    "number": "numbers",
    "logical": "true/false values",
    "text": "text",
    "factor": "categories",
    "label": "dates, durations or integers past 2^53",
    "basis": "several columns",
}


class Label(str):
    """A level with the code under which its file stored it."""

    code: float


def conversion(levels: pd.Index) -> str:
    """How to get numbers from a column with these levels."""
    if any(isinstance(level, Label) for level in levels[:1]):
        return "For the codes in its file, put the column in as.numeric()"
    return "Convert it with pd.to_numeric"


@dataclass(frozen=True)
class Column:
    """One value per row, or a constant of the formula.

    Text, factors and labels (values that can only group rows) are codes into `levels`. A row
    without a value holds NaN, or the code -1. It is `missing` if the input was, and is then
    dropped; if not, a transformation failed there, which is an error.
    """

    kind: Kind
    values: NDArray[Any]  # in the input's own dtype and memory: never written to
    missing: Bools | None = None
    levels: pd.Index = field(default_factory=lambda: _NO_LEVELS)  # or a basis's column names
    expand: Callable[[Floats], Floats] | None = None  # makes a basis from a run of `values`
    constant: bool = False
    finite: bool = False  # known to hold no NaN or infinity
    widened: bool = False  # computed in float64 from values that have only float32's precision

    @property
    def single(self) -> bool:
        """Whether the values have only float32's precision, in which 0.1 is 0.100000001."""
        return self.widened or self.values.dtype == np.float32

    @property
    def coded(self) -> bool:
        return self.kind in ("text", "factor", "label")

    def take(self, rows: Ints | None) -> "Column":
        if rows is None:
            return self
        missing = None if self.missing is None else self.missing[rows]
        return replace(self, values=self.values[rows], missing=any_of([missing]))

    def floats(self, label: str) -> Floats:
        """The values as numbers; `label` names them if they are not."""
        if self.kind == "basis":
            hint = " Write factor() in place of ordered()." * (".L" in self.levels)
            raise FormulaError(f"`{label}` gives several columns where one is needed.{hint}")
        if self.kind == "label":
            raise DataError(
                f"`{label}` holds {KIND_NAMES['label']}, which have no exact value as plain "
                "numbers. Subtract one date from another, write as.numeric() for a number of "
                "days, or use factor() to treat them as categories."
            )
        if self.coded:
            raise DataError(
                f"`{label}` holds {KIND_NAMES[self.kind]} where numbers are needed. "
                f"{conversion(self.levels)}, or compare it with one of its values by ==."
            )
        return np.asarray(self.values, dtype=np.float64)

    def undefined(self) -> Bools:
        """The rows without a value, for either reason."""
        return self.values < 0 if self.coded else np.isnan(self.values)


def to_single(values: NDArray[Any]) -> Floats:
    """The numbers as a float32 column would hold them, except that whole ones stay exact."""
    with np.errstate(over="ignore"):
        return np.where(values == np.rint(values), values, values.astype(np.float32))


def as_written(values: NDArray[Any]) -> Floats:
    """The shortest decimals that these float32 numbers stand for."""
    written = values.astype(np.float64)
    parts = written != np.rint(written)
    different, places = np.unique(values[parts].astype(np.float32), return_inverse=True)
    written[parts] = different.astype(str).astype(np.float64)[places]
    return written


def as_precise_as(result: Column, *inputs: Column) -> Column:
    """Mark a choice or a multiple of float32 values as having no more precision than they have."""
    return replace(result, widened=are_single(*inputs))


def are_single(*columns: Column) -> bool:
    """Whether those that are not constants, of which there must be one, are all float32."""
    return {column.single for column in columns if not column.constant} == {True}


def any_of(masks: Iterable[Bools | None]) -> Bools | None:
    """The union of some masks, or None if it is empty."""
    union = None
    for mask in masks:
        if mask is not None:
            union = mask if union is None else union | mask
    return union if union is not None and union.any() else None


def all_finite(values: NDArray[Any]) -> bool:
    """True proves that all are finite, in one pass; False may also mean the sum overflowed."""
    with np.errstate(all="ignore"):
        return values.dtype.kind != "f" or bool(np.isfinite(values.sum()))


def derived(kind: Kind, values: NDArray[Any], *inputs: Column) -> Column:
    """A result that is missing wherever one of its inputs is."""
    missing = any_of(column.missing for column in inputs)
    if missing is not None:
        missing = np.broadcast_to(missing, values.shape)
        values = np.where(missing, np.nan, values)
    return Column(kind, values, missing, constant=all(column.constant for column in inputs))
