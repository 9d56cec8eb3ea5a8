"""`read_table` and `scan_parquet`: a frame from a file as people save it, or data on disk."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from coxjax._errors import DataError, unknown_column
from coxjax._files.options import Needs, ReadOptions
from coxjax._files.parquet import find_files
from coxjax._files.read import read_file
from coxjax._tables.parquet import ParquetScan


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    text: str | Sequence[str] = (),
    missing: str | float | Sequence[str | float] = (),
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, SAS, SPSS or Stata file, which may be compressed.

    The format and layout are found from the content. Where it can be read in two ways, or a
    numeric column holds a stray word, a DataError names the cell and the option that settles it.
    Dates that can be read in two ways stay text, with a warning.

    Args:
        path: a local file.
        columns: read only these, in this order. A fault in another column then does no harm.
        text: columns to keep as text, such as codes with leading zeros.
        missing: more words or numbers that mean a missing value, besides `NA`, `.` and the like.
        separator: the character between fields.
        decimal: the decimal mark. The other mark may then separate thousands.
        encoding: the name of the encoding, such as "cp1250".
        header: the line or row that names the columns, counted from 1.
        sheet: a workbook's sheet, by name or number.
        date_order: the order of day, month and year in dates such as 01/02/2024.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"read_table takes a file's path, not {type(path).__name__}.")
    only = None if columns is None else _texts("columns", columns, str)
    as_text = _texts("text", text, str)
    if only is not None and (not only or not set(as_text) <= set(only)):
        raise ValueError("columns must name at least one column, and all of those in text.")
    words = _texts("missing", missing, str | int | float)
    options = ReadOptions(separator, decimal, encoding, header, sheet, words, date_order)
    named = only or as_text

    def choose(names: Sequence[str]) -> dict[str, bool]:
        for name in named:
            if name not in names:
                raise DataError(unknown_column(name, names))
        return dict.fromkeys(only or names, False)

    needs = Needs(choose, frozenset(named), frozenset(as_text), for_model=False)
    data = read_file(os.fsdecode(path), options, needs)
    return (data if only is None else data[list(only)]).reset_index(drop=True)


def _texts(name: str, given: Any, kind: Any) -> tuple[str, ...]:
    items = list(given) if pd.api.types.is_list_like(given) else [given]
    if not all(isinstance(item, kind) for item in items):
        raise ValueError(f"{name} must be a text or a list of texts, not {given!r}.")
    return tuple(dict.fromkeys(map(str, items)))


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
