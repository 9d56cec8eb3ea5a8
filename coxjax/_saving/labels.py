"""Levels and the names of groups, which keep their types so that new rows still match them."""

import contextlib
import datetime as dt
import zoneinfo
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from coxjax._errors import DataError
from coxjax._saving.container import Fields

_WHOLE = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)]
_HOLDS: dict[str, type | tuple[type, ...]] = {
    **dict.fromkeys(_WHOLE, int),
    **dict.fromkeys(("float32", "float64"), (float, int)),
    "bool": bool,
    "string": str,
    "object": object,
}
_UNITS = ("s", "ms", "us", "ns")
_TYPES = ("timestamp", "duration", "date", "time", "period", "interval", "decimal", "tuple")


def write_labels(labels: Iterable[Any]) -> dict[str, Any]:
    """Distinct labels, in order."""
    return {"values": [_written(label) for label in labels], "dtype": _dtype(labels)}


def _dtype(labels: Iterable[Any]) -> str | None:
    """None for ordinary text, which each version of pandas stores in its own way."""
    if not isinstance(labels, pd.Index) or str(labels.dtype) not in _HOLDS:
        return None
    ordinary = labels.inferred_type == "string" and labels.dtype == pd.Index([""]).dtype
    return None if ordinary else str(labels.dtype)


def read_labels(fields: Fields) -> pd.Index:
    """The labels as an index."""
    dtype = fields.choice("dtype", tuple(_HOLDS)) if fields.has("dtype") else None
    values = read_values(fields)
    # A conversion could change a label, or take for ever: the decimal 1e999999999 to an integer.
    fields.require(all(isinstance(v, _HOLDS[dtype or "object"]) for v in values), "dtype")
    try:
        labels: pd.Index = pd.Index(values, dtype=dtype, tupleize_cols=False)
    except (ValueError, TypeError, ArithmeticError):
        raise fields.error("dtype") from None
    fields.require(labels.is_unique, "values")
    return labels


def read_values(fields: Fields) -> list[Any]:
    """The labels as they were given, with no common type."""
    try:
        values = [_read(value) for value in fields.items("values")]
        repr(values)  # pandas makes dates too remote for it to print
        distinct = pd.Index(values, tupleize_cols=False).is_unique
    except (ValueError, TypeError, ArithmeticError, LookupError, NotImplementedError):
        raise fields.error("values") from None
    fields.require(distinct, "values")
    return values


def _written(value: Any) -> Any:
    if isinstance(value, dt.datetime | np.datetime64):
        stamp = pd.Timestamp(value)
        zone = getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)
        offset = stamp.utcoffset()
        seconds = None if offset is None else int(offset.total_seconds())
        return {"type": "timestamp", **_ticks(stamp), "zone": zone, "utc_offset": seconds}
    if isinstance(value, dt.timedelta | np.timedelta64):
        return {"type": "duration", **_ticks(pd.Timedelta(value))}
    if isinstance(value, str | int | float | np.integer | np.floating | np.bool_):
        return value
    if isinstance(value, dt.date | dt.time):
        return {"type": "date" if isinstance(value, dt.date) else "time", "text": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"type": "period", "ordinal": value.ordinal, "frequency": value.freqstr}
    if isinstance(value, pd.Interval):
        ends = [_written(value.left), _written(value.right)]
        return {"type": "interval", "values": ends, "closed": value.closed}
    if isinstance(value, Decimal):
        return {"type": "decimal", "text": str(value)}
    if isinstance(value, tuple):
        return {"type": "tuple", "values": [_written(item) for item in value]}
    raise DataError(
        f"A level of type {type(value).__name__} cannot be saved. Convert its column to text or "
        "numbers, and fit again."
    )


def _ticks(value: pd.Timestamp | pd.Timedelta) -> dict[str, Any]:
    return {"ticks": int(value.asm8.astype(np.int64)), "unit": value.unit}


def _read(value: Any) -> Any:
    if type(value) in (str, bool, int, float):
        return value
    fields = Fields(value, "label")
    kind = fields.choice("type", _TYPES)
    if kind in ("timestamp", "duration"):
        ticks: Any = fields.whole("ticks", 1 - 2**63, 2**63 - 1), fields.choice("unit", _UNITS)
        if kind == "duration":
            return pd.Timedelta(np.timedelta64(*ticks))
        return _in_zone(pd.Timestamp(np.datetime64(*ticks)), fields)
    if kind == "period":
        return pd.Period(ordinal=fields.whole("ordinal", -(2**62)), freq=fields.text("frequency"))
    if kind == "interval":
        left, right = map(_read, fields.items("values", 2))
        closed: Any = fields.text("closed")
        return pd.Interval(left, right, closed)
    if kind == "tuple":
        return tuple(map(_read, fields.items("values")))
    if kind == "decimal":
        return Decimal(fields.text("text"))
    return (dt.date if kind == "date" else dt.time).fromisoformat(fields.text("text"))


def _in_zone(stamp: pd.Timestamp, fields: Fields) -> pd.Timestamp:
    if not fields.has("utc_offset"):
        return stamp
    zone: dt.tzinfo = dt.timezone(dt.timedelta(seconds=fields.whole("utc_offset", -86399, 86399)))
    if fields.has("zone"):
        # Without the zone, the offset still gives the same instant and the same text.
        with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, OSError):
            zone = zoneinfo.ZoneInfo(fields.text("zone"))
    return stamp.tz_localize("UTC").tz_convert(zone)
