"""The rows in use and all that is known of them apart from their covariates."""

from typing import Any

import numpy as np

from coxjax._design.custom import Functions
from coxjax._design.evaluate import Scope
from coxjax._design.matrix import TermMatrix
from coxjax._design.notes import on_calendar, reading_notes
from coxjax._design.plan import Plan
from coxjax._design.response import (
    check_outcomes_kept,
    event_code,
    read_events,
    read_offset,
    read_times,
    statuses,
)
from coxjax._design.sample import Groups, Sample
from coxjax._design.selection import complete_rows, find_gaps, weighted_rows
from coxjax._design.source import as_groups, cross_groups
from coxjax._design.syntax import Node
from coxjax._design.table import Subset, Table
from coxjax._design.varying import check_term, fixed_parts
from coxjax._errors import DataError, FormulaError


def read_rows(
    plan: Plan,
    table: Table,
    per_row: dict[str, Any],
    missing: str,
    functions: Functions,
    varying: bool = False,
    modelled: bool = False,
) -> tuple[Sample, Scope, int]:
    """A sample without columns, the scope of its rows, and the status that marks an event.

    `modelled` rows are for a regression, which needs events, and not for curves or their tests.
    """
    check_request(plan, per_row, missing, len(table.index))
    extras = {key: table.per_row(spec, key) for key, spec in per_row.items() if spec is not None}
    counts = {key: value for key, value in extras.items() if key != "cluster"}
    response = plan.response
    covariates = _fixed_variables(plan, table, functions) if varying else plan.covariates
    variables = [*response.variables, *covariates, *plan.strata, *plan.offsets]
    variables += [node for node, _ in plan.frailties]
    variables += [] if plan.cluster is None else [plan.cluster]

    present = Scope(table, weighted_rows(table, counts), functions)
    if "frequencies" in counts:
        name, column = counts["frequencies"]
        # A row whose frequency is missing is dropped next, and all is then learnt afresh.
        present.frequencies = np.nan_to_num(column.take(present.rows).floats(name), nan=1.0)
    scope = complete_rows(present, variables, list(extras.values()), missing)
    # Read before rows are dropped: a 1/2 status that loses its 2s must not become all events.
    code = event_code(response.event, present, modelled)
    start, stop = read_times(response, scope)
    event = read_events(response.event, code, scope)
    if response.event is not None and scope is not present and (event.all() or not event.any()):
        lost = present.variable(response.event).values == code - int(event[0])
        if lost.any():
            gaps = find_gaps(present, variables, list(extras.values()), missing)
            lacking = [name for name, gap in gaps.items() if gap[lost].any()]
            check_outcomes_kept(bool(event[0]), lacking or list(gaps), modelled)
    chosen: tuple[str, ...] = ()
    if isinstance(table, Subset):
        chosen = (table.note,)
        if code == 1 and response.event is not None and event.all():
            whole = Scope(table.whole, None, functions).variable(response.event)
            code = 2 if {*statuses(whole)} == {1, 2} else 1
            event = read_events(response.event, code, scope)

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
        x=TermMatrix((len(stop), 0), ()),
        names=(),
        terms=(),
        stop=stop,
        event=event,
        start=start,
        offset=read_offset(plan.offsets, scope),
        weights=own.get("weights"),
        frequencies=own.get("frequencies"),
        strata=read_strata(plan, scope),
        cluster=cluster,
        index=scope.index,
        n_dropped=len(present.index) - len(scope.index),
        notes=chosen
        + reading_notes(
            plan, code, scope.kinds, on_calendar(response, scope), (start, stop, event)
        ),
    )
    return sample, scope, code


def check_request(plan: Plan, per_row: dict[str, Any], missing: str, n_rows: int) -> None:
    if per_row["cluster"] is not None and plan.cluster is not None:
        raise FormulaError("Give either a cluster() term or the `cluster` argument, not both.")
    if not isinstance(missing, str) or missing not in ("drop", "raise"):
        raise ValueError(f'`missing` must be "drop" or "raise", not {missing!r}.')
    if not n_rows:
        raise DataError("The data has no rows.")


def _fixed_variables(plan: Plan, table: Table, functions: Functions) -> list[Node]:
    """The covariates, with each tt() term replaced by its parts that read the data."""
    variables = [node for node in plan.covariates if not node.calls("tt")]
    for term in plan.varying:
        check_term(term, functions)
        variables += [p for p in fixed_parts(term) if any(name in table for name in p.columns())]
    return variables


def read_strata(plan: Plan, scope: Scope) -> Groups | None:
    if not plan.strata:
        return None
    labels = [node.label for node in plan.strata]
    factor = cross_groups([scope.checked(node) for node in plan.strata], labels)
    return Groups(", ".join(labels), factor.values, factor.levels)
