"""Looking up the baseline hazard at any stratum and time."""

from typing import Protocol

import numpy as np

from coxjax import _engine
from coxjax._design.sample import Sample
from coxjax._engine.times import order_times
from coxjax._inference.capabilities import Can
from coxjax._inference.fitted import Fitted
from coxjax._inference.times import as_recorded, brought_near
from coxjax._typing import Floats, Ints


def time_range(sample: Sample) -> tuple[float, float]:
    """The first and last time in the data, on which the rule for ties depends."""
    first = sample.stop if sample.start is None else sample.start
    return float(first.min()), float(sample.stop.max())


def fitted_range(model: Fitted) -> tuple[float, float]:
    """The `time_range` of a fit, whether or not it holds its rows."""
    first, last = model.passes.extent()
    return first, float(last.max())


def hazard_rule(name: str) -> str:
    """The tie rule of the hazard that goes with a fit's ties, or with an estimator of survival."""
    return "efron" if name == "efron" else "breslow"


def fitted_baseline(
    model: Fitted, ties: str, capability: Can, *, with_mean: bool = False
) -> _engine.Baseline:
    """The jumps at the estimate, under the `hazard_rule` of `ties`, for a fit that can."""
    model.require(capability)
    return model.passes.baseline(hazard_rule(ties), with_mean)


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
    return log_range_sums(baseline.log_jump, *entry_ranges(baseline, span, stratum, stop, start))


def entry_ranges(
    baseline: _engine.Baseline,
    span: tuple[float, float],
    stratum: Ints,
    stop: Floats,
    start: Floats | None = None,
) -> tuple[Ints, Ints]:
    """The baseline's entries `lo:hi` within each (start, stop]."""
    if start is None:
        lo = np.searchsorted(baseline.stratum, stratum)
        return lo, entries_through(baseline, span, stratum, stop)
    ends = entries_through(baseline, span, np.tile(stratum, 2), np.concatenate([start, stop]))
    return ends[: len(stop)], ends[len(stop) :]


class Timeline(Protocol):
    """Entries by stratum and then by rising time."""

    @property
    def stratum(self) -> Ints: ...

    @property
    def time(self) -> Floats: ...


def entries_through(line: Timeline, span: tuple[float, float], stratum: Ints, time: Floats) -> Ints:
    """How many entries belong to earlier strata, or to this one at or before this time.

    A time that differs from an entry's only by rounding is tied with it, by the fit's rule.
    """
    times = np.concatenate([line.time, brought_near(as_recorded(time, line.time), *span), span])
    strata = np.concatenate([line.stratum, stratum, [0, 0]])
    order = order_times(times, strata.max() - strata if strata.any() else None)
    entries = len(line.time)
    is_entry = order.row < entries
    later = np.maximum.accumulate((np.cumsum(is_entry) - is_entry) * order.new_time)
    through = np.empty(len(times), np.int64)
    through[order.row] = entries - later
    return through[entries:-2]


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


def log_covering_sums(logs: Floats, lo: Ints, hi: Ints, size: int) -> Floats:
    """At each position below `size`, `log(sum(exp(logs)))` over the ranges `lo:hi` that hold it.

    This is the transpose of `log_range_sums`, and likewise subtracts nothing.
    """
    sums, position = np.full(size, -np.inf), np.arange(size)
    while (unfinished := lo < hi).any():
        logs, lo, hi = logs[unfinished], lo[unfinished], hi[unfinished]
        runs = np.full(position[-1] + 1, -np.inf)
        left, right = lo & 1 == 1, hi & 1 == 1
        np.logaddexp.at(runs, lo[left], logs[left])
        np.logaddexp.at(runs, hi[right] - 1, logs[right])
        sums = np.logaddexp(sums, runs[position])
        lo, hi, position = (lo + 1) >> 1, hi >> 1, position >> 1
    return sums
