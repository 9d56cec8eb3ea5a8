"""One face for pandas and polars frames, Arrow tables and dicts of columns.

The arguments of the array interface are laid out as such a table, so one set of rules serves both.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coxjax._errors import DataError, FormulaError, unknown_column
from coxjax._tables.columns import (
    Column,
    all_finite,
    as_array,
    as_vector,
    library,
    read_column,
    refuse_on_disk,
)
from coxjax._tables.factors import restore_codes
from coxjax._typing import Bools, Ints

ROLES = ("start", "time", "event", "strata", "offset")


class Table:
    """Named columns of equal length, each converted when it is first asked for."""

    def __init__(
        self,
        names: Iterable[object],
        fetch: Callable[[int], Any],
        n: int,
        index: pd.Index | None,
        frame: pd.DataFrame | None = None,
    ) -> None:
        self.names = [str(name) for name in names]
        self.fetch = fetch
        self.frame = frame  # what `fetch` reads, if that is a pandas frame
        self.labelled = index is not None  # whether the rows came with labels of their own
        self.index = pd.RangeIndex(n) if index is None else index
        self._positions = {name: i for i, name in enumerate(self.names)}
        self._counts = Counter(self.names)
        self._columns: dict[str, Column] = {}
        self._suspect_rows: dict[int, tuple[Any, Ints]] = {}  # holds each block, to keep its id

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def unread(self) -> "Table":
        """The same table without the columns converted so far, to be kept with a result."""
        index = self.index if self.labelled else None
        return Table(self.names, self.fetch, len(self.index), index, self.frame)

    def raw(self, name: str) -> Any:
        if name not in self:
            raise FormulaError(unknown_column(name, self.names))
        if self._counts[name] > 1:
            raise DataError(f"{self._counts[name]} columns are named `{name}`. Rename or drop one.")
        return self.fetch(self._positions[name])

    def column(self, name: str) -> Column:
        if name not in self._columns:
            values = self.raw(name)
            self._columns[name] = read_column(values, name, finite=self._in_finite_block(values))
        return self._columns[name]

    def per_row(self, spec: Any, argument: str) -> tuple[str, Column]:
        """The name and values of an argument that is a column name or one value per row."""
        if isinstance(spec, str):
            return spec, self.column(spec)
        values = as_vector(spec, argument)
        check_aligned(values, argument, len(self.index), self.index if self.labelled else None)
        return argument, read_column(values, argument)

    def _in_finite_block(self, values: Any) -> bool:
        """Check a row-major matrix once: column by column would read all of it for each."""
        if not isinstance(values, np.ndarray | pd.Series):
            return False
        if values.dtype not in (np.float64, np.float32):
            return False
        array = np.asarray(values)
        block = array.base
        if array.flags.contiguous or not isinstance(block, np.ndarray):
            return False
        if block.dtype != array.dtype:
            return False
        if id(block) not in self._suspect_rows:
            self._suspect_rows[id(block)] = block, _suspect_rows(np.asarray(block))
        suspect = self._suspect_rows[id(block)][1]
        if block.ndim == 2 and (len(block), block.strides[0]) == (len(array), array.strides[0]):
            return all_finite(array[suspect])
        return not len(suspect)


class Subset(Table):
    """Some rows of a table, under their own labels. Arguments still give a value per input row."""

    def __init__(self, whole: Table, rows: Ints, note: str = "") -> None:
        super().__init__(whole.names, self._fetch, len(rows), whole.index[rows])
        self.whole, self.rows = whole, rows
        self.note = note  # what a printout says of the choice

    def _fetch(self, position: int) -> Any:
        values = self.whole.fetch(position)
        return values.gather(self.rows) if library(values) == "polars" else values.take(self.rows)

    def unread(self) -> "Subset":
        return Subset(self.whole.unread(), self.rows, self.note)

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = self.whole.column(name).take(self.rows)
        return self._columns[name]

    def per_row(self, spec: Any, argument: str) -> tuple[str, Column]:
        name, column = self.whole.per_row(spec, argument)
        return name, column.take(self.rows)


def rows_without(rows: Ints | None, dropped: Bools | None) -> Ints | None:
    """These positions (None for all), less those marked among them."""
    if dropped is None:
        return rows
    return np.flatnonzero(~dropped) if rows is None else rows[~dropped]


def _suspect_rows(block: NDArray[Any]) -> Ints:
    """The rows that may hold NaN or an infinity."""
    if all_finite(block):
        return np.empty(0, dtype=np.intp)
    with np.errstate(all="ignore"):
        return np.flatnonzero(~np.isfinite(np.einsum("...j->...", block)))


def is_frame(data: object) -> bool:
    if isinstance(data, pd.DataFrame | Mapping):
        return True
    frames = (("polars", "DataFrame"), ("pyarrow", "Table"), ("pyarrow", "RecordBatch"))
    return (library(data), type(data).__name__) in frames


def as_table(data: Any) -> Table:
    """A view: it shares values with `data`, but not its choice or order of them."""
    if isinstance(data, Table):
        return data
    refuse_on_disk(data)
    if not is_frame(data):
        raise DataError(
            "The data must be a pandas or polars DataFrame, an Arrow table or a dict of columns, "
            f"not {type(data).__name__}."
        )
    if isinstance(data, pd.DataFrame):
        data = data.copy(deep=False)
        restore_codes(data)
        return Table(data.columns, partial(_pandas_column, data), len(data), data.index, data)
    if isinstance(data, Mapping):
        return from_vectors([str(name) for name in data], list(data.values()))
    if library(data) == "polars":
        return Table(data.columns, data.get_columns().__getitem__, len(data), None)
    return Table(data.schema.names, data.columns.__getitem__, len(data), None)


def as_rows(newdata: Any, columns: Sequence[str] | None = None) -> Any:
    """New data, with a Series or a dict of plain values made one row. Beside columns, they repeat.

    `columns` are those of a fit to arrays, where a vector may already stand for a row or a column.
    """
    if isinstance(newdata, pd.Series):
        if columns is not None and not (len(columns) == 1 and columns[0] in newdata.index):
            return newdata
        if newdata.index.dtype.kind in "iu":
            raise DataError(
                "A Series is taken as one row, labelled by the names of the columns, but this one "
                "is labelled by numbers. For a column, use .to_frame()."
            )
        return newdata.astype(object).to_frame().T.infer_objects()
    if not isinstance(newdata, Mapping):
        return newdata
    plain = {
        name: value.item() if getattr(value, "ndim", 1) == 0 and not np.isscalar(value) else value
        for name, value in newdata.items()
        if pd.api.types.is_scalar(value) or getattr(value, "ndim", 1) == 0
    }
    others = [
        as_vector(v, str(k)) for k, v in newdata.items() if k not in plain and columns is None
    ]
    if not plain or (columns is not None and len(plain) < len(newdata)):
        return newdata
    if columns is not None:  # where None stands for an argument that is not given
        plain = {k: v for k, v in plain.items() if v is not None or k in columns}
    n = len(others[0]) if others else 1
    return {**newdata, **{name: [value] * n for name, value in plain.items()}}


def from_vectors(names: Sequence[str], vectors: Sequence[Any]) -> Table:
    """A table of separate vectors. The first pandas Series among them labels the rows."""
    vectors = [
        values.copy(deep=False) if isinstance(values, pd.Series) else as_vector(values, name)
        for name, values in zip(names, vectors, strict=True)
    ]
    n = len(vectors[0]) if vectors else 0
    index = next((values.index for values in vectors if isinstance(values, pd.Series)), None)
    for name, values in zip(names, vectors, strict=True):
        check_aligned(values, name, n, index)
    return Table(names, vectors.__getitem__, n, index)


def check_aligned(values: Any, label: str, n: int, index: pd.Index | None) -> None:
    if len(values) != n:
        raise DataError(f"`{label}` has {len(values):,} values, but the data has {n:,} rows.")
    if index is None or not isinstance(values, pd.Series) or values.index.equals(index):
        return
    # Matching by label and by position would differ, and either might be the one meant.
    if values.index.to_flat_index().isin(index.to_flat_index()).all():
        raise DataError(
            f"`{label}` has the data's row labels in another order. Use .reindex(data.index) to "
            "match it by label, or .to_numpy() to match it by position."
        )


def _pandas_column(frame: pd.DataFrame, position: int) -> pd.Series:
    return frame.iloc[:, position]


@dataclass(frozen=True)
class Covariates:
    """The argument `x`, column by column."""

    vectors: list[Any]
    names: list[str] | None  # None if it has none of its own
    n: int
    index: pd.Index | None = None
    matrix: NDArray[Any] | None = None  # the whole of it, if it is a numeric array


def read_covariates(x: Any, width: int | None = None) -> Covariates:
    """Split `x` without copying it. Where a `width` above 1 is expected, a vector is one row."""
    if is_frame(x):
        table = as_table(x)
        vectors = [table.fetch(i) for i in range(len(table.names))]
        named = table.names != [str(i) for i in range(len(vectors))]
        index = table.index if table.labelled else None
        return Covariates(vectors, table.names if named else None, len(table.index), index)
    if isinstance(x, pd.Series) and width not in (None, 1):
        return read_covariates(x.to_frame().T.infer_objects())
    if isinstance(x, pd.Series | pd.Categorical) or library(x) in ("polars", "pyarrow"):
        name = getattr(x, "name", None)
        vector = as_vector(x, "x")
        return Covariates([vector], [name] if name and isinstance(name, str) else None, len(vector))
    array = as_array(x, "x")
    if array.ndim not in (1, 2):
        raise DataError(
            "`x` must be a dense array of one or two dimensions or a data frame, not "
            f"{type(x).__name__} of shape {array.shape}."
        )
    if array.dtype.kind == "U":
        raise DataError("`x` is an array of text. Convert it to numbers, or pass a data frame.")
    if array.ndim == 1:
        array = array[:, None] if width in (None, 1) else array[None]
    if array.dtype == bool:
        array = array.view(np.uint8)  # a matrix holds numbers, and its columns keep their names
    matrix = array if array.dtype.kind in "iuf" else None
    return Covariates(list(array.T), None, len(array), matrix=matrix)


def array_table(x: Covariates, names: Sequence[str], others: Mapping[str, Any]) -> Table:
    """The covariates under `names`, beside the other per-row arguments."""
    table = from_vectors([*names, *others], [*x.vectors, *others.values()])
    return table if table.names else Table([], table.fetch, x.n, x.index)


@dataclass(frozen=True)
class ArrayLayout:
    """Where the arguments of an array fit stand in its table."""

    names: tuple[str, ...]
    named: bool  # whether the caller chose the names, so that frames are matched by them
    keys: Mapping[str, str]  # the table's column for each of the ROLES that the fit had

    def table(self, newdata: Any, needed: Sequence[str]) -> Table:
        """New rows as a table; `needed` lists the roles that must come with them."""
        split = isinstance(newdata, Mapping) and "x" in newdata and {*newdata} <= {"x", *ROLES}
        split = split and not ({*newdata} == {*self.names} and len(self.names) > 1)
        given = {k: v for k, v in newdata.items() if v is not None} if split else {"x": newdata}
        if "offset" in given and "offset" not in self.keys:
            raise DataError("The new data has an offset, but the model was fitted without one.")
        needed = [role for role in needed if role in self.keys]
        if absent := [role for role in needed if role not in given]:
            entries = ", ".join(f'"{role}": ...' for role in ("x", *needed))
            raise DataError(
                f"The model was fitted with `{absent[0]}`, so the new data needs it too. "
                f"Pass a dict: {{{entries}}}."
            )
        x = read_covariates(given.get("x"), len(self.names))
        others = {self.keys[role]: given[role] for role in needed}
        if x.names is not None and (self.named or {*self.names} <= {*x.names}):
            wanted = {*self.names}
            kept = [i for i, name in enumerate(x.names) if name in wanted]
            if absent := sorted(wanted - {*x.names}):
                raise FormulaError(unknown_column(absent[0], x.names))
            chosen = Covariates([x.vectors[i] for i in kept], None, x.n, x.index)
            return array_table(chosen, [x.names[i] for i in kept], others)
        if len(x.vectors) != len(self.names):
            raise DataError(
                f"The new data has {len(x.vectors)} columns, but the fit had {len(self.names)}."
            )
        return array_table(x, self.names, others)
