"""A fit's coefficients, terms and random effects, their uncertainty, and tests about them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax._fitted import coefficients, terms, wald
from coxjax._fitted.coefficients import labelled_covariance, labelled_matrix, labelled_vector
from coxjax._fitted.distributions import Test
from coxjax._fitted.options import positions
from coxjax._fitted.record import Effects, Fitted, effects_of
from coxjax._fitted.terms import spline_knots
from coxjax._options import check_choice
from coxjax._typing import Floats

if TYPE_CHECKING:
    from coxjax._fitted.wald import Pooled


class Estimates:
    """What was estimated, and from how much data."""

    _model: Fitted

    @property
    def formula(self) -> str | None:
        """The formula's text; None for a fit to arrays."""
        return self._model.recipe.formula

    @property
    def knots(self) -> dict[str, Floats]:
        """The knots of each spline, by its label in the formula: in order, with the outer ones."""
        return spline_knots(self._model.recipe)

    @property
    def coef(self) -> pd.Series:
        """The log hazard ratios; NaN for a redundant column."""
        return labelled_vector(self._model, coefficients.coefficients(self._model), "coef")

    @property
    def se(self) -> pd.Series:
        """The standard errors, from `cov`."""
        return labelled_vector(self._model, coefficients.standard_errors(self._model), "se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients that tests and limits use: the sandwich, if robust."""
        return labelled_covariance(self._model, self._model.cov)

    @property
    def model_cov(self) -> pd.DataFrame:
        """The inverse of the information, to which any penalty but Firth's adds its curvature."""
        return labelled_covariance(self._model, self._model.estimate.cov)

    @property
    def loglik(self) -> float:
        """The log partial likelihood at `coef`, without any penalty."""
        return float(self._model.estimate.loglik)

    @property
    def loglik_init(self) -> float:
        """The log partial likelihood at `init`, which is zero by default."""
        return float(self._model.estimate.loglik_init)

    @property
    def score(self) -> pd.Series:
        """The gradient of the log partial likelihood at `coef`."""
        return labelled_vector(self._model, self._model.estimate.score, "score")

    @property
    def information(self) -> pd.DataFrame:
        """The negative Hessian of the log partial likelihood at `coef`."""
        return labelled_matrix(self._model, self._model.estimate.information)

    @property
    def n(self) -> int:
        """The number of rows used, counting frequencies and leaving out weights of zero."""
        return self._model.n

    @property
    def n_events(self) -> int:
        """The number of events, counted as `n` is."""
        return self._model.n_events

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for a missing value."""
        return int(self._model.sample.n_dropped)

    @property
    def iterations(self) -> int:
        """The number of steps that the solver took."""
        return int(self._model.estimate.iterations)

    @property
    def converged(self) -> bool:
        """Whether the solver reached a finite maximum, and tuned any penalty as asked."""
        return bool(self._model.estimate.converged) and not self._model.penalties.failures

    @property
    def infinite(self) -> list[str]:
        """The names of the coefficients that run to infinity."""
        return self._model.names(self._model.estimate.infinite)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, on the model's effective degrees of freedom."""
        return coefficients.aic(self._model)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of events as the sample size."""
        return coefficients.bic(self._model)

    @property
    def tests(self) -> pd.DataFrame:
        """The `likelihood_ratio`, `wald` and `score` tests that the coefficients equal `init`.

        The columns are `statistic`, `df` and `p`. A robust fit adds `robust_score`, and its Wald
        test is robust too. A penalised fit has no score test, and uses the effective df; Firth's
        has all three, with the ratio of the penalised likelihoods.
        """
        return wald.global_tests(self._model)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per coefficient: `coef, hazard_ratio, se, z, p, lower, upper`.

        `lower` and `upper` are the Wald limits of the hazard ratio at confidence `level`.
        """
        return coefficients.summary(self._model, level)

    def confint(
        self, level: float = 0.95, method: str = "wald", *, names: str | Iterable[str] | None = None
    ) -> pd.DataFrame:
        """Confidence limits `lower` and `upper`, on the scale of the coefficients.

        Args:
            method: `"wald"` takes them from `cov`. `"profile"` refits to find the values that a
                likelihood-ratio test would not reject, so a limit may be infinite. A Firth fit
                profiles its penalised likelihood; other penalised fits and robust fits refuse.
            names: The coefficients wanted, if not all.
        """
        check_choice("method", method, ("wald", "profile"))
        every = self._model.sample.names
        wanted = every if names is None else [names] if isinstance(names, str) else names
        columns = positions("names", wanted, every)
        if method == "wald":
            return coefficients.confidence_limits(self._model, level).iloc[columns]
        from coxjax._analyses.selection.holding import profile_limits

        limits = profile_limits(self._model, level, columns)
        return pd.DataFrame(limits, self._model.labels()[columns], ["lower", "upper"])

    def wald_test(
        self, hypothesis: Sequence[str] | Mapping[str, float] | ArrayLike, value: ArrayLike = 0
    ) -> Test:
        """Test that some coefficients, or linear combinations of them, equal `value`.

        Args:
            hypothesis: Coefficient names, or a contrast matrix with a column per coefficient.
                A DataFrame, or a Series or dict for a single row, is matched by name. A row that
                the others imply adds no degree of freedom, nor does a redundant coefficient.
            value: One number, or one per name or row.
        """
        return wald.wald_test(self._model, hypothesis, value)

    def pool(self, names: Sequence[str], level: float = 0.95) -> Pooled:
        """The average of the named coefficients that has the least variance under `cov`.

        This is Wei, Lin and Weissfeld's common effect over several outcomes. The result has
        `estimate`, `se`, `lower` and `upper` on the scale of the coefficients, a `test` against
        zero, and the `weights`.
        """
        from coxjax._fitted.wald import pool

        return pool(self._model, names, level)


class Penalties:
    """Degrees of freedom, tuning parameters and tests of whole terms."""

    _model: Fitted

    @property
    def se2(self) -> pd.Series:
        """The standard errors from H⁻¹IH⁻¹, the sampling variance of a penalised estimate.

        I is the information, and H adds the penalty's curvature. They leave out the penalty's
        bias, so they are smaller than those from H⁻¹. Without a penalty the two agree.
        """
        return coefficients.labelled_vector(
            self._model, coefficients.sampling_errors(self._model), "se2"
        )

    @property
    def terms(self) -> pd.DataFrame:
        """A row per term in formula order: `df`, `theta`, and the Wald `statistic` and `p`.

        `df` is the effective degrees of freedom, and `theta` is NaN for a term without one. A
        penalised term's `p` uses `df`, but at least 0.5; a free term's uses its number of columns.
        """
        return terms.table(self._model)

    @property
    def spline_tests(self) -> pd.DataFrame:
        """The `linear` and `nonlinear` parts of each `pspline` term's Wald test.

        The columns are `coef, se, se2`, for the slope per unit of the variable, and
        `statistic, df, p`. A small `p` in a `nonlinear` row is evidence against a straight line.
        """
        return terms.spline_table(self._model)


class Frailties:
    """What the `frailty()` terms add."""

    _model: Fitted

    @property
    def frailties(self) -> pd.Series:
        """Each group's effect on the log hazard; empty without a frailty term.

        With two terms the index has two levels, so `fit.frailties["centre"]` is one term's.
        """
        return _by_group(self._model, lambda term: term.values, "frailty")

    @property
    def frailty_se(self) -> pd.Series:
        """The standard errors of `frailties`, from H⁻¹. They take θ as known."""
        return _by_group(self._model, lambda term: np.sqrt(term.variances), "se")

    @property
    def integrated_loglik(self) -> float | None:
        """The log likelihood with the frailties integrated out; None without a frailty term.

        It is exact for one gamma term under Efron's or Breslow's rule, and otherwise Laplace's
        approximation. At θ = 0 it is the log likelihood without the frailty. Any penalty on the
        coefficients is subtracted from it.
        """
        return self._model.penalties.integrated_loglik

    def frailty_test(self, level: float = 0.95) -> pd.DataFrame:
        """Test that each frailty's θ is 0, and give its profile limits, by refitting along θ.

        Returns:
            A row for each frailty term. `theta` is the fit's, and `tau` is Kendall's tau there
            (gamma only). `peak` is where the integrated likelihood is highest, and `lower` and
            `upper` are where it has fallen by half the chi-squared quantile of `level`.
            `statistic` is twice its rise from 0 to the peak. `p` is half the chi-squared tail,
            since 0 is the least that θ can be.

        Example:
            >>> import coxjax as cj
            >>> kidney = cj.datasets.load("kidney")
            >>> fit = cj.coxph("Surv(time, status) ~ age + sex + frailty(id)", kidney)
            >>> fit.frailty_test()[["theta", "p"]].round(3).to_numpy().tolist()
            [[0.408, 0.01]]
        """
        from coxjax._penalties.frailty.fitting import frailty_test

        return frailty_test(self._model, level)


def _by_group(model: Fitted, values: Callable[[Effects], Floats], name: str) -> pd.Series:
    terms = effects_of(model)
    names = [term.frailty.groups.name for term in terms]
    labels = [term.frailty.groups.labels for term in terms]
    if not terms:
        return pd.Series([], name=name, dtype=float)
    if len(terms) == 1:
        index = labels[0].copy(deep=True).rename(names[0])
    else:  # as objects, so that one term's labels do not change the type of the other's
        groups = pd.Index(
            [label for own in labels for label in own], dtype=object, tupleize_cols=False
        )
        owners = np.repeat(names, [len(own) for own in labels])
        index = pd.MultiIndex.from_arrays([owners, groups], names=["term", "group"])
    return pd.Series(np.concatenate([values(term) for term in terms]), index, name=name)
