"""The engine's one copy of the design: centred, sorted, and laid out as the device reads it."""

import math
from dataclasses import dataclass

import numpy as np

from coxjax._design.sample import Matrix, Sample
from coxjax._engine.stream import Stream
from coxjax._engine.threads import each
from coxjax._typing import Floats, Ints

_ALIGNMENT = 64  # bytes; a CPU device reads memory aligned to this without copying it
_FOLD = 64
_CHUNK = 2**17  # values read at a time, so that they stay in cache


@dataclass(frozen=True)
class Columns:
    """Covariates and offset by position in the stream, padded with zeros."""

    x: Floats
    offset: Floats
    centres: Floats  # what was subtracted from x: one row for all the strata, or one for each
    offset_centre: float
    reach: Floats  # no value in a column of x is larger
    position: Ints  # of each of the sample's rows


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Zeros that a CPU device can use in place."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    skip = -memory.__array_interface__["data"][0] % _ALIGNMENT
    return np.ndarray(shape, dtype, memory, skip)


def padded(values: np.ndarray, length: int, dtype: type | None = None) -> np.ndarray:
    """An aligned copy, with zeros added at the end."""
    result = aligned_zeros((length,), dtype or values.dtype.type)
    result[: len(values)] = values
    return result


def middle(values: Floats) -> Floats:
    """A median that is one of the values, so that constants and rare indicators centre to 0."""
    return np.partition(values, len(values) // 2, axis=0)[len(values) // 2]


def _centre(x: Matrix) -> Floats:
    n, run = x.shape[0], 128
    if n <= 8 * run:
        return middle(x.rows(0, n))
    starts = np.linspace(0, n - run, 8).astype(int)
    return middle(np.concatenate([x.rows(lo, lo + run) for lo in starts]))


def largest(chunk: Floats) -> Floats:
    """The largest magnitude in each column, leaving `chunk` spoilt."""
    np.abs(chunk, out=chunk)
    if (whole := len(chunk) // _FOLD * _FOLD) and chunk.size:  # NumPy is slow over short rows
        folded = chunk[:whole].reshape(-1, _FOLD * chunk.shape[1]).max(0)
        chunk = np.concatenate([folded.reshape(_FOLD, -1), chunk[whole:]])
    return chunk.max(0)


def spread_within(x: Floats, stratum: Ints, pairs: int) -> Floats:
    """Each column's largest step over about so many pairs of neighbours that share a stratum."""
    at = np.arange(0, len(stratum) - 1, max(len(stratum) // pairs, 1))
    at = at[stratum[at] == stratum[at + 1]]
    return np.abs(x[at] - x[at + 1]).max(0, initial=0)


def between_strata(spread: Floats, reach: Floats) -> Ints:
    """The columns that vary far more between strata than within them.

    Only the variation within strata tells, and it would be lost when such a column is squared.
    Variation as small as the column's own rounding is not real, and is left to be lost.
    """
    return np.flatnonzero((spread < 1e-2 * reach) & (spread > 1e-12 * reach))


def _centre_within_strata(x: Floats, stratum: Ints, reach: Floats) -> Floats:
    """Centre, in place, the columns that vary mostly between strata."""
    columns = between_strata(spread_within(x, stratum, 4096), reach)
    if not len(columns):
        return np.zeros((1, len(reach)))
    begins = np.flatnonzero(np.diff(stratum, prepend=-1))
    middles = (begins + np.append(begins[1:], len(stratum))) // 2
    centres = np.zeros((int(stratum[-1]) + 1, len(reach)))
    for j in columns:
        centres[stratum[begins], j] = x[middles, j]
        x[:, j] -= centres[stratum, j]
        reach[j] = np.abs(x[:, j]).max()
    return centres


def sort_columns(sample: Sample, stream: Stream, length: int, width: int) -> Columns:
    """Read the design once, in order, and put each row straight into its sorted place."""
    n, p = sample.x.shape
    leaves = len(stream.row) > n
    position = np.full(2 * n, -1) if leaves else np.empty(n, np.int64)
    position[stream.row] = np.arange(len(stream.row))
    x, centre = aligned_zeros((length, width)), _centre(sample.x)
    whole_row = np.dtype((np.void, 8 * width))  # moves a row as one item
    target = x.view(whole_row)[:, 0]
    step = max(_CHUNK // width // _FOLD, 1) * _FOLD
    centres_folded = np.tile(centre, _FOLD)

    def place(lo: int) -> Floats:
        hi = min(lo + step, n)
        chunk = np.zeros((hi - lo, width)) if width > p else np.empty((hi - lo, width))
        values = sample.x.rows(lo, hi)
        if width == p and values.flags.c_contiguous and hi - lo == step:
            folded = (-1, _FOLD * p)  # NumPy is slow over short rows
            np.subtract(values.reshape(folded), centres_folded, out=chunk.reshape(folded))
        else:
            np.subtract(values, centre, out=chunk[:, :p])
        rows = chunk.view(whole_row)[:, 0]
        target.put(position[lo:hi], rows, mode="clip")
        if leaves:
            again = position[n + lo : n + hi]
            keep = slice(None) if again.min() >= 0 else again >= 0
            target.put(again[keep], rows[keep], mode="clip")
        return largest(chunk)[:p]

    reach = np.max(each(place, range(0, n, step)), axis=0)
    centres = centre[None]
    if sample.strata is not None:
        sizes = np.bincount(
            sample.strata.codes.take(stream.row, mode="wrap") if leaves else sample.strata.codes
        )
        stratum = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        centres = centres + _centre_within_strata(x[: len(stratum), :p], stratum, reach)
    offset, offset_centre = aligned_zeros((length,)), 0.0
    if sample.offset is not None:
        offset_centre = float(middle(sample.offset[:: max(n // 1024, 1)]))
        offset[: len(stream.row)] = sample.offset.take(stream.row, mode="wrap") - offset_centre
    return Columns(x, offset, centres, offset_centre, reach, position[:n])
