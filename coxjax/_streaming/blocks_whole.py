"""A stored stream as one block in memory, in the form that survives any risks."""

import jax
import jax.numpy as jnp
import numpy as np

from coxjax._core.sets import RiskSets, interval_spans, table_levels
from coxjax._design.limits import memory_bytes
from coxjax._engine.backends.blocks import Block, Blocks, lay_out
from coxjax._engine.devices import double_precision
from coxjax._engine.padding import aligned_zeros, bucket, padded
from coxjax._streaming.blocks import Stored
from coxjax._streaming.blocks_slots import Edge, Keys
from coxjax._typing import Ints

_MEMORY_SHARE = 0.25
_COLUMN_COPIES, _ROW_VALUES, _TABLE_COPIES = 8, 32, 12  # held at once, at the peak of a pass


def fits_in_memory(stored: Stored) -> bool:
    """Whether `Whole` would leave most of the memory free."""
    values = stored.total.length * (_COLUMN_COPIES * len(stored.rows.reach) + _ROW_VALUES)
    if stored.blocks.signed:
        levels = table_levels(stored.slot_count)
        values += _TABLE_COPIES * (levels << levels)
    return 8 * values < _MEMORY_SHARE * memory_bytes()


class Whole(Stored):
    """All the blocks of a process that is on its own. Its sums have their own scales."""

    def __init__(self, stored: Stored) -> None:
        self.rows, self.total, self._efron = stored.rows, stored.total, stored._efron
        self._edges, self.closes = [Edge(), Edge()], np.ones(1, bool)
        parts = [stored.keys(i) for i in range(len(stored.blocks.parts))]
        self._keys = {name: np.concatenate([keys[name] for keys in parts]) for name in parts[0]}
        del parts
        run = self._find(0)[0]
        length, self.slot_count = len(run.slot), len(run.restart)
        size, slots = bucket(length, 256, 8), bucket(self.slot_count, 256, 2)

        x, offset = aligned_zeros((size, stored.blocks.parts[0].x.shape[1])), aligned_zeros((size,))
        for i, block in enumerate(stored.blocks.parts):
            lo, hi = stored.blocks.bounds[i : i + 2]
            x[lo:hi] = np.asarray(block.x)[: hi - lo]
            offset[lo:hi] = np.asarray(block.offset)[: hi - lo]

        with double_precision():
            spans = None
            if stored.blocks.signed:
                last = _last_slots(self._keys, run.slot)
                run = run._replace(weight=np.where(last >= run.slot, run.weight, 0.0))
                ends = run.slot, np.maximum(last, run.slot)
                first, until = (jnp.array(padded(end, size)) for end in ends)
                spans = interval_spans(first, until, slots)
            arrays = x, offset, *lay_out(run, size, slots, bucket(len(run.tied), 256))
            columns, offsets, sets, *carries = jax.device_put(arrays, may_alias=True)
        whole = Block(columns, offsets, RiskSets(*sets)._replace(spans=spans), *carries)
        self.blocks = Blocks(
            parts=[whole],
            transfer=np.zeros((1, 2, 2)),
            bounds=np.array([0, length]),
            shifted=True,
            signed=False,
        )

    def keys(self, i: int) -> Keys:
        return self._keys


def _last_slots(keys: Keys, slot: Ints) -> Ints:
    """Where a row joins, the slot before the one in which it leaves; and -1 where it leaves."""
    joins, leaves = np.lexsort((keys["row"], keys["leaves"])).reshape(2, -1)
    last = np.full(len(slot), -1, slot.dtype)
    last[joins] = slot[leaves] - 1
    return last
