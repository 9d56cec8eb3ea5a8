"""What running sums give besides a fit: residuals by row, and the baseline hazard by event time.

Each is a derivative of the likelihood, so it follows the tie rule with no formula of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from coxjax._core.likelihood import denominator, hazard_slopes, positive_total
from coxjax._core.sets import RiskSets
from coxjax._core.sums import Risks, Sums, add_at, cell_sums, risk_set_sums, take
from coxjax._engine.backends.blocks import Block
from coxjax._engine.backends.kernels import column_sums
from coxjax._engine.backends.passes import Pass
from coxjax._engine.compiling import kernel, stored
from coxjax._engine.matrix import Dense
from coxjax._engine.rows import SortedRows
from coxjax._engine.threads import each, relay
from coxjax._typing import Floats, Ints


def _transpose(linear: Callable, like: object, cotangent: object) -> Array:
    return jax.linear_transpose(linear, like)(cotangent)[0]


@kernel()
def _spread(block: Block, risks: Risks, sums: Sums, carry: Array) -> tuple[Array, Array, Array]:
    """The event times' means, the slope of the hazards in the coefficients, and what to hand back.

    That slope is by cell, or already by row where a dyadic table would make the cells too many.
    """
    sets = block.sets
    mean, slope = hazard_slopes(sums, column_sums(block.x, carry, risks, sets), sets)
    if sets.spans is None:
        like = jax.eval_shape(cell_sums, block.x, risks, sets)
        cells = _transpose(lambda cells: risk_set_sums(cells, risks, sets), like, slope)
        return mean, cells, jnp.stack([cells[0], cells[len(mean)], mean[0]])

    def by_row(column: Sums) -> Array:
        return _transpose(
            lambda values: risk_set_sums(cell_sums(values, risks, sets), risks, sets),
            risks.row,
            column,
        )

    rows = lax.map(by_row, Sums(slope.total.T, slope.dying.T)).T
    return mean, rows, jnp.zeros((3, mean.shape[1]))


@kernel("events_only")
def _scores(
    block: Block,
    risks: Risks,
    expected: Array,
    mean: Array,
    slope: Array,
    back: Array,
    events_only: bool,
) -> Array:
    """Each row's weight times the derivative of the score in that weight."""
    x, sets = block.x, block.sets
    mean = jnp.where(
        sets.events[:, None] > 0, mean, back[2]
    )  # a later block closes this event time
    event_time = take(jnp.concatenate([jnp.arange(len(mean)), sets.tied]), sets.cell)
    own = jnp.where(sets.event, sets.weight, 0)[:, None] * (x - take(mean, event_time))
    if events_only:
        return own
    if sets.spans is None:
        later = block.leaves[0, :, None] * back[0] + block.leaves[1, :, None] * back[1]
        cells, slope = slope, risks.row[:, None] * (take(slope, sets.cell) + later)
        if (stay := sets.staying) is not None and risks.staying is not None:
            # By position first: a scatter of whole rows would copy them all again.
            risk = add_at(jnp.zeros_like(risks.row), stay.row, risks.staying.row)
            cell = add_at(jnp.zeros_like(sets.cell), stay.row, stay.cell * (stay.weight != 0))
            slope += stored(risk)[:, None] * take(cells[-len(mean) :], cell)
    return own - expected[:, None] * x - slope


def relay_scores(
    done: Pass,
    among: range,
    back: Floats,
    closes: Callable[[int], bool],
    use: Callable[[int, Floats], None],
    events_only: bool = False,
) -> Floats:
    """Hand `use` the padded `_scores` of each of these blocks, which run from later to earlier.

    `back` is what the later blocks returned, or (3, columns) zeros. `closes` tells whether a block
    closes its first event time.
    """
    blocks, handed = done.blocks, {}
    Begun = tuple[tuple[Block, Risks, Array, Array, Array], Floats]

    def begin(i: int) -> Begun:
        block, (risks, sums, expected) = blocks.parts[i], done.replay(i)
        mean, slope, head = _spread(block, risks, sums, done.carries.columns[i])
        return (block, risks, expected, mean, slope), np.asarray(head)

    def hand_on(i: int, begun: Begun, back: Floats) -> Floats:
        head = begun[1]
        return np.vstack(
            [head[:2] + blocks.transfer[i].T @ back[:2], (head if closes(i) else back)[2]]
        )

    def finish(i: int, begun: Begun, back: Floats) -> None:
        use(i, np.asarray(_scores(*begun[0], back, events_only)))
        if i == among[-1]:
            handed[i] = hand_on(i, begun, back)

    relay(among, back, begin, hand_on, finish)
    return handed[among[-1]]


def position_scores(done: Pass, rows: SortedRows, events_only: bool = False) -> Floats:
    """`_scores` for all the positions. The array may be read-only."""
    bounds, event_time, p = done.blocks.bounds, rows.event_time, len(done.coef)
    alone = len(bounds) == 2  # then the device's own array serves
    result: Floats = np.empty((0 if alone else len(event_time), p))

    def closes(i: int) -> bool:
        return bool(
            bounds[i + 1] == len(event_time) or event_time[bounds[i + 1]] > event_time[bounds[i]]
        )

    def keep(i: int, scores: Floats) -> None:
        nonlocal result
        if alone:
            result = scores[: len(event_time), :p]
        else:
            result[bounds[i] : bounds[i + 1]] = scores[: bounds[i + 1] - bounds[i], :p]

    nothing: Floats = np.zeros((3, done.carries.columns.shape[2]))
    relay_scores(done, range(len(bounds) - 1)[::-1], nothing, closes, keep, events_only)
    return result


def position_expected(done: Pass) -> Floats:
    """The weighted expected events at each position."""
    sizes = np.diff(done.blocks.bounds)
    parts = each(lambda i: np.asarray(done.replay(i).expected)[: sizes[i]], range(len(sizes)))
    return np.concatenate(parts)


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


def hazard_jumps(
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
    return hazard_jumps(sums, moments, block.sets, 0 if risks.shift is None else risks.shift)


def block_jumps(done: Pass, i: int, with_mean: bool) -> tuple[Array, Array | None]:
    """What `hazard_jumps` gives for one block. It holds only for the event times closed there."""
    risks, sums, _ = done.replay(i)
    return _jumps(done.blocks.parts[i], risks, sums, done.carries.columns[i], with_mean)


def baseline(done: Pass, rows: SortedRows, matrix: Dense, with_mean: bool) -> Baseline:
    """The jumps under the tie rule of this pass over rows in memory."""
    blocks, event_times = done.blocks, len(rows.time)
    first = np.append(rows.event_time[blocks.bounds[:-1]], event_times)
    table, mean = (
        np.empty((event_times, 3)),
        np.empty((event_times, matrix.width if with_mean else 0)),
    )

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
    """The record of what `hazard_jumps` gives for every event time, with the centring undone."""
    # Event times run backwards in time within each stratum.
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
