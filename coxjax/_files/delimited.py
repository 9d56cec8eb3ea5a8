"""Split delimited text into rows."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from coxjax._errors import DataError
from coxjax._files.columns import SHORT_CELL, Cells, cell_bytes, trimmed
from coxjax._files.header import Row, sample, without_quoted_comments
from coxjax._files.options import option
from coxjax._files.parsing import is_number
from coxjax._typing import Ints

_SEPARATORS = "\t;|,"  # the rarer in prose, the earlier
_DECLARATION = re.compile(rb'"?sep=([^\r\n"\x80-\xff])"?[,;\t ]*(?=[\r\n])')  # Excel's convention
_MAX_LINE = 1 << 23
_TRIED_ROWS = 200
_BLOCK_BYTES = 1 << 18
_BLOCK_BYTES_PER_COLUMN = 1 << 13
_MAX_BLOCK_COLUMNS = 2000


_MASKS = np.tri(SHORT_CELL + 1, SHORT_CELL, -1, dtype=np.uint8)  # row n keeps n bytes


@dataclass(frozen=True)
class TextBlock:
    """Lines of UTF-8, with the bounds of each field by row and column."""

    text: bytes
    starts: Ints
    stops: Ints

    def __len__(self) -> int:
        return len(self.starts)

    def column(self, j: int) -> Cells:
        """The trimmed cells."""
        starts, stops = self.starts[:, j], self.stops[:, j]
        lengths = stops - starts
        size = max(int(lengths.max()), 1)
        if size > SHORT_CELL:
            bounds = zip(starts.tolist(), stops.tolist(), strict=True)
            return trimmed([self.text[a:b].decode() for a, b in bounds])
        windows: Cells = np.ndarray(len(self.text) - size, f"S{size}", self.text, strides=(1,))
        cells = windows[starts]
        chars = cell_bytes(cells)
        chars *= _MASKS[:, :size].take(lengths, axis=0)
        if _is_printable(chars):
            return np.strings.strip(cells) if (chars == ord(" ")).any() else cells
        return np.strings.strip(cells.view(f"V{size}").astype(StringDType()))  # decodes UTF-8


def _cut(text: bytes, separator: str, width: int) -> TextBlock | None:
    """Whole lines as a block, or None unless all are plainly rows of data of this width.

    Nothing is decided here. A line that may be blank, a comment or faulty, or whose quotes do more
    than enclose a value, is left to be read as a row.
    """
    text += bytes(SHORT_CELL)
    chars = np.frombuffer(text, np.uint8)
    is_end = chars == ord("\n")
    is_stop = chars == ord(separator)
    is_stop |= is_end
    stops = np.flatnonzero(is_stop)
    count = np.count_nonzero(is_end)
    if not count or len(stops) != count * width or not is_end[stops[width - 1 :: width]].all():
        return None
    starts = np.concatenate([[0], stops[:-1] + 1])
    if b"\r" in text:
        stops[width - 1 :: width] -= chars[stops[width - 1 :: width] - 1] == ord("\r")
    if b'"' in text:
        is_quote = chars == ord('"')
        quoted = is_quote[starts] & is_quote[stops - 1] & (stops - starts > 1)
        if 2 * np.count_nonzero(quoted) != np.count_nonzero(is_quote):
            return None
        starts += quoted
        stops -= quoted
    lengths, leads = stops - starts, chars[starts]
    is_filled = (lengths > 0) & (leads > ord("#")) & (leads <= ord("~"))
    if lengths.max() > csv.field_size_limit() or not is_filled.reshape(-1, width).any(1).all():
        return None
    return TextBlock(text, starts.reshape(-1, width), stops.reshape(-1, width))


def _is_printable(chars: Any) -> bool:
    """Zeros are padding."""
    return bool(chars.max() <= ord("~") and (chars - np.uint8(1)).min() >= ord(" ") - 1)


def split_rows(
    content: bytes, given: str | None, wanted: frozenset[str]
) -> tuple["RowReader", str]:
    """The rows of UTF-8 text that are not blank, and its separator."""
    for start in range(0, len(content) - _MAX_LINE, _MAX_LINE):
        if all(content.find(end, start, start + _MAX_LINE) < 0 for end in (b"\n", b"\r")):
            raise DataError(f"A line is longer than the limit of {_MAX_LINE >> 20} MB.")
    if declared := _DECLARATION.match(content):
        content, given = content[declared.end() :], given or declared[1].decode()
    content = without_quoted_comments(content)
    separator = given or _find_separator(content, wanted)
    if not given:
        _check_not_wrapped(content, separator)
    if separator == " ":
        content = re.sub(rb"(?<! ) ++(?=[\r\n]|\Z)", b"", content)
    else:  # the csv module allows spaces before a quoted value, but not after it
        ahead = rb"(?=%b|[\r\n]|\Z)" % re.escape(separator.encode())
        content = re.sub(rb'" ++' + ahead, b'"', content)
    return RowReader(content, separator), separator


class RowReader(Iterator[Row]):
    """The rows that are not blank, one by one or, where they are plain, a block at a time."""

    def __init__(self, content: bytes, separator: str) -> None:
        self._content, self._separator = content, separator
        self._rows = _rows(content, separator)
        self._last: Row | None = None  # if it was read since the mark was set
        self._mark = (1, 0)  # a line, and the byte at which it starts
        self._retry = 0  # the line that follows the last block, if that was not taken
        has_lone_returns = b"\r" in content and content.count(b"\r") != content.count(b"\r\n")
        self._has_blocks = separator in _SEPARATORS and not has_lone_returns

    def __next__(self) -> Row:
        self._last = next(self._rows)
        return self._last

    def peek_block(self, width: int) -> tuple[int, TextBlock] | None:
        """The next line's number and a block that starts there. `take_block` moves past it."""
        if not (self._has_blocks and 1 < width <= _MAX_BLOCK_COLUMNS):
            return None
        line, start = self._mark
        if self._last:
            following = self._last[0] + 1 + sum(cell.count("\n") for cell in self._last[1])
            (stream := io.BytesIO(self._content)).seek(start)
            deque(islice(stream, following - line), maxlen=0)
            line, start = self._mark = following, stream.tell()
            self._last = None
        if line < self._retry:
            return None
        size = max(_BLOCK_BYTES, _BLOCK_BYTES_PER_COLUMN * width)
        stop = self._content.rfind(b"\n", start, start + size) + 1
        text = self._content[start:stop]
        block = _cut(text, self._separator, width)
        self._retry = line + (len(block) if block else text.count(b"\n"))
        return (line, block) if block else None

    def take_block(self, block: TextBlock, kept: int) -> list[Row]:
        """Move past the block, and give its last few rows."""
        line, start = self._mark
        skipped = max(len(block) - kept, 0)
        start += block.text.rfind(b"\n", 0, block.starts[skipped, 0]) + 1
        self._mark = (line + skipped, start)
        self._rows = _rows(self._content, self._separator, mark=self._mark)
        return list(islice(self, len(block) - skipped))


def _find_separator(content: bytes, wanted: frozenset[str]) -> str:
    scores = {separator: _score(content, separator, wanted) for separator in _SEPARATORS + " "}
    best = max(_SEPARATORS, key=scores.__getitem__)
    if not any(scores[best][1:]):  # one column, unless spaces make more
        best = " " if re.match(rb'"[^"\r\n]*+" ++"', content) or _are_aligned(content) else ","
    # Spaces also occur within values, so they count only where nothing else gives a header.
    return " " if any(scores[" "][:2]) and not any(scores[best][:2]) else best


def _are_aligned(content: bytes) -> bool:
    """Whether spaces set apart the same number of values on every line, the first included."""
    rows = [" ".join(row).split() for _, row in sample(_rows(content, " ", strict=False))]
    widths = {len(row) for row in rows}
    return (
        len(widths) == 1
        and min(widths) > 1
        and all(any(map(is_number, r)) for r in rows)
        and (is_number(rows[0][0]) or sum(map(is_number, rows[0])) > 1 or len(rows[0]) > 2)
    )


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


def _rows(
    content: bytes, separator: str, strict: bool = True, mark: tuple[int, int] = (1, 0)
) -> Iterator[Row]:
    first, start = mark
    (stream := io.BytesIO(content)).seek(start)
    lines = io.TextIOWrapper(stream, "utf-8", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = first
    try:
        for row in reader:
            last = first - 1 + reader.line_num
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
