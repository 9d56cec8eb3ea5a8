"""Split delimited text into a header and rows of equal width."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.dtypes import StringDType

from coxjax._errors import DataError
from coxjax._typing import Ints

Cells: TypeAlias = np.ndarray[Any, np.dtype[Any]]  # of StringDType

_SEPARATORS = ",;\t|"
_CELLS_PER_CHUNK = 100_000
_LINE = re.compile(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")


@dataclass(frozen=True)
class Table:
    """Delimited text whose header has been read."""

    text: str
    separator: str
    names: list[str]  # "" for a column without one, such as R's row names

    def columns(self, wanted: Sequence[int]) -> tuple[list[Cells], Ints]:
        """The trimmed cells of the wanted columns, and the line on which each row starts."""
        rows = self._body()
        pick = itemgetter(*wanted)
        cells, lines = [], []
        while chunk := list(islice(rows, _CELLS_PER_CHUNK // len(self.names) + 1)):
            block = np.array([pick(row) for _, row in chunk], StringDType())
            cells.append(block.reshape(len(chunk), -1))
            lines.append(np.array([line for line, _ in chunk]))
        if not cells:
            raise DataError("The file has a header but no rows.")
        columns = [
            np.concatenate([np.strings.strip(block[:, j]) for block in cells])
            for j in range(len(wanted))
        ]
        return columns, np.concatenate(lines)

    def _body(self) -> Iterator[tuple[int, list[str]]]:
        rows = _rows(self.text, self.separator)
        header_line, header = next(rows)
        for line, row in rows:
            if len(row) != len(header):
                raise DataError(
                    f"Line {line} has {len(row)} fields, but the header on line {header_line} has "
                    f"{len(header)}. Give every row one field per column, quote values that hold "
                    f"{self.separator!r}, and remove titles, comments and footnotes."
                )
            if row == header:
                raise DataError(f"Line {line} repeats the header. Remove it.")
            yield line, row


def read_header(text: str) -> Table:
    """Find the separator, which is the one that gives the header most fields, and the names."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's convention
        text, separators = text[declared.end() :], declared[1]
    else:
        separators = _SEPARATORS
    firsts = {sep: next(_rows(text, sep, strict=False), None) for sep in separators}
    headers = {sep: first for sep, first in firsts.items() if first}
    if not headers:
        raise DataError("The file is empty.")
    separator = max(headers, key=lambda sep: len(headers[sep][1]))
    line, header = headers[separator]
    names = [name.strip() for name in header]
    if sum(map(bool, names)) < 2:
        raise DataError(
            f"Line {line} ({separator.join(names)[:60]!r}) is not a row of column names separated "
            "by commas, semicolons, tabs or '|'. Remove any title or comment above the header."
        )
    return Table(text, separator, names)


def _rows(text: str, separator: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its first line's number."""
    lines = (match[0] for match in _LINE.finditer(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            if any(map(str.strip, row)):
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f"The row on line {line} has a stray or unclosed quotation mark, or a huge field "
                f'({error}). Quote whole values, and write a quotation mark inside one as "".'
            ) from None
