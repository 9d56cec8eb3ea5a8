"""Arrays in a few sizes, so that compiled code is reused, and aligned for a device to read."""

import math

import numpy as np

SMALL = 4096  # rows; up to here compiling costs far more than any padding
_ALIGNMENT = 64  # bytes; a CPU device reads memory aligned to this without copying it


def bucket(size: int, least: int, steps: int = 1) -> int:
    """Round up to one of `steps` sizes between each power of two and the next."""
    unit = max((1 << (max(size, least) - 1).bit_length()) // (2 * steps), 1)
    return -(-max(size, least) // unit) * unit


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
