"""The result of a Cox fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax import _resampling
from coxjax._display import Printable, Printout
from coxjax._inference import coefficients, pooling, prediction, residuals, wald
from coxjax._inference.coefficients import labelled_covariance, labelled_matrix, labelled_vector
from coxjax._inference.distributions import Test
from coxjax._inference.model import Model
from coxjax._interface.printout import printout
from coxjax._options import check_choice


@dataclass(frozen=True, eq=False, repr=False)
class CoxFit(Printable):
    """A fitted Cox model, as returned by `coxph` and `coxph_arrays`. Print it for a summary.

    A fit never changes: every Series and DataFrame that it hands out is a new copy.
    """

    _model: Model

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
        """The inverse of the information."""
        return labelled_covariance(self._model, self._model.estimate.cov)

    @property
    def loglik(self) -> float:
        """The log partial likelihood at `coef`."""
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
        """Whether the solver reached a finite maximum."""
        return bool(self._model.estimate.converged)

    @property
    def infinite(self) -> list[str]:
        """The names of the coefficients that run to infinity."""
        return self._model.names(self._model.estimate.infinite)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Redundant columns do not count."""
        return coefficients.aic(self._model)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of events as the sample size."""
        return coefficients.bic(self._model)

    @property
    def tests(self) -> pd.DataFrame:
        """The `likelihood_ratio`, `wald` and `score` tests that the coefficients equal `init`.

        The columns are `statistic`, `df` and `p`. A robust fit adds `robust_score`, and its Wald
        test is robust too.
        """
        return wald.global_tests(self._model)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per coefficient: `coef, hazard_ratio, se, z, p, lower, upper`.

        `lower` and `upper` are the Wald limits of the hazard ratio at confidence `level`.
        """
        return coefficients.summary(self._model, level)

    def confint(self, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        """Confidence limits `lower` and `upper`, on the scale of the coefficients."""
        check_choice("method", method, ("wald",))
        return coefficients.confidence_limits(self._model, level)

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

    def pool(self, names: Sequence[str], level: float = 0.95) -> pooling.Pooled:
        """The average of the named coefficients that has the least variance under `cov`.

        This is Wei, Lin and Weissfeld's common effect over several outcomes. The result has
        `estimate`, `se`, `lower` and `upper` on the scale of the coefficients, a `test` against
        zero, and the `weights`.
        """
        return pooling.pool(self._model, names, level)

    def residuals(
        self, kind: str = "martingale", by: str | ArrayLike | None = None
    ) -> pd.Series | pd.DataFrame:
        """Residuals of the fitted rows. With `frequencies`, a row's is that of one copy.

        Args:
            kind: `"martingale"`, `"deviance"` or `"cox_snell"` for a Series; `"score"`,
                `"dfbeta"` or `"dfbetas"` for a column per coefficient; `"partial"` for a column
                per term; `"schoenfeld"` or `"scaled_schoenfeld"` for a row per event, by stratum,
                time and input order. Only dfbeta and dfbetas are multiplied by the weights.
            by: A column name or one value per input row. Sums every copy of every row within
                these groups, in sorted order. Deviance residuals are transformed after summing.
                Schoenfeld and partial residuals refuse it.
        """
        return residuals.residuals(self._model, kind, by)

    def predict(self, newdata: object = None, kind: str = "lp") -> pd.Series:
        """Predict for each row of `newdata` (NaN if incomplete), or for the fitted rows.

        `kind="lp"` gives x·coef + offset, which unlike R's is not centred; `"risk"` gives its
        exponential. `"expected"` gives the expected events over the row's follow-up, for which
        `newdata` needs the response and the strata too. A redundant coefficient counts as 0.
        """
        return prediction.predict(self._model, newdata, kind)

    def contrast(self, newdata: object, reference: object) -> pd.DataFrame:
        """The log hazard ratio of each row of `newdata` against the one row of `reference`.

        The columns are `estimate`, `se`, and the 95% limits `lower` and `upper`. Offsets count;
        differences between the baseline hazards of strata do not. A row is NaN if it is
        incomplete, or if its ratio depends on a coefficient that the data do not determine.
        """
        return prediction.contrast(self._model, newdata, reference)

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        seed: int | np.random.Generator | None = None,
        cluster: str | ArrayLike | None = None,
        strata: str | ArrayLike | None = None,
        counts: ArrayLike | None = None,
        kind: str = "ordinary",
        batch_size: int | None = None,
        progress: bool | None = None,
    ) -> _resampling.Resamples:
        """Refit to units drawn with replacement: the fit's clusters, or else its rows.

        Args:
            replicates: How many refits to make.
            seed: Fixes the draws, whatever the batch size.
            cluster: Other units to draw: a column name, or one value per input row.
            strata: Groups to draw within, given in the same way.
            counts: Replicates by units, in place of the random draw; clusters in sorted order,
                rows in input order. A row's count takes the place of its frequency.
            kind: `"ordinary"`, or `"bayesian"` for random weights in place of counts.
            batch_size: How many replicates to fit at once; chosen by default.
            progress: Whether to draw a progress bar, as in `coxph`.
        """
        return _resampling.bootstrap(
            self._model,
            replicates,
            seed=seed,
            cluster=cluster,
            strata=strata,
            counts=counts,
            kind=kind,
            batch_size=batch_size,
            progress=progress,
        )

    def jackknife(
        self,
        cluster: str | ArrayLike | None = None,
        *,
        kind: str = "exact",
        groups: int | None = None,
        seed: int | np.random.Generator | None = None,
        force: bool = False,
        progress: bool | None = None,
    ) -> _resampling.Resamples:
        """Refit without each unit in turn: each of the fit's clusters, or else each row.

        Args:
            cluster: Other units to leave out: a column name, or one value per input row.
            kind: `"exact"`, or `"infinitesimal"`, which refits nothing: a replicate is the
                estimate less the unit's first-order influence.
            groups: Leave out each of this many random groups of units, to save refits.
            seed: Fixes those groups.
            force: Run even a request that would take so long that it is otherwise refused.
            progress: Whether to draw a progress bar, as in `coxph`.
        """
        return _resampling.jackknife(
            self._model,
            cluster,
            kind=kind,
            groups=groups,
            seed=seed,
            force=force,
            progress=progress,
        )

    def _printout(self) -> Printout:
        return printout(self._model)
