"""A whole Parquet file as a data frame, and how any Parquet file's types are understood."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from coxjax._design.convert import UNNAMED_INDEX
from coxjax._design.labelled import CODES, restore_codes
from coxjax._errors import import_extra
from coxjax._files.sheets import check_cells, guarded


def open_parquet(source: Any, **options: Any) -> Any:
    # In nanoseconds, Spark's and Impala's timestamps would wrap round after the year 2262.
    pq = import_extra("pyarrow.parquet")
    return pq.ParquetFile(source, coerce_int96_timestamp_unit="us", **options)


def has_no_order(file: Any, field: Any) -> bool:
    """Whether a column is a polars Categorical, whose dictionary lists values as they appear."""
    if not import_extra("pyarrow").types.is_dictionary(field.type) or field.type.ordered:
        return False
    marks = b" ".join(field.metadata or {})
    by_polars = (file.metadata.created_by or "").startswith("Polars")
    is_enum = b"ENUM" in marks or b"ENUM" in (field.metadata or {}).values()
    return b"_PL_CATEGORICAL" in marks or (by_polars and not is_enum)


def as_text(kind: Any) -> Any:
    """The type of text for plain bytes, in which older writers store it. Others stay."""
    pa = import_extra("pyarrow")
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, as_text(kind.value_type), kind.ordered)
    is_bytes = kind in (pa.binary(), pa.large_binary(), pa.binary_view())
    return pa.large_string() if is_bytes else kind


def noted_codes(schema: Any) -> dict[str, dict[str, float]]:
    """The codes of labelled columns, which pandas saves with a frame's `attrs`."""
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        noted = json.loads(schema.metadata[b"PANDAS_ATTRS"])[CODES]
        return {name: {k: float(v) for k, v in own.items()} for name, own in noted.items()}
    return {}


def read_parquet(raw: bytes, choose: Callable[[Sequence[str]], Any] = list) -> pd.DataFrame:
    """The chosen columns, with their stored types. A named index of pandas is a column too."""
    pa = import_extra("pyarrow")
    with guarded("Parquet"):
        file = open_parquet(pa.BufferReader(raw))
        names = [name for name in file.schema_arrow.names if not UNNAMED_INDEX.fullmatch(name)]
    chosen = set(choose(names))
    with guarded("Parquet"):
        meta = file.metadata
        groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
        rows = max(meta.num_rows, sum(group.num_rows for group in groups))
        leaves = [j for j, path in enumerate(file.reader.column_paths) if path[0] in chosen]
        size = sum(group.column(j).total_uncompressed_size for group in groups for j in leaves)
        check_cells(rows, len(leaves), size)
        table = file.reader.read_all(column_indices=leaves)
        table.validate(full=True)
        fields = list(table.schema)
        for i, field in enumerate(fields):
            if (kind := as_text(field.type)) != field.type:
                with suppress(pa.ArrowInvalid):  # bytes that are not text stay bytes
                    table = table.set_column(i, field.name, table.column(i).cast(kind))
        frame: pd.DataFrame = table.to_pandas(ignore_metadata=True, date_as_object=False)
        # As floats, which gaps would make of them, long identifiers would merge.
        exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        for i, column in enumerate(table.columns):
            if column.null_count and column.type in exact:
                frame.isetitem(i, column.to_pandas(types_mapper=exact.get))
            elif has_no_order(file, fields[i]):
                levels: Any = frame.iloc[:, i].cat
                frame.isetitem(i, levels.reorder_categories(levels.categories.sort_values()))
        if codes := noted_codes(file.schema_arrow):
            frame.attrs[CODES] = codes
            restore_codes(frame)
    return frame
