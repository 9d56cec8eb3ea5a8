"""Firth's objective: the log partial likelihood plus half the log determinant of its information.

With I⁻¹ = LL′ held fixed, the added term has the gradient of tr(L′IL)/2. That trace is a sum of
second derivatives of the likelihood, one along each column of XL, so the gradient is a sum of p
third derivatives, each costing O(n) once its column is formed.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._core.likelihood import denominator
from coxjax._core.sets import RiskSets
from coxjax._core.sums import Sums, cell_sums, plain_risks, shifted_risks, slot_sums
from coxjax._engine.blocks import Block
from coxjax._engine.compiling import kernel
from coxjax._engine.estimate import Estimate
from coxjax._engine.fitting import equal_risks, starting_point, without_redundant
from coxjax._engine.likelihood import Likelihood
from coxjax._engine.newton import Metric, newton, updated
from coxjax._engine.passes import Point
from coxjax._engine.penalised import PenalisedPoint
from coxjax._engine.threads import as_ready
from coxjax._typing import Floats

_TOGETHER = 8  # columns of XL held at a time
_EXTENT = 1e30  # third derivatives raise the totals to powers that would soon overflow
_FLAT = 1e-10  # the squared length of the gradient, in standard errors, at a maximum


@kernel("shifted")
def _skew(sets: RiskSets, eta: Array, column: Array, shifted: bool) -> Array:
    """The gradient in eta of the information of one column."""

    def information(eta: Array) -> Array:
        _, risks = (shifted_risks if shifted else plain_risks)(eta, sets)
        powers = jnp.stack([jnp.ones_like(column), column, column * column], axis=1)
        total, dying = slot_sums(cell_sums(powers, risks, sets), risks, sets)
        # The sums, with their first and second derivatives along the column.
        sums, first, second = (Sums(total[:, k], dying[:, k]) for k in range(3))

        def slope(sums: Sums, along: Sums) -> Array:
            return jax.jvp(lambda sums: denominator(sums, sets), (sums,), (along,))[1]

        return jax.jvp(slope, (sums, first), (first, second))[1]

    return jax.grad(information)(eta)


class Firth:
    """The objective over the columns of `metric`, which must be all that are not redundant.

    The solver may be given a metric over fewer, to hold the others fixed. The added term's own
    curvature would cost O(np³), so a point's `information` estimates it from the steps so far.
    """

    def __init__(self, likelihood: Likelihood, metric: Metric) -> None:
        self.likelihood, self._basis, self.reach = likelihood, metric.basis, likelihood.reach
        self.width, self.events, self.unit = likelihood.width, likelihood.events, likelihood.unit
        self.largest_move = likelihood.largest_move
        self._blocks: dict[bool, Block] = {}

    def lift(self, plain: Point) -> PenalisedPoint | None:
        """Add the term to a point of the likelihood. None if no information is left there."""
        plain, basis = self.likelihood.curve(plain), self._basis
        assert plain.information is not None
        try:
            root = np.linalg.cholesky(basis.T @ plain.information @ basis)
        except np.linalg.LinAlgError:
            return None
        score = plain.score + self._gradient(plain, np.linalg.solve(root, basis.T))
        loglik = plain.loglik + float(np.log(root.diagonal()).sum())  # less a constant
        point = PenalisedPoint(plain, loglik, score, plain.information)
        return point if np.isfinite(score).all() else None

    def at(self, coef: Floats) -> PenalisedPoint:
        point = self.lift(self.likelihood.at(coef))
        if point is None:
            raise ValueError(
                "The information is singular at these coefficients, so Firth's penalty is "
                "infinite. Give an init nearer to 0, and look for extreme offsets."
            )
        return point

    def step(self, origin: PenalisedPoint, coef: Floats) -> PenalisedPoint | None:
        """The new point's curvature is its information plus the old excess, updated by BFGS."""
        plain = self.likelihood.step(origin.plain, coef)
        point = None if plain is None else self.lift(plain)
        if point is None:
            return None
        assert point.information is not None and origin.information is not None
        assert origin.plain.information is not None
        curvature: Floats = point.information + origin.information - origin.plain.information
        margin = self._basis.T @ (curvature - point.information / 10) @ self._basis
        if np.linalg.eigvalsh(margin).min(initial=1) <= 0:
            curvature = point.information
        change, fall = coef - origin.coef, origin.score - point.score
        if change @ point.information @ change < _FLAT * 1e-6:  # the fall is only rounding
            return replace(point, information=curvature)
        return replace(point, information=updated(curvature, change, fall))

    def curve(self, point: PenalisedPoint) -> PenalisedPoint:
        return point

    def maximum(self, start: Floats, metric: Metric, max_iter: int) -> PenalisedPoint | None:
        """The maximum over the columns of `metric`, the rest held at `start`; None if not found."""
        first = self.lift(self.likelihood.at(start))
        if first is None:
            return None
        point = newton(
            self, first, metric, max_iter=max_iter, few_hessians=False, on_step=lambda loglik: None
        ).point
        return point if self.flat(point, metric) else None

    def flat(self, point: PenalisedPoint, metric: Metric) -> bool:
        """Whether the gradient vanishes over the columns of `metric`."""
        assert point.plain.information is not None
        cov = metric.covariance(point.plain.information)
        return bool(point.score @ cov @ point.score < _FLAT * max(self.unit, 1))

    def _gradient(self, plain: Point, directions: Floats) -> Floats:
        columns, stable = self.likelihood.columns, plain.blocks.shifted or plain.extent > _EXTENT
        if stable not in self._blocks:
            (self._blocks[stable],) = self.likelihood.as_one_block(stable=stable).parts
        sets, x = self._blocks[stable].sets, columns.x[:, : self.width]
        eta, total = x @ plain.coef + columns.offset, np.zeros(len(x))
        for lo in range(0, len(directions), _TOGETHER):
            some = directions[lo : lo + _TOGETHER] @ x.T
            total += sum(as_ready(lambda z: np.asarray(_skew(sets, eta, z, stable)), some))
        return total @ x / 2


def maximise_firth(
    likelihood: Likelihood,
    *,
    init: Floats | None,
    max_iter: int,
    on_step: Callable[[float], None],
) -> tuple[Estimate, float]:
    """The estimate, with the likelihood's own derivatives, and the objective's gain over `init`."""
    equal = equal_risks(likelihood)
    init = np.zeros(likelihood.width) if init is None else init
    redundant, metric, init = without_redundant(equal, init, max_iter)
    objective = Firth(likelihood, metric)
    start = objective.lift(starting_point(likelihood, equal, init)) or objective.at(init)
    point, iterations, _, _ = newton(
        objective, start, metric, max_iter=max_iter, few_hessians=False, on_step=on_step
    )
    plain = point.plain
    assert plain.information is not None
    estimate = Estimate(
        coef=plain.coef,
        init=init,
        loglik=plain.loglik,
        loglik_init=start.plain.loglik,
        score=plain.score,
        information=plain.information,
        cov=metric.covariance(plain.information),
        redundant=redundant,
        infinite=np.zeros_like(redundant),
        iterations=iterations,
        converged=objective.flat(point, metric) and max_iter > 0,
    )
    return estimate, point.loglik - start.loglik
