"""One sheet of a workbook as a grid of text, which is then read by the rules for any table."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice, repeat
from typing import Any, TypeAlias

from coxjax._errors import DataError, import_extra, listing, suggestion, warn
from coxjax._files.content import guarded
from coxjax._files.parsing import EITHER_MARK, is_number
from coxjax._limits import within_memory

_MAX_UNPACKED_BYTES = 1_000_000_000
_MAX_CELLS = 20_000_000
_MAX_ROWS = 1 << 20  # Excel's own limit
_MAX_RATIO = 200  # real workbooks unpack to about ten times their size
_ANY_RATIO_BYTES = 10_000_000
_ROWS_SAMPLED = 200
_FORMULA = re.compile(rb"<(?:\w{1,20}:)?f[ >/]")
_MERGED = re.compile(rb"mergeCell\s+ref=[\"']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})[\"']")
_FAR_ROW = re.compile(rb"row\s+r=[\"'][1-9]\d{7}")
_NOT_CALCULATED = re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)")

Grid: TypeAlias = list[list[str]]
_Merge: TypeAlias = tuple[int, int, int]  # its column, first row and the row after its last


class _NumberAsText(str):
    """A number such as 1.234 that was stored as text."""


def read_sheet(raw: bytes, sheet: str | int | None = None) -> Grid:
    """The cells of a sheet, given by name or by position from 1. Row i is the sheet's row i + 1.

    Numbers are written in full with a decimal point, dates as in ISO 8601, durations like P1.5D.
    """
    with guarded("an Excel workbook"):
        grid = _read_xlsx(raw, sheet) if raw.startswith(b"PK") else _read_xls(raw, sheet)
    for column in zip(*grid[:_ROWS_SAMPLED], strict=True):
        pointed = [cell for cell in column if "." in cell and is_number(cell)]
        if pointed and all(isinstance(cell, _NumberAsText) for cell in pointed):
            warn(
                f"The sheet has the text {pointed[0]!r}, whose point is read as a decimal mark. If "
                "it separates thousands, store the cells as numbers.",
                UserWarning,
            )
    return grid


def _read_xlsx(raw: bytes, wanted: str | int | None) -> Grid:
    openpyxl = import_extra("openpyxl")
    archive = zipfile.ZipFile(io.BytesIO(raw))
    # zipfile never unpacks more than a member declares.
    size = sum(member.file_size for member in archive.infolist())
    most = within_memory(_MAX_UNPACKED_BYTES, 1)
    if size > min(most, max(_ANY_RATIO_BYTES, _MAX_RATIO * len(raw))):
        raise DataError(
            f"The workbook unpacks to {size / 1e6:,.0f} MB: the limit is {_MAX_RATIO} times its "
            f"size, and {most / 1e6:,.0f} MB in all. Save the sheet as CSV."
        )

    def load(values: bool) -> Any:
        book = openpyxl.load_workbook(
            io.BytesIO(raw), read_only=True, data_only=values, keep_links=False
        )
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs declare too few rows
        return book

    with closing(load(values=True)) as book:
        sheets = book.worksheets
        place = _choose(
            [sheet.title for sheet in sheets],
            wanted,
            lambda i: sheets[i].sheet_state == "visible" and _is_table(_texts(sheets[i].rows)),
        )
        xml = archive.read(sheets[place]._worksheet_path)
        if _FAR_ROW.search(xml):  # openpyxl would make every empty row before it
            raise ValueError("it has a row past Excel's last")
        rows = sheets[place].rows
        if _FORMULA.search(xml):
            stale = bool(_NOT_CALCULATED.search(archive.read("xl/workbook.xml")))
            rows = _calculated(rows, load(values=False).worksheets[place].rows, stale)
        bounds = (openpyxl.utils.range_boundaries(m[1].decode()) for m in _MERGED.finditer(xml))
        return _grid(_texts(rows), ((left - 1, top - 1, end) for left, top, _, end in bounds))


def _calculated(values: Iterable[Any], formulas: Iterable[Any], stale: bool) -> Iterator[Any]:
    """Libraries that write formulas store no result, or a 0 for Excel to replace on opening."""
    for row, written in zip(values, formulas, strict=True):
        for cell, source in zip(row, written, strict=True):
            absent = cell.value is None and cell.data_type != "str"
            if source.data_type == "f" and (absent or (stale and cell.value == 0)):
                raise DataError(
                    f"Cell {source.coordinate} holds a formula whose result was not saved. Open "
                    "the workbook in a spreadsheet program, recalculate it and save it."
                )
        yield row


def _texts(rows: Iterable[Any]) -> Iterator[list[str]]:
    return ([_text(cell.value) for cell in row] for row in rows)


def _read_xls(raw: bytes, wanted: str | int | None) -> Grid:
    xlrd = import_extra("xlrd")
    book = xlrd.open_workbook(
        file_contents=raw,
        logfile=io.StringIO(),
        on_demand=True,
        ragged_rows=True,
        formatting_info=True,
    )

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:
            pattern = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            if cell.value < 1 or re.search(r"\[(h+|m+|s+)\]", pattern, re.IGNORECASE):
                return _text(datetime.timedelta(days=cell.value))
            return _text(xlrd.xldate_as_datetime(cell.value, book.datemode))
        return _text(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    def rows(place: int) -> Iterator[list[str]]:
        return ([*map(text, row)] for row in book.sheet_by_index(place).get_rows())

    place = _choose(
        book.sheet_names(),
        wanted,
        lambda i: not book.sheet_by_index(i).visibility and _is_table(rows(i)),
    )
    merged = book.sheet_by_index(place).merged_cells
    return _grid(rows(place), ((left, top, end) for top, end, left, _ in merged))


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.time):  # how a duration of under a day is stored
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        return f"P{value / datetime.timedelta(days=1)!r}D"
    is_ambiguous = isinstance(value, str) and EITHER_MARK.fullmatch(value)
    return _NumberAsText(value) if is_ambiguous else str(value)


def _is_table(rows: Iterable[list[str]]) -> bool:
    """Whether the sheet begins with more than a column of notes."""
    filled = (row for row in islice(rows, _ROWS_SAMPLED) if sum(map(bool, row)) > 1)
    return len(list(islice(filled, 2))) == 2


def _choose(names: Sequence[str], wanted: str | int | None, is_table: Callable[[int], bool]) -> int:
    if wanted is None:
        places = range(len(names))
        found = (len(names) > 1 and list(filter(is_table, places))) or list(places)
        if len(found) == 1:
            return found[0]
        if not found:
            raise DataError("The workbook has no sheet of cells.")
        raise DataError(
            f"The workbook has several sheets: {listing([names[i] for i in found])}. "
            "Name one with sheet= or --sheet."
        )
    if wanted in names:
        return names.index(wanted)
    if re.fullmatch(r"[0-9]{1,9}", str(wanted)) and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise DataError(
        f"The workbook has no sheet {wanted!r}.{suggestion(str(wanted), names)} Its sheets, "
        f"counted from 1, are {listing(names)}."
    )


def _grid(rows: Iterable[list[str]], merges: Iterable[_Merge]) -> Grid:
    """Rows of one width. A cell merged down several rows gives its value to each."""
    grid: Grid = []
    width = height = visited = 0
    most = within_memory(_MAX_CELLS, 8)
    for row in rows:
        visited += len(row)
        while row and not row[-1]:
            row.pop()
        grid.append(row)
        if row:
            width, height = max(width, len(row)), len(grid)
        if max(width * height, visited) > most or len(grid) > _MAX_ROWS:
            raise DataError(
                f"The sheet spans over {most:,} cells or {_MAX_ROWS:,} rows, which is the "
                "limit. Delete any cells far from the table, or save the sheet as CSV."
            )
    if not height:
        raise DataError("The sheet is empty.")
    del grid[height:]
    for row in grid:
        row.extend(repeat("", width - len(row)))
    spare = width * height
    for column, top, end in merges:
        below = grid[top + 1 : end] if column < width and top >= 0 else []
        if (spare := spare - len(below)) < 0:
            raise DataError("The sheet's merged cells overlap. Save it again.")
        for row in filter(any, below):  # the rest of a tall title stays blank
            row[column] = grid[top][column]
    return grid
