"""The rows and intervals of a grouped-time model, visited in tiles of one shape."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._engine.compiling import kernel
from coxjax._engine.threads import as_ready
from coxjax._typing import Floats, Ints

_SHAPES = ((256, 32), (4096, 8), (4096, 32), (1024, 128))  # rows and intervals
_CALL_COST = 30_000  # the time that a call takes, in cells
_LARGEST = 200.0  # a log hazard; beyond it, sums of hazards could overflow


def _logit_survives(z: Array) -> Array:
    high = z > 0
    return -jnp.where(high, z, 0) - jnp.log1p(jnp.exp(jnp.where(high, -z, z)))


def _cloglog_fails(z: Array) -> Array:
    """log(1 − exp(−exp z)), in three pieces so that its derivatives keep their digits."""
    u = jnp.exp(z)
    series = z - u / 2 + u**2 / 24 - u**4 / 2880
    middle = jnp.log(-jnp.expm1(-jnp.clip(u, 1e-3, 2)))
    tail = jnp.log1p(-jnp.exp(-jnp.maximum(u, 0.5)))
    return jnp.where(u < 1e-2, series, jnp.where(u < 1, middle, tail))


class Link(NamedTuple):
    """The log probabilities of an interval's two outcomes, given the linear predictor."""

    survives: Callable[[Array], Array]
    fails: Callable[[Array], Array]
    largest: float  # a larger predictor is taken as this


LINKS = {
    "cloglog": Link(lambda z: -jnp.exp(z), _cloglog_fails, _LARGEST),
    "logit": Link(_logit_survives, lambda z: _logit_survives(-z), np.inf),
}


class Rows(NamedTuple):
    """A row is at risk in the intervals `lo:hi`, and survives all but `fails` (−1 for none)."""

    x: Floats
    weight: Floats
    lo: Ints
    hi: Ints
    fails: Ints


class Totals(NamedTuple):
    """The log likelihood and its derivatives. A *bend* is minus a second derivative."""

    loglik: float
    slope: Floats  # by row, in its predictor
    bend: Floats
    pulls: Floats  # (intervals, 2) the events' slope in the intercept, and minus the survivors'
    bends: Floats  # (intervals, 2) likewise
    cross: Floats  # (intervals, columns) the information between intercepts and coefficients


def _derivatives(f: Callable[[Array], Array], z: Array) -> tuple[Array, Array, Array]:
    """The value, slope and bend of an elementwise function."""
    one = jnp.ones_like(z)
    (value, slope), (_, second) = jax.jvp(lambda z: jax.jvp(f, (z,), (one,)), (z,), (one,))
    return value, slope, -second


@kernel("name", sustained=True)
def _tile(name: str, rows: Rows, eta: Array, intercepts: Array, first: Array) -> tuple[Array, ...]:
    """Sums by row and by interval, over the intervals that begin at `first`."""
    link, width = LINKS[name], len(intercepts)
    interval = first + jnp.arange(width, dtype=first.dtype)[:, None]
    z = jnp.minimum(intercepts[:, None] + eta, link.largest)
    alive = (rows.lo <= interval) & (interval < rows.hi) & (interval != rows.fails)
    value, slope, bend = (jnp.where(alive, d, 0) for d in _derivatives(link.survives, z))
    x = rows.weight[:, None] * jnp.column_stack([jnp.ones_like(eta), rows.x])
    pull, bends = -slope @ rows.weight, bend @ x
    by_row = jnp.stack([jnp.ones(width) @ d for d in (value, slope, bend)])

    here = (first <= rows.fails) & (rows.fails < first + width)
    place = jnp.where(here, rows.fails - first, 0)
    own = jnp.minimum(intercepts[place] + eta, link.largest)
    last = jnp.where(here, jnp.stack(_derivatives(link.fails, own)), 0)
    parts = jnp.column_stack([last[1] * rows.weight, last[2][:, None] * x])
    events = jax.ops.segment_sum(parts, place, width)
    sums = [events[:, 0], pull, events[:, 1], bends[:, 0], events[:, 2:] + bends[:, 1:]]
    return (by_row + last) * rows.weight, jnp.column_stack(sums)


def _spans(lo: Ints, end: Ints, height: int) -> tuple[Ints, Ints]:
    """The intervals that each block of rows touches."""
    starts = np.arange(0, len(lo), height)
    return np.minimum.reduceat(lo, starts), np.maximum.reduceat(end, starts)


def tile_shape(lo: Ints, end: Ints) -> tuple[int, int]:
    """The quickest shape for rows at risk in `lo:end`. Small problems share the first."""

    def cost(shape: tuple[int, int]) -> int:
        first, last = _spans(lo, end, shape[0])
        return int(np.ceil((last - first) / shape[1]).sum()) * (shape[0] * shape[1] + _CALL_COST)

    return _SHAPES[0] if cost(_SHAPES[0]) < 100 * _CALL_COST else min(_SHAPES, key=cost)


class Tiles:
    """Rows, padded to whole blocks, and the runs of intervals in which each block is at risk."""

    def __init__(self, link: str, rows: Rows, shape: tuple[int, int], count: int) -> None:
        self.link, self.rows = link, rows
        self._height, self._width = shape
        self._first, self._last = _spans(rows.lo[:count], rows.hi[:count], self._height)

    def totals(self, eta: Floats, intercepts: Floats) -> Totals:
        """One pass over every tile."""
        height, width = self._height, self._width
        padded = np.append(intercepts, np.zeros(width))

        def block(i: int) -> tuple[Floats, Floats]:
            part = slice(i * height, (i + 1) * height)
            rows = Rows._make(values[part] for values in self.rows)
            by_row, by_interval = np.zeros((3, height)), []
            for k in range(self._first[i], self._last[i], width):
                found = _tile(self.link, rows, eta[part], padded[k : k + width], np.int32(k))
                by_row += np.asarray(found[0])
                by_interval.append(np.asarray(found[1]))
            return by_row, np.concatenate(by_interval)

        by_row, sums = np.zeros((3, len(eta))), np.zeros((len(padded), 4 + self.rows.x.shape[1]))
        for i, (own, shared) in enumerate(as_ready(block, range(len(self._first)))):
            by_row[:, i * height : (i + 1) * height] = own
            sums[self._first[i] : self._first[i] + len(shared)] += shared
        sums = sums[: len(intercepts)]
        value, slope, bend = by_row
        return Totals(float(value.sum()), slope, bend, sums[:, :2], sums[:, 2:4], sums[:, 4:])
