"""From a formula and a table, or from arrays, to a validated sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coxjax._design import penalised
from coxjax._design.coding import Coding, build_matrix, describe, learn_coding
from coxjax._design.custom import Functions, checked_functions
from coxjax._design.evaluate import Scope
from coxjax._design.inputs import ROLES, ArrayLayout, array_table, read_covariates
from coxjax._design.limits import check_size
from coxjax._design.matrix import ArrayMatrix
from coxjax._design.plan import Plan, Response, read_plan
from coxjax._design.recipe import Recipe
from coxjax._design.response import no_events
from coxjax._design.rows import read_rows
from coxjax._design.sample import Frailty, Groups, Quadratic, Sample, Term, Varying
from coxjax._design.selection import subset_table
from coxjax._design.source import Source, as_groups
from coxjax._design.syntax import name_node
from coxjax._design.table import Table
from coxjax._design.varying import time_expression
from coxjax._errors import DataError


@dataclass(frozen=True)
class Design:
    """The rows to fit, the way to code new rows like them, and the input they came from."""

    sample: Sample
    recipe: Recipe
    source: Source


def from_formula(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    frequencies: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    functions: Functions | None = None,
    varying: bool = False,
    subset: Any = None,
) -> Design:
    """The design that a formula describes. Only a caller that passes `varying` gets tt() terms."""
    table = subset_table(data, subset, weights, frequencies, missing, functions)
    plan = read_plan(formula, table.names)
    per_row = {"weights": weights, "frequencies": frequencies, "cluster": cluster}
    design = from_plan(plan, table, per_row, missing, checked_functions(functions), varying)
    return replace(design, recipe=replace(design.recipe, formula=formula))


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
    found = []
    for place, ((node, _), *_) in enumerate(coding.terms):
        if node.calls("ridge"):
            found.append(penalised.ridge(scope.call(node), place))
        elif node.calls("pspline"):
            found.append(penalised.pspline(scope.call(node), place))
    return tuple(found)


def _varying(
    coding: Coding, terms: Sequence[Term], sample: Sample, scope: Scope
) -> tuple[Varying, ...]:
    found = []
    for term, ((node, _), *_) in zip(terms, coding.terms, strict=True):
        if node.calls("tt"):
            events = np.flatnonzero(sample.event)
            values = time_expression(node, scope, events, sample.stop[events])
            found.append(Varying(term.label, term.columns.start, values))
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
        found.append(penalised.frailty(call, place, groups))
    return tuple(found)


def _same_partition(a: Groups, b: Groups) -> bool:
    partner = np.empty(len(a.labels), dtype=b.codes.dtype)
    partner[a.codes] = b.codes
    return len(a.labels) == len(b.labels) and np.array_equal(partner[a.codes], b.codes)
