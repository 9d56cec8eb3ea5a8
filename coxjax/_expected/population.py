"""Expected survival and events of a cohort, with a rate table as the reference."""

from typing import Any

import numpy as np
import pandas as pd

from coxjax._errors import DataError
from coxjax._expected import population_averages as averages
from coxjax._expected.groups import check_size, curve_groups, curve_table
from coxjax._expected.match import match_subjects, read_days, warn_unless_days
from coxjax._expected.table import RateTable
from coxjax._expected.walk import cumulative_hazard
from coxjax._inference.times import are_durations, flat_times
from coxjax._tables.frames import as_table
from coxjax._typing import Floats

_FEW_TIMES = 120  # up to here, evaluating every subject at every time is the quicker way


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
        survival = averages.ederer(subjects.take(kept), curve, grid)
    else:
        groups = np.split(kept[np.argsort(curve, kind="stable")], np.bincount(curve).cumsum()[:-1])
        weighted = method != "conditional"
        survival = np.array(
            [averages.followed(subjects.take(own), end[own], grid, weighted) for own in groups]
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
