"""Compiled kernels, kept between processes in the user's cache folder.

An entry is machine code, so only a folder and files that no one else can write are used. Each is
written whole under a checksum. Any trouble with the cache costs a compilation, and nothing else.
"""

import hashlib
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

MAX_BYTES = 128 << 20
SOURCES = "_core", "_engine"  # the packages whose kernels are kept: their text is part of each key
_CHECKSUM = 32  # bytes

_wanted = True


@contextmanager
def unless(off: bool) -> Iterator[None]:
    """Neither read nor write the cache inside the block, in any thread, if it is to be `off`."""
    global _wanted
    before, _wanted = _wanted, _wanted and not off
    try:
        yield
    finally:
        _wanted = before


def kept(key: str, build: Callable[[], Any]) -> Any:
    """The executable for this key: from the cache, or else what `build` compiles."""
    if (folder := _folder()) is None:
        return build()
    settings = jax.config.values
    flags = [
        settings.get(f"jax_{name}")
        for name in ("disable_most_optimizations", "default_matmul_precision")
    ]
    name = repr((key, _machine(), flags, os.environ.get("XLA_FLAGS")))
    entry = folder / f"{hashlib.sha256(name.encode()).hexdigest()[:40]}.kernel"
    with suppress(Exception):  # whatever a missing or foreign entry raises
        return _read(entry)
    compiled = build()
    with suppress(Exception):  # a full or read-only disk, or an executable that JAX cannot write
        _write(entry, pickle.dumps(serialize_executable.serialize(compiled)))
        _drop_oldest(folder)
    return compiled


def location() -> Path | None:
    """The folder that the user has chosen, or else the system's usual one. None if it is off."""
    if chosen := os.environ.get("COXJAX_CACHE"):
        return None if chosen.lower() == "off" else Path(chosen).expanduser().absolute()
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(base, "coxjax")
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local", "coxjax")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "coxjax"


def _folder() -> Path | None:
    with suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder
        if _wanted and (root := location()) is not None:
            for each in (root, folder := root / "kernels"):
                each.mkdir(0o700, parents=True, exist_ok=True)
                if not _is_private(each.stat()):
                    return None
            return folder
    return None


def _is_private(status: os.stat_result) -> bool:
    """Whoever can write an entry can run anything as this user."""
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


@cache
def _machine() -> str:
    """What the code depends on. Machines that share a home folder may not run each other's."""
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for source in sorted(
        path
        for name in SOURCES
        for path in (package / name).rglob("*.py*")
        if "__pycache__" not in path.parts
    ):
        digest.update(source.read_bytes())
    try:
        with open("/proc/cpuinfo", errors="replace") as lines:
            processor = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        processor = platform.processor() + platform.node()
    versions = sys.version, jax.__version__, jaxlib.__version__
    return repr((digest.hexdigest(), versions, sys.platform, platform.machine(), processor))


def _seal(entry: Path, content: bytes) -> bytes:
    """It covers the name too, so that an entry serves only for its own key."""
    return hashlib.sha256(entry.name.encode() + content).digest()


def _read(entry: Path) -> Any:
    with entry.open("rb") as file:
        private = _is_private(os.fstat(file.fileno()))
        seal, content = file.read(_CHECKSUM), file.read()
    if not private or seal != _seal(entry, content):
        raise OSError(f"{entry} cannot be trusted")
    with suppress(OSError):
        os.utime(entry)  # it is the least recently used that go
    return serialize_executable.deserialize_and_load(*pickle.loads(content))


def _write(entry: Path, content: bytes) -> None:
    handle, partial = tempfile.mkstemp(".partial", dir=entry.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_seal(entry, content) + content)
        os.replace(partial, entry)
    finally:
        Path(partial).unlink(missing_ok=True)


def _drop_oldest(folder: Path) -> None:
    entries = []
    for entry in os.scandir(folder):
        with suppress(OSError):  # another process may be tidying too
            if entry.name.endswith((".kernel", ".partial")):
                entries.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MAX_BYTES:
            Path(path).unlink(missing_ok=True)
