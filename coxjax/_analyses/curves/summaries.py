"""What is read off a set of curves: tables, values at times, quantiles, areas and the hazard."""

import numpy as np
import pandas as pd

from coxjax._analyses.curves.record import CurveSet, StepSet, log_limits
from coxjax._analyses.curves.running import accumulate_runs, sums_to_come
from coxjax._display import listed
from coxjax._engine.counts import NumberAtRisk
from coxjax._engine.times import order_times
from coxjax._errors import warn
from coxjax._fitted.distributions import two_sided_p, wald_limits
from coxjax._fitted.times import as_recorded, brought_near, is_after
from coxjax._limits import within_memory
from coxjax._typing import Bools, Floats, Ints

_FLAT = 2.0**-26  # a curve this close to a probability rests on it
_MAX_CELLS = 20_000_000
_INITIAL = {"survival": 1, "se": 0, "lower": 1, "upper": 1, "cumhaz": 0, "cumhaz_se": 0}
_GRID = 101
_FEW = 10  # the default grid ends when fewer than this many are at risk


def _labelled(curves: CurveSet, columns: dict[str, Floats], each: int = 1) -> pd.DataFrame:
    """A frame with `each` rows per curve. It takes the arrays over."""
    return pd.DataFrame({"curve": curves.labels.repeat(each), **columns}, copy=False)


def check_size(curves: StepSet, each: int, noun: str) -> None:
    """Refuse a table that would not fit in memory."""
    if len(curves) * each > (most := within_memory(_MAX_CELLS, 32)):
        raise ValueError(
            f"{len(curves):,} curves at {each:,} {noun} make more than {most:,} rows. "
            f"Ask for fewer {noun} at once."
        )


def table(curves: CurveSet) -> pd.DataFrame:
    """Every entry of every curve."""
    names = ("time", "n_risk", "n_event", "n_censor", *_INITIAL)
    columns = {name: getattr(curves, name).copy() for name in names}
    return pd.DataFrame({"curve": curves.labels.take(curves.curve), **columns}, copy=False)


def _search(values: Floats, lo: Ints, hi: Ints, wanted: Floats, *, through: bool) -> Ints:
    """Bisect many rising runs `values[lo:hi]` at once; the arguments broadcast.

    Gives the first position whose value is above `wanted` if `through`, else at or above it.
    """
    lo, hi, wanted = np.broadcast_arrays(lo, hi, wanted)
    for _ in range(int((hi - lo).max(initial=0)).bit_length()):
        middle = (lo + hi) >> 1
        found = values.take(middle, mode="clip")
        later = (found <= wanted if through else found < wanted) & (lo < hi)
        lo, hi = np.where(later, middle + 1, lo), np.where(later, hi, middle)
    return lo


def _tie_ranges(known: Floats, times: Floats) -> tuple[Floats, Floats]:
    """The earliest and latest of the known times that each time is tied with, itself included."""
    known = known[~np.isnan(known)]
    if not len(known) or not len(times):
        return times, times
    given = np.concatenate(
        [brought_near(as_recorded(times, known), known.min(), known.max()), known]
    )
    order = order_times(given)
    begins = np.flatnonzero(order.new_time)
    asked = np.flatnonzero(order.row < len(times))
    tie = np.empty(len(times), np.int64)
    tie[order.row[asked]] = np.searchsorted(begins, asked, side="right") - 1
    ends = np.append(begins[1:], len(given)) - 1
    return given[order.row[ends[tie]]], given[order.row[begins[tie]]]


def entries_at(curves: StepSet, times: Floats) -> tuple[Ints, Bools]:
    """Curves by times: the latest entry at or before each time, and whether there is one."""
    first, end = curves.edges[:-1, None], curves.edges[1:, None]
    place = _search(curves.time, first, end, _tie_ranges(curves.time, times)[1], through=True) - 1
    return place, place >= first


def numbers_at_risk(curves: CurveSet, times: Floats) -> Floats:
    """Curves by times: the number at risk at each time."""
    return pools_at_risk(curves.at_risk, curves.pool[:, None], times)


def pools_at_risk(
    risk: NumberAtRisk, pool: Ints, times: Floats, opening: Floats | None = None
) -> Floats:
    """The number at risk in pools at times, which broadcast; NaN for the pool -1.

    At the `opening` of the study, by default each pool's first time, those who enter are counted.
    Strictly nobody is at risk yet, so a study of (0, stop] rows would seem to begin empty.
    """
    earliest, latest = _tie_ranges(risk.time, times)
    end = risk.edges[pool + 1]
    first = np.minimum(risk.edges[pool], end)
    place = _search(risk.time, first, end, earliest, through=False)
    opens = (place == first) & (risk.weight.take(first, mode="clip") == 0)
    opens &= risk.time.take(first, mode="clip") <= latest
    place = place + (opens if opening is None else opens & (earliest <= opening))
    counts = np.where(place < end, risk.weight.take(place, mode="clip"), 0.0)
    return np.where(pool < 0, np.nan, counts)


def _unknown(curves: CurveSet) -> Bools:
    """Which curves are NaN from their first entry on."""
    first = np.append(np.isnan(curves.survival), False)[curves.edges[:-1]]
    return np.asarray(first & (np.diff(curves.edges) > 0))


def values_at(curves: CurveSet, times: Floats) -> pd.DataFrame:
    """The step functions at these times, curve by curve."""
    check_size(curves, len(times), "times")
    (place, begun), unknown = entries_at(curves, times), _unknown(curves)[:, None]
    columns = {
        "time": np.tile(times, len(curves)),
        "n_risk": numbers_at_risk(curves, times).ravel(),
    }
    for name, value in _INITIAL.items():
        found = np.where(unknown, np.nan, np.full(place.shape, value))
        found[begun] = getattr(curves, name)[place[begun]]
        columns[name] = found.ravel()
    return _labelled(curves, columns, len(times))


def mean_events(curves: CurveSet, times: Floats | None) -> pd.DataFrame:
    """The cumulative hazard as a mean count, with limits."""
    frame = table(curves) if times is None else values_at(curves, times)
    mean, se = frame["cumhaz"].to_numpy(), frame["cumhaz_se"].to_numpy()
    limits = log_limits(mean, se, curves.level)
    return frame[["curve", "time", "n_risk"]].assign(mean=mean, se=se, **limits)


def _crossings(curves: CurveSet, values: Floats, probs: Floats) -> Floats:
    """Curves by probs: when `values` first falls to 1 - p.

    Where it rests on 1 - p, that is midway along the flat stretch, which may end with the curve.
    """
    first, end = curves.edges[:-1, None], curves.edges[1:, None]
    fallen = accumulate_runs(np.maximum, np.fmax(1 - values, -1.0), curves.edges)
    reaches = _search(fallen, first, end, probs - _FLAT, through=False)
    leaves = np.minimum(_search(fallen, first, end, probs + _FLAT, through=False), end - 1)
    time = np.append(curves.time, np.nan)
    midway = np.where(reaches < end, (time[reaches] + time[leaves]) / 2, np.nan)
    return np.where((probs == 0) & ~_unknown(curves)[:, None], curves.origin[:, None], midway)


def quantiles(curves: CurveSet, probs: Floats) -> pd.DataFrame:
    """When each curve and its limits fall to 1 - p."""
    check_size(curves, len(probs), "probabilities")
    bands = {"time": curves.survival, "lower": curves.lower, "upper": curves.upper}
    found = {name: _crossings(curves, band, probs).ravel() for name, band in bands.items()}
    return _labelled(curves, {"p": np.tile(probs, len(curves)), **found}, len(probs))


def _step_areas(curves: CurveSet, tau: float) -> Floats:
    """The area under each entry's step, up to `tau`. A curve's last step goes on for ever."""
    time = np.clip(curves.time, curves.origin[curves.curve], tau)
    following = np.append(time[1:], tau)[: len(time)]
    following[curves.edges[1:][np.diff(curves.edges) > 0] - 1] = tau
    return curves.survival * (following - time)


def areas_after(curves: CurveSet, tau: float) -> Floats:
    """The area under its curve from each entry's time to `tau`."""
    return sums_to_come(_step_areas(curves, tau), curves.edges)


def warn_if_carried(curves: StepSet, tau: float, unfinished: Bools) -> None:
    """Warn if `tau` is past the end of a curve that could still move after its last entry."""
    empty = np.diff(curves.edges) == 0
    last = curves.edges[1:] - 1
    end = np.where(empty, curves.origin, np.append(curves.time, np.nan)[last])
    asked = as_recorded(np.full(len(end), tau), end)
    carried = is_after(asked, end) & (empty | np.append(unfinished, True)[last])
    if carried.any():
        warn(
            f"tau={tau:g} is past the end of follow-up (curve "
            f"{listed(list(curves.labels[carried]), 5)}), so the area assumes that no event "
            f"happens after it. Choose a tau of at most {end[carried].min():.12g}.",
            UserWarning,
        )


def _areas(curves: CurveSet, tau: float) -> Floats:
    if tau <= (origin := np.fmax.reduce(curves.origin, initial=-np.inf)):
        raise ValueError(f"tau must come after {origin:g}, where the curves begin, not {tau:g}.")
    warn_if_carried(curves, tau, curves.survival > 0)
    first = np.append(curves.time, tau)[curves.edges[:-1]]
    first = np.where(np.diff(curves.edges) > 0, np.clip(first, curves.origin, tau), tau)
    steps = np.bincount(curves.curve, _step_areas(curves, tau), len(curves))
    return np.asarray(first - curves.origin + steps)


def _area_errors(curves: CurveSet, tau: float, reference: int | None) -> Floats:
    if curves.errors is None:
        return np.full(len(curves), np.nan)
    return np.sqrt(np.maximum(curves.errors.area_variance(curves, tau, reference), 0.0))


def restricted_means(curves: CurveSet, tau: float) -> pd.DataFrame:
    """The area under each curve from its origin to `tau`."""
    return _labelled(curves, {"mean": _areas(curves, tau), "se": _area_errors(curves, tau, None)})


def restricted_mean_differences(curves: CurveSet, tau: float, reference: int) -> pd.DataFrame:
    """Each other curve's restricted mean minus the reference's, with a Wald test."""
    areas = _areas(curves, tau)
    first, last = np.fmin.reduce(curves.origin), np.fmax.reduce(curves.origin)
    if last - first > 1e-8 * (tau - first):
        warn(
            f"The curves begin at different times, from {first:g} to {last:g}, so their areas "
            "differ even if their hazards do not. Give them all the same `given`.",
            UserWarning,
        )
    difference, se = areas - areas[reference], _area_errors(curves, tau, reference)
    lower, upper = wald_limits(difference, se, curves.level)
    z = difference / np.where(se > 0, se, np.nan)
    columns = {"difference": difference, "se": se, "lower": lower, "upper": upper}
    frame = _labelled(curves, columns | {"z": z, "p": two_sided_p(z)})
    return frame.drop(index=reference).reset_index(drop=True)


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
        begin = _search(time, edges[:-1], edges[1:], lo, through=False)
        sizes = np.where(known, _search(time, edges[:-1], edges[1:], hi, through=True) - begin, 0)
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
    return _labelled(curves, columns | {"bandwidth": width.repeat(each)}, each)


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
    after = gaps[_search(risk.time, begin, last, hi, through=False) + 1]
    return np.asarray(after == gaps[_search(risk.time, begin, last, lo, through=True)])


def _boundary_line(lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
    """The line that gives 1 - x² an integral of 1 and a mean of 0 over lo < x < hi.

    This is Gasser and Müller's correction: a hazard that is linear at an edge has no bias there.
    """
    m0, m1, m2 = (
        (hi**k - lo**k) / k - (hi ** (k + 2) - lo ** (k + 2)) / (k + 2) for k in (1, 2, 3)
    )
    determinant = m0 * m2 - m1**2
    return m2 / determinant, -m1 / determinant
