"""SAS, SPSS and Stata files: through pandas where that is enough, else through pyreadstat."""

import codecs
import io
import re
import struct
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from coxjax._errors import DataError, import_extra, listing, warn
from coxjax._files.content import Format, check_cells, guarded
from coxjax._files.options import NO_OPTIONS, ReadOptions
from coxjax._tables.factors import as_numbers, note_codes, with_codes

_CARD = 80  # a transport file is made of records this long, padded with blanks
_TRANSPORT_ZERO = 16.0**-65  # what pandas makes of the transport format's 0
_OLD_STATA = range(104, 111)  # releases 4 to 7, whose types pandas may not know
_DAY = 86_400_000  # milliseconds
_1960, _1582 = np.datetime64("1960-01-01", "ms"), np.datetime64("1582-10-14", "ms")
# Dates are plain numbers that only a format marks. For each: the unit in milliseconds, and the
# origin, which a duration lacks.
_SAS_CLOCKS = {
    r"DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH"
    r"|MONYY|QTRR?|NENGO|MINGUO|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]"
    r"|([BE]|IS|ND)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": (_DAY, _1960),
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS|ND)8601(D[NTXZ]|LX)|TOD"
    r"|NLDATM[A-Z]*|EURDFDT": (1000, _1960),
    r"TIME|TIMEAMPM|HHMM|MMSS|HOUR|([BE]|IS|ND)8601(T[MXZ]|LZ)|NLTIM(E|AP)": (1000, None),
}
_SPSS_CLOCKS = {
    r"[AEJS]?DATE|DATETIME|YMDHMS|[MQW][OK]?YR": (1000, _1582),
    "[DM]?TIME": (1000, None),
}
_STATA_CLOCKS = {r"%-?t?d.*": (_DAY, _1960), r"%-?tc.*": (1, _1960)}
_KINDS: dict[Format, tuple[str, str, Mapping[str, tuple[int, Any]]]] = {
    "stata": ("a Stata data set", "read_dta", _STATA_CLOCKS),
    "sas": ("a SAS data set", "read_sas7bdat", _SAS_CLOCKS),
    "xport": ("a SAS data set", "read_xport", _SAS_CLOCKS),
    "spss": ("an SPSS data set", "read_sav", _SPSS_CLOCKS),
    "portable": ("an SPSS data set", "read_por", _SPSS_CLOCKS),
}


@dataclass(frozen=True)
class _Stored:
    """A column as its file holds it."""

    values: pd.Series
    format: str | None
    labels: Mapping[Any, Any] = field(default_factory=dict)


def read_statistical(
    raw: bytes,
    format: Format,
    options: ReadOptions = NO_OPTIONS,
    choose: Callable[[Sequence[str]], Any] = list,
) -> pd.DataFrame:
    """The chosen columns, with every kind of missing value as NaN and dates as dates."""
    kind, _, clocks = _KINDS[format]
    with guarded(kind):
        stored, decode = _read(raw, format, options.encoding)
    names = [decode(column.values.name) for column in stored]
    chosen, columns = choose(names), {}
    for name, column in zip(names, stored, strict=True):
        if name in columns:
            raise DataError(f"The file has more than one column {name!r}. Rename all but one.")
        if name in chosen:
            columns[name] = _finished(name, column, decode, clocks, options.missing)
    frame = pd.DataFrame(columns, pd.RangeIndex(len(stored[0].values)), copy=False)
    note_codes(frame)
    return frame


def _read(raw: bytes, format: Format, encoding: str | None) -> tuple[list[_Stored], Any]:
    """The columns, and the function that decodes and trims their text."""
    if format == "xport":
        if len(re.findall(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD", raw)) > 1:
            raise DataError("The transport file holds several data sets. Save each on its own.")
        if not raw.startswith(b"HEADER RECORD*******LIBV8"):
            return _read_transport(raw), _decoder(encoding)
    if format == "stata" and raw[0] not in _OLD_STATA:
        return _read_stata(raw, encoding)
    if format == "sas":
        _check_none_deleted(raw)
    try:
        return _read_with(import_extra("pyreadstat"), raw, format, encoding)
    except DataError:
        raise
    except Exception:  # the extra is absent, or the file is one that only pandas can read
        if format in ("stata", "sas"):
            with suppress(Exception):
                return (_read_stata if format == "stata" else _read_sas)(raw, encoding)
        raise


def _check_none_deleted(raw: bytes) -> None:
    """Such rows are only marked. Their count is the eighth integer in the record of sizes."""
    word, order = 8 if raw[32] == 0x33 else 4, "<" if raw[37] == 1 else ">"
    first, size = struct.unpack_from(order + "II", raw, 200 if raw[35] == 0x33 else 196)
    at = raw.rfind(b"\xf7" * 4, first, first + size) // word * word + 7 * word
    if at > first and any(raw[at : at + word]):
        raise DataError(
            "The data set still holds rows that were deleted in place. Copy it in SAS, as with "
            "`data new; set old; run;`, and read the copy."
        )


def _read_with(
    library: Any, raw: bytes, format: Format, encoding: str | None
) -> tuple[list[_Stored], Any]:
    def read(**options: Any) -> Any:
        function = getattr(library, _KINDS[format][1])
        return function(io.BytesIO(raw), disable_datetime_conversion=True, **options)

    # Latin-1 keeps every byte, so text is decoded in one place and only where it is needed.
    options = {"encoding": "ISO-8859-1"} if format in ("stata", "xport") else {}
    if format in ("sas", "spss") and encoding:
        options = {"encoding": codecs.lookup(encoding).name.replace("iso8859", "iso-8859")}
    elif format == "portable" and encoding:
        raise DataError("A portable file lists its own characters: give no encoding.")
    meta = read(metadataonly=True, **options)[1]
    check_cells(max(meta.number_rows or 0, 1), meta.number_columns)
    frame, meta = read(**options)
    check_cells(*frame.shape)
    if format == "xport":
        start = raw.index(b"HEADER RECORD*******OBS")
        _transport_rows(raw, start + _CARD, sum(meta.variable_storage_width.values()))
        if (count := raw[start + 48 : start + 63].strip()).isdigit() and int(count) > len(frame):
            raise ValueError(f"it should have {int(count):,} rows")
    stored = []
    for name, values in frame.items():
        if (kind := meta.readstat_variable_types[name]) != "string" and values.dtype.kind == "O":
            values = values.astype(np.float64)  # gaps make objects of some numbers
        values = values.astype(np.float32) if kind == "float" else values
        labels = meta.variable_value_labels.get(name, {})
        stored.append(_Stored(values, meta.original_variable_types[name], labels))
    return stored, _decoder(encoding, "latin-1") if format in ("stata", "xport") else str.strip


def _read_stata(raw: bytes, encoding: str | None) -> tuple[list[_Stored], Any]:
    with StataReader(io.BytesIO(raw)) as opened:
        reader: Any = opened  # pandas does not say in public which labels a column has
        reader.variable_labels()  # reads the header
        check_cells(reader._nobs, reader._nvar)
        # pandas' dates would drop the half day that is often added to an exit on the day of entry.
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        sets = reader.value_labels()
    parts = zip(frame.items(), reader._fmtlist, reader._lbllist, strict=True)
    stored = [_Stored(values, form, sets.get(name, {})) for (_, values), form, name in parts]
    if reader._format_version < 118:  # names no code page, and pandas took it for Latin-1
        return stored, _decoder(encoding, "latin-1")
    if encoding is not None and b"\xc3\xa9".decode(encoding, "replace") != "é":
        raise DataError("This version of Stata's format is always UTF-8: give no encoding.")
    return stored, _decoder("utf-8")


def _read_sas(raw: bytes, encoding: str | None) -> tuple[list[_Stored], Any]:
    """Raises ValueError wherever pandas would return the wrong table."""
    from pandas.io.sas.sas7bdat import SAS7BDATReader

    def opened(content: Any) -> Any:
        with redirect_stdout(io.StringIO()):  # pandas prints its doubts among the results
            return SAS7BDATReader(io.BytesIO(content), convert_header_text=False)  # type: ignore[call-arg]

    reader, mended = opened(raw), bytearray(raw)
    for names in reader.column_names_raw:  # each begins with a length that leaves out its end
        at = raw.index(names, reader.header_length)
        length = min(-(at - reader.header_length) % reader._page_length, 0xFFFF)
        struct.pack_into(reader.byte_order + "H", mended, at, length)
    reader = opened(mended)
    # Older releases of pandas trust these places, and would write outside their buffers.
    starts, widths = reader.column_data_offsets(), reader.column_data_lengths()
    if (
        (starts > reader.row_length - widths).any()
        or (widths[reader.column_types() == b"d"] > 8).any()
        or len({*reader.column_names}) != reader.column_count  # pandas would repeat a column
    ):
        raise ValueError
    check_cells(reader.row_count, reader.column_count, reader.row_count * reader.row_length)
    declared = None if reader.inferred_encoding.startswith("unknown") else reader.inferred_encoding
    formats = [column.format for column in reader.columns]
    frame = reader.read()
    if len(frame) != reader.row_count or reader._current_row_in_file_index != reader.row_count:
        raise ValueError
    parts = zip(frame.items(), formats, strict=True)
    stored = [_Stored(values, _decoder("latin-1")(form)) for (_, values), form in parts]
    return stored, _decoder(encoding or declared)


def _read_transport(raw: bytes) -> list[_Stored]:
    from pandas.io.sas.sas_xport import XportReader

    reader: Any = XportReader(io.BytesIO(raw), encoding=None)  # type: ignore[call-arg]
    # pandas takes any blanks in the last record for padding, and so can lose the last rows.
    reader.nobs = _transport_rows(raw, reader.record_start, reader.record_length)
    check_cells(reader.nobs, len(reader.fields))
    stored = []
    for (_, values), about in zip(reader.read().items(), reader.fields, strict=True):
        if values.dtype.kind == "f":
            values = values.mask(values.abs() == _TRANSPORT_ZERO, 0.0)
        stored.append(_Stored(values, _decoder("latin-1")(about["nform"])))
    return stored


def _transport_rows(raw: bytes, start: int, width: int) -> int:
    body = raw[start:]
    rows = len(body) // width
    if len(raw) % _CARD or body[rows * width :].strip(b" "):
        raise ValueError("it ends within a row")
    used = max(len(body.rstrip(b" ")), len(body) - _CARD + 1)
    return min(rows, -(-used // width))


def _finished(
    name: str, column: _Stored, decode: Any, clocks: Mapping[str, Any], missing: Sequence[str]
) -> Any:
    values, absent = column.values, {word.strip().lower() for word in missing}
    labels = {
        decode(code) if isinstance(code, str) else code: decode(text)
        for code, text in column.labels.items()
    }
    if values.dtype.kind not in "iuf":
        codes, cells = pd.factorize(values)
        # All three programs write a missing text as an empty one.
        texts = [
            text if text and text.lower() not in absent else None for text in map(decode, cells)
        ]
        values = pd.Series(np.array([*texts, None], dtype=object)[codes])
        labels = labels if labels.keys() >= {*texts} - {None} else {}
    elif values.dtype == np.float32:
        values = pd.Series(_as_typed(values.to_numpy()))
    if absent:
        numbers = pd.to_numeric(pd.Series([*absent]), errors="coerce").dropna().tolist()
        coded = [code for code, text in labels.items() if text.lower() in absent]
        values = values.mask(values.isin([*numbers, *coded]))
    form = column.format or ""
    form = form if form.startswith("%") else form.upper().rstrip("0123456789. ")
    for pattern, (unit, origin) in clocks.items():
        if values.dtype.kind in "iuf" and re.fullmatch(pattern, form):
            elapsed = _elapsed(name, values, unit)
            return elapsed if origin is None else origin + elapsed
    return _labelled(name, values, labels) if labels else values


def _as_typed(stored: Any) -> Any:
    """Stata's usual floats as the short decimals they stand for, so that 0.1 is not over 0.1."""
    values = stored.astype(np.float64)
    with np.errstate(all="ignore"):
        fractional, magnitude = values % 1 > 0, np.floor(np.log10(np.abs(values)))
        for digits in (7, 6):
            scale = 10.0 ** (digits - 1 - magnitude)
            short = np.rint(values * scale) / scale
            values = np.where(fractional & (short.astype(np.float32) == stored), short, values)
    return values


def _elapsed(name: str, column: pd.Series, milliseconds: int) -> Any:
    counts = column.to_numpy(np.float64)
    if (np.abs(counts) > 10_000 * 366 * _DAY / milliseconds).any():
        raise DataError(
            f"Column {name!r} is formatted as a date or time, but has values of over 10,000 "
            "years. Correct the values or the format."
        )
    return np.rint(counts * milliseconds).astype("timedelta64[ms]")


def _labelled(name: str, column: pd.Series, labels: Mapping[Any, str]) -> Any:
    """Categories in the order of their codes if every value has a label, else the numbers."""
    codes, values = pd.factorize(column, sort=True)
    named = {value: labels[value] for value in values.tolist() if value in labels}
    if not named:
        return column
    if len(named) < len(values):
        warn(
            f"In column {name!r} only some values have labels, so all are read as numbers, "
            f"including {listing([f'{value:g} = {text}' for value, text in named.items()])}. "
            "Recode any that stand for a missing value, or name them in missing= (--missing).",
            UserWarning,
        )
        return column
    texts = list(named.values())
    if max(Counter(texts).values()) > 1:
        texts = [f"{text} ({str(value).removesuffix('.0')})" for value, text in named.items()]
    numbers = as_numbers([*named]).tolist()
    levels = with_codes(texts, dict(zip(texts, numbers, strict=True)))
    return pd.Categorical.from_codes(codes, levels)  # type: ignore[arg-type]


def _decoder(encoding: str | None, taken_for: str | None = None) -> Callable[[Any], str]:
    """For bytes, and for text that a reader has decoded as `taken_for`."""

    def decode(text: Any) -> str:
        if isinstance(text, str) and not taken_for:
            return text.strip()
        raw = text.encode(taken_for or "") if isinstance(text, str) else bytes(text)
        try:
            return raw.decode(encoding or "utf-8").strip()
        except UnicodeDecodeError:
            if encoding is None:  # the usual code page; another would change only how labels look
                return raw.decode("cp1252", "backslashreplace").strip()
            raise DataError(
                f"The text {raw[:40]!r} is not {encoding}. Name the file's encoding with "
                "encoding= or --encoding."
            ) from None

    return decode
