"""The input of a fit, kept so that later calls can group its rows by any column."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from coxjax._design.column import Column
from coxjax._design.doubts import check_missing_words, check_spellings
from coxjax._design.factors import as_factor, cross
from coxjax._design.messages import rows_named
from coxjax._design.sample import Groups
from coxjax._design.snapshot import kept_table
from coxjax._design.table import Table
from coxjax._errors import DataError
from coxjax._typing import Ints


@dataclass(frozen=True)
class Source:
    """The input, and the positions of the rows in use (None for all)."""

    table: Table
    rows: Ints | None

    def kept(self) -> "Source":
        """The source for a result to hold: it never gives values that were written later."""
        return Source(kept_table(self.table), self.rows)

    def groups(self, spec: Any, argument: str) -> Groups:
        """Group the rows in use by a column name, or by one value per input row."""
        name, column = self.table.unread().per_row(spec, argument)
        index = self.table.index if self.rows is None else self.table.index[self.rows]
        return as_groups(name, column.take(self.rows), index)


def as_groups(name: str, column: Column, index: pd.Index) -> Groups:
    factor = as_factor(column, name)
    if (undefined := factor.undefined()).any():
        raise DataError(
            f"`{name}` is missing or infinite in {rows_named(index, undefined)}. "
            "Give every row that the fit uses a group."
        )
    check_spellings(name, factor.levels)
    return Groups(name, factor.values, factor.levels)


def cross_groups(columns: Sequence[Column], labels: Sequence[str]) -> Column:
    """The combinations that group a fit's rows, with doubtful spellings pointed out."""
    for column, label in zip(columns, labels, strict=True):
        if column.coded:
            check_spellings(label, levels := as_factor(column, label).levels)
            if column.kind == "text":
                check_missing_words(label, levels)
    return cross(columns, labels)
