"""The result of a bootstrap or a jackknife."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coxjax._design.sample import Frailty
from coxjax._display import Printable, Printout, Table, counted, listed, number
from coxjax._engine.devices import Resident
from coxjax._errors import ConvergenceWarning, warn
from coxjax._formulas.penalised import Quadratic
from coxjax._inference import coefficients
from coxjax._inference.fitted import Fitted
from coxjax._resampling import limits, singly
from coxjax._resampling.replicates import Replicates

_TITLES = {
    "ordinary": "Bootstrap",
    "bayesian": "Bayesian bootstrap",
    "exact": "Jackknife",
    "grouped": "Grouped jackknife",
    "infinitesimal": "Infinitesimal jackknife",
}


@dataclass(frozen=True, eq=False, repr=False)
class Resamples(Printable, Resident):
    """The replicates of `CoxFit.bootstrap` or `CoxFit.jackknife`. Print it for a summary.

    Replicates that failed are left out of the covariance and the limits. Every Series and
    DataFrame that it hands out is a new copy.
    """

    _replicates: Replicates

    @property
    def coefs(self) -> pd.DataFrame:
        """A row per replicate; NaN if it failed, and for a redundant column.

        A jackknife's rows are labelled by the row, cluster or group left out.
        """
        replicates, model = self._replicates, self._replicates.population.model
        values = np.where(model.estimate.redundant, np.nan, replicates.coefs)
        return pd.DataFrame(values, replicates.labels.copy(), model.labels(), copy=False)

    @property
    def thetas(self) -> pd.DataFrame:
        """The θ of each penalised term in each replicate; NaN if it failed.

        A θ that the fit chose is chosen again by the same rule, except by the infinitesimal
        jackknife, which holds it fixed.
        """
        replicates, fitted = self._replicates, singly.thetas(self._replicates.population.model)
        values = replicates.thetas
        if values is None:
            values = np.tile(fitted.to_numpy(), (len(replicates.labels), 1))
        return pd.DataFrame(values, replicates.labels.copy(), fitted.index, copy=True)

    @property
    def converged(self) -> pd.Series:
        """Whether each replicate reached a finite maximum that determines every coefficient."""
        labels = self._replicates.labels.copy()
        return pd.Series(self._replicates.converged, labels, name="converged", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients.

        A bootstrap's is the sample covariance of its replicates. A jackknife's is (m - 1)/m times
        the sum of squares of its m replicates about their mean. The infinitesimal jackknife has no
        such factor, and equals the robust covariance.
        """
        return coefficients.labelled_covariance(self._model, self._replicates.cov)

    @property
    def se(self) -> pd.Series:
        """The standard errors, from `cov`."""
        model = self._model
        return coefficients.labelled_vector(model, coefficients.standard_errors(model), "se")

    @property
    def seed(self) -> int | None:
        """The seed that repeats the draws; None if nothing was drawn."""
        return self._replicates.seed

    def confint(
        self,
        level: float = 0.95,
        method: str | None = None,
        *,
        function: limits.Function | None = None,
    ) -> pd.DataFrame:
        """Confidence limits `lower` and `upper`, for the coefficients or a function of them.

        Args:
            level: The confidence level.
            method: `"percentile"`, a bootstrap's default, takes quantiles of the replicates, and
                `"basic"` mirrors them about the estimate. `"bca"` corrects them for bias and
                skewness; it needs an ordinary bootstrap and thousands of replicates. `"normal"`,
                a jackknife's only method, is symmetric about the estimate.
            function: Takes a Series of coefficients and returns a number, or a vector, Series or
                dict of numbers, each of which gets a row. A jackknife and `"bca"` need it smooth.
        """
        return limits.confidence_limits(self._replicates, level, method, function)

    def summary(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """A row per coefficient: `coef, hazard_ratio, se, z, p, lower, upper`.

        `coef` is the fit's own, and `z` and `p` are the Wald test with the resampled `se`.
        `lower` and `upper` are the limits of the hazard ratio, by `method` as in `confint`.
        """
        ends = self.confint(level, method)
        table = coefficients.summary(self._model, level)
        with np.errstate(over="ignore"):
            table[["lower", "upper"]] = np.exp(ends.to_numpy())
        return table

    @property
    def _model(self) -> Fitted:
        """The fit, with the resampled covariance in place of its own."""
        return replace(self._replicates.population.model, cov=self._replicates.cov)

    def _printout(self) -> Printout:
        replicates, population = self._replicates, self._replicates.population
        title = f"{_TITLES[replicates.kind]} of {population.described()}"
        if population.strata is not None:
            title += f" within {population.strata}"
        title += f": {counted(len(replicates.labels), 'replicate')}"
        if self.seed is not None:
            title += f", seed {self.seed}"
        table = self.summary()[["coef", "hazard_ratio", "lower", "upper", "se"]]
        header = ["", "coef", population.model.words.ratio, "lower 95%", "upper 95%", "se(coef)"]
        rows = [[name, *map(number, values)] for name, *values in table.itertuples()]
        notes = [
            f"The limits are 95% {limits.chosen_method(replicates, None)} limits of the ratio."
        ]
        if redundant := population.model.names(population.model.estimate.redundant):
            notes.append(f"Redundant, and not estimated: {listed(redundant)}.")
        if alone := int(np.count_nonzero(np.bincount(population.stratum, population.copies) == 1)):
            notes.append(
                f"A unit alone in its stratum adds no variance: {counted(alone, 'unit')} here."
            )
        notes += self._penalty_notes() + replicates.doubts()
        return Printout(title, [Table(header, rows), notes])

    def _penalty_notes(self) -> list[str]:
        population = self._replicates.population
        notes = [caution] if (caution := population.split_frailties()) else []
        sample = population.model.sample
        terms: list[Quadratic | Frailty] = [*sample.quadratics, *sample.frailties]
        if any(term.tuning.method != "fixed" for term in terms):
            how = "held fixed" if self._replicates.thetas is None else "chosen afresh"
            notes.append(f"Each estimated theta is {how} in the replicates.")
        return notes


def reported(replicates: Replicates) -> Resamples:
    """The result, with a warning for each reason to distrust it."""
    for doubt in replicates.doubts():
        warn(doubt, ConvergenceWarning)
    return Resamples(replicates)
