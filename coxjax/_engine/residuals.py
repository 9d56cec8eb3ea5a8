"""What each row contributes to the likelihood: expected events, and its part of the score."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from coxjax._core.likelihood import slot_slopes
from coxjax._core.sums import Risks, Sums, cell_sums, slot_sums, take
from coxjax._engine.blocks import Block
from coxjax._engine.compiling import kernel
from coxjax._engine.kernels import column_sums
from coxjax._engine.likelihood import Likelihood
from coxjax._engine.passes import Point
from coxjax._engine.threads import each, relay
from coxjax._typing import Floats, Ints


def _transpose(linear: Callable, like: Array, cotangent: object) -> Array:
    return jax.linear_transpose(linear, like)(cotangent)[0]


@kernel()
def _spread(block: Block, risks: Risks, sums: Sums, carry: Array) -> tuple[Array, Array, Array]:
    """The slots' means, the slope of the hazards in the coefficients, and what to hand back.

    That slope is by cell, or already by row where a dyadic table would make the cells too many.
    """
    sets = block.sets
    mean, slope = slot_slopes(sums, column_sums(block.x, carry, risks, sets), sets)
    if sets.spans is None:
        like = jnp.zeros((block.exits.shape[1], block.x.shape[1]))
        cells = _transpose(lambda cells: slot_sums(cells, risks, sets), like, slope)
        return mean, cells, jnp.stack([cells[0], cells[len(mean)], mean[0]])

    def by_row(column: Sums) -> Array:
        return _transpose(
            lambda values: slot_sums(cell_sums(values, risks, sets), risks, sets), risks.row, column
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
    mean = jnp.where(sets.events[:, None] > 0, mean, back[2])  # a later block closes this slot
    slot = take(jnp.concatenate([jnp.arange(len(mean)), sets.tied]), sets.cell)
    own = jnp.where(sets.event, sets.weight, 0)[:, None] * (x - take(mean, slot))
    if events_only:
        return own
    if sets.spans is None:
        later = block.leaves[0, :, None] * back[0] + block.leaves[1, :, None] * back[1]
        slope = risks.row[:, None] * (take(slope, sets.cell) + later)
    return own - expected[:, None] * x - slope


def relay_scores(
    point: Point,
    among: range,
    back: Floats,
    closes: Callable[[int], bool],
    use: Callable[[int, Floats], None],
    events_only: bool = False,
) -> Floats:
    """Hand `use` the padded `_scores` of each of these blocks, which run from later to earlier.

    `back` is what the later blocks returned, or (3, columns) zeros. `closes` tells whether a block
    closes its first slot.
    """
    blocks, handed = point.blocks, {}
    Begun = tuple[tuple[Block, Risks, Array, Array, Array], Floats]

    def begin(i: int) -> Begun:
        block, (risks, sums, expected) = blocks.parts[i], point.replay(i)
        mean, slope, head = _spread(block, risks, sums, point.carries.columns[i])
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


def _stream_scores(likelihood: Likelihood, point: Point, events_only: bool) -> Floats:
    """`_scores` for the whole stream."""
    bounds, slot, p = point.blocks.bounds, likelihood.stream.slot, likelihood.width
    result = np.empty((len(slot), p))

    def closes(i: int) -> bool:
        return bool(bounds[i + 1] == len(slot) or slot[bounds[i + 1]] > slot[bounds[i]])

    def keep(i: int, scores: Floats) -> None:
        result[bounds[i] : bounds[i + 1]] = scores[: bounds[i + 1] - bounds[i], :p]

    nothing: Floats = np.zeros((3, likelihood.columns.x.shape[1]))
    relay_scores(point, range(len(bounds) - 1)[::-1], nothing, closes, keep, events_only)
    return result


def expected_events(likelihood: Likelihood, coef: Floats) -> Floats:
    """The expected events of one copy of each of the sample's rows: event less martingale."""
    point = likelihood.checked(coef)
    sizes = np.diff(point.blocks.bounds)
    parts = each(lambda i: np.asarray(point.replay(i).expected)[: sizes[i]], range(len(sizes)))
    return collect_expected(likelihood, np.concatenate(parts))


def collect_expected(likelihood: Likelihood, expected: Floats) -> Floats:
    """From weighted expected events by position to those of one copy of each row."""
    n = len(likelihood.columns.position)
    weighted = np.bincount(likelihood.stream.row % n, expected, n)
    return np.maximum(weighted, 0) / likelihood.row_weights()


def weighted_scores(likelihood: Likelihood, coef: Floats, groups: Ints | None = None) -> Floats:
    """The score residuals times weight and frequency, by row or summed within groups of rows.

    `groups` holds a code from 0 for each of the sample's rows. The columns add up to the score.
    """
    scores = _stream_scores(likelihood, likelihood.checked(coef), events_only=False)
    return collect_scores(likelihood, scores, groups)


def collect_scores(likelihood: Likelihood, scores: Floats, groups: Ints | None) -> Floats:
    """From scores by position to their sums for each row, or for each group of rows."""
    stream, position = likelihood.stream, likelihood.columns.position
    if groups is None and len(stream.row) == len(position):
        return scores.take(position, axis=0)
    from scipy.sparse import csc_array

    groups = np.arange(len(position)) if groups is None else groups
    length = len(stream.row)
    members = np.ones(length), groups.take(stream.row, mode="wrap"), np.arange(length + 1)
    return csc_array(members, shape=(int(groups.max()) + 1, length)) @ scores


def schoenfeld(likelihood: Likelihood, coef: Floats) -> tuple[Ints, Floats]:
    """The sample's rows with an event, by stratum, time and input order, and their residuals."""
    stream = likelihood.stream
    scores = _stream_scores(likelihood, likelihood.checked(coef), events_only=True)
    at = np.flatnonzero(stream.event)
    slot = stream.slot[at]
    at = at[np.lexsort((stream.row[at], -slot, stream.stratum[slot]))]
    return stream.row[at], scores[at] / stream.weight[at, None]
