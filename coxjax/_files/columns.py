"""Turn a column of text into numbers, booleans or a factor, and refuse where that means guessing.

The danger is a numeric column that one odd cell turns into a factor: the model still fits, and
answers another question.
"""

import re
import unicodedata
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxjax._files.delimited import Cells
from coxjax._errors import DataError
from coxjax._typing import Ints

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "."}
_BOOLEANS = {"true": True, "false": False}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
# 1.234 and 1,234 are each a decimal in one country and a thousand and more in another.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Amounts, percentages, grouped digits, limits such as <5, and dates: digits and no words.
_NUMBER_LIKE = re.compile(
    r"\W*\d[\d\W_]*([TE][\d\W]+Z?| ?[AP]M)?|(\d+\W)?[a-z]{3,9}\W\d+\W+\d+|\d+\W[a-z]{3,9}\W\d+",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*\s*(\D+)")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")


@dataclass(frozen=True)
class Column:
    """The trimmed cells of one column, and what is known about how to read them."""

    name: str
    cells: Cells
    lines: Ints
    is_label: bool  # the formula uses it only to tell groups apart
    decimal_comma: bool  # the file may write 1.5 as 1,5

    def where(self, value: str) -> str:
        return f"{value[:60]!r} on line {self.lines[np.argmax(self.cells == value)]}"


def convert(column: Column) -> Any:
    """The column's values, with NaN where one is missing."""
    if not column.is_label and not column.decimal_comma:
        with suppress(ValueError):
            return _plain_numbers(column.cells)

    codes, distinct = pd.factorize(column.cells.astype(object))
    texts = {cell: _tidy(cell) for cell in distinct}
    known = {cell: text for cell, text in texts.items() if text.lower() not in _MISSING}
    if known and all(text.lower() in _BOOLEANS for text in known.values()):
        truth = [_BOOLEANS.get(text.lower()) for text in texts.values()]
        return pd.array(truth, dtype="boolean").take(codes)
    numbers = _numbers(column, known)
    if len(numbers) == len(known):
        if column.is_label:
            _check_labels_stay_apart(column, numbers)
        return np.array([numbers.get(cell, np.nan) for cell in distinct])[codes]

    if not column.is_label:
        _check_is_text(column, known, numbers)
    _warn_of_doubtful_levels(column, texts, known)
    return pd.Categorical([known.get(cell) for cell in distinct]).take(codes)


def _plain_numbers(cells: Cells) -> Any:
    """The usual case, without a Python object for each cell."""
    if (np.strings.find(cells, "_") >= 0).any():
        raise ValueError("float() would read 1_0 as 10")
    values = np.full(len(cells), np.nan)
    known = (cells != "") & (cells != "NA")
    values[known] = cells[known].astype(np.float64)
    return values


def _tidy(cell: str) -> str:
    """One spelling for texts that look the same."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).split())


def _numbers(column: Column, known: dict[str, str]) -> dict[str, float]:
    """The value of each cell that is a number."""
    numbers, marked = {}, {}
    for cell, text in known.items():
        plain = text.replace("\N{MINUS SIGN}", "-")
        dotted = plain.replace(",", ".") if column.decimal_comma else plain
        if _NUMBER.fullmatch(dotted):
            numbers[cell] = float(dotted)
            if "," in plain or "." in plain:
                marked[cell] = plain
    if column.decimal_comma and marked and len(numbers) == len(known):
        marks = {"," in text: cell for cell, text in marked.items()}
        if len(marks) > 1 or all(map(_GROUPED.fullmatch, marked.values())):
            raise DataError(
                f"Column {column.name!r} has {' and '.join(map(column.where, marks.values()))}, "
                "where the mark could be a decimal mark or separate thousands. Save the file with "
                "commas between fields, decimal points and no thousands separators."
            )
    return numbers


def _check_labels_stay_apart(column: Column, numbers: dict[str, float]) -> None:
    seen: dict[float, str] = {}
    for cell, number in numbers.items():
        if (other := seen.setdefault(number, cell)) != cell:
            raise DataError(
                f"Column {column.name!r} has {column.where(other)} and {column.where(cell)}, which "
                "are equal as floating-point numbers. Spell them alike if they are one group; if "
                "not, start the labels with a letter."
            )


def _check_is_text(column: Column, known: dict[str, str], numbers: dict[str, float]) -> None:
    """Refuse to make a factor of what was meant as numbers, dates or booleans."""
    booleans = dict.fromkeys(cell for cell, text in known.items() if text.lower() in _BOOLEANS)
    typed = numbers or booleans
    units = {match and match[1] for match in map(_WITH_UNIT.fullmatch, known.values())}
    if typed:
        odd, like = next(cell for cell in known if cell not in typed), next(iter(typed))
        kind = "a number" if numbers else "TRUE or FALSE"
        problem = f"has {column.where(odd)}, which is not {kind} like {column.where(like)}"
    elif (len(units) == 1 and None not in units) or _mostly_number_like(known):
        problem = f"holds values such as {column.where(next(iter(known)))}, not plain numbers"
    else:
        return
    quoted = column.name if re.fullmatch(r"[\w.]+", column.name) else f"`{column.name}`"
    raise DataError(
        f"Column {column.name!r} {problem}. Write numbers with a decimal point and without units, "
        "thousands separators or date formats, and leave a missing value empty or NA. If the "
        f"values are categories, write factor({quoted}) in the formula."
    )


def _mostly_number_like(known: dict[str, str]) -> bool:
    return 2 * sum(bool(_NUMBER_LIKE.fullmatch(text)) for text in known.values()) > len(known)


def _warn_of_doubtful_levels(column: Column, texts: dict[str, str], known: dict[str, str]) -> None:
    for cell, text in texts.items():
        if cell not in known and text not in ("", "NA"):
            _warn(column, f"{column.where(cell)} is read as missing, not as a level")
    seen: dict[str, str] = {}
    for cell, text in known.items():
        loose = unicodedata.normalize("NFKC", text).casefold().replace(" ", "").rstrip(".")
        other = seen.setdefault(loose, cell)
        if known[other] != text:
            _warn(column, f"{column.where(other)} and {column.where(cell)} are read as two levels")
            return


def _warn(column: Column, message: str) -> None:
    warnings.warn(f"In column {column.name!r}, {message}.", stacklevel=2)
