"""Which rows a fit uses: those in the subset, with a positive weight and no missing value."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.column import KIND_NAMES, Column, any_of
from coxjax._design.convert import EXACT_INTEGERS
from coxjax._design.custom import Functions, checked_functions
from coxjax._design.evaluate import Scope
from coxjax._design.messages import listing, rows_named
from coxjax._design.syntax import Node, parse
from coxjax._design.table import Subset, Table, as_table
from coxjax._errors import DataError, FormulaError
from coxjax._typing import Bools, Ints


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
    if not met.any():
        raise empty_subset(label)
    kept = np.ones(len(table.index), dtype=bool)  # rows of weight 0 are left out later
    kept[slice(None) if rows is None else rows] = met
    unknown = 0 if condition.missing is None else np.count_nonzero(condition.missing)
    note = subset_note(label, int(met.sum()), len(met), int(unknown))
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


def empty_subset(label: str) -> DataError:
    return DataError(
        f"No rows are left to fit: {f'the subset `{label}`' if label else '`subset`'} is true in "
        "no row. Check the condition against the values in the data."
    )


def subset_note(label: str, kept: int, total: int, unknown: int) -> str:
    note = f"The subset {f'{label} ' if label else ''}keeps {kept:,} of {total:,} rows"
    return note + (f"; it is missing in {unknown:,} of the others." if unknown else ".")


def weighted_rows(table: Table, counts: Mapping[str, tuple[str, Column]]) -> Ints | None:
    """Check the weights and frequencies, and list the rows where neither is 0 (None for all)."""
    zero = weightless(table, counts)
    if zero is not None and zero.all():
        raise all_weightless([name for name, _ in counts.values()])
    return None if zero is None else np.flatnonzero(~zero)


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


def complete_rows(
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
