"""Where a result goes and in what form: a printout, or CSV and JSON for other programs to read."""

import argparse
import io
import json
import math
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coxjax._files.parquet import is_parquet
from coxjax._files.writing import write_whole
from coxjax._options import check_choice

_FORMS = {".csv": "csv", ".json": "json"}
_NOT_WRITTEN = {".tsv", ".xlsx", ".xls", ".parquet", ".dta", ".html", ".pdf", ".gz", ".zip"}
# What a spreadsheet would evaluate, and the apostrophe that stops it, so that this can be undone.
_ACTIVE = re.compile(r"['\t\r\n]|\s*[=+\-@＝＋－＠]")
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$')
_ROWS_AT_ONCE = 1 << 16


def chosen_form(args: argparse.Namespace, default: str) -> str:
    """CSV, JSON or the default, from the flags and the name of the output file."""
    suffix = "" if args.output is None else args.output.suffix.lower()
    named = _FORMS.get(suffix)
    if suffix in _NOT_WRITTEN:
        raise ValueError(f"--output cannot write a {suffix} file. End its name in .csv or .json.")
    if args.form and named and args.form != named:
        raise ValueError(f"--{args.form} does not match --output {str(args.output)!r}.")
    return args.form or named or default


def chosen_table(args: argparse.Namespace, form: str, names: Sequence[str]) -> str:
    """The table that CSV output holds: by default the first."""
    if args.table is None:
        return names[0]
    if form != "csv":
        raise ValueError("--table chooses what CSV output holds. Add --csv, or leave it out.")
    check_choice("--table", args.table, tuple(names))
    return str(args.table)


def check_targets(targets: Mapping[str, Path | None], inputs: Mapping[str, Sequence[str]]) -> None:
    """Refuse, before any work is done, a file that could not or must not be written.

    `targets` has the path given to each flag, and `inputs` the paths of each kind of input.
    """
    taken = [(f"the {kind} file", Path(name)) for kind, names in inputs.items() for name in names]
    for flag, path in targets.items():
        if path is None:
            continue
        what, real = f"{flag} {str(path)!r}", _real(path)
        for role, other in taken:
            if _same_file(path, other):
                raise ValueError(f"{what} is {role}. Choose another name.")
            if other.is_dir() and path.is_file() and is_parquet(path):
                raise ValueError(f"{what} may be one of the data files. Choose another name.")
        if path.exists() and not path.is_file():
            raise ValueError(f"{what} is there already, and is not a file. Choose another name.")
        if not real.parent.is_dir():
            raise ValueError(f"{what} is in a folder that does not exist.")
        if not os.access(real.parent, os.W_OK) or (real.exists() and not os.access(real, os.W_OK)):
            raise ValueError(f"{what} cannot be written: permission denied.")
        taken.append((f"also the file of {flag}", path))


def emit(parts: Iterable[str], path: Path | None, form: str) -> None:
    """Write text to a file, or else to standard output. Only a printout is not always UTF-8."""
    if path is not None:
        write_whole(path, "".join(parts).encode(errors="backslashreplace"))
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name may not fit the code page.
        encoding = None if form == "text" else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    sys.stdout.writelines(parts)


def note(text: str) -> None:
    """Say on standard error what the printout would have said, and a table has no place for."""
    print(f"coxjax: note: {text}", file=sys.stderr)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # Path.resolve may raise RuntimeError on a loop of links


def _same_file(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else _real(one) == _real(other)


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
