"""Find and read the DATA argument."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from coxjax import datasets
from coxjax._cli.reading import parquet
from coxjax._cli.reading.columns import Column, convert
from coxjax._cli.reading.roles import column_roles
from coxjax._cli.reading.table import read_header
from coxjax._cli.reading.text import decode
from coxjax._errors import DataError
from coxjax._streaming.scan import ParquetScan


def read_data(source: str, formula: str, *others: str | None) -> pd.DataFrame:
    """The file, or else the bundled data set, that `source` names.

    Only the columns that the formula uses and those named in `others` are read from a file, so a
    fault elsewhere does no harm. The rest are there but empty. Rows of text are labelled by
    line number.
    """
    path = Path(source)
    if _is_bundled(source):
        return datasets.load(source)
    if parquet.names_parquet(source):
        scan = parquet.open_scan([source])
        return parquet.load(scan, parquet.used_columns(scan, formula, others))
    try:
        raw = path.read_bytes()
    except FileNotFoundError:
        raise DataError(
            f"There is no file or bundled data set {source!r}. "
            f"The bundled data sets are: {', '.join(datasets.names())}."
        ) from None
    except OSError as error:
        raise DataError(f"Cannot read {source!r}: {error.strerror}.") from None
    try:
        return _read_csv(decode(raw), formula, others)
    except DataError as error:
        raise DataError(f"{source}: {error}") from None


def _is_bundled(source: str) -> bool:
    return source in datasets.names() and not Path(source).is_file()


def read_or_scan(
    sources: Sequence[str],
    formula: str,
    *others: str | None,
    stream: bool | None,
    scratch: str | None,
) -> pd.DataFrame | ParquetScan:
    """As `read_data`, but Parquet files may be several, and stay on disk if they are large."""
    if scratch is not None:
        if stream is False:
            raise ValueError("--scratch is for a streamed fit. Leave out --no-stream or --scratch.")
        stream = True
    other = [name for name in sources if _is_bundled(name) or not parquet.names_parquet(name)]
    if other and len(sources) > 1:
        raise DataError(
            f"Only Parquet files can be joined, and {other[0]!r} is not one. If it is part of the "
            "formula, put the whole formula in quotes."
        )
    if other and stream:
        raise DataError(f"Only Parquet files can be streamed, and {other[0]!r} is not one.")
    if other:
        return read_data(other[0], formula, *others)
    scan = parquet.open_scan(sources, scratch)
    columns = parquet.used_columns(scan, formula, others)
    if stream is None and parquet.is_large(scan, columns):
        print(
            f"coxjax: streaming {scan.n_rows:,} rows; --no-stream loads them instead.",
            file=sys.stderr,
        )
        return scan
    return scan if stream else parquet.load(scan, columns)


@contextmanager
def rows_as_lines(data: pd.DataFrame | ParquetScan) -> Iterator[None]:
    """Where an error names rows that came from a file, say that they are its line numbers."""
    try:
        yield
    except DataError as error:
        from_text = isinstance(data, pd.DataFrame) and data.index.name == "line"
        if from_text and re.search(r"\brows? \d", str(error)):
            raise DataError(f"{error} (Rows are numbered as the file's lines.)") from None
        raise


def _read_csv(text: str, formula: str, others: tuple[str | None, ...]) -> pd.DataFrame:
    table = read_header(text)
    names = [name for name in dict.fromkeys(table.names) if name]
    is_label = column_roles(formula, names) | {name: False for name in names if name in others}
    wanted = [j for j, name in enumerate(table.names) if name in is_label]
    if not wanted:
        raise DataError("The model uses none of the file's columns.")
    used = pd.Index([table.names[j] for j in wanted])
    if used.has_duplicates:
        name = used[used.duplicated()][0]
        raise DataError(f"The header has more than one column {name!r}. Rename all but one.")

    cells, lines = table.columns(wanted)
    decimal_comma = table.separator == ";" or (
        table.separator != "," and re.search(r"\d,\d", text) is not None
    )
    columns = dict.fromkeys(names, np.broadcast_to(np.nan, len(lines)))
    for name in used:
        columns[name] = convert(Column(name, cells.pop(0), lines, is_label[name], decimal_comma))
    data = pd.DataFrame(columns, pd.Index(lines, name="line"), copy=False)
    _check_no_totals(data)
    return data


def _check_no_totals(data: pd.DataFrame) -> None:
    """One column can end in its own sum by chance, but hardly two."""
    totals = []
    for name, column in data.items():
        if column.dtype == np.float64 and np.isfinite(last := column.iloc[-1]) and last > 0:
            above = column.iloc[:-1].to_numpy()
            above = above[np.isfinite(above)]
            if np.count_nonzero(above) > 2 and np.isclose(above.sum(), last, rtol=1e-6, atol=0):
                totals.append(name)
    if len(totals) > 1:
        raise DataError(
            f"Line {data.index[-1]} holds the totals of {totals[0]!r} and {totals[1]!r}. Remove it."
        )
