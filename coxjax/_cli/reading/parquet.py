"""Parquet files as DATA: loaded if they are small, else left on disk."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.labelled import CODES
from coxjax._design.limits import memory_bytes
from coxjax._design.plan import read_plan
from coxjax._errors import DataError
from coxjax._files.roles import column_roles
from coxjax._streaming.scan import ParquetScan, arrow, label_codes, read_batches
from coxjax._streaming.scan_paths import is_parquet

_MEMORY_SHARE = 1 / 8  # a fit in memory holds the columns about three times
_ASSUMED_MEMORY = 16e9  # where the system does not tell
_BATCH_ROWS = 1 << 20


def names_parquet(source: str) -> bool:
    path = Path(source)
    try:
        return bool(source) and (path.is_dir() or is_parquet(path))
    except OSError as error:
        raise DataError(f"Cannot read {source!r}: {error.strerror}.") from None


def used_columns(scan: ParquetScan, formula: str, others: Sequence[str | None]) -> list[str]:
    read_plan(formula, scan.columns, quiet=True)  # names unknown columns, and no header
    used = {*column_roles(formula, scan.columns), *others}
    return [name for name in scan.columns if name in used]


def is_large(scan: ParquetScan, columns: Sequence[str]) -> bool:
    memory = memory_bytes() if np.isfinite(memory_bytes()) else _ASSUMED_MEMORY
    return 8 * scan.n_rows * len(columns) > _MEMORY_SHARE * memory


def load(scan: ParquetScan, columns: Sequence[str]) -> pd.DataFrame:
    """These columns of all the files. The others are there but empty."""
    if not scan.n_rows:
        raise DataError("The data has no rows.")
    if 8 * scan.n_rows * len(columns) > memory_bytes():
        raise MemoryError
    table = arrow().concat_tables(b.table for b in read_batches(scan, columns, _BATCH_ROWS))
    data: dict[str, Any] = dict.fromkeys(scan.columns, np.broadcast_to(np.nan, scan.n_rows))
    data |= {name: pd.arrays.ArrowExtensionArray(table[name]) for name in columns}  # type: ignore[attr-defined]
    noted = {name: codes for name in columns if (codes := label_codes(scan, name))}
    frame = pd.DataFrame(data | {name: table[name].to_pandas() for name in noted}, copy=False)
    frame.attrs[CODES] = noted
    return frame
