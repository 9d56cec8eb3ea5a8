"""Blocks stacked on a mesh of devices, and the likelihood over them as single programs.

Each device holds a run of consecutive blocks and takes them through `kernels` one at a time. The
devices exchange the blocks' carries and the final sums, and nothing as long as the rows.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from coxjax._core.likelihood import gram, gram_diagonal, mixed_gram
from coxjax._engine.backends import kernels
from coxjax._engine.backends.blocks import Block
from coxjax._engine.backends.passes import Carries
from coxjax._engine.compiling import aligned_zeros, kernel, padded
from coxjax._engine.devices import AXIS, double_precision
from coxjax._typing import Floats

_BY_BLOCK, _EVERYWHERE = PartitionSpec(AXIS), PartitionSpec()
_enter, _weigh, _bend = kernels.enter.function, kernels.weigh.function, kernels.information.function


class Stack(NamedTuple):
    """Blocks along a first axis that is split evenly over a mesh."""

    blocks: Block
    transfer: Array  # (blocks, 2, 2): how the carry into each block passes through it

    @property
    def mesh(self) -> Mesh:
        mesh: Mesh = self.transfer.sharding.mesh  # type: ignore[attr-defined]
        return mesh


class Combined(NamedTuple):
    """Linear combinations of a stack's columns: `x` is the blocks' own `x` times `basis`."""

    x: Array
    basis: Floats


class Totals(NamedTuple):
    """One evaluation, the same on every device."""

    loglik: Any
    score: Any
    extent: Any  # the furthest factor between a risk set's total and 1
    carries: Carries


class InformationSums(NamedTuple):
    """The sums over the blocks of what `kernels.information` gives."""

    total: Any
    magnified: Any
    exact: Any  # under mixed precision: the diagonal of the information in float64
    squares: Any  # with other columns: the last row that `total` has for the blocks' own


@double_precision()
def stack(mesh: Mesh, runs: Sequence[Sequence[tuple[Block, Floats]]], depth: int) -> Stack:
    """Move a run of blocks, each with its transfer, to each of this process's devices in the mesh.

    Runs are filled up to `depth` with empty blocks, through which carries pass unchanged. A member
    that is None in the blocks is None in the stack.
    """
    sharding = NamedSharding(mesh, _BY_BLOCK)

    def spread(pieces: Sequence[Sequence[Any]], filler: np.ndarray) -> Array:
        shards = []
        for device, run in zip(mesh.local_devices, pieces, strict=True):
            shard = aligned_zeros((depth, *filler.shape), filler.dtype.type)
            for i in range(depth):
                shard[i] = run[i] if i < len(run) else filler
            shards.append(jax.device_put(shard, device, may_alias=True).block_until_ready())
        shape = (mesh.size * depth, *filler.shape)
        return jax.make_array_from_single_device_arrays(shape, sharding, shards)

    members, structure = jax.tree.flatten(next(run for run in runs if run)[0][0])
    flat = [[jax.tree.leaves(block) for block, _ in run] for run in runs]
    stacked = [
        spread([[block[j] for block in run] for run in flat], np.zeros(like.shape, like.dtype))
        for j, like in enumerate(members)
    ]
    transfer = spread([[transfer for _, transfer in run] for run in runs], np.eye(2))
    return Stack(jax.tree.unflatten(structure, stacked), transfer)


def _gathered(values: Array) -> Array:
    return jnp.asarray(lax.all_gather(values, AXIS, tiled=True))


def _own(values: Any, depth: int) -> Any:
    """This device's part of arrays that have an entry for every block."""
    first = lax.axis_index(AXIS) * depth
    return jax.tree.map(lambda v: lax.dynamic_slice_in_dim(v, first, depth), values)


def _handed_on(transfer: Array, tails: Array, reverse: bool = False) -> Array:
    """The carry into each block, as `Blocks.forward` and `Blocks.backward` find it on the host."""

    def hand_on(carry: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        return block[1] + block[0] @ carry, carry

    return lax.scan(hand_on, jnp.zeros_like(tails[0]), (transfer, tails), reverse=reverse)[1]


def _on_each(mesh: Mesh, work: Callable[..., Any], held: Any, *shared: Any) -> Any:
    specs = (_BY_BLOCK, *[_EVERYWHERE] * len(shared))
    # The scan's primitive has no rule for the check that results are the same on all devices.
    program = jax.shard_map(work, mesh=mesh, in_specs=specs, out_specs=_EVERYWHERE, check_vma=False)
    return program(held, *shared)


@kernel("mesh", "signed")
def _evaluate(held: Stack, coef: Array, use_offset: Array, mesh: Mesh, signed: bool) -> Totals:
    def work(held: Stack, coef: Array, use_offset: Array) -> Totals:
        blocks, depth = held.blocks, len(held.transfer)
        risks, cells, entered = lax.map(
            lambda block: _enter(block, coef, use_offset, False, signed), blocks
        )
        transfer, entered = _gathered(held.transfer), _gathered(entered)
        inward = _handed_on(transfer, entered[:, 1:].reshape(-1, 2, 2).mT)
        risk, gross = inward[..., 0], inward[..., 1]

        # Later blocks are not known yet. Their hazard acts through the carry, and is added below.
        weighed, products = lax.map(
            lambda given: _weigh(*given, jnp.zeros(2))[2:],
            (blocks, risks, cells, _own(risk, depth)),
        )
        weighed, products = _gathered(weighed), _gathered(products)
        back, tails = _handed_on(transfer.mT, weighed[:, 2:], reverse=True), products[:, 1:]
        score = (products[:, 0] - (back[..., None] * tails).sum(1)).sum(0)
        extent = jnp.where(jnp.isfinite(weighed).all(), weighed[:, 1].max(), jnp.inf)
        carries = Carries(risk, gross, _handed_on(transfer, tails), back)  # type: ignore[arg-type]
        return Totals((entered[:, 0] - weighed[:, 0]).sum(), score, extent, carries)

    totals: Totals = _on_each(mesh, work, held, coef, use_offset)
    return totals


@kernel("mesh", "signed", "mixed")
def _curve(
    held: Stack,
    coef: Array,
    use_offset: Array,
    carries: Carries,
    mesh: Mesh,
    signed: bool,
    mixed: bool,
    columns: Array | None = None,
) -> InformationSums:
    def work(rows: Any, coef: Array, use_offset: Array, carries: Carries) -> InformationSums:
        def add(so_far: InformationSums, given: Any) -> tuple[InformationSums, None]:
            (block, other), carry = given
            risks, cells, _ = _enter(block, coef, use_offset, False, signed)
            sums, expected, _, _ = _weigh(block, risks, cells, carry.risk, carry.back)
            squares = so_far.squares
            if other is not None:
                squares += (expected[:, None] * block.x**2).sum(0)
                block = block._replace(x=other)
            inputs = block, risks, sums, expected, carry.columns, carry.gross, signed
            part, (mean, most) = _bend(*inputs, mixed_gram if mixed else gram)
            exact = jnp.diag(_bend(*inputs, gram_diagonal)[0]) if mixed else 0
            magnified = so_far.magnified[0] + mean, jnp.maximum(so_far.magnified[1], most)
            total = so_far.total + part
            return InformationSums(total, jnp.stack(magnified), so_far.exact + exact, squares), None

        p = len(coef)
        nothing = InformationSums(jnp.zeros((p + 1, p)), jnp.zeros(2), jnp.zeros(p), jnp.zeros(p))
        mine = lax.scan(add, nothing, (rows, _own(carries, len(rows[0].x))))[0]
        means, mosts = _gathered(mine.magnified[None]).T
        total, exact, squares = lax.psum((mine.total, mine.exact, mine.squares), AXIS)
        return InformationSums(total, jnp.stack([means.sum(), mosts.max()]), exact, squares)

    result: InformationSums = _on_each(
        mesh, work, (held.blocks, columns), coef, use_offset, carries
    )
    return result


@kernel("mesh")
def _combine(x: Array, basis: Array, mesh: Mesh) -> Array:
    product = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    return jnp.asarray(
        jax.shard_map(product, mesh=mesh, in_specs=(_BY_BLOCK, _EVERYWHERE), out_specs=_BY_BLOCK)(
            x, basis
        )
    )


@double_precision()
def combine(held: Stack, basis: Floats) -> Combined:
    """The blocks' columns times a square matrix, in float64. They stay on their devices."""
    wide = np.pad(basis, (0, held.blocks.x.shape[2] - len(basis)))
    return Combined(_combine(held.blocks.x, wide, held.mesh), wide)


@double_precision()
def evaluate(held: Stack, coef: Floats, use_offset: bool, signed: bool) -> Totals:
    """The likelihood and the score, on the host. The caller must watch the `extent`."""
    wide = padded(coef, held.blocks.x.shape[2])
    totals: Totals = jax.device_get(
        _evaluate(held, wide, np.float64(use_offset), held.mesh, signed)
    )
    return totals._replace(score=totals.score[: len(coef)])


@double_precision()
def curvature(
    held: Stack,
    coef: Floats,
    use_offset: bool,
    carries: Carries,
    signed: bool,
    mixed: bool = False,
    of: Combined | None = None,
) -> InformationSums:
    """The information, on the host, at a point whose `carries` came from `evaluate`.

    It is that of the blocks' own columns, or else `of` some combinations of them.
    """
    columns = None
    if of is not None:
        columns, carries = of.x, carries._replace(columns=carries.columns @ of.basis)
    wide = padded(coef, held.blocks.x.shape[2])
    result: InformationSums = jax.device_get(
        _curve(held, wide, np.float64(use_offset), carries, held.mesh, signed, mixed, columns)
    )
    return result
