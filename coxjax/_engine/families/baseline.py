"""The baseline hazard: what each slot's events say about a row of risk 1."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._core.likelihood import denominator, positive_total
from coxjax._core.sets import RiskSets
from coxjax._core.sums import Risks, Sums
from coxjax._engine.backends.blocks import Block
from coxjax._engine.backends.kernels import column_sums
from coxjax._engine.backends.passes import Pass
from coxjax._engine.compiling import kernel
from coxjax._engine.matrix import Dense
from coxjax._engine.rows import SortedRows
from coxjax._engine.threads import each
from coxjax._typing import Floats, Ints


@dataclass(frozen=True)
class Baseline:
    """One entry for each event time of each stratum, by stratum and then by rising time.

    The logs are those for all columns and the offset at zero, and may be far from 0: add a row's
    linear predictor before taking exp.
    """

    stratum: Ints  # codes into the sample's strata; 0 if there are none
    time: Floats
    events: Floats  # their weight
    log_total: Floats  # of weight * exp(eta) over the risk set
    log_jump: Floats  # of the cumulative hazard
    relative_variance: Floats  # of the jump for known coefficients, divided by its square
    mean: Floats | None  # (entries, columns): minus the derivative of log_jump in the coefficients


def slot_jumps(
    sums: Sums, moments: Sums | None, sets: RiskSets, shift: Array | float = 0
) -> tuple[Array, Array | None]:
    """The jump is the denominator's derivative in the total, and its variance minus the next."""
    jump, bend = jax.linearize(lambda sums: jax.grad(denominator)(sums, sets).total, sums)
    jump = jnp.where(sets.events > 0, jump, 1)
    variance = -bend(Sums(jnp.ones_like(jump), jnp.zeros_like(sums.dying)))
    logs = jnp.log(positive_total(sums, sets)) + shift, jnp.log(jump) - shift
    table = jnp.column_stack([*logs, variance / jump / jump])
    if moments is None:
        return table, None
    return table, -jax.vmap(bend, in_axes=1, out_axes=1)(moments) / jump[:, None]


@kernel("with_mean")
def _jumps(
    block: Block, risks: Risks, sums: Sums, carry: Array, with_mean: bool
) -> tuple[Array, Array | None]:
    moments = column_sums(block.x, carry, risks, block.sets) if with_mean else None
    return slot_jumps(sums, moments, block.sets, 0 if risks.shift is None else risks.shift)


def block_jumps(done: Pass, i: int, with_mean: bool) -> tuple[Array, Array | None]:
    """What `slot_jumps` gives for one block. It means something only for the slots closed there."""
    risks, sums, _ = done.replay(i)
    return _jumps(done.blocks.parts[i], risks, sums, done.carries.columns[i], with_mean)


def baseline(done: Pass, rows: SortedRows, matrix: Dense, with_mean: bool) -> Baseline:
    """The jumps under the tie rule of this pass over rows in memory."""
    blocks, slots = done.blocks, len(rows.time)
    first = np.append(rows.slot[blocks.bounds[:-1]], slots)
    table, mean = np.empty((slots, 3)), np.empty((slots, matrix.width if with_mean else 0))

    def fill(i: int) -> None:
        own, means = block_jumps(done, i, with_mean)
        closed = first[i + 1] - first[i]
        table[first[i] : first[i + 1]] = np.asarray(own)[:closed]
        if means is not None:
            mean[first[i] : first[i + 1]] = np.asarray(means)[:closed, : matrix.width]

    each(fill, range(len(blocks.parts)))
    found = rows.stratum, rows.time, rows.events, table, mean if with_mean else None
    return uncentred(*found, done.coef, matrix.centres, matrix.offset_centre)


def uncentred(
    stratum: Ints,
    time: Floats,
    events: Floats,
    table: Floats,
    mean: Floats | None,
    coef: Floats,
    centres: Floats,
    offset_centre: float,
) -> Baseline:
    """The record of what `slot_jumps` gives for every slot, with the centring undone."""
    # Slots run backwards in time within each stratum.
    sizes = np.bincount(stratum)
    order = np.repeat(2 * np.cumsum(sizes) - sizes - 1, sizes) - np.arange(len(table))
    centre = stratum if len(centres) > 1 else np.zeros(1, int)
    level = (centres @ coef)[centre] + offset_centre
    log_total, log_jump, variance = table.take(order, axis=0).T
    return Baseline(
        stratum=stratum,
        time=time[order],
        events=events[order],
        log_total=log_total + level,
        log_jump=log_jump - level,
        relative_variance=variance,
        mean=None if mean is None else mean.take(order, axis=0) + centres[centre],
    )
