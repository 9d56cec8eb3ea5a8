"""A frailty fit at given variances, and what the choice of θ asks of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxjax._design.sample import Frailty
from coxjax._engine.newton import Outcome
from coxjax._inference.penalised import Effects, TermFit, term_df
from coxjax._penalties.frailty.distributions import gamma_balance, gamma_volume
from coxjax._penalties.frailty.inverse import Inverse
from coxjax._penalties.frailty.solver import ConjugateSteps, FrailtyPenalty
from coxjax._typing import Floats, Ints

_FAR = 10.0  # a log ratio beyond this tells only which way to go


class Solution:
    """Whatever needs the inverse information is found only when it is asked for."""

    def __init__(
        self,
        frailties: Sequence[Frailty],
        sparse: int | None,
        thetas: Floats,
        steps: ConjugateSteps,
        penalty: FrailtyPenalty,
        outcome: Outcome,
    ) -> None:
        self.frailties, self.thetas = frailties, thetas
        self.outcome, self.point, self.converged = outcome, outcome.point, outcome.converged
        self._sparse, self._steps, self._grouped = sparse, steps, steps.grouped
        self._penalty, self.effects = penalty, self.point.coef[steps.grouped.width :]
        self._active = np.flatnonzero(thetas).tolist()

    @cached_property
    def inverse(self) -> Inverse:
        """If the user did not ask for a sparse information, the coefficients are spared it."""
        exact = self._sparse is not None and self.frailties[self._sparse].sparse is None
        return Inverse(self._steps.hessian(self.point, self._penalty), self._sparse, exact)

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


@dataclass(frozen=True)
class Trial:
    """A `tuning.Solution`. The frailties' dials come first, then those of the other terms."""

    solution: Solution
    columns: Sequence[Ints]  # of each of the other terms
    sound: bool

    @property
    def loglik(self) -> float:
        return self.solution.point.plain.loglik if self.sound else math.nan

    def df(self, term: int) -> float:
        if not self.sound:
            return math.nan
        if term < len(self.solution.frailties):
            return self.solution.term(term).df
        own, inverse = self.columns[term - len(self.solution.frailties)], self.solution.inverse
        block = np.ix_(own, own)
        known = np.isfinite(inverse.cov).all()
        return term_df(inverse.cov[block], inverse.cov2[block]) if known else math.nan

    def equation(self, term: int) -> float:
        return self.solution.equation(term) if self.sound else math.nan
