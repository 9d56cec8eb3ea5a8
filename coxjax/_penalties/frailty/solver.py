"""The coefficients and effects at given variances: Newton steps, by conjugate gradients.

With ν = 1/θ, an effect w costs ν·w²/2 if it is Gaussian, and ν·(exp(w) − 1 − w) if exp(w) is gamma.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from coxjax._engine.effects import Border, GroupEffects, Hessian, conjugate_gradients
from coxjax._engine.likelihood import Point
from coxjax._engine.newton import Metric, OnStep, Outcome, line_search, newton
from coxjax._engine.objective import Objective, Penalty
from coxjax._typing import Bools, Floats

_SERIES = 30.0  # from here Stirling's series is exact, and differences of log-gammas are not
_LOG_ROOT = np.log(2 * np.pi) / 2
_TOLERANCE = 1e-9  # on the decrement; the step that it measures is still taken
_STILL = 1e-4  # nor may that step move an effect further than this
_LONGEST = 50.0  # no effect is tried further off than this
_STALE = 1.0  # a change in the predictor after which the preconditioner is made afresh
_ANCHOR = 1e-10  # damping that keeps infinite coefficients from running on into rounding


def costs(effects: Floats, gamma: Bools) -> Floats:
    """Three rows: each effect's penalty at θ = 1, its slope and its curvature."""
    excess = np.expm1(effects * gamma)
    value = np.where(gamma, excess - effects, effects * effects / 2)
    return np.stack([value, np.where(gamma, excess, effects), excess + 1])


def _remainder(z: Floats) -> Floats:
    """log Γ(z) less Stirling's approximation."""
    from scipy.special import gammaln

    u = 1 / z**2
    series = (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u / 1680))) / z
    return np.where(z > _SERIES, series, gammaln(z) - (z - 0.5) * np.log(z) + z - _LOG_ROOT)


def _skew(z: Floats) -> Floats:
    """log z − ψ(z): how far the mean of log X lies below log(mean X), if X is gamma of shape z."""
    from scipy.special import digamma

    u = 1 / z**2
    series = 0.5 / z + u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u / 240)))
    return np.where(z > _SERIES, series, np.log(z) - digamma(z))


def gamma_volume(theta: float, events: Floats) -> float:
    """What turns the penalised likelihood into the integrated one, given each group's events d.

    It is Σ d + ν·log ν − (ν + d)·log(ν + d) + log Γ(ν + d) − log Γ(ν), without the cancellation.
    """
    shape = np.array(1 / theta)
    return float(
        np.sum(_remainder(shape + events) - _remainder(shape) - np.log1p(theta * events) / 2)
    )


def gamma_balance(theta: float, events: Floats, extra: Floats | float) -> float:
    """The value of Σ(exp(w) − 1 − w) at which the integrated likelihood is level in θ.

    By the envelope theorem, the coefficients and effects may be held still in that derivative.
    Given the data, exp(w) has the shape ν + d. Another term's unknown effects add `extra` to the
    variance of w, which is about one over the shape.
    """
    shape = 1 / (1 / (1 / theta + events) + extra)
    return float(np.sum(_skew(np.array(1 / theta)) - _skew(shape)))


class FrailtyPenalty(Penalty):
    """Minus the log density of the effects, plus a penalty on the coefficients before them."""

    def __init__(self, variances: Floats, gamma: Bools, others: Penalty) -> None:
        self._gamma, self._others, self._count = gamma, others, len(variances)
        self.precision = np.divide(1, variances, out=np.zeros(self._count), where=variances > 0)
        self._known: tuple[Floats, Floats] | None = None

    def costs(self, parameters: Floats) -> Floats:
        """Those of the effects at θ = 1, with their slopes and curvatures."""
        known = self._known
        if known is None or known[0] is not parameters:
            known = self._known = parameters, costs(parameters[-self._count :], self._gamma)
        return known[1]

    @np.errstate(over="ignore", invalid="ignore")  # overflow shows in the value
    def slope(self, coef: Floats) -> tuple[float, Floats]:
        (value, slope), cost = self._others.slope(coef[: -self._count]), self.costs(coef)
        return value + float(self.precision @ cost[0]), np.append(slope, self.precision * cost[1])

    def curvature(self, coef: Floats) -> Floats:
        """The coefficients' block. The effects' is the diagonal `stiffness`."""
        return self._others.curvature(coef[: -self._count])

    def stiffness(self, parameters: Floats) -> Floats:
        """Infinite where θ is 0."""
        return np.where(self.precision > 0, self.precision * self.costs(parameters)[2], np.inf)


class ConjugateSteps:
    """`Steps` for one penalty after another. Each search starts from the end of the one before."""

    def __init__(
        self, grouped: GroupEffects, coef: Floats, metric: Metric, infinite: Bools
    ) -> None:
        self.grouped, self._metric, self.iterations = grouped, metric, 0
        self._last = grouped.objective.at(np.append(coef, np.zeros(grouped.count)))
        self._anchor = np.diag(_ANCHOR * infinite * metric.scale**2)
        self._border: tuple[Floats, Border] | None = None

    def solve(self, penalty: FrailtyPenalty, max_iter: int, on_step: OnStep | None) -> Outcome:
        """Maximise. An effect whose variance is 0 stays at 0."""
        self._penalty = penalty
        self._objective: Objective = self.grouped.objective.penalised(penalty)
        start = self._last.coef * np.append(np.ones(self.grouped.width), penalty.precision > 0)
        if not np.array_equal(start, self._last.coef):
            self._last = self.grouped.objective.at(start)
        outcome = newton(self, self._objective.less_penalties(self._last), max_iter, on_step)
        self._last, self.iterations = outcome.point.plain, self.iterations + outcome.iterations
        return outcome

    def hessian(
        self, point: Point, penalty: FrailtyPenalty, border: Border | None = None
    ) -> Hessian:
        """H at a point; exact throughout, unless an old `border` is given."""
        expansion, bend = point.plain.state, penalty.curvature(point.coef)
        if border is not None:
            bend = bend + self._anchor
        border = border or Border(self.grouped, expansion)
        stiffness = penalty.stiffness(point.coef)
        return Hessian(self.grouped, expansion, border, bend, stiffness, self._metric)

    def plan(self, point: Point, iteration: int) -> tuple[Point, Bools | None]:
        """Newton's step is found the more exactly the nearer the top is."""
        objective, p = self._objective, self.grouped.width
        if (
            self._border is None
            or (np.abs(point.coef - self._border[0]) * objective.reach).max() > _STALE
        ):
            self._border = point.coef, Border(self.grouped, point.plain.state)
        hessian, gradient = (
            self.hessian(point, self._penalty, self._border[1]),
            point.score[:, None],
        )
        rough = float(point.score @ hessian.approximate(gradient)[:, 0])
        tolerance = min(max(np.sqrt(abs(rough) / objective.unit), 1e-4), 0.03)
        step, _ = conjugate_gradients(hessian.times, hessian.approximate, gradient, tolerance)
        self._step = step[:, 0]
        flat = point.score @ self._step < _TOLERANCE * objective.unit
        near = flat and np.abs(self._step[p:]).max() < _STILL
        return point, np.zeros(objective.width, bool) if near else None

    def take(self, point: Point) -> Point | None:
        if not np.isfinite(self._step).all():
            return None
        variants = partial(_variants, self.grouped.width)
        return line_search(self._objective, point, self._step, variants=variants)[0]

    finish = take


def _variants(width: int, change: Floats) -> Iterator[Floats]:
    """What to try for one length of a step.

    Where a risk is too low by a factor, Newton's step is that factor rather than its logarithm. So
    the part of an effect's step beyond 1 is first tried on the log scale. The step as it stands is
    better when the effects only make up for a change in the coefficients.
    """
    far = width + np.flatnonzero(np.abs(change[width:]) > 1)
    if len(far):
        bent = change.copy()
        bent[far] = np.sign(change[far]) * (1 + np.log(np.abs(change[far])))
        yield bent
    if np.abs(change[width:]).max() < _LONGEST:
        yield change
