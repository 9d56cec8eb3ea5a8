"""Cutting the sorted rows into blocks of one shape, so that one program serves any data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from coxjax._core.sets import RiskSets, Staying, interval_spans
from coxjax._engine.compiling import SMALL, aligned_zeros, bucket, kernel, padded
from coxjax._engine.devices import current, double_precision
from coxjax._engine.matrix import Dense
from coxjax._engine.rows import SortedRows
from coxjax._typing import Bools, Floats, Ints

_MOST_ALONE = 2**16  # rows that may make one block
_FEWEST_BLOCKS, _MOST_ROWS = 4, 2**17
_MOST_VALUES = 2.7e6  # in a block's columns, so that the second read of a pass finds them in cache
_MOST_SCRATCH = 3.75e6  # values; the allocator keeps up to 32 MB between calls
_ALIGNED = 8  # rows; blocks that begin at a multiple of this can be read in place
_TIME_COST = 1.5  # the time that an event time takes, in rows
_MOST_STACKED = 2**22  # rows; a longer block keeps an accelerator no busier
_WORKING_COPIES = 8  # of a block's columns, while its information is computed
_WORKING_SHARE = 0.2  # of a device's memory; the rest is for the stack


class Shape(NamedTuple):
    """The padded size of every block."""

    rows: int
    event_times: int
    columns: int
    starts: Ints  # each block's first position


def _starts(event_time: Ints, rows: int, event_times: int) -> Ints:
    """A block ends when it has no room for another row, or for another event time."""
    starts = [0]
    while True:
        full = int(
            event_time.searchsorted(event_time.dtype.type(event_time[starts[-1]] + event_times))
        )
        end = min(starts[-1] + rows, full)
        if end >= len(event_time):
            return np.array(starts)
        starts.append(end - end % _ALIGNED)


def small_shape(length: int, columns: int) -> Shape:
    """One of the few shapes that serve any number of rows up to `SMALL`."""
    rows = next(rows for rows in (256, 1024, SMALL) if length <= rows)
    return Shape(rows, rows, bucket(columns, 8, 1 if columns <= 32 else 4), np.zeros(1, int))


def _rows(length: int, columns: int, event_times: int) -> int:
    """Long blocks spread the cost of a call, but there must be several to keep the cores busy."""
    scratch = columns * (1 + 3 * event_times / length)
    if length <= _MOST_ALONE and length * scratch <= 2**21:  # threads would cost, not save
        return bucket(length, SMALL, 4)
    most = _MOST_ROWS
    while most > SMALL and (most * columns > _MOST_VALUES or most * scratch > _MOST_SCRATCH):
        most //= 2
    count = max(-(-length // most), _FEWEST_BLOCKS)
    return bucket(-(-length // count), SMALL, 8)


def block_shape(event_time: Ints, columns: int) -> Shape:
    """The quickest of a few shapes for rows with these event times, on the current devices."""
    length, placement = len(event_time), current()
    if placement.accelerator or placement.several:
        return stacked_shape(event_time, columns, len(placement.devices), placement.memory_budget())
    if length <= SMALL:
        return small_shape(length, columns)
    rows = _rows(length, max(columns, 1), int(event_time[-1]))
    rooms = (rows * sixteenths // 16 for sixteenths in (1, 2, 3, 4, 6, 8, 10, 12, 16))
    shapes = (
        Shape(rows, event_times, max(columns, 1), _starts(event_time, rows, event_times))
        for event_times in rooms
        if event_times > int(event_time[-1]) * rows // length // 2
    )
    return min(
        shapes, key=lambda shape: len(shape.starts) * (rows + _TIME_COST * shape.event_times)
    )


def stacked_shape(event_time: Ints, columns: int, devices: int, memory: float) -> Shape:
    """The same number of blocks for each device: as few as its `memory`, in bytes, allows."""
    length = len(event_time)
    room = _WORKING_SHARE * memory / (8 * _WORKING_COPIES * (columns + 2))
    most = min(max(int(room), SMALL), _MOST_STACKED)
    count = devices * -(-length // (devices * most))
    starts = np.unique(np.arange(count) * length // count // _ALIGNED * _ALIGNED)
    if length <= SMALL:
        return small_shape(length, columns)._replace(starts=starts)
    ends = np.append(starts[1:], length)
    sizes = ends - starts, event_time[ends - 1] - event_time[starts] + 1
    rows, event_times = (bucket(int(size.max()), 256, 8) for size in sizes)
    return Shape(rows, event_times, max(columns, 1), starts)


def whole_shape(event_time: Ints, rows: int, columns: int) -> Shape:
    """The shape of one block that holds everything."""
    event_times = rows if rows <= SMALL else bucket(int(event_time[-1]) + 1, 256, 2)
    return Shape(rows, event_times, columns, np.zeros(1, int))


class Block(NamedTuple):
    """A run of the sorted rows, on the device.

    Strata and tied times cross the edges of blocks. What crosses is a *carry* of two sums: the risk
    of the events in a tied event time that is still open, and the rest of the risk set. An event
    time's term of the likelihood belongs to the block that holds its last row.
    """

    x: Array
    offset: Array
    sets: RiskSets
    exits: Array  # (2, cells) bool: which cells go into each part of the carry
    leaves: Array  # (2, rows) bool: the same for the rows


@dataclass(frozen=True)
class Blocks:
    """The blocks of the sorted rows, and what the host needs to join them."""

    parts: Sequence[Block]
    transfer: Floats  # (blocks, 2, 2): how the carry into each block passes through it
    bounds: Ints  # the position where each block begins, and where the last one ends
    shifted: bool  # whether they use `shifted_risks`
    signed: bool  # whether any row is subtracted

    @np.errstate(invalid="ignore", over="ignore")  # overflow shows in the totals
    def carry_on(self, i: int, tail: Floats, carry: Floats) -> Floats:
        """The carry out of block `i`: the tail from its own rows, and what passes through it."""
        return tail + self.transfer[i] @ carry

    def forward(self, tails: Floats) -> Floats:
        """The carry into each block."""
        carries = np.zeros_like(tails)
        for i in range(len(tails) - 1):
            carries[i + 1] = self.carry_on(i, tails[i], carries[i])
        return carries

    def backward(self, heads: Floats) -> Floats:
        """The transpose of `forward`: the derivative of later blocks' terms in each one's carry."""
        carries = np.zeros_like(heads)
        for i in range(len(heads) - 2, -1, -1):
            carries[i] = heads[i + 1] + self.transfer[i + 1].T @ carries[i + 1]
        return carries


class Run(NamedTuple):
    """The rows of one block, with its event times numbered from 0."""

    event_time: Ints  # this and the next two are by row
    weight: Floats
    event: Bools
    restart: Bools  # this and the next are by event time, and count any rows in other blocks
    events: Floats
    tied: Ints  # the event times whose events have a cell of their own
    deaths: Floats  # of those event times
    is_open: bool  # whether the next block has more of the last event time
    goes_on: bool  # whether the next block needs a carry


def lay_out(
    run: Run, rows: int, event_times: int, ties: int
) -> tuple[tuple[np.ndarray, ...], Bools, Bools]:
    """A block's `sets`, `exits` and `leaves`, on the host and padded to these sizes."""
    cell, last, tied = run.event_time, len(run.restart) - 1, padded(run.tied, ties, np.int32)
    if len(run.tied):
        dying_cell = np.arange(event_times, dtype=np.int32)
        dying_cell[run.tied] = event_times + np.arange(len(run.tied))
        cell = cell + run.event * (dying_cell.take(cell) - cell)
    restart, events = padded(run.restart, event_times), padded(run.events, event_times)

    exits = aligned_zeros((2, event_times + ties), np.bool_)
    if run.goes_on:
        reach = int(np.flatnonzero(restart).max(initial=0))
        exits[0, reach:event_times], exits[0, event_times:] = True, tied >= reach
    if run.is_open:
        events[last] = 0
        if len(run.tied) and run.tied[-1] == last:
            exits[:, event_times + len(run.tied) - 1] = False, True
    cell = padded(cell, rows, np.int32)
    leaves = aligned_zeros((2, rows), np.bool_)
    for part in range(2):
        if exits[part].all():
            leaves[part] = True
        elif exits[part].any():
            exits[part].take(cell, out=leaves[part], mode="clip")
    weight, event = padded(run.weight, rows), padded(run.event, rows)
    return (cell, weight, event, restart, events, tied, padded(run.deaths, ties)), exits, leaves


spans_of = kernel("event_times")(interval_spans)


def _staying(rows: SortedRows, matrix: Dense, event_times: int) -> Staying | None:
    if (stay := rows.staying) is None:
        return None
    size = matrix.length if rows.length <= SMALL else bucket(len(stay.row), 256, 4)
    earliest = padded(np.diff(rows.stratum, append=-1) != 0, event_times)
    arrays: Any = (
        padded(matrix.position[stay.row], size, np.int32),
        padded(event_times - 1 - stay.event_time, size, np.int32),
        padded(stay.weight, size),
        padded(earliest[::-1], event_times),
        padded(stay.factor, event_times),
    )
    return Staying(*arrays)


def _cut(
    rows: SortedRows, matrix: Dense, tied: Bools, shape: Shape, stable: bool, whole: bool
) -> Blocks:
    size, event_times, _, starts = shape
    weight = np.maximum(rows.weight, 0) if stable else rows.weight
    ends = np.append(starts[1:], len(rows.event_time))
    first, last = rows.event_time[starts], rows.event_time[ends - 1]
    is_open = np.append(last[:-1] == first[1:], False)
    goes_on = np.append(is_open[:-1] | ~rows.restart[first[1:]], False)
    tied_times = np.flatnonzero(tied)
    tied_from = np.searchsorted(tied_times, first)
    tied_to = np.searchsorted(tied_times, last, side="right")
    ties = event_times if len(weight) <= SMALL else bucket(int((tied_to - tied_from).max()), 256)
    transfer = np.zeros((len(starts), 2, 2))

    def build(i: int) -> Block:
        here, own = slice(starts[i], ends[i]), slice(first[i], last[i] + 1)
        own_tied = tied_times[tied_from[i] : tied_to[i]]
        event_time, restart = rows.event_time[here] - first[i], rows.restart[own].copy()
        restart[0] &= not is_open[i - 1]
        run = Run(
            event_time=event_time,
            weight=weight[here],
            event=rows.event[here],
            restart=restart,
            events=rows.events[own],
            tied=own_tied - first[i],
            deaths=rows.deaths[own_tied],
            is_open=is_open[i],
            goes_on=goes_on[i],
        )
        sets, exits, leaves = lay_out(run, size, event_times, ties)
        transfer[i] = exits[:, [0, event_times]]

        spans = None
        if stable and rows.last is not None:
            until = np.maximum(rows.place(rows.last), event_time)
            spans = spans_of(padded(event_time, size), padded(until, size), event_times)
        rest = RiskSets(*sets)._replace(spans=spans), exits, leaves  # type: ignore[arg-type]
        if whole:
            rest = rest[0]._replace(staying=_staying(rows, matrix, event_times)), exits, leaves
            return Block(matrix.held.x, matrix.held_offset, *matrix.placement.everywhere(rest))
        window = slice(starts[i], starts[i] + size)  # rows past the block's end have weight 0
        arrays = matrix.x[window], matrix.offset[window], *rest
        # A CPU reads these in place. Wrapping them pays only if they are passed many times.
        return Block(*(arrays if len(starts) == 1 else jax.device_put(arrays, may_alias=True)))  # type: ignore[arg-type]

    with double_precision():  # not in threads: these short steps would queue for the interpreter
        parts = [build(i) for i in range(len(starts))]
    return Blocks(parts, transfer, np.append(0, ends), stable, rows.last is not None and not stable)


def cut_blocks(rows: SortedRows, matrix: Dense, tied: Bools, shape: Shape) -> Blocks:
    """Blocks whose sums share one scale and subtract the rows that leave."""
    return _cut(rows, matrix, tied, shape, stable=False, whole=False)


def whole_block(rows: SortedRows, matrix: Dense, tied: Bools, stable: bool = True) -> Blocks:
    """One block. If `stable`, its sums have their own scales and subtract nothing: always right.

    It shares the matrix's own copy on the devices.
    """
    shape = whole_shape(rows.event_time, *matrix.x.shape)
    return _cut(rows, matrix, tied, shape, stable, whole=True)
