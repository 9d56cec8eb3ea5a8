"""Tell the binary formats apart, and guard the libraries that read them."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, TypeAlias

from coxjax._design.limits import memory_bytes
from coxjax._errors import DataError, MissingExtraError

Format: TypeAlias = Literal["xlsx", "xls", "stata", "sas", "xport", "spss", "portable", "parquet"]

_SIGNATURES: dict[bytes, Format] = {
    b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": "xls",
    b"<stata_dta>": "stata",
    bytes(12) + b"\xc2\xea\x81\x60": "sas",
    b"HEADER RECORD*******LIB": "xport",
    b"$FL2@(#)": "spss",
    b"$FL3@(#)": "spss",
}
_UNREAD = {
    b"**COMPRESSED** ": "a SAS CPORT file",
    b"ARROW1\0\0": "a Feather file",
    b"\x89HDF": "an HDF5 file",
}
_UNREAD_MEMBERS = {
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "content.xml": "an OpenDocument file",
}
_MEMORY_SHARE = 1 / 2


def binary_format(raw: bytes) -> Format | None:
    """The format that the content shows, whatever the file is called. None for any other."""
    for signature, found in _SIGNATURES.items():
        if raw.startswith(signature):
            return found
    for signature, kind in _UNREAD.items():
        if raw.startswith(signature):
            raise _unread(kind)
    # A header of text may begin with PAR1, but Parquet's first page follows with a control byte.
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or raw[4:5] == b"\x15"):
        return "parquet"
    # The word follows a banner and a table of characters, in lines of 80 that may be cut short.
    if b" SPSS PORT FILE" in raw[:210] and b"SPSSPORT" in b"".join(raw[:480].splitlines()):
        return "portable"
    # Before release 13, Stata began with its version, the byte order and the number 1.
    if len(raw) > 3 and 102 <= raw[0] <= 115 and raw[1] <= 2 and raw[2] == 1:
        return "stata"
    if raw.startswith(b"PK\x03\x04"):
        with guarded("a workbook or zip archive"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = set(archive.namelist())
        for member, kind in _UNREAD_MEMBERS.items():
            if member in members:
                raise _unread(kind)
        if "xl/workbook.xml" in members:
            return "xlsx"
    return None


def _unread(kind: str) -> DataError:
    return DataError(f"The file is {kind}, which coxjax does not read. Save it as CSV or .xlsx.")


@contextmanager
def guarded(kind: str) -> Iterator[None]:
    """Report whatever a reader raises on a damaged file as a DataError, without its chatter."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DataError, MissingExtraError):
        raise
    except Exception as error:  # the readers promise no particular types
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(
            f"The file cannot be read as {kind} ({cause}). It may be damaged, cut short or "
            "protected by a password: save it again."
        ) from None


def check_cells(rows: int, columns: int, unpacked: int = 0) -> None:
    """Refuse a table by the size that its file declares, before any of it is made."""
    if rows <= 0 or columns <= 0:
        raise DataError("The file has no rows.")
    needed, limit = max(8 * rows * columns, unpacked), _MEMORY_SHARE * memory_bytes()
    if needed > limit:
        raise DataError(
            f"The file declares {rows:,} rows and {columns:,} columns, which need "
            f"{needed / 1e9:,.1f} GB: the limit is {limit / 1e9:,.1f} GB, half of this machine's "
            "memory. Data that large can be fitted from Parquet with scan_parquet."
        )
