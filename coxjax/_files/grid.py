"""From rows of text, be they a file's lines or a sheet's rows, to a frame."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, dropwhile, islice
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from numpy.dtypes import StringDType

from coxjax._design.limits import memory_bytes
from coxjax._design.messages import listing
from coxjax._errors import DataError
from coxjax._files.columns import Cells, Column, Use, convert
from coxjax._files.header import Row, find_header, sample, tidy
from coxjax._files.numbers import Marks, likely_mark
from coxjax._files.options import ReadOptions, option
from coxjax._files.roles import Needs
from coxjax._typing import Ints

_CELLS_PER_CHUNK = 4096  # few enough to stay in the cache and out of the collector's sight
_BYTES_PER_CELL = 64  # its text twice, its value, and room to work
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|median)\b", re.IGNORECASE
)
_LAST_ROWS = 5


def frame_from_rows(
    rows: Iterator[Row], options: ReadOptions, needs: Needs, separator: str | None
) -> pd.DataFrame:
    """The table in rows that are not blank, labelled by line. A sheet has no separator."""
    place = "row" if separator is None else "line"
    header, first = _take_header(rows, options.header, needs.names, place)
    names = _names(header[1], first, needs)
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
    body = _checked(chain(first, rows), header, len(names), place)
    cells, lines, last = _collect(body, wanted, len(names))
    columns: dict[str, Any] = {}
    if needs.for_model:
        columns = dict.fromkeys(filter(None, names), np.broadcast_to(np.nan, len(lines)))
    for name in (names[j] for j in wanted):
        columns[name] = convert(
            Column(name, cells.pop(0), lines, place, uses[name], marks, options)
        )
    data = pd.DataFrame(columns, pd.Index(lines, name=place), copy=False)
    _check_no_totals({name: columns[name] for name in uses}, last, place)
    return data


def _take_header(
    rows: Iterator[Row], line: int | None, wanted: frozenset[str], place: str
) -> tuple[Row, list[Row]]:
    """The header, and a sample of the rows below it."""
    first = sample(dropwhile(lambda row: row[0] < (line or 0), rows))
    if line is not None and (not first or first[0][0] != line):
        raise DataError(
            f"{place.title()} {line} is blank or past the end, so it is not the header."
        )
    if not first:
        raise DataError("The file is empty.")
    at = 0 if line else find_header(first, wanted, place)
    return first[at], first[at + 1 :] + sample(islice(rows, at))


def _names(header: list[str], first: Sequence[Row], needs: Needs) -> list[str]:
    """A name for each field of a row, or "" for a field that is not read."""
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
    if not needs.for_model:
        for j in (j for j, name in enumerate(names) if not name):
            values = [row[j].strip() for _, row in first if j < len(row)]
            are_row_numbers = (
                j == 0 and all(map(str.isdigit, values)) and len({*values}) == len(values)
            )
            if any(values) and not are_row_numbers:
                names[j] = f"column_{j + 1}"
    return names


def _uses(names: list[str], needs: Needs) -> dict[str, Use]:
    uses: dict[str, Use] = {}
    for name, is_label in needs.choose(names).items():
        if not needs.for_model:
            uses[name] = "text" if name in needs.text else "unknown"
        else:
            uses[name] = "levels" if name in needs.text else "labels" if is_label else "values"
    return {name: uses[name] for name in names if name in uses}


def _checked(rows: Iterator[Row], header: Row, width: int, place: str) -> Iterator[Row]:
    names = header[1]
    lead = names[-1]
    for entry in rows:
        line, row = entry
        if len(row) != width:
            if len(row) == 1 and row[0].startswith("# "):
                continue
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


def _collect(
    rows: Iterator[Row], wanted: Sequence[int], width: int
) -> tuple[list[Cells], Ints, list[Row]]:
    """The trimmed cells of the wanted columns, each row's line, and the last few rows whole."""
    pick = itemgetter(*wanted)
    blocks, lines = [], []
    last: list[Row] = []
    room = memory_bytes() / _BYTES_PER_CELL
    while chunk := list(islice(rows, _CELLS_PER_CHUNK // width + 1)):
        if (room := room - len(chunk) * len(wanted)) < 0:
            raise DataError("The table does not fit in memory. Read fewer columns, or use Parquet.")
        numbers, cells = zip(*chunk, strict=True)
        blocks.append(np.array(list(map(pick, cells)), StringDType()).reshape(len(chunk), -1))
        lines.append(np.array(numbers))
        last = (last + chunk[-_LAST_ROWS:])[-_LAST_ROWS:]
    if not blocks:
        raise DataError("The file has a header but no rows.")
    table = np.concatenate(blocks)
    del blocks
    return [np.strings.strip(column) for column in table.T], np.concatenate(lines), last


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
