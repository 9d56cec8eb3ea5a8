"""Expected survival and events of a cohort, with a Cox fit as the reference.

The three averages of the rows' curves take a tile of rows by times at once.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._analyses.curves import cox_baseline, cox_rows
from coxjax._analyses.curves.cox_rows import Patterns
from coxjax._analyses.curves.record import confidence_limits
from coxjax._analyses.curves.running import accumulate_runs
from coxjax._analyses.expected.cohort import check_size, curve_groups, curve_table, followup_numbers
from coxjax._engine.counts import weight_at_risk
from coxjax._errors import ConvergenceWarning, DataError, rows_named, warn
from coxjax._fitted.distributions import square_root
from coxjax._fitted.prediction import chunks
from coxjax._fitted.record import Fitted
from coxjax._fitted.times import (
    entries_through,
    entry_ranges,
    fitted_in_days,
    fitted_range,
    flat_times,
    is_after,
    log_cumulative_hazard,
    time_column,
)
from coxjax._typing import Floats, Ints

_MAX_PAIRS = 20_000_000_000  # of a distinct row and an event time, in one Hakulinen curve
_TILE = 1 << 17
_LOG_HUGE = 600.0  # survival is 0 long before this log hazard, whose sums stay finite


class _PooledTimes(NamedTuple):
    """The event times of all the strata, as if of one."""

    stratum: Ints
    time: Floats


def cox_expected_survival(
    model: Fitted, data: object, times: object, *, method: str, followup: object, by: object
) -> pd.DataFrame:
    """`curve, time, survival`, curve by curve; Ederer's also has `se, lower, upper`."""
    asked = flat_times(times, fitted_in_days(model.recipe))
    if asked.min() < min(fitted_range(model)[0], 0):
        raise ValueError(f"times cannot be before the fit's origin, as {asked.min():g} is.")
    base = _baseline(model, with_mean=method == "ederer")
    rows = cox_rows.new_rows(model, data, None)
    followed = None if followup is None else _followup(model, data, rows, followup)
    groups = None if by is None else cox_rows.per_row(data, rows.index, by, "by")
    codes, labels = curve_groups(len(rows.index), groups)
    reach = np.minimum(asked.max(), np.inf if followed is None else followed)
    reach = np.where((codes < 0) | np.isnan(rows.eta), np.nan, reach)
    known = np.flatnonzero(~np.isnan(reach))
    if not len(known):
        raise DataError("The data has no complete row. Give the cohort every variable of the fit.")
    used, curve = np.unique(codes[known], return_inverse=True)
    check_size(len(used) + len(np.unique(rows.stratum[known])), len(asked))
    _warn_of_reach(model, base, rows, reach)

    cells, span = _cells(known, curve, rows.stratum[known]), fitted_range(model)
    if followed is None:
        survival, se = _ederer(base, span, rows, cells, asked, model.cov)
        columns = {"survival": survival.ravel(), **_errors(model, survival.ravel(), se.ravel())}
    else:
        weighted = method == "hakulinen"
        survival = _followed(base, span, rows, cells, asked, followed, weighted)
        columns = {"survival": survival.ravel()}
    return curve_table(labels[used], asked, columns, len(reach) - len(known))


def cox_expected_events(model: Fitted, data: object, followup: object) -> pd.Series:
    """Each row's cumulative hazard at the end of its follow-up; NaN where anything is missing."""
    hazards = CoxHazards(model, data, followup)
    known = np.flatnonzero(hazards.known)
    values = np.full(len(hazards.known), np.nan)
    values[known] = hazards.over(known, None, hazards.followup[known])
    return pd.Series(values, index=hazards.rows.index.copy(), name="expected")


class CoxHazards:
    """The cumulative hazards of new rows, at any times within their follow-up."""

    def __init__(self, model: Fitted, data: object, followup: object) -> None:
        self._base, self._span = _baseline(model), fitted_range(model)
        self.rows = cox_rows.new_rows(model, data, None)
        self.followup = _followup(model, data, self.rows, followup)
        self.known = ~np.isnan(self.followup + self.rows.eta)
        _warn_of_reach(model, self._base, self.rows, np.where(self.known, self.followup, np.nan))

    def over(self, row: Ints, start: Floats | None, stop: Floats) -> Floats:
        """The hazard of each of these rows over its own (start, stop]."""
        logs = log_cumulative_hazard(self._base, self._span, self.rows.stratum[row], stop, start)
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(logs + self.rows.eta[row]))


def _baseline(model: Fitted, *, with_mean: bool = False) -> _engine.Baseline:
    estimator = cox_baseline.chosen_estimator(model, None)
    with_mean = with_mean or bool(model.estimate.redundant.any())
    base = cox_baseline.hazard(model, estimator, with_mean=with_mean)
    cox_baseline.warn_of_doubt(model)
    return base


def _followup(model: Fitted, data: object, rows: Patterns, spec: object) -> Floats:
    name, column = cox_rows.per_row(data, rows.index, spec, "followup")
    column = time_column(column, fitted_in_days(model.recipe))
    if column.kind != "number":
        raise DataError(f"`{name}` must hold follow-up as numbers, in the fit's unit of time.")
    return followup_numbers(name, column, rows.index, min(fitted_range(model)[0], 0))


def _cells(known: Ints, curve: Ints, stratum: Ints) -> Iterator[list[Ints]]:
    """For each curve, its rows in each stratum that it has."""
    order = np.lexsort((stratum, curve))
    for own in np.split(order, np.flatnonzero(np.diff(curve[order])) + 1):
        yield np.split(known[own], np.flatnonzero(np.diff(stratum[own])) + 1)


def _warn_of_reach(model: Fitted, base: _engine.Baseline, rows: Patterns, reach: Floats) -> None:
    """Warn where the fit cannot tell a row's hazard as far as `reach`, which is NaN if unused."""
    if (late := is_after(reach, cox_baseline.last_times(model)[rows.stratum])).any():
        warn(
            f"The fit's follow-up ends before the time needed for {rows_named(rows.index, late)}. "
            "It expects no events after its end, which overstates survival there. Check that both "
            "use one unit of time, and stop at the end of the fit's follow-up.",
            UserWarning,
        )
    if model.estimate.redundant.any():
        lo, hi = entry_ranges(base, fitted_range(model), rows.stratum, np.nan_to_num(reach))
        cox_rows.warn_if_inestimable(model, base, rows, lo, np.where(np.isnan(reach), lo, hi))


def _errors(model: Fitted, survival: Floats, se: Floats) -> dict[str, Floats]:
    """The variance leaves out random effects, so it is withheld from a fit that has them."""
    if model.sample.frailties:
        warn(
            "The standard error of an expected curve cannot allow for frailties, so `se`, `lower` "
            "and `upper` are NaN. For limits, refit with cluster= in place of the frailty term.",
            UserWarning,
        )
    if cox_baseline.doubt(model) or model.sample.frailties:
        se = np.full(len(se), np.nan)
    elif caution := cox_baseline.doubt_of_errors(model):
        warn(caution, ConvergenceWarning)
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = confidence_limits(survival, se / survival, "log", 0.95)
    return {"se": se, "lower": lower, "upper": upper}


def _ederer(
    base: _engine.Baseline,
    span: tuple[float, float],
    rows: Patterns,
    curves: Iterable[list[Ints]],
    times: Floats,
    cov: Floats,
) -> tuple[Floats, Floats]:
    """The mean of the rows' curves and its standard error, as curves by times.

    The mean falls by S·Λ of each row for a unit rise in that row's log cumulative hazard Λ. Rows
    share their stratum's baseline and the coefficients, and these two errors are uncorrelated.
    """
    assert base.mean is not None and rows.x is not None
    root, centre = square_root(cov), base.mean[0]
    x = np.empty((len(rows.eta), root.shape[1]))
    for part, values in chunks(rows.x):
        x[part] = (values - centre) @ root
    log_hazard, variance, mean = _running(base, (base.mean - centre) @ root)
    strata = np.unique(rows.stratum[~np.isnan(rows.eta)])
    ends = entries_through(base, span, strata.repeat(len(times)), np.tile(times, len(strata)))
    ends = ends.reshape(len(strata), -1)
    ends = np.where(ends > np.searchsorted(base.stratum, strata)[:, None], ends, 0)
    step, results = max(_TILE // len(times), 1), []
    for cells in curves:
        total, own_variance = np.zeros((2, len(times)))
        slope = np.zeros((len(times), x.shape[1]))
        for cell in cells:
            at = ends[np.searchsorted(strata, rows.stratum[cell[0]])]
            pull = np.zeros(len(times))
            for lo in range(0, len(cell), step):
                tile = cell[lo : lo + step]
                hazard = _exp(log_hazard[at, None] + rows.eta[tile])
                survival = np.exp(-hazard)
                total += survival.sum(axis=1)
                hazard *= survival
                pull += hazard.sum(axis=1)
                slope += hazard @ x[tile]
            slope -= pull[:, None] * mean[at]
            own_variance += pull**2 * variance[at]
        se = np.sqrt(own_variance + (slope**2).sum(axis=1))
        results.append(np.array([total, se]) / sum(map(len, cells)))
    survival, se = np.stack(results, axis=1)
    return survival, se


def _running(base: _engine.Baseline, mean: Floats) -> tuple[Floats, Floats, Floats]:
    """The log cumulative hazard, its variance, and the hazard's average of the risk sets' means.

    Place k + 1 is for entry k, and place 0 for the time before any.
    """
    edges = np.unique(np.append(np.searchsorted(base.stratum, base.stratum), len(base.time)))
    log_hazard = accumulate_runs(np.logaddexp, base.log_jump, edges)

    def summed(values: Floats, power: int) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):  # NaN where `cov` has any
            logs = accumulate_runs(np.logaddexp, power * base.log_jump + np.log(values), edges)
        return np.append(0.0, np.exp(logs - power * log_hazard))

    average = np.empty((len(mean) + 1, mean.shape[1]))
    for j, column in enumerate(mean.T):
        average[:, j] = summed(column - column.min(), 1) + column.min()
    return np.append(-np.inf, log_hazard), summed(base.relative_variance, 2), average


def _followed(
    base: _engine.Baseline,
    span: tuple[float, float],
    rows: Patterns,
    curves: Iterable[list[Ints]],
    times: Floats,
    followup: Floats,
    weighted: bool,
) -> Floats:
    """Curves by times, from the mean jump of the rows still followed; NaN once there are none.

    If `weighted`, a row counts by its survival just before the jump, as in Hakulinen's method.
    """
    event_times = np.unique(base.time)
    grid = _PooledTimes(np.zeros(len(event_times), np.int64), event_times)
    wanted = np.concatenate([times, np.nan_to_num(followup)])
    through = entries_through(grid, span, np.zeros(len(wanted), np.int64), wanted)
    ends, size = through[: len(times)], int(through[: len(times)].max())
    reach, place = np.minimum(through[len(times) :], size), np.searchsorted(event_times, base.time)
    results = []
    for cells in curves:
        if weighted:
            _check_work(sum(len(_distinct(rows.eta[c], reach[c])[0]) for c in cells), size)
        sums = np.zeros((2, size))
        for cell in cells:
            stratum = rows.stratum[cell[0]]
            own = slice(*np.searchsorted(base.stratum, [stratum, stratum + 1]))
            log_jump = np.full(len(event_times), -np.inf)
            log_jump[place[own]] = base.log_jump[own]
            add = _surviving_sums if weighted else _plain_sums
            sums += add(log_jump[:size], rows.eta[cell], reach[cell])
        jump = np.divide(sums[0], sums[1], out=np.full(size, np.inf), where=sums[1] > 0)
        last = max(followup[cell].max() for cell in cells)
        survival = np.exp(-np.append(0.0, np.cumsum(jump))[ends])
        most = max(reach[cell].max() for cell in cells)
        results.append(np.where(is_after(times, last) | (ends > most), np.nan, survival))
    return np.array(results)


def _plain_sums(log_jump: Floats, eta: Floats, reach: Ints) -> Floats:
    """At each event time, the total jump of the rows that reach it, and their number."""
    order = np.argsort(-reach)
    count = weight_at_risk(np.zeros_like(reach), reach, None, len(log_jump))
    log_risk = np.append(-np.inf, np.logaddexp.accumulate(eta[order]))[count.astype(np.intp)]
    return np.array([_exp(log_risk + log_jump), count])


def _surviving_sums(log_jump: Floats, eta: Floats, reach: Ints) -> Floats:
    """As `_plain_sums`, with each row weighted by its survival just before that time."""
    eta, reach, count = _distinct(eta, reach)
    before = np.append(-np.inf, np.logaddexp.accumulate(log_jump))
    sums, width = np.zeros((2, len(log_jump))), min(len(eta), 512)
    for lo in range(0, len(eta), width):
        tile = slice(lo, lo + width)
        end, top = int(reach[tile].max()), eta[tile].max()
        risk = count[tile] * np.exp(eta[tile] - top)
        for first in range(0, end, _TILE // width):
            at = np.arange(first, min(first + _TILE // width, end))
            survival = np.exp(-_exp(before[at, None] + eta[tile])) * (at[:, None] < reach[tile])
            sums[0, at] += survival @ risk * _exp(log_jump[at] + top)
            sums[1, at] += survival @ count[tile]
    return sums


def _distinct(eta: Floats, reach: Ints) -> tuple[Floats, Ints, Floats]:
    """The distinct pairs by rising reach, and how often each occurs."""
    pairs, count = np.unique(reach + 1j * eta, return_counts=True)
    return pairs.imag, pairs.real.astype(np.int64), count.astype(np.float64)


def _check_work(rows: int, times: int) -> None:
    if rows * times > _MAX_PAIRS:
        raise ValueError(
            f"Hakulinen's curve for {rows:,} distinct rows over {times:,} event times is too much "
            f"work: the limit is {_MAX_PAIRS:,} pairs. Round the fit's times, or use a sample of "
            "the cohort or another method."
        )


def _exp(logs: Floats) -> Floats:
    return np.exp(np.minimum(logs, _LOG_HUGE, out=logs), out=logs)
