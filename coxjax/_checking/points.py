"""What residuals are plotted against, for the fitted rows or for groups of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design import Groups, Term
from coxjax._design.recipe import Variable, same_text
from coxjax._errors import DataError, listing, rows_named
from coxjax._inference.fitted import Fitted
from coxjax._inference.prediction import fitted_predictor
from coxjax._inference.residuals import fitted_column
from coxjax._tables.columns import Column
from coxjax._tables.factors import as_factor, level_texts
from coxjax._typing import Bools, Floats

_MAX_LEVELS = 200
_NAMED_LEVELS = 15  # that fit in a small panel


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
