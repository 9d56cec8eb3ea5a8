"""Read a table from a file of any kind."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from coxjax._errors import DataError
from coxjax._files.columns import Column, convert
from coxjax._files.delimited import read_header
from coxjax._files.options import ReadOptions
from coxjax._files.roles import Needs
from coxjax._files.text import decode


def read_file(source: str, options: ReadOptions, needs: Needs) -> pd.DataFrame:
    options.allow("a text file")
    try:
        return _read_csv(decode(Path(source).read_bytes()), needs)
    except DataError as error:
        raise DataError(f"{source}: {error}") from None


def _read_csv(text: str, needs: Needs) -> pd.DataFrame:
    table = read_header(text)
    names = [name for name in dict.fromkeys(table.names) if name]
    is_label = needs.choose(names)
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
