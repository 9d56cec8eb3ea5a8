"""What the layers above are handed: validated rows, ready to fit, and the input they came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.matrix import Matrix
from coxjax._errors import DataError, rows_named
from coxjax._formulas.coding import Term
from coxjax._formulas.penalised import Quadratic, Tuning
from coxjax._tables.columns import Column
from coxjax._tables.data_warnings import check_missing_words, check_spellings
from coxjax._tables.factors import Groups, as_factor, cross
from coxjax._tables.frames import Table
from coxjax._tables.snapshots import kept_table
from coxjax._typing import Bools, Floats, Ints

_BY_ROW = {
    *("stop", "event", "start", "offset", "weights", "frequencies"),
    *("strata", "cluster", "index", "competing"),
}


@dataclass(frozen=True)
class Frailty:
    """A random effect for each group. It has no columns in the design."""

    label: str
    place: int  # how many of the sample's terms come before it in the formula
    groups: Groups
    distribution: str  # "gamma" or "gaussian"
    tuning: Tuning
    sparse: bool | None  # whether to keep only the diagonal of its information; None to choose

    def take(self, rows: Ints) -> "Frailty":
        """The term of these rows."""
        return replace(self, groups=self.groups.take(rows))


@dataclass(frozen=True)
class TimeTerm:
    """A tt() term. Its column of the design is NaN, as it has no one value for a row."""

    label: str
    column: int
    values: Callable[..., Floats]  # of rows and times, as `TimeExpression` takes them

    def take(self, rows: Ints, acts: Bools | None = None) -> "TimeTerm":
        """The term of these rows. It is 0 in any of them that `acts` does not mark."""
        return replace(self, values=partial(_values_of, self.values, rows, acts))


def _values_of(
    values: Callable[..., Floats], rows: Ints, acts: Bools | None, own: Ints, *times: Any
) -> Floats:
    found = values(rows[own], *times)
    return found if acts is None else np.where(acts[own], found, 0.0)


@dataclass(frozen=True)
class Sample:
    """The rows in use, in input order. All values are finite and all weights positive."""

    x: Matrix
    names: tuple[str, ...]
    terms: tuple[Term, ...]
    stop: Floats
    event: Bools
    start: Floats | None
    offset: Floats | None
    weights: Floats | None
    frequencies: Floats | None
    strata: Groups | None
    cluster: Groups | None
    index: pd.Index  # the input's labels for these rows
    n_dropped: int  # rows left out for a missing value
    notes: tuple[str, ...]  # readings of the input that the printout must state
    quadratics: tuple[Quadratic, ...] = ()
    frailties: tuple[Frailty, ...] = ()
    varying: tuple[TimeTerm, ...] = ()
    competing: Bools | None = None  # the rows that another cause ends, in Fine and Gray's model

    @property
    def copies(self) -> Floats:
        """How often each row counts: its frequency, or 1."""
        return np.ones(len(self.stop)) if self.frequencies is None else self.frequencies

    @property
    def case_weights(self) -> Floats:
        """Each row's weight times its frequency."""
        return self.copies if self.weights is None else self.weights * self.copies

    @property
    def penalised_labels(self) -> list[str]:
        """The labels of the ridge, spline and frailty terms."""
        labels = [self.terms[quadratic.term].label for quadratic in self.quadratics]
        return labels + [frailty.label for frailty in self.frailties]

    def take(self, rows: Ints, x: Matrix, **changed: Any) -> "Sample":
        """These rows, which may repeat, with the columns `x` and any other fields `changed`."""
        taken: dict[str, Any] = {}
        for name in _BY_ROW - changed.keys():
            if (values := getattr(self, name)) is not None:
                taken[name] = values.take(rows)
        for name in {"frailties", "varying"} - changed.keys():
            taken[name] = tuple(term.take(rows) for term in getattr(self, name))
        return replace(self, x=x, **taken, **changed)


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
