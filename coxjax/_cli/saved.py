"""A saved model as an argument, and the new rows that it is applied to."""

import argparse
from collections.abc import Sequence
from typing import Any

import pandas as pd

import coxjax as cj
from coxjax._cli import flags
from coxjax._cli.reading import read_columns
from coxjax._design.messages import unknown_column
from coxjax._design.recipe import Recipe
from coxjax._design.syntax import Node
from coxjax._errors import DataError, warn
from coxjax._files.roles import Needs

MODEL_HELP = "a file from `coxjax fit --save` or `fit.save`"
_ARRAYS = (
    "This model was fitted to arrays, so a file's columns cannot be matched to it. "
    "Refit it with a formula, or open it in Python with coxjax.load."
)


def load(source: str, command: str, *kinds: type) -> Any:
    """The fit in a file, if it is of a kind that the command can use."""
    fit = cj.load(source)
    if not isinstance(fit, kinds):
        raise ValueError(
            f"{source!r} holds a {type(fit).__name__}, which `coxjax {command}` cannot use. "
            "Open it in Python with coxjax.load."
        )
    return fit


def new_rows(
    fit: "cj.CoxFit | cj.CoxPath",
    args: argparse.Namespace,
    *,
    strata: bool,
    response: Sequence[Node] = (),
    values: Sequence[object] = (),
    labels: Sequence[str] = (),
) -> pd.DataFrame:
    """The columns of DATA that the model needs, each read as the kind that it was fitted with.

    `values` and `labels` name further columns, of numbers and of text.
    """
    recipe = recipe_of(fit)
    if response and recipe.arrays is not None:
        raise ValueError(_ARRAYS)
    plan = recipe.plan
    nodes = [*plan.covariates, *plan.offsets, *(plan.strata if strata else ()), *response]
    nodes += [arg for node, _ in plan.frailties for arg in node.args]
    used = {name for node in nodes for name in node.columns() if name in recipe.kinds}
    grouping = {name for node, _ in plan.frailties for name in node.columns()}
    numeric = {name for name in values if isinstance(name, str)}
    text = {name for name in used if recipe.kinds[name] in ("text", "factor")}
    text |= {*labels} - used - numeric
    roles = dict.fromkeys(numeric, False) | {name: name in grouping for name in used}
    roles |= dict.fromkeys(text, True)

    def choose(names: Sequence[str]) -> dict[str, bool]:
        for name in roles:
            if name not in names and (name in labels or name not in grouping):
                raise DataError(unknown_column(name, names))
        # A model without covariates still predicts once for each row.
        return {name: roles[name] for name in names if name in roles} or {names[0]: True}

    needs = Needs(choose, frozenset(roles), text=frozenset(text))
    data = read_columns(args.data, needs, flags.read_options(args))
    choose(list(data.columns))  # a bundled data set is loaded whole, without asking
    for name in sorted((grouping & used) - {*data.columns}):
        warn(
            f"The data has no column `{name}`, so every row is taken to be from a new group, "
            "with a log frailty of 0.",
            UserWarning,
        )
    return data


def recipe_of(fit: "cj.CoxFit | cj.CoxPath") -> Recipe:
    recipe = fit._record.recipe if isinstance(fit, cj.CoxPath) else fit._model.recipe
    if recipe.arrays is not None and (
        not recipe.arrays.named or {"strata", "offset"} & {*recipe.arrays.keys}
    ):
        raise ValueError(_ARRAYS)
    return recipe


def row_numbers(data: pd.DataFrame) -> pd.Index:
    """The file's own line or row numbers, or else the positions from 0, as in messages."""
    named = data.index.name in ("line", "row")
    return data.index if named else pd.RangeIndex(len(data), name="row")
