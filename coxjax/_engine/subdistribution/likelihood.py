"""Fine and Gray's weighted partial likelihood, in time and memory linear in the rows.

One sparse matrix takes the rows' risks to cells: an entry for each row's own time at risk, and a
second for a row that stays on after a competing event. Its transpose spreads the hazards back.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, TypeVar

import jax
import numpy as np

from coxjax._core.sets import RiskSets
from coxjax._core.sums import Sums
from coxjax._design.sample import Sample
from coxjax._engine.baseline import Baseline, by_rising_time
from coxjax._engine.columns import padded
from coxjax._engine.devices import double_precision
from coxjax._engine.kernels import RANGE
from coxjax._engine.likelihood import Likelihood, keeps_digits
from coxjax._engine.passes import Point
from coxjax._engine.points import check_squares
from coxjax._engine.residuals import collect_expected, collect_scores
from coxjax._engine.shapes import SMALL, bucket
from coxjax._engine.stream import Stream, order_ends
from coxjax._engine.subdistribution import kernels
from coxjax._engine.subdistribution.weights import lingering
from coxjax._engine.threads import each
from coxjax._errors import DataError
from coxjax._typing import Bools, Floats, Ints

T = TypeVar("T")

_REFUSAL = (
    "This is not available for a Fine-Gray fit, whose risk sets keep the subjects who had a "
    "competing event, with weights that change over time. Use its Wald tests, residuals and "
    "cumulative_incidence(), or fit the cause-specific hazard with coxph."
)
_CHUNK = 2**16  # values at a time, so that they stay in cache


@dataclass(frozen=True)
class _Point(Point):
    risk: Floats = field(kw_only=True)  # exp(eta), by position in the stream
    expected: Floats = field(kw_only=True)  # weighted
    sums: Sums = field(kw_only=True)

    def replay(self, i: int) -> NoReturn:
        raise ValueError(_REFUSAL)


def _run(kernel: Callable[..., T], *arguments: Any) -> T:
    with double_precision():
        result: T = jax.tree.map(np.asarray, kernel(*arguments))
    return result


class SubdistributionLikelihood(Likelihood):
    """The likelihood of a sample whose events are one cause, with some rows ended by others."""

    unlike_plain = _REFUSAL

    def __init__(self, sample: Sample, competing: Bools, ties: str) -> None:
        order = order_ends(sample)
        self._lingering = lingering(sample, competing, order)
        super().__init__(sample, ties, order)

    def _cut(self, stream: Stream, ties: str) -> None:
        from scipy.sparse import csr_array

        self.stream, self.ties, self.events = stream, ties, float(stream.events.sum())
        self.unit = self.events / float(stream.deaths.sum())
        self._curved: tuple[_Point, Sums] | None = None
        tied, length = np.flatnonzero((stream.deaths > 1) & (ties == "efron")), len(stream.row)
        slots = self._shape.rows if length <= SMALL else bucket(len(stream.time), 256, 8)
        extra = slots if length <= SMALL else bucket(len(tied), 256, 2)
        by_slot = padded(stream.restart, slots), padded(stream.events, slots)
        by_tie = padded(tied, extra, np.int32), padded(stream.deaths[tied], extra)
        stays = self._lingering
        sets = RiskSets(None, None, None, *by_slot, *by_tie)  # type: ignore[arg-type]
        self._grid = kernels.Grid(sets, padded(padded(stays.decay, slots)[::-1], slots))  # type: ignore[arg-type]

        dying_cell = np.arange(slots, dtype=stream.slot.dtype)
        dying_cell[tied] = slots + np.arange(len(tied))
        cell = np.where(stream.event, dying_cell.take(stream.slot), stream.slot)
        position, size = self.columns.position[stays.row], 2 * slots + extra
        bounds: Ints = np.ones(length + 1, np.int32 if length < 2**30 else np.int64)
        bounds[0], bounds[position + 1] = 0, 2
        np.cumsum(bounds, out=bounds)
        cells, weights = np.empty(bounds[-1], bounds.dtype), np.empty(bounds[-1])
        first, second = bounds[:-1], bounds[position] + 1
        cells[first], weights[first] = cell, stream.weight
        cells[second] = size - 1 - stays.slot
        weights[second] = stays.weight * self.row_weights()[stays.row]
        self._spread = csr_array((weights, cells, bounds), shape=(length, size))
        self._observed = stream.weight * stream.event

    def __copy__(self) -> NoReturn:
        raise ValueError(_REFUSAL)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_curved": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def with_ties(self, ties: str) -> "SubdistributionLikelihood":
        if ties == self.ties:
            return self
        other = object.__new__(SubdistributionLikelihood)
        vars(other).update(vars(self))
        other._cut(self.stream, ties)
        return other

    @property
    def _x(self) -> Floats:
        """With the columns of padding, so that it is contiguous."""
        return self.columns.x[: len(self.stream.row)]

    def largest_move(self, change: Floats) -> float:
        return float(np.abs(self._x[:, : self.width] @ change).max())

    def at(self, coef: Floats, *, use_offset: bool = True) -> _Point:
        if (point := self._evaluate(coef, use_offset)) is None:
            raise DataError(
                "The rows' risks differ too widely for double precision: a covariate, offset, "
                "weight or starting value is extreme. Rescale it."
            )
        return point

    def step(self, origin: Point, coef: Floats) -> Point | None:
        return self._evaluate(coef, use_offset=True)

    @np.errstate(over="ignore", invalid="ignore")
    def _evaluate(self, coef: Floats, use_offset: bool) -> _Point | None:
        """None if the totals are out of range, or subtraction has spoilt them."""
        x, events = self._x, self.stream.events
        eta = x @ padded(coef, x.shape[1])
        if use_offset and self.has_offset:
            eta += self.columns.offset[: len(eta)]
        numerator, risk = self._observed @ eta, np.exp(eta, out=eta)
        (value, sums), hazard = _run(kernels.hazards, self._spread.T @ risk, self._grid)
        total = sums.total[: len(events)]
        if not (total.min() > 1 / RANGE and total.max() < RANGE):
            return None
        if self.stream.last is not None:
            gross = _run(kernels.sums, abs(self._spread).T @ risk, self._grid).total
            ratio = gross[: len(events)] / total
            if not keeps_digits(np.array([events @ ratio, ratio.max()]), self.events):
                return None
        expected = self._spread @ hazard
        expected *= risk
        loglik, score = float(numerator - value), ((self._observed - expected) @ x)[: self.width]
        if not (np.isfinite(loglik) and np.isfinite(score).all()):
            return None
        unused: Any = None  # there are no blocks
        plain = coef, loglik, score, use_offset, 1.0, unused, unused, None
        return _Point(*plain, risk=risk, expected=expected, sums=sums)

    def _moments(self, point: _Point) -> Sums:
        """The risk-weighted sums of the columns."""
        spread = self._spread.copy()
        spread.data *= point.risk.repeat(np.diff(spread.indptr))
        return _run(kernels.sums, spread.T @ self._x, self._grid)

    def _runs(self) -> list[slice]:
        step = max(_CHUNK // self._x.shape[1], 256)
        return [slice(lo, lo + step) for lo in range(0, len(self._x), step)]

    @np.errstate(over="ignore", invalid="ignore")
    def curve(self, point: Point) -> Point:
        if point.information is not None:
            return point
        assert isinstance(point, _Point)
        x, p, moments = self._x, self.width, self._moments(point)
        within = np.zeros((x.shape[1], x.shape[1]))
        for run in self._runs():
            within += x[run].T @ (point.expected[run, None] * x[run])
        total = (within - _run(kernels.between, point.sums, moments, self._grid.sets))[:p, :p]
        check_squares(total)
        self._curved = (point, moments) if point.use_offset else None
        squares = np.abs(within.diagonal()[:p])
        return replace(point, information=(total + total.T) / 2, squares=squares)

    def _with_moments(self, coef: Floats) -> tuple[_Point, Sums]:
        """The solver's last point serves once, if its closing step changed no risk materially."""
        kept, self._curved = self._curved, None
        if kept and np.abs((kept[0].coef - coef) * self.reach).max(initial=0) < 3e-7:
            return kept
        point = self.at(coef)
        return point, self._moments(point)

    def weighted_scores(self, coef: Floats, groups: Ints | None) -> Floats:
        """The score residuals times weight and frequency, by row or summed within groups."""
        (point, moments), stream, x = self._with_moments(coef), self.stream, self._x
        mean, slope = _run(kernels.slopes, point.sums, moments, self._grid)
        scores, residual = self._spread @ slope, self._observed - point.expected

        def fill(run: slice) -> None:
            part, events = scores[run], np.flatnonzero(stream.event[run])
            part *= -point.risk[run, None]
            part += residual[run, None] * x[run]
            part[events] -= self._observed[run][events, None] * mean[stream.slot[run][events]]

        each(fill, self._runs())
        return collect_scores(self, scores, groups)[:, : self.width]

    def expected_events(self, coef: Floats) -> Floats:
        """Those of one copy of each of the sample's rows, with its time after a competing event."""
        return collect_expected(self, self.at(coef).expected)

    def baseline(self, coef: Floats, *, with_mean: bool = False) -> Baseline:
        """The jumps of the cumulative subdistribution hazard."""
        point, slots = self.at(coef), len(self.stream.time)
        moments = self._moments(point) if with_mean else None
        table, mean = _run(kernels.jumps, point.sums, moments, self._grid.sets)
        means = None if mean is None else np.asarray(mean)[:slots, : self.width]
        return by_rising_time(self, coef, np.asarray(table)[:slots], means)
