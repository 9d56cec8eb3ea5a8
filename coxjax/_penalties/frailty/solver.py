"""The coefficients and effects at given variances: Newton steps, by conjugate gradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from coxjax._engine.effects import EffectsLikelihood
from coxjax._engine.joint import Border, Hessian, conjugate_gradients
from coxjax._engine.newton import Metric
from coxjax._engine.penalised import Penalty
from coxjax._engine.surface import Spot
from coxjax._penalties.frailty.distributions import costs
from coxjax._typing import Bools, Floats

_TOLERANCE = 1e-9  # on the decrement; the step that it measures is still taken
_STILL = 1e-4  # nor may that step move an effect further than this
_LONGEST = 50.0  # no effect is tried further off than this
_STALE = 1.0  # a change in the predictor after which the preconditioner is made afresh
_ANCHOR = 1e-10  # damping that keeps infinite coefficients from running on into rounding


@dataclass(frozen=True)
class State:
    """The penalised likelihood at some coefficients and effects."""

    parameters: Floats
    spot: Spot
    score: Floats  # of the likelihood alone
    costs: Floats  # of the effects at θ = 1, with their slopes and curvatures
    objective: float
    gradient: Floats
    penalty: Floats  # the curvature of the coefficients' penalty
    stiffness: Floats  # that of the effects'; infinite where θ is 0


class Solver:
    """Each solution starts from the one before."""

    def __init__(
        self,
        grouped: EffectsLikelihood,
        gamma: Bools,
        start: Floats,
        metric: Metric,
        infinite: Bools,
    ) -> None:
        self.grouped, self._gamma, self._metric = grouped, gamma, metric
        self.parameters, self.iterations = start, 0
        self._reach = grouped.likelihood.columns.reach
        self._anchor = np.diag(_ANCHOR * infinite * metric.scale**2)
        self._known: tuple[Floats, Spot, Floats, Floats] | None = None
        self._border: tuple[Floats, Border] | None = None

    def hessian(self, state: State, border: Border | None = None) -> Hessian:
        """H at a state; exact throughout, unless an old `border` is given."""
        border = border or Border(self.grouped, state.spot)
        curvatures = state.penalty, state.stiffness
        return Hessian(self.grouped, state.spot, border, *curvatures, self._metric)

    def solve(
        self, variances: Floats, penalty: Penalty, max_iter: int, on_step: Callable[[float], None]
    ) -> tuple[State, bool]:
        """Maximise, given the variance of each effect; and say whether that converged."""
        p, unit = self.grouped.width, self.grouped.likelihood.unit
        precision = np.divide(1, variances, out=np.zeros(len(variances)), where=variances > 0)

        def evaluate(parameters: Floats) -> State:
            return self._state(parameters, precision, penalty)

        state = evaluate(self.parameters * np.append(np.ones(p), variances > 0))
        for _ in range(max_iter):
            step = self._direction(state)
            decrement = float(state.gradient @ step)
            if not np.isfinite(decrement):
                break
            near = decrement < _TOLERANCE * unit and np.abs(step[p:]).max() < _STILL
            after = self._advance(state, step, evaluate)
            if after is not None:
                state, self.parameters = after, after.parameters
                self.iterations += 1
                on_step(state.spot.loglik)
            if near or after is None:
                return state, near
        return state, False

    @np.errstate(over="ignore", invalid="ignore")  # overflow shows in the objective
    def _state(self, parameters: Floats, precision: Floats, penalty: Penalty) -> State:
        p = self.grouped.width
        if self._known is None or not np.array_equal(self._known[0], parameters):
            spot, score = self.grouped.at(parameters)
            self._known = parameters, spot, score, costs(parameters[p:], self._gamma)
        _, spot, score, cost = self._known
        value, slope = penalty.slope(parameters[:p])
        objective = spot.loglik - value - float(precision @ cost[0])
        gradient = score - np.append(slope, precision * cost[1])
        bend = penalty.curvature(parameters[:p]) if np.isfinite(value) else np.zeros((p, p))
        stiffness = np.where(precision > 0, precision * cost[2], np.inf)
        return State(parameters, spot, score, cost, objective, gradient, bend, stiffness)

    def _direction(self, state: State) -> Floats:
        """Newton's step, found the more exactly the nearer the top is."""
        p = self.grouped.width
        if self._border is not None:
            moved = np.abs(state.parameters - self._border[0])
            if max((moved[:p] * self._reach).max(initial=0), moved[p:].max()) > _STALE:
                self._border = None
        if self._border is None:
            self._border = state.parameters, Border(self.grouped, state.spot)
        damped = replace(state, penalty=state.penalty + self._anchor)
        hessian, gradient = self.hessian(damped, self._border[1]), state.gradient[:, None]
        rough = float(state.gradient @ hessian.approximate(gradient)[:, 0])
        tolerance = min(max(np.sqrt(abs(rough) / self.grouped.likelihood.unit), 1e-4), 0.03)
        step, _ = conjugate_gradients(hessian.times, hessian.approximate, gradient, tolerance)
        return step[:, 0]

    def _advance(
        self, origin: State, step: Floats, evaluate: Callable[[Floats], State]
    ) -> State | None:
        """Take as much of the step as gains."""
        slope = float(origin.gradient @ step)
        rounding = 1e-13 * (abs(origin.objective) + self.grouped.likelihood.events)
        for change in _trials(step, self.grouped.width):
            trial = evaluate(origin.parameters + change)
            gain = trial.objective - origin.objective
            # Near the top the gain is lost in rounding, but the slope still tells.
            if np.isfinite(gain) and (
                gain > 1e-4 * abs(origin.gradient @ change) + rounding
                or (abs(gain) < 1e3 * rounding and trial.gradient @ step > -0.5 * slope)
            ):
                return trial
        return None


def _trials(step: Floats, width: int) -> Iterator[Floats]:
    """Ever shorter changes along a step.

    Where a risk is too low by a factor, Newton's step is that factor rather than its logarithm. So
    the part of an effect's step beyond 1 is first tried on the log scale. The step as it stands is
    better when the effects only make up for a change in the coefficients.
    """
    for fraction in 0.3 ** np.arange(40):
        change = fraction * step
        far = width + np.flatnonzero(np.abs(change[width:]) > 1)
        if len(far):
            bent = change.copy()
            bent[far] = np.sign(change[far]) * (1 + np.log(np.abs(change[far])))
            yield bent
        if np.abs(change[width:]).max() < _LONGEST:
            yield change
