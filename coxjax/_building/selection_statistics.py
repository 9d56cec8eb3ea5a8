"""Score and Wald tests between nested choices of terms, robust if the full fit is."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxjax import _engine
from coxjax._building.holding import reference
from coxjax._building.selection_terms import Candidates, Chosen
from coxjax._engine.fitting import redundant_columns
from coxjax._inference.distributions import Test, chi_squared_test, quadratic_form, usable
from coxjax._inference.sandwich import score_variance
from coxjax._typing import Floats, Ints

_ROUNDING = 1e-12  # a variance that adjustment cuts to this share of itself has no digits left


@dataclass(frozen=True, eq=False)
class Submodel:
    """The maximum over some of the terms, with the other coefficients at 0."""

    candidates: Candidates
    chosen: Chosen
    estimate: _engine.Estimate

    @cached_property
    def _estimated(self) -> Ints:
        return np.flatnonzero(self.candidates.columns(self.chosen) & ~self.estimate.redundant)

    @cached_property
    def _score_variance(self) -> Floats:
        model = self.candidates.model
        if model.sandwich is None:
            return self.estimate.information
        return score_variance(model.sample, model.objective, self.estimate.coef)

    @cached_property
    def _cov(self) -> Floats:
        cov = self.estimate.cov
        return cov if self.candidates.model.sandwich is None else cov @ self._score_variance @ cov

    def score_test(self, added: Chosen) -> Test:
        """Whether further terms are needed, on as many df as they add to the rank.

        With c the estimated columns and a the added ones, the statistic is that of the efficient
        score U_a − I_ac·I_cc⁻¹·U_c, whose variance follows from the variance of U.
        """
        own, estimate = self._estimated, self.estimate
        new = self._beyond(own, added)
        both = np.concatenate([own, new])
        slopes = estimate.information[np.ix_(new, own)] @ estimate.cov[np.ix_(own, own)]
        adjust = np.hstack([-slopes, np.eye(len(new))])
        variance = adjust @ self._score_variance[np.ix_(both, both)] @ adjust.T
        if not (variance.diagonal() > _ROUNDING * self._score_variance.diagonal()[new]).all():
            return chi_squared_test(math.nan, len(new))
        return chi_squared_test(quadratic_form(adjust @ estimate.score[both], variance), len(new))

    def wald_test(self, place: int) -> Test:
        """Whether a term is needed, on as many df as the rank would lose without it."""
        own, candidates = self._estimated, self.candidates
        if not self.estimate.redundant.any():
            tested = np.flatnonzero(candidates.columns(frozenset([place])))
            rows = (tested[:, None] == own).astype(float)
        else:
            # A column that was redundant may stand in for some of the term's. So the predictor
            # is written again in the other terms' columns, then in what this one adds to them.
            rest = np.flatnonzero(candidates.independent(self.chosen - {place}))
            basis = np.concatenate([rest, self._beyond(rest, frozenset([place]))])
            equal = reference(candidates.model)[0]
            scale = np.sqrt(equal.diagonal()[basis])[:, None]
            gram = equal[np.ix_(basis, basis)] / scale / scale.T
            rows = (np.linalg.solve(gram, equal[np.ix_(basis, own)] / scale) / scale)[len(rest) :]
        cov = rows @ self._cov[np.ix_(own, own)] @ rows.T
        statistic = quadratic_form(rows @ self.estimate.coef[own], cov) if usable(cov) else math.nan
        return chi_squared_test(statistic, len(rows))

    def _beyond(self, independent: Ints, terms: Chosen) -> Ints:
        """The columns of some terms that add to the rank of these `independent` ones."""
        information, squares = reference(self.candidates.model)
        new = np.flatnonzero(self.candidates.columns(terms))
        both = np.concatenate([independent, new])
        redundant = redundant_columns(information[np.ix_(both, both)], squares[both])
        return new[~redundant[len(independent) :]]


def log_p(test: Test) -> float:
    """The logarithm of a p-value, which still ranks tests after p has underflowed."""
    if test.p > 1e-300:
        return math.log(test.p)
    a, x = test.df / 2, test.statistic / 2  # the leading terms of the incomplete gamma function
    return a * math.log(x) - x - math.lgamma(a) - math.log(x + 1 - a)
