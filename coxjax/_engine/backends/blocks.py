"""Cutting the stream into blocks of one shape, so that one compiled program serves any data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._core.sets import RiskSets, Staying, interval_spans
from coxjax._engine.backends.shapes import Shape, whole_shape
from coxjax._engine.devices import double_precision
from coxjax._engine.matrix import Dense
from coxjax._engine.padding import SMALL, aligned_zeros, bucket, padded
from coxjax._engine.rows import SortedRows
from coxjax._typing import Bools, Floats, Ints


class Block(NamedTuple):
    """A run of the stream, on the device.

    Strata and tied times cross the edges of blocks. What crosses is a *carry* of two sums: the
    risk of the events in a tied slot that is still open, and the rest of the risk set. A slot's
    term of the likelihood belongs to the block that holds its last row.
    """

    x: Array
    offset: Array
    sets: RiskSets
    exits: Array  # (2, cells) bool: which cells go into each part of the carry
    leaves: Array  # (2, rows) bool: the same for the rows


@dataclass(frozen=True)
class Blocks:
    """The blocks of a stream, and what the host needs to join them."""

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
    """The rows of one block, with its slots numbered from 0."""

    slot: Ints  # this and the next two are by row
    weight: Floats
    event: Bools
    restart: Bools  # this and the next are by slot, and count any rows in other blocks
    events: Floats
    tied: Ints  # the slots whose events have a cell of their own
    deaths: Floats  # of those slots
    is_open: bool  # whether the next block has more of the last slot
    goes_on: bool  # whether the next block needs a carry


def lay_out(
    run: Run, rows: int, slots: int, ties: int
) -> tuple[tuple[np.ndarray, ...], Bools, Bools]:
    """A block's `sets`, `exits` and `leaves`, on the host and padded to these sizes."""
    cell, last, tied = run.slot, len(run.restart) - 1, padded(run.tied, ties, np.int32)
    if len(run.tied):
        dying_cell = np.arange(slots, dtype=np.int32)
        dying_cell[run.tied] = slots + np.arange(len(run.tied))
        cell = cell + run.event * (dying_cell.take(cell) - cell)
    restart, events = padded(run.restart, slots), padded(run.events, slots)

    exits = aligned_zeros((2, slots + ties), np.bool_)
    if run.goes_on:
        reach = int(np.flatnonzero(restart).max(initial=0))
        exits[0, reach:slots], exits[0, slots:] = True, tied >= reach
    if run.is_open:
        events[last] = 0
        if len(run.tied) and run.tied[-1] == last:
            exits[:, slots + len(run.tied) - 1] = False, True
    cell = padded(cell, rows, np.int32)
    leaves = aligned_zeros((2, rows), np.bool_)
    for part in range(2):
        if exits[part].all():
            leaves[part] = True
        elif exits[part].any():
            exits[part].take(cell, out=leaves[part], mode="clip")
    weight, event = padded(run.weight, rows), padded(run.event, rows)
    return (cell, weight, event, restart, events, tied, padded(run.deaths, ties)), exits, leaves


def _staying(stream: SortedRows, matrix: Dense, slots: int) -> Staying | None:
    if (stay := stream.staying) is None:
        return None
    size = matrix.length if stream.length <= SMALL else bucket(len(stay.row), 256, 4)
    earliest = padded(np.diff(stream.stratum, append=-1) != 0, slots)
    arrays: Any = (
        padded(matrix.position[stay.row], size, np.int32),
        padded(slots - 1 - stay.slot, size, np.int32),
        padded(stay.weight, size),
        padded(earliest[::-1], slots),
        padded(stay.factor, slots),
    )
    return Staying(*arrays)


def _cut(
    stream: SortedRows, matrix: Dense, tied: Bools, shape: Shape, stable: bool, whole: bool
) -> Blocks:
    size, slots, _, starts = shape
    weight = np.maximum(stream.weight, 0) if stable else stream.weight
    ends = np.append(starts[1:], len(stream.slot))
    first, last = stream.slot[starts], stream.slot[ends - 1]
    is_open = np.append(last[:-1] == first[1:], False)
    goes_on = np.append(is_open[:-1] | ~stream.restart[first[1:]], False)
    tied_slots = np.flatnonzero(tied)
    tied_from = np.searchsorted(tied_slots, first)
    tied_to = np.searchsorted(tied_slots, last, side="right")
    ties = slots if len(weight) <= SMALL else bucket(int((tied_to - tied_from).max()), 256)
    transfer = np.zeros((len(starts), 2, 2))

    def build(i: int) -> Block:
        here, own = slice(starts[i], ends[i]), slice(first[i], last[i] + 1)
        own_tied = tied_slots[tied_from[i] : tied_to[i]]
        slot, restart = stream.slot[here] - first[i], stream.restart[own].copy()
        restart[0] &= not is_open[i - 1]
        run = Run(
            slot=slot,
            weight=weight[here],
            event=stream.event[here],
            restart=restart,
            events=stream.events[own],
            tied=own_tied - first[i],
            deaths=stream.deaths[own_tied],
            is_open=is_open[i],
            goes_on=goes_on[i],
        )
        sets, exits, leaves = lay_out(run, size, slots, ties)
        transfer[i] = exits[:, [0, slots]]

        spans = None
        if stable and stream.last is not None:
            until = np.maximum(stream.last.take(stream.row, mode="wrap"), slot)
            spans = interval_spans(
                jnp.array(padded(slot, size)), jnp.array(padded(until, size)), slots
            )
        rest = RiskSets(*sets)._replace(spans=spans), exits, leaves  # type: ignore[arg-type]
        if whole:
            rest = rest[0]._replace(staying=_staying(stream, matrix, slots)), exits, leaves
            return Block(matrix.held.x, matrix.held_offset, *matrix.placement.everywhere(rest))
        window = slice(starts[i], starts[i] + size)  # rows past the block's end have weight 0
        arrays = matrix.x[window], matrix.offset[window], *rest
        return Block(*jax.device_put(arrays, may_alias=True))

    with double_precision():  # not in threads: these short steps would queue for the interpreter
        parts = [build(i) for i in range(len(starts))]
    return Blocks(
        parts, transfer, np.append(0, ends), stable, stream.last is not None and not stable
    )


def cut_blocks(stream: SortedRows, matrix: Dense, tied: Bools, shape: Shape) -> Blocks:
    """Blocks whose sums share one scale and subtract the rows that leave."""
    return _cut(stream, matrix, tied, shape, stable=False, whole=False)


def whole_block(stream: SortedRows, matrix: Dense, tied: Bools, stable: bool = True) -> Blocks:
    """One block. If `stable`, its sums have their own scales and subtract nothing: always right.

    It shares the matrix's own copy on the devices.
    """
    shape = whole_shape(stream.slot, *matrix.x.shape)
    return _cut(stream, matrix, tied, shape, stable, whole=True)
