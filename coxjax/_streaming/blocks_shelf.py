"""Groups of arrays in one scratch file."""

import errno
import gc
import mmap
import os
import sys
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
    """Any thread may put or get. The file is never mapped whole, as that counts as resident."""

    def __init__(self, path: Path) -> None:
        self._path, self._end, self._lock = path, 0, threading.Lock()
        path.touch()
        self.last = threading.local()  # where each thread may keep what it last viewed
        # Windows and network file systems cannot remove a file while some of it is mapped.
        self._maps = sys.platform == "linux" and os.major(path.stat().st_dev) != 0

    def put(self, arrays: Mapping[str, np.ndarray], over: Place | None = None) -> Place:
        """Write at the end, or over a group with the same shapes."""
        size, layout = 0, []
        for name, values in arrays.items():
            start = size + -size % _ALIGNMENT if values.size else 0
            layout.append((name, values.dtype, values.shape, start))
            size = max(size, start + values.nbytes)
        if over is None:
            with self._lock:
                over = Place(self._end + -self._end % _ALIGNMENT, size, tuple(layout))
                self._end = over.start + size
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
                raise self._cut_short()
        return _arrays(place, memory)

    def view(self, place: Place) -> dict[str, np.ndarray]:
        """As `get`, but not to be written to. On a local disk it saves a copy."""
        if not (self._maps and place.size):
            return self.get(place)
        skip = place.start % mmap.ALLOCATIONGRANULARITY
        with self._path.open("rb") as file:
            if os.fstat(file.fileno()).st_size < place.start + place.size:
                raise self._cut_short()
            try:
                memory = mmap.mmap(
                    file.fileno(),
                    skip + place.size,
                    flags=mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0),
                    prot=mmap.PROT_READ,
                    offset=place.start - skip,
                )
            except OSError:  # not every file system maps
                return self.get(place)
        return _arrays(place, np.frombuffer(memory, np.uint8, offset=skip))

    def _cut_short(self) -> OSError:
        return OSError(errno.EIO, f"The scratch file {self._path} has been cut short.")

    def remove(self) -> None:
        self.last = threading.local()  # a mapping would hold on to the disk space
        gc.collect(0)  # which is when JAX lets go of the memory that it borrowed
        self._path.unlink(missing_ok=True)


def _arrays(place: Place, memory: np.ndarray) -> dict[str, np.ndarray]:
    return {
        name: np.ndarray(shape, dtype, memory, start) for name, dtype, shape, start in place.layout
    }
