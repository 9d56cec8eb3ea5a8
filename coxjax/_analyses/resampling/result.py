"""The replicates of a bootstrap or a jackknife, and their variance and confidence limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax._analyses.resampling.population import Population
from coxjax._design.sample import Frailty
from coxjax._display import Cells, Printable, Printout, counted, listed, number
from coxjax._engine.devices import Resident
from coxjax._errors import ConvergenceWarning, warn
from coxjax._fitted import coefficients
from coxjax._fitted.distributions import critical_value, wald_limits
from coxjax._fitted.record import Fitted
from coxjax._fitted.variance import Sandwich, from_deviations
from coxjax._formulas.penalised import Quadratic
from coxjax._options import as_level, check_choice
from coxjax._typing import Bools, Floats

BOOTSTRAPS = ("ordinary", "bayesian")
Function = Callable[[pd.Series], Any]
_STEP = 1e-4  # of a central difference, in standard errors
_TITLES = {
    "ordinary": "Bootstrap",
    "bayesian": "Bayesian bootstrap",
    "exact": "Jackknife",
    "grouped": "Grouped jackknife",
    "infinitesimal": "Infinitesimal jackknife",
}


def thetas_of(model: Fitted) -> pd.Series:
    """The θ of each term that has one."""
    terms = model.penalties.terms
    found = {term.label: term.theta for term in terms if not np.isnan(term.theta)}
    return pd.Series(list(found.values()), pd.Index(list(found), dtype=str), dtype=float)


@dataclass(frozen=True, eq=False)
class Replicates:
    """The coefficients of each replicate: NaN where it failed, and otherwise 0 where redundant."""

    population: Population
    kind: str  # "ordinary" or "bayesian" bootstrap; "exact", "grouped" or "infinitesimal" jackknife
    coefs: Floats
    converged: Bools
    labels: pd.Index
    frequencies: Floats | None = None  # how many identical replicates each stands for
    seed: int | None = None
    thetas: Floats | None = None  # of the penalised terms, if they were refitted

    @property
    def is_jackknife(self) -> bool:
        """Whether units were left out, not drawn."""
        return self.kind not in BOOTSTRAPS

    @cached_property
    def cov(self) -> Floats:
        """The covariance of the coefficients; NaN for one that no replicate moves."""
        deviations, lost = self.deviations(self.coefs[self.converged]), self.spread.lost()
        return np.where(lost[:, None] | lost, np.nan, deviations.T @ deviations)

    @cached_property
    def spread(self) -> Sandwich:
        """The covariance, measured against the model's."""
        model, deviations = self.population.model, self.deviations(self.coefs[self.converged])
        return from_deviations(deviations, model.passes, model.estimate)

    def doubts(self) -> list[str]:
        """The reasons to distrust these replicates."""
        model = self.population.model
        found = [failures] if (failures := self._failures()) else []
        units = self.population.copies.sum()
        # With few replicates the covariance is singular too, but each variance is still sound.
        enough = np.count_nonzero(self.converged) > min(model.df, units - 1)
        enough &= not model.penalties.terms  # a penalty may well hold some combinations still
        lost = model.names(self.spread.lost())
        if lost or (enough and not self.spread.covers_all(~model.estimate.redundant)):
            found.append(
                "The resampled variance is singular: too few units bear on some of the "
                "coefficients, so standard errors may be far too small"
                + (f". They vanish, and are NaN, for {listed(lost)}" if lost else "")
                + ". Use fewer covariates, and none that rests on one unit alone."
            )
        return found

    def deviations(self, values: Floats) -> Floats:
        """Values of the converged replicates, centred and scaled: squares sum to variances."""
        weight: Floats = np.ones(len(values))
        if self.frequencies is not None:
            weight = self.frequencies[self.converged]
        m = weight.sum()
        if m < 2:
            return np.full((1, values.shape[1]), np.nan)
        if self.kind == "infinitesimal":
            factor = 1.0  # which gives the sandwich
        else:
            factor = (m - 1) / m if self.is_jackknife else 1 / (m - 1)
        deviations = values - weight @ values / m
        deviations *= np.sqrt(factor * weight)[:, None]
        return deviations

    def _failures(self) -> str | None:
        """How many replicates failed and what follows from that. None if none did."""
        failed = int(np.count_nonzero(~self.converged))
        if not failed:
            return None
        effect = (
            "They lack the most influential units, so the variance is biased downwards."
            if self.is_jackknife
            else "They tend to be the most extreme, so errors and limits may be too narrow."
        )
        untuned = "" if self.thetas is None else ", or a theta that could not be chosen"
        return (
            f"{failed:,} of {counted(len(self.converged), 'replicate')} failed: no events, or a "
            f"coefficient that is infinite or not determined{untuned}. Failures are left out. "
            f"{effect} Look for sparse levels and covariates that rest on a few events."
        )


class _Statistic(NamedTuple):
    """Some quantities at the estimate and in each converged replicate."""

    labels: pd.Index
    estimate: Floats
    values: Floats
    gradient: Callable[[], Floats]  # coefficients by quantities


def _chosen_method(replicates: Replicates, method: str | None) -> str:
    """The method asked for, if these replicates support it, or else their default."""
    if method is None:
        return "normal" if replicates.is_jackknife else "percentile"
    check_choice("method", method, ("percentile", "normal", "basic", "bca"))
    if replicates.is_jackknife and method != "normal":
        raise ValueError(
            f"A jackknife has no {method} limits: its replicates lie far closer together than "
            "estimates from new samples would. Use method='normal', or a bootstrap."
        )
    if replicates.kind == "bayesian" and method == "bca":
        raise ValueError(
            "A Bayesian bootstrap has no bca limits: the correction assumes the skewness of "
            "counts, and exponential weights have twice that. Use method='percentile', or "
            "kind='ordinary'."
        )
    return method


def _confidence_limits(
    replicates: Replicates, level: float, method: str | None, function: Function | None = None
) -> pd.DataFrame:
    """The columns `lower` and `upper`; NaN for a quantity that has no value."""
    level, method = as_level(level), _chosen_method(replicates, method)
    labels, estimate, values, gradient = _statistic(replicates, function)
    defined, finite = np.isfinite(estimate), np.isfinite(values).all(axis=0)
    if (defined & ~finite).any():
        warn(
            "The function is missing or infinite in some replicates, so there are no limits for "
            f"{listed(list(labels[defined & ~finite]))}. Use a scale on which it is finite.",
            UserWarning,
        )
    limits, known = np.full((2, len(labels)), np.nan), defined & finite
    if function is None:
        known &= ~replicates.spread.lost()
    if len(values) > 1 and known.any():
        estimate, values = estimate[known], values[:, known]
        if method == "normal":
            se = np.linalg.norm(replicates.deviations(values), axis=0)
            limits[:, known] = wald_limits(estimate, se, level)
        elif method == "bca":
            acceleration = _acceleration(replicates.population, gradient()[:, known])
            shares = _bca_shares(estimate, values, acceleration, level)
            _check_shares(shares, len(values), labels[known])
            for j, column, share in zip(np.flatnonzero(known), values.T, shares.T, strict=True):
                limits[~np.isnan(share), j] = np.quantile(column, share[~np.isnan(share)])
        else:
            ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
            limits[:, known] = ends if method == "percentile" else 2 * estimate - ends[::-1]
    return pd.DataFrame({"lower": limits[0], "upper": limits[1]}, index=labels)


def _acceleration(population: Population, gradient: Floats) -> Floats:
    """A sixth of the skewness of the linear approximation, with units centred in their strata."""
    copies, stratum = population.copies, population.stratum
    sizes, result = np.bincount(stratum, copies), []
    for influence in gradient.T @ population.influence().T:
        centred = influence - (np.bincount(stratum, copies * influence) / sizes)[stratum]
        spread = np.sqrt(copies @ centred**2)
        result.append(copies @ (centred / spread) ** 3 / 6 if spread else 0.0)
    return np.array(result)


def _bca_shares(estimate: Floats, values: Floats, acceleration: Floats, level: float) -> Floats:
    """Which quantiles are Efron's (1987) bias-corrected and accelerated limits; NaN if none is."""
    from scipy.special import ndtr, ndtri

    bias = ndtri(((values < estimate).mean(axis=0) + (values <= estimate).mean(axis=0)) / 2)
    bias[np.isinf(bias)] = np.nan
    z = bias + critical_value(level) * np.array([[-1], [1]])
    shrink = 1 - acceleration * z
    shrink[shrink <= 0] = np.nan  # past the pole, a limit would jump to the other tail
    return np.asarray(ndtr(bias + z / shrink))


def _check_shares(shares: Floats, replicates: int, labels: pd.Index) -> None:
    if len(lost := np.flatnonzero(np.isnan(shares).any(axis=0))):
        warn(
            f"The bca correction is undefined for {listed(list(labels[lost]))}: the replicates "
            "are too few or too lopsided. Draw more, or use another method.",
            UserWarning,
        )
    beyond = np.minimum(shares, 1 - shares) * (replicates + 1) < 1
    if len(extreme := np.flatnonzero(beyond.any(axis=0))):
        warn(
            f"A bca limit for {listed(list(labels[extreme]))} lies beyond the {replicates:,} "
            "replicates, so the interval is cut short. Draw more.",
            UserWarning,
        )


def _statistic(replicates: Replicates, function: Function | None) -> _Statistic:
    model, coefs = replicates.population.model, replicates.coefs[replicates.converged]
    coef, names, redundant = (
        coefficients.coefficients(model),
        model.labels(),
        model.estimate.redundant,
    )
    if function is None:
        return _Statistic(names, coef, coefs, lambda: np.eye(len(coef)))
    if not callable(function):
        raise ValueError(f"function must be a function of the coefficients, not {function!r}.")

    def call(point: Floats) -> Any:
        result = function(pd.Series(np.where(redundant, np.nan, point), names, name="coef"))
        return pd.Series(result) if isinstance(result, Mapping) else result

    first = call(coef)
    estimate = _as_vector(first)
    labels = first.index if isinstance(first, pd.Series) else pd.RangeIndex(len(estimate))

    def at(points: Floats) -> Floats:
        values = np.empty((len(points), len(estimate)))
        for i, point in enumerate(points):
            result = call(point)
            vector = _as_vector(result)
            relabelled = isinstance(result, pd.Series) and not result.index.equals(labels)
            if len(vector) != len(estimate) or relabelled:
                raise ValueError("function must return the same quantities, in order, every time.")
            values[i] = vector
        return values

    def gradient() -> Floats:
        steps = np.where(redundant, 1, _STEP * np.sqrt(model.estimate.cov.diagonal()))
        return (at(coef + np.diag(steps)) - at(coef - np.diag(steps))) / (2 * steps[:, None])

    return _Statistic(labels, estimate, at(coefs), gradient)


def _as_vector(result: object) -> Floats:
    vector = np.atleast_1d(np.asarray(result))
    if vector.ndim > 1 or vector.dtype.kind not in "biuf":
        raise ValueError(f"function must return a real number or a vector of them, not {result!r}.")
    return vector.astype(np.float64)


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
        replicates, fitted = self._replicates, thetas_of(self._replicates.population.model)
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
        function: Function | None = None,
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
        return _confidence_limits(self._replicates, level, method, function)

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
        notes = [f"The limits are 95% {_chosen_method(replicates, None)} limits of the ratio."]
        if redundant := population.model.names(population.model.estimate.redundant):
            notes.append(f"Redundant, and not estimated: {listed(redundant)}.")
        if alone := int(np.count_nonzero(np.bincount(population.stratum, population.copies) == 1)):
            notes.append(
                f"A unit alone in its stratum adds no variance: {counted(alone, 'unit')} here."
            )
        notes += self._penalty_notes() + replicates.doubts()
        return Printout(title, [Cells(header, rows), notes])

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
