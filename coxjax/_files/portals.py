"""Clinical files as cBioPortal, the GDC and TCGA give them out.

They have hundreds of columns of which a model uses a few, so an odd column stays text.
"""

import re
from collections.abc import Sequence

from coxjax._errors import warn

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
_MARKS = [
    {"bcr_patient_barcode"},
    {"Study ID", "Patient ID", "Sample ID"},
    {"case_id", "project_id", "submitter_id"},
    *({name} for name in _GDC_CASES[:2]),
]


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
    return any(mark.issubset(names) for mark in _MARKS)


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
