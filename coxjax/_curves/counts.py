"""The numbers at risk, of events and of censorings at each time of each group."""

import math
from typing import NamedTuple

import numpy as np

from coxjax._design import Sample
from coxjax._engine.rows import refuse_empty_intervals
from coxjax._engine.times import order_times, stable_order
from coxjax._errors import DataError
from coxjax._inference.times import stops_and_starts
from coxjax._typing import Bools, Floats, Ints

_SMALLEST = math.ulp(0.0)


class Counts(NamedTuple):
    """One value for each position of a tally."""

    at_risk: Floats  # exactly `events + censored` where no row stays on
    events: Floats
    censored: Floats


class Tally(NamedTuple):
    """A position for each distinct stop time of each group: by group, then from early to late.

    Row `i` is at risk at the positions from `entry[i]` to `exit[i]`, both included.
    """

    time: Floats
    group: Ints
    bounds: Ints  # group `g` has the positions `bounds[g]:bounds[g + 1]`
    counted: Counts  # of rows, each as often as its frequency
    weighted: Counts  # of weight times frequency; the same object if there are no weights
    entry: Ints
    exit: Ints


def tally(sample: Sample, codes: Ints | None = None) -> Tally:
    """Count within the groups that `codes` gives (None for one), whatever the sample's strata.

    Ties are found among the start and stop times of all the groups together.
    """
    time, group, bounds, entry, exit = _positions(sample, codes)
    ends = None if sample.start is not None else bounds[1:].take(group)
    counted = weighted = _counts(sample.frequencies, sample.event, entry, exit, len(time), ends)
    if sample.weights is not None:
        weights = sample.weights
        with np.errstate(over="ignore"):
            weights = weights if sample.frequencies is None else weights * sample.frequencies
            if not np.isfinite(weights.sum()):
                raise DataError("The sum of the weights overflows. Divide them by a constant.")
        weighted = _counts(weights, sample.event, entry, exit, len(time), ends)
    return Tally(time, group, bounds, counted, weighted, entry, exit)


def covering_sums(values: Floats, lo: Ints, hi: Ints, size: int) -> Floats:
    """At each position below `size`, the sum of the `values` (≥ 0) whose range `lo:hi` holds it.

    Adding at `lo` and subtracting at `hi` would lose a small value that outlasts a large one. So
    the values are cut into slices of bits, narrow enough that every sum of a slice is exact.
    """
    total = np.zeros(size)
    while (remaining := float(values.sum())) > 0:
        unit = max(math.ldexp(1.0, math.frexp(remaining)[1] - 52), _SMALLEST)
        part = np.floor(values / unit) * unit
        change = np.bincount(lo, part, size + 1) - np.bincount(hi, part, size + 1)
        total += np.cumsum(change[:size])
        values = values - part
    return total


def _positions(sample: Sample, codes: Ints | None) -> tuple[Floats, Ints, Ints, Ints, Ints]:
    n = len(sample.stop)
    times = stops_and_starts(sample)
    row_codes = codes if codes is None or sample.start is None else np.tile(codes, 2)
    time, group, position = _by_table(times, row_codes) or _by_sorting(times, row_codes)
    exit = position[:n]
    if sample.start is not None:
        refuse_empty_intervals(sample, exit == position[n:])
        is_stop = np.zeros(len(time), bool)
        is_stop[exit] = True
        stops_so_far = np.cumsum(is_stop)
        time, group = time[is_stop], group[is_stop]
        entry, exit = stops_so_far.take(position[n:]), stops_so_far.take(exit) - 1
    bounds = np.searchsorted(group, np.arange(group[-1] + 2))
    if sample.start is None:
        entry = np.zeros(n, np.int64) if codes is None else bounds.take(codes)
    return time, group, bounds, entry, exit


def _by_sorting(times: Floats, codes: Ints | None) -> tuple[Floats, Ints, Ints]:
    """The distinct pairs of group and time, in order, and the place of each input among them."""
    order = order_times(times)
    row, time = order.row[::-1], order.time[::-1]
    group: Ints = np.zeros(len(row), np.int64)
    if codes is not None:
        group = codes.take(row)
        within = stable_order(group)
        row, time, group = row.take(within), time.take(within), group.take(within)
    new = np.ones(len(row), bool)
    new[1:] = (time[1:] != time[:-1]) | (group[1:] != group[:-1])
    position = np.empty(len(row), np.int64)
    position[row] = np.cumsum(new) - 1
    return time[new], group[new].astype(np.int64, copy=False), position


def _by_table(times: Floats, codes: Ints | None) -> tuple[Floats, Ints, Ints] | None:
    """The same without a sort, if the times are whole (so tied only if equal) and close enough."""
    low, high = float(times.min()), float(times.max())
    groups = 1 if codes is None else int(codes.max()) + 1
    if (high - low + 1) * groups > 4 * len(times) or (times != np.rint(times)).any():
        return None
    span = int(high - low) + 1
    cell = (times - low).astype(np.int64)
    if codes is not None:
        cell += codes * np.int64(span)
    used = np.zeros(groups * span, bool)
    used[cell] = True
    group, offset = np.divmod(np.flatnonzero(used), span)
    return offset + low, group, (np.cumsum(used) - 1).take(cell)


def _counts(
    weights: Floats | None, event: Bools, entry: Ints, exit: Ints, size: int, ends: Ints | None
) -> Counts:
    """`ends` is the end of each position's group, given if all rows are at risk from the outset."""
    both = np.bincount(exit + size * event, weights, 2 * size).astype(np.float64, copy=False)
    censored, events = both[:size], both[size:]
    leaving = events + censored
    if weights is not None:
        staying = covering_sums(weights, entry, exit, size)
    elif ends is None:
        staying = np.cumsum(np.bincount(entry, minlength=size) - leaving)
    else:
        left = np.cumsum(leaving)
        staying = left.take(ends - 1) - left
    return Counts(leaving + staying, events, censored)
