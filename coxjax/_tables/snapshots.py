"""Keeping the input for later questions, although its owner may overwrite it.

Small input is copied. The numbers of large input stay shared, with a checksum of each column and a
seeded sample of its rows. A column that differs from either when it is read is refused.
"""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coxjax._errors import DataError
from coxjax._tables.columns import library
from coxjax._tables.frames import Subset, Table
from coxjax._typing import Ints

_SMALL = 1_000_000  # values
_SAMPLED = 100_000
_MOST_GUARDED = 16_000_000  # of a table that its own library never writes to
_MOST_ROWS, _FEWEST_ROWS = 1_000, 50


def kept_table(table: Table) -> Table:
    """A table whose columns have the values of now, or else refuse to be read."""
    if isinstance(table, _KeptTable):
        return table
    if isinstance(table, Subset):
        return Subset(kept_table(table.whole), table.rows, table.note)
    n, width = len(table.index), len(table.names)
    if is_small(n, width):
        fetch = _copied(table, np.arange(n))
    else:
        fetch = _Watched(table.unread(), _sampled_rows(n, width)).fetch
    return _KeptTable(table.names, fetch, n, table.index if table.labelled else None)


def is_small(n: int, width: int) -> bool:
    """Whether so many rows and columns are copied, and not watched."""
    return n * width <= _SMALL


class WatchedVectors:
    """Shared numbers of a matrix of this shape, with their checksums and a sample as they were."""

    def __init__(self, vectors: list[NDArray[Any]], shape: tuple[int, int]) -> None:
        self._vectors, self._rows = vectors, _sampled_rows(*shape)
        self._then, self._sums = [v[self._rows] for v in vectors], _all_checksums(vectors)

    def unchanged(self) -> bool:
        same = all(map(_same, (v[self._rows] for v in self._vectors), self._then))
        return same and _all_checksums(self._vectors) == self._sums


class _KeptTable(Table):
    """Marks a table that needs no second snapshot, as when a model is fitted again."""


class _Watched:
    def __init__(self, table: Table, rows: Ints) -> None:
        self._table, self._rows, self._then = table, rows, _copied(table, rows)
        self._sums: dict[int, int] = {}
        self._copies: dict[int, Any] = {}
        left = _MOST_GUARDED if (guarded := _copies_on_write(table)) else math.inf
        # Labels first: they are what later calls name.
        for positions, block in sorted(_blocks(table), key=lambda b: b[1].dtype.kind == "f"):
            if left <= 0:
                break
            if not _is_plain(block):
                self._copies |= {j: _memory(table.fetch(j)).copy() for j in positions}
            else:
                width = int(min(len(positions), left // len(block) + 1)) if guarded else None
                self._sums.update(zip(positions, _checksums(block[:, :width]), strict=False))
            left -= len(table.index) * len(positions)

    def fetch(self, position: int) -> Any:
        if position in self._copies:
            return self._copies[position]
        values, then = self._table.fetch(position), self._then(position)
        same = _same(_at(values, self._rows), then)
        if same and position in self._sums:
            same = _all_checksums([_memory(values)]) == [self._sums[position]]
        if not same:
            raise DataError(
                f"`{self._table.names[position]}` has been overwritten since the fit, which shares "
                "large data instead of copying it. Fit again, fit a copy of the data, or pass the "
                "values that you mean in place of the column's name."
            )
        return values


def _copies_on_write(table: Table) -> bool:
    """Whether only a NumPy array behind the table could change it."""
    if table.frame is None:
        return all(
            library(table.fetch(j)) in ("polars", "pyarrow") for j in range(len(table.names))
        )
    return int(pd.__version__.partition(".")[0]) >= 3


def _blocks(table: Table) -> Iterator[tuple[list[int], Any]]:
    """The columns that can be overwritten, as they lie in memory, with their positions."""
    if table.frame is None:
        vectors = {j: _memory(table.fetch(j)) for j in range(len(table.names))}
        yield from _side_by_side({j: v for j, v in vectors.items() if v is not None})
        return
    frame: Any = table.frame
    for block in frame._mgr.blocks:  # column by column, a wide frame would take seconds
        values = block.values
        if isinstance(values.dtype, np.dtype):
            yield block.mgr_locs.as_array.tolist(), np.asarray(values).T
        elif not isinstance(values, pd.arrays.ArrowExtensionArray):  # type: ignore[attr-defined]
            yield block.mgr_locs.as_array.tolist(), values


def _memory(values: Any) -> Any:
    """The array that holds a column, or None if nothing can write to it."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if library(values) == "polars":
        view = values.dtype.is_numeric() and values.n_chunks() == 1 and not values.null_count()
        return values.to_numpy() if view and "Int128" not in str(values.dtype) else None
    if library(values) == "pyarrow":
        import pyarrow as pa

        view = pa.types.is_integer(values.type) or pa.types.is_floating(values.type)
        view = view and getattr(values, "num_chunks", 1) == 1 and not values.null_count
        return np.asarray(values) if view else None
    return None if isinstance(values, pd.arrays.ArrowExtensionArray) else values  # type: ignore[attr-defined]


def _is_plain(values: Any) -> bool:
    plain = isinstance(values, np.ndarray) and values.dtype.kind in "biufmM"
    return plain and values.itemsize <= 8


def _side_by_side(vectors: Mapping[int, Any]) -> Iterator[tuple[list[int], Any]]:
    """Join the columns of a row-major matrix again: each alone would read all of it."""
    runs: dict[tuple[Any, ...], list[list[int]]] = {}
    for j, values in vectors.items():
        if not _is_plain(values):
            yield [j], values
            continue
        first = values.__array_interface__["data"][0] - j * values.itemsize
        found = runs.setdefault((first, values.dtype, values.strides, len(values)), [])
        if found and found[-1][-1] == j - 1:
            found[-1].append(j)
        else:
            found.append([j])
    for run in (run for found in runs.values() for run in found):
        values = vectors[run[0]]
        shape, strides = (len(values), len(run)), (values.strides[0], values.itemsize)
        yield run, np.lib.stride_tricks.as_strided(values, shape, strides, writeable=False)


def _all_checksums(vectors: list[NDArray[Any]]) -> list[int]:
    sums: dict[int, int] = {}
    for positions, block in _side_by_side(dict(enumerate(vectors))):
        if _is_plain(block):
            sums.update(zip(positions, _checksums(block), strict=True))
    return [sums[j] for j in sorted(sums)]


def _checksums(block: NDArray[Any]) -> list[int]:
    """Of each column: its bits are laid out as a square, and summed across and down.

    That runs at the speed of memory, unlike a hash. To go unseen, edits would have to cancel in
    every line of the square, both ways.
    """
    bits = block.view(f"u{block.itemsize}")
    side = math.isqrt(len(bits)) | 1  # odd, so that changes of sign do not cancel
    cut = len(bits) // side * side
    square = bits[:cut].reshape(-1, side, bits.shape[1])
    across, down = (square.sum(axis, dtype=bits.dtype) for axis in (0, 1))
    return [zlib.crc32(sums.tobytes()) for sums in np.concatenate([across, down, bits[cut:]]).T]


def _sampled_rows(n: int, width: int) -> Ints:
    size = min(max(_SAMPLED // width, _FEWEST_ROWS), _MOST_ROWS, n)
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
