"""Tables of person-years, with the events observed and expected in them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from coxjax._engine.devices import beside_result
from coxjax._errors import DataError
from coxjax._expected import person_years_reading as reading
from coxjax._expected import smr
from coxjax._expected.cox import CoxHazards
from coxjax._expected.match import match_subjects
from coxjax._expected.person_years import Hazard, tabulate
from coxjax._expected.table import YEAR, RateTable
from coxjax._expected.walk import cumulative_hazard
from coxjax._interface.fit import CoxFit
from coxjax._options import as_level, check_choice
from coxjax._tables.frames import Table, as_table
from coxjax._typing import Bools, Floats, Ints


@beside_result
def person_years(
    data: Any,
    *,
    followup: Any,
    event: Any = None,
    by: Any = None,
    periods: Any = None,
    cuts: Mapping[str, Any] | None = None,
    reference: RateTable | CoxFit | None = None,
    match: Mapping[str, Any] | None = None,
    unit: str = "days",
    level: float = 0.95,
) -> pd.DataFrame:
    """Share out each row's follow-up among groups, periods, ages and calendar years.

    The result has a row for each cell that somebody visits: its labels, `n` and `person_years`.
    `event` adds `observed, rate, rate_lower, rate_upper`, per person-year. `reference` adds
    `expected`, and both add `ratio, lower, upper, statistic, p`, as in `relative_death_rate`.
    Rows with a missing value are left out, and counted in `.attrs["n_dropped"]`.

    Args:
        followup: the time from entry to the end of follow-up: a column, or one value per row.
        event: whether it ended in an event, coded as for `Surv()`.
        by: groups that do not change: a column, a list of columns, or one value per row.
        periods: breaks in the time since entry.
        cuts: for each column that advances with time, its breaks. The column holds the value at
            entry: a date, or a number in `unit` such as age. An event on a break counts before it.
        reference: a rate table or a Cox fit.
        match: the columns for a rate table's dimensions, as in `expected_events`.
        unit: of `followup`, `periods` and numeric `cuts`: "days", "weeks", "months" or "years".
            A rate table's age is always in days, and a fit's times must be in this unit.
        level: the confidence level of the exact Poisson limits.
    """
    check_choice("unit", unit, tuple(reading.PER_YEAR))
    if not isinstance(cuts, Mapping | None):
        raise ValueError("cuts must be a dict from columns to their breaks.")
    level, table, year = as_level(level), as_table(data), reading.PER_YEAR[unit]
    n, time = len(table.index), reading.read_followup(table, followup, unit)
    events = np.zeros(n) if event is None else reading.read_events(table, event)
    groups = reading.read_groups(table, by)
    scales = [] if periods is None else [("period", reading.period_scale(n, periods, unit))]
    scales += [(k, reading.column_scale(table, k, v, unit)) for k, v in (cuts or {}).items()]
    hazard, known = _hazard(data, table, reference, match, time, YEAR / year)
    if isinstance(reference, RateTable):
        reading.warn_of_unit(table, followup, periods, unit)
    known = known & ~np.isnan(time + events + sum(scale.entry for _, scale in scales))
    group = np.zeros(n, np.int64)
    for _, factor in groups:
        known &= factor.values >= 0
        group = pd.factorize(group * (len(factor.levels) + 1) + factor.values + 1, sort=True)[0]
    if not len(rows := np.flatnonzero(known)):
        raise DataError("The data has no complete row. Fill in the missing values.")

    cells = tabulate(rows, group, time, events, [scale for _, scale in scales], hazard)
    member = np.unique(group, return_index=True)[1][cells.index.get_level_values(0)]
    columns: list[tuple[str, Any]] = [(k, f.levels[f.values[member]]) for k, f in groups]
    for place, (name, scale) in enumerate(scales, 1):
        codes = cells.index.get_level_values(place).to_numpy()
        bands = pd.Categorical.from_codes(codes, pd.Index(scale.labels), ordered=True)
        columns.append((name, bands.remove_unused_categories()))
    columns += _measures(cells, year, event is not None, hazard is not None, level).items()
    names = pd.Index([name for name, _ in columns])
    if not names.is_unique:
        twice = names[names.duplicated()][0]
        raise DataError(f"The table would have two columns named `{twice}`. Rename or drop one.")
    result = pd.DataFrame(dict(columns))
    result.attrs["n_dropped"] = n - len(rows)
    return result


def _hazard(
    data: Any, table: Table, reference: object, match: Any, time: Floats, days: float
) -> tuple[Hazard | None, Bools]:
    """The reference's hazards, and the rows that it can place. `days` is the length of a unit."""
    if isinstance(reference, RateTable):
        subjects, known = match_subjects(table, reference, match)

        def over(rows: Ints, start: Floats | None, stop: Floats) -> Floats:
            begin = 0.0 if start is None else start * days
            return cumulative_hazard(subjects.take(rows), begin, stop * days)

        return over, known
    if not isinstance(reference, CoxFit | None):
        kind = type(reference).__name__
        raise ValueError(f"reference must be a rate table or a CoxFit, not {kind}.")
    if match is not None:
        raise ValueError("match names a rate table's columns, so it needs one as the reference.")
    if reference is None:
        return None, np.ones(len(time), bool)
    hazards = CoxHazards(reference._model, data, time)
    return hazards.over, hazards.known


def _measures(
    cells: pd.DataFrame, year: float, has_events: bool, has_expected: bool, level: float
) -> dict[str, Any]:
    years, observed = cells["time"].to_numpy() / year, cells["observed"].to_numpy()
    columns = {"n": cells["n"].to_numpy(), "person_years": years}
    if has_events:
        counts = observed, *smr.poisson_limits(observed, level)
        columns["observed"] = observed
        for name, count in zip(("rate", "rate_lower", "rate_upper"), counts, strict=True):
            columns[name] = smr.per(count, years)
    if has_expected:
        expected = cells["expected"].to_numpy()
        columns |= (
            smr.comparison(observed, expected, level) if has_events else {"expected": expected}
        )
    return columns
