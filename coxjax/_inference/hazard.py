"""Looking up the baseline hazard at any stratum and time."""

import numpy as np

from coxjax import _engine
from coxjax._design.sample import Sample
from coxjax._engine.times import order_times
from coxjax._typing import Floats, Ints


def time_range(sample: Sample) -> tuple[float, float]:
    """The first and last time in the data, on which the rule for ties depends."""
    first = sample.stop if sample.start is None else sample.start
    return float(first.min()), float(sample.stop.max())


def log_cumulative_hazard(
    baseline: _engine.Baseline,
    span: tuple[float, float],
    stratum: Ints | None,
    stop: Floats,
    start: Floats | None = None,
) -> Floats:
    """The log of the baseline hazard over each (start, stop]; -inf where it has no jump.

    `span` is the fit's `time_range`. Add a linear predictor before taking exp.
    """
    stratum = np.zeros(len(stop), np.int64) if stratum is None else stratum
    if start is None:
        lo = np.searchsorted(baseline.stratum, stratum)
        hi = entries_through(baseline, span, stratum, stop)
    else:
        ends = entries_through(baseline, span, np.tile(stratum, 2), np.concatenate([start, stop]))
        lo, hi = np.split(ends, 2)
    return log_range_sums(baseline.log_jump, lo, hi)


def entries_through(
    baseline: _engine.Baseline, span: tuple[float, float], stratum: Ints, time: Floats
) -> Ints:
    """How many entries belong to earlier strata, or to this one at or before this time.

    A time that differs from an event time only by rounding is tied with it, by the fit's rule.
    """
    first, last = span
    # The rule widens with the range of the times, which a remote new time must not stretch.
    margin = 1e-6 * (last - first) + 1e-13 * max(abs(first), abs(last)) or 1.0
    order = order_times(
        np.concatenate([baseline.time, np.clip(time, first - margin, last + margin), span])
    )
    size, entries = len(order.row), len(baseline.time)
    rank = np.empty(size, np.int64)
    rank[order.row] = size - np.cumsum(order.new_time)
    known = baseline.stratum.astype(np.int64) * size + rank[:entries]
    wanted = stratum.astype(np.int64) * size + rank[entries:-2]
    return np.searchsorted(known, wanted, side="right")


def log_range_sums(logs: Floats, lo: Ints, hi: Ints) -> Floats:
    """`log(sum(exp(logs[lo:hi])))` for each range.

    A difference of running sums would lose a small hazard that follows a large one. So each range
    is put together from aligned runs of 1, 2, 4, ... entries, and nothing is subtracted.
    """
    width = len(logs) + 1
    ranges, inverse = np.unique(lo.astype(np.int64) * width + hi, return_inverse=True)
    lo, hi = np.divmod(ranges, width)
    sums = np.full(len(ranges), -np.inf)
    while (unfinished := lo < hi).any():
        left, right = (np.flatnonzero(unfinished & (end & 1 == 1)) for end in (lo, hi))
        sums[left] = np.logaddexp(sums[left], logs[lo[left]])
        sums[right] = np.logaddexp(sums[right], logs[hi[right] - 1])
        lo, hi = (lo + 1) >> 1, hi >> 1
        logs = np.logaddexp(logs[:-1:2], logs[1::2])
    return sums[inverse]
