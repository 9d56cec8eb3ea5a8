"""Times that are numbers, dates or durations, as plain floats and back again.

Dates and durations are held as whole microseconds, on which float64 arithmetic is exact for 285
years either side of 1970, and for whole seconds far beyond.
"""

import datetime
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from coxjax._errors import DataError, rows_named
from coxjax._fitted.times import tied
from coxjax._tables.columns import EXACT_INTEGERS, read_column
from coxjax._tables.dates import DAY
from coxjax._typing import Floats

Kind: TypeAlias = Literal["numbers", "dates", "durations"]

_UNITS = {"s": 10**6, "ms": 10**3, "us": 1, "ns": 1}  # the microseconds that each can tell apart


@dataclass(frozen=True)
class Clock:
    """The kind of time in one call, set by its first column of times. The others must agree."""

    kind: Kind
    source: str  # the column that set it
    zone: Any = None
    unit: str = "us"
    bits: int | None = None  # of its floats, if their rounding could tell

    @classmethod
    def of(cls, values: pd.Series, label: str) -> "Clock":
        values = _typed(values, label)
        if values.dtype.kind not in "mM":
            return cls("numbers", label, bits=_telling_bits(values.to_numpy()))
        if values.dtype.kind == "m":
            return cls("durations", label, None, values.dt.unit)
        return cls("dates", label, values.dt.tz, values.dt.unit)

    def read(self, values: pd.Series, label: str, *, required: bool = False) -> Floats:
        """A column as floats, never to be written to. Missing is NaN, or an error if `required`."""
        values = _typed(values, label)
        missing = values.isna().to_numpy()
        if required and missing.any():
            raise DataError(
                f"`{label}` is missing in {rows_named(values.index, missing)}. Fill in these "
                "times, or drop the rows."
            )
        if missing.all():
            return np.full(len(values), np.nan)
        self._check_same(Clock.of(values, label))
        if self.kind != "numbers":
            naive = values if self.zone is None else values.dt.tz_convert(None)
            ticks = naive.dt.round("us").dt.as_unit("us").to_numpy().view(np.int64)
            return np.where(missing, np.nan, ticks)
        times = values.to_numpy(np.float64)
        if (infinite := np.isinf(times)).any():
            raise DataError(
                f"`{label}` is infinite in {rows_named(values.index, infinite)}. Give a finite "
                "time, or a missing value for something that never happened."
            )
        if values.dtype.kind in "iu" and np.abs(times).max() >= EXACT_INTEGERS:
            raise DataError(f"`{label}` holds integers past 2^53. Subtract an origin first.")
        return times

    def points(self, value: Any, option: str) -> Floats:
        """One time or several, given as an option. Dates may be written as ISO text."""
        several = pd.api.types.is_list_like(value)
        values = pd.Series(list(value) if several else [value])
        if self.kind == "dates" and pd.api.types.infer_dtype(values) == "string":
            try:
                values = pd.to_datetime(values, format="ISO8601")
            except ValueError:
                raise ValueError(f"{option} must hold dates, such as '2020-01-31'.") from None
            if values.dt.tz is None:
                values = values.dt.tz_localize(self.zone)
        if values.isna().any():
            raise ValueError(f"{option} must not hold a missing value.")
        if values.dtype.kind == "f" and np.isinf(values).any():
            raise ValueError(f"{option} must be finite. Leave out the infinite value.")
        return self.read(values, option)

    def span(self, value: Any, option: str) -> float:
        """A length of time, 0 or more. Beside dates and durations, a plain number is days."""
        if isinstance(value, datetime.timedelta | np.timedelta64):
            if self.kind == "numbers":
                raise ValueError(f"{option} must be a number, as `{self.source}` holds numbers.")
            length = float(np.round(pd.Timedelta(value) / pd.Timedelta(microseconds=1)))
        elif isinstance(value, Real) and not isinstance(value, bool):
            length = float(value if self.kind == "numbers" else np.round(float(value) * DAY))
        else:
            length = np.nan
        if not 0 <= length < np.inf:
            raise ValueError(f"{option} must be a length of time, 0 or more, not {value!r}.")
        return length

    def write(self, times: Floats) -> Any:
        """Floats as a column of the kind that was read."""
        if self.kind == "numbers":
            return times
        missing = np.isnan(times)
        ticks = np.where(missing, 0, times).astype(np.int64)
        unit: Any = "us" if (ticks % _UNITS[self.unit]).any() else self.unit
        ticks[missing] = np.iinfo(np.int64).min
        if self.kind == "durations":
            return pd.TimedeltaIndex(ticks.view("m8[us]")).as_unit(unit).array
        dates = pd.DatetimeIndex(ticks.view("M8[us]")).as_unit(unit)
        return (
            dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)
        ).array

    def elapsed(self, lengths: Floats) -> Floats:
        """Differences of times as numbers to fit on: days, unless the times were numbers."""
        return lengths if self.kind == "numbers" else lengths / DAY

    def tied(self, *times: Floats) -> list[Floats]:
        """The arrays, with numbers that differ only by rounding made equal, as a fit would."""
        if self.kind != "numbers" or all(_whole(part) for part in times):
            return list(times)
        joined = np.concatenate(times)
        known = np.flatnonzero(~np.isnan(joined))
        joined[known] = tied(joined[known])
        return np.split(joined, np.cumsum([len(part) for part in times[:-1]]))

    def _check_same(self, other: "Clock") -> None:
        if other.kind != self.kind:
            raise DataError(
                f"`{other.source}` holds {other.kind}, but `{self.source}` holds {self.kind}. "
                "Put them on one scale, as in (date - entry) / pd.Timedelta(days=1)."
            )
        if {self.bits, other.bits} == {32, 64}:
            single, double = (self, other) if self.bits == 32 else (other, self)
            raise DataError(
                f"`{single.source}` is in single precision and `{double.source}` in double, so "
                "times that were meant to be equal may differ. Give both in one precision, as "
                "with np.float32()."
            )
        if (other.zone is None) != (self.zone is None):
            raise DataError(
                f"Only one of `{self.source}` and `{other.source}` has a time zone. Give the "
                "other one with .dt.tz_localize()."
            )


@np.errstate(over="ignore", invalid="ignore")
def _telling_bits(times: np.ndarray) -> int | None:
    """32 for singles that look rounded, and 64 for doubles that a single cannot hold."""
    if times.dtype == np.float32:
        return None if _whole(times * 16) else 32
    if times.dtype == np.float64 and (np.abs(times.astype(np.float32) - times) > 0).any():
        return 64
    return None


def _whole(times: Floats) -> bool:
    return not (np.floor(times) < times).any()


def _typed(values: pd.Series, label: str) -> pd.Series:
    """The column with a NumPy dtype of numbers, dates or durations, or one of dates in a zone."""
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufmM":
        return values
    if values.isna().all():
        return pd.Series(np.nan, values.index)
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind in "mM":
        arrow = values.array.__arrow_array__()  # type: ignore[attr-defined]
        return arrow.to_pandas(date_as_object=False).set_axis(values.index)
    found = pd.api.types.infer_dtype(values) if values.dtype == object else None
    if found in ("date", "datetime", "datetime64"):
        try:
            return pd.to_datetime(values)
        except ValueError as error:
            raise DataError(f"`{label}` cannot be read as dates: {error}") from error
    if found in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values)
    column = read_column(values, label)
    if column.kind != "number":
        raise DataError(
            f"`{label}` must hold numbers or dates, but has values such as "
            f"{values.dropna().tolist()[0]!r}. Convert it with pd.to_numeric or pd.to_datetime."
        )
    return pd.Series(column.values, values.index)
