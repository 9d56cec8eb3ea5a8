"""The engine's one copy of the design: centred, sorted, and laid out as the device reads it."""

from dataclasses import dataclass

import numpy as np

from coxjax._design.sample import Matrix, Sample
from coxjax._engine.stream import Stream
from coxjax._engine.threads import each
from coxjax._typing import Floats, Ints

_ALIGNMENT = 64  # bytes; a CPU device reads memory aligned to this without copying it
_CHUNK = 2**17  # values read at a time, so that they stay in cache


@dataclass(frozen=True)
class Columns:
    """Covariates and offset by position in the stream, padded with zeros."""

    x: Floats
    offset: Floats
    centre: Floats  # what was subtracted from each column of x
    position: Ints  # of each of the sample's rows


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Zeros that a CPU device can use in place."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    skip = -memory.ctypes.data % _ALIGNMENT
    return memory[skip : skip + size].view(dtype).reshape(shape)


def padded(values: np.ndarray, length: int, dtype: type | None = None) -> np.ndarray:
    """An aligned copy, with zeros added at the end."""
    result = aligned_zeros((length,), dtype or values.dtype.type)
    result[: len(values)] = values
    return result


def _middle(values: Floats) -> Floats:
    """A median that is one of the values, so that constants and rare indicators centre to 0."""
    return np.partition(values, len(values) // 2, axis=0)[len(values) // 2]


def _centre(x: Matrix) -> Floats:
    n, run = x.shape[0], 128
    if n <= 8 * run:
        return _middle(x.rows(0, n))
    starts = np.linspace(0, n - run, 8).astype(int)
    return _middle(np.concatenate([x.rows(lo, lo + run) for lo in starts]))


def sort_columns(sample: Sample, stream: Stream, length: int, width: int) -> Columns:
    """Read the design once, in order, and put each row straight into its sorted place."""
    n, p = sample.x.shape
    leaves = len(stream.row) > n
    position = np.full(2 * n, -1) if leaves else np.empty(n, np.int64)
    position[stream.row] = np.arange(len(stream.row))
    x, centre = aligned_zeros((length, width)), _centre(sample.x)
    whole_row = np.dtype((np.void, 8 * width))  # moves a row as one item
    target = x.view(whole_row)[:, 0]
    step = max(_CHUNK // width, 64)

    def place(lo: int) -> None:
        hi = min(lo + step, n)
        chunk = np.zeros((hi - lo, width)) if width > p else np.empty((hi - lo, width))
        np.subtract(sample.x.rows(lo, hi), centre, out=chunk[:, :p])
        rows = chunk.view(whole_row)[:, 0]
        target[position[lo:hi]] = rows
        if leaves:
            again = position[n + lo : n + hi]
            keep = slice(None) if again.min() >= 0 else again >= 0
            target[again[keep]] = rows[keep]

    if p:
        each(place, range(0, n, step))
    offset = aligned_zeros((length,))
    if sample.offset is not None:
        centred = sample.offset - _middle(sample.offset[:: max(n // 1024, 1)])
        offset[: len(stream.row)] = centred.take(stream.row, mode="wrap")
    return Columns(x, offset, centre, position[:n])
