"""The backend for an accelerator or several devices: one program for each evaluation.

In mixed precision the information comes from float32 products, for as long as their rounding cannot
show in a variance. Inverting magnifies it as far as the columns are alike. Where that would matter,
the columns are whitened in float64 by the rough information, and the products are taken of those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from coxjax._engine.backends import kernels, passes, sharded
from coxjax._engine.backends.blocks import Block, Blocks, Shape, cut_blocks, whole_block
from coxjax._engine.backends.passes import Pass
from coxjax._engine.compiling import kernel
from coxjax._engine.devices import Placement, current, double_precision, placed
from coxjax._engine.matrix import Dense
from coxjax._engine.rows import SortedRows
from coxjax._errors import DataError
from coxjax._typing import Bools, Floats

_ERROR = 2e-7  # expected of a variance; 1e-6 with room for the estimate's own error
_WHITE_ERROR = 1e-6  # whitened, the diagonal is rounded most, and is replaced by the exact one
_LEAST_ROUNDING = 1.5e-8  # assumed of the products, even if their diagonal happens to be exact
_LEAST_EIGENVALUE = 1e-6  # below this, float32 cannot tell the columns from redundant ones
_MOST_WHITENINGS = 3  # in one fit: each costs about as much as an information in float64
_ROUNDED = "rounding could change a variance by 1e-6"
_ROW_BYTES = 64  # beside the columns: a row's place in the risk sets, and its risk during a pass


@dataclass
class MixedPrecision:
    """One fit's use of float32. Once it gives up, every verdict is in float64."""

    has_room: Callable[[Array], bool]  # for another array like this one
    gave_up: str | None = None  # why
    _white: sharded.Combined | None = None
    _whitenings: int = 0

    def give_up(self, cause: str) -> None:
        self.gave_up, self._white = self.gave_up or cause, None

    @np.errstate(all="ignore")
    def curvature(
        self, measure: Callable[..., sharded.InformationSums], stack: sharded.Stack, p: int
    ) -> tuple[Floats, Floats] | None:
        """`total` and `magnified` of the stack's own columns, or None if float64 is needed.

        `measure` is `sharded.curvature` at a point, still to be given `mixed` and `of`.
        """
        while not self.gave_up:
            found = measure(True, self._white)
            information, squares = found.total[:p, :p], found.total[-1, :p]
            information, scale = (information + information.T) / 2, np.sqrt(squares)
            scaled = information / np.outer(scale, scale)
            if not np.isfinite(scaled).all():
                self.give_up("a column is constant, or too large or too small for float32")
                break
            # Rounding is measured on the diagonal, and magnified by the least eigenvalue.
            rounding = np.abs((np.diag(information) - found.exact[:p]) / squares)
            values, vectors = np.linalg.eigh(scaled)
            least = values.min(initial=1)
            if (
                rounding.max(initial=_LEAST_ROUNDING)
                < (_WHITE_ERROR if self._white else _ERROR) * least
            ):
                return self._restored(found, p), found.magnified
            if least < _LEAST_EIGENVALUE:
                self.give_up("some columns are redundant, or nearly so")
            elif self._white and values.max() < 1.2 * least:  # as white as they can be
                self.give_up(_ROUNDED)
            else:
                self._whiten(stack, vectors / np.sqrt(values) / scale[:, None])
        return None

    def _whiten(self, stack: sharded.Stack, basis: Floats) -> None:
        if self._white is not None:
            basis = self._white.basis[: len(basis), : len(basis)] @ basis
        self._white = None  # frees its memory
        if self._whitenings == _MOST_WHITENINGS:
            self.give_up(_ROUNDED)
        elif not self.has_room(stack.blocks.x):
            self.give_up("the device has no room for a whitened copy of the correlated columns")
        else:
            self._white = sharded.combine(stack, basis)
            self._whitenings += 1

    def _restored(self, found: sharded.InformationSums, p: int) -> Floats:
        total = np.array(found.total)
        if self._white is not None:
            np.fill_diagonal(total[:p, :p], found.exact[:p])
            inverse = np.linalg.inv(self._white.basis[:p, :p])
            total[:p, :p], total[-1] = inverse.T @ total[:p, :p] @ inverse, found.squares
        return total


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

    Without a shape there is one block, which is the matrix's own copy: a fit that reads that copy
    anyway then holds no second one. While it has a `mixed`, that is asked for the information.
    """

    in_memory = True

    def __init__(self, shape: Shape | None, length: int, width: int, mixed: bool = False) -> None:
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
        if self.shape is None:
            return whole_block(rows, matrix, tied, stable=False)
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
