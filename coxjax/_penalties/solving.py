"""The inner fit of a model whose penalties are all on its coefficients."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from coxjax._display import listed
from coxjax._engine.estimate import Estimate
from coxjax._engine.fitting import is_large, starting_point
from coxjax._engine.likelihood import Likelihood
from coxjax._engine.newton import Metric, Outcome, newton
from coxjax._engine.passes import Point
from coxjax._engine.penalised import PenalisedLikelihood, PenalisedPoint
from coxjax._engine.rank import redundant_columns
from coxjax._errors import DataError
from coxjax._inference.penalised import term_df
from coxjax._penalties.functions import Total
from coxjax._typing import Bools, Floats, Ints

_FLAT = 1e-8  # a coefficient's squared gradient, over its information, at a maximum


def _undetermined(equal: Point, penalty: Total, coef: Floats) -> Bools:
    """The columns that neither the data nor the penalty tell from earlier ones."""
    assert equal.information is not None and equal.squares is not None
    stiffness = penalty.stiffness(coef, tempered=True)
    return redundant_columns(equal.information + stiffness, equal.squares + stiffness.diagonal())


def metric_of(matrix: Floats, free: Bools) -> Metric:
    """A `Metric`, even if so light a penalty holds some columns apart that rounding hides it."""
    try:
        return Metric(matrix, free)
    except np.linalg.LinAlgError:
        return Metric(matrix + np.diag(1e-10 * matrix.diagonal()), free)


@dataclass(frozen=True, eq=False)
class Solved:
    """What the outer loop reads from a fit: a `tuning.Solution`."""

    loglik: float
    information: Floats
    cov: Floats
    columns: Sequence[Ints]  # of each tuned term

    def df(self, term: int) -> float:
        own = self.columns[term]
        rows = self.cov[own]
        return term_df(rows[:, own], rows @ self.information @ rows.T)

    def equation(self, term: int) -> float:
        raise ValueError("Only a frailty's theta can be chosen by ML or REML.")


@dataclass(frozen=True, eq=False)
class Fitted:
    """The end of one search."""

    outcome: Outcome[PenalisedPoint]
    penalty: Total
    metric: Metric

    @cached_property
    def cov(self) -> Floats:
        """H⁻¹."""
        assert self.outcome.point.information is not None
        return self.metric.covariance(self.outcome.point.information)


class Solver:
    """Maximises a likelihood under one penalty after another, each time from the last maximum."""

    def __init__(
        self,
        likelihood: Likelihood,
        equal: Point,
        penalty: Total,
        init: Floats | None,
        max_iter: int,
        on_step: Callable[[float], None],
    ) -> None:
        """`equal` is from `equal_risks`, and `penalty` decides which columns are redundant."""
        assert equal.information is not None
        self._likelihood, self._equal, self._reference = likelihood, equal, equal.information
        self._max_iter, self._on_step, self._iterations = max_iter, on_step, 0
        init = np.zeros(likelihood.width) if init is None else init
        self.redundant = _undetermined(equal, penalty, init)
        if (
            max_iter and init[self.redundant].any()
        ):  # the columns that they repeat take over their part
            both = self._reference + penalty.stiffness(init, tempered=True)
            init = metric_of(both, ~self.redundant).covariance(both) @ (both @ init)
        self._start = self.last = starting_point(likelihood, equal, init)

    def solve(self, penalty: Total, *, one_step: bool = False) -> Fitted:
        """The maximum under this penalty, or `one_step` towards it."""
        objective = PenalisedLikelihood(self._likelihood, penalty)
        start = max(map(objective.lift, (self.last, self._start)), key=lambda point: point.loglik)
        metric = metric_of(self._reference + penalty.stiffness(start.coef), ~self.redundant)
        quick = is_large(self._likelihood, self._max_iter) and penalty.quadratic and not one_step
        outcome = newton(
            objective,
            start if start.plain.information is None else objective.curve(start),
            metric,
            max_iter=1 if one_step else self._max_iter,
            few_hessians=quick,
            on_step=self._on_step,
        )
        self._iterations += outcome.iterations
        # From far along an infinite coefficient, a later search could not see that it is one.
        if outcome.converged or one_step:
            self.last = outcome.point.plain
        if not penalty.quadratic:
            stiffness = penalty.stiffness(outcome.point.coef)
            metric = metric_of(self._reference + stiffness, ~self.redundant)
        return Fitted(outcome, penalty, metric)

    def summary(self, fitted: Fitted, columns: Sequence[Ints]) -> Solved:
        """A fit as the outer loop sees it."""
        point, _, converged, infinite = fitted.outcome
        assert point.plain.information is not None
        sound = converged or infinite.any() or not self._max_iter
        loglik = point.plain.loglik if sound else math.nan
        return Solved(loglik, point.plain.information, fitted.cov, columns)

    def estimate(self, fitted: Fitted, names: Sequence[str]) -> Estimate:
        """The record of a fit, once it is clear that a user's penalty has led to a maximum."""
        point, iterations, converged, infinite = fitted.outcome
        assert point.plain.information is not None
        if not fitted.penalty.quadratic:
            self._check_maximum(fitted, names)
            # A corner looks like a curvature so great that no step is needed.
            own = self._reference.diagonal()
            steep = point.score**2 > _FLAT * self._likelihood.unit * own
            converged &= not (steep & (own > 0) & ~self.redundant).any()
        return Estimate(
            coef=point.coef,
            init=self._start.coef,
            loglik=point.plain.loglik,
            loglik_init=self._start.loglik,
            score=point.plain.score,
            information=point.plain.information,
            cov=fitted.cov,
            redundant=self.redundant,
            infinite=infinite & (self._max_iter > 0),
            iterations=self._iterations if converged else iterations,
            converged=converged,
        )

    def _check_maximum(self, fitted: Fitted, names: Sequence[str]) -> None:
        point, basis = fitted.outcome.point, fitted.metric.basis
        assert point.information is not None and point.squares is not None
        changed = _undetermined(self._equal, fitted.penalty, point.coef) != self.redundant
        if fitted.outcome.converged:
            size = point.squares + np.abs(point.information.diagonal())
            changed |= self.redundant & (point.score**2 > _FLAT * self._likelihood.unit * size)
        if changed.any():
            raise DataError(
                f"The data do not determine {listed(list(compress(names, changed)))}, "
                "and penalty has no curvature to do so at the start or at the end of the search. "
                "Remove the redundant columns, add a ridge to the penalty, or give another init."
            )
        if np.linalg.eigvalsh(basis.T @ point.information @ basis).min(initial=1) < -1e-10:
            raise DataError(
                "The log likelihood less penalty is not concave where the search ended, so this is "
                "no maximum and has no variance. The penalty is subtracted: check its sign. If it "
                "is meant not to be convex, weaken it or give another init."
            )
