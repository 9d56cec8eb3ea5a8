"""Stata and SAS files, through pandas' readers and round their traps."""

import io
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from coxjax._design.labelled import with_codes
from coxjax._design.messages import listing
from coxjax._errors import DataError, warn
from coxjax._files.sheets import Format, check_cells, guarded
from coxjax._files.statistical_sas7bdat import prepared

_CARD = 80  # a transport file is made of records this long, padded with blanks
_TRANSPORT_ZERO = 16.0**-65  # what pandas makes of the transport format's 0
_EPOCH = np.datetime64("1960-01-01", "ms")  # of both programs
_DAY = 86_400_000  # milliseconds
_STATA_CLOCK = re.compile(r"%-?(?:t?d|(?P<moment>tc))")


def read_statistical(raw: bytes, format: Format, encoding: str | None = None) -> pd.DataFrame:
    """The file's table, with every kind of missing value as NaN and dates as dates."""
    if format == "stata":
        return _read_stata(raw, encoding)
    with guarded("a SAS data set"):
        frame, declared = _read_transport(raw) if format == "xport" else _read_sas(raw)
        return _with_text(frame, encoding or declared)


def _read_stata(raw: bytes, encoding: str | None) -> pd.DataFrame:
    with guarded("a Stata data set"), StataReader(io.BytesIO(raw)) as opened:
        reader: Any = opened  # pandas does not say in public which labels a column has
        reader.variable_labels()  # reads the header
        check_cells(reader._nobs, reader._nvar)
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        for i, written in enumerate(reader._fmtlist):
            if frame.iloc[:, i].dtype == np.float32:
                frame.isetitem(i, _as_typed(frame.iloc[:, i].to_numpy()))
            # pandas would drop the half day that is often added to an exit on the day of entry.
            if (clock := _STATA_CLOCK.match(written)) and frame.iloc[:, i].dtype.kind in "iuf":
                frame.isetitem(
                    i, _EPOCH + _elapsed(frame.iloc[:, i], 1 if clock["moment"] else _DAY)
                )
        sets = reader.value_labels()
        labels = [sets.get(name, {}) for name in reader._lbllist]
        if reader._format_version >= 118:
            if encoding is not None and b"\xc3\xa9".decode(encoding, "replace") != "é":
                raise DataError("This version of Stata's format is always UTF-8: give no encoding.")
            frame = _with_text(frame, "utf-8")
        else:  # the file does not name its code page, and pandas took it for Latin-1

            def recoded(text: Any) -> Any:
                return _decode(text.encode("latin-1"), encoding) if isinstance(text, str) else text

            frame = frame.apply(lambda c: c.map(recoded) if c.dtype.kind == "O" else c)
            frame = _with_text(frame.rename(columns=recoded), encoding)
            labels = [{code: recoded(text) for code, text in own.items()} for own in labels]
    for i, own in enumerate(labels):
        if own and frame.iloc[:, i].dtype.kind in "iuf":
            frame.isetitem(i, _labelled(frame.iloc[:, i], own))
    return frame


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


def _elapsed(column: Any, milliseconds: int) -> Any:
    ticks = np.rint(column.to_numpy(np.float64) * milliseconds)
    if (np.abs(ticks) > 10_000 * 366 * _DAY).any():
        raise DataError(
            f"Column {_decode(column.name, None)!r} is formatted as a date or time, but has values "
            "of over 10,000 years. Correct the values or the format."
        )
    return ticks.astype("timedelta64[ms]")


def _labelled(column: pd.Series, labels: Mapping[Any, str]) -> Any:
    """Categories in the order of their codes if every value has a label, else the numbers."""
    codes, values = pd.factorize(column, sort=True)
    named = {value: labels[value] for value in values.tolist() if value in labels}
    if not named:
        return column
    if len(named) < len(values):
        warn(
            f"In column {column.name!r} only some values have labels, so all are read as numbers, "
            f"including {listing([f'{value:g} = {text}' for value, text in named.items()])}. "
            "Recode any that stand for a missing value.",
            UserWarning,
        )
        return column
    texts = list(named.values())
    if max(Counter(texts).values()) > 1:
        texts = [f"{text} ({value:.0f})" for value, text in named.items()]
    stored = dict(zip(texts, map(float, named), strict=True))
    return pd.Categorical.from_codes(codes, with_codes(texts, stored))  # type: ignore[arg-type]


def _read_sas(raw: bytes) -> tuple[pd.DataFrame, str | None]:
    from pandas.io.sas.sas7bdat import SAS7BDATReader

    with redirect_stdout(io.StringIO()):  # pandas prints its doubts among the results
        reader: Any = SAS7BDATReader(  # type: ignore[call-arg]
            io.BytesIO(prepared(raw)), encoding=None, convert_header_text=False
        )
    # Older releases of pandas trust these places, and would write outside their buffers.
    starts, widths = reader.column_data_offsets(), reader.column_data_lengths()
    beyond = starts > reader.row_length - widths
    if beyond.any() or (widths[reader.column_types() == b"d"] > 8).any():
        raise ValueError("its columns do not fit its rows")
    if len({*reader.column_names}) != reader.column_count:  # pandas would repeat a column
        raise ValueError("its columns' names are incomplete")
    check_cells(reader.row_count, reader.column_count, reader.row_count * reader.row_length)
    declared = None if reader.inferred_encoding.startswith("unknown") else reader.inferred_encoding
    formats = [_decode(column.format, "latin-1") for column in reader.columns]
    frame = reader.read()
    if len(frame) != reader.row_count or reader._current_row_in_file_index != reader.row_count:
        raise ValueError(f"it should have {reader.row_count:,} rows")
    return _with_dates(frame, formats), declared


def _read_transport(raw: bytes) -> tuple[pd.DataFrame, None]:
    from pandas.io.sas.sas_xport import XportReader

    if raw.startswith(b"HEADER RECORD*******LIBV8"):
        raise DataError(
            "The file is a SAS transport file of version 8, and only version 5 is read. Save it "
            "as that, as .sas7bdat or as CSV."
        )
    if raw.count(b"HEADER RECORD*******MEMBER  HEADER RECORD") > 1:
        raise DataError("The transport file holds several data sets. Save each on its own.")
    reader: Any = XportReader(io.BytesIO(raw), encoding=None)  # type: ignore[call-arg]
    # pandas takes any blanks in the last record for padding, and so can lose the last rows.
    body, width = raw[reader.record_start :], reader.record_length
    rows = len(body) // width
    if len(raw) % _CARD or body[rows * width :].strip(b" "):
        raise ValueError("it ends within a row")
    used = max(len(body.rstrip(b" ")), len(body) - _CARD + 1)
    rows = min(rows, -(-used // width))
    check_cells(rows, len(reader.fields))
    reader.nobs = rows
    frame = reader.read()
    for i, dtype in enumerate(frame.dtypes):
        if dtype.kind == "f":
            column = frame.iloc[:, i]
            frame.isetitem(i, column.mask(column.abs() == _TRANSPORT_ZERO, 0.0))
    formats = [_decode(field["nform"], "latin-1") for field in reader.fields]
    return _with_dates(frame, formats), None


def _with_dates(frame: pd.DataFrame, formats: list[str]) -> pd.DataFrame:
    """SAS stores days or seconds as plain numbers, which only their format marks."""
    from pandas.io.sas import sas_constants as known  # type: ignore[attr-defined]

    for i, written in enumerate(formats):
        name = written.upper().rstrip("0123456789. ")
        date, moment = name in known.sas_date_formats, name in known.sas_datetime_formats
        if frame.iloc[:, i].dtype.kind == "f" and (date or moment or name in ("TIME", "HHMM")):
            elapsed = _elapsed(frame.iloc[:, i], _DAY if date else 1000)
            frame.isetitem(i, _EPOCH + elapsed if date or moment else elapsed)
    return frame


def _with_text(frame: pd.DataFrame, encoding: str | None) -> pd.DataFrame:
    """Decoded and trimmed text. Both programs write a missing text as an empty one."""
    for i, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            codes, cells = pd.factorize(frame.iloc[:, i])
            texts = [_decode(c, encoding) if isinstance(c, bytes) else c for c in cells]
            tidy = [(text.strip() or None) if isinstance(text, str) else text for text in texts]
            frame.isetitem(i, np.array([*tidy, None], dtype=object)[codes])
    names = [_decode(name, encoding).strip() for name in frame.columns]
    return frame.set_axis(names, axis=1)


def _decode(text: bytes | str, encoding: str | None) -> str:
    if isinstance(text, str):
        return text
    try:
        return text.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is None:  # the usual code page; another would change only how labels look
            return text.decode("cp1252", "backslashreplace")
        raise DataError(
            f"The text {text[:40]!r} is not {encoding}. Name the file's encoding with encoding= "
            "or --encoding."
        ) from None
