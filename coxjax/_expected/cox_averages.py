"""The three ways to average a Cox fit's curves over a cohort, a tile of rows by times at once."""

from collections.abc import Iterable

import numpy as np

from coxjax import _engine
from coxjax._curves.cox_layout import Grid
from coxjax._curves.cox_rows import Rows
from coxjax._curves.running import accumulate_runs
from coxjax._engine.counts import weight_at_risk
from coxjax._inference.distributions import square_root
from coxjax._inference.hazard import entries_through
from coxjax._inference.prediction import chunks
from coxjax._inference.times import is_after
from coxjax._typing import Floats, Ints

MAX_PAIRS = 20_000_000_000  # of a distinct row and an event time, in one Hakulinen curve
_TILE = 1 << 17
_LOG_HUGE = 600.0  # survival is 0 long before this log hazard, whose sums stay finite


def ederer(
    base: _engine.Baseline,
    span: tuple[float, float],
    rows: Rows,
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


def followed(
    base: _engine.Baseline,
    span: tuple[float, float],
    rows: Rows,
    curves: Iterable[list[Ints]],
    times: Floats,
    followup: Floats,
    weighted: bool,
) -> Floats:
    """Curves by times, from the mean jump of the rows still followed; NaN once there are none.

    If `weighted`, a row counts by its survival just before the jump, as in Hakulinen's method.
    """
    event_times = np.unique(base.time)
    grid = Grid(np.zeros(len(event_times), np.int64), event_times)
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
    if rows * times > MAX_PAIRS:
        raise ValueError(
            f"Hakulinen's curve for {rows:,} distinct rows over {times:,} event times is too much "
            f"work: the limit is {MAX_PAIRS:,} pairs. Round the fit's times, or use a sample of "
            "the cohort or another method."
        )


def _exp(logs: Floats) -> Floats:
    return np.exp(np.minimum(logs, _LOG_HUGE, out=logs), out=logs)
