"""Expected survival and events of a cohort, with a rate table as the reference.

No average holds an array of subjects by times. Hakulinen's and the conditional curve take a step
between each two neighbouring times at which someone leaves, so they need a sum over the cohort at
as many times as there are subjects. Within a cell a subject's cumulative hazard is linear in time,
and within a short window their survival is a power series. So each stretch of constant hazard adds
its coefficients over a range of those times, and running sums give every total in time linear in
the number of stretches.
"""

from typing import Any

import numpy as np
import pandas as pd

from coxjax._analyses.expected.cohort import (
    check_size,
    curve_groups,
    curve_table,
    match_subjects,
    read_days,
    warn_unless_days,
)
from coxjax._analyses.expected.table import PlacedCohort, RateTable, cumulative_hazard, walk
from coxjax._errors import DataError
from coxjax._fitted.times import are_durations, flat_times, is_after
from coxjax._tables.frames import as_table
from coxjax._typing import Floats, Ints

_FEW_TIMES = 120  # up to here, evaluating every subject at every time is the quicker way
_REACH = 0.5  # the most hazard that anyone can gather in one window
_TERMS = 13  # of exp(x) about a window's middle, where |x| ≤ 1/4: the rest is under 3e-18


def population_survival(
    table: RateTable, data: Any, times: Any, *, method: str, match: Any, followup: Any, by: Any
) -> pd.DataFrame:
    """`curve, time, survival`, curve by curve, at the times in the order asked."""
    asked = _times(times)
    rows = as_table(data)
    subjects, known = match_subjects(rows, table, match)
    end = np.full(len(known), np.inf) if followup is None else read_days(rows, followup, "followup")
    codes, labels = curve_groups(len(known), None if by is None else rows.per_row(by, "by"))
    kept = np.flatnonzero(known & ~np.isnan(end) & (codes >= 0))
    if not len(kept):
        raise DataError("The data has no complete row. Fill in the columns that are matched.")
    used, curve = np.unique(codes[kept], return_inverse=True)
    check_size(len(used), len(asked))
    grid, place = np.unique(asked, return_inverse=True)
    if method == "ederer" and len(grid) <= max(_FEW_TIMES, 10 * len(used)):
        survival = _ederer(subjects.take(kept), curve, grid)
    else:
        groups = np.split(kept[np.argsort(curve, kind="stable")], np.bincount(curve).cumsum()[:-1])
        weighted = method != "conditional"
        survival = np.array(
            [_followed(subjects.take(own), end[own], grid, weighted) for own in groups]
        )
    columns = {"survival": survival[:, place].ravel()}
    return curve_table(labels[used], asked, columns, len(known) - len(kept))


def population_events(table: RateTable, data: Any, followup: Any, match: Any) -> pd.Series:
    """Each row's cumulative hazard at the end of its follow-up; NaN where anything is missing."""
    rows = as_table(data)
    subjects, known = match_subjects(rows, table, match)
    end = read_days(rows, followup, "followup")
    known &= ~np.isnan(end)
    values = np.full(len(known), np.nan)
    values[known] = cumulative_hazard(subjects.take(known), 0.0, end[known])
    return pd.Series(values, index=rows.index.copy(), name="expected")


def _times(times: Any) -> Floats:
    days = flat_times(times, in_days=True)
    if (days < 0).any():
        raise ValueError(f"times are days since entry, so they cannot be {days.min():g}.")
    if not are_durations(times):
        warn_unless_days("times", days)
    return days


def _ederer(subjects: PlacedCohort, curve: Ints, times: Floats) -> Floats:
    """The mean survival of each curve's subjects, as curves by rising times."""
    sizes = np.bincount(curve)
    totals, ahead = np.zeros(len(sizes) * len(times)), np.append(times, np.inf)
    hazard, passed = np.zeros(len(subjects)), np.zeros(len(subjects), np.intp)
    for rows, start, stop, rate in walk(subjects, 0.0, times[-1]):
        before, k = hazard[rows], passed[rows]
        due = np.flatnonzero(ahead[k] <= stop)
        while len(due):
            at = k[due]
            survival = np.exp(rate[due] * (start[due] - times[at]) - before[due])
            np.add.at(totals, curve[rows[due]] * len(times) + at, survival)
            k[due] = at + 1
            due = due[ahead[at + 1] <= stop[due]]
        hazard[rows], passed[rows] = before + rate * (stop - start), k
    return np.where(times > 0, totals.reshape(len(sizes), -1) / sizes[:, None], 1.0)


def _followed(subjects: PlacedCohort, end: Floats, times: Floats, weighted: bool) -> Floats:
    """One curve at rising times, from the mean hazard of those not yet past their `end`.

    If `weighted`, a subject counts by their survival, as in Hakulinen's method. The curve is NaN
    once nobody is followed.
    """
    order = np.argsort(end)
    subjects, end = subjects.take(order), end[order]
    reached = ~is_after(times, end[-1])
    times = np.minimum(times, end[-1])
    grid = np.union1d(np.append(0.0, times), end[end < times[-1]])
    highest = subjects.table._rates.max()
    width = _REACH / highest if highest else np.inf
    hazard, steps, lo = np.zeros(len(end)), np.zeros(len(grid)), 0
    while lo < len(grid) - 1:
        hi = max(int(np.searchsorted(grid, grid[lo] + width, side="right")) - 1, lo + 1)
        still = slice(np.searchsorted(end, grid[lo], side="right"), None)
        steps[lo + 1 : hi + 1] = _steps(
            subjects.take(still), end[still], hazard[still], grid[lo : hi + 1], weighted
        )
        lo = hi
    return np.where(reached, np.exp(-np.cumsum(steps))[np.searchsorted(grid, times)], np.nan)


def _steps(
    subjects: PlacedCohort, end: Floats, hazard: Floats, grid: Floats, weighted: bool
) -> Floats:
    """The curve's hazard over each interval of one window. Moves `hazard` on to its end.

    The quantity summed is survival if `weighted`, else the hazard gathered within the window.
    """
    own = hazard - hazard.min() if weighted else np.zeros(len(end))
    before, inner = own.copy(), grid[1:-1]
    middle, half = (grid[0] + grid[-1]) / 2, (grid[-1] - grid[0]) / 2
    series = np.zeros((_TERMS if weighted else 2, len(inner) + 1))
    for rows, start, stop, rate in walk(subjects, grid[0], np.minimum(end, grid[-1])):
        if len(inner):
            first, last = np.searchsorted(inner, start), np.searchsorted(inner, stop)
            level = own[rows] + rate * (middle - start)
            term = np.exp(-level) if weighted else level
            for k, coefficients in enumerate(series):
                np.add.at(coefficients, last, term)
                np.subtract.at(coefficients, first, term)
                term = term * rate * (-half / (k + 1)) if weighted else rate * half
        own[rows] += rate * (stop - start)
    hazard += own - before

    # Summed from the late end, so that those who leave early put no rounding into what follows.
    staying, position = np.zeros(len(inner)), (inner - middle) / half
    for coefficients in series[::-1]:
        staying = staying * position + np.cumsum(coefficients[:0:-1])[::-1]
    interval = np.searchsorted(inner, end)
    leaving = np.bincount(interval, np.exp(-own) if weighted else own, len(inner) + 1)
    opening = np.append(np.exp(-before).sum() if weighted else 0.0, staying)
    closing = np.append(staying, 0.0) + leaving
    if not weighted:
        return (closing - opening) / (len(end) - np.searchsorted(end, grid[:-1], side="right"))
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = -np.log(closing / opening)
    # Survival can underflow for all who stay, if it is 1e-308 of that of someone who left.
    if len(inner) and opening.min() < 1e-280:
        at = int(np.argmax(opening < 1e-280))
        still = slice(np.searchsorted(end, grid[at], side="right"), None)
        stayers = subjects.take(still)
        start = before[still] + cumulative_hazard(stayers, grid[0], grid[at])
        steps[at:] = _steps(stayers, end[still], start, grid[at:], weighted)
    return steps
