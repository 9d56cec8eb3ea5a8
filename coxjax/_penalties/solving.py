"""The inner fit of a model whose penalties are all on its coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from coxjax._display import listed
from coxjax._engine.fitting import Estimate, climb, equal_risks, redundant_columns, starting_point
from coxjax._engine.likelihood import Point
from coxjax._engine.newton import Metric, OnStep, Outcome
from coxjax._engine.objective import Objective, Penalty
from coxjax._errors import DataError
from coxjax._fitted.record import term_df
from coxjax._penalties.terms import Quadratics, Total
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
    """What the outer loop reads from a fit: a `tuning.InnerFit`."""

    loglik: float
    information: Floats
    cov: Floats  # H⁻¹
    columns: Sequence[Ints]  # of each tuned term

    def df(self, term: int) -> float:
        own = self.columns[term]
        rows = self.cov[own]
        return term_df(rows[:, own], rows @ self.information @ rows.T)

    def equation(self, term: int) -> float:
        raise ValueError("Only a frailty's theta can be chosen by ML or REML.")


@dataclass(frozen=True, eq=False)
class Searched(Solved):
    """The end of one search."""

    outcome: Outcome
    penalty: Total
    metric: Metric


class PenalisedSearch:
    """Maximises a likelihood under one penalty after another, each time from the last maximum."""

    def __init__(
        self,
        plain: Objective,
        user: Penalty | None,
        init: Floats | None,
        max_iter: int,
        on_step: OnStep | None,
    ) -> None:
        """The penalty with which the terms start decides which columns are redundant."""
        equal = self._equal = equal_risks(plain)
        assert equal.information is not None
        self.plain, self.user, self._reference = plain, user, equal.information
        self.max_iter, self.on_step, self._iterations = max_iter, on_step, 0
        self.terms = Quadratics(plain.sample, equal.information, user)
        penalty = self.terms.at(self.terms.starts)
        init = np.zeros(plain.width) if init is None else init
        self.redundant = _undetermined(equal, penalty, init)
        if max_iter and init[self.redundant].any():  # the columns they repeat take their part
            both = self._reference + penalty.stiffness(init, tempered=True)
            init = metric_of(both, ~self.redundant).covariance(both) @ (both @ init)
        self.start = self.last = starting_point(plain, equal, init)

    def solve(self, variances: Floats, *, one_step: bool = False) -> Searched:
        """The maximum at these variances, or `one_step` towards it."""
        penalty = self.terms.at(variances)
        objective = self.plain.penalised(penalty)
        starts = map(objective.less_penalties, (self.last, self.start))
        start = max(starts, key=lambda point: point.loglik)
        metric = metric_of(self._reference + penalty.stiffness(start.coef), ~self.redundant)
        if start.plain.information is not None:
            start = objective.with_information(start)
        outcome = climb(objective, start, metric, 1 if one_step else self.max_iter, self.on_step)
        self._iterations += outcome.iterations
        # From far along an infinite coefficient, a later search could not see that it is one.
        if outcome.converged or one_step:
            self.last = outcome.point.plain
        if not penalty.steady:
            stiffness = penalty.stiffness(outcome.point.coef)
            metric = metric_of(self._reference + stiffness, ~self.redundant)
        point, _, converged, infinite = outcome
        assert point.information is not None and point.plain.information is not None
        loglik = point.plain.loglik if converged or infinite.any() or not self.max_iter else np.nan
        information, cov = point.plain.information, metric.covariance(point.information)
        return Searched(loglik, information, cov, self.terms.columns, outcome, penalty, metric)

    def estimate(self, fitted: Searched) -> Estimate:
        """The record of a fit, once it is clear that a user's penalty has led to a maximum."""
        point, iterations, converged, infinite = fitted.outcome
        if not fitted.penalty.steady:
            self._check_maximum(fitted)
            # A corner looks like a curvature so great that no step is needed.
            own = self._reference.diagonal()
            steep = point.score**2 > _FLAT * self.plain.unit * own
            converged &= not (steep & (own > 0) & ~self.redundant).any()
        iterations = self._iterations if converged else iterations
        outcome = Outcome(point, iterations, converged, infinite)
        return Estimate.of(outcome, self.start, self.redundant, fitted.cov)

    def _check_maximum(self, fitted: Searched) -> None:
        point, basis = fitted.outcome.point, fitted.metric.basis
        assert point.information is not None and point.squares is not None
        changed = _undetermined(self._equal, fitted.penalty, point.coef) != self.redundant
        if fitted.outcome.converged:
            size = point.squares + np.abs(point.information.diagonal())
            changed |= self.redundant & (point.score**2 > _FLAT * self.plain.unit * size)
        if changed.any():
            names = self.plain.sample.names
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
