"""Split delimited text into rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from coxjax._errors import DataError
from coxjax._files.header import Row, sample
from coxjax._files.numbers import is_number
from coxjax._files.options import option

_SEPARATORS = "\t;|,"  # the rarer in prose, the earlier
_DECLARATION = re.compile(rb'"?sep=([^\r\n"\x80-\xff])"?[,;\t ]*(?=[\r\n])')  # Excel's convention
_MAX_LINE = 1 << 23
_TRIED_ROWS = 200


def split(content: bytes, given: str | None, wanted: frozenset[str]) -> tuple[Iterator[Row], str]:
    """The rows of UTF-8 text that are not blank, and its separator."""
    for start in range(0, len(content) - _MAX_LINE, _MAX_LINE):
        if all(content.find(end, start, start + _MAX_LINE) < 0 for end in (b"\n", b"\r")):
            raise DataError(f"A line is longer than the limit of {_MAX_LINE >> 20} MB.")
    if declared := _DECLARATION.match(content):
        content, given = content[declared.end() :], given or declared[1].decode()
    separator = given or _find_separator(content, wanted)
    if not given:
        _check_not_wrapped(content, separator)
    if separator == " ":
        content = re.sub(rb"(?<! ) ++(?=[\r\n]|\Z)", b"", content)
    else:  # the csv module allows spaces before a quoted value, but not after it
        ahead = rb"(?=%b|[\r\n]|\Z)" % re.escape(separator.encode())
        content = re.sub(rb'" ++' + ahead, b'"', content)
    return _rows(content, separator), separator


def _find_separator(content: bytes, wanted: frozenset[str]) -> str:
    scores = {separator: _score(content, separator, wanted) for separator in _SEPARATORS + " "}
    best = max(_SEPARATORS, key=scores.__getitem__)
    if not any(scores[best][1:]):  # one column, unless spaces make more
        best = " " if re.match(rb'"[^"\r\n]*+" ++"', content) else ","
    # Spaces also occur within values, so they count only where nothing else gives a header.
    return " " if any(scores[" "][:2]) and not any(scores[best][:2]) else best


def _check_not_wrapped(content: bytes, separator: str) -> None:
    """A spreadsheet that expects another separator puts each line in one cell, and saves it so."""
    rows = [row for _, row in sample(_rows(content, separator, strict=False))]
    if len(rows) < 2 or any("".join(row[1:]).strip() for row in rows):
        return
    for inner in _SEPARATORS:
        if all(inner in row[0] for row in rows):
            raise DataError(
                f"Each row is a single field that holds {inner!r}, such as {rows[0][0][:60]!r}. "
                "Remove the quotes round whole rows, or the separators that end them. If there is "
                f"only one column, give {option('separator', separator)}."
            )


def _score(content: bytes, separator: str, wanted: frozenset[str]) -> tuple[int, bool, int, int]:
    """How well the separator makes a table of the first rows."""
    tried = islice(_rows(content, separator, strict=False), _TRIED_ROWS)
    rows = [[cell.strip() for cell in row] for _, row in sample(tried)]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    named = max((len(wanted.intersection(row)) for row in rows), default=0)
    if not widths:
        return named, False, 0, 0
    count, width = max((count, width) for width, count in widths.items())
    first = next(row for row in rows if len(row) == width)
    has_header = 2 * count > len(rows) and not any(map(is_number, first))
    in_numbers = sum(len(cell) for row in rows[-3:] for cell in row if is_number(cell))
    return named, has_header, count, in_numbers


def _rows(content: bytes, separator: str, strict: bool = True) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            last = reader.line_num
            if last > line and strict and _swallows_rows(row, separator, last - line):
                raise csv.Error(f"it joins the rows down to line {last}")
            if row and (row[0].strip() or "".join(row).strip()):
                yield line, row
            line = last + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f"The row on line {line} has a stray or unclosed quotation mark, or a huge field "
                f'({error}). Quote whole values, and write a quotation mark inside one as "".'
            ) from None


def _swallows_rows(row: list[str], separator: str, breaks: int) -> bool:
    """Two stray quotes in one column make a valid value of all the rows between them."""
    inside = sum(cell.count(separator) for cell in row if "\n" in cell or "\r" in cell)
    return len(row) > 2 and inside == breaks * (len(row) - 1)
