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
    """Each row survives the intervals `lo:hi`, and fails in interval `fails` unless that is −1."""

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


@kernel("name")
def _tile(name: str, rows: Rows, eta: Array, intercepts: Array, first: Array) -> tuple[Array, ...]:
    """Sums by row and by interval, over the intervals that begin at `first`."""
    link, interval = LINKS[name], first + jnp.arange(len(intercepts))[:, None]
    z = jnp.minimum(intercepts[:, None] + eta, link.largest)
    alive = (rows.lo <= interval) & (interval < rows.hi)
    value, slope, bend = (jnp.where(alive, d, 0) for d in _derivatives(link.survives, z))

    fails = rows.fails == interval
    own = intercepts.at[rows.fails - first].get(mode="clip") + eta
    here = (first <= rows.fails) & (rows.fails < first + len(intercepts))
    last = jnp.where(here, jnp.stack(_derivatives(link.fails, jnp.minimum(own, link.largest))), 0)
    weight, across = rows.weight, jnp.ones(len(intercepts))
    by_row = (jnp.stack([across @ d for d in (value, slope, bend)]) + last) * weight
    events = jnp.where(fails, weight, 0)
    sums = [events @ last[1], -(slope @ weight), events @ last[2], bend @ weight]
    cross = (bend * weight + events * last[2]) @ rows.x
    return by_row, jnp.column_stack([*sums, cross])


def _spans(lo: Ints, end: Ints, height: int) -> tuple[Ints, Ints]:
    """The intervals that each block of rows touches."""
    starts = np.arange(0, len(lo), height)
    return np.minimum.reduceat(lo, starts), np.maximum.reduceat(end, starts)


def tile_shape(lo: Ints, end: Ints) -> tuple[int, int]:
    """The quickest shape for rows at risk in the intervals `lo:end`; the first, if all are quick."""

    def cost(shape: tuple[int, int]) -> int:
        first, last = _spans(lo, end, shape[0])
        return int(np.ceil((last - first) / shape[1]).sum()) * (shape[0] * shape[1] + _CALL_COST)

    return _SHAPES[0] if cost(_SHAPES[0]) < 100 * _CALL_COST else min(_SHAPES, key=cost)


class Tiles:
    """Rows, padded to whole blocks, and the runs of intervals in which each block is at risk."""

    def __init__(self, link: str, rows: Rows, shape: tuple[int, int], count: int) -> None:
        self.link, self.rows = link, rows
        self._height, self._width = shape
        end = np.maximum(rows.hi, rows.fails + 1)[:count]
        self._first, self._last = _spans(rows.lo[:count], end, self._height)

    def totals(self, eta: Floats, intercepts: Floats) -> Totals:
        """One pass over every tile."""
        height, width = self._height, self._width
        padded = np.append(intercepts, np.zeros(width))

        def block(i: int) -> tuple[Floats, Floats]:
            part = slice(i * height, (i + 1) * height)
            rows = Rows(*(values[part] for values in self.rows))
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
