"""A batch of refits on the device, each with its own count for every row.

Replicates lie along the last axis of every array, so a step of the whole batch is two matrix
products and one scan each way. They begin at the estimate, where the full data's information is a
good first Hessian, and take BFGS steps. One that does not plainly converge is only marked.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from coxjax._core.likelihood import denominator
from coxjax._core.sets import RiskSets
from coxjax._core.sums import Risks, add_at, cell_sums, slot_sums, take
from coxjax._engine.compiling import kernel, stored

_MOST_STEPS = 40
_TOLERANCE = 3e-9  # on the error left in eta; less for a replicate that moves very little
_FLAT = 1e-3  # a replicate with less than this share of the information may be running to infinity


class Setting(NamedTuple):
    """What all replicates share."""

    x: Array
    transposed: Array  # x again: a product with it is three times as fast as one with x.T
    sets: RiskSets  # with an extra cell for every slot that any replicate may tie
    risks: Risks  # at the estimate
    unit: Array  # by position: which count applies
    copies: Array  # by position: the events that one count stands for; negative if not repeated
    basis: Array  # from coordinates with information 1 to coefficients, padded with zeros
    longest: Array  # step, in those coordinates; it moves eta by about 1


class _State(NamedTuple):
    steps: Array
    place: Array  # (columns, replicates), in the coordinates of `basis`
    step: Array  # that led here
    gradient: Array  # before that step
    inverse: Array  # (columns, columns, replicates)
    done: Array
    trusted: Array


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0)


def _apply(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(1)


def _advance(state: _State, gradient: Array, longest: Array) -> _State:
    last, fall = state.step, state.gradient - gradient
    bend, before = _dot(last, fall), _dot(last, last)
    usable = bend > 1e-8 * before
    rho = jnp.where(usable, 1 / jnp.where(usable, bend, 1), 0)
    image = _apply(state.inverse, fall)
    cross = last[:, None] * ((0.5 + 0.5 * rho * _dot(fall, image)) * last - image)
    inverse = state.inverse + rho * (cross + cross.swapaxes(0, 1))

    step = _apply(inverse, gradient)
    size, moved = _dot(step, step), _dot(state.place, state.place)
    # The error left after this step is about its length times the rate of shrinking.
    rate = jnp.clip(size / jnp.where(before > 0, before, size), 1e-3, 1)
    arrived = size * rate <= (_TOLERANCE * longest) ** 2 * jnp.clip(moved, 1e-8, 1)
    arrived |= size == 0
    step *= jnp.minimum(1, longest / jnp.sqrt(size))
    step = jnp.where(state.done, 0, step)
    trusted = jnp.where(state.done, state.trusted, arrived & (bend >= _FLAT * before))
    done = state.done | arrived | ~jnp.isfinite(size)
    return _State(state.steps + 1, state.place + step, step, gradient, inverse, done, trusted)


@kernel(sustained=True)
def solve_batch(setting: Setting, counts: Array) -> tuple[Array, Array]:
    """The change in the coefficients for each row of `counts`, and whether to trust it."""
    x, transposed, sets, risks, unit, copies, basis, longest = setting
    slots, width, replicates = len(sets.restart), x.shape[1], len(counts)
    counts = take(counts.T, unit)
    dying = jnp.where(sets.event, sets.weight, 0)[:, None] * counts
    cells = jnp.zeros((slots + len(sets.tied), replicates))
    events = add_at(cells, sets.cell, dying)
    deaths = jnp.where(copies[:, None] < 0, counts > 0, counts) * jnp.abs(copies)[:, None]
    drawn = sets._replace(
        events=add_at(events[:slots], sets.tied, events[slots:]),
        deaths=add_at(cells, sets.cell, deaths)[slots:],
    )
    product = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    observed = product(transposed, dying)

    def gradient(place: Array) -> Array:
        values = counts * jnp.exp(product(x, basis @ place))
        cells, spread = jax.vjp(lambda values: cell_sums(values, risks, sets), values)
        hazard = jax.grad(lambda cells: denominator(slot_sums(cells, risks, sets), drawn))(cells)
        (slope,) = spread(stored(hazard))
        return basis.T @ (observed - product(transposed, slope * values))

    zero, no = jnp.zeros((width, replicates)), jnp.zeros(replicates, bool)
    identity = jnp.broadcast_to(jnp.eye(width)[:, :, None], (width, width, replicates))
    end = lax.while_loop(
        lambda state: (state.steps < _MOST_STEPS) & ~state.done.all(),
        lambda state: _advance(state, gradient(state.place), longest),
        _State(jnp.array(0), zero, zero, zero, identity, no, no),
    )
    return (basis @ end.place).T, end.trusted


@kernel("mesh", sustained=True)
def solve_shards(setting: Setting, counts: Array, mesh: Mesh) -> tuple[Array, Array]:
    """As `solve_batch`, with the replicates shared among devices, which exchange nothing."""
    whole, shared = PartitionSpec(), PartitionSpec(mesh.axis_names)
    solve = jax.shard_map(
        solve_batch.function, mesh=mesh, in_specs=(whole, shared), out_specs=shared, check_vma=False
    )
    return solve(setting, counts)
