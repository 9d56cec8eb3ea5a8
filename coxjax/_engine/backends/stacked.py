"""The backend for an accelerator or several devices: one program for each evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from coxjax._engine.backends import kernels, passes, sharded
from coxjax._engine.backends.blocks import Block, Blocks, cut_blocks, whole_block
from coxjax._engine.backends.mixed import MixedPrecision
from coxjax._engine.backends.passes import Pass
from coxjax._engine.backends.shapes import Shape
from coxjax._engine.compiling import kernel
from coxjax._engine.devices import Placement, current, double_precision, placed
from coxjax._engine.matrix import Dense
from coxjax._engine.rows import SortedRows
from coxjax._errors import DataError
from coxjax._typing import Bools, Floats

_ROW_BYTES = 64  # beside the columns: a row's place in the risk sets, and its risk during a pass


@kernel()
def _part(blocks: Block, i: Array) -> Block:
    block: Block = jax.tree.map(lambda values: values[i], blocks)
    return block


@dataclass(frozen=True)
class _Parts(Sequence[Block]):
    """The blocks of a stack, each taken out on its own device when an analysis asks for it."""

    stack: sharded.Stack
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, i: Any) -> Any:
        devices = self.stack.mesh.local_devices
        owner, place = divmod(range(self.length)[i], len(self.stack.transfer) // len(devices))

        def shard(values: Array) -> Array:
            return next(s.data for s in values.addressable_shards if s.device == devices[owner])

        with double_precision():
            return _part(jax.tree.map(shard, self.stack.blocks), np.int32(place))


class Devices:
    """Blocks that move to the devices once, and are evaluated there all together.

    While it has a `mixed`, that is asked first for the information.
    """

    in_memory = True

    def __init__(self, shape: Shape, length: int, width: int, mixed: bool = False) -> None:
        self.shape, self._placement = shape, current()
        self.mixed = MixedPrecision(self._has_room_for_a_copy) if mixed else None
        if self._placement.local != self._placement:
            raise ValueError(
                "Data in memory can be shared only among the devices of this process: pass "
                "device=jax.local_devices(). To fit across processes, use scan_parquet()."
            )
        self._check_room(length, width)
        self._x: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_x": None, "mixed": None}

    def _has_room_for_a_copy(self, x: Array) -> bool:
        return x.nbytes / len(self._placement.devices) < 0.5 * self._placement.memory_budget()

    def _check_room(self, length: int, width: int) -> None:
        devices, memory = len(self._placement.devices), self._placement.memory_budget()
        needed = length * (8 * width + _ROW_BYTES) / devices
        if needed > 0.75 * memory:
            raise DataError(
                f"The rows need about {needed / 0.75e9:.3g} GB on each device, where "
                f"{memory / 1e9:.3g} GB is free. List more devices in `device`, or write the data "
                "to Parquet and fit scan_parquet() of the files."
            )

    def blocks(self, rows: SortedRows, matrix: Dense, tied: Bools) -> Blocks:
        """Cut on the host. The columns move only the first time: weights and offsets leave them."""
        with placed(_host()):
            blocks = cut_blocks(rows, matrix, tied, self.shape)
        parts: list[Any] = list(blocks.parts)
        if self._x is not None:
            parts = [block._replace(x=None) for block in parts]
        pairs, devices = list(zip(parts, blocks.transfer, strict=True)), self._placement.devices
        depth = -(-len(pairs) // len(devices))
        runs = [pairs[k * depth : (k + 1) * depth] for k in range(len(devices))]
        stack = sharded.stack(self._placement.mesh, runs, depth)
        self._x = stack.blocks.x if self._x is None else self._x
        stack = stack._replace(blocks=stack.blocks._replace(x=self._x))
        return replace(blocks, parts=_Parts(stack, len(pairs)))

    def stable(self, rows: SortedRows, matrix: Dense, tied: Bools, coef: Floats) -> Blocks:
        if self.mixed:
            self.mixed.give_up("the rows' risks differ too widely")
        return whole_block(rows, matrix, tied)

    def evaluate(self, blocks: Blocks, coef: Floats, use_offset: bool, keep: bool) -> Pass | None:
        if not isinstance(blocks.parts, _Parts):  # a whole block is shared among them by its rows
            return passes.evaluate(blocks, coef, use_offset, keep)
        loglik, score, extent, carries = sharded.evaluate(
            blocks.parts.stack, coef, use_offset, blocks.signed
        )
        if not extent < kernels.RANGE:
            return None
        return Pass(coef, float(loglik), score, use_offset, float(extent), blocks, carries, None)

    def curvature(self, done: Pass) -> tuple[Floats, Floats]:
        blocks = done.blocks
        if not isinstance(blocks.parts, _Parts):
            return passes.curvature(done)
        stack = blocks.parts.stack
        measure = partial(
            sharded.curvature, stack, done.coef, done.use_offset, done.carries, blocks.signed
        )
        found = self.mixed.curvature(measure, stack, len(done.coef)) if self.mixed else None
        return found or measure()[:2]

    def largest_move(self, blocks: Blocks, change: Floats) -> float:
        return passes.largest_move(blocks, change)


def _host() -> Placement:
    try:
        return Placement((jax.local_devices(backend="cpu")[0],))
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return current()
