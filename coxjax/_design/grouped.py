"""From a formula whose right side only groups the rows, to a validated sample and its groups."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from coxjax._design.custom import Functions, checked_functions
from coxjax._design.factors import level_texts
from coxjax._design.plan import Plan, distinct, read_plan, strata_arguments
from coxjax._design.rows import read_rows
from coxjax._design.sample import Groups, Sample
from coxjax._design.selection import subset_table
from coxjax._design.source import Source, cross_groups
from coxjax._design.table import Table
from coxjax._errors import DataError, FormulaError


@dataclass(frozen=True)
class GroupedSample:
    """Rows without covariates, which may hold no event, and the groups that they fall in."""

    sample: Sample
    groups: Groups | None  # labelled as `sex=1` or `sex=1, arm=b`; None for `~ 1`
    source: Source
    levels: pd.Index | None = None  # the groups' own values, if one variable makes them
    alphabetical: bool = False  # that variable is plain text, whose order means nothing


def grouped_sample(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    frequencies: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    functions: Functions | None = None,
    strata_as_groups: bool = False,
    subset: Any = None,
) -> GroupedSample:
    """The rows and groups that a formula describes, the first variable varying slowest.

    With `strata_as_groups`, the variables in strata() group the rows like any others.
    """
    table = subset_table(data, subset, weights, frequencies, missing, functions)
    plan = read_plan(formula, table.names)
    per_row = {"weights": weights, "frequencies": frequencies, "cluster": cluster}
    known = checked_functions(functions)
    return grouped_from_plan(plan, table, per_row, missing, known, strata_as_groups)


def grouped_from_plan(
    plan: Plan,
    table: Table,
    per_row: dict[str, Any],
    missing: str,
    functions: Functions,
    strata_as_groups: bool,
) -> GroupedSample:
    """The rows and groups of a formula that has already been read."""
    plan = _grouping_plan(plan, strata_as_groups)
    sample, scope, _ = read_rows(plan, table, per_row, missing, functions)
    source = Source(table.unread(), scope.rows)
    if not plan.covariates:
        return GroupedSample(sample, None, source)

    labels = [node.label for node in plan.covariates]
    columns = [scope.checked(node) for node in plan.covariates]
    for column, label in zip(columns, labels, strict=True):
        if column.kind == "basis":
            remedy = "Use a variable with one value for each group."
            if ".L" in column.levels:
                remedy = "Write factor() in place of ordered()."
            raise FormulaError(
                f"`{label}` gives several columns, so it cannot group the rows. {remedy}"
            )
    factor = cross_groups(columns, labels)
    if len(columns) > 1:
        return GroupedSample(
            sample, Groups(", ".join(labels), factor.values, factor.levels), source
        )
    names = pd.Index(f"{labels[0]}=" + level_texts(factor.levels))
    if not names.is_unique:
        raise DataError(f"Two levels of `{labels[0]}` have one name. Rename one of them.")
    groups = Groups(labels[0], factor.values, names)
    return GroupedSample(sample, groups, source, factor.levels, columns[0].kind == "text")


def _grouping_plan(plan: Plan, strata_as_groups: bool) -> Plan:
    if plan.penalised:
        raise FormulaError(
            f"`{plan.penalised[0].text}` has no meaning without a model. Fit it with coxph."
        )
    if plan.offsets:
        raise FormulaError(
            f"`offset({plan.offsets[0].text})` has no meaning without a model. Leave it out."
        )
    for term in plan.terms:
        if len(term) > 1:
            texts = [node.text for node in term]
            raise FormulaError(
                f"The interaction `{':'.join(texts)}` has no meaning without a model. Write "
                f"`{' + '.join(texts)}`: each combination of the variables is a group."
            )
    if not strata_as_groups:
        return plan
    variables = distinct(
        variable
        for (node,) in plan.terms
        for variable in (strata_arguments(node) if node.calls("strata") else (node,))
    )
    return replace(plan, terms=tuple((node,) for node in variables), strata=())
