"""Fitting a lasso or elastic-net path."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax import _design
from coxjax._design.matrix import kept_matrix
from coxjax._engine.devices import DeviceOption, as_placement, placed
from coxjax._errors import ConvergenceWarning, FormulaError, suggestion, warn
from coxjax._fitted.options import Options
from coxjax._interface.coxnet_path import CoxPath, doubts
from coxjax._options import as_count, as_finite, as_flag, as_fraction, as_l1_ratio
from coxjax._penalties.net.path import Folds, Grid, drawn_folds, fit_path, given_folds, recorded
from coxjax._penalties.net.solver import NetPenalty
from coxjax._progress import Progress
from coxjax._typing import Floats

_MOST_LAMBDAS = 10_000


def coxnet(
    formula: str,
    data: object,
    *,
    l1_ratio: float = 1.0,
    lambdas: ArrayLike | None = None,
    n_lambdas: int | None = None,
    min_ratio: float | None = None,
    standardize: bool = True,
    unpenalized: str | Sequence[str] = (),
    penalty_factors: Mapping[str, float] | ArrayLike | None = None,
    folds: int | str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    seed: int | np.random.Generator | None = None,
    ties: str = "efron",
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    max_iter: int = 100,
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    device: DeviceOption = None,
    progress: bool | None = None,
    subset: str | ArrayLike | None = None,
) -> CoxPath:
    """Minimise −loglik/n + λ·(l1_ratio·‖b‖₁ + (1 − l1_ratio)·‖b‖²/2) for a series of λ.

    Args:
        formula, data, ties, weights, frequencies, missing, functions, progress: As in `coxph`.
        subset: The rows to use: a condition such as `"age > 45"`, or one boolean per row.
        device: Where to compute: a platform's name, or one or several of `jax.devices()`.
        l1_ratio: 1 for the lasso, 0 for a ridge, or a mixture.
        lambdas: Positive values of λ. By default they fall in equal ratios from the least that
            keeps every penalised coefficient at 0.
        n_lambdas: The length of that default grid: 100.
        min_ratio: Its last λ over its first: 1e-4, or 0.01 with more columns than rows.
        standardize: Whether to penalise each coefficient per standard deviation of its column.
            Coefficients are reported in the data's units either way.
        unpenalized: Coefficients or terms that have no penalty.
        penalty_factors: What multiplies each coefficient's penalty: one value for each, or a dict
            by coefficient or term, with 1 for the rest.
        folds: Cross-validate: a number of random folds, or a column name, or a label per row.
        cluster: Rows that must share a fold, such as those of one subject.
        seed: Fixes the random folds.
        max_iter: The most iterations at each λ.

    Raises:
        DataError: The data cannot be fitted, or an unpenalised coefficient is infinite.
        FormulaError: The formula cannot be read, or has a penalised term of its own.
        ValueError: An option is bad.

    Warns:
        ConvergenceWarning: Some λ did not converge, or the path saturates.

    Example:
        >>> import coxjax as cj
        >>> lung = cj.datasets.load("lung")
        >>> path = cj.coxnet("Surv(time, status) ~ age + sex", lung, lambdas=[0.15, 0.01])
        >>> (path.coefs != 0).sum(axis=1).tolist()
        [1, 2]
    """
    options = Options.checked(ties=ties, robust=None, max_iter=max_iter, progress=progress)
    l1_ratio, standardize = as_l1_ratio(l1_ratio), as_flag("standardize", standardize)
    grid = _lambdas(lambdas, n_lambdas, min_ratio)
    placement = as_placement(device)
    design = _design.from_formula(
        formula,
        data,
        weights=weights,
        frequencies=frequencies,
        cluster=cluster,
        missing=missing,
        functions=functions,
        subset=subset,
    )
    sample = design.sample
    _check_terms(sample)
    factors = _factors(sample, unpenalized, penalty_factors)
    penalty = NetPenalty(l1_ratio, factors, standardize)
    split = _folds(design, folds, seed)
    steps = grid.length if isinstance(grid, Grid) else len(grid)
    steps *= 1 if split is None else 1 + len(split.labels)
    with placed(placement):
        with Progress("Fitting", unit="lambdas", total=steps, show=options.progress) as bar:
            path = fit_path(
                sample,
                ties,
                penalty,
                grid,
                max_iter=options.max_iter,
                folds=split,
                on_step=bar.advance,
            )
        for doubt in doubts(path):
            warn(doubt, ConvergenceWarning)
        record = recorded(path, sample, design.recipe, ties, penalty, options.max_iter)
        return CoxPath(record, replace(sample, x=kept_matrix(sample.x)))


def _lambdas(lambdas: object, count: object, ratio: object) -> Floats | Grid:
    if lambdas is None:
        length = 100 if count is None else as_count("n_lambdas", count)
        if not 1 <= length <= _MOST_LAMBDAS:
            raise ValueError(f"n_lambdas must be from 1 to {_MOST_LAMBDAS:,}, not {length:,}.")
        return Grid(length, None if ratio is None else as_fraction("min_ratio", ratio, 0.01))
    if count is not None or ratio is not None:
        raise ValueError("n_lambdas and min_ratio shape the default grid: give them or lambdas.")
    values = np.atleast_1d(as_finite("lambdas", lambdas))
    if values.ndim > 1 or not 1 <= len(values) <= _MOST_LAMBDAS:
        raise ValueError(f"lambdas must be a list of 1 to {_MOST_LAMBDAS:,} numbers.")
    if (values <= 0).any():
        raise ValueError("lambdas must be positive. For a fit with no penalty, use coxph.")
    return values


def _check_terms(sample: _design.Sample) -> None:
    if labels := sample.penalised_labels:
        raise FormulaError(
            f"`{labels[0]}` has a penalty of its own, which coxnet cannot add to the elastic net. "
            "Write it as a plain term, or fit the model with coxph."
        )
    if not sample.names:
        raise FormulaError("The formula has no covariates to penalise.")


def _factors(sample: _design.Sample, unpenalized: object, given: object) -> Floats:
    """One factor for each column. A coefficient's name overrides its term's."""
    known = {term.label: list(term.columns) for term in sample.terms}
    known |= {name: [j] for j, name in enumerate(sample.names)}

    def columns(option: str, name: object) -> list[int]:
        if not isinstance(name, str) or name not in known:
            hint = suggestion(str(name), list(known))
            raise ValueError(f"{option} names {name!r}, which is no coefficient or term.{hint}")
        return known[name]

    factors = np.ones(len(sample.names))
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = given.to_dict()
    if isinstance(given, Mapping):
        values = as_finite("penalty_factors", list(given.values()))
        if values.ndim > 1:
            raise ValueError("penalty_factors must give one number for each name.")
        places = [columns("penalty_factors", name) for name in given]
        for place, value in sorted(zip(places, values, strict=True), key=lambda v: -len(v[0])):
            factors[place] = value
    elif given is not None:
        factors = np.atleast_1d(as_finite("penalty_factors", given))
        if factors.shape != (len(sample.names),):
            raise ValueError(
                f"penalty_factors needs one value per coefficient, so {len(sample.names):,}, "
                f"but it has shape {factors.shape}."
            )
    if (factors < 0).any():
        raise ValueError("penalty_factors must not be negative.")
    if isinstance(unpenalized, str) or not isinstance(unpenalized, Iterable):
        unpenalized = [] if unpenalized is None else [unpenalized]
    for name in unpenalized:
        factors[columns("unpenalized", name)] = 0
    if not factors.any():
        raise ValueError("No coefficient is left with a penalty. For such a fit, use coxph.")
    return factors


def _folds(design: _design.Design, folds: object, seed: object) -> Folds | None:
    sample = design.sample
    if isinstance(folds, Real | np.bool_):
        if not isinstance(folds, Integral) or int(folds) < 2:
            raise ValueError(f"folds must be an integer of 2 or more, or labels, not {folds!r}.")
        if not (seed is None or isinstance(seed, np.random.Generator)):
            seed = as_count("seed", seed)
        return drawn_folds(sample, int(folds), np.random.default_rng(seed))
    if seed is not None:
        raise ValueError("seed only draws random folds: give a number of folds, or no seed.")
    if folds is not None:
        return given_folds(sample, design.source.groups(folds, "folds"))
    if sample.cluster is not None:
        raise ValueError("A cluster only keeps rows in one fold: give folds, or no cluster.")
    return None
