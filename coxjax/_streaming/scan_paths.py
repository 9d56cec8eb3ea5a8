"""From the paths and folders that a user gives to a list of Parquet files."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from coxjax._errors import DataError
from coxjax._streaming.scan_tables import current_files, table_kind

_SUFFIXES = (".parquet", ".parq", ".pq")
_MAGIC = b"PAR1\x15"  # with the first byte of a header, which text that begins so would lack


def is_parquet(path: Path) -> bool:
    """By its name, so that a damaged file is reported, or else by its first bytes."""
    if path.suffix.lower() in _SUFFIXES:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def find_files(source: Any) -> list[str]:
    """Absolute paths, in the order given; a folder's files in the order of their names."""
    given = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(given, list | tuple) or not all(
        isinstance(entry, str | os.PathLike) for entry in given
    ):
        raise ValueError(
            f"scan_parquet takes a path or a list of paths, not {type(source).__name__}."
        )
    if not given:
        raise DataError("The list of Parquet files is empty.")
    found: dict[Path, str] = {}
    for entry in given:
        try:
            for path in _expand(entry):
                if path.resolve() in found:
                    raise DataError(
                        f"{str(path)!r} is given twice. List it once, or its rows would repeat."
                    )
                found[path.resolve()] = str(path)
        except OSError as error:
            raise DataError(f"Cannot read {error.filename!r}: {error.strerror}.") from None
    return list(found.values())


def _expand(entry: "str | os.PathLike[str]") -> list[Path]:
    path, name = Path(entry).expanduser().absolute(), os.fspath(entry)
    if name and path.is_file():
        return [path]
    if not name or not path.is_dir():
        raise DataError(
            f"There is no file or folder {name!r}. Give local paths, without wildcards."
        )
    files = _within(path)
    for above in path.resolve().parents:  # as when one partition of a table is given
        if table_kind(above):
            live = {file.resolve() for file in _within(above)}
            files = [file for file in files if file.resolve() in live]
            break
    if not files:
        raise DataError(f"The folder {name!r} holds no Parquet files.")
    return files


def _within(folder: Path) -> list[Path]:
    files, kind = list(_listed(folder)), table_kind(folder)
    return current_files(folder, kind, files) if kind else files


def _listed(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "_")):  # writers' summaries and unfinished work
            continue
        if path.is_dir():
            yield from _within(path)
        elif is_parquet(path):
            yield path
