"""Find a text file's encoding, and give its content in UTF-8."""

import codecs
import re

from coxjax._errors import DataError
from coxjax._files.options import option

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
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


def to_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The content, and whether its letters outside ASCII rest on a guess at the code page."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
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
