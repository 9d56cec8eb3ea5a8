"""Turn a column of text into numbers, booleans, dates or words, and refuse to guess.

The danger is a numeric column that one odd cell turns into a factor: the model still fits, and
answers another question. The text is held in arrays, so millions of cells need no object each.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.dtypes import StringDType

from coxjax._errors import DataError, warn
from coxjax._files.header import PLACEHOLDERS, tidy
from coxjax._files.options import ReadOptions, option
from coxjax._files.parsing import (
    Marks,
    Orders,
    UnsettledDates,
    is_date,
    is_number,
    parse_dates,
    parse_numbers,
)
from coxjax._tables.data_warnings import are_packed_dates
from coxjax._typing import Ints

# Of StringDType, or of bytes if all are short and of printable ASCII.
Cells: TypeAlias = np.ndarray[Any, np.dtype[Any]]

SHORT_CELL = 32
_EXACT_DIGITS = 15
_POWERS = np.array([float(10**n) for n in range(SHORT_CELL + 1)])
_BATCH = 1 << 15

# A formula uses a column's values, or its labels to tell groups apart; a saved model may know them
# as levels in words. Without a model its use is unknown, unless the user has asked for its text.
Use: TypeAlias = Literal["values", "labels", "levels", "unknown", "text"]

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "."}
_BOOLEANS = {"true": True, "false": False}
_SHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|#{3,})")
# Amounts, percentages, limits such as <5, and dates: digits and no words.
_NUMBER_LIKE = re.compile(
    r"\W*+\d[\d\W_]*+([TE][\d\W]++Z?|[AP]M)?|\d\d?\W[a-z]{3,9}\W(19|20)?\d\d"
    r"|(\d++\W)?(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*+\W\d++\W++\d++",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*+\s*+(\D+)")
_AMOUNT = re.compile(r"\W*+\d[\d.,]*+\s*+\D.{0,12}|(USD|EUR|GBP|CHF) ?-?\d[\d.,]*+")
# Such as 01-1001 for a site and its patient, or 007B. Not a month, such as 2020-01 or 01-2020.
_IDENTIFIER = re.compile(
    r"(?!(19|20)\d\d-\d\d\b|(\d\d?-){1,2}(19|20)\d\d$)(?=.*\d{3})(\d++([-_]\d++)++|0\d++[-_]?[A-Z]\w*+)"
)
_FEW_AMOUNTS = 12  # up to here they may be doses or stages, such as 10 mg or 2b
_EXACT = 2.0**53  # larger whole numbers may be rounded


def trimmed(texts: Any) -> Cells:
    return np.strings.strip(np.asarray(texts, StringDType()))


def joined(parts: Sequence[Cells]) -> Cells:
    """One column from its parts, in bytes if they allow."""
    if any(part.dtype.kind == "S" for part in parts):
        short = []
        for part in parts:
            if (as_bytes := _as_bytes(part)) is None:
                break
            short.append(as_bytes)
        else:
            return np.concatenate(short)
    return np.concatenate([_decoded(part) for part in parts])


def _decoded(cells: Cells) -> Cells:
    return cells.astype(StringDType()) if cells.dtype.kind == "S" else cells


def like(cells: Cells, text: str) -> Any:
    """The text in the form that can be compared with the cells."""
    return text.encode(errors="surrogatepass") if cells.dtype.kind == "S" else text


def _holds(cells: Cells, sign: str) -> bool:
    """Whether the character is in any cell."""
    if cells.dtype.kind == "S":
        return sign.encode() in cells.tobytes()
    return bool((np.strings.find(cells, sign) >= 0).any())


def _floats(cells: Cells) -> Any:
    """What float() makes of each cell, to the last bit."""
    if cells.dtype.kind != "S":
        return cells.astype(np.float64)
    values = np.empty(len(cells))
    for at in range(0, len(cells), _BATCH):
        values[at : at + _BATCH] = _short_floats(cells[at : at + _BATCH])
    return values


def _short_floats(cells: Cells) -> Any:
    """Up to 15 digits and a power of ten are both exact, so their quotient is rounded correctly."""
    chars = np.ascontiguousarray(cell_bytes(cells).T)
    digits = chars - np.uint8(ord("0"))
    is_digit, is_point, is_negative = digits < 10, chars == ord("."), chars[0] == ord("-")
    count, points, padding = (a.sum(0, dtype=np.uint8) for a in (is_digit, is_point, chars == 0))
    is_simple = (count + points + padding + is_negative == len(chars)) & (points <= 1)
    is_simple &= (count > 0) & (count <= _EXACT_DIGITS)
    if 4 * np.count_nonzero(is_simple) < len(cells):
        return cells.astype(np.float64)
    values, places = np.zeros(len(cells)), np.zeros(len(cells), np.uint8)
    past_point = np.zeros(len(cells), bool)
    for digit, counts, point in zip(digits * is_digit, is_digit, is_point, strict=True):
        values *= counts * np.uint8(9) + np.uint8(1)
        values += digit
        past_point |= point
        places += past_point & counts
    values /= _POWERS[places]
    values *= 1 - 2 * is_negative.view(np.int8)
    values[~is_simple] = cells[~is_simple].astype(np.float64)
    return values


def _as_bytes(cells: Cells) -> Cells | None:
    if cells.dtype.kind == "S":
        return cells
    size, text = int(np.strings.str_len(cells).max()), "".join(cells.tolist())
    is_short = size <= SHORT_CELL and text.isascii() and text.isprintable()
    return cells.astype(f"S{max(size, 1)}") if is_short else None


def cell_bytes(cells: Cells) -> Any:
    return cells.view(np.uint8).reshape(len(cells), -1)


@dataclass(frozen=True)
class TextColumn:
    """The trimmed cells of one column, and what is known about how to read them."""

    name: str
    cells: Cells
    lines: Ints
    place: str  # "line" or "row"
    use: Use
    marks: Marks
    options: ReadOptions
    from_portal: bool
    orders: Orders  # shared by the file's columns

    def where(self, cell: str) -> str:
        line = self.lines[np.argmax(self.cells == like(self.cells, cell))]
        return f"{cell[:60]!r} on {self.place} {line}"


def is_missing(cell: str, options: ReadOptions) -> bool:
    return tidy(cell).lower() in _MISSING | PLACEHOLDERS | {
        tidy(word).lower() for word in options.missing
    }


def convert(column: TextColumn, last_try: bool = True) -> Any:
    """The column's values, with NaN or its like where one is missing."""
    try:
        return _convert(column)
    except DataError as error:
        unsettled = isinstance(error, UnsettledDates)
        if column.use != "unknown" or (not last_try if unsettled else not column.from_portal):
            raise
        if not (column.from_portal and unsettled):
            warn(f"{error} Until then, the column is text.", UserWarning)
        return _convert(replace(column, use="levels"))


def _placeholders(column: TextColumn, texts: set[str]) -> set[str]:
    """Those that mean missing. Among words, -- may be a genotype and [Unknown] a level."""
    if column.use == "text":
        return set()
    if column.from_portal:
        return PLACEHOLDERS
    rest = [text for text in texts if text.lower() not in PLACEHOLDERS]
    if rest and len(rest) < len(texts) and column.use in ("values", "unknown"):
        dated = (is_date(text) for text in rest)
        if all(is_number(text) or text.lower() in _BOOLEANS for text in rest) or all(dated):
            return PLACEHOLDERS
    return {"'--"}


def _convert(column: TextColumn) -> Any:
    if column.use in ("values", "unknown"):
        with suppress(ValueError):
            return _finish_numbers(column, _plain_numbers(column))

    codes, distinct = pd.factorize(_decoded(column.cells).astype(object))
    texts = {cell: tidy(cell) for cell in distinct}
    declared = {tidy(word).lower() for word in column.options.missing}
    # Text that was asked for keeps NA, which may be Namibia or sodium.
    missing = declared | ({""} if column.use == "text" else _MISSING)
    declared |= _placeholders(column, {t for t in texts.values() if t.lower() not in missing})
    missing |= declared
    known = {cell: text for cell, text in texts.items() if text.lower() not in missing}
    words = np.array([known.get(cell, np.nan) for cell in distinct], dtype=object)
    if column.use in ("text", "levels"):
        return words[codes]
    if known and all(text.lower() in _BOOLEANS for text in known.values()):
        truth = [_BOOLEANS.get(known.get(cell, "").lower()) for cell in distinct]
        return pd.array(truth, dtype="boolean").take(codes)

    numeric = [cell for cell, text in known.items() if is_number(text)]
    if len(numeric) == len(known):
        cell_of = {text: cell for cell, text in known.items()}
        values = parse_numbers(
            cell_of, column.name, column.marks, lambda t: column.where(cell_of[t])
        )
        numbers = {cell: values[text] for cell, text in known.items()}
        if column.use == "unknown" and any(map(_is_long_id, values, values.values())):
            return words[codes]
        if column.use == "labels":
            _check_labels_stay_apart(column, numbers, known)
        return _finish_numbers(column, np.array([numbers.get(c, np.nan) for c in distinct])[codes])

    if column.use != "labels":
        dates = parse_dates(
            list(known.values()), column.name, column.options.date_order, column.orders
        )
        if dates is not None:
            position = np.cumsum(present := pd.notna(words)) - 1
            return dates.array.take(np.where(present, position, -1)[codes], allow_fill=True)
        # "inf" is also short for inferior.
        numeric = [cell for cell in numeric if not known[cell].isalpha()]
        _check_is_text(column, known, numeric, dict(zip(distinct, np.bincount(codes), strict=True)))
    for cell, text in texts.items():
        if _SHEET_ERROR.fullmatch(text) and cell in known:
            raise DataError(
                f"Column {column.name!r} has the spreadsheet error {column.where(cell)}. Correct "
                f"it, or read it as missing with {option('missing', text)}."
            )
        is_plain = column.from_portal or text in ("", "NA") or text.lower() in declared
        if cell not in known and not is_plain:
            found = column.where(cell)
            warn(
                f"In column {column.name!r}, {found} is read as missing, not as a level.",
                UserWarning,
            )
    return pd.Categorical(words).take(codes) if column.use == "labels" else words[codes]


def _plain_numbers(column: TextColumn) -> Any:
    """The usual case, without a Python object for each cell. Raises ValueError in any other."""
    cells, mark = column.cells, column.marks.likely
    # float() would read 1_0 as 10, and a point as a decimal mark in any file.
    if _holds(cells, "_") or (mark != "." and _holds(cells, ".")):
        raise ValueError
    known = np.ones(len(cells), bool)
    for word in ("", "NA", *column.options.missing):
        known &= cells != like(cells, word)
    if mark == ",":
        cells = np.strings.replace(cells, like(cells, ","), like(cells, "."))
    values = np.full(len(cells), np.nan)
    with np.errstate(over="ignore"):
        values[known] = _floats(cells if known.all() else cells[known])
    if column.use == "unknown" and (np.abs(values) >= _EXACT).any():
        raise ValueError
    return values


def _finish_numbers(column: TextColumn, values: Any) -> Any:
    for word in column.options.missing:  # -99 stands for -99.0 too
        with suppress(ValueError):
            code = word.replace(",", ".") if column.marks.likely == "," else word
            values[values == float(code)] = np.nan
    if column.use != "labels" and are_packed_dates(values, 1900_01_01, 2100_12_31):
        warn(
            f"Column {column.name!r} is read as numbers, but {np.nanmax(values):.0f} and the rest "
            "look like dates, whose differences would not be days. Write dates like 2020-12-31.",
            UserWarning,
        )
    if (
        column.use == "unknown"
        and (np.abs(values) < _EXACT).all()
        and (values == values.round()).all()
    ):
        return values.astype(np.int64)
    return values


def _is_long_id(text: str, value: float) -> bool:
    return text.isdigit() and value >= _EXACT


def _check_labels_stay_apart(
    column: TextColumn, numbers: dict[str, float], known: dict[str, str]
) -> None:
    seen: dict[float, str] = {}
    for cell, number in numbers.items():
        if known[other := seen.setdefault(number, cell)] != known[cell]:
            raise DataError(
                f"Column {column.name!r} has {column.where(other)} and {column.where(cell)}, which "
                "are equal as floating-point numbers. Spell them alike if they are one group; if "
                "not, start the labels with a letter."
            )


def _check_is_text(
    column: TextColumn, known: dict[str, str], numeric: list[str], counts: dict[str, int]
) -> None:
    """Refuse to make a factor of what was meant as numbers or booleans.

    A column of unknown use may be a note or a code, so it is refused only if it is mostly typed.
    """
    if column.use == "unknown" and column.from_portal:
        return
    typed = dict.fromkeys(numeric or (c for c, text in known.items() if text.lower() in _BOOLEANS))
    if column.use == "unknown":
        as_levels = f"text=[{column.name!r}]"
    else:
        quoted = column.name if re.fullmatch(r"[\w.]+", column.name) else f"`{column.name}`"
        as_levels = f"factor({quoted}) in the formula"
    as_levels = f"If the values are categories, write {as_levels}."
    if typed:
        odd = next(cell for cell in known if cell not in typed and not is_number(known[cell]))
        message = (
            f"Column {column.name!r} has {column.where(odd)}, which is not "
            f"{'a number' if numeric else 'TRUE or FALSE'} like {column.where(next(iter(typed)))}. "
            f"Correct it, or read it as missing with {option('missing', known[odd][:60])}. "
        )
        if like(column.cells, odd) == column.cells[0]:
            message += (
                f"If that {column.place} gives units, remove it; if it names the columns, give "
                f"{option('header', int(column.lines[0]))}. "
            )
        if column.use != "unknown" or 2 * sum(counts[c] for c in typed) >= sum(
            counts[c] for c in known
        ):
            raise DataError(message + as_levels)
    if column.use == "unknown" and all(map(_IDENTIFIER.fullmatch, known.values())):
        return
    units = {match and match[1] for match in map(_WITH_UNIT.fullmatch, known.values())}
    number_like = sum(bool(_NUMBER_LIKE.fullmatch(text)) for text in known.values())
    amounts = [cell for cell, text in known.items() if _AMOUNT.fullmatch(text)]
    # Amounts share a few units. In identifiers such as 7590-VHVEG the letters differ too.
    letters = {"".join(filter(str.isalpha, known[cell])) for cell in amounts}
    are_amounts = len(amounts) > max(_FEW_AMOUNTS, len(known) / 2, 2 * len(letters))
    if (len(units) == 1 and None not in units) or 2 * number_like > len(known) or are_amounts:
        example = amounts[0] if are_amounts else next(iter(known))
        message = (
            f"Column {column.name!r} holds values such as {column.where(example)}, not "
            f"plain numbers. Write numbers without units or other signs. {as_levels}"
        )
        if column.use != "unknown":
            raise DataError(message)
        warn(message, UserWarning)
