"""Results as CSV and JSON, for other programs to read."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

# What a spreadsheet would evaluate, and the apostrophe that stops it, so that this can be undone.
_ACTIVE = re.compile(r"['\t\r\n]|\s*[=+\-@＝＋－＠]")
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$')
_ROWS_AT_ONCE = 1 << 16


def json_text(result: dict[str, Any]) -> Iterator[str]:
    """Strict JSON. A frame maps its row labels to its rows; NaN and infinities are null."""
    yield json.dumps(_plain(result), indent=2, allow_nan=False) + "\n"


def csv_text(table: pd.DataFrame) -> Iterator[str]:
    """The columns, a run of rows at a time. Numbers keep every digit, and text stays text."""
    yield ",".join(map(_cell, table.columns)) + "\n"
    for lo in range(0, len(table), _ROWS_AT_ONCE):
        columns = [_cells(column) for _, column in table.iloc[lo : lo + _ROWS_AT_ONCE].items()]
        yield "".join(",".join(row) + "\n" for row in zip(*columns, strict=True))


def labelled(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The table with its row labels as a first column."""
    return table.set_axis(table.index.to_flat_index()).rename_axis(name).reset_index()


def _cells(column: pd.Series) -> list[str]:
    if column.dtype == np.float64:
        return ["" if text == "nan" else text.removesuffix(".0") for text in map(repr, column)]
    return [_cell(value) for value in column.astype(object)]


def _cell(value: Any) -> str:
    if _is_missing(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, int | float | np.number):
        return str(value).removesuffix(".0")
    text = _text(value)
    if _ACTIVE.match(text) and not _NEGATIVE.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _is_missing(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _text(value: object) -> str:
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {_text(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | int):
        return value
    return None if _is_missing(value) else _text(value)
