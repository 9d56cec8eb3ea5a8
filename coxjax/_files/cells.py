"""Columns of text as arrays, so that millions of cells need no Python object each."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.dtypes import StringDType

from coxjax._typing import Ints

# Of StringDType, or of bytes if all are short and of printable ASCII.
Cells: TypeAlias = np.ndarray[Any, np.dtype[Any]]

_SHORT = 32
_MASKS = np.tri(_SHORT + 1, _SHORT, -1, dtype=np.uint8)  # row n keeps n bytes
_EXACT_DIGITS = 15
_POWERS = np.array([float(10**n) for n in range(_SHORT + 1)])
_BATCH = 1 << 15


@dataclass(frozen=True)
class Block:
    """Lines of UTF-8, with the bounds of each field by row and column."""

    text: bytes
    starts: Ints
    stops: Ints

    def __len__(self) -> int:
        return len(self.starts)

    def column(self, j: int) -> Cells:
        """The trimmed cells."""
        starts, stops = self.starts[:, j], self.stops[:, j]
        lengths = stops - starts
        size = max(int(lengths.max()), 1)
        if size > _SHORT:
            bounds = zip(starts.tolist(), stops.tolist(), strict=True)
            return trimmed([self.text[a:b].decode() for a, b in bounds])
        windows: Cells = np.ndarray(len(self.text) - size, f"S{size}", self.text, strides=(1,))
        cells = windows[starts]
        chars = _chars(cells)
        chars *= _MASKS[:, :size].take(lengths, axis=0)
        if _is_printable(chars):
            return np.strings.strip(cells) if (chars == ord(" ")).any() else cells
        return np.strings.strip(cells.view(f"V{size}").astype(StringDType()))  # decodes UTF-8


def cut(text: bytes, separator: str, width: int) -> Block | None:
    """Whole lines as a block, or None unless all are plainly rows of data of this width.

    Nothing is decided here. A line that may be blank, a comment or faulty, or whose quotes do more
    than enclose a value, is left to be read as a row.
    """
    text += bytes(_SHORT)
    chars = np.frombuffer(text, np.uint8)
    is_end = chars == ord("\n")
    is_stop = chars == ord(separator)
    is_stop |= is_end
    stops = np.flatnonzero(is_stop)
    count = np.count_nonzero(is_end)
    if not count or len(stops) != count * width or not is_end[stops[width - 1 :: width]].all():
        return None
    starts = np.concatenate([[0], stops[:-1] + 1])
    if b"\r" in text:
        stops[width - 1 :: width] -= chars[stops[width - 1 :: width] - 1] == ord("\r")
    if b'"' in text:
        is_quote = chars == ord('"')
        quoted = is_quote[starts] & is_quote[stops - 1] & (stops - starts > 1)
        if 2 * np.count_nonzero(quoted) != np.count_nonzero(is_quote):
            return None
        starts += quoted
        stops -= quoted
    lengths, leads = stops - starts, chars[starts]
    is_filled = (lengths > 0) & (leads > ord("#")) & (leads <= ord("~"))
    if lengths.max() > csv.field_size_limit() or not is_filled.reshape(-1, width).any(1).all():
        return None
    return Block(text, starts.reshape(-1, width), stops.reshape(-1, width))


def trimmed(texts: Any) -> Cells:
    return np.strings.strip(np.asarray(texts, StringDType()))


def joined(parts: Sequence[Cells]) -> Cells:
    """One column from its parts, in bytes if they allow."""
    if any(part.dtype.kind == "S" for part in parts):
        short = []
        for part in parts:
            if (as_bytes := _as_bytes(part)) is None:
                break
            short.append(as_bytes)
        else:
            return np.concatenate(short)
    return np.concatenate([as_text(part) for part in parts])


def as_text(cells: Cells) -> Cells:
    return cells.astype(StringDType()) if cells.dtype.kind == "S" else cells


def like(cells: Cells, text: str) -> Any:
    """The text in the form that can be compared with the cells."""
    return text.encode(errors="surrogatepass") if cells.dtype.kind == "S" else text


def holds(cells: Cells, sign: str) -> bool:
    """Whether the character is in any cell."""
    if cells.dtype.kind == "S":
        return sign.encode() in cells.tobytes()
    return bool((np.strings.find(cells, sign) >= 0).any())


def floats(cells: Cells) -> Any:
    """What float() makes of each cell, to the last bit."""
    if cells.dtype.kind != "S":
        return cells.astype(np.float64)
    values = np.empty(len(cells))
    for at in range(0, len(cells), _BATCH):
        values[at : at + _BATCH] = _short_floats(cells[at : at + _BATCH])
    return values


def _short_floats(cells: Cells) -> Any:
    """Up to 15 digits and a power of ten are both exact, so their quotient is rounded correctly."""
    chars = np.ascontiguousarray(_chars(cells).T)
    digits = chars - np.uint8(ord("0"))
    is_digit, is_point, is_negative = digits < 10, chars == ord("."), chars[0] == ord("-")
    count, points, padding = (a.sum(0, dtype=np.uint8) for a in (is_digit, is_point, chars == 0))
    is_simple = (count + points + padding + is_negative == len(chars)) & (points <= 1)
    is_simple &= (count > 0) & (count <= _EXACT_DIGITS)
    if 4 * np.count_nonzero(is_simple) < len(cells):
        return cells.astype(np.float64)
    values, places = np.zeros(len(cells)), np.zeros(len(cells), np.uint8)
    past_point = np.zeros(len(cells), bool)
    for digit, counts, point in zip(digits * is_digit, is_digit, is_point, strict=True):
        values *= counts * np.uint8(9) + np.uint8(1)
        values += digit
        past_point |= point
        places += past_point & counts
    values /= _POWERS[places]
    values *= 1 - 2 * is_negative.view(np.int8)
    values[~is_simple] = cells[~is_simple].astype(np.float64)
    return values


def _as_bytes(cells: Cells) -> Cells | None:
    if cells.dtype.kind == "S":
        return cells
    size, text = int(np.strings.str_len(cells).max()), "".join(cells.tolist())
    is_short = size <= _SHORT and text.isascii() and text.isprintable()
    return cells.astype(f"S{max(size, 1)}") if is_short else None


def _chars(cells: Cells) -> Any:
    return cells.view(np.uint8).reshape(len(cells), -1)


def _is_printable(chars: Any) -> bool:
    """Zeros are padding."""
    return bool(chars.max() <= ord("~") and (chars - np.uint8(1)).min() >= ord(" ") - 1)
