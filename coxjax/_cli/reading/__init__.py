"""Find and read the DATA argument."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from coxjax import datasets
from coxjax._cli.reading.columns import Column, convert
from coxjax._cli.reading.roles import column_roles
from coxjax._cli.reading.table import read_header
from coxjax._cli.reading.text import decode
from coxjax._errors import DataError


def read_data(source: str, formula: str, *others: str | None) -> pd.DataFrame:
    """The file, or else the bundled data set, that `source` names.

    Only the columns that the formula uses and those named in `others` are read from a file, so a
    fault elsewhere does no harm. The rest are there but empty. Rows are labelled by line number.
    """
    path = Path(source)
    if source in datasets.names() and not path.is_file():
        return datasets.load(source)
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


@contextmanager
def rows_as_lines(data: pd.DataFrame) -> Iterator[None]:
    """Where an error names rows that came from a file, say that they are its line numbers."""
    try:
        yield
    except DataError as error:
        if data.index.name == "line" and re.search(r"\brows? \d", str(error)):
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
