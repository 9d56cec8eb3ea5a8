"""A private folder for working files, removed however the work ends, and arrays kept in one."""

import errno
import gc
import itertools
import mmap
import os
import shutil
import signal
import sys
import tempfile
import threading
import weakref
from collections.abc import Mapping
from pathlib import Path
from types import FrameType, TracebackType
from typing import NamedTuple, Self

import numpy as np

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_REMEDY = "Choose another folder with scan_parquet(..., scratch=folder) or --scratch."
# Ctrl-C raises an exception. These end the process without one, unless somebody handles them.
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_open: "weakref.WeakSet[Scratch]" = weakref.WeakSet()
_ALIGNMENT = 64  # bytes; a CPU device reads memory aligned to this without copying it


class Scratch:
    """A context manager for a new folder inside `parent`, or inside the system's temporary one.

    A full disk anywhere in the `with` block becomes an OSError that says what to do. It is known
    by its errno, so write with `file.write`: `ndarray.tofile` does not give one.
    """

    folder: Path

    def __init__(self, parent: str | os.PathLike[str] | None = None) -> None:
        self._parent = parent
        self._numbers = itertools.count()

    def __enter__(self) -> Self:
        parent = Path(tempfile.gettempdir() if self._parent is None else self._parent)
        parent = parent.expanduser().absolute()
        try:
            self.folder = Path(tempfile.mkdtemp(prefix="coxjax-", dir=parent))
        except OSError as error:
            raise type(error)(
                error.errno, f"Scratch files cannot go in {parent}: {error.strerror}. {_REMEDY}"
            ) from None
        self._finalizer = weakref.finalize(self, _remove, self.folder, os.getpid())
        _open.add(self)
        _swap_handlers(signal.SIG_DFL, _end_process)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            _remove(self.folder, os.getpid())
        finally:
            self._finalizer()  # finishes a removal that Ctrl-C cut short
            _open.discard(self)
            if not _open:
                _swap_handlers(_end_process, signal.SIG_DFL)
        if isinstance(error, OSError) and error.errno in _FULL and _REMEDY not in str(error):
            raise OSError(
                error.errno,
                f"There is no room for the scratch files in {self.folder.parent}: "
                f"{os.strerror(error.errno)}. They have been removed. {_REMEDY}",
            ) from None

    def path(self, stem: str) -> Path:
        """A name in the folder that no other call gets. Nothing is created."""
        return self.folder / f"{stem}-{next(self._numbers)}"


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() != owner:  # a forked child leaves its parent's files alone
        return
    for _ in range(5):  # another thread may be adding files
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return


def _swap_handlers(old: object, new: "signal._HANDLER") -> None:
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if signal.getsignal(number) == old:
                signal.signal(number, new)


def _end_process(number: int, frame: FrameType | None) -> None:
    """Remove the folders, and then die of the signal as the process would have."""
    for scratch in list(_open):
        scratch._finalizer()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process is not killed by its own signal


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
