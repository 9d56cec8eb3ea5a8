"""Times grouped into intervals: a binary regression, with each interval's intercept profiled out.

Given the predictor, the intercepts solve separate equations. Let B hold the *bends*, which are
minus the second derivatives, by interval and row, and D its sums by interval. Then the profile has
H = diag(bend) − B′D⁻¹B. B is never held: it is made afresh, in tiles of one shape.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._design.sample import Sample
from coxjax._engine.compiling import aligned_zeros, bucket, kernel, padded
from coxjax._engine.counts import weight_at_risk
from coxjax._engine.devices import double_precision
from coxjax._engine.families.autodiff import AutodiffFamily
from coxjax._engine.firth import Firth, firth_maximum
from coxjax._engine.fitting import equal_risks, without_redundant
from coxjax._engine.likelihood import Expand, Expansion, Family, Layout, Point
from coxjax._engine.matrix import Dense, Indicators, ModelMatrix, matrix_length
from coxjax._engine.newton import Metric
from coxjax._engine.objective import Objective
from coxjax._engine.rows import SortedRows, at_risk, sort_rows
from coxjax._engine.threads import as_ready
from coxjax._engine.time_terms import pairs_of
from coxjax._errors import DataError
from coxjax._typing import Bools, Floats, Ints

_MOST_PAIRS = 10**9  # of a row and an interval in which it is at risk
_MOST_COLUMNS, _MOST_VALUES = 300, 10**7  # in the regression that Firth's correction writes out
_TOLERANCE = 1e-10  # on an intercept
_MOST_PASSES = 200
_NEAR = 0.01  # predictors this close to the last start from its intercepts
_SHAPES = ((256, 32), (4096, 8), (4096, 32), (1024, 128))  # of a tile: rows and intervals
_CALL_COST = 30_000  # the time that a call takes, in cells
_LARGEST = 200.0  # a log hazard; beyond it, sums of hazards could overflow
SLOPE, BEND = 1, 2  # orders of derivative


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


class _Link(NamedTuple):
    """The log probabilities of an interval's two outcomes, given the linear predictor."""

    survives: Callable[[Array], Array]
    fails: Callable[[Array], Array]
    largest: float  # a larger predictor is taken as this


LINKS = {
    "cloglog": _Link(lambda z: -jnp.exp(z), _cloglog_fails, _LARGEST),
    "logit": _Link(_logit_survives, lambda z: _logit_survives(-z), np.inf),
}


@dataclass(frozen=True)
class Grouped(Family):
    """With `firth`, the intercepts maximise Firth's objective for the whole binary regression."""

    link: str
    firth: bool = False
    relative, quasi_newton = True, False

    @property
    def tail(self) -> float:  # type: ignore[override]
        """The cloglog's is exp(−z), until z is so large that the slope underflows."""
        return 1e-3 if self.link == "cloglog" else 1.0

    def sort(self, sample: Sample) -> SortedRows:
        return sort_rows(sample)

    def expand(self, layout: Layout) -> Expand:
        return Periods(self, layout)

    def without_firth(self) -> "Grouped":
        return Grouped(self.link)


class _Block(NamedTuple):
    """A row is at risk in the intervals `lo:hi`, and survives all but `fails` (−1 for none)."""

    x: Floats
    weight: Floats
    lo: Ints
    hi: Ints
    fails: Ints


class _Totals(NamedTuple):
    """The log likelihood and its derivatives."""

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


def _cells(name: str, rows: _Block, eta: Array, intercepts: Array, first: Array) -> tuple[Any, ...]:
    """`_derivatives` of the intervals survived, from `first`; those of each event; its place."""
    link, width = LINKS[name], len(intercepts)
    interval = first + jnp.arange(width, dtype=first.dtype)[:, None]
    z = jnp.minimum(intercepts[:, None] + eta, link.largest)
    alive = (rows.lo <= interval) & (interval < rows.hi) & (interval != rows.fails)
    survived = [jnp.where(alive, d, 0) for d in _derivatives(link.survives, z)]
    here = (first <= rows.fails) & (rows.fails < first + width)
    place = jnp.where(here, rows.fails - first, 0)
    own = jnp.minimum(intercepts[place] + eta, link.largest)
    return survived, jnp.where(here, jnp.stack(_derivatives(link.fails, own)), 0), place


@kernel("name", sustained=True)
def _tile(name: str, rows: _Block, eta: Array, intercepts: Array, first: Array) -> tuple[Any, ...]:
    """The parts of `_Totals`: sums by row and by interval."""
    (value, slope, bend), last, place = _cells(name, rows, eta, intercepts, first)
    x = rows.weight[:, None] * jnp.column_stack([jnp.ones_like(eta), rows.x])
    pull, bends = -slope @ rows.weight, bend @ x
    by_row = jnp.stack([jnp.ones(len(intercepts)) @ d for d in (value, slope, bend)])
    parts = jnp.column_stack([last[1] * rows.weight, last[2][:, None] * x])
    events = jax.ops.segment_sum(parts, place, len(intercepts))
    sums = [events[:, 0], pull, events[:, 1], bends[:, 0], events[:, 2:] + bends[:, 1:]]
    return (by_row + last) * rows.weight, jnp.column_stack(sums)


@kernel("name", "order", "by_row")
def _product(name: str, order: int, by_row: bool, tile: tuple[Any, ...], values: Array) -> Array:
    """A tile's slopes or bends times values: sums by interval, or else `by_row`."""
    survived, last, place = _cells(name, *tile)
    own = place == jnp.arange(len(survived[order]))[:, None]
    cells: Array = (survived[order] + jnp.where(own, last[order], 0)) * tile[0].weight
    return (cells.T if by_row else cells) @ values


@kernel()
def _gram(x: Array, bend: Array) -> Array:
    return x.T @ (bend[:, None] * x)


def _spans(lo: Ints, end: Ints, height: int) -> tuple[Ints, Ints]:
    """The intervals that each block of rows touches."""
    starts = np.arange(0, len(lo), height)
    return np.minimum.reduceat(lo, starts), np.maximum.reduceat(end, starts)


def _tile_shape(lo: Ints, end: Ints) -> tuple[int, int]:
    """The quickest shape for rows at risk in `lo:end`. Small problems share the first."""

    def cost(shape: tuple[int, int]) -> int:
        first, last = _spans(lo, end, shape[0])
        return int(np.ceil((last - first) / shape[1]).sum()) * (shape[0] * shape[1] + _CALL_COST)

    return _SHAPES[0] if cost(_SHAPES[0]) < 100 * _CALL_COST else min(_SHAPES, key=cost)


class Periods:
    """The rows in blocks on the devices, each with the run of intervals in which it is at risk.

    Only the intervals that are `free` are numbered. Nobody survives any other, so its hazard is 1
    whatever the predictor. The blocks exchange nothing, so any thread may launch one.
    """

    def __init__(self, family: Grouped, layout: Layout) -> None:
        sample, rows, matrix, _ = layout
        place, lo, last = at_risk(rows)
        event_times, pairs = len(rows.time), int(np.sum(last - lo + 1, dtype=np.int64))
        _check_size(pairs, len(sample.stop), event_times)
        self.link, self.matrix, self.positions, p = family.link, matrix, rows.length, matrix.width
        self._whole = _WholeModel(family.link, layout, pairs) if family.firth else None
        event, weight = rows.event[place], rows.weight[place]
        self.at_risk = weight_at_risk(lo, last + 1, weight, event_times)
        self.free: Bools = (
            weight_at_risk(lo + event, last + 1, None, event_times) > 0
        ) | family.firth
        odds = (rows.events / np.maximum(self.at_risk - rows.events, weight.min()))[self.free]
        self._crude = np.log(odds if self.link == "logit" else np.log1p(odds))
        self._last: tuple[Floats, Profile] | None = None

        number = np.append(0, np.cumsum(self.free))
        event, lo, end = event & self.free[lo], number[lo], number[last + 1]
        used = np.flatnonzero(end > lo)  # and rows of like spans share a block
        used = used[np.argsort(np.frexp(end[used] - lo[used])[1] // 5, kind="stable")]
        self.place, event, lo, end = place[used], event[used], lo[used], end[used]
        self.height, self.width = _tile_shape(lo, end)
        self._first, self._end = _spans(lo, end, self.height)
        count, devices = len(self._first), matrix.placement.devices
        self.runs = [slice(i * self.height, (i + 1) * self.height) for i in range(count)]
        x = aligned_zeros((count * self.height, bucket(p, 8, 4)))
        ranges = (padded(v, len(x), np.int32) for v in (lo, end, np.where(event, lo, -1)))
        arrays = x, padded(weight[used], len(x)), *ranges
        for run in self.runs:
            some = matrix.x[self.place[run], :p]
            x[run][: len(some), :p] = some
        blocks = [_Block._make(values[run] for values in arrays) for run in self.runs]
        homes = [devices[i % len(devices)] for i in range(count)]
        with double_precision():
            self.blocks: list[_Block] = jax.device_put(blocks, homes, may_alias=True)

    def __call__(self, eta: Floats | Array, guess: Floats | None = None) -> "Profile":
        """The last is kept, as the variance and the baseline ask again for that of the estimate."""
        eta, last = np.asarray(eta), self._last
        if guess is None:
            near = last is not None and np.abs(eta - last[0]).max() < _NEAR
            guess = last[1].intercepts if last and near else self._crude
        if last is None or not np.array_equal(last[0], eta):
            own, corrected = self.gathered(eta), None
            if self._whole is None:
                intercepts, totals = _solve(partial(self._totals, own), guess)
            else:
                intercepts, corrected = self._whole.solve(eta, guess)
                totals = self._totals(own, intercepts)
                totals = totals if corrected else totals._replace(loglik=np.nan)
            last = self._last = eta, Profile(self, own, intercepts, totals, corrected)
        return last[1]

    def gathered(self, values: Floats) -> Floats:
        """From positions to the blocks' rows."""
        own = aligned_zeros((len(self.runs) * self.height, *values.shape[1:]))
        values.take(self.place, axis=0, out=own[: len(self.place)], mode="clip")
        return own

    def scattered(self, own: Floats) -> Floats:
        """And back, with 0 at any other position."""
        values = aligned_zeros((self.matrix.length, *own.shape[1:]))
        values[self.place] = own[: len(self.place)]
        return values

    def tiles(self, block: int) -> range:
        """The first interval of each of a block's tiles."""
        return range(self._first[block], self._end[block], self.width)

    def touching(self, first: int) -> Ints:
        """The blocks that may be at risk in a tile's intervals, from `first`."""
        return np.flatnonzero((self._first < first + self.width) & (first < self._end))

    def tile(self, block: int, first: int, eta: Floats, intercepts: Floats) -> tuple[Any, ...]:
        """The arguments of `_cells`."""
        own = padded(intercepts[first : first + self.width], self.width)
        return self.blocks[block], eta[self.runs[block]], own, np.int32(first)

    def _totals(self, eta: Floats, intercepts: Floats) -> _Totals:
        def block(i: int) -> Floats:
            by_interval = []
            for k in self.tiles(i):
                own, shared = map(np.asarray, _tile(self.link, *self.tile(i, k, eta, intercepts)))
                by_row[:, self.runs[i]] += own
                by_interval.append(shared[:, : sums.shape[1]])
            return np.concatenate(by_interval)

        by_row = np.zeros((3, len(eta)))
        sums = np.zeros((len(intercepts) + self.width, 4 + self.matrix.width))
        for first, shared in zip(self._first, as_ready(block, range(len(self.runs))), strict=True):
            sums[first : first + len(shared)] += shared
        (value, slope, bend), sums = by_row, sums[: len(intercepts)]
        return _Totals(float(value.sum()), slope, bend, sums[:, :2], sums[:, 2:4], sums[:, 4:])


def _check_size(pairs: int, rows: int, intervals: int) -> None:
    if pairs > _MOST_PAIRS:
        raise DataError(
            f"The {rows:,} rows and {intervals:,} intervals with an event make {pairs:,} pairs of "
            f"a row and an interval at risk: the limit is {_MOST_PAIRS:,}. Group the times into "
            "fewer intervals, merge equal rows with frequencies=, or use coxph, which suits times "
            "as fine as these."
        )


def _solve(totals_at: Callable[[Floats], _Totals], guess: Floats) -> tuple[Floats, _Totals]:
    """The intercepts at which the events' pull equals the survivors'; NaN likelihood on failure.

    Newton's method runs on the log of their ratio, which is nearly straight even far from the
    root. A bracket for each intercept catches the steps that go astray.
    """
    a, reach = guess, np.full(len(guess), 8.0)
    low, high = np.full(len(a), -np.inf), np.full(len(a), np.inf)
    for count in range(_MOST_PASSES):
        totals = totals_at(a)
        up, down = totals.pulls.T
        low, high = np.where(up > down, a, low), np.where(up < down, a, high)
        with np.errstate(all="ignore"):
            step = (np.log(up) - np.log(down)) / (totals.bends / totals.pulls).sum(1)
            middle = (low + high) / 2
        step = np.where(np.isfinite(step), step, np.sign(up - down) * reach)
        tolerance = _TOLERANCE + 1e-15 * np.abs(a)
        done = (np.minimum(np.abs(step), high - low) < tolerance) | (up + down < 1e-100)
        done |= np.abs(up - down) <= 1e-14 * up
        if done.all():
            return a, totals
        target = a + np.clip(step, -reach, reach)
        reach = np.where(np.abs(step) >= reach, 2 * reach, reach)
        astray = (target <= low) | (target >= high) | (count > 8 and count % 2 == 1)
        a = np.where(done, a, np.where(astray & np.isfinite(middle), middle, target))
    return a, totals._replace(loglik=np.nan)


class Profile(Expansion):
    """The likelihood at a predictor and the intercepts that are best for it."""

    def __init__(
        self, periods: Periods, eta: Floats, intercepts: Floats, totals: _Totals, corrected: Any
    ) -> None:
        self._periods, self._eta, self._totals, self.corrected = periods, eta, totals, corrected
        self.loglik, self.intercepts = totals.loglik, intercepts  # for centred columns
        self.gradient, self.bound = periods.scattered(totals.slope), periods.scattered(totals.bend)
        self.precision = np.maximum(totals.bends.sum(1), np.finfo(np.float64).tiny)  # D
        # How fast each intercept falls as each coefficient rises.
        self.means = totals.cross / self.precision[:, None]

    def after(self, expand: Expand, eta: Floats | Array, change: Floats) -> "Profile":
        """The intercepts start from their first-order change through the dense columns."""
        shift = self.means[:, : len(change)] @ change[: self.means.shape[1]]
        return self._periods(eta, self.intercepts - shift)

    def score(self, matrix: ModelMatrix) -> Floats:
        """That of its own columns is corrected for what is left of the intercepts' scores."""
        score, (up, down) = super().score(matrix), self._totals.pulls.T
        return score - (up - down) @ self.means if matrix is self._periods.matrix else score

    def information(self, matrix: Dense) -> tuple[Floats, Floats]:
        periods, p = self._periods, matrix.width

        def block(rows: _Block, run: slice) -> Floats:
            return np.asarray(_gram(rows.x, self._totals.bend[run]))[:p, :p]

        gross = sum(as_ready(block, periods.blocks, periods.runs), np.zeros((p, p)))
        return gross - self._totals.cross.T @ self.means, np.diag(gross)

    def times(self, values: Floats | Array) -> Floats:
        """The tiles are taken in turn, as several threads may call this."""
        periods, columns = self._periods, np.asarray(values).reshape(len(values), -1)
        own, count = periods.gathered(columns), len(self.means)
        sums = np.zeros((count + periods.width, columns.shape[1]))
        for i, run in enumerate(periods.runs):
            for k in periods.tiles(i):
                sums[k : k + periods.width] += self._product(BEND, False, i, k, own[run])
        shared = self._by_row(BEND, sums[:count] / self.precision[:, None])
        return np.reshape(np.asarray(self.bound)[:, None] * columns - shared, values.shape)

    def scores(self, matrix: Dense) -> Floats:
        """Over a row's intervals, its slope times its distance from the interval's mean."""
        own = np.asarray(self.gradient)[:, None] * matrix.x[:, : matrix.width]
        return (own - self._by_row(SLOPE, self.means))[: self._periods.positions]

    def diagonal(self, indicators: Indicators, partition: int) -> Floats:
        from scipy.sparse import eye_array

        members = eye_array(indicators.width, format="csr")[indicators.codes[partition]]
        total = members.T @ self.bound
        for band, bends in self.by_group(BEND, members):
            total -= (1 / self.precision[band]) @ bends.power(2)
        return np.asarray(total[indicators.spans[partition]])

    def by_group(self, order: int, members: Any) -> Iterator[tuple[slice, Any]]:
        """Sparse sums of slopes or bends, for a band of intervals at a time, by group.

        `members` is a sparse matrix of positions by groups.
        """
        from scipy.sparse import csr_array

        periods, count = self._periods, len(self.means)
        for k in range(0, count, periods.width):
            blocks, some = periods.touching(k), np.eye(periods.width)
            place = np.concatenate([periods.place[periods.runs[i]] for i in blocks])
            cells = np.vstack([self._product(order, True, i, k, some) for i in blocks])
            sums = csr_array(cells[: len(place), : count - k].T) @ members[place]
            yield slice(k, k + periods.width), sums

    def _by_row(self, order: int, values: Floats) -> Floats:
        """By position, the sums of slopes or bends times these values of the intervals."""
        periods, sums = self._periods, np.zeros((len(self._eta), values.shape[1]))
        values = np.pad(values, ((0, periods.width), (0, 0)))
        for i, run in enumerate(periods.runs):
            for k in periods.tiles(i):
                sums[run] += self._product(order, True, i, k, values[k : k + periods.width])
        return periods.scattered(sums)

    @double_precision()
    def _product(self, order: int, by_row: bool, block: int, first: int, values: Floats) -> Floats:
        tile = self._periods.tile(block, first, self._eta, self.intercepts)
        return np.asarray(_product(self._periods.link, order, by_row, tile, values))


@dataclass(frozen=True)
class _Binary(AutodiffFamily):
    """Each position is one row in one interval."""

    link: str

    def lay_out(self, sample: Sample, rows: SortedRows) -> Bools:
        return rows.event

    def loglik(self, eta: Array, weight: Array, outcome: Array) -> Array:
        link = LINKS[self.link]
        z = jnp.minimum(eta, link.largest)
        return weight @ jnp.where(outcome, link.fails(z), link.survives(z))


class _WholeModel:
    """The regression written out, with a column for each interval before the others.

    Firth's correction must count the intercepts: that of the profile would leave their bias in.
    """

    def __init__(self, link: str, layout: Layout, pairs: int) -> None:
        sample, rows, dense, backend = layout
        count, p = len(rows.time), dense.width
        if count + p > _MOST_COLUMNS or pairs * (count + p) > _MOST_VALUES:
            raise DataError(
                f"firth=True writes out {pairs:,} pairs of a row and an interval at risk, with "
                f"{count + p:,} intercepts and coefficients. The limits are {_MOST_COLUMNS} of "
                f"those, and {_MOST_VALUES:,} for the product. Use fewer intervals or strata, "
                "merge equal rows with frequencies=, or use a ridge()."
            )
        rows, self._position = pairs_of(sample, rows)
        length = matrix_length(pairs, dense.placement)
        x = aligned_zeros((length, bucket(count + p, 8, 4)))
        x[np.arange(pairs), rows.event_time] = 1
        x[:pairs, count : count + p] = dense.x[self._position, :p]
        reach, zero = np.append(np.ones(count), dense.reach), aligned_zeros((length,))
        matrix = replace(dense, x=x, offset=zero, has_offset=False, reach=reach, fixed=False)
        self._layout, self._family = Layout(sample, rows, matrix, backend), _Binary(link)
        equal = equal_risks(Objective(self._family, self._layout))
        assert equal.information is not None
        self._every = without_redundant(equal, equal.coef, 0)[1]
        self._intercepts = Metric(equal.information, np.arange(count + p) < count)

    def solve(self, eta: Floats, guess: Floats) -> tuple[Floats, Point | None]:
        """The best intercepts, and Firth's objective there with its slope in the other columns."""
        matrix, count = self._layout.matrix.with_offset(eta[self._position]), len(guess)
        plain = Objective(self._family, self._layout._replace(matrix=matrix))
        objective, coef = plain.penalised(Firth(plain, self._every)), padded(guess, matrix.width)
        if (start := plain.likelihood.step(None, coef)) is None:
            return guess, None
        start = objective.less_penalties(start)
        outcome = firth_maximum(objective, start, self._intercepts, _MOST_PASSES)
        if outcome is None or not outcome.converged:
            return guess, None
        end = outcome.point
        return end.coef[:count], Point(end.coef[count:], end.loglik, end.score[count:])
