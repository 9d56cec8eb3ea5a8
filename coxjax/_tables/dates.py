"""Dates and durations, and arithmetic on them. Whatever becomes a number is counted in days."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from coxjax._errors import DataError, listing
from coxjax._tables.columns import Column, derived
from coxjax._tables.factors import look_up
from coxjax._typing import Floats

DAY = 86_400e6  # microseconds
ISO_DATE = re.compile(
    r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[+-]\d\d(:?\d\d)?)?)?"
)
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}\.?"
WRITTEN_DATE = re.compile(
    r"(\d{1,4}([-/.]) ?\d\d?\2 ?\d{1,4}|\d\d?[-/ ]?[A-Za-z]{3,9}[-/ ]?\d{4}"
    rf"|(\d\d?\.?[-/ ]?{_MONTH}[-/ ]?|{_MONTH}[-/ ]\d\d?,?[-/ ])(\d\d|\d{{4}}))([T ]\d\d?:\d\d.*)?"
)
_SAMPLED = 100
_LAST_TICK = 3e17  # past the year 9999, which databases write for no end


@dataclass(frozen=True)
class Microseconds:
    """A column of dates or durations as microseconds, whose differences are exact."""

    ticks: Floats  # since 1970 for dates; NaN where missing
    dated: bool = False
    zoned: bool = False

    @property
    def days(self) -> Floats:
        return self.ticks / DAY


def read_clock(column: Column, label: str) -> Microseconds | None:
    """The column's dates or durations, or None if it holds something else."""
    if not column.coded:
        return None
    levels = column.levels
    found = pd.api.types.infer_dtype(levels)
    try:
        if found in ("timedelta", "timedelta64"):
            return Microseconds(look_up(_ticks(pd.to_timedelta(levels)), column.values, np.nan))
        if found in ("date", "datetime", "datetime64"):
            own = levels[:1] if isinstance(levels, pd.DatetimeIndex) else levels
            zones = {getattr(level, "tzinfo", None) is not None for level in own}
            dates = pd.DatetimeIndex(
                pd.to_datetime(levels, utc=True) if True in zones else levels.to_numpy("M8[us]")
            )
        elif found == "string" and _mostly_dates(levels):
            zones = _written_zones(levels, label)
            dates = _from_iso(levels.str.strip())
        else:
            return None
    except DataError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        cause = str(error).splitlines()[0].partition(". You might")[0]
        raise DataError(f"`{label}` cannot be read as dates or durations: {cause}.") from None
    if len(zones) > 1:
        raise DataError(f"`{label}` gives a time zone for only some dates. Give all or none.")
    ticks = _ticks(dates.tz_localize(None))
    return Microseconds(look_up(ticks, column.values, np.nan), dated=True, zoned=True in zones)


def _from_iso(texts: pd.Index) -> pd.DatetimeIndex:
    try:
        return pd.to_datetime(texts, format="ISO8601", utc=True)
    except pd.errors.OutOfBoundsDatetime:  # pandas' nanoseconds end in 2262
        times = [_in_utc(datetime.fromisoformat(text)) for text in texts]
        return pd.DatetimeIndex(np.array(times, "M8[us]"))


def _in_utc(time: datetime) -> np.datetime64:
    return np.datetime64(time.replace(tzinfo=None), "us") - np.timedelta64(time.utcoffset() or 0)


def as_days(column: Column, label: str) -> Floats:
    """A column of times as numbers: plain ones as they are, dates and durations in days."""
    if column.coded and column.undefined().all():
        return np.full(len(column.values), np.nan)
    clock = read_clock(column, label)
    return column.floats(label) if clock is None else clock.days


def _ticks(times: Any) -> Floats:
    stored = times.to_numpy()
    per_second = np.timedelta64(1, "s") // np.timedelta64(1, times.unit)
    seconds, rest = np.divmod(stored.view(np.int64), per_second)
    return np.where(np.isnat(stored), np.nan, seconds * 1e6 + rest * (1e6 / per_second))


def _mostly_dates(levels: pd.Index) -> bool:
    sample = levels[:: len(levels) // _SAMPLED + 1]
    dates = sum(bool(WRITTEN_DATE.fullmatch(text.strip())) for text in sample)
    return 0 < len(sample) <= 2 * dates


def _written_zones(levels: pd.Index, label: str) -> set[bool]:
    """Only the ISO form is read: some rows alone cannot prove the order of day and month."""
    matches = {text: ISO_DATE.fullmatch(text.strip()) for text in levels}
    if other := [text for text, match in matches.items() if match is None]:
        raise DataError(
            f"`{label}` holds dates as text, and {listing(other)} cannot be read without guessing "
            "the order of day and month, or the century. Write them like 2020-12-31, convert them "
            "with pd.to_datetime(..., format=...), or, if their years have four digits, read them "
            "from CSV or Excel with read_table(date_order=...)."
        )
    return {bool(match["zone"]) for match in matches.values() if match}


def check_zones(clocks: Sequence[Microseconds], whole: str) -> None:
    if len({clock.zoned for clock in clocks if clock.dated}) > 1:
        raise DataError(
            f"`{whole}` mixes dates with and without a time zone. Give both one with "
            ".dt.tz_localize."
        )


def combine(
    operator: str,
    function: Callable[..., Any],
    columns: Sequence[Column],
    labels: Sequence[str],
    whole: str,
) -> Column | None:
    """Arithmetic, a comparison, pmin or pmax on dates or durations. None if there are neither."""
    clocks = [read_clock(column, label) for column, label in zip(columns, labels, strict=True)]
    comparing = operator in ("==", "!=", "<", "<=", ">", ">=")
    empty = [column.undefined().all() for column in columns if column.coded or any(clocks)]
    if any(empty):  # a column of nothing but gaps does not show what it would hold
        size = np.broadcast_shapes(*(column.values.shape for column in columns))
        return derived("logical" if comparing else "number", np.full(size, np.nan), *columns)
    if not any(clocks):
        return None
    check_zones([clock for clock in clocks if clock], whole)
    dated = [clock is not None and clock.dated for clock in clocks]
    days = [
        column.floats(label) if clock is None else clock.days
        for column, label, clock in zip(columns, labels, clocks, strict=True)
    ]
    if comparing and len(set(dated)) == 1:
        unknown = np.isnan(days[0]) | np.isnan(days[1])
        return derived("logical", np.where(unknown, np.nan, function(*days)), *columns)
    if not any(dated):
        return derived("number", reduce(function, days), *columns)
    ticks = [
        own * DAY if clock is None else clock.ticks for own, clock in zip(days, clocks, strict=True)
    ]
    if operator == "-" and all(dated):
        return derived("number", (ticks[0] - ticks[1]) / DAY, *columns)
    shifted = (operator == "+" and not all(dated)) or (operator == "-" and dated[0])
    if shifted or (operator in ("pmin", "pmax") and all(dated)):
        zoned = any(clock.zoned for clock in clocks if clock)
        return as_dates(reduce(function, ticks), zoned, columns)
    raise DataError(
        f"`{whole}` has no meaning, as `{labels[dated.index(True)]}` holds dates. Dates can be "
        'subtracted from or compared with other dates, such as "2020-12-31", and moved by days.'
    )


def as_dates(ticks: Floats, zoned: bool, inputs: Sequence[Column]) -> Column:
    ticks = np.where(np.abs(ticks) < _LAST_TICK, np.rint(ticks), np.nan)
    codes, found = pd.factorize(ticks, sort=True)
    levels = pd.DatetimeIndex(found.astype(np.int64).view("M8[us]"), tz="UTC" if zoned else None)
    return replace(derived("label", ticks, *inputs), values=codes, levels=levels)
