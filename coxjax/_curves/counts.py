"""The numbers at risk, of events and of censorings at each time of each group."""

import math
from typing import NamedTuple

import numpy as np

from coxjax._design import Sample
from coxjax._design.messages import rows_named
from coxjax._engine.times import order_times, stable_order
from coxjax._errors import DataError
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
    delayed = sample.start is not None
    times = sample.stop if sample.start is None else np.concatenate([sample.stop, sample.start])
    order = order_times(times)
    row, time = order.row[::-1], order.time[::-1]
    group: Ints = np.zeros(len(row), np.int64)
    if codes is not None:
        group = codes.take(row, mode="wrap")
        within = stable_order(group)
        row, time, group = row.take(within), time.take(within), group.take(within)
    new = np.ones(len(row), bool)
    new[1:] = (time[1:] != time[:-1]) | (group[1:] != group[:-1])
    first = np.flatnonzero(new)
    position = np.empty(len(row), np.int64)
    position[row] = np.cumsum(new) - 1
    exit = position[:n]
    if delayed:
        _refuse_empty(sample, exit == position[n:])
        is_stop = np.zeros(len(first), bool)
        is_stop[exit] = True
        stops_so_far = np.cumsum(is_stop)
        first, entry, exit = first[is_stop], stops_so_far[position[n:]], stops_so_far[exit] - 1
    group = group.take(first).astype(np.int64, copy=False)
    bounds = np.searchsorted(group, np.arange(group[-1] + 2))
    if not delayed:
        entry = np.zeros(n, np.int64) if codes is None else bounds.take(codes)
    return time.take(first), group, bounds, entry, exit


def _refuse_empty(sample: Sample, empty: Bools) -> None:
    if empty.any():
        raise DataError(
            f"Start and stop differ only by rounding in {rows_named(sample.index, empty)}, which "
            "leaves no time at risk. Correct these rows or leave them out."
        )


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
