"""The bytes of a saved model, and reading its values, none of which is trusted.

A file is a preamble, a JSON header, raw arrays and a checksum. Nothing is compressed, so it cannot
take much more memory than its own size. Levels and the names of groups keep their types, so that
new rows still match them.
"""

import contextlib
import datetime as dt
import hashlib
import json
import math
import re
import struct
import zoneinfo
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coxjax._errors import DataError
from coxjax._limits import memory_bytes
from coxjax._typing import Bools, Floats, Ints

Word = TypeVar("Word", bound=str)

_LARGEST = 2**62
VERSION = 2
MAGIC = b"\x89COXJAX\n"
PREAMBLE = struct.Struct("<8sQQQ")  # the magic, the version, and the sizes of header and arrays
MAX_HEADER = 1 << 26
MAX_NESTING = 32
_DIGEST = 32
_TYPES = {"float64": "<f8", "int64": "<i8", "bool": "u1"}
_TYPE_OF_KIND = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}
_SURROGATES = re.compile(rb"\\ud[89ab]..\\ud[c-f]|(\\ud[89a-f])", re.IGNORECASE)  # paired, or alone
_WHOLE = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)]
_HOLDS: dict[str, type | tuple[type, ...]] = {
    **dict.fromkeys(_WHOLE, int),
    **dict.fromkeys(("float32", "float64"), (float, int)),
    "bool": bool,
    "string": str,
    "object": object,
}
_UNITS = ("s", "ms", "us", "ns")
_LABEL_TYPES = ("timestamp", "duration", "date", "time", "period", "interval", "decimal", "tuple")


def damaged(cause: str) -> DataError:
    return DataError(f"The file is damaged: {cause}. Use another copy, or save the model again.")


class Fields:
    """A JSON object. Each getter checks a type and a shape, and names the field if they fail.

    A field that is null is the same as one left out. None in a shape stands for any length.
    """

    def __init__(self, record: object, place: str) -> None:
        if not isinstance(record, dict):
            raise damaged(f"`{place or 'header'}` is missing or not valid")
        self._record: dict[str, Any] = record
        self._place = place

    def _name(self, key: str) -> str:
        return f"{self._place}.{key}" if self._place else key

    def error(self, key: str) -> DataError:
        return damaged(f"`{self._name(key)}` is missing or not valid")

    def require(self, condition: object, key: str) -> None:
        if not condition:
            raise self.error(key)

    def has(self, key: str) -> bool:
        return self._record.get(key) is not None

    def _typed(self, key: str, *types: type) -> Any:
        value = self._record.get(key)
        self.require(type(value) in types, key)
        return value

    def text(self, key: str) -> str:
        return str(self._typed(key, str))

    def choice(self, key: str, words: Sequence[Word]) -> Word:
        self.require(self.text(key) in words, key)
        return words[words.index(self.text(key))]

    def flag(self, key: str) -> bool:
        return bool(self._typed(key, bool))

    def whole(self, key: str, low: int = 0, high: int = _LARGEST) -> int:
        value = int(self._typed(key, int))
        self.require(low <= value <= high, key)
        return value

    def number(self, key: str) -> float:
        value = self._typed(key, float, int)
        self.require(isinstance(value, float) or abs(value) <= _LARGEST, key)
        return float(value)

    def items(self, key: str, length: int | None = None) -> list[Any]:
        """A list whose entries the caller must check."""
        values: list[Any] = self._typed(key, list)
        self.require(length in (None, len(values)), key)
        return values

    def texts(self, key: str, length: int | None = None) -> tuple[str, ...]:
        values = self.items(key, length)
        self.require(all(type(value) is str for value in values), key)
        return tuple(values)

    def part(self, key: str) -> "Fields":
        return Fields(self._record.get(key), self._name(key))

    def parts(self, key: str, length: int | None = None) -> list["Fields"]:
        name = self._name(key)
        return [Fields(item, f"{name}[{i}]") for i, item in enumerate(self.items(key, length))]

    def _array(self, key: str, kind: str, shape: tuple[int | None, ...]) -> NDArray[Any]:
        values: NDArray[Any] = self._typed(key, np.ndarray)
        self.require(values.dtype.kind == kind and values.ndim == len(shape), key)
        self.require(all(n in (None, m) for n, m in zip(shape, values.shape, strict=True)), key)
        return values

    def floats(self, key: str, *shape: int | None, finite: bool = False) -> Floats:
        values = self._array(key, "f", shape)
        self.require(not finite or np.isfinite(values).all(), key)
        return values

    def ints(self, key: str, *shape: int | None, below: int = _LARGEST) -> Ints:
        """Whole numbers from 0 up to, but not including, `below`."""
        values = self._array(key, "i", shape)
        self.require(((values >= 0) & (values < below)).all(), key)
        return values

    def bools(self, key: str, *shape: int | None) -> Bools:
        return self._array(key, "b", shape)


def encode(kind: str, body: Mapping[str, Any]) -> bytearray:
    """The file for a tree of JSON values and arrays."""
    data = bytearray()
    tree = _plain({"kind": kind, "written_by": _writer(), **body}, data)
    return framed(json.dumps(tree, allow_nan=False, separators=(",", ":")).encode(), data)


def framed(header: bytes, data: bytes | bytearray) -> bytearray:
    """A header and its arrays, between the preamble and the checksum."""
    header += b" " * (-len(header) % 8)
    content = bytearray(PREAMBLE.pack(MAGIC, VERSION, len(header), len(data)) + header)
    content += data
    content += hashlib.sha256(content).digest()
    return content


def _writer() -> str:
    try:
        return f"coxjax {metadata.version('coxjax')}"
    except metadata.PackageNotFoundError:
        return "coxjax"


def _plain(value: Any, data: bytearray) -> Any:
    if isinstance(value, np.ndarray):
        name, offset = _TYPE_OF_KIND[value.dtype.kind], len(data)
        data += value.astype(_TYPES[name], copy=False).tobytes()
        data += bytes(-len(data) % 8)
        return {"$array": name, "shape": value.shape, "offset": offset}
    if isinstance(value, Mapping):
        return {key: _plain(item, data) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, data) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    return value


def is_saved(path: Path) -> bool:
    """Whether a file begins as a saved model does."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def read(path: Path) -> bytearray:
    """The bytes of a file, once its preamble shows that they are worth reading."""
    if path.exists() and not path.is_file():
        raise DataError("It is not a regular file.")
    with path.open("rb") as file:
        size = path.stat().st_size
        _header_size(file.read(PREAMBLE.size), size)
        file.seek(0)
        content = bytearray(size)
        file.readinto(content)
    return content


def _header_size(start: bytes | bytearray, size: int) -> int:
    if not start.startswith(MAGIC):
        raise DataError("It is not a saved coxjax model. Such files come from fit.save(path).")
    if len(start) < PREAMBLE.size:
        raise damaged("it is cut short")
    _, version, header, data = PREAMBLE.unpack_from(start)
    if version > VERSION:
        raise DataError(
            f"It is in version {version} of the format, and this coxjax reads up to version "
            f"{VERSION}. Upgrade coxjax."
        )
    if not version or header % 8:
        raise damaged("its preamble is not valid")
    if size != (stated := PREAMBLE.size + header + data + _DIGEST):
        raise damaged(f"it has {size:,} bytes and should have {stated:,}")
    if header > MAX_HEADER:
        raise DataError(f"Its names and labels exceed the limit of {MAX_HEADER >> 20} MiB.")
    if size > (limit := memory_bytes() / 4):
        raise DataError(
            f"It takes {size / 1e9:,.1f} GB: the limit is a quarter of this machine's memory, "
            f"{limit / 1e9:,.1f} GB. A model saved with curves=False is much smaller."
        )
    return int(header)


def decode(content: bytearray) -> Fields:
    """The header, with views of `content` for its arrays."""
    end = PREAMBLE.size + _header_size(content[: PREAMBLE.size], len(content))
    view = memoryview(content)
    if hashlib.sha256(view[:-_DIGEST]).digest() != content[-_DIGEST:]:
        raise damaged("its checksum does not match")
    text = bytes(view[PREAMBLE.size : end])
    _check_structure(text)
    _check_text(text)
    try:
        tree = json.loads(text.decode(), object_hook=_Arrays(view[end:-_DIGEST]))
    except DataError:
        raise
    except ValueError:
        raise damaged("its header is not JSON") from None
    return Fields(tree, "")


def _check_structure(text: bytes) -> None:
    """Measure the nesting, and the memory that the values will take, without parsing."""
    codes = np.frombuffer(text.replace(b"\\\\", b"").replace(b'\\"', b""), np.uint8)
    outside = codes[~np.logical_xor.accumulate(codes == ord('"'))]
    folded = outside | 0x20  # square brackets become braces
    opens = folded[(folded == ord("{")) | (folded == ord("}"))] == ord("{")
    if np.cumsum(opens.astype(np.int8) * 2 - 1, dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise DataError(f"Its header nests deeper than the limit of {MAX_NESTING} levels.")
    if 100 * (len(opens) + np.count_nonzero(outside == ord(","))) > memory_bytes() / 4:
        raise DataError("Its header has too many entries for this machine's memory.")


def _check_text(text: bytes) -> None:
    """JSON can spell half a character, which can be neither printed nor put in a table."""
    if any(match[1] for match in _SURROGATES.finditer(text.replace(b"\\\\", b"_"))):
        raise DataError("One of its names or labels is not valid Unicode text.")


class _Arrays:
    """Resolves the two objects that stand for what JSON lacks."""

    def __init__(self, data: memoryview) -> None:
        self.data, self.left = data, len(data)

    def __call__(self, record: dict[str, Any]) -> Any:
        if "$float" in record:
            return float(Fields(record, "a number").choice("$float", ("nan", "inf", "-inf")))
        return self._array(Fields(record, "an array")) if "$array" in record else record

    def _array(self, fields: Fields) -> NDArray[Any]:
        name, shape = fields.choice("$array", tuple(_TYPES)), fields.items("shape")
        fields.require(len(shape) <= 4, "shape")
        fields.require(all(type(n) is int and 0 <= n < 1 << 40 for n in shape), "shape")
        fields.require(math.prod(n or 1 for n in shape) < 1 << 48, "shape")
        count, dtype = math.prod(shape), np.dtype(_TYPES[name])
        self.left -= count * dtype.itemsize  # so that arrays cannot share bytes many times over
        offset = fields.whole("offset", 0, len(self.data) - count * dtype.itemsize)
        fields.require(self.left >= 0 and offset % 8 == 0, "offset")
        values = np.frombuffer(self.data, dtype, count, offset).reshape(shape)
        return values != 0 if name == "bool" else values.astype(name, copy=False)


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
    kind = fields.choice("type", _LABEL_TYPES)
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
