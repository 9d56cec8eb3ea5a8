"""The bytes of a file, decompressed if need be, within a limit of size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from coxjax._design.limits import memory_bytes
from coxjax._design.messages import listing
from coxjax._errors import DataError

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


def size_limit() -> float:
    return min(_MAX_BYTES, _MEMORY_SHARE * memory_bytes())


def read_bytes(path: Path) -> bytes:
    limit = size_limit()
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
    limit = min(size_limit(), max(_ALWAYS_UNPACKED, _MAX_EXPANSION * len(raw)))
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
