"""Read a file of any kind into a frame. Text and sheets become rows, under the same rules."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import dropwhile, islice, takewhile
from operator import itemgetter, not_
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from coxjax._errors import DataError, listing, warn
from coxjax._files.columns import Cells, TextColumn, Use, convert, is_missing, joined, like, trimmed
from coxjax._files.content import (
    NAME_THE_ENCODING,
    Format,
    binary_format,
    read_bytes,
    to_utf8,
    unpack,
)
from coxjax._files.delimited import RowReader, TextBlock, split_rows
from coxjax._files.excel import read_sheet
from coxjax._files.header import (
    Row,
    check_one_row_per_case,
    count_descriptions,
    count_subheadings,
    find_header,
    is_portal,
    sample,
    tidy,
)
from coxjax._files.options import Needs, ReadOptions, option
from coxjax._files.parquet import read_parquet
from coxjax._files.parsing import Marks, Orders, UnsettledDates, is_number, likely_mark, note_orders
from coxjax._files.statistical import read_statistical
from coxjax._limits import memory_bytes
from coxjax._typing import Ints

# Of some rows: the trimmed cells of the wanted columns, the lines, and the last few rows whole.
_Part: TypeAlias = tuple[list[Cells], Ints, list[Row]]
_ROWS_PER_CHUNK = 64
_CELLS_PER_CHUNK = 4096  # few enough to stay in the cache and out of the collector's sight
_BYTES_PER_CELL = 64  # its text twice, its value, and room to work
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|median)\b", re.IGNORECASE
)
_LAST_ROWS = 5
_NOTE_SIGNS = set("*†‡§:=#")


def read_file(source: str, options: ReadOptions, needs: Needs) -> pd.DataFrame:
    """Rows of text are labelled by "line", and those of a sheet by "row"."""
    try:
        raw = read_bytes(Path(source).expanduser())
        if (kind := binary_format(raw)) is None:
            kind = binary_format(raw := unpack(raw))
        if kind is None:
            return _read_text(raw, options, needs)
        if kind in ("xlsx", "xls"):
            return _read_workbook(raw, options, needs)
        return _read_typed(raw, kind, options, needs)
    except DataError as error:
        raise DataError(f"{source}: {error}") from None


def _read_text(raw: bytes, options: ReadOptions, needs: Needs) -> pd.DataFrame:
    options.allow(
        "a text file", "separator", "decimal", "encoding", "header", "missing", "date_order"
    )
    content, guessed = to_utf8(raw, options.encoding)
    rows, separator = split_rows(content, options.separator, needs.names)
    guess = "The file is not UTF-8, and was read as Windows-1252"
    try:
        data = _frame_from_rows(rows, options, needs, separator)
    except ValueError as error:
        if guessed and not (str(error) + "".join(needs.names)).isascii():
            raise type(error)(f"{error} {guess}; if it is not, {NAME_THE_ENCODING}.") from None
        raise
    if guessed and (example := _first_outside_ascii(data, needs)):
        warn(f"{guess}. If {example[:60]!r} is misspelt, {NAME_THE_ENCODING}.", UserWarning)
    return data


def _first_outside_ascii(data: pd.DataFrame, needs: Needs) -> str | None:
    """The code page matters only to the names and words that were read."""
    chosen = needs.choose(list(data.columns))
    for name in filter(chosen.__contains__, data.columns):
        words = data[name].dropna().unique() if data[name].dtype.kind == "O" else ()
        if found := next((word for word in (name, *words) if not word.isascii()), None):
            return found
    return None


def _read_workbook(raw: bytes, options: ReadOptions, needs: Needs) -> pd.DataFrame:
    options.allow("a workbook", "sheet", "header", "missing", "date_order")
    grid = read_sheet(raw, options.sheet)
    rows = (entry for entry in enumerate(grid, 1) if "".join(entry[1]).strip())
    return _frame_from_rows(rows, options, needs, None)


def _read_typed(raw: bytes, kind: Format, options: ReadOptions, needs: Needs) -> pd.DataFrame:
    if needs.text and not needs.for_model:
        raise ValueError("The option text does not apply to a file whose columns have types.")
    names: list[str] = []

    def choose(found: Sequence[str]) -> dict[str, bool]:
        names.extend(found)
        return needs.choose(found)

    if kind == "parquet":
        options.allow("a Parquet file")
        data = read_parquet(raw, choose)
    else:
        options.allow("a SAS, SPSS or Stata file", "encoding", "missing")
        data = read_statistical(raw, kind, options, choose)
    if needs.for_model and data.columns.is_unique:
        empty = np.broadcast_to(np.nan, len(data))
        return pd.DataFrame({name: data.get(name, empty) for name in names}, copy=False)
    return data


def _frame_from_rows(
    rows: Iterator[Row], options: ReadOptions, needs: Needs, separator: str | None
) -> pd.DataFrame:
    """The table in rows that are not blank, labelled by line. A sheet has no separator."""
    place = "row" if separator is None else "line"
    header, first, from_portal = _take_header(rows, options.header, needs.names, place)
    # Where a column has labels such as "# 1", only a row of one field is a comment.
    padded = not any(row[0].startswith("# ") and not _is_lone(row) for _, row in first)
    if len(header[1]) > 1:
        first = [entry for entry in first if not _is_comment(entry[1], padded)]
    names, unnamed = _names(header[1], first, needs)
    uses = _uses([name for name in dict.fromkeys(names) if name], needs)
    wanted = [j for j, name in enumerate(names) if name in uses]
    if not wanted:
        raise DataError(
            f"None of the header's names ({listing(names)}) is a column that is needed."
        )
    for name, count in Counter(names[j] for j in wanted).items():
        if count > 1:
            raise DataError(f"The header has more than one column {name!r}. Rename all but one.")

    if len(first) > 1 and all(len(row) == len(names) + 1 for _, row in first):
        raise DataError(
            f"Line {first[0][0]} has {len(names) + 1} fields, as have the next, but the header on "
            f"line {header[0]} has {len(names)}. If the first is a row name, as R's write.table "
            "adds, name that column. If not, quote values that hold the separator, or give the "
            f"header's line, as in {option('header', first[0][0])}."
        )

    if separator is None:
        marks = Marks(".", in_cells=True)
    else:
        shown = likely_mark((cell for _, row in first for cell in row), separator)
        marks = Marks(options.decimal or shown, given=options.decimal is not None)
    parts = _parts(first, rows, header, len(names), wanted, padded, place)
    cells, lines, last = _collect(parts)
    _check_no_footnote(first, last, options, place)
    columns: dict[str, Any] = {}
    if needs.for_model:
        columns = dict.fromkeys(filter(None, names), np.broadcast_to(np.nan, len(lines)))
    orders: Orders = set()
    note_orders({cell.strip() for _, row in first for cell in row}, orders)
    waiting = []
    for j in wanted:
        name, column = names[j], joined(cells.pop(0))
        if j in unnamed and name not in needs.names and _says_nothing(column, j):
            del uses[name]
            continue
        own = TextColumn(
            name, column, lines, place, uses[name], marks, options, from_portal, orders
        )
        try:
            columns[name] = convert(own, last_try=False)
        except UnsettledDates:  # a later column may show the order of day and month
            columns[name] = None
            waiting.append(own)
    columns |= {own.name: convert(own) for own in waiting}
    data = pd.DataFrame(columns, pd.Index(lines, name=place), copy=False)
    _check_no_totals({name: columns[name] for name in uses}, last, place)
    return data


def _take_header(
    rows: Iterator[Row], line: int | None, wanted: frozenset[str], place: str
) -> tuple[Row, list[Row], bool]:
    """The header, a sample of the rows below it, and whether the file is a cancer portal's."""
    first = sample(rows)
    described = count_descriptions([row for _, row in first])
    kept = [row for row in first if row[0] >= line] if line else first[described:]
    if len(kept) < len(first):
        first = kept + sample(dropwhile(lambda row: row[0] < (line or 0), rows))
    if line is not None and (not first or first[0][0] != line):
        raise DataError(
            f"{place.title()} {line} is blank or past the end, so it is not the header."
        )
    if not first:
        raise DataError("The file is empty.")
    at = 0 if line else find_header(first, wanted, place)
    header, below = first[at], first[at + 1 :] + sample(islice(rows, at))
    names, cells = [tidy(name) for name in header[1]], [row for _, row in below]
    subheadings = count_subheadings(cells)
    check_one_row_per_case(names, cells)
    return header, below[subheadings:], bool(described or subheadings or is_portal(names))


def _names(header: list[str], first: Sequence[Row], needs: Needs) -> tuple[list[str], set[int]]:
    """A name for each field of a row, or "" if it is not read, and where names were made up."""
    names = [tidy(name) for name in header]
    # A formula may spell a name exactly as the file does.
    names = [
        a.strip() if a.strip() in needs.names else b for a, b in zip(header, names, strict=True)
    ]
    widths = {len(row) for _, row in first}
    if len(widths) == 1:  # a separator may end the header but not the rows, or the reverse
        width = widths.pop()
        if not any(names[width:]) and not any("".join(r[len(names) :]).strip() for _, r in first):
            names = (names + [""] * width)[:width]
    unnamed = set() if needs.for_model else {j for j, name in enumerate(names) if not name}
    taken = set(names)
    for j in unnamed:
        names[j] = f"column_{j + 1}"
        while names[j] in taken:
            names[j] += "_"
    return names, unnamed


def _says_nothing(cells: Cells, position: int) -> bool:
    """Whether a column is empty, or is the first and numbers the rows."""
    if position == 0 and np.strings.isdigit(cells).all():
        return len(set(cells.tolist())) == len(cells)
    return bool((cells == like(cells, "")).all())


def _uses(names: list[str], needs: Needs) -> dict[str, Use]:
    uses: dict[str, Use] = {}
    for name, is_label in needs.choose(names).items():
        if not needs.for_model:
            uses[name] = "text" if name in needs.text else "unknown"
        else:
            uses[name] = "levels" if name in needs.text else "labels" if is_label else "values"
    return {name: uses[name] for name in names if name in uses}


def _is_lone(row: list[str]) -> bool:
    """Whether only the first field is filled."""
    return not "".join(row[1:]).strip()


def _is_comment(row: list[str], padded: bool) -> bool:
    return row[0].startswith("# ") and (_is_lone(row) if padded else len(row) == 1)


def _checked(rows: list[Row], header: Row, width: int, padded: bool, place: str) -> Iterator[Row]:
    names = header[1]
    lead = names[-1]
    for entry in rows:
        line, row = entry
        if "#" in row[0] and width > 1 and _is_comment(row, padded):
            continue
        if len(row) != width:
            raise DataError(
                f"Line {line} has {len(row)} field{'s' * (len(row) > 1)} "
                f"({' | '.join(row)[:60]!r}), but the header on line {header[0]} has "
                f"{len(names)}. Give every row one field per column, quote values that hold the "
                "separator, and remove footnotes. If that line is not the header, give the right "
                f"one, as in {option('header', line)}."
            )
        if row[-1] == lead and row[1:] == names[1:] and tidy(row[0]) == tidy(names[0]):
            raise DataError(f"{place.title()} {line} repeats the header. Remove it.")
        yield entry


def _parts(
    first: list[Row],
    rows: Iterator[Row],
    header: Row,
    width: int,
    wanted: Sequence[int],
    padded: bool,
    place: str,
) -> Iterator[_Part]:
    pick = itemgetter(*wanted)
    chunk, size = first, max(_CELLS_PER_CHUNK // width + 1, _ROWS_PER_CHUNK)
    while True:
        if chunk := list(_checked(chunk, header, width, padded, place)):
            numbers, cells = zip(*chunk, strict=True)
            table = trimmed(list(map(pick, cells))).reshape(len(chunk), -1)
            yield list(table.T), np.array(numbers), chunk[-_LAST_ROWS:]
        while isinstance(rows, RowReader) and (found := rows.peek_block(width)):
            line, block = found
            if _may_repeat(header[1][:width], block):
                break
            lines = np.arange(line, line + len(block))
            yield [block.column(j) for j in wanted], lines, rows.take_block(block, _LAST_ROWS)
        chunk = []
        try:
            chunk.extend(islice(rows, size))
        except DataError:  # a fault further up comes first
            list(_checked(chunk, header, width, padded, place))
            raise
        if not chunk:
            return


def _may_repeat(names: list[str], block: TextBlock) -> bool:
    j = max(range(1, len(names)), key=lambda j: len(names[j]), default=0)
    if names[j].encode() not in block.text:
        return False
    cells = block.column(j)
    return bool((cells == like(cells, trimmed([names[j]])[0])).any())


def _collect(parts: Iterator[_Part]) -> tuple[list[list[Cells]], Ints, list[Row]]:
    """The parts of each wanted column, each row's line, and the last few rows whole."""
    blocks, lines = [], []
    last: list[Row] = []
    left = memory_bytes() / _BYTES_PER_CELL
    for cells, numbers, tail in parts:
        if (left := left - len(numbers) * len(cells)) < 0:
            raise DataError("The table does not fit in memory. Read fewer columns, or use Parquet.")
        blocks.append(cells)
        lines.append(numbers)
        last = (last + tail)[-_LAST_ROWS:]
    if not blocks:
        raise DataError("The file has a header but no rows.")
    return [list(column) for column in zip(*blocks, strict=True)], np.concatenate(lines), last


def _check_no_footnote(first: list[Row], last: list[Row], options: ReadOptions, place: str) -> None:
    """A spreadsheet pads a footnote to the table's width. Only its wording tells it from data."""
    margin = min((len(list(takewhile(not_, row))) for _, row in first), default=0)
    notes = list(takewhile(lambda entry: _is_lone(entry[1][margin:]), reversed(last)))
    above = [row[margin] for _, row in first if notes and not _is_lone(row[margin:])]
    above = [cell for cell in above if not is_missing(cell, options)]
    if not above:
        return
    words, signs = max(len(cell.split()) for cell in above), _NOTE_SIGNS.difference(*above)
    have_digits = all(re.search(r"\d", cell) for cell in above)
    for line, row in reversed(notes):
        cell = row[margin]
        if is_number(tidy(cell)) or is_missing(cell, options):
            continue
        lacks_digits = have_digits and not re.search(r"\d", cell)
        if len(cell.split()) > words or signs.intersection(cell) or lacks_digits:
            raise DataError(
                f"{place.title()} {line} has only its first field ({cell[:60]!r}), and looks like "
                "a footnote. Remove it or, if it is data, write NA in its other fields."
            )


def _check_no_totals(columns: dict[str, Any], last: list[Row], place: str) -> None:
    """One column can end in its own sum by chance, but hardly two, or beside the word Total."""
    numeric = {
        name: values
        for name, values in columns.items()
        if isinstance(values, np.ndarray) and values.dtype.kind in "if"
    }
    for back, (line, row) in zip(range(len(last), 0, -1), last, strict=True):
        is_labelled = bool(_SUMMARY.match(next(filter(None, map(str.strip, row)), "")))
        if back > 1 and not is_labelled:
            continue
        found = [name for name, v in numeric.items() if _sums_up(v[-back], v[:-back], is_labelled)]
        if len(found) > (0 if is_labelled else 1):
            raise DataError(
                f"{place.title()} {line} holds the totals or averages of "
                f"{' and '.join(map(repr, found[:2]))}. Remove it."
            )


def _sums_up(value: float, above: Any, or_average: bool) -> bool:
    above = above[np.isfinite(above)].astype(np.float64)
    if np.count_nonzero(above) < 3 or not np.isfinite(value) or value == 0:
        return False
    with np.errstate(all="ignore"):
        # An average that is also one of the values, such as 1 among 0 and 1, shows nothing.
        if or_average and value not in above:
            averages = [above.mean(), np.median(above)]
            if np.isclose(averages, value, rtol=5e-3, atol=0).any():
                return True
        return bool(np.isclose(above.sum(), value, rtol=1e-6, atol=0))
