"""Parquet files: how their types are understood, and reading them a run of rows at a time."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from coxjax._display import counted
from coxjax._errors import DataError, import_extra, listing
from coxjax._tables.columns import OnDisk
from coxjax._tables.factors import CODES

UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # what pandas calls one in a Parquet file
_BUFFER_BYTES = 1 << 18  # for each column, so that a huge row group is never held whole


def arrow(module: str = "pyarrow") -> Any:
    return import_extra(module)


def open_parquet(source: Any, **options: Any) -> Any:
    # In nanoseconds, Spark's and Impala's timestamps would wrap round after the year 2262.
    pq = import_extra("pyarrow.parquet")
    return pq.ParquetFile(source, coerce_int96_timestamp_unit="us", **options)


def has_no_order(file: Any, field: Any) -> bool:
    """Whether a column is a polars Categorical, whose dictionary lists values as they appear."""
    if not arrow().types.is_dictionary(field.type) or field.type.ordered:
        return False
    marks = b" ".join(field.metadata or {})
    by_polars = (file.metadata.created_by or "").startswith("Polars")
    is_enum = b"ENUM" in marks or b"ENUM" in (field.metadata or {}).values()
    return b"_PL_CATEGORICAL" in marks or (by_polars and not is_enum)


def text_type(kind: Any) -> Any:
    """The type of text for plain bytes, in which older writers store it. Others stay."""
    pa = arrow()
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, text_type(kind.value_type), kind.ordered)
    is_bytes = kind in (pa.binary(), pa.large_binary(), pa.binary_view())
    return pa.large_string() if is_bytes else kind


def noted_codes(schema: Any) -> dict[str, dict[str, float]]:
    """The codes of labelled columns, which pandas saves with a frame's `attrs`."""
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        noted = json.loads(schema.metadata[b"PANDAS_ATTRS"])[CODES]
        return {name: {k: float(v) for k, v in own.items()} for name, own in noted.items()}
    return {}


@dataclass(frozen=True)
class FileBatch:
    """Consecutive rows of one file."""

    table: Any  # an Arrow table
    path: str
    first: int  # the number of its first row within the file
    before: int  # the rows of earlier files


@dataclass(frozen=True)
class _File:
    path: str
    stamp: tuple[int, int]  # its size and time of change
    groups: tuple[int, ...]  # the rows of each row group

    def check(self) -> None:
        if _stamp(self.path) != self.stamp:
            raise DataError(
                f"{self.path!r} has changed since scan_parquet opened it. Scan the files and fit "
                "the model again."
            )


def _stamp(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    pa = arrow()
    try:
        with pa.OSFile(path) as source:  # a path that Arrow cannot take for an address
            yield open_parquet(
                source, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
            )
    except MemoryError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise DataError(f"Cannot read {path!r}: {os.strerror(error.errno or 0)}.") from None
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DataError(
            f"{path!r} is damaged or is not a Parquet file. Write or copy it again. "
            f"The reader says: {str(error).strip()[:200]!r}"
        ) from None


class ParquetScan(OnDisk):
    """Parquet files that `coxph` reads a piece at a time. Made by `scan_parquet`.

    Attributes:
        paths: The files, in the order of their rows.
        columns: The names of their columns.
        n_rows: How many rows they hold together.
        scratch: The folder for temporary files; None for the system's.
    """

    def __init__(self, paths: Sequence[str], scratch: str | None = None) -> None:
        self.paths = tuple(paths)
        self.scratch = scratch
        self._files: list[_File] = []
        self._types: dict[str, Any] = {}
        self._conflicts: dict[str, str] = {}
        self._nullable: set[str] = set()
        self._codes: dict[str, dict[str, float]] = {}
        for path in self.paths:
            with _opened(path) as file:
                meta, schema = file.metadata, _understood(file)
                groups = tuple(meta.row_group(i).num_rows for i in range(meta.num_row_groups))
                self._files.append(_File(path, _stamp(path), groups))
                self._nullable.update(_nullable(meta))
                for name, codes in noted_codes(file.schema_arrow).items():
                    self._codes.setdefault(name, {}).update(codes)
            self._agree(path, schema)
        self.columns = tuple(self._types)
        self.n_rows = sum(sum(file.groups) for file in self._files)

    def __repr__(self) -> str:
        files = counted(len(self.paths), "file")
        return f"<Parquet scan: {self.n_rows:,} rows, {len(self.columns):,} columns, {files}>"

    def _agree(self, path: str, schema: Any) -> None:
        """Widen each column's type to hold this file's too."""
        fields = [field for field in schema if not UNNAMED_INDEX.fullmatch(field.name)]
        types = {field.name: field.type for field in fields}
        if len(types) < len(fields):
            names = [field.name for field in fields]
            repeated = next(name for name in names if names.count(name) > 1)
            raise DataError(f"{path!r} has several columns named `{repeated}`. Rename or drop one.")
        if len(self._files) == 1:
            self._types = types
        if odd := sorted(types.keys() ^ self._types.keys()):
            raise DataError(
                f"The files must have the same columns, but only one of {self.paths[0]!r} and "
                f"{path!r} has {listing(odd)}."
            )
        for name, own in types.items():
            earlier = self._types[name]
            if (common := _common_type(earlier, own)) is not None:
                self._types[name] = common
            elif name not in self._conflicts:
                self._conflicts[name] = (
                    f"`{name}` is {own} in {path!r}, but {earlier} in the files before it. "
                    "Write it with one type."
                )


def _understood(file: Any) -> list[Any]:
    """The file's fields, with the types that they are read as."""
    return [
        field.with_type(
            text_type(field.type.value_type if has_no_order(file, field) else field.type)
        )
        for field in file.schema_arrow
    ]


def _common_type(first: Any, second: Any) -> Any:
    """A type that holds both, or None."""
    if first == second:
        return first
    pa = arrow()
    kinds = [pa.large_string() if pa.types.is_string_view(k) else k for k in (first, second)]
    try:
        pair = [pa.schema([("column", kind)]) for kind in kinds]
        return pa.unify_schemas(pair, promote_options="permissive").types[0]
    except pa.ArrowException:
        return None


def column_type(scan: ParquetScan, name: str) -> Any:
    """Types that disagree are an error only here, so that an unused column does no harm."""
    if name in scan._conflicts:
        raise DataError(scan._conflicts[name])
    return scan._types[name]


def label_codes(scan: ParquetScan, name: str) -> dict[str, float]:
    """The codes of a column that came from a Stata or SPSS file, by label."""
    return scan._codes.get(name, {})


def may_have_nulls(scan: ParquetScan, name: str) -> bool:
    """False only if the statistics of every row group say that the column has none."""
    return name in scan._nullable


def _nullable(meta: Any) -> Iterator[str]:
    groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
    for j in range(meta.num_columns):
        known = (group.column(j).statistics for group in groups)
        if any(s is None or not s.has_null_count or s.null_count for s in known):
            yield meta.schema.column(j).path


def read_batches(
    scan: ParquetScan, columns: Sequence[str], size: int, rows: range | None = None
) -> Iterator[FileBatch]:
    """These columns, at most `size` rows at a time. Row groups outside `rows` are not read."""
    rows = range(scan.n_rows) if rows is None else rows
    before = 0
    for file in scan._files:
        edges = np.cumsum([0, *file.groups])
        low, high = max(rows.start - before, 0), min(rows.stop - before, int(edges[-1]))
        if low < high:
            groups = np.flatnonzero((edges[1:] > low) & (edges[:-1] < high)).tolist()
            at = int(edges[groups[0]])
            for table in _read(file, columns, size, groups):
                first, last = max(low, at), min(high, at + len(table))
                if first < last:
                    wanted = _widened(scan, table.slice(first - at, last - first), file.path)
                    yield FileBatch(wanted, file.path, first, before)
                at += len(table)
        before += int(edges[-1])


def _read(file: _File, columns: Sequence[str], size: int, groups: list[int]) -> Iterator[Any]:
    pa, left = arrow(), sum(file.groups[i] for i in groups)
    with _opened(file.path) as opened:
        file.check()
        for batch in opened.iter_batches(size, groups, list(columns)):
            file.check()
            batch.validate(full=True)
            left -= len(batch)
            yield pa.Table.from_batches([batch]).select(list(columns))
        if left:
            raise OSError("its footer counts other rows than its pages hold")


def _widened(scan: ParquetScan, table: Any, path: str) -> Any:
    pa = arrow()
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        wide = column_type(scan, name)
        try:
            columns[name] = column if column.type == wide else column.cast(wide)
        except pa.ArrowException:
            if text_type(column.type) != column.type:
                raise DataError(
                    f"`{name}` holds bytes that are not UTF-8 text in {path!r}. Write it as text."
                ) from None
            raise DataError(
                f"`{name}` is {column.type} in {path!r}, with values that the other files' type, "
                f"{wide}, cannot hold. Write it with one type."
            ) from None
    return pa.table(columns)
