"""Find the row that names the columns, below any title, comment or row of group names.

Clinical files from cBioPortal, the GDC and TCGA have rows of descriptions round it. They have
hundreds of columns of which a model uses a few, so in those an odd column stays text.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from coxjax._errors import DataError, warn
from coxjax._files.options import option
from coxjax._files.parsing import is_number

Row: TypeAlias = tuple[int, list[str]]  # the line on which it starts, and its cells

_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 200_000
_MAX_COLUMNS = 100_000
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}\b")
PLACEHOLDERS = {"--", "'--"} | {
    f"[{word}]"
    for word in (
        *("not available", "not applicable", "not evaluated", "not reported", "not submitted"),
        *("unknown", "discrepancy", "completed", "pending"),
    )
}
_TYPES = {"STRING", "NUMBER", "BOOLEAN"}
_MOST_DESCRIPTIONS = 20
_COMMENTS = re.compile(rb'(?:"?#[^\r\n]*+[\r\n]++){2,20}')
_LINE_OF_TYPES = re.compile(rb"#(STRING|NUMBER|BOOLEAN)\t")
_GDC_CASES = ("case_submitter_id", "cases.submitter_id", "submitter_id")
_PORTAL_NAMES = [
    {"bcr_patient_barcode"},
    {"Study ID", "Patient ID", "Sample ID"},
    {"case_id", "project_id", "submitter_id"},
    *({name} for name in _GDC_CASES[:2]),
]


def tidy(cell: str) -> str:
    """One spelling for texts that look the same."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
    return " ".join(cell.split())


def sample(rows: Iterator[Row]) -> list[Row]:
    """Take the first rows, from which the layout is judged."""
    taken, cells = [], 0
    for row in rows:
        if len(row[1]) > _MAX_COLUMNS:
            raise DataError(f"A row has {len(row[1]):,} fields: the limit is {_MAX_COLUMNS:,}.")
        taken.append(row)
        cells += len(row[1])
        if len(taken) == _SAMPLE_ROWS or cells > _SAMPLE_CELLS:
            break
    return taken


def find_header(rows: Sequence[Row], wanted: frozenset[str], place: str) -> int:
    """The header's position among the first rows. What is above it must not look like data."""
    cells = [[tidy(cell) for cell in row] for _, row in rows]
    named = [len(wanted.intersection(row)) for row in cells]
    by_name = max(named) > 1
    at = named.index(max(named)) if by_name else _by_shape(cells)
    remedy = (
        f"If the names are there or elsewhere, give their {place}, as in {option('header', 1)}."
    )
    if not named[at] and _is_data(cells[at], cells[at + 1 :]):
        raise DataError(
            f"{place.title()} {rows[at][0]} ({', '.join(cells[at])[:60]!r}) holds values, not "
            f"column names. Add a header. {remedy}"
        )
    for (line, _), row in zip(rows[:at], cells, strict=False):
        is_comment = row[0].startswith("#") and not any(
            own[0].startswith("#") for own in cells[at:]
        )
        if (
            not is_comment
            and sum(map(is_number, row)) > 1
            and 2 * _filled(row) > _filled(cells[at])
        ):
            raise DataError(
                f"{place.title()} {line} looks like data, but is above the header on {place} "
                f"{rows[at][0]}. Remove it, or skip it with {option('header', rows[at][0])}."
            )
    return at


def _by_shape(rows: list[list[str]]) -> int:
    """The first row that spans the table, unless the next is the better header."""
    counts = Counter(_filled(row) for row in rows)
    usual = max(counts, key=lambda filled: (filled > 1, counts[filled], filled))
    # The column of row numbers has no name.
    spans = (2 * _filled(row) > usual or (len(row) == 2 and not row[0]) for row in rows)
    at = next((i for i, does in enumerate(spans) if does), 0)
    while at + 1 < len(rows):
        row, below = rows[at], rows[at + 1]
        has_gaps = any(cell and not name for name, cell in zip(row[1:], below[1:], strict=False))
        is_partial = (has_gaps and _filled(below) > _filled(row)) or len(row) != len(below)
        names_next = not any(map(_is_value, below)) and _filled(below) >= usual
        if len(row) == len(below) and ("NA" in below or _recurs(below, rows[at + 2 :])):
            names_next = False
        # Only numbers further down show that a row of words is not itself data.
        has_numbers = any(any(map(is_number, later)) for later in rows[at + 2 : at + 12])
        # A header may start with # too, so that sign alone does not make a full row a comment.
        is_comment = row[0].startswith(("# ", "##")) or (
            row[0].startswith("#") and _filled(row) != usual
        )
        comment_next = is_comment and below[0].startswith("#")
        if not (comment_next or (is_partial and names_next and has_numbers)):
            break
        at += 1
    return at


def _is_data(row: list[str], below: list[list[str]]) -> bool:
    values = sum(map(_is_value, row))
    if not values:
        return False
    names_values = any(
        a and not _is_value(a) and _is_value(b)
        for other in below
        for a, b in zip(row, other, strict=False)
    )
    return 2 * values >= _filled(row) or _recurs(row, below) or not names_values


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(_DATE.match(cell))


def _recurs(row: list[str], below: list[list[str]]) -> bool:
    """Whether a cell occurs again in its column, as a level does and a name does not."""
    return any(
        a and a == b for other in below if other != row for a, b in zip(row, other, strict=False)
    )


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def without_quoted_comments(content: bytes) -> bytes:
    """cBioPortal describes its columns in prose, whose quotation marks enclose no field."""
    found = _COMMENTS.match(content)
    if found and b'"' in found[0] and _LINE_OF_TYPES.search(found[0]):
        return found[0].replace(b'"', b"") + content[found.end() :]
    return content


def count_descriptions(rows: Sequence[list[str]]) -> int:
    """How many of the first rows are cBioPortal's titles, descriptions, types and priorities."""
    for i, row in enumerate(rows[1:_MOST_DESCRIPTIONS], 1):
        types = sum(cell.strip("# ").upper() in _TYPES for cell in row)
        if 2 * types > sum(map(bool, row)) and _is_marked(row):
            return next((j for j in range(i, len(rows)) if not _is_marked(rows[j])), 0)
    return 0


def _is_marked(row: list[str]) -> bool:
    return any(cell.startswith("#") for cell in row)


def count_subheadings(rows: Sequence[list[str]]) -> int:
    """How many rows below the header are TCGA's other names and identifiers for the columns."""
    for i, row in enumerate(rows[:2]):
        if 2 * sum(cell.strip().startswith("CDE_ID:") for cell in row) > sum(map(bool, row)):
            return i + 1
    return 0


def is_portal(names: Sequence[str]) -> bool:
    return any(mark.issubset(names) for mark in _PORTAL_NAMES)


def check_one_row_per_case(names: Sequence[str], rows: Sequence[list[str]]) -> None:
    case = next((names.index(name) for name in _GDC_CASES if name in names), None)
    if case is not None and any(name.endswith("treatment_type") for name in names):
        cases = [row[case] for row in rows if case < len(row)]
        if len(set(cases)) < len(cases):
            warn(
                "The GDC gives a case one row for each treatment, so a model would count it more "
                f"than once. Keep one row each, as with drop_duplicates({names[case]!r}).",
                UserWarning,
            )
