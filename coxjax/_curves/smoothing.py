"""The hazard rate, by kernel smoothing of the jumps of the cumulative hazard."""

import numpy as np
import pandas as pd

from coxjax._curves.intervals import log_limits
from coxjax._curves.record import CurveSet
from coxjax._curves.summaries import check_size, labelled, search
from coxjax._typing import Bools, Floats, Ints

_GRID = 101
_FEW = 10  # the default grid ends when fewer than this many are at risk


def smoothed_hazard(
    curves: CurveSet, times: Floats | None = None, bandwidth: float | None = None
) -> pd.DataFrame:
    """The sum of K((t - s)/b)/b times the jump at s, for Epanechnikov's kernel K.

    It is NaN outside follow-up, and within a bandwidth of a stretch with nobody at risk.
    """
    each = _GRID if times is None else len(times)
    check_size(curves, each, "times")
    first, busy, last = _follow_up(curves)
    if times is None:
        grid = np.minimum(np.linspace(first, busy, each, axis=1), busy[:, None])
    else:
        grid = np.tile(times, (len(curves), 1))
    jumps = _jumps(curves)
    events = np.flatnonzero(jumps != 0)
    edges, time = np.searchsorted(events, curves.edges), curves.time[events]
    width = np.full(len(curves), bandwidth) if bandwidth else _bandwidths(curves, busy - first)

    hazard, variance = np.full(grid.shape, np.nan), np.full(grid.shape, np.nan)
    gaps = np.append(0, np.cumsum(curves.at_risk.weight == 0))
    for column, t in enumerate(grid.T):
        lo, hi = np.maximum(t - width, first), np.minimum(t + width, last)
        known = (first <= t) & (t <= last) & (lo < hi) & _covered(curves, gaps, lo, hi)
        begin = search(time, edges[:-1], edges[1:], lo, through=False)
        sizes = np.where(known, search(time, edges[:-1], edges[1:], hi, through=True) - begin, 0)
        near = np.arange(sizes.sum()) + np.repeat(begin + sizes - np.cumsum(sizes), sizes)
        with np.errstate(invalid="ignore", divide="ignore"):
            level, slope = _boundary_line((lo - t) / width, (hi - t) / width)
            x = (time[near] - t.repeat(sizes)) / width.repeat(sizes)
            weights = (1 - x**2) * (
                (level / width).repeat(sizes) + (slope / width).repeat(sizes) * x
            )
        entries = events[near]
        sums = np.bincount(curves.curve[entries], weights * jumps[entries], len(curves))
        hazard[known, column] = np.maximum(sums[known], 0.0)
        if curves.hazard_errors is not None:
            found = curves.hazard_errors.hazard_variance(curves, entries, weights)
            variance[known, column] = found[known]
    estimate, se = hazard.ravel(), np.sqrt(variance.ravel())
    columns = {"time": grid.ravel(), "hazard": estimate, "se": se}
    columns |= log_limits(estimate, se, curves.level)
    return labelled(curves, columns | {"bandwidth": width.repeat(each)}, each)


def _jumps(curves: CurveSet) -> Floats:
    """The jumps of `cumhaz`; NaN where it is not finite."""
    cumhaz = np.where(np.isfinite(curves.cumhaz), curves.cumhaz, np.nan)
    jumps = np.diff(cumhaz, prepend=0.0)
    starts = curves.edges[:-1][np.diff(curves.edges) > 0]
    jumps[starts] = cumhaz[starts]
    return jumps


def _follow_up(curves: CurveSet) -> tuple[Floats, Floats, Floats]:
    """When each curve's follow-up begins, thins out and ends; NaN for an unknown curve."""
    risk, pool = curves.at_risk, curves.pool
    starts = risk.edges[:-1]
    entered = np.where(risk.weight[starts] == 0, risk.time[starts], -np.inf)
    busy = np.maximum.reduceat(np.where(risk.weight >= _FEW, risk.time, -np.inf), starts)[pool]
    last = np.append(curves.time, np.nan)[curves.edges[1:] - 1]
    last = np.where((np.diff(curves.edges) > 0) & (pool >= 0), last, np.nan)
    first = np.maximum(curves.origin, entered[pool])
    return first, np.where(busy > first, np.minimum(busy, last), last), last


def _bandwidths(curves: CurveSet, span: Floats) -> Floats:
    """Half the span, shrinking at the optimal rate with the number of event times.

    Counting times, not events, keeps the window wide enough for times that are coarsely rounded.
    """
    count = np.bincount(curves.curve, curves.n_event > 0, len(curves))
    return span / (2 * np.maximum(count, 1) ** 0.2)


def _covered(curves: CurveSet, gaps: Ints, lo: Floats, hi: Floats) -> Bools:
    """Whether somebody is at risk throughout each curve's (lo, hi]."""
    risk, pool = curves.at_risk, np.maximum(curves.pool, 0)
    begin, last = risk.edges[pool], risk.edges[pool + 1] - 1
    after = gaps[search(risk.time, begin, last, hi, through=False) + 1]
    return np.asarray(after == gaps[search(risk.time, begin, last, lo, through=True)])


def _boundary_line(lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
    """The line that gives 1 - x² an integral of 1 and a mean of 0 over lo < x < hi.

    This is Gasser and Müller's correction: a hazard that is linear at an edge has no bias there.
    """
    m0, m1, m2 = (
        (hi**k - lo**k) / k - (hi ** (k + 2) - lo ** (k + 2)) / (k + 2) for k in (1, 2, 3)
    )
    determinant = m0 * m2 - m1**2
    return m2 / determinant, -m1 / determinant
