"""A file's bytes: read and unpacked within a limit, told apart by format, and decoded if text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal, TypeAlias

from coxjax._errors import DataError, MissingExtraError, listing
from coxjax._files.options import option
from coxjax._limits import memory_bytes

_MAX_BYTES = 4e9
_MEMORY_SHARE = 1 / 8  # the text, its cells and their values are all held for a moment
_MAX_EXPANSION = 200  # real tables shrink by a factor of 3 to 20
_ALWAYS_UNPACKED = 50e6
_PIECE = 1 << 22
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, OverflowError, zlib.error, lzma.LZMAError)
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
_DECLARED_SHARE = 1 / 2
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Latin-1 with these is Windows-1252. Its five unused bytes stay, so different texts stay different.
_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_SAMPLE = 4096
NAME_THE_ENCODING = f"name its encoding, as in {option('encoding', 'cp1250')}"


def _size_limit() -> float:
    return min(_MAX_BYTES, _MEMORY_SHARE * memory_bytes())


def read_bytes(path: Path) -> bytes:
    limit = _size_limit()
    refusal = (
        f"The file is larger than {limit / 1e6:,.0f} MB, the most that is read into this machine's "
        "memory. Save it as Parquet, which can be streamed."
    )
    try:
        if path.stat().st_size > limit:
            raise DataError(refusal)
        with path.open("rb") as file:
            return _read(file, limit, refusal)  # a pipe has no size
    except OSError as error:
        raise DataError(f"The file cannot be read: {error.strerror}.") from None


def unpack(raw: bytes) -> bytes:
    """What is inside gzip, bzip2, xz or a zip archive of one file. Other bytes stay as they are."""
    opener = next((op for magic, op in _OPENERS.items() if re.match(magic, raw)), None)
    opener = _only_member if raw.startswith(b"PK\x03\x04") else opener
    if opener is None:
        return raw
    limit = min(_size_limit(), max(_ALWAYS_UNPACKED, _MAX_EXPANSION * len(raw)))
    refusal = f"The file unpacks to more than the limit of {limit / 1e6:,.0f} MB. Unpack it first."
    try:
        with opener(io.BytesIO(raw)) as file:
            return _read(file, limit, refusal)
    except DataError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile) as error:
        raise DataError(
            f"The compressed file is damaged, cut short or locked ({str(error)[:80]})."
        ) from None


def _only_member(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    members = [
        member
        for member in archive.infolist()
        if not member.filename.endswith("/") and not member.filename.startswith(("__MACOSX/", "."))
    ]
    if len(members) != 1:
        names = listing([member.filename for member in members]) or "no files"
        raise DataError(f"The zip archive holds {names}. Unpack it, and name one table.")
    # The other methods unpack a whole block at once, whatever size is asked for.
    if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise DataError("The zip archive is compressed by an unusual method. Unpack it first.")
    return archive.open(members[0])


def _read(file: IO[bytes], limit: float, refusal: str) -> bytes:
    content = io.BytesIO()
    while piece := file.read(_PIECE):
        content.write(piece)
        if content.tell() > limit:
            raise DataError(refusal)
    return content.getvalue()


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
    needed, limit = max(8 * rows * columns, unpacked), _DECLARED_SHARE * memory_bytes()
    if needed > limit:
        raise DataError(
            f"The file declares {rows:,} rows and {columns:,} columns, which need "
            f"{needed / 1e9:,.1f} GB: the limit is {limit / 1e9:,.1f} GB, half of this machine's "
            "memory. Data that large can be fitted from Parquet with scan_parquet."
        )


def to_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The content, and whether its letters outside ASCII rest on a guess at the code page."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    if marked and encoding and not codecs.lookup(encoding).name.startswith(marked):
        raise DataError(f"The file's byte-order mark says {marked.upper()}, not {encoding!r}.")
    known = marked or encoding or _wide_encoding(raw[:_SAMPLE])
    guessed = False
    try:
        content = raw if not known and raw.isascii() else raw.decode(known or "utf-8").encode()
    except UnicodeError as error:
        # A file joined from two encodings would spell one level in two ways.
        if known or (_UTF8_LETTER.search(raw) and b"\0" not in raw):
            before = raw[: getattr(error, "start", 0)]
            raise DataError(
                f"Line {_line_after(before)} is not {(known or 'utf-8').upper()}. Save the whole "
                f"file as UTF-8, or {NAME_THE_ENCODING}."
            ) from None
        content, guessed = raw.decode("latin-1").translate(_WINDOWS).encode(), True
    # Old DOS programs end a file with Ctrl-Z.
    content = content.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    if (at := content.find(b"\0")) >= 0:
        raise DataError(
            f"Line {_line_after(content[:at])} holds a NUL byte, so the file is damaged or is not "
            "text. Tables are read from CSV, Excel, Parquet, SAS, SPSS and Stata files."
        )
    return content, guessed


def _wide_encoding(head: bytes) -> str | None:
    """In UTF-16, digits and separators put zeros in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _line_after(content: bytes) -> int:
    return (content.count(b"\n") or content.count(b"\r")) + 1
