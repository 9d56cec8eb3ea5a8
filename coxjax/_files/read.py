"""Read a table from a file of any kind, which its content tells."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from coxjax._errors import DataError, warn
from coxjax._files import delimited, excel
from coxjax._files.grid import frame_from_rows
from coxjax._files.options import ReadOptions
from coxjax._files.parquet import read_parquet
from coxjax._files.roles import Needs
from coxjax._files.sheets import Format, binary_format
from coxjax._files.statistical import read_statistical
from coxjax._files.text import NAME_THE_ENCODING, to_utf8
from coxjax._files.unpack import read_bytes, unpack


def read_file(source: str, options: ReadOptions, needs: Needs) -> pd.DataFrame:
    """Rows of text are labelled by "line", and those of a sheet by "row"."""
    try:
        raw = read_bytes(Path(source).expanduser())
        if (kind := binary_format(raw)) is None:
            kind = binary_format(raw := unpack(raw))
        if kind is None:
            return _read_text(raw, options, needs)
        if kind in ("xlsx", "xls"):
            return _read_workbook(raw, options, needs)
        return _read_typed(raw, kind, options, needs)
    except DataError as error:
        raise DataError(f"{source}: {error}") from None


def _read_text(raw: bytes, options: ReadOptions, needs: Needs) -> pd.DataFrame:
    options.allow(
        "a text file", "separator", "decimal", "encoding", "header", "missing", "date_order"
    )
    content, guessed = to_utf8(raw, options.encoding)
    rows, separator = delimited.split(content, options.separator, needs.names)
    guess = "The file is not UTF-8, and was read as Windows-1252"
    try:
        data = frame_from_rows(rows, options, needs, separator)
    except ValueError as error:
        if guessed and not (str(error) + "".join(needs.names)).isascii():
            raise type(error)(f"{error} {guess}; if it is not, {NAME_THE_ENCODING}.") from None
        raise
    if guessed and (example := _first_outside_ascii(data, needs)):
        warn(f"{guess}. If {example[:60]!r} is misspelt, {NAME_THE_ENCODING}.", UserWarning)
    return data


def _first_outside_ascii(data: pd.DataFrame, needs: Needs) -> str | None:
    """The code page matters only to the names and words that were read."""
    chosen = needs.choose(list(data.columns))
    for name in filter(chosen.__contains__, data.columns):
        words = data[name].dropna().unique() if data[name].dtype.kind == "O" else ()
        if found := next((word for word in (name, *words) if not word.isascii()), None):
            return found
    return None


def _read_workbook(raw: bytes, options: ReadOptions, needs: Needs) -> pd.DataFrame:
    options.allow("a workbook", "sheet", "header", "missing", "date_order")
    grid = excel.read_sheet(raw, options.sheet)
    rows = (entry for entry in enumerate(grid, 1) if "".join(entry[1]).strip())
    return frame_from_rows(rows, options, needs, None)


def _read_typed(raw: bytes, kind: Format, options: ReadOptions, needs: Needs) -> pd.DataFrame:
    if needs.text and not needs.for_model:
        raise ValueError("The option text does not apply to a file whose columns have types.")
    names: list[str] = []

    def choose(found: Sequence[str]) -> dict[str, bool]:
        names.extend(found)
        return needs.choose(found)

    if kind == "parquet":
        options.allow("a Parquet file")
        data = read_parquet(raw, choose)
    else:
        options.allow("a SAS, SPSS or Stata file", "encoding", "missing")
        data = read_statistical(raw, kind, options, choose)
    if needs.for_model and data.columns.is_unique:
        empty = np.broadcast_to(np.nan, len(data))
        return pd.DataFrame({name: data.get(name, empty) for name in names}, copy=False)
    return data
