"""Sharing out follow-up among groups and the cells of time scales, which all advance together."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from coxjax._analyses.expected.cohort import followup_numbers, in_unit, read_days, warn_unless_days
from coxjax._analyses.expected.table import OLDEST, YEAR
from coxjax._analyses.histories.clock import Clock
from coxjax._design.response import marks_censoring, value_hint
from coxjax._errors import DataError, listing, rows_named, warn
from coxjax._fitted.times import are_durations
from coxjax._limits import within_memory
from coxjax._tables.columns import Column
from coxjax._tables.factors import as_factor
from coxjax._tables.frames import Table
from coxjax._typing import Floats, Ints

# The hazards of some rows over (start, stop]. Without a start, from entry on, time 0 included.
Hazard: TypeAlias = Callable[[Ints, Floats | None, Floats], Floats]
MAX_CELLS = 10_000_000
_EPS = float(np.finfo(np.float64).eps)
PER_YEAR = {"days": YEAR, "weeks": YEAR / 7, "months": 12.0, "years": 1.0}
_AGE = re.compile(r"(?<![a-z])age(?!n)", re.IGNORECASE)


@dataclass(frozen=True)
class TimeScale:
    """A time scale in the unit of follow-up. Band k is `(breaks[k - 1], breaks[k]]`."""

    entry: Floats  # where each row begins on it
    breaks: Floats
    labels: Sequence[str]  # one more than the breaks: both ends are open


def tabulate(
    rows: Ints,
    group: Ints,
    followup: Floats,
    events: Floats,
    scales: Sequence[TimeScale],
    hazard: Hazard | None,
) -> pd.DataFrame:
    """`n, time, observed, expected` of each cell visited, indexed by group and then by bands.

    Each round takes every unfinished row to its next break, so the pieces are never all held.
    """
    slack = 1e-10 * followup[rows] + 8 * _EPS * sum(np.abs(s.entry[rows]) for s in scales)
    edges = [np.append(scale.breaks, np.inf) for scale in scales]
    bands = [np.searchsorted(s.breaks, s.entry[rows] + slack, side="right") for s in scales]
    now = np.zeros(len(rows))
    levels, total = list(range(len(scales) + 1)), None
    while len(rows):
        exits = [e[band] - s.entry[rows] for e, band, s in zip(edges, bands, scales, strict=True)]
        end = np.min([followup[rows], *exits], axis=0)
        goes_on = end < followup[rows] - slack
        end = np.where(goes_on, end, followup[rows])
        expected = 0.0 if hazard is None else hazard(rows, None if total is None else now, end)
        pieces = {"n": 1, "time": end - now, "observed": np.where(goes_on, 0.0, events[rows])}
        frame = pd.DataFrame(pieces | {"expected": expected})
        sums = frame.groupby([group[rows], *bands]).sum()
        total = sums if total is None else pd.concat([total, sums]).groupby(level=levels).sum()
        if len(total) > (most := within_memory(MAX_CELLS, 64)):
            raise ValueError(f"The table has over {most:,} cells. Use fewer groups or breaks.")
        bands = [(b + (at <= end + slack))[goes_on] for b, at in zip(bands, exits, strict=True)]
        rows, now, slack = rows[goes_on], end[goes_on], slack[goes_on]
    assert total is not None
    return total


def read_followup(table: Table, spec: Any, unit: str) -> Floats:
    """Follow-up in `unit`. Numbers are in it already, and durations are converted."""
    name, column = table.per_row(spec, "followup")
    if column.kind == "number":
        return followup_numbers(name, column, table.index)
    return read_days(table, spec, "followup") * (PER_YEAR[unit] / YEAR)


def warn_of_unit(table: Table, spec: Any, periods: Any, unit: str) -> None:
    """Point out follow-up or periods that are plainly not in `unit` beside a rate table."""
    name, column = table.per_row(spec, "followup")
    if column.kind == "number":
        values = column.floats(name)
        if unit == "days":
            warn_unless_days(name, values, "Give its unit, as in unit='years'.")
        elif np.mean(values > OLDEST * PER_YEAR[unit]) > 0.05:
            warn(
                f"`{name}` is read in {unit}, which makes follow-up of over {OLDEST} years. Set "
                "unit= to that of the follow-up.",
                UserWarning,
            )
    if unit == "days" and periods is not None and not are_durations(periods):
        warn_unless_days("periods", in_unit("periods", periods, 1.0))


def read_events(table: Table, spec: Any) -> Floats:
    """1 where follow-up ends in an event, by the codings that `Surv()` takes; NaN if missing."""
    name, column = table.per_row(spec, "event")
    if not column.coded:
        status = column.floats(name)
        for censored in (0, 1):
            if np.isin(status[~np.isnan(status)], (censored, censored + 1)).all():
                if isinstance(spec, str) and marks_censoring(name, column.kind == "logical"):
                    warn(
                        f"`{name}` is read as the event, but its name says that it marks "
                        f"censoring. If so, write event=data[{name!r}] == {censored}. To keep this "
                        f"reading without the warning, write event=data[{name!r}].",
                        UserWarning,
                    )
                return status - censored
    levels = as_factor(column, name).levels.tolist()
    raise DataError(
        f"`{name}` must be true/false or the numbers 0/1 or 1/2, but holds {listing(levels)}. "
        + value_hint(name, levels, f"event=data[{name!r}]" if isinstance(spec, str) else name)
    )


def read_groups(table: Table, by: Any) -> list[tuple[str, Column]]:
    """The factors of a column's name, a list of names, or one value per row."""
    if by is None:
        return []
    names = isinstance(by, list | tuple) and all(isinstance(x, str) for x in by)
    if names and len(by) == len(table.index) and not all(name in table for name in by):
        names = False
    columns = [table.per_row(spec, "group") for spec in (by if names else [by])]
    return [(name, as_factor(column, name)) for name, column in columns]


def period_scale(n: int, periods: Any, unit: str) -> TimeScale:
    """Time since entry."""
    breaks = _rising("periods", in_unit("periods", periods, PER_YEAR[unit] / YEAR))
    if breaks[0] < 0:
        raise ValueError("periods are times since entry, so none can be negative.")
    breaks = np.append(0.0, breaks[breaks > 0])
    return TimeScale(np.zeros(n), breaks, _number_labels(breaks, unit))


def column_scale(table: Table, name: str, given: Any, unit: str) -> TimeScale:
    """The scale that begins at a column's numbers, durations or dates."""
    column, option = table.column(name), f"cuts[{name!r}]"
    if column.kind == "number":
        entry = column.floats(name)
        if (infinite := np.isinf(entry)).any():
            raise DataError(f"`{name}` is infinite in {rows_named(table.index, infinite)}. Fix it.")
        breaks = _rising(option, in_unit(option, given, PER_YEAR[unit] / YEAR))
        _check_units(name, entry[~np.isnan(entry)], breaks, unit)
        return TimeScale(entry, breaks, _number_labels(breaks, unit))
    levels = pd.Series(column.levels)
    clock, factor = Clock.of(levels, name), PER_YEAR[unit] / YEAR
    if clock.kind == "numbers":
        raise DataError(f"`{name}` must hold numbers or dates to advance with time. Put it in by=.")
    entry = np.append(clock.elapsed(clock.read(levels, name)), np.nan)[column.values] * factor
    points = _rising(option, clock.points(given, option))
    breaks = clock.elapsed(points) * factor
    if clock.kind == "durations":
        return TimeScale(entry, breaks, _number_labels(breaks, unit))
    return TimeScale(entry, breaks, _bands(pd.Index(clock.write(points)).astype(str).tolist()))


def _rising(option: str, breaks: Floats) -> Floats:
    if breaks.ndim != 1 or not len(breaks) or (np.diff(breaks) <= 0).any():
        raise ValueError(f"{option} must be a flat list of breaks, each above the one before.")
    return breaks


def _check_units(name: str, entry: Floats, breaks: Floats, unit: str) -> None:
    """Refuse a scale that is plainly in another unit, and so would advance at the wrong pace."""
    if not len(entry):
        return
    year, low, high = PER_YEAR[unit], entry.min(), entry.max()
    if _AGE.search(name) and np.median(entry) > OLDEST * year:
        raise DataError(
            f"`{name}` is read in {unit}, like follow-up, which makes most ages over {OLDEST} "
            f"years ({listing(entry)}). Cut a column of ages in {unit}, or give the ages and "
            "breaks as durations, as in pd.to_timedelta(age, unit='D')."
        )
    if unit == "years":
        return
    if low >= 1800 and high <= 2200 and breaks[0] >= 1800 and breaks[-1] <= 2200:
        raise DataError(
            f"`{name}` looks like calendar years, but follow-up is in {unit}. Give the dates of "
            "entry, and breaks such as '1990-01-01'."
        )
    if not _AGE.search(name):
        return
    if high <= OLDEST and (unit == "days" or high >= 18) and high > 0:
        raise DataError(
            f"`{name}` looks like age in years ({listing(entry)}), but follow-up is in {unit}. "
            f"Multiply it and its breaks by {year:g}, or set unit= to that of the follow-up. For "
            "children, give the ages and breaks as durations."
        )
    if breaks[-1] <= OLDEST and np.median(entry) > 2 * OLDEST:
        raise DataError(
            f"The breaks of `{name}` look like years, but follow-up is in {unit}. The ages and "
            f"their breaks must both be in {unit}: multiply years by {year:g}."
        )


def _number_labels(breaks: Floats, unit: str) -> list[str]:
    """Breaks that are all whole or half years are shown in years, and say so."""
    years = breaks / PER_YEAR[unit]
    if np.allclose(2 * years, np.round(2 * years), rtol=1e-12, atol=0) and years.any():
        breaks, unit = np.round(2 * years) / 2, "years"
    texts = [f"{value:.12g}" for value in breaks]
    texts = texts if len(set(texts)) == len(texts) else [repr(value) for value in breaks.tolist()]
    return [f"{band} {unit}" for band in _bands(texts)]


def _bands(texts: list[str]) -> list[str]:
    return [f"up to {texts[0]}", *(f"{a} to {b}" for a, b in pairwise(texts)), f"over {texts[-1]}"]
