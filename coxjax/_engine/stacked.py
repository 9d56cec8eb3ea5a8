"""The likelihood on an accelerator or on several devices: one program for each evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from coxjax._design.sample import Sample
from coxjax._engine import kernels, sharded
from coxjax._engine.blocks import Block
from coxjax._engine.compiling import kernel
from coxjax._engine.devices import Placement, current, double_precision, placed
from coxjax._engine.likelihood import Likelihood
from coxjax._engine.mixed import MixedPrecision
from coxjax._engine.passes import Point
from coxjax._engine.stream import Stream
from coxjax._engine.times import Ordering
from coxjax._errors import DataError
from coxjax._typing import Floats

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


class StackedLikelihood(Likelihood):
    """A likelihood whose blocks move to the devices once, and are evaluated there all together.

    While it has a `mixed`, that is asked first for the information.
    """

    def __init__(
        self, sample: Sample, ties: str, order: Ordering | None = None, *, mixed: bool = False
    ) -> None:
        self._placement = current()
        self.mixed = MixedPrecision(self._has_room_for_a_copy) if mixed else None
        if self._placement.local != self._placement:
            raise ValueError(
                "Data in memory can be shared only among the devices of this process: pass "
                "device=jax.local_devices(). To fit across processes, use scan_parquet()."
            )
        self._x: Array | None = None
        super().__init__(sample, ties, order)

    def __copy__(self) -> "StackedLikelihood":
        other = object.__new__(StackedLikelihood)
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_x": None, "mixed": None}

    def _has_room_for_a_copy(self, x: Array) -> bool:
        return x.nbytes / len(self._placement.devices) < 0.5 * self._placement.memory_budget()

    def _check_room(self, length: int) -> None:
        devices, memory = len(self._placement.devices), self._placement.memory_budget()
        needed = length * (8 * self.width + _ROW_BYTES) / devices
        if needed > 0.75 * memory:
            raise DataError(
                f"The rows need about {needed / 0.75e9:.3g} GB on each device, where "
                f"{memory / 1e9:.3g} GB is free. List more devices in `device`, or write the data "
                "to Parquet and fit scan_parquet() of the files."
            )

    def _cut(self, stream: Stream, ties: str) -> None:
        """Cut on the host. The columns move only the first time: weights and offsets leave them."""
        if self._x is None:
            self._check_room(len(stream.row))
        with placed(_host()):
            super()._cut(stream, ties)
        blocks = self._blocks
        parts: list[Any] = list(blocks.parts)
        if self._x is not None:
            parts = [block._replace(x=None) for block in parts]
        pairs, devices = list(zip(parts, blocks.transfer, strict=True)), self._placement.devices
        depth = -(-len(pairs) // len(devices))
        runs = [pairs[k * depth : (k + 1) * depth] for k in range(len(devices))]
        stack = sharded.stack(self._placement.mesh, runs, depth)
        self._x = stack.blocks.x if self._x is None else self._x
        stack = stack._replace(blocks=stack.blocks._replace(x=self._x))
        self._blocks = replace(blocks, parts=_Parts(stack, len(pairs)))

    def _stabilise(self) -> None:
        if self.mixed:
            self.mixed.give_up("the rows' risks differ too widely")
        with placed(self._placement):
            super()._stabilise()

    def _evaluate(self, coef: Floats, use_offset: bool) -> Point | None:
        blocks = self._blocks
        if not isinstance(blocks.parts, _Parts):  # the form that is always right has one block
            return super()._evaluate(coef, use_offset)
        loglik, score, extent, carries = sharded.evaluate(
            blocks.parts.stack, coef, use_offset, blocks.signed
        )
        if not extent < kernels.RANGE:
            return None
        return Point(coef, float(loglik), score, use_offset, float(extent), blocks, carries, None)

    def _second_derivatives(self, point: Point) -> tuple[Floats, Floats]:
        blocks = point.blocks
        if not isinstance(blocks.parts, _Parts):
            return super()._second_derivatives(point)
        stack = blocks.parts.stack
        measure = partial(
            sharded.curvature, stack, point.coef, point.use_offset, point.carries, blocks.signed
        )
        found = self.mixed.curvature(measure, stack, self.width) if self.mixed else None
        return found or measure()[:2]


def _host() -> Placement:
    try:
        return Placement((jax.local_devices(backend="cpu")[0],))
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return current()


def likelihood_for(
    sample: Sample, ties: str, order: Ordering | None = None, *, mixed: bool = False
) -> Likelihood:
    """The likelihood in the form that suits the current placement."""
    placement = current()
    if mixed or placement.accelerator or placement.several:
        return StackedLikelihood(sample, ties, order, mixed=mixed)
    return Likelihood(sample, ties, order)
