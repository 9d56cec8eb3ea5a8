"""Choosing the shape of the blocks, and where each begins."""

from typing import NamedTuple

import numpy as np

from coxjax._engine.devices import current
from coxjax._engine.padding import SMALL, bucket
from coxjax._typing import Ints

_MOST_ALONE = 2**16  # rows in a stream of one block
_FEWEST_BLOCKS, _MOST_ROWS = 4, 2**17
_MOST_VALUES = 2.7e6  # in a block's columns, so that the second read of a pass finds them in cache
_MOST_SCRATCH = 3.75e6  # values; the allocator keeps up to 32 MB between calls
_ALIGNED = 8  # rows; blocks that begin at a multiple of this can be read in place
_SLOT_COST = 1.5  # the time that a slot takes, in rows
_MOST_STACKED = 2**22  # rows; a longer block keeps an accelerator no busier
_WORKING_COPIES = 8  # of a block's columns, while its information is computed
_WORKING_SHARE = 0.2  # of a device's memory; the rest is for the stack


class Shape(NamedTuple):
    """The padded size of every block."""

    rows: int
    slots: int
    columns: int
    starts: Ints  # each block's first position in the stream


def _starts(slot: Ints, rows: int, slots: int) -> Ints:
    """A block ends when it has no room for another row, or for another slot."""
    starts = [0]
    while True:
        full = int(slot.searchsorted(slot.dtype.type(slot[starts[-1]] + slots)))
        end = min(starts[-1] + rows, full)
        if end >= len(slot):
            return np.array(starts)
        starts.append(end - end % _ALIGNED)


def small_shape(length: int, columns: int) -> Shape:
    """One of the few shapes that serve every stream up to `SMALL`."""
    rows = next(rows for rows in (256, 1024, SMALL) if length <= rows)
    return Shape(rows, rows, bucket(columns, 8, 1 if columns <= 32 else 4), np.zeros(1, int))


def _rows(length: int, columns: int, slots: int) -> int:
    """Long blocks spread the cost of a call, but there must be several to keep the cores busy."""
    scratch = columns * (1 + 3 * slots / length)
    if length <= _MOST_ALONE and length * scratch <= 2**21:  # threads would cost, not save
        return bucket(length, SMALL, 4)
    most = _MOST_ROWS
    while most > SMALL and (most * columns > _MOST_VALUES or most * scratch > _MOST_SCRATCH):
        most //= 2
    count = max(-(-length // most), _FEWEST_BLOCKS)
    return bucket(-(-length // count), SMALL, 8)


def block_shape(slot: Ints, columns: int) -> Shape:
    """The quickest of a few shapes for a stream with these slots, on the current devices."""
    length, placement = len(slot), current()
    if placement.accelerator or placement.several:
        return stacked_shape(slot, columns, len(placement.devices), placement.memory_budget())
    if length <= SMALL:
        return small_shape(length, columns)
    rows = _rows(length, max(columns, 1), int(slot[-1]))
    rooms = (rows * sixteenths // 16 for sixteenths in (1, 2, 3, 4, 6, 8, 10, 12, 16))
    shapes = (
        Shape(rows, slots, max(columns, 1), _starts(slot, rows, slots))
        for slots in rooms
        if slots > int(slot[-1]) * rows // length // 2
    )
    return min(shapes, key=lambda shape: len(shape.starts) * (rows + _SLOT_COST * shape.slots))


def stacked_shape(slot: Ints, columns: int, devices: int, memory: float) -> Shape:
    """The same number of blocks for each device: as few as its `memory`, in bytes, allows."""
    length = len(slot)
    room = _WORKING_SHARE * memory / (8 * _WORKING_COPIES * (columns + 2))
    most = min(max(int(room), SMALL), _MOST_STACKED)
    count = devices * -(-length // (devices * most))
    starts = np.unique(np.arange(count) * length // count // _ALIGNED * _ALIGNED)
    if length <= SMALL:
        return small_shape(length, columns)._replace(starts=starts)
    ends = np.append(starts[1:], length)
    sizes = ends - starts, slot[ends - 1] - slot[starts] + 1
    rows, slots = (bucket(int(size.max()), 256, 8) for size in sizes)
    return Shape(rows, slots, max(columns, 1), starts)


def whole_shape(slot: Ints, rows: int, columns: int) -> Shape:
    """The shape of one block that holds everything."""
    slots = rows if rows <= SMALL else bucket(int(slot[-1]) + 1, 256, 2)
    return Shape(rows, slots, columns, np.zeros(1, int))
