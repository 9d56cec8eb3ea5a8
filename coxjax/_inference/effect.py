"""The log hazard ratio along one variable, or across the groups of a frailty."""

import contextlib
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.recipe import Variable, find_variable, same_text
from coxjax._errors import DataError, listing
from coxjax._inference.estimability import estimable, variances
from coxjax._inference.fitted import Fitted
from coxjax._inference.penalised import Effects
from coxjax._inference.random_effects import effects_of
from coxjax._tables.columns import Column
from coxjax._tables.factors import as_factor, level_text, level_texts, recode
from coxjax._typing import Floats

_GRID = 200
_RUG = 1000


@dataclass(frozen=True)
class Curve:
    """Log hazard ratios against `reference`; NaN where there is no finite estimate."""

    name: str
    reference: float
    x: Floats
    estimate: Floats
    se: Floats
    rug: Floats  # the fitted rows' values; evenly spaced quantiles of them if they are many


@dataclass(frozen=True)
class Levels:
    """As `Curve`, for a variable with a few separate values."""

    name: str
    reference: int  # its place among the `labels`
    labels: list[str]
    estimate: Floats
    se: Floats
    counts: Floats


def effect(model: Fitted, term: str, reference: Any) -> Curve | Levels | Effects:
    """The effect of the variable or the frailty that `term` names."""
    if not isinstance(term, str):
        raise ValueError(f"term must be the name of a column or a term, not {type(term).__name__}.")
    fixed = {name for node in model.recipe.plan.covariates for name in node.columns()}
    for effects in effects_of(model):
        frailty = effects.frailty
        if same_text(frailty.label, term) or (term == frailty.groups.name and term not in fixed):
            if reference is not None:
                raise ValueError("Frailties are relative to a typical group: leave out reference.")
            return effects
    variable = find_variable(model.recipe, term)
    column = variable.observed(model.source)
    if variable.levels is not None or column.kind != "number" or _two_values(column.values):
        return _levels(model, variable, column, reference)
    return _curve(model, variable, column.floats(variable.node.label), reference)


def _two_values(x: Floats) -> bool:
    return bool(((x == x.min()) | (x == x.max())).all())


def _levels(model: Fitted, variable: Variable, column: Column, reference: Any) -> Levels:
    name = variable.node.label
    factor = as_factor(column, name)
    if variable.levels is not None:
        factor = recode(factor, variable.levels)
    labels = level_texts(factor.levels).tolist()
    wanted = labels[0] if reference is None else level_text(reference)
    if wanted not in labels:
        raise ValueError(f"reference must be one of {listing(labels)}, not {reference!r}.")
    values = factor.levels.to_numpy()
    rows = variable.rows(pd.Categorical(values, values) if column.coded else values)
    at = labels.index(wanted)
    counts = np.bincount(factor.values, model.sample.frequencies, len(labels)).astype(float)
    return Levels(name, at, labels, *_contrasts(model, variable, rows - rows[at]), counts)


def _curve(model: Fitted, variable: Variable, x: Floats, reference: Any) -> Curve:
    order, counts = np.argsort(x), model.sample.frequencies
    ranks = np.arange(1.0, len(x) + 1) if counts is None else np.cumsum(counts[order])

    def quantiles(shares: Any) -> Floats:
        return np.unique(x[order[np.searchsorted(ranks, shares * ranks[-1])]])

    if reference is None:
        reference = quantiles(0.5)[0]
    elif not isinstance(reference, Real) or not np.isfinite(float(reference)):
        raise ValueError(f"reference must be a finite number, not {reference!r}.")
    try:
        origin = variable.rows(np.array([float(reference)]))
    except DataError as error:
        raise ValueError(f"The model is not defined at reference = {reference!r}.") from error
    grid = np.union1d(quantiles(np.linspace(0, 1, _GRID)), [float(reference)])
    rows = variable.rows(grid)
    with contextlib.suppress(DataError):  # a term may be defined only at values that were seen
        finer = np.union1d(grid, np.linspace(grid[0], grid[-1], _GRID))
        rows, grid = variable.rows(finer), finer
    found = _contrasts(model, variable, np.where((grid == reference)[:, None], 0, rows - origin))
    rug = np.unique(x) if len(x) <= _RUG else quantiles(np.linspace(0, 1, _RUG))
    return Curve(variable.node.label, float(reference), grid, *found, rug)


def _contrasts(model: Fitted, variable: Variable, own: Floats) -> tuple[Floats, Floats]:
    """Estimates and standard errors for changes in the variable's own columns."""
    estimate = model.estimate
    change = np.zeros((len(own), len(estimate.coef)))
    change[:, variable.columns] = own
    known = estimable(model, change) & ~change[:, estimate.infinite].any(axis=1)
    if not (known & own.any(axis=1)).any():
        raise ValueError(
            f"`{variable.node.label}` has no effect to draw: its coefficients are redundant or "
            "infinite."
        )
    se = np.sqrt(variances(change, model.cov))
    return np.where(known, change @ estimate.coef, np.nan), np.where(known, se, np.nan)
