"""From a formula and a table, or from arrays, to a validated sample: for a model, or in groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.matrix import ArrayMatrix, build_matrix
from coxjax._design.recipe import Recipe
from coxjax._design.response import no_events
from coxjax._design.rows import read_rows, subset_table
from coxjax._design.sample import Frailty, Sample, Source, TimeTerm, as_groups, cross_groups
from coxjax._errors import DataError, FormulaError
from coxjax._formulas.coding import Coding, Term, describe, learn_coding
from coxjax._formulas.evaluate import Functions, Scope, checked_functions
from coxjax._formulas.functions import FUNCTIONS
from coxjax._formulas.penalised import PenalisedTerm, Quadratic, read_frailty
from coxjax._formulas.plan import Plan, Response, distinct, read_plan, strata_arguments
from coxjax._formulas.syntax import name_node
from coxjax._formulas.time_terms import time_expression
from coxjax._limits import check_size
from coxjax._tables.factors import Groups, level_texts
from coxjax._tables.frames import ROLES, ArrayLayout, Table, array_table, read_covariates


@dataclass(frozen=True)
class Design:
    """The rows to fit, the way to code new rows like them, and the input they came from."""

    sample: Sample
    recipe: Recipe
    source: Source


@dataclass(frozen=True)
class GroupedSample:
    """Rows without covariates, which may hold no event, and the groups that they fall in."""

    sample: Sample
    groups: Groups | None  # labelled as `sex=1` or `sex=1, arm=b`; None for `~ 1`
    source: Source
    levels: pd.Index | None = None  # the groups' own values, if one variable makes them
    alphabetical: bool = False  # that variable is plain text, whose order means nothing


def from_formula(formula: str, data: Any, *, varying: bool = False, **reading: Any) -> Design:
    """The design that a formula describes. Only a caller that passes `varying` gets tt() terms."""
    design = from_plan(*_read(formula, data, **reading), varying)
    return replace(design, recipe=replace(design.recipe, formula=formula))


def _read(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    frequencies: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    functions: Functions | None = None,
    subset: Any = None,
) -> tuple[Plan, Table, dict[str, Any], str, Functions]:
    table = subset_table(data, subset, weights, frequencies, missing, functions)
    per_row = {"weights": weights, "frequencies": frequencies, "cluster": cluster}
    return read_plan(formula, table.names), table, per_row, missing, checked_functions(functions)


def from_arrays(
    x: Any,
    time: Any,
    event: Any,
    *,
    start: Any = None,
    strata: Any = None,
    offset: Any = None,
    weights: Any = None,
    frequencies: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    names: Sequence[str] | None = None,
) -> Design:
    """The design with one term for each column of `x`."""
    covariates = read_covariates(x)
    p = len(covariates.vectors)
    columns = covariates.names if names is None else _checked_names(names, p)
    named = columns is not None
    columns = [f"x{i}" for i in range(p)] if columns is None else columns
    check_size(covariates.n, columns, [1] * p)

    given = dict(zip(ROLES, (start, time, event, strata, offset), strict=True))
    keys = {}
    for role, values in given.items():
        if values is not None or role in ("time", "event"):
            keys[role] = role
            while keys[role] in columns:  # a covariate may itself be called "time"
                keys[role] += "_"
    table = array_table(covariates, columns, {key: given[role] for role, key in keys.items()})
    nodes = {role: name_node(key) for role, key in keys.items()}
    plan = Plan(
        Response(nodes.get("start"), nodes["time"], nodes["event"]),
        tuple((name_node(column),) for column in columns),
        (nodes["strata"],) if "strata" in nodes else (),
        (nodes["offset"],) if "offset" in nodes else (),
    )
    per_row = {"weights": weights, "frequencies": frequencies, "cluster": cluster}
    design = from_plan(plan, table, per_row, missing, {})
    sample = design.sample
    if covariates.matrix is not None:
        sample = replace(sample, x=ArrayMatrix(covariates.matrix, design.source.rows))
    layout = ArrayLayout(tuple(columns), named, keys)
    return Design(sample, replace(design.recipe, arrays=layout), design.source)


def _checked_names(names: Any, p: int) -> list[str]:
    listed = [str(name) for name in names] if np.iterable(names) else []
    if isinstance(names, str) or not len(listed) == len(set(listed)) == p:
        raise ValueError(f"`names` must list {p} different names, one for each column of `x`.")
    return listed


def from_plan(
    plan: Plan,
    table: Table,
    per_row: dict[str, Any],
    missing: str,
    functions: Functions,
    varying: bool = False,
) -> Design:
    """The design of a formula that has already been read."""
    sample, scope, code = read_rows(
        plan, table, per_row, missing, functions, varying, modelled=True
    )
    if plan.response.event is not None and not sample.event.any():
        raise no_events(plan.response.event, len(sample.event))
    coding = learn_coding(plan, scope)
    names, terms = describe(coding)
    sample = replace(
        sample,
        x=build_matrix(coding, scope),
        names=names,
        terms=terms,
        quadratics=read_quadratics(coding, scope),
        frailties=_frailties(plan, scope),
        varying=_varying(coding, terms, sample, scope),
    )
    labels = None if sample.strata is None else sample.strata.labels
    recipe = Recipe(None, plan, coding, scope.kinds, scope.learnt, labels, code, functions, None)
    recipe = replace(recipe, groups=tuple(frailty.groups.labels for frailty in sample.frailties))
    return Design(sample, recipe, Source(table.unread(), scope.rows))


def read_quadratics(coding: Coding, scope: Scope) -> tuple[Quadratic, ...]:
    return tuple(
        function.penalty(scope.call(node), place)
        for place, ((node, _), *_) in enumerate(coding.terms)
        if node.kind == "call" and isinstance(function := FUNCTIONS.get(node.value), PenalisedTerm)
    )


def _varying(
    coding: Coding, terms: Sequence[Term], sample: Sample, scope: Scope
) -> tuple[TimeTerm, ...]:
    found = []
    for term, ((node, _), *_) in zip(terms, coding.terms, strict=True):
        if node.calls("tt"):
            events = np.flatnonzero(sample.event)
            values = time_expression(node, scope, events, sample.stop[events])
            found.append(TimeTerm(term.label, term.columns.start, values))
    return tuple(found)


def _frailties(plan: Plan, scope: Scope) -> tuple[Frailty, ...]:
    found: list[Frailty] = []
    for node, place in plan.frailties:
        call = scope.call(node)
        groups = as_groups(call.labels["x"], scope.checked(node), scope.index)
        if found and _same_partition(found[0].groups, groups):
            raise DataError(
                f"`{found[0].label}` and `{node.label}` put the rows in the same groups, so their "
                "effects cannot be told apart. Keep one of them."
            )
        found.append(Frailty(node.label, place, groups, *read_frailty(call, len(groups.labels))))
    return tuple(found)


def _same_partition(a: Groups, b: Groups) -> bool:
    partner = np.empty(len(a.labels), dtype=b.codes.dtype)
    partner[a.codes] = b.codes
    return len(a.labels) == len(b.labels) and np.array_equal(partner[a.codes], b.codes)


def grouped_sample(
    formula: str, data: Any, *, strata_as_groups: bool = False, **reading: Any
) -> GroupedSample:
    """The rows and groups that a formula describes, the first variable varying slowest.

    With `strata_as_groups`, the variables in strata() group the rows like any others.
    """
    return grouped_from_plan(*_read(formula, data, **reading), strata_as_groups)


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
        groups = Groups(", ".join(labels), factor.values, factor.levels)
        return GroupedSample(sample, groups, source)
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
