"""What is read off a set of curves: tables, values at chosen times, quantiles and areas."""

import numpy as np
import pandas as pd

from coxjax._curves.intervals import log_limits
from coxjax._curves.record import CurveSet, StepSet
from coxjax._curves.running import accumulate_runs, sums_to_come
from coxjax._display import listed
from coxjax._engine.counts import NumberAtRisk
from coxjax._engine.times import order_times
from coxjax._errors import warn
from coxjax._inference.distributions import two_sided_p, wald_limits
from coxjax._inference.times import as_recorded, brought_near, is_after
from coxjax._limits import within_memory
from coxjax._typing import Bools, Floats, Ints

_FLAT = 2.0**-26  # a curve this close to a probability rests on it
_MAX_CELLS = 20_000_000
_INITIAL = {"survival": 1, "se": 0, "lower": 1, "upper": 1, "cumhaz": 0, "cumhaz_se": 0}


def labelled(curves: CurveSet, columns: dict[str, Floats], each: int = 1) -> pd.DataFrame:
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


def search(values: Floats, lo: Ints, hi: Ints, wanted: Floats, *, through: bool) -> Ints:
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


def tie_ranges(known: Floats, times: Floats) -> tuple[Floats, Floats]:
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
    place = search(curves.time, first, end, tie_ranges(curves.time, times)[1], through=True) - 1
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
    earliest, latest = tie_ranges(risk.time, times)
    end = risk.edges[pool + 1]
    first = np.minimum(risk.edges[pool], end)
    place = search(risk.time, first, end, earliest, through=False)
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
    return labelled(curves, columns, len(times))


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
    reaches = search(fallen, first, end, probs - _FLAT, through=False)
    leaves = np.minimum(search(fallen, first, end, probs + _FLAT, through=False), end - 1)
    time = np.append(curves.time, np.nan)
    midway = np.where(reaches < end, (time[reaches] + time[leaves]) / 2, np.nan)
    return np.where((probs == 0) & ~_unknown(curves)[:, None], curves.origin[:, None], midway)


def quantiles(curves: CurveSet, probs: Floats) -> pd.DataFrame:
    """When each curve and its limits fall to 1 - p."""
    check_size(curves, len(probs), "probabilities")
    bands = {"time": curves.survival, "lower": curves.lower, "upper": curves.upper}
    found = {name: _crossings(curves, band, probs).ravel() for name, band in bands.items()}
    return labelled(curves, {"p": np.tile(probs, len(curves)), **found}, len(probs))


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
    return labelled(curves, {"mean": _areas(curves, tau), "se": _area_errors(curves, tau, None)})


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
    frame = labelled(curves, columns | {"z": z, "p": two_sided_p(z)})
    return frame.drop(index=reference).reset_index(drop=True)
