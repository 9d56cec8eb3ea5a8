"""Naming data that stay on disk."""

import os
from collections.abc import Sequence
from pathlib import Path

from coxjax._streaming.scan import ParquetScan
from coxjax._streaming.scan_paths import find_files


def scan_parquet(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    scratch: str | os.PathLike[str] | None = None,
) -> ParquetScan:
    """Open Parquet files as the `data` of `coxph`, which then never holds all their rows.

    Only the footers are read here. The rows may be in any order, and the files must not change
    while a fit to them is in use. Needs `pip install "coxjax[parquet]"`.

    Args:
        path: A file, a folder, or a list of either. A folder is searched with its subfolders,
            apart from names that begin with `.` or `_`. Folder names do not become columns.
            Of a Delta table, only the files that its log lists as current are read.
        scratch: An existing folder for temporary files; by default, the system's.

    Raises:
        DataError: A file is absent, damaged or given twice, or the files' column names differ;
            or the folder is a Delta, Iceberg or Hudi table whose present rows cannot be told.
        ValueError: `scratch` is not a folder.
    """
    if scratch is not None:
        if not isinstance(scratch, str | os.PathLike) or not Path(scratch).expanduser().is_dir():
            raise ValueError(f"`scratch` must be a folder that exists, not {scratch!r}.")
        scratch = str(Path(scratch).expanduser().absolute())
    return ParquetScan(find_files(path), scratch)
