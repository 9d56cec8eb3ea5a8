"""Log hazard ratios: between covariate patterns, along one variable, or across groups."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design import Matrix, Recipe
from coxjax._design.recipe import Variable, find_variable, same_text
from coxjax._errors import DataError, FormulaError, listing, suggestion, unknown_column, warn
from coxjax._fitted.capabilities import Can
from coxjax._fitted.coefficients import estimable, variances
from coxjax._fitted.distributions import wald_limits
from coxjax._fitted.prediction import chunks, predictor_variances
from coxjax._fitted.record import Effects, Fitted, effects_of, row_effects, warn_if_unseen
from coxjax._formulas.plan import shrunk_arguments
from coxjax._formulas.syntax import Node
from coxjax._tables.columns import Column
from coxjax._tables.factors import as_factor, level_text, level_texts, recode
from coxjax._tables.frames import Table, as_table
from coxjax._typing import Bools, Floats

_GRID = 200
_RUG = 1000


@dataclass(frozen=True)
class _Change:
    """New rows less their reference, with 0 in the columns that cancel."""

    new: Matrix
    base: Matrix
    kept: Bools

    @property
    def shape(self) -> tuple[int, int]:
        return self.new.shape[0], len(self.kept)

    def rows(self, lo: int, hi: int) -> Floats:
        origin = self.base.rows(0, 1) if self.base.shape[0] == 1 else self.base.rows(lo, hi)
        change = np.zeros((hi - lo, len(self.kept)))
        change[:, self.kept] = self.new.rows(lo, hi) - origin
        return change


def contrast(model: Fitted, newdata: object, reference: object) -> pd.DataFrame:
    """The log hazard ratio of each row against its reference, with 95% Wald limits."""
    model.require(Can.RISK_SCORES)
    recipe, kept = model.recipe, np.ones(len(model.sample.names), dtype=bool)
    shared: dict[str, str] = {}
    if recipe.arrays is None:
        recipe, kept, shared = _without_absent(recipe, as_table(newdata), as_table(reference))
    base, new = recipe.encode(reference), recipe.encode(newdata)
    if len(base.index) not in (1, len(new.index)):
        raise DataError(
            f"reference must have exactly one row, or one for each of the {len(new.index):,} in "
            f"newdata, but it has {len(base.index):,}. Select one, as in data.iloc[[0]]."
        )
    if len(base.index) == 1 and not base.complete[0]:
        raise DataError("reference has a missing value. Give it every variable of the model.")
    known = new.complete & base.complete
    for name, problem in shared.items():
        known &= _known_and_equal(name, as_table(newdata), as_table(reference), problem)
    warn_if_unseen(model, reference, base, "reference")
    warn_if_unseen(model, newdata, new)
    change, estimate = _Change(new.x, base.x, kept), np.empty(len(known))
    for rows, x in chunks(change):
        # Reading a redundant coefficient as 0 would report "no effect" of what was not estimated.
        known[rows] &= estimable(model, x)
        estimate[rows] = x @ model.estimate.coef
    estimate += row_effects(model, new.groups) - row_effects(model, base.groups)
    if new.offset is not None and base.offset is not None:
        estimate += new.offset - base.offset
    se = np.sqrt(predictor_variances(model, change, new.groups, base.groups))
    estimate[~known] = se[~known] = np.nan
    lower, upper = wald_limits(estimate, se, 0.95)
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=new.index.copy())


def _without_absent(
    recipe: Recipe, new: Table, base: Table
) -> tuple[Recipe, Bools, dict[str, str]]:
    """The recipe without the terms in variables that neither table has, and the columns left.

    Such a term cancels only if its other variables do not change. They come with what to say if so.
    """
    plan, coding, shared = recipe.plan, recipe.coding, {}

    def reads(nodes: Iterable[Node]) -> list[str]:
        return [name for node in nodes for name in node.columns() if name in recipe.kinds]

    absent = [x for x in reads([*plan.covariates, *plan.offsets]) if x not in new and x not in base]
    if not absent:
        return recipe, np.ones(sum(coding.widths()), dtype=bool), {}

    def stays(nodes: list[Node]) -> bool:
        lacking = [name for name in reads(nodes) if name in absent]
        for name in reads(nodes) if lacking else ():
            if name not in absent:
                shared[name] = (
                    f"`{lacking[0]}` does not cancel: it is in "
                    f"`{':'.join(node.label for node in nodes)}`, and `{name}` changes. Give "
                    f"`{lacking[0]}` a value in newdata and in reference."
                )
        return not lacking

    terms: list[tuple[tuple[Node, int], ...]] = []
    for term in coding.terms:
        terms += [((arg, 0),) for arg in shrunk_arguments(term[0][0])] or [term]
    chosen = [stays([node for node, _ in term]) for term in terms]
    kept = np.repeat(np.array(chosen, dtype=bool), replace(coding, terms=tuple(terms)).widths())
    terms = [term for term, keep in zip(terms, chosen, strict=True) if keep]
    offsets = tuple(node for node in plan.offsets if stays([node]))
    _check_left_out(recipe, absent, new, base)
    plan = replace(plan, terms=tuple(tuple(n for n, _ in term) for term in terms), offsets=offsets)
    return replace(recipe, plan=plan, coding=replace(coding, terms=tuple(terms))), kept, shared


def _check_left_out(recipe: Recipe, absent: list[str], new: Table, base: Table) -> None:
    """A variable under another name must not pass for one that cancels."""
    plan = recipe.plan
    nodes = [*plan.covariates, *plan.offsets, *(node for node, _ in plan.frailties)]
    others = [name for name in new.names if name in base and name not in recipe.kinds]
    if not any(name in new for node in nodes for name in node.columns()):
        raise FormulaError(unknown_column(absent[0], new.names))
    for name in absent:
        if suggestion(name, others):
            raise FormulaError(unknown_column(name, others))
    if others and not any(name in new for name in plan.response.stop.columns()):
        warn(
            f"The model has no variable {listing(others)}, and "
            f"{listing(list(dict.fromkeys(absent)))}, left out, is taken to be the same on both "
            "sides. Check the names.",
            UserWarning,
        )


def _known_and_equal(name: str, new: Table, base: Table, problem: str) -> Bools:
    own = as_factor(new.column(name), name)
    origin = as_factor(base.column(name), name)
    known = ~own.undefined() & ~origin.undefined()
    if (known & (own.values != recode(origin, own.levels).values)).any():
        raise FormulaError(problem)
    return known


@dataclass(frozen=True)
class EffectCurve:
    """Log hazard ratios against `reference`; NaN where there is no finite estimate."""

    name: str
    reference: float
    x: Floats
    estimate: Floats
    se: Floats
    rug: Floats  # the fitted rows' values; evenly spaced quantiles of them if they are many


@dataclass(frozen=True)
class Levels:
    """As `EffectCurve`, for a variable with a few separate values."""

    name: str
    reference: int  # its place among the `labels`
    labels: list[str]
    estimate: Floats
    se: Floats
    counts: Floats


def effect(model: Fitted, term: str, reference: Any) -> EffectCurve | Levels | Effects:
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


def _curve(model: Fitted, variable: Variable, x: Floats, reference: Any) -> EffectCurve:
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
    return EffectCurve(variable.node.label, float(reference), grid, *found, rug)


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
