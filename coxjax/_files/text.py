"""Decode a text file, or say why it cannot be decoded without guessing."""

import codecs

from coxjax._errors import DataError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
    b"\x1f\x8b": "compressed with gzip",
}
_REMEDY = "Save it as CSV in UTF-8."


def decode(raw: bytes) -> str:
    """The text of a file in UTF-8, or in the encoding that its byte-order mark names."""
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise DataError(f"The file is {kind}, not CSV. {_REMEDY}")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw:
        raise DataError(f"The file is binary, or UTF-16 without a byte-order mark. {_REMEDY}")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} is not {encoding.upper()} (byte 0x{raw[error.start]:02x}), and the file "
            f"does not say what its encoding is. {_REMEDY}"
        ) from None
    # Old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a")
