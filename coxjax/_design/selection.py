"""Which rows a fit uses: those with a positive weight and no missing value."""

from collections.abc import Mapping, Sequence

import numpy as np

from coxjax._design.column import Column, any_of
from coxjax._design.convert import EXACT_INTEGERS
from coxjax._design.evaluate import Scope
from coxjax._design.messages import listing, rows_named
from coxjax._design.syntax import Node
from coxjax._design.table import Table
from coxjax._errors import DataError
from coxjax._typing import Bools, Ints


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
