"""A whole Parquet file as a data frame."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from coxjax._design.convert import UNNAMED_INDEX
from coxjax._design.labelled import CODES, restore_codes
from coxjax._design.parquet_types import as_text, has_no_order, noted_codes, open_parquet
from coxjax._errors import import_extra
from coxjax._files.sheets import check_cells, guarded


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
