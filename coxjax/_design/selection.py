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
    zero = any_of(zeros)
    if zero is not None and zero.all():
        names = " or ".join(f"`{name}`" for name, _ in counts.values())
        raise DataError(f"No rows are left to fit: {names} is 0 in every row.")
    return None if zero is None else np.flatnonzero(~zero)


def complete_rows(
    scope: Scope, variables: Sequence[Node], extras: Sequence[tuple[str, Column]], missing: str
) -> Scope:
    """Narrow the scope until nothing is missing, so that knots come from the rows that remain."""
    while True:
        gaps = {name: column.take(scope.rows).missing for name, column in extras}
        for node in variables:
            gaps[node.label] = any_of([gaps.get(node.label), scope.missing(node)])
        incomplete = any_of(gaps.values())
        if incomplete is None:
            return scope
        if missing == "raise":
            raise DataError(
                f"Values are missing: {_gaps_named(gaps, scope)}. Fill them in, or pass "
                'missing="drop" to leave these rows out.'
            )
        if incomplete.all():
            raise DataError(
                f"Every row has a missing value: {_gaps_named(gaps, scope)}. "
                "Fill them in, or leave such columns out of the model."
            )
        scope = scope.without(incomplete)


def _gaps_named(gaps: Mapping[str, Bools | None], scope: Scope) -> str:
    found = [(name, gap) for name, gap in gaps.items() if gap is not None]
    found.sort(key=lambda item: -np.count_nonzero(item[1]))
    return "; ".join(f"`{name}` in {rows_named(scope.index, gap)}" for name, gap in found[:5])
