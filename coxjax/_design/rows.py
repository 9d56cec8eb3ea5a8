"""The rows in use, and all that is known of them apart from their covariates.

They are those in the subset, with a positive weight and no missing value.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.matrix import TermMatrix
from coxjax._design.response import (
    check_outcomes_kept,
    event_code,
    on_calendar,
    read_events,
    read_offset,
    read_times,
    reading_notes,
    statuses,
)
from coxjax._design.sample import Sample, as_groups, cross_groups
from coxjax._errors import DataError, FormulaError, listing, rows_named
from coxjax._formulas.evaluate import Functions, Scope, checked_functions
from coxjax._formulas.plan import Plan
from coxjax._formulas.syntax import Node, parse
from coxjax._formulas.time_terms import check_term, fixed_parts
from coxjax._tables.columns import EXACT_INTEGERS, KIND_NAMES, Column, any_of
from coxjax._tables.factors import Groups
from coxjax._tables.frames import Subset, Table, as_table, rows_without
from coxjax._typing import Bools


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

    zero = weightless(table, counts)
    if zero is not None and zero.all():
        raise all_weightless([name for name, _ in counts.values()])
    present = Scope(table, rows_without(None, zero), functions)
    if "frequencies" in counts:
        name, column = counts["frequencies"]
        # A row whose frequency is missing is dropped next, and all is then learnt afresh.
        present.frequencies = np.nan_to_num(column.take(present.rows).floats(name), nan=1.0)
    scope = _complete_rows(present, variables, list(extras.values()), missing)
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
    calendar = on_calendar(response, scope)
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
        notes=chosen + reading_notes(plan, code, scope.kinds, calendar, (start, stop, event)),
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


def subset_table(
    data: Any,
    subset: Any,
    weights: Any = None,
    frequencies: Any = None,
    missing: str = "drop",
    functions: Functions | None = None,
) -> Table:
    """The rows of the data that `subset` keeps: a condition, a boolean per row, or None for all."""
    table = as_table(data)
    if subset is None or not len(table.index):
        return table
    rows = None
    if isinstance(subset, str):
        node = read_condition(subset)
        scope = _counted_scope(table, weights, frequencies, checked_functions(functions))
        rows, label, condition = scope.rows, node.text, condition_values(node, scope)
    else:
        label, condition = "", table.unread().per_row(subset, "subset")[1]
    met = rows_meeting(condition, table.index if rows is None else table.index[rows], missing)
    note = subset_note(label, *subset_counts(condition, met))
    kept = np.ones(len(table.index), dtype=bool)  # rows of weight 0 are left out later
    kept[slice(None) if rows is None else rows] = met
    return Subset(table.unread(), np.flatnonzero(kept), note)


def _counted_scope(table: Table, weights: Any, frequencies: Any, functions: Functions) -> Scope:
    """Where a statistic in a condition is taken: rows count as often as their frequencies say."""
    counts = {}
    for key, spec in {"weights": weights, "frequencies": frequencies}.items():
        if spec is not None:
            name, column = table.per_row(spec, key)
            counts[key] = column.floats(name)
    zero = any_of(values == 0 for values in counts.values())
    scope = Scope(table, None, functions)
    if (copies := counts.get("frequencies")) is not None:  # checked later, in the rows kept
        scope.frequencies = np.where(np.isfinite(copies) & (copies > 0), copies, 1.0)
    return scope if zero is None or zero.all() else scope.without(zero)


def read_condition(subset: str) -> Node:
    try:
        return parse(subset)
    except FormulaError as error:
        raise FormulaError(
            "`subset` is written as in a formula, with & for and, | for or and ! for not, as in "
            f"\"arm != 'a' & age > 45\". {error}"
        ) from None


def condition_values(node: Node, scope: Scope) -> Column:
    return scope.checked(node, scope.variable(node).missing)


def rows_meeting(condition: Column, index: pd.Index, missing: str) -> Bools:
    """Where a condition is true. Where it is missing, it is not."""
    if condition.kind != "logical" and not condition.undefined().all():
        raise DataError(
            f"`subset` must be true or false in each row, but holds {KIND_NAMES[condition.kind]}. "
            'Write a comparison, such as "treated == 1", or give one boolean per row.'
        )
    if missing == "raise" and condition.missing is not None and condition.missing.any():
        raise DataError(
            f"`subset` is missing in {rows_named(index, condition.missing)}. Fill the values in, "
            'or pass missing="drop" to leave these rows out.'
        )
    return np.asarray(condition.values == 1)


def subset_counts(condition: Column, met: Bools) -> list[int]:
    return [int(met.sum()), len(met), int(condition.undefined().sum())]


def subset_note(label: str, kept: int, total: int, unknown: int) -> str:
    """What a printout says of the `subset_counts`. A subset that keeps nothing is refused."""
    if not kept:
        raise DataError(
            f"No rows are left to fit: {f'the subset `{label}`' if label else '`subset`'} is true "
            "in no row. Check the condition against the values in the data."
        )
    note = f"The subset {f'{label} ' if label else ''}keeps {kept:,} of {total:,} rows"
    return note + (f"; it is missing in {unknown:,} of the others." if unknown else ".")


def all_weightless(names: Sequence[str]) -> DataError:
    listed = " or ".join(f"`{name}`" for name in names)
    return DataError(f"No rows are left to fit: {listed} is 0 in every row.")


def weightless(table: Table, counts: Mapping[str, tuple[str, Column]]) -> Bools | None:
    """Check the weights and frequencies, and mark the rows where either is 0."""
    zeros = []
    for argument, (name, column) in counts.items():
        values = column.floats(name)
        bad = (values < 0) | np.isinf(values)
        rule = "finite and not negative"
        if argument == "frequencies":
            bad |= (values > np.floor(values)) | (values > EXACT_INTEGERS)
            rule = "whole numbers from 0 to 2^53 (fractions belong in `weights`)"
        if bad.any():
            raise DataError(
                f"The {argument} must be {rule}, but `{name}` is {listing(values[bad])} in "
                f"{rows_named(table.index, bad)}."
            )
        zeros.append(values == 0)
    return any_of(zeros)


def _complete_rows(
    scope: Scope, variables: Sequence[Node], extras: Sequence[tuple[str, Column]], missing: str
) -> Scope:
    """Narrow the scope until nothing is missing, so that knots come from the rows that remain."""
    while True:
        gaps = find_gaps(scope, variables, extras, missing)
        incomplete = any_of(gaps.values())
        if incomplete is None:
            return scope
        if incomplete.all():
            raise all_incomplete(gaps, scope)
        scope = scope.without(incomplete)


def find_gaps(
    scope: Scope, variables: Sequence[Node], extras: Sequence[tuple[str, Column]], missing: str
) -> dict[str, Bools]:
    """The rows that each variable lacks, by its label, for those that lack any."""
    gaps = {name: column.take(scope.rows).missing for name, column in extras}
    for node in variables:
        gaps[node.label] = any_of([gaps.get(node.label), scope.missing(node)])
    found = {label: gap for label, gap in gaps.items() if gap is not None}
    if found and missing == "raise":
        raise DataError(
            f"Values are missing: {_gaps_named(found, scope)}. Fill them in, or pass "
            'missing="drop" to leave these rows out.'
        )
    return found


def all_incomplete(gaps: Mapping[str, Bools], scope: Scope) -> DataError:
    return DataError(
        f"Every row has a missing value: {_gaps_named(gaps, scope)}. "
        "Fill them in, or leave such columns out of the model."
    )


def _gaps_named(gaps: Mapping[str, Bools], scope: Scope) -> str:
    found = sorted(gaps.items(), key=lambda item: -np.count_nonzero(item[1]))
    return "; ".join(f"`{name}` in {rows_named(scope.index, gap)}" for name, gap in found[:5])
