"""Keep compiled code between runs, in the user's cache folder.

JAX reads and writes the entries. It does not write them atomically, replace a damaged one or, with
every compressor, notice the damage; and it bounds the folder only with another package. So each
entry gets a checksum after the run that wrote it, and is checked before the next.
"""

import os
import platform
import sys
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 64 << 20
_ENTRIES = "*-cache"
_TROUBLE = r"Error (reading|writing) persistent compilation cache"
_SETTINGS = {
    "jax_persistent_cache_min_compile_time_secs": 0,  # a run compiles many small programs
    "jax_persistent_cache_min_entry_size_bytes": -1,
}


@contextmanager
def compiled_code_kept(wanted: bool) -> Iterator[None]:
    """Use the cache inside the block, if that is wanted and possible. It never fails a run."""
    before = jax.config.values
    folder = _prepared() if wanted and not before["jax_compilation_cache_dir"] else None
    if folder is None:
        yield
        return
    settings = _SETTINGS | {"jax_compilation_cache_dir": str(folder)}
    before = {name: before[name] for name in settings}
    _configure(settings)
    show, troubles = warnings.showwarning, []

    def note(message: Warning | str, *more: object, **others: object) -> None:
        if "persistent compilation cache" in str(message):
            troubles.append(message)
        else:
            show(message, *more, **others)  # type: ignore[arg-type]

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _TROUBLE)
            warnings.showwarning = note
            yield
    finally:
        _configure(before)
        with suppress(OSError):  # another run may be tidying too
            _tidy(folder, trusted=not troubles)


def location() -> Path | None:
    """The folder that the user has chosen, or else the system's usual one. None if it is off."""
    if chosen := os.environ.get("COXJAX_CACHE"):
        return None if chosen.lower() == "off" else Path(chosen).expanduser().absolute()
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(base, "coxjax")
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local", "coxjax")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "coxjax"


def _configure(settings: Mapping[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _prepared() -> Path | None:
    """This processor's folder, holding only sound entries; None if it cannot be used."""
    with suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder
        if (root := location()) is None:
            return None
        folder = root / f"compiled-{_processor():08x}"
        for each in (root, folder):
            each.mkdir(0o700, parents=True, exist_ok=True)
            if not _is_private(each):
                return None
        for entry in folder.glob(_ENTRIES):
            if not _is_sound(entry):
                _remove(entry)
        return folder
    return None


def _processor() -> int:
    """Machines that share a home folder may not run each other's code."""
    text = platform.machine()
    try:
        with open("/proc/cpuinfo", errors="replace") as lines:
            text += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        text += platform.processor()
    return zlib.crc32(text.encode())


def _is_private(folder: Path) -> bool:
    """Entries are machine code, so whoever can write them can run anything as this user."""
    if sys.platform == "win32":
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _seal(entry: Path) -> Path:
    return entry.with_name(f"{entry.name}.crc")


def _checksum(entry: Path) -> bytes:
    return b"%08x" % zlib.crc32(entry.read_bytes())


def _is_sound(entry: Path) -> bool:
    try:
        return _seal(entry).read_bytes() == _checksum(entry)
    except OSError:
        return False


def _remove(entry: Path) -> None:
    entry.unlink(missing_ok=True)
    _seal(entry).unlink(missing_ok=True)


def _tidy(folder: Path, *, trusted: bool) -> None:
    """Seal the new entries, or start afresh after any trouble. Then drop the oldest excess."""
    for entry in folder.glob(_ENTRIES):
        if not trusted:
            _remove(entry)
        elif not _seal(entry).exists():
            _seal(entry).write_bytes(_checksum(entry))
    entries = [(entry.stat(), entry) for entry in folder.parent.glob(f"compiled-*/{_ENTRIES}")]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime_ns):
        total += status.st_size
        if total > MAX_BYTES:
            _remove(entry)
