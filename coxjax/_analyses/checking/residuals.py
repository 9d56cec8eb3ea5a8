"""What residual plots show: their covariates, smooths and the Cox-Snell cumulative hazard."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coxjax._analyses.curves.cox_baseline import stratum_codes
from coxjax._design import Groups, Term
from coxjax._design.recipe import Variable, same_text
from coxjax._engine.counts import weight_at_risk
from coxjax._errors import DataError, listing, rows_named
from coxjax._fitted.capabilities import Can
from coxjax._fitted.prediction import fitted_predictor
from coxjax._fitted.record import Fitted
from coxjax._fitted.residuals import fitted_column, residuals
from coxjax._fitted.times import log_cumulative_hazard, ranked, time_range
from coxjax._tables.columns import Column
from coxjax._tables.factors import as_factor, level_texts
from coxjax._typing import Bools, Floats

_MAX_LEVELS = 200
_NAMED_LEVELS = 15  # that fit in a small panel
_BINS = 2000
_POINTS = 150
_FEWEST_VALUES = 4  # that a window spans


@dataclass(frozen=True)
class Covariate:
    """A number for each point, NaN where it is missing. With `levels`, a code into them."""

    name: str
    values: Floats
    levels: list[str] | None = None


@dataclass(frozen=True)
class Points:
    """The fitted rows, or their groups: one point of a plot for each."""

    model: Fitted
    groups: Groups | None

    @classmethod
    def of(cls, model: Fitted, by: Any) -> "Points":
        return cls(model, None if by is None else model.source.groups(by, "by"))

    @property
    def noun(self) -> str:
        return "row" if self.groups is None else "group"

    def covariate(self, against: Any) -> Covariate:
        """A column, a variable as the formula writes it, or one value per input row."""
        name, column = _read(self.model, against)
        if column.kind == "number":
            found = Covariate(name, column.floats(name))
        else:
            found = _coded(name, column)
        if (infinite := np.isinf(found.values)).any():
            rows = rows_named(self.model.sample.index, infinite)
            raise DataError(f"`{name}` is infinite in {rows}. Set it to NaN to leave them out.")
        if np.isnan(found.values).all():
            raise DataError(f"`{name}` is missing in every row that the fit uses.")
        return replace(found, values=self._shared(found))

    def of_term(self, term: Term) -> Covariate:
        """A term's own variable, such as the x of a spline; failing that, its part of eta."""
        recipe, coef = self.model.recipe, self.model.estimate.coef
        (node, _), *others = recipe.coding.terms[self.model.sample.terms.index(term)]
        read = {name for name in node.columns() if name in recipe.kinds}
        if not others and len(recipe.coding.levels.get(node.text, ())) <= _NAMED_LEVELS:
            if node.text not in recipe.coding.suffixes:
                return self.covariate(node.label)
            if len(read) == 1:
                return self.covariate(read.pop())
        if len(term.columns) == 1:
            return Covariate(term.label, fitted_column(self.model, term.columns[0]))
        part = sum(coef[j] * fitted_column(self.model, j) for j in term.columns)
        return Covariate("Its part of the linear predictor", np.asarray(part))

    def predictor(self) -> Covariate:
        """The linear predictor; for a group, the mean over its rows."""
        eta = fitted_predictor(self.model)
        if self.groups is None:
            return Covariate("Linear predictor", eta)
        return Covariate("Mean linear predictor", self._mean(eta))

    def positions(self) -> Covariate:
        """Each row's place in the input, or each group's in sorted order, counted from 0."""
        if self.groups is not None:
            places = np.arange(len(self.groups.labels), dtype=np.float64)
            return Covariate(f"Position of {self.groups.name}, in sorted order", places)
        rows = self.model.source.rows
        rows = np.arange(len(self.model.sample.stop)) if rows is None else rows
        return Covariate("Position of the row", rows.astype(np.float64))

    def weights(self) -> Floats:
        """What each point counts for in a mean. A group's residual already holds its copies."""
        sample = self.model.sample
        if self.groups is None:
            return sample.case_weights
        if sample.weights is None:
            return np.ones(len(self.groups.labels))
        return self._shared(Covariate("weights", sample.weights))

    def _mean(self, values: Floats) -> Floats:
        assert self.groups is not None
        codes, copies = self.groups.codes, self.model.sample.frequencies
        total = np.bincount(codes, values if copies is None else values * copies)
        return np.asarray(total / np.bincount(codes, copies))

    def _shared(self, found: Covariate) -> Floats:
        """The one value of each group."""
        if self.groups is None:
            return found.values
        codes, shared = self.groups.codes, np.empty(len(self.groups.labels))
        shared[codes] = found.values
        differs: Bools = ~np.isclose(shared[codes], found.values, 1e-12, 0, equal_nan=True)
        if differs.any():
            raise DataError(
                f"`{found.name}` varies within `{self.groups.name}` = "
                f"{listing(self.groups.labels[np.unique(codes[differs])])}, so a group has no one "
                "value of it. Leave out by."
            )
        return shared


def _read(model: Fitted, against: Any) -> tuple[str, Column]:
    source = model.source
    if isinstance(against, str) and against not in source.table:
        for node in model.recipe.plan.covariates:
            if same_text(node.label, against):
                return node.label, Variable(node, model.recipe, ()).observed(source)
    name, column = source.table.unread().per_row(against, "against")
    if not isinstance(against, str):
        named = isinstance(against, pd.Series) and against.name is not None
        name = str(against.name) if named else "Covariate"
    return name, column.take(source.rows)


def _coded(name: str, column: Column) -> Covariate:
    if column.kind in ("basis", "label"):
        column.floats(name)  # refuses, and says why
    factor = as_factor(column, name)
    if len(factor.levels) > _MAX_LEVELS:
        raise ValueError(
            f"`{name}` has {len(factor.levels):,} levels, but the plot takes at most "
            f"{_MAX_LEVELS}. Merge some, or give numbers."
        )
    codes = np.where(factor.values < 0, np.nan, factor.values)
    return Covariate(name, codes, level_texts(factor.levels).tolist())


def lowess(x: Floats, y: Floats, weight: Floats, span: float) -> tuple[Floats, Floats]:
    """Local lines with tricube weights, at some of the values of x, in rising order.

    Each window holds the nearest `span` of the weight. There are no robust iterations: under heavy
    censoring they would discard the events as outliers.
    """
    x, y, weight = condensed(x, y, weight)
    by_rank = np.linspace(0, len(x) - 1, _POINTS).round().astype(int)
    at = x[np.union1d(by_rank, np.searchsorted(x[:-1], np.linspace(x[0], x[-1], _POINTS)))]
    offset = x - at[:, None]
    u = offset / _reach(np.abs(offset), weight, span)[:, None]
    near = weight * (1 - np.minimum(np.abs(u), 1) ** 3) ** 3
    near /= near.sum(axis=1, keepdims=True)
    centre = (near * u).sum(axis=1)
    u = np.where(near > 0, u - centre[:, None], 0)
    spread = (near * u**2).sum(axis=1)
    slope = (near * u) @ y / np.where(spread > 0, spread, np.inf)
    return at, near @ y - slope * centre


def condensed(x: Floats, y: Floats, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """The distinct values of x, each with its mean of y and its weight.

    Very many values are pooled in bins that are narrow both in rank and in x.
    """
    values = np.unique(x)
    edges = values
    if len(values) > 2 * _BINS:
        by_rank = values[:: len(values) // _BINS]
        edges = np.union1d(by_rank, np.linspace(values[0], values[-1], _BINS))
    bins = np.searchsorted(edges, x, side="right") - 1
    total = np.bincount(bins, weight, len(edges))
    used = total > 0
    beyond, mean = (
        np.bincount(bins, weight * v, len(edges))[used] / total[used] for v in (x - edges[bins], y)
    )
    return edges[used] + beyond, mean, total[used].astype(np.float64)


def _reach(distance: Floats, weight: Floats, span: float) -> Floats:
    """The half-width of each window.

    No value counts for more than a quarter of one. Otherwise a heap, such as a dose of 0, would
    fill the windows of its neighbours, and the smooth would run through their single points.
    """
    counted = weight / weight.sum()
    for _ in range(50):
        counted = np.minimum(counted, span / _FEWEST_VALUES)
        counted /= counted.sum()
    order = np.argsort(distance, axis=1, kind="stable")
    last = (np.cumsum(counted[order], axis=1) < span - 1e-9).sum(axis=1)
    last = np.minimum(np.maximum(last, _FEWEST_VALUES - 1), len(weight) - 1)
    rows = np.arange(len(distance))
    return np.asarray(distance[rows, order[rows, last]])


@dataclass(frozen=True)
class ResidualHazard:
    """Nelson and Aalen's estimate at each residual that ends in an event, in rising order."""

    residual: Floats
    cumhaz: Floats
    at_risk: Floats  # rows, each as often as its frequency


def residual_hazard(model: Fitted) -> ResidualHazard:
    """On the clock H(t)·exp(eta), each row has a hazard of 1 while it is at risk.

    A (start, stop] row enters at that clock's reading for its start, so splitting a row changes
    nothing. Across a stretch with nobody at risk, the estimate rises as the model says.
    """
    model.require(Can.COX_SNELL_PLOT)
    sample, entry = model.sample, _entry(model)
    end = entry + residuals(model, "cox_snell", None).to_numpy()
    if not np.isfinite(end).all():
        raise ValueError("Some rows' cumulative hazards overflow, so there is nothing to draw.")
    readings, rank = ranked(np.concatenate([entry, end]))
    clock, (first, last) = np.append(0.0, readings), np.split(rank + 1, 2)
    first = np.minimum(first, last - sample.event)  # an event is at risk at its own time

    def at_risk(amount: Floats | None) -> Floats:
        return weight_at_risk(first + 1, last + 1, amount, len(clock))

    weight, rows = sample.case_weights, at_risk(sample.frequencies)
    events = np.bincount(last, weight * sample.event, len(clock))
    jumps = np.where(rows > 0, 0.0, np.diff(clock, prepend=0.0))
    seen = events > 0
    jumps[seen] = events[seen] / np.maximum(at_risk(weight), events)[seen]
    return ResidualHazard(clock[seen], np.cumsum(jumps)[seen], rows[seen])


def _entry(model: Fitted) -> Floats:
    sample = model.sample
    if sample.start is None:
        return np.zeros(len(sample.stop))
    baseline = model.sums(Can.COX_SNELL_PLOT).running_sums.baseline(model.estimate.coef)
    logs = log_cumulative_hazard(baseline, time_range(sample), stratum_codes(model), sample.start)
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(logs + fitted_predictor(model)))
