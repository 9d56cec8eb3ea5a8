"""The elastic net's objective, and the proximal steps that follow its maximum from λ to λ."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coxjax._design.matrix import ArrayMatrix
from coxjax._design.sample import Sample
from coxjax._engine.columns import ColumnMajor
from coxjax._engine.fitting import maximise
from coxjax._engine.likelihood import Point
from coxjax._engine.newton import line_search, newton
from coxjax._engine.objective import Objective, Penalty, objective_for
from coxjax._penalties.net.quadratic import Curvature, Square, Wide, minimise
from coxjax._typing import Bools, Floats, Ints

_CACHED = 2**17  # values worked on at a time
_READ = 2**22  # values read at a time: each read visits every term, so reads must be few
_CONSTANT = 1e-10  # a fold leaves a column constant if it leaves this share of its spread
_SLOPE, _STEP = 1e-7, 1e-6  # converged: no violation, and no next step, is larger than these
_ROUNDING = 1e-13
_FEWEST_ADMITTED = 32
_COLUMNS_PER_PASS = 16  # the information of this many more columns costs one more iteration


class NetPenalty(NamedTuple):
    """The penalty is λ·Σ factor·(l1_ratio·|c| + (1 − l1_ratio)·c²/2), for c = b or b·sd."""

    l1_ratio: float
    factors: Floats
    standardize: bool


class ScaledModel:
    """A sample's columns, centred and scaled, with its likelihood and the penalty's weights.

    A coefficient here is the user's times `spread`. The weights are per event, so that the
    information and the slopes are near 1 whatever the size of the data.
    """

    def __init__(self, sample: Sample, ties: str, penalty: NetPenalty) -> None:
        self.sample, self.penalty, self._ties = sample, penalty, ties
        x, reach, self.spread, self._shift = _scaled_columns(sample)
        self.free = np.flatnonzero(penalty.factors == 0)
        objective = objective_for(replace(sample, x=ArrayMatrix(x[self.free].T)), ties)
        self.matrix = ColumnMajor(x, reach, objective.layout)
        self._weigh(objective, sample.copies)

    def _weigh(self, objective: Objective, copies: Floats) -> None:
        self.objective = objective  # of the unpenalised columns alone
        self.events, self.n = objective.events, copies.sum()
        ratio, factors, standardize = self.penalty
        self.usable = self.matrix.reach > 0
        scale: Floats = np.reciprocal(self.spread)
        if standardize:
            weights = self.sample.weights
            scale = self._deviations(copies if weights is None else copies * weights)
            self.usable &= scale > _CONSTANT
        self.slope = self.n / self.events * factors * scale  # of the lasso at λ = 1
        self.l1, self.l2 = ratio * self.slope, (1 - ratio) * self.slope * scale

    def without(self, held: Floats) -> "ScaledModel":
        """The model with so many copies of each row left out, sharing the columns and the sort."""
        other, kept, rows = copy(self), self.sample.copies - held, self.objective.rows
        weight = rows.weight * rows.place(kept / self.sample.copies)
        other._weigh(self.objective.with_rows(rows.reweighted(weight, rows.place(kept))), kept)
        return other

    def _deviations(self, weight: Floats) -> Floats:
        """Each column's standard deviation, as it was before the strata were centred."""
        share, strata = weight / weight.sum(), self.sample.strata
        deviations = np.empty(self.matrix.width)
        for run in _runs(self.matrix.width, len(weight), _CACHED):
            x = self.matrix.x[run]
            x = x if strata is None else x + self._shift[run][:, strata.codes]
            x = x - np.einsum("ji,i->j", x, share)[:, None]
            deviations[run] = np.sqrt(np.einsum("ji,ji,i->j", x, x, share))
        return deviations

    def loglik(self, matrix: ColumnMajor, coef: Floats) -> float:
        """The log likelihood with these coefficients for some of the columns."""
        eta = matrix.times(coef, offset=self.objective.matrix.held_offset)
        return self.objective.expand()(eta).loglik

    def saturated(self) -> float:
        """The bound on the log likelihood, where each time's events share all of the risk."""
        from scipy.special import gammaln

        rows = self.objective.rows
        weight, deaths = (v[rows.events > 0] for v in (rows.events, rows.deaths))
        efron = gammaln(deaths + 1) / deaths - np.log(deaths)
        return -float(weight @ (np.log(weight) + (self._ties == "efron") * efron))


def _runs(count: int, length: int, values: int) -> Iterator[slice]:
    step = max(values // length, 1)
    return (slice(lo, min(lo + step, count)) for lo in range(0, count, step))


def _scaled_columns(sample: Sample) -> tuple[Floats, Floats, Floats, Floats]:
    """The transposed design, its reach, its divisors, and what was taken from each stratum.

    One of a stratum's own values is subtracted first, so that a constant becomes exactly 0.
    """
    n, p = sample.x.shape
    x, reach, spread = np.empty((p, n)), np.empty(p), np.empty(p)
    for run in _runs(n, p, _READ):
        x[:, run] = sample.x.rows(run.start, run.stop).T
    codes = np.zeros(1, int) if sample.strata is None else sample.strata.codes
    shift = x[:, np.unique(codes, return_index=True)[1]]
    for run in _runs(p, n, _CACHED):
        part = x[run]
        part -= shift[run][:, codes]
        part -= part.mean(axis=1, keepdims=True)
        most = np.maximum(part.max(axis=1), -part.min(axis=1))
        constant = most == 0
        part /= (most + constant)[:, None]  # so that the squares cannot overflow
        size = np.sqrt(np.einsum("ji,ji->j", part, part) / n) + constant
        part /= size[:, None]
        reach[run], spread[run] = ~constant / size, (most + constant) * size
    return x, reach, spread, (shift - shift[:, :1]) / spread[:, None]


_LEAST_L1_RATIO = 1e-3  # no λ empties a ridge, so its grid begins as if it had this much lasso


@dataclass(frozen=True, eq=False)
class ElasticNet(Penalty):
    """events·Σ (l1·|b| + l2·b²/2)."""

    l1: Floats
    l2: Floats
    events: float

    def slope(self, coef: Floats) -> tuple[float, Floats]:
        lasso, ridge = self.l1 * np.sign(coef), self.l2 * coef
        return self.events * float((lasso + ridge / 2) @ coef), self.events * (lasso + ridge)

    def curvature(self, coef: Floats) -> Floats:
        return np.diag(self.events * self.l2)

    def at(self, plain: Point) -> tuple[float, Floats]:
        """At 0 any slope up to l1 is a gradient, and the one nearest the likelihood's is taken.

        So a point's score tells how far each coefficient is from optimal.
        """
        (value, gradient), most = self.slope(plain.coef), self.events * self.l1 * (plain.coef == 0)
        return value, gradient + np.minimum(np.maximum(plain.score, -most), most)


class ProximalSteps:
    """`Steps` to the elastic net of a quadratic, for one λ after another.

    It starts with only the unpenalised columns fitted, and brings others into play as needed.
    `point` is the likelihood's, over the `columns` in play, and `matrix` holds those.
    """

    def __init__(self, model: ScaledModel, max_iter: int) -> None:
        self.model, self._max_iter = model, max_iter
        null = maximise(model.objective, init=None, max_iter=100)
        self.infinite, self.redundant = model.free[null.infinite], model.free[null.redundant]
        self.columns: Ints = model.free[~null.redundant]
        self.matrix = model.matrix.chosen(self.columns)
        self._plain = model.objective.with_columns(self.matrix)
        self.point = self._plain.at(null.coef[~null.redundant])
        self._score = model.matrix.transposed(self.point.state.gradient)  # of all the columns
        waiting = self._waiting = model.usable & (model.penalty.factors > 0)
        pull = np.abs(self._score[waiting]) / model.events
        pull[pull < _ROUNDING] = 0
        ratio = max(model.penalty.l1_ratio, _LEAST_L1_RATIO)
        self._lambda = self.largest = float((pull / model.slope[waiting]).max(initial=0)) / ratio
        self._before: tuple[float, Point, Floats] | None = None
        self._curvature: Curvature = Square(self.point.state, model.events, np.empty(0, int))
        self._refresh(self.point)

    @np.errstate(over="ignore", invalid="ignore")  # a step that overflows is refused
    def solve(self, lam: float) -> bool:
        """Move `point` to the maximum at `lam`, and tell whether it got there."""
        origin, left = (self._lambda, self.point, self._score), self._max_iter
        self._admit(2 * lam - self._lambda if lam > self._lambda / 2 else lam)  # the strong rule
        start = self._extrapolated(self._penalised(lam), lam)
        while True:
            self._worst, self._taken = np.inf, 0
            outcome = newton(self, start, left)
            self.point, left = outcome.point.plain, left - outcome.iterations
            if self._waiting.any():
                self._score = self.model.matrix.transposed(self.point.state.gradient)
            if not (self._settled and self._admit(lam)):
                break
            start = self._penalised(lam)
        self._before, self._lambda = origin, lam
        return self._settled

    def plan(self, point: Point, iteration: int) -> tuple[Point, Bools | None]:
        """The information is taken again if it fails, or if the steps since have cost as much."""
        worst = np.abs(point.score).max(initial=0) / self.model.events
        dear = self._spent > min(self.matrix.x.shape) / _COLUMNS_PER_PASS
        if (worst > _SLOPE and dear) or worst > 0.7 * self._worst:
            self._refresh(point.plain)
        self._worst, self._settled = worst, worst < _ROUNDING
        if not self._settled:
            self._step = self._target(point.coef, point.plain.score) - point.coef
            self._settled = worst < _SLOPE and np.abs(self._step).max() < _STEP
        return point, np.zeros(len(point.coef), bool) if self._settled else None

    def take(self, point: Point) -> Point | None:
        after, _ = line_search(self._objective, point, self._step)
        if after is None and self._taken_at is not point.plain.state:
            self._refresh(point.plain)
            after, self._worst = point, np.inf
        self._taken += 1
        self._spent += self._taken > 2
        return after

    def finish(self, point: Point) -> None:
        """The last step is too short to be worth a pass."""

    def _penalised(self, lam: float) -> Point:
        """Set the objective to that of `lam` over the columns in play, and give `point` on it."""
        model, columns = self.model, self.columns
        self._net = ElasticNet(lam * model.l1[columns], lam * model.l2[columns], model.events)
        self._objective = self._plain.penalised(self._net)
        return self._objective.less_penalties(self.point)

    def _target(self, coef: Floats, score: Floats) -> Floats:
        """The maximum, if the likelihood were a quadratic with this score."""
        net = self._net
        return minimise(self._curvature, coef, score / net.events - net.l2 * coef, net.l1, net.l2)

    def _extrapolated(self, start: Point, lam: float) -> Point:
        """After a first step that allows for the error which the information made on the last."""
        if self._before is None or not len(self.columns):
            return start
        last, before, now = self._before[0], self._widened(*self._before[1:]), self.point
        if not 0 < self._lambda - lam < 2 * (last - self._lambda):
            return start
        foreseen = self.model.events * self._curvature.times(now.coef - before.coef)
        error = (now.score - before.score + foreseen) * (self._lambda - lam) / (last - self._lambda)
        trial = self._objective.step(start, self._target(now.coef, now.score + error))
        rounding = 100 * _ROUNDING * (abs(start.loglik) + self.model.events)
        return trial if trial is not None and trial.loglik >= start.loglik - rounding else start

    def _admit(self, lam: float) -> bool:
        """Bring in the columns that would leave 0 at `lam`; if they are many, the keenest."""
        model, pull = self.model, np.abs(self._score) / self.model.events
        new = np.flatnonzero(self._waiting & (pull >= lam * model.l1))
        if not len(new):
            return False
        if len(self.columns) > len(pull) / 2:  # checking the rest would cost as much as having them
            new = np.flatnonzero(self._waiting)
        elif model.penalty.l1_ratio:
            keenest = np.argsort(-pull[new] / model.l1[new], kind="stable")
            new = new[keenest[: max(_FEWEST_ADMITTED, np.count_nonzero(self.point.coef))]]
        self._waiting[new], self.columns = False, np.append(self.columns, new)
        self.matrix = model.matrix.chosen(self.columns, self.matrix)
        self._plain = model.objective.with_columns(self.matrix)
        self.point = self._widened(self.point, self._score)
        if self._is_wide() and not isinstance(self._curvature, Wide):
            self._refresh(self.point)
        else:
            self._curvature.extend(self.matrix)
        return True

    def _widened(self, point: Point, score: Floats) -> Point:
        """A point from when fewer columns were in play, given the `score` of all of them there."""
        if not len(new := self.columns[len(point.coef) :]):
            return point
        coef = np.append(point.coef, np.zeros(len(new)))
        return replace(point, coef=coef, score=np.append(point.score, score[new]))

    def _is_wide(self) -> bool:
        """A lasso keeps fewer columns than rows, but a ridge may keep them all."""
        count, rows = self.matrix.x.shape
        return self.model.penalty.l1_ratio < 1 and count > max(3 * rows, 256)

    def _refresh(self, plain: Point) -> None:
        """Take the information afresh, at this point."""
        old, model = self._curvature, self.model
        if self._is_wide():
            self._curvature = Wide(plain.state, model.events, model.objective.layout)
        else:
            assert isinstance(old, Square)
            self._curvature = Square(plain.state, model.events, old.order)
        self._curvature.extend(self.matrix)
        self._taken_at, self._spent = plain.state, 0
