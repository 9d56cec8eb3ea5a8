"""Confidence limits from replicates, for the coefficients or a function of them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax._display import listed
from coxjax._errors import warn
from coxjax._inference.coefficients import coefficients
from coxjax._inference.distributions import critical_value, wald_limits
from coxjax._options import as_level, check_choice
from coxjax._resampling.population import Population
from coxjax._resampling.replicates import Replicates
from coxjax._typing import Floats

Function = Callable[[pd.Series], Any]

_STEP = 1e-4  # of a central difference, in standard errors


class Statistic(NamedTuple):
    """Some quantities at the estimate and in each converged replicate."""

    labels: pd.Index
    estimate: Floats
    values: Floats
    gradient: Callable[[], Floats]  # coefficients by quantities


def chosen_method(replicates: Replicates, method: str | None) -> str:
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


def confidence_limits(
    replicates: Replicates, level: float, method: str | None, function: Function | None = None
) -> pd.DataFrame:
    """The columns `lower` and `upper`; NaN for a quantity that has no value."""
    level, method = as_level(level), chosen_method(replicates, method)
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


def _statistic(replicates: Replicates, function: Function | None) -> Statistic:
    model, coefs = replicates.population.model, replicates.coefs[replicates.converged]
    coef, names, redundant = coefficients(model), model.labels(), model.estimate.redundant
    if function is None:
        return Statistic(names, coef, coefs, lambda: np.eye(len(coef)))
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

    return Statistic(labels, estimate, at(coefs), gradient)


def _as_vector(result: object) -> Floats:
    vector = np.atleast_1d(np.asarray(result))
    if vector.ndim > 1 or vector.dtype.kind not in "biuf":
        raise ValueError(f"function must return a real number or a vector of them, not {result!r}.")
    return vector.astype(np.float64)
