"""Log hazard ratios between covariate patterns, which need not name the variables that cancel."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coxjax._design import Matrix, Recipe
from coxjax._errors import DataError, FormulaError, listing, suggestion, unknown_column, warn
from coxjax._formulas.plan import shrunk_arguments
from coxjax._formulas.syntax import Node
from coxjax._inference.capabilities import Can
from coxjax._inference.distributions import wald_limits
from coxjax._inference.estimability import estimable
from coxjax._inference.fitted import Fitted
from coxjax._inference.prediction import chunks, predictor_variances
from coxjax._inference.random_effects import row_effects, warn_if_unseen
from coxjax._tables.factors import as_factor, recode
from coxjax._tables.frames import Table, as_table
from coxjax._typing import Bools, Floats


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
