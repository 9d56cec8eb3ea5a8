"""Who is at risk, and how many: a row counts at t if `start < t <= stop`.

`risk_ranges` turns that rule into a range of positions for each row, and `weight_at_risk` adds up
the ranges. Curves, tests and censoring weights all count in this way. The likelihood needs the rows
themselves in order, which `rows.sort_rows` gives from the same `order_times`.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from coxjax._design.sample import Sample
from coxjax._engine.times import Ordering, order_times, stable_order
from coxjax._errors import DataError
from coxjax._typing import Bools, Floats, Ints

_SMALLEST = math.ulp(0.0)
_BLOCK = 2**21  # numbers at risk (groups by positions) held at once


class NumberAtRisk(NamedTuple):
    """The weight at risk as a step function of time, for each of several pools of rows.

    Pool p owns entries `edges[p]:edges[p + 1]`, by rising time. `weight[j]` holds from just after
    the pool's previous time through `time[j]`; nobody is at risk after its last time.
    """

    edges: Ints
    time: Floats
    weight: Floats


class RiskRanges(NamedTuple):
    """A position for each of some times of each group: by group, then from early to late.

    Row `i` is at risk at the positions from `entry[i]` to `exit[i]`, both included.
    """

    time: Floats
    group: Ints
    bounds: Ints  # group `g` has the positions `bounds[g]:bounds[g + 1]`
    entry: Ints
    exit: Ints

    def only(self, kept: Bools) -> "RiskRanges":
        """The same rows among fewer positions. A range may become empty."""
        before = np.concatenate([[0], np.cumsum(kept)])
        entry, exit = before.take(self.entry), (before[1:] - 1).take(self.exit)
        at = np.flatnonzero(kept)
        return RiskRanges(self.time.take(at), self.group.take(at), before[self.bounds], entry, exit)

    def number_at_risk(self, weights: Floats | None) -> NumberAtRisk:
        """It holds between the positions too, if no start or stop has been left out of them."""
        weight = weight_at_risk(self.entry, self.exit + 1, weights, len(self.time))
        return NumberAtRisk(self.bounds, self.time, weight)


def risk_ranges(stop: Floats, start: Floats | None, codes: Ints | None) -> RiskRanges:
    """The ranges among all the start and stop times, within the groups that `codes` gives.

    Ties are found among the times of all the groups together.
    """
    times = stop if start is None else np.concatenate([stop, start])
    owner = codes if codes is None or start is None else np.tile(codes, 2)
    return _ranges(*(_by_table(times, owner) or _by_sorting(times, owner)), len(stop), codes)


def ordered_ranges(order: Ordering, n: int) -> RiskRanges:
    """`risk_ranges` of `n` rows whose ends are sorted already, with the last stratum first."""
    group: Ints = np.zeros(len(order.row), np.int64)
    if order.stratum is not None:
        group = order.stratum[-1] - order.stratum[::-1]
    time, group, position = _distinct(order.row[::-1], order.time[::-1], group)
    codes = None if order.stratum is None else group.take(position[:n])
    return _ranges(time, group, position, n, codes)


def range_among(times: Floats, start: Floats, stop: Floats) -> tuple[Ints, Ints]:
    """The rising `times[lo:hi]` at which each row is at risk, if tied times are exactly equal."""
    return np.searchsorted(times, start, side="right"), np.searchsorted(times, stop, side="right")


def _ranges(time: Floats, group: Ints, position: Ints, n: int, codes: Ints | None) -> RiskRanges:
    """A row enters after its start's position, or else with its group, and exits at its stop's."""
    bounds = np.searchsorted(group, np.arange(group[-1] + 2))
    if len(position) > n:
        entry = position[n:] + 1
    else:
        entry = np.zeros(n, np.int64) if codes is None else bounds.take(codes)
    return RiskRanges(time, group, bounds, entry, position[:n])


def _by_sorting(times: Floats, codes: Ints | None) -> tuple[Floats, Ints, Ints]:
    """The distinct pairs of group and time, in order, and the place of each input among them."""
    order = order_times(times)
    row, time = order.row[::-1], order.time[::-1]
    if codes is None:
        return _distinct(row, time, np.zeros(len(row), np.int64))
    group = codes.take(row)
    within = stable_order(group)
    return _distinct(row.take(within), time.take(within), group.take(within))


def _distinct(row: Ints, time: Floats, group: Ints) -> tuple[Floats, Ints, Ints]:
    new = np.ones(len(row), bool)
    new[1:] = (time[1:] != time[:-1]) | (group[1:] != group[:-1])
    position = np.empty(len(row), np.int64)
    position[row] = np.cumsum(new) - 1
    return time[new], group[new].astype(np.int64, copy=False), position


def _by_table(times: Floats, codes: Ints | None) -> tuple[Floats, Ints, Ints] | None:
    """As `_by_sorting`, without a sort: for whole times (tied only if equal) close together."""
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


def weight_at_risk(lo: Ints, hi: Ints, weights: Floats | None, size: int) -> Floats:
    """At each position below `size`, the number or the weight (≥ 0) of the ranges `lo:hi` there.

    Adding at `lo` and subtracting at `hi` would lose a small weight that outlasts a large one. So
    the weights are cut into slices of bits, narrow enough that every sum of a slice is exact.
    """

    def running(part: Floats | None) -> Floats:
        change = np.bincount(lo, part, size + 1) - np.bincount(hi, part, size + 1)
        return np.cumsum(change[:size], dtype=np.float64)

    if weights is None:
        return running(None)
    total = np.zeros(size)
    while (remaining := float(weights.sum())) > 0:
        unit = max(math.ldexp(1.0, math.frexp(remaining)[1] - 52), _SMALLEST)
        part = np.floor(weights / unit) * unit
        total += running(part)
        weights = weights - part
    return total


def groups_at_risk(
    lo: Ints, hi: Ints, copies: Floats | None, size: int, codes: Ints, k: int
) -> Iterator[tuple[slice, Floats]]:
    """`weight_at_risk` in each of `k` groups, a block of positions at a time.

    The counts are whole numbers, so adding rows and taking them away again is exact.
    """
    width = min(_BLOCK // k, size + 1)
    blocks = size // width + 1
    running = np.zeros(k)
    changes = (_changes(codes, k, copies, at, width, blocks) for at in (lo, hi))
    for block, (joining, leaving) in enumerate(zip(*changes, strict=True)):
        at_risk = np.subtract(joining, leaving, out=joining)
        at_risk[:, 0] += running
        np.cumsum(at_risk, axis=1, out=at_risk)
        running = at_risk[:, -1].copy()
        begin = block * width
        yield slice(begin, begin + width), at_risk[:, : size - begin]


def _changes(
    codes: Ints, k: int, copies: Floats | None, at: Ints, width: int, blocks: int
) -> Iterator[Floats]:
    """For each block, how many rows of each group have `at` equal to each of its positions."""
    cell, bounds = codes.astype(np.int64, copy=False) * width + at, np.array([0, len(at)])
    if blocks > 1:
        block = at // width
        order = stable_order(block)
        cell, copies = (cell - block * width)[order], None if copies is None else copies[order]
        bounds = np.searchsorted(block[order], np.arange(blocks + 1))
    for rows in map(slice, bounds[:-1], bounds[1:]):
        counts = np.bincount(cell[rows], None if copies is None else copies[rows], k * width)
        yield counts.reshape(k, width).astype(np.float64, copy=False)


class Counts(NamedTuple):
    """One value for each position of a tally."""

    at_risk: Floats  # exactly `events + censored` where no row stays on
    events: Floats
    censored: Floats


class Tally(NamedTuple):
    """What happens at each distinct stop time of each group."""

    ranges: RiskRanges  # among those times
    counted: Counts  # of rows, each as often as its frequency
    weighted: Counts  # of weight times frequency; the same object if there are no weights
    with_starts: RiskRanges | None  # among the start times too, if there are any

    def number_at_risk(self, sample: Sample) -> NumberAtRisk:
        """The weight at risk at any time, in the sample that was counted."""
        if self.with_starts is None:
            return NumberAtRisk(self.ranges.bounds, self.ranges.time, self.weighted.at_risk)
        return self.with_starts.number_at_risk(_weights(sample))


def tally(sample: Sample, codes: Ints | None = None) -> Tally:
    """Count within the groups that `codes` gives (None for one), whatever the sample's strata."""
    ranges, with_starts = risk_ranges(sample.stop, sample.start, codes), None
    if sample.start is not None:
        refuse_empty_intervals(sample, ranges.entry > ranges.exit)
        is_stop = np.zeros(len(ranges.time), bool)
        is_stop[ranges.exit] = True
        ranges, with_starts = ranges.only(is_stop), ranges
    counted = _counts(sample, ranges, sample.frequencies)
    weighted = counted if sample.weights is None else _counts(sample, ranges, _weights(sample))
    return Tally(ranges, counted, weighted, with_starts)


@np.errstate(over="ignore")
def _weights(sample: Sample) -> Floats | None:
    if sample.weights is None:
        return sample.frequencies
    weights = sample.case_weights
    if not np.isfinite(weights.sum()):
        raise DataError("The sum of the weights overflows. Divide them by a constant.")
    return weights


def _counts(sample: Sample, ranges: RiskRanges, weights: Floats | None) -> Counts:
    size = len(ranges.time)
    both = np.bincount(ranges.exit + size * sample.event, weights, 2 * size)
    censored, events = both.astype(np.float64, copy=False).reshape(2, size)
    leaving = events + censored
    if weights is not None:
        staying = weight_at_risk(ranges.entry, ranges.exit, weights, size)
    elif sample.start is not None:  # the same, from the exits that are counted already
        staying = np.cumsum(np.bincount(ranges.entry, minlength=size) - leaving)
    else:
        left = np.cumsum(leaving)
        staying = left.take(ranges.bounds[1:] - 1).take(ranges.group) - left
    return Counts(leaving + staying, events, censored)


def empty_intervals(count: int, first: Iterable[object]) -> DataError:
    """The error for so many rows whose start and stop count as one time."""
    return DataError(
        f"The start and stop times differ only by rounding in {count:,} of the rows (first: "
        f"{', '.join(map(str, first))}), which leaves no time at risk. Drop those rows, or "
        "lengthen them."
    )


def refuse_empty_intervals(sample: Sample, empty: Bools) -> None:
    """`empty` flags the rows whose start and stop count as one time."""
    if empty.any():
        raise empty_intervals(int(empty.sum()), sample.index[empty][:5])
