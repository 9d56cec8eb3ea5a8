"""Keeping the input for later questions, although its owner may overwrite it.

Small input is copied. Large input stays shared, and a seeded sample of its rows is copied. A column
is compared with that sample whenever it is read, and refused if it differs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coxjax._design.convert import library
from coxjax._design.matrix import ArrayMatrix, Numbers, TermMatrix
from coxjax._design.sample import Matrix
from coxjax._design.table import Subset, Table
from coxjax._errors import DataError
from coxjax._typing import Floats, Ints

_SMALL = 100_000  # values
_MOST_ROWS, _FEWEST_ROWS = 1_000, 50


def kept_table(table: Table) -> Table:
    """A table whose columns have the values of now, or else refuse to be read."""
    if isinstance(table, _KeptTable):
        return table
    if isinstance(table, Subset):
        return Subset(kept_table(table.whole), table.rows, table.note)
    n, width = len(table.index), len(table.names)
    if n * width <= _SMALL:
        fetch = _copied(table, np.arange(n))
    else:
        fetch = _Watched(table.unread(), _sampled_rows(n, width)).fetch
    return _KeptTable(table.names, fetch, n, table.index if table.labelled else None)


def kept_matrix(x: Matrix) -> Matrix:
    """A formula's design that has the values of now, or else refuses to be read."""
    n, width = x.shape
    if n * width <= _SMALL:
        return ArrayMatrix(np.array(x.rows(0, n)))
    assert isinstance(x, TermMatrix)
    shared = [part.values for term in x.terms for part in term if isinstance(part, Numbers)]
    rows = _sampled_rows(n, width)
    return _WatchedMatrix(x, rows, [(values, values[rows]) for values in shared])


class _KeptTable(Table):
    """Marks a table that needs no second snapshot, as when a model is fitted again."""


class _Watched:
    def __init__(self, table: Table, rows: Ints) -> None:
        self._table, self._rows, self._then = table, rows, _copied(table, rows)

    def fetch(self, position: int) -> Any:
        values, then = self._table.fetch(position), self._then(position)
        if not _same(_at(values, self._rows), then):
            raise DataError(
                f"`{self._table.names[position]}` has been overwritten since the fit, which shares "
                "large data instead of copying it. Fit again, fit a copy of the data, or pass the "
                "values that you mean in place of the column's name."
            )
        return values


@dataclass(frozen=True)
class _WatchedMatrix:
    matrix: Matrix
    sampled: Ints
    variables: list[tuple[NDArray[Any], NDArray[Any]]]  # each as it is, and its sample as it was

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def rows(self, lo: int, hi: int) -> Floats:
        # Every pass begins at the first row.
        if not lo and not all(_same(now[self.sampled], then) for now, then in self.variables):
            raise DataError(
                "The covariates have been overwritten since the fit, which shares large data "
                "instead of copying it. Fit again, or fit a copy of the data."
            )
        return self.matrix.rows(lo, hi)


def _sampled_rows(n: int, width: int) -> Ints:
    size = min(max(_SMALL // width, _FEWEST_ROWS), _MOST_ROWS, n)
    return np.sort(np.random.default_rng(0).choice(n, size, replace=False))


def _copied(table: Table, rows: Ints) -> Callable[[int], Any]:
    """A copy of some rows of every column, by the column's position."""
    width = len(table.names)
    dtypes = [] if table.frame is None else table.frame.dtypes.tolist()
    others = [
        j for j, kind in enumerate(dtypes) if not (isinstance(kind, np.dtype) and kind.isnative)
    ]
    # A frame may be very wide, so its plain columns are taken together, unless setting the others
    # aside, which takes quadratic time, would cost more.
    if table.frame is None or len(others) ** 2 > width:
        return [_at(table.fetch(j), rows) for j in range(width)].__getitem__
    frame: Any = table.frame.copy(deep=False)
    frame.index, frame.columns = pd.RangeIndex(len(frame)), pd.RangeIndex(width)
    aside = {j: _at(frame.pop(j), rows) for j in others}
    return _FrameRows(aside, frame.take(rows) if len(rows) < len(frame) else frame.copy()).fetch


@dataclass(frozen=True)
class _FrameRows:
    aside: dict[int, Any]
    plain: pd.DataFrame  # its columns are named by position

    def fetch(self, position: int) -> Any:
        if position in self.aside:
            return self.aside[position]
        return self.plain[position].to_numpy()


def _at(values: Any, rows: Ints) -> Any:
    """Some rows of a vector, in memory of their own. What cannot be written to comes whole."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.arrays.ArrowExtensionArray):  # type: ignore[attr-defined]
        return values.copy()  # free: pandas replaces Arrow's memory, and never writes to it
    if library(values) == "polars":
        return values.gather(rows)
    if library(values) == "pyarrow":
        import pyarrow as pa

        # Only this can be a view of a NumPy array. Taking rows from chunks would first join them.
        view = pa.types.is_primitive(values.type) and getattr(values, "num_chunks", 1) == 1
        return values.take(rows) if view else values
    return values[rows]


def _same(now: Any, then: Any) -> bool:
    if now is then:
        return True
    if isinstance(now, pd.arrays.ArrowExtensionArray):  # type: ignore[attr-defined]
        return _same(now.__arrow_array__(), then.__arrow_array__())
    if library(now) == "pyarrow":
        if str(now.type) not in ("halffloat", "float", "double"):  # whose NaN equals nothing
            return bool(now.equals(then))
        now, then = np.asarray(now), np.asarray(then)
    elif library(now) == "polars":
        now, then = (pd.Series(values.to_list(), dtype=object) for values in (now, then))
    if isinstance(now, np.ndarray) and not now.dtype.hasobject:
        return bool(now.dtype == then.dtype and now.tobytes() == then.tobytes())
    return pd.Series(now).equals(pd.Series(then))
