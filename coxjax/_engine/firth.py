"""Firth's correction: the log likelihood plus half the log determinant of its information.

With I⁻¹ = LL′ held fixed, the added term has the gradient of tr(L′IL)/2. That trace is a sum of
second derivatives of the likelihood, one along each column of XL, so the gradient is a sum of p
third derivatives, each costing O(n) once its column is formed.
"""

from dataclasses import replace

import numpy as np

from coxjax._engine.fitting import Estimate, climb, equal_risks, starting_point, without_redundant
from coxjax._engine.likelihood import Expansion, Point
from coxjax._engine.newton import Metric, OnStep, Outcome, updated
from coxjax._engine.objective import Objective, Penalty
from coxjax._typing import Floats

_FLAT = 1e-10  # the squared length of the gradient, in standard errors, at a maximum


class Firth(Penalty):
    """The term over the columns of `metric`, which must be all that are not redundant.

    Its own curvature would cost O(np³), so it is estimated from the steps so far.
    """

    steady = reads_information = True

    def __init__(self, objective: Objective, metric: Metric) -> None:
        self._plain, self._basis = objective, metric.basis

    def slope(self, coef: Floats) -> tuple[float, Floats]:
        return self.at(self._plain.with_information(self._plain.at(coef)))

    def curvature(self, coef: Floats) -> Floats:
        return np.zeros((len(coef), len(coef)))

    def at(self, plain: Point) -> tuple[float, Floats]:
        """Less a constant. It is infinite where no information is left."""
        assert plain.information is not None
        if isinstance(plain.state, Expansion) and (own := plain.state.corrected):
            return plain.loglik - own.loglik, plain.score - own.score
        try:
            root = np.linalg.cholesky(self._basis.T @ plain.information @ self._basis)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(len(plain.coef))
        skew = self._plain.likelihood.skew(plain, np.linalg.solve(root, self._basis.T).T)
        return -float(np.log(root.diagonal()).sum()), -skew / 2

    def after_step(self, origin: Point, point: Point) -> Point:
        """The new point's curvature is its information plus the old excess, updated by BFGS."""
        own = point.plain.information
        assert not (own is None or origin.information is None or origin.plain.information is None)
        curvature: Floats = own + origin.information - origin.plain.information
        margin = self._basis.T @ (curvature - own / 10) @ self._basis
        if np.linalg.eigvalsh(margin).min(initial=1) <= 0:
            curvature = own
        change, fall = point.coef - origin.coef, origin.score - point.score
        if change @ own @ change >= _FLAT * 1e-6:  # else the fall is only rounding
            curvature = updated(curvature, change, fall)
        return replace(point, information=curvature, squares=point.plain.squares)


def firth_maximum(
    objective: Objective, start: Point, metric: Metric, max_iter: int, on_step: OnStep | None = None
) -> Outcome | None:
    """Search over the columns of `metric`. None if there is no information at the start.

    The curvature is only an estimate, so the verdict is whether the gradient vanishes.
    """
    if not (np.isfinite(start.loglik) and np.isfinite(start.score).all()):
        return None
    point, iterations, _, infinite = climb(objective, start, metric, max_iter, on_step)
    assert point.plain.information is not None
    left = point.score @ metric.covariance(point.plain.information) @ point.score
    flat = bool(left < _FLAT * max(objective.unit, 1))
    return Outcome(point, iterations, flat and max_iter > 0, np.zeros_like(infinite))


def maximise_firth(
    plain: Objective, *, init: Floats | None, max_iter: int, on_step: OnStep | None
) -> tuple[Estimate, float]:
    """The estimate, with the likelihood's own derivatives, and the objective's gain over `init`."""
    equal = equal_risks(plain)
    init = np.zeros(plain.width) if init is None else init
    redundant, metric, init = without_redundant(equal, init, max_iter)
    objective = plain.penalised(Firth(plain, metric))
    start = objective.less_penalties(starting_point(plain, equal, init))
    if (outcome := firth_maximum(objective, start, metric, max_iter, on_step)) is None:
        raise ValueError(
            "The information is singular at these coefficients, so Firth's penalty is infinite. "
            "Give an init nearer to 0, and look for extreme offsets."
        )
    assert outcome.point.plain.information is not None
    cov = metric.covariance(outcome.point.plain.information)
    return Estimate.of(outcome, start, redundant, cov), outcome.point.loglik - start.loglik
