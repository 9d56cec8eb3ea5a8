"""A private folder for working files, which is removed however the work ends."""

import errno
import itertools
import os
import shutil
import signal
import tempfile
import threading
import weakref
from pathlib import Path
from types import FrameType, TracebackType
from typing import Self

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_REMEDY = "Choose another folder with scan_parquet(..., scratch=folder) or --scratch."
# Ctrl-C raises an exception. These end the process without one, unless somebody handles them.
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_open: "weakref.WeakSet[Scratch]" = weakref.WeakSet()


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
