"""A whole Parquet file as a data frame."""

import pandas as pd

from coxjax._design.convert import UNNAMED_INDEX
from coxjax._errors import import_extra
from coxjax._files.sheets import check_cells, guarded


def read_parquet(raw: bytes) -> pd.DataFrame:
    """Every column, with its stored type. A named index of pandas is a column like the others."""
    pa, pq = import_extra("pyarrow"), import_extra("pyarrow.parquet")
    with guarded("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(raw))
        meta = file.metadata
        groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
        check_cells(
            max(meta.num_rows, sum(group.num_rows for group in groups)),
            meta.num_columns,
            sum(group.total_byte_size for group in groups),
        )
        table = file.read()
        table.validate(full=True)
        kept = [i for i, name in enumerate(table.column_names) if not UNNAMED_INDEX.fullmatch(name)]
        table = table.select(kept)
        frame: pd.DataFrame = table.to_pandas(ignore_metadata=True, date_as_object=False)
        # As floats, which gaps would make of them, long identifiers would merge.
        exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        for i, column in enumerate(table.columns):
            if column.null_count and column.type in exact:
                frame.isetitem(i, column.to_pandas(types_mapper=exact.get))
    return frame
