"""The risk sets of the tied event times, listed in batches of a few padded shapes."""

from typing import NamedTuple

import numpy as np

from coxjax._core.exact import NODES
from coxjax._engine.counts import weight_at_risk
from coxjax._engine.padding import bucket
from coxjax._engine.rows import SortedRows, at_risk
from coxjax._errors import DataError
from coxjax._limits import within_memory
from coxjax._typing import Floats, Ints

TANGENTS = 4  # columns of the information that one pass gives
MOST_MEMBERS = 5 * 10**7  # of all the tied risk sets together
MOST_STEPS = 2 * 10**8  # for one information matrix
_COMMON = 64, 8  # the rows and depth that most small problems share
_SPARE = 2**18  # steps of padding that cost less than compiling another shape
_BATCH, _LONG = 2**16, 2**20  # steps that stay in cache; steps that repay a slower compiler
_SIDE_BY_SIDE = 64  # values in a pass of the loop over rows that hide its overhead


class Batch(NamedTuple):
    """Risk sets side by side. Each lists its leading rows, then the rest, then padding.

    The deaths lead. But the discrete rule is the same with every log risk negated and the
    survivors leading, and takes that form if they are fewer.
    """

    position: Ints  # (rows, sets) in the stream; padding repeats the first row
    leading: Ints  # this and the next two are by set
    size: Ints
    sign: Floats  # -1 where the survivors lead
    depth: int  # no set has more leading rows
    used: int  # further sets are padding, and repeat the first
    long: bool  # whether there is much work of this shape


class _Members:
    """Who is at risk in each slot. The discrete rule lists a row once for each of its copies."""

    def __init__(self, stream: SortedRows, rule: str) -> None:
        self.stream, self.repeats = stream, rule == "discrete"
        self.position, self.first, self.last = at_risk(stream)
        self.copies, slots = stream.weight[self.position], len(stream.time)
        # By slot: no row at risk there has an earlier first slot.
        self.begins = np.maximum.accumulate(np.arange(slots) * stream.restart)
        self.at_risk = weight_at_risk(self.first, self.last + 1, self.copies, slots)
        if self.repeats:
            self.size = self.at_risk
            self.leading = np.minimum(stream.deaths, self.size - stream.deaths)
        else:
            self.size = weight_at_risk(self.first, self.last + 1, None, slots)
            self.leading = np.bincount(stream.slot, stream.event, slots)
        self.flipped = self.repeats & (self.leading < stream.deaths)

    def batch(self, slots: Ints, rows: int, depth: int, sets: int, long: bool) -> Batch:
        """The risk sets of these slots, which are in order."""
        near = slice(*np.searchsorted(self.first, [self.begins[slots[0]], slots[-1] + 1]))
        low = np.searchsorted(slots, self.first[near])
        count = np.searchsorted(slots, self.last[near], "right") - low
        member = np.repeat(np.arange(near.start, near.stop), count)
        own = np.repeat(low, count) + _ranks(count)
        if self.repeats:
            copies = self.copies[member].astype(np.int64)
            member, own = member.repeat(copies), own.repeat(copies)
        dies = self.stream.event[self.position[member]] & (self.first[member] == slots[own])
        order = np.argsort(2 * own + (dies == self.flipped[slots][own]), kind="stable")
        slots, used = np.append(slots, np.full(sets - len(slots), slots[0])), len(slots)
        size = self.size[slots].astype(np.int64)
        begins = np.cumsum(size) - size
        begins[used:] = 0
        rank = np.arange(rows)[:, None]
        position = self.position[member[order]].astype(np.int32)[begins + rank * (rank < size)]
        leading = self.leading[slots].astype(np.int64)
        return Batch(position, leading, size, 1.0 - 2 * self.flipped[slots], depth, used, long)


def _ranks(counts: Ints) -> Ints:
    """0, 1, ... within each of some runs."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _steps(rule: str, rows: Floats | int, leading: Floats | int) -> Floats:
    """The work of a risk set: entries of the recursion, or terms of the sums."""
    return np.asarray(rows * (leading + 1) if rule == "discrete" else rows + NODES * leading)


def _check_work(rule: str, size: Floats, leading: Floats, columns: int) -> None:
    steps = _steps(rule, size, leading).sum() * max(-(-columns // TANGENTS), 1)
    if size.sum() > (most := within_memory(MOST_MEMBERS, 16)):
        excess = f"their risk sets hold {size.sum():,.0f} rows in all, and the limit is"
        excess += f" {most:,}"
    elif steps > MOST_STEPS:
        excess = f"an iteration would take {steps:,.0f} steps, and the limit is {MOST_STEPS:,}"
    else:
        return
    raise DataError(
        f"The tied events are too much work for the {rule} rule: {excess}. Use Efron's "
        "approximation, ties='efron', which has no limit."
    )


def _shapes(rule: str, size: Floats, leading: Floats) -> dict[tuple[int, int], Ints]:
    """The sets that are padded to each number of rows and depth, which are powers of 2."""
    powers = np.ceil(np.log2([size, leading])).astype(np.int64)
    kinds, kind = np.unique(64 * powers[0] + powers[1], return_inverse=True)
    shapes: dict[tuple[int, int], Ints] = {_COMMON: np.zeros(0, np.int64)}
    for i in reversed(range(len(kinds))):
        sets, own = np.flatnonzero(kind == i), (1 << int(kinds[i] // 64), 1 << int(kinds[i] % 64))
        roomy = [
            shape
            for shape in shapes
            if shape[0] >= own[0]
            and shape[1] >= own[1]
            and len(sets) * (_steps(rule, *shape) - _steps(rule, *own)) <= _SPARE
        ]
        shape = min(roomy, key=lambda shape: float(_steps(rule, *shape)), default=own)
        shapes[shape] = np.union1d(shapes.get(shape, sets), sets)
    return {shape: sets for shape, sets in shapes.items() if len(sets)}


def tied_batches(stream: SortedRows, rule: str, columns: int) -> list[Batch]:
    """Every slot with several deaths and a survivor. Without a survivor, its chance is 1."""
    members = _Members(stream, rule)
    slots = np.flatnonzero((stream.deaths > 1) & (members.at_risk > stream.deaths))
    size, leading = members.size[slots], members.leading[slots]
    _check_work(rule, size, leading, columns)
    batches = []
    for (rows, depth), sets in _shapes(rule, size, leading).items():
        steps = int(_steps(rule, rows, depth))
        room = max(_BATCH // steps, min(_SIDE_BY_SIDE // depth, _LONG // steps), 1)
        long = steps * len(sets) > _LONG
        width = min(room, bucket(len(sets), 16 if (rows, depth) == _COMMON else 1))
        for lo in range(0, len(sets), width):
            batches.append(members.batch(slots[sets[lo : lo + width]], rows, depth, width, long))
    return batches
