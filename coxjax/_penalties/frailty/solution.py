"""A frailty fit at given variances: its inverse information, and what the choice of θ asks."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from coxjax._design.sample import Frailty
from coxjax._engine.effects import GroupEffects, Hessian
from coxjax._engine.fitting import Estimate
from coxjax._engine.newton import Metric, OnStep, Outcome
from coxjax._engine.objective import Objective, Penalty
from coxjax._errors import DataError
from coxjax._fitted.record import Effects, TermFit, term_df
from coxjax._limits import within_memory
from coxjax._penalties.frailty.solver import (
    ConjugateSteps,
    FrailtyPenalty,
    gamma_balance,
    gamma_volume,
)
from coxjax._penalties.tuning import Smoothing
from coxjax._typing import Floats, Ints

_FULL = 500  # groups; a term with more is sparse unless it says otherwise
_MOST_FULL = 3000  # groups in all the terms that are not sparse
_MOST_CELLS = 3e7  # those groups times all the groups
_START, _HIGHEST = 0.5, 1e3  # of a θ that is searched for
_FAR = 10.0  # a log ratio beyond this tells only which way to go


def sparse_term(frailties: Sequence[Frailty]) -> int | None:
    """The one term, if any, that is sparse. Refuses what would not fit in memory."""
    sizes = [len(frailty.groups.labels) for frailty in frailties]
    asked = [k for k, frailty in enumerate(frailties) if frailty.sparse]
    if len(asked) > 1:
        raise DataError("Only one frailty term can have sparse=TRUE: give it to the larger one.")
    large = [k for k, term in enumerate(frailties) if term.sparse is None and sizes[k] > _FULL]
    sparse = asked[0] if asked else max(large, key=sizes.__getitem__, default=None)
    full = sum(size for k, size in enumerate(sizes) if k != sparse)
    cells = within_memory(_MOST_CELLS, 16)
    if full > _MOST_FULL or full * sum(sizes) > cells:
        most = min(_MOST_FULL, cells // sum(sizes))
        labels = " and ".join(term.label for k, term in enumerate(frailties) if k != sparse)
        raise DataError(
            f"The full information of {labels} is too large: {full:,} groups, where the limit for "
            f"this model is {most:,}. One term can be sparse at any size: leave out `sparse`, "
            "merge groups, or use strata() for the coarser grouping."
        )
    return sparse


def _inverted(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and the log determinant; NaN unless the matrix is positive definite."""
    from scipy.linalg import cho_solve

    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan), np.nan
    identity = np.eye(len(matrix))
    inverse = cho_solve((root, True), identity, check_finite=False) if len(matrix) else identity
    return inverse, 2 * float(np.log(root.diagonal()).sum())


class _Inverse:
    """The parts of H⁻¹ that a fit reports, with the full information or a sparse one.

    Let W be the inverse of the effects' own block of H, and R be W times their block with the
    coefficients. Then H⁻¹ has `cov` for the coefficients, −R·cov beside it, and W + R·cov·R′ for
    the effects. Of a *sparse* term's own block of the information, only the diagonal is kept.

    Terms whose θ is 0 have no part in it. `exact` keeps R, and so `cov`, free of sparseness.
    """

    def __init__(self, hessian: Hessian, sparse: int | None, exact: bool) -> None:
        self.hessian, grouped = hessian, hessian.grouped
        self._spans, stiffness = grouped.spans, hessian.stiffness
        active = [k for k, span in enumerate(self._spans) if np.isfinite(stiffness[span.start])]
        self.sparse = sparse if sparse in active else None
        self._exact = exact and self.sparse is not None
        full = [self._spans[k] for k in active if k != sparse]
        self._full = np.r_[tuple(full)] if full else np.zeros(0, int)
        self._thin = slice(0, 0) if self.sparse is None else self._spans[self.sparse]

        columns = [grouped.columns(hessian.expansion, span) for span in full]
        block = np.hstack(columns) if full else np.zeros((grouped.count, 0))
        self._block = block[self._full] + np.diag(stiffness[self._full])
        self._diagonal = stiffness[self._thin]
        if self.sparse is not None:
            self._diagonal = self._diagonal + grouped.diagonal(hessian.expansion, self.sparse)
        self._pull = block[self._thin] / self._diagonal[:, None]
        self._inverse, log_det = _inverted(self._block - block[self._thin].T @ self._pull)
        self.log_det = log_det + float(np.log(self._diagonal).sum())  # of the effects' block

    def _places(self, term: int) -> slice:
        first = int(np.searchsorted(self._full, self._spans[term].start))
        return slice(first, first + self._spans[term].stop - self._spans[term].start)

    def diagonal(self, term: int) -> Floats:
        """A term's part of the diagonal of H."""
        return self._diagonal if term == self.sparse else self._block.diagonal()[self._places(term)]

    def alone(self, term: int) -> tuple[Floats, float]:
        """The diagonal of the inverse of a term's own block, and that block's log determinant."""
        if term == self.sparse:
            return 1 / self._diagonal, float(np.log(self._diagonal).sum())
        inverse, log_det = _inverted(self._block[self._places(term), self._places(term)])
        return inverse.diagonal(), log_det

    @cached_property
    def given_coef(self) -> Floats:
        """The diagonal of W: the effects' variances if the coefficients were known."""
        variances = np.zeros(self.hessian.grouped.count)
        variances[self._full] = self._inverse.diagonal()
        shared = np.einsum("ij,ij->i", self._pull @ self._inverse, self._pull)
        variances[self._thin] = 1 / self._diagonal + shared
        return variances

    @cached_property
    def _regression(self) -> Floats:
        edge = self.hessian.border.edge
        if self._exact:
            return self.hessian.solve_effects(edge)
        result, thin = np.zeros(edge.shape), edge[self._thin]
        result[self._full] = self._inverse @ (edge[self._full] - self._pull.T @ thin)
        result[self._thin] = thin / self._diagonal[:, None] - self._pull @ result[self._full]
        return result

    @cached_property
    def cov(self) -> Floats:
        """The coefficients' block; NaN unless H is positive definite. A sparse one may not be."""
        hessian, basis = self.hessian, self.hessian.metric.basis
        left = basis.T @ hessian.left(self._regression) @ basis
        if not np.isfinite(left).all() or np.linalg.eigvalsh(left).min(initial=0) < -1e-9:
            return np.full(hessian.penalty.shape, np.nan)
        return hessian.covariance(self._regression)

    @cached_property
    def _beside(self) -> Floats:
        return -self._regression @ self.cov

    @cached_property
    def variances(self) -> Floats:
        """The effects' part of the diagonal."""
        return self.given_coef - np.einsum("ij,ij->i", self._beside, self._regression)

    def _absorbed(self, coef: Floats, effects: Floats) -> Floats:
        """For some columns V of H⁻¹, V′(H − I)V: what they lack in H⁻¹IH⁻¹."""
        stiffness = self.hessian.finite_stiffness
        return coef.T @ self.hessian.penalty @ coef + effects.T @ (stiffness * effects)

    @cached_property
    def cov2(self) -> Floats:
        """The coefficients' block of H⁻¹IH⁻¹."""
        matrix = self.cov - self._absorbed(self.cov, self._beside)
        return (matrix + matrix.T) / 2

    def df_and_wald(self, term: int, effects: Floats) -> tuple[float, float]:
        """The degrees of freedom of a term whose θ is not 0, and Wald's statistic."""
        span = self._spans[term]
        if term == self.sparse:
            variances = self.variances[span]
            df = np.sum(1 - variances * self.hessian.stiffness[span])
            return float(df), float(np.sum(effects**2 / variances))
        own = self._inverse[:, self._places(term)]
        columns = -self._beside @ self._regression[span].T
        columns[self._full] += own
        columns[self._thin] -= self._pull @ own
        precision, _ = _inverted(columns[span])
        lost = np.sum(precision * self._absorbed(self._beside[span].T, columns))
        return len(effects) - float(lost), float(effects @ precision @ effects)


class Solution:
    """A `tuning.InnerFit`, whose terms are the frailties and then the search's `others`.

    Whatever needs the inverse information is found only when it is asked for. Unless the fit is
    `sound`, all that the tuning reads is NaN.
    """

    def __init__(
        self,
        search: "FrailtySearch",
        thetas: Floats,
        penalty: FrailtyPenalty,
        outcome: Outcome,
        sound: bool,
    ) -> None:
        self.frailties, self.thetas, self.sound = search.frailties, thetas, sound
        self.outcome, self.point, self.converged = outcome, outcome.point, outcome.converged
        self.loglik = self.point.plain.loglik if sound else math.nan
        self._search, self._grouped = search, search.grouped
        self._penalty, self.effects = penalty, self.point.coef[search.grouped.width :]
        self._active = np.flatnonzero(thetas).tolist()

    @cached_property
    def inverse(self) -> _Inverse:
        """If the user did not ask for a sparse information, the coefficients are spared it."""
        sparse = self._search.sparse
        exact = sparse is not None and self.frailties[sparse].sparse is None
        return _Inverse(self._search.steps.hessian(self.point, self._penalty), sparse, exact)

    @property
    def exactly_integrated(self) -> bool:
        """Whether the model has just one frailty, and that is gamma."""
        return [frailty.distribution for frailty in self.frailties] == ["gamma"]

    def term(self, term: int) -> TermFit:
        """The term's row of the table."""
        label, theta = self.frailties[term].label, float(self.thetas[term])
        if not theta:
            return TermFit(label, 0.0, 0.0, 0.0)
        df, statistic = self.inverse.df_and_wald(term, self.effects[self._grouped.spans[term]])
        return TermFit(label, df, theta, statistic)

    def df(self, term: int) -> float:
        if not self.sound:
            return math.nan
        if term < len(self.frailties):
            return self.term(term).df
        own, inverse = self._search.others[term - len(self.frailties)], self.inverse
        block, known = np.ix_(own, own), np.isfinite(inverse.cov).all()
        return term_df(inverse.cov[block], inverse.cov2[block]) if known else math.nan

    def fitted(self, term: int) -> Effects:
        """The term's effects with their variances."""
        span, inverse = self._grouped.spans[term], self.inverse
        values, variances = self.effects[span].copy(), inverse.variances[span].copy()
        theta = float(self.thetas[term])
        return Effects(self.frailties[term], theta, values, variances, term == inverse.sparse)

    def _events(self, term: int) -> Floats:
        """Each group's events d, which give its gamma frailty the shape 1/θ + d given the data.

        Where the likelihood is not that of a count, d is set to match the effect's curvature.
        """
        span = self._grouped.spans[term]
        if self._grouped.objective.family.poisson:
            return self._grouped.events[span]
        return self.inverse.diagonal(term) - 1 / float(self.thetas[term])

    def equation(self, term: int) -> float:
        """The log of the effects' spread over the spread that θ leads one to expect of them.

        If Gaussian, that is Σw² over Σ(θ − var w). REML takes the variances from H⁻¹, and ML takes
        them as if the coefficients were known.
        """
        if not self.sound:
            return math.nan
        frailty, theta, span = self.frailties[term], self.thetas[term], self._grouped.spans[term]
        if frailty.distribution == "gamma":
            extra: Floats | float = 0.0
            if len(self._active) > 1:
                extra = self.inverse.given_coef[span] - self.inverse.alone(term)[0]
            expected = gamma_balance(theta, self._events(term), extra)
        else:
            reml = frailty.tuning.method == "reml"
            variances = self.inverse.variances if reml else self.inverse.given_coef
            expected = float(np.sum(theta - variances[span])) / 2
        spread = float(self._penalty.costs(self.point.coef)[0, span].sum())
        if np.isnan(expected):
            return np.nan
        # Strata or covariates may leave the groups no information, and both sides mere rounding.
        if expected < 1e-13 * theta * (span.stop - span.start) or spread <= 0:
            return -_FAR
        return float(np.clip(np.log(spread / expected), -_FAR, _FAR))

    @cached_property
    def integrated_loglik(self) -> float:
        """The penalised likelihood with the effects integrated out.

        Laplace's approximation takes off half of log det(θ·H), over the effects' block of H. A
        gamma term's own part of that gives way to its closed form.
        """
        value, spans = self.point.loglik, self._grouped.spans
        gamma = [k for k in self._active if self.frailties[k].distribution == "gamma"]
        value += sum(gamma_volume(self.thetas[k], self._events(k)) for k in gamma)
        if len(self._active) == len(gamma) <= 1:
            return float(value)
        log_det = self.inverse.log_det - sum(self.inverse.alone(k)[1] for k in gamma)
        for k in set(self._active) - set(gamma):
            log_det += (spans[k].stop - spans[k].start) * np.log(self.thetas[k])
        return float(value - log_det / 2)


class FrailtySearch:
    """The fit at one setting of the variances after another.

    `start` gives the first coefficients, and says which are infinite.
    """

    def __init__(
        self,
        frailties: Sequence[Frailty],
        objective: Objective,
        start: Estimate,
        metric: Metric,
        others: Sequence[Ints] = (),
    ) -> None:
        self.others = others  # the columns of each other term that is tuned
        self.frailties, self.sparse = frailties, sparse_term(frailties)
        self.grouped = GroupEffects(objective, [frailty.groups for frailty in frailties])
        self._sizes = [len(frailty.groups.labels) for frailty in frailties]
        self._gamma = np.repeat(
            [frailty.distribution == "gamma" for frailty in frailties], self._sizes
        )
        self.steps = ConjugateSteps(self.grouped, start.coef, metric, start.infinite)

    def smoothing(self, term: int) -> Smoothing:
        """At its low end, θ leaves even the group with most events no effect to speak of."""
        frailty, events = self.frailties[term], self.grouped.events[self.grouped.spans[term]]
        tuning, low = frailty.tuning, 1e-4 / max(events.max(), 1)
        if tuning.method not in ("aic", "caic"):
            low = min(low, 1e-8)
        start = tuning.value if tuning.method == "fixed" and tuning.value is not None else _START
        return Smoothing(frailty.label, tuning, start, low, _HIGHEST, vanishes=True)

    def solve(
        self, thetas: Floats, penalty: Penalty, max_iter: int, on_step: OnStep | None = None
    ) -> Solution:
        """The fit with these variances, and this penalty on the coefficients."""
        whole = FrailtyPenalty(np.repeat(thetas, self._sizes), self._gamma, penalty)
        outcome = self.steps.solve(whole, max_iter, on_step)
        sound = outcome.converged or not max_iter
        return Solution(self, thetas, whole, outcome, sound)
