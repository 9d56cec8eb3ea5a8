"""From a formula and a table, or from arrays, to a validated sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coxjax._design.coding import build_matrix, describe, learn_coding
from coxjax._design.custom import Functions, checked_functions
from coxjax._design.evaluate import Scope
from coxjax._design.factors import cross
from coxjax._design.inputs import ROLES, ArrayLayout, array_table, read_covariates
from coxjax._design.limits import check_size
from coxjax._design.matrix import ArrayMatrix
from coxjax._design.plan import Plan, Response, read_plan
from coxjax._design.recipe import Recipe
from coxjax._design.response import event_code, read_events, read_offset, read_times
from coxjax._design.sample import Groups, Sample
from coxjax._design.selection import complete_rows, weighted_rows
from coxjax._design.source import Source, as_groups
from coxjax._design.syntax import name_node
from coxjax._design.table import Table, as_table
from coxjax._errors import DataError, FormulaError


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
) -> Design:
    """The design that a formula describes."""
    table = as_table(data)
    plan = read_plan(formula, table.names)
    if cluster is not None and plan.cluster is not None:
        raise FormulaError("Give either a cluster() term or the `cluster` argument, not both.")
    per_row = {"weights": weights, "frequencies": frequencies, "cluster": cluster}
    design = _build(plan, table, per_row, missing, checked_functions(functions))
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
    design = _build(plan, table, per_row, missing, {})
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


def _build(
    plan: Plan, table: Table, per_row: dict[str, Any], missing: str, functions: Functions
) -> Design:
    if not isinstance(missing, str) or missing not in ("drop", "raise"):
        raise ValueError(f'`missing` must be "drop" or "raise", not {missing!r}.')
    if not len(table.index):
        raise DataError("The data has no rows.")
    extras = {key: table.per_row(spec, key) for key, spec in per_row.items() if spec is not None}
    counts = {key: value for key, value in extras.items() if key != "cluster"}
    response = plan.response
    variables = [*response.variables, *plan.covariates, *plan.strata, *plan.offsets]
    variables += [] if plan.cluster is None else [plan.cluster]

    present = Scope(table, weighted_rows(table, counts), functions)
    scope = complete_rows(present, variables, list(extras.values()), missing)
    # Read before rows are dropped: a 1/2 status that loses its 2s must not become all events.
    code = event_code(response.event, present)
    start, stop = read_times(response, scope)
    event = read_events(response.event, code, scope)
    notes = []
    if response.event is not None:
        if not event.any():
            raise DataError(
                f"There are no events: `{response.event.label}` marks all {len(event):,} rows in "
                "use as censored. Check which value stands for an event."
            )
        if code == 2:
            notes.append(f"{response.event.label} is coded 1/2: 2 is taken as the event.")

    coding = learn_coding(plan, scope)
    names, terms = describe(coding)
    own = {
        key: column.take(scope.rows).floats(name).copy() for key, (name, column) in counts.items()
    }
    cluster = None
    if plan.cluster is not None:
        cluster = as_groups(plan.cluster.label, scope.checked(plan.cluster), scope.index)
    elif "cluster" in extras:
        name, column = extras["cluster"]
        cluster = as_groups(name, column.take(scope.rows), scope.index)
    sample = Sample(
        x=build_matrix(coding, scope),
        names=names,
        terms=terms,
        stop=stop,
        event=event,
        start=start,
        offset=read_offset(plan.offsets, scope),
        weights=own.get("weights"),
        frequencies=own.get("frequencies"),
        strata=_strata(plan, scope),
        cluster=cluster,
        index=scope.index,
        n_dropped=len(present.index) - len(scope.index),
        notes=tuple(notes),
    )
    labels = None if sample.strata is None else sample.strata.labels
    recipe = Recipe(None, plan, coding, scope.kinds, scope.learnt, labels, code, functions, None)
    return Design(sample, recipe, Source(table.unread(), scope.rows))


def _strata(plan: Plan, scope: Scope) -> Groups | None:
    if not plan.strata:
        return None
    labels = [node.label for node in plan.strata]
    factor = cross([scope.checked(node) for node in plan.strata], labels)
    return Groups(", ".join(labels), factor.values, factor.levels)
