"""Newton's method on a batch of small models at once. It settles only the plain cases."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._core.sets import RiskSets, interval_spans
from coxjax._core.sums import add_at, take
from coxjax._engine.backends.blocks import Block
from coxjax._engine.backends.kernels import alone, curve
from coxjax._engine.compiling import kernel
from coxjax._typing import Bools, Floats

_MOST_STEPS = 14
_NEGLIGIBLE = 1e-8  # a change in the linear predictor; the step that it measures is still taken
_LONGEST = 10.0  # the most that one step may change a linear predictor
_WIDEST = 200.0  # within this, unshifted risks neither overflow nor vanish
_LEAST_KEPT = 1e-6  # of the sums of squares; with less, the information may be mostly rounding


class Layout(NamedTuple):
    """What the weights do not change: one model's padded rows and slots, or a stack of them."""

    first: Any  # by row: the first slot where it is at risk
    last: Any  # the last, or None if no row leaves
    cell: Any
    event: Any
    offset: Any
    restart: Any
    tied: Any


class Batch(NamedTuple):
    """Models along the first axis. A row of weight 0 is no part of its model."""

    layout: Layout
    x: Floats  # (models, rows, columns), centred
    weight: Floats  # weight times frequency
    copies: Floats


def _expand(layout: Layout, x: Array, weight: Array, copies: Array, coef: Array) -> Array:
    """One model's log likelihood, score, sums of squares and information, end to end."""
    slots = len(layout.restart)
    counts = jnp.where(layout.event[:, None], jnp.stack([weight, copies], axis=1), 0)
    events, deaths = add_at(jnp.zeros((slots, 2)), layout.first, counts).T
    # The last slot is always empty, so the tied slots that are only padding point to it.
    spans = None if layout.last is None else interval_spans(layout.first, layout.last, slots)
    tied = layout.tied, take(deaths, layout.tied)
    sets = RiskSets(layout.cell, weight, layout.event, layout.restart, events, *tied, spans)
    block, no_carry = Block(x, layout.offset, sets, None, None), jnp.zeros((2, len(coef)))  # type: ignore[arg-type]
    risks, sums, expected, first = alone.function(block, coef, jnp.ones(()), spans is not None)
    second, _ = curve.function(block, risks, sums, expected, no_carry, no_carry[:, 0], False)
    return jnp.hstack([first[0] - first[1], first[3:], second[-1], second[:-1].ravel()])


@kernel()
def _expand_all(batch: Batch, coef: Array) -> Array:
    axis = 0 if batch.layout.first.ndim == 2 else None
    x, weight, copies = map(jnp.asarray, batch[1:])
    return jax.vmap(_expand, in_axes=(axis, 0, 0, 0, 0))(batch.layout, x, weight, copies, coef)


def _invert(information: Floats, squares: Floats, held: Bools) -> tuple[Floats, Bools]:
    """The covariances, and which of them stand far above the rounding."""
    identity = np.eye(held.shape[1])
    size = np.sqrt(np.where(held, 1, squares))
    scale = size[:, :, None] * size[:, None]
    matrix = (information + information.swapaxes(1, 2)) / (2 * scale)
    matrix = np.where(held[:, :, None] | held[:, None], identity, matrix)
    finite = np.asarray(np.isfinite(matrix).all((1, 2)))
    values, vectors = np.linalg.eigh(np.where(finite[:, None, None], matrix, identity))
    cov = (vectors / values[:, None]) @ vectors.swapaxes(1, 2) / scale
    return cov, finite & (values[:, 0] > _LEAST_KEPT) & np.isfinite(cov).all((1, 2))


@np.errstate(all="ignore")  # a model that overflows is left unsettled
def solve(batch: Batch, start: Floats, held: Bools) -> tuple[Floats, Floats, Floats, Bools]:
    """Each model's coefficients, standard errors and log likelihood, and whether they are settled.

    The `held` coefficients stay at their start.
    """
    models, p = start.shape
    reach = np.abs(np.ascontiguousarray(batch.x.swapaxes(1, 2))).max(2)
    room = _WIDEST - np.abs(batch.layout.offset).max(-1)
    batch = jax.device_put(batch)
    coef, step, se = start.copy(), np.zeros((models, p)), np.zeros((models, p))
    loglik = np.full(models, -np.inf)
    active, settled = np.ones(models, bool), np.zeros(models, bool)
    for _ in range(_MOST_STEPS):
        trial = coef + step
        parts = np.split(np.asarray(_expand_all(batch, trial)), [1, 1 + p, 1 + 2 * p], axis=1)
        value, score = parts[0][:, 0], np.where(held, 0, parts[1])
        cov, sound = _invert(parts[3].reshape(models, p, p), parts[2], held)
        sound &= np.isfinite(value) & ((np.abs(trial) * reach).sum(1) < room)
        gained = active & (value >= loglik - 1e-11 * np.abs(loglik))
        active &= sound | (~gained & np.isfinite(loglik))
        gained &= sound

        full = np.where(held, 0, np.einsum("mij,mj->mi", cov, score))
        length = (np.abs(full) * reach).sum(1)
        step = np.where(gained[:, None], full / np.maximum(length / _LONGEST, 1)[:, None], step / 2)
        coef[gained], loglik[gained] = trial[gained], value[gained]
        # On the way to an infinite coefficient the steps never shrink, so it cannot end here.
        done = gained & (length < _NEGLIGIBLE)
        coef[done] += step[done]
        se[done] = np.sqrt(np.einsum("mii->mi", cov[done]))
        settled |= done
        active &= ~done
        if not active.any():
            break
    return coef, se, loglik, settled
