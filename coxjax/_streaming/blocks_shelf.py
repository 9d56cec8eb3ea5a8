"""Groups of arrays in one scratch file."""

import errno
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

_ALIGNMENT = 64  # bytes; a CPU device reads memory aligned to this without copying it


class Place(NamedTuple):
    """Where a group lies, and the name, type, shape and start of each array within it."""

    start: int
    size: int
    layout: tuple[tuple[str, np.dtype, tuple[int, ...], int], ...]


class Shelf:
    """Any thread may put or get. Nothing is mapped, as a mapped file counts as resident."""

    def __init__(self, path: Path) -> None:
        self._path, self._end, self._lock = path, 0, threading.Lock()
        path.touch()

    def put(self, arrays: Mapping[str, np.ndarray], over: Place | None = None) -> Place:
        """Write at the end, or over a group with the same shapes."""
        size, layout = 0, []
        for name, values in arrays.items():
            start = size + -size % _ALIGNMENT if values.size else 0
            layout.append((name, values.dtype, values.shape, start))
            size = max(size, start + values.nbytes)
        if over is None:
            with self._lock:
                over, self._end = Place(self._end, size, tuple(layout)), self._end + size
        with self._path.open("r+b") as file:
            for values, (*_, start) in zip(arrays.values(), layout, strict=True):
                file.seek(over.start + start)
                file.write(values.ravel().view(np.uint8).data)
        return over

    def get(self, place: Place) -> dict[str, np.ndarray]:
        """The arrays that were put there, aligned."""
        memory = np.empty(place.size + _ALIGNMENT, np.uint8)
        memory = memory[-memory.ctypes.data % _ALIGNMENT :][: place.size]
        with self._path.open("rb") as file:
            file.seek(place.start)
            if file.readinto(memory.data) != place.size:
                raise OSError(errno.EIO, f"The scratch file {self._path} has been cut short.")
        return {
            name: np.ndarray(shape, dtype, memory, start)
            for name, dtype, shape, start in place.layout
        }

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)
