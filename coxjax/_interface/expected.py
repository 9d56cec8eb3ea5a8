"""A cohort against a rate table or a Cox fit: expected survival, deaths and person-years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxjax import _display
from coxjax._analyses.expected import person_time, smr
from coxjax._analyses.expected.cohort import match_subjects
from coxjax._analyses.expected.cox import CoxHazards, cox_expected_events, cox_expected_survival
from coxjax._analyses.expected.person_time import Hazard
from coxjax._analyses.expected.population import population_events, population_survival
from coxjax._analyses.expected.table import YEAR, RateTable, cumulative_hazard
from coxjax._engine.devices import beside_result
from coxjax._errors import DataError, warn
from coxjax._fitted.distributions import Test
from coxjax._fitted.record import Fitted
from coxjax._interface.curves import Curves
from coxjax._interface.fit import CoxFit
from coxjax._options import as_level, check_choice
from coxjax._tables.factors import as_factor, level_texts
from coxjax._tables.frames import Table, as_table, from_vectors
from coxjax._typing import Bools, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FOLLOWUP = {
    "hakulinen": "each subject's potential follow-up: to the close of the study, also for the dead",
    "conditional": "each subject's observed follow-up: to death or censoring",
}
_MOST_PRINTED = 40
_MANY_ROWS = 10  # so many counts would hardly all be 1 or 2


@beside_result
def expected_survival(
    data: Any,
    reference: RateTable | CoxFit,
    times: Any,
    *,
    method: str = "ederer",
    match: Mapping[str, Any] | None = None,
    followup: Any = None,
    by: Any = None,
) -> pd.DataFrame:
    """The survival that a cohort would have if it died at the reference's rates.

    Args:
        data: A row per subject. Incomplete rows are dropped and counted in `.attrs["n_dropped"]`.
        reference: A rate table, or a Cox fit whose variables `data` holds.
        times: Since entry: in days for a rate table, else in the fit's unit.
        method: "ederer" is the mean of the subjects' own curves. "hakulinen" follows each one's
            match for their potential follow-up. "conditional" averages the hazard over those
            still observed. The last two are NaN once nobody is followed.
        match: The column for each of a rate table's dimensions, if not the one of the same name:
            `{"age": age at entry in days, "sex": ..., "year": date of entry}`.
        followup: Potential follow-up for "hakulinen", observed follow-up for "conditional".
        by: Gives a curve for each of its values.

    Returns:
        `curve, time, survival`. Ederer's curve from a Cox fit also has `se, lower, upper` (95%).
    """
    check_choice("method", method, ("ederer", *_FOLLOWUP))
    if method in _FOLLOWUP and followup is None:
        raise ValueError(f"method={method!r} needs followup=, the column of {_FOLLOWUP[method]}.")
    if method == "ederer" and followup is not None:
        raise ValueError(
            "Ederer's method follows everyone for ever, so it takes no followup=. Leave it out, "
            "or choose method='hakulinen' (potential follow-up) or 'conditional' (observed)."
        )
    if isinstance(reference, RateTable):
        return population_survival(
            reference, data, times, method=method, match=match, followup=followup, by=by
        )
    model = _reference_model(reference, match)
    return cox_expected_survival(model, data, times, method=method, followup=followup, by=by)


@beside_result
def expected_events(
    data: Any,
    reference: RateTable | CoxFit,
    *,
    followup: Any,
    match: Mapping[str, Any] | None = None,
) -> pd.Series:
    """Each row's cumulative hazard under the reference, from entry to the end of its `followup`.

    The sum is the number of events expected of the cohort. An incomplete row gets NaN. The other
    arguments are those of `expected_survival`.
    """
    if followup is None:
        raise ValueError(f"followup must be the column of {_FOLLOWUP['conditional']}.")
    if isinstance(reference, RateTable):
        return population_events(reference, data, followup, match)
    return cox_expected_events(_reference_model(reference, match), data, followup)


def _reference_model(reference: object, match: object) -> Fitted:
    """The model of a reference that is not a rate table."""
    if not isinstance(reference, CoxFit):
        raise ValueError(
            "reference must be a rate table, as from datasets.rate_table('us') or "
            f"RateTable.from_life_table, or a CoxFit, not {type(reference).__name__}."
        )
    if match is not None:
        raise ValueError("match= is for rate tables. A Cox fit finds its variables by their names.")
    return reference._model


@dataclass(frozen=True, repr=False, eq=False)
class RelativeDeathRate(Test):
    """`observed` over `expected` events, as `estimate` with exact `lower` and `upper` limits.

    `statistic`, `df` and `p` are the one-sample log-rank test. All are for the whole cohort.
    """

    estimate: float
    lower: float
    upper: float
    observed: float
    expected: float
    level: float
    n: int
    n_dropped: int
    _table: pd.DataFrame
    _notes: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """By group: `observed, expected, ratio, lower, upper, statistic, p`."""
        return self._table.copy()

    def _printout(self) -> _display.Printout:
        groups = self._table if len(self._table) > 1 else self._table[:0]
        whole = self.observed, self.expected, self.estimate, self.lower, self.upper, self.statistic
        lines = [*groups.head(_MOST_PRINTED).itertuples(name=None), ("all", *whole, self.p)]
        rows = [
            [label, f"{observed:,.0f}", *map(_display.number, values), _display.p_value(p)]
            for label, observed, *values, _, p in lines
        ]
        percent = f"{100 * self.level:g}%"
        header = ["", "observed", "expected", "O/E", f"lower {percent}", f"upper {percent}", "p"]
        notes = [f"One-sample log-rank test: {super()._printout().title}", *self._notes]
        if (hidden := len(groups) - _MOST_PRINTED) > 0:
            notes.append(f"`table` has {_display.counted(hidden, 'more group')}.")
        if self.n_dropped:
            notes.append(_display.dropped(self.n_dropped))
        title = "Relative death rate, with exact Poisson limits"
        return _display.Printout(title, [_display.Cells(header, rows), notes])


def relative_death_rate(
    observed: Any, expected: Any, *, by: Any = None, level: float = 0.95
) -> RelativeDeathRate:
    """The standardised mortality ratio, and the one-sample log-rank test that it is 1.

    For the ratio in each period of follow-up, see `person_years` with `periods` and `reference`.

    Args:
        observed: each row's events, as true/false or a count.
        expected: each row's expected events, as from `expected_events`.
        by: a group for each row. The result's `table` then has a row for each group.
        level: the confidence level.
    """
    level = as_level(level)
    given = {"observed": observed, "expected": expected} | ({} if by is None else {"by": by})
    rows = from_vectors(list(given), list(given.values()))
    counts = smr.amounts("observed", rows.column("observed"), rows.index, whole=True)
    means = smr.amounts("expected", rows.column("expected"), rows.index)
    codes, labels = np.zeros(len(counts), np.int64), pd.Index(["all"])
    if by is not None:
        factor, name = as_factor(rows.column("by"), "by"), getattr(by, "name", None)
        prefix = f"{name}=" if name else ""
        codes, labels = factor.values, pd.Index(prefix + level_texts(factor.levels))
    known = ~np.isnan(counts + means) & (codes >= 0)
    counts, means = counts[known], means[known]
    if not means.sum() > 0:
        raise DataError(
            "`expected` adds up to 0 over the complete rows, so there is no ratio. Give each "
            "row's expected events, as from expected_events()."
        )
    used, group = np.unique(codes[known], return_inverse=True)
    seen, due = (np.bincount(group, values).astype(np.float64) for values in (counts, means))
    columns = smr.comparison(seen, due, level)
    totals = smr.comparison(counts.sum(keepdims=True), means.sum(keepdims=True), level)
    whole = {key: float(value[0]) for key, value in totals.items()}
    return RelativeDeathRate(
        estimate=whole.pop("ratio"),
        df=1,
        level=level,
        n=len(counts),
        n_dropped=len(known) - len(counts),
        _table=pd.DataFrame(columns, labels[used].rename("group")),
        _notes=_coding_notes(counts),
        **whole,
    )


def _coding_notes(counts: Floats) -> tuple[str, ...]:
    """A status with several codes looks just like a count, so say when it was read as one."""
    if counts.max() <= 1:
        return ()
    if len(counts) >= _MANY_ROWS and (counts.min(), counts.max()) == (1, 2):
        warn(
            "`observed` holds only 1 and 2, which are counted as one and two events. If it is a "
            "status, pass `status == 2`.",
            UserWarning,
        )
    return (f"`observed` was read as counts, of up to {counts.max():,.0f} events in a row.",)


def plot_expected(
    observed: Curves,
    expected: pd.DataFrame,
    ax: "Axes | None" = None,
    *,
    bands: bool | None = None,
    marks: bool | None = None,
    at_risk: bool | None = None,
    labels: Sequence[str] | None = None,
    colors: Sequence[Any] | None = None,
    ticks: Any = None,
) -> "Axes":
    """Draw observed survival, with each group's expected survival dashed in the same colour.

    Args:
        observed: curves from `survfit`.
        expected: a result of `expected_survival` in the same unit of time, with the same groups
            or with one curve for all. Straight lines join its times, so ask for many.
        ax: the Axes to draw on, which is returned; by default a new figure's.
        bands, marks, at_risk, labels, colors, ticks: for the observed curves, as in `Curves.plot`.
    """
    from coxjax._reports.plots.curves import draw_expected

    if not isinstance(observed, Curves):
        raise ValueError(f"observed must come from survfit(), not be a {type(observed).__name__}.")
    options = {"bands": bands, "marks": marks, "at_risk": at_risk, "colors": colors, "ticks": ticks}
    return draw_expected(observed._record, expected, ax, labels, options)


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
    check_choice("unit", unit, tuple(person_time.PER_YEAR))
    if not isinstance(cuts, Mapping | None):
        raise ValueError("cuts must be a dict from columns to their breaks.")
    level, table, year = as_level(level), as_table(data), person_time.PER_YEAR[unit]
    n, time = len(table.index), person_time.read_followup(table, followup, unit)
    events = np.zeros(n) if event is None else person_time.read_events(table, event)
    groups = person_time.read_groups(table, by)
    scales = [] if periods is None else [("period", person_time.period_scale(n, periods, unit))]
    scales += [(k, person_time.column_scale(table, k, v, unit)) for k, v in (cuts or {}).items()]
    hazard, known = _hazard(data, table, reference, match, time, YEAR / year)
    if isinstance(reference, RateTable):
        person_time.warn_of_unit(table, followup, periods, unit)
    known = known & ~np.isnan(time + events + sum(scale.entry for _, scale in scales))
    group = np.zeros(n, np.int64)
    for _, factor in groups:
        known &= factor.values >= 0
        group = pd.factorize(group * (len(factor.levels) + 1) + factor.values + 1, sort=True)[0]
    if not len(rows := np.flatnonzero(known)):
        raise DataError("The data has no complete row. Fill in the missing values.")

    cells = person_time.tabulate(rows, group, time, events, [scale for _, scale in scales], hazard)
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
