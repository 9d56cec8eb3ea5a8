"""A whole Parquet file as a data frame, and the files that a user's paths and folders stand for.

The folder of a Delta, Iceberg or Hudi table also keeps the files that an update has replaced.
"""

import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from coxjax._errors import DataError, import_extra
from coxjax._files.content import check_cells, guarded
from coxjax._tables.factors import CODES, restore_codes
from coxjax._tables.parquet import UNNAMED_INDEX, has_no_order, noted_codes, open_parquet, text_type

_SUFFIXES = (".parquet", ".parq", ".pq")
_MAGIC = b"PAR1\x15"  # with the first byte of a header, which text that begins so would lack
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError)


def read_parquet(raw: bytes, choose: Callable[[Sequence[str]], Any] = list) -> pd.DataFrame:
    """The chosen columns, with their stored types. A named index of pandas is a column too."""
    pa = import_extra("pyarrow")
    with guarded("Parquet"):
        file = open_parquet(pa.BufferReader(raw))
        names = [name for name in file.schema_arrow.names if not UNNAMED_INDEX.fullmatch(name)]
    chosen = set(choose(names))
    with guarded("Parquet"):
        meta = file.metadata
        groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
        rows = max(meta.num_rows, sum(group.num_rows for group in groups))
        leaves = [j for j, path in enumerate(file.reader.column_paths) if path[0] in chosen]
        size = sum(group.column(j).total_uncompressed_size for group in groups for j in leaves)
        check_cells(rows, len(leaves), size)
        table = file.reader.read_all(column_indices=leaves)
        table.validate(full=True)
        fields = list(table.schema)
        for i, field in enumerate(fields):
            if (kind := text_type(field.type)) != field.type:
                with suppress(pa.ArrowInvalid):  # bytes that are not text stay bytes
                    table = table.set_column(i, field.name, table.column(i).cast(kind))
        frame: pd.DataFrame = table.to_pandas(ignore_metadata=True, date_as_object=False)
        # As floats, which gaps would make of them, long identifiers would merge.
        exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        for i, column in enumerate(table.columns):
            if column.null_count and column.type in exact:
                frame.isetitem(i, column.to_pandas(types_mapper=exact.get))
            elif has_no_order(file, fields[i]):
                levels: Any = frame.iloc[:, i].cat
                frame.isetitem(i, levels.reorder_categories(levels.categories.sort_values()))
        if codes := noted_codes(file.schema_arrow):
            frame.attrs[CODES] = codes
            restore_codes(frame)
    return frame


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
        if _table_kind(above):
            live = {file.resolve() for file in _within(above)}
            files = [file for file in files if file.resolve() in live]
            break
    if not files:
        raise DataError(f"The folder {name!r} holds no Parquet files.")
    return files


def _within(folder: Path) -> list[Path]:
    files, kind = list(_listed(folder)), _table_kind(folder)
    return _current_files(folder, kind, files) if kind else files


def _listed(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "_")):  # writers' summaries and unfinished work
            continue
        if path.is_dir():
            yield from _within(path)
        elif is_parquet(path):
            yield path


def _table_kind(folder: Path) -> str | None:
    if (folder / "_delta_log").is_dir():
        return "Delta"
    if (folder / ".hoodie").is_dir():
        return "Hudi"
    return "Iceberg" if any(folder.glob("metadata/*.metadata.json*")) else None


def _current_files(table: Path, kind: str, files: list[Path]) -> list[Path]:
    """Those of a table's Parquet files that hold its present rows."""
    try:
        if kind == "Delta":
            return _delta(table)
        (_check_hudi if kind == "Hudi" else _check_iceberg)(table, files)
        return files
    except _DAMAGE as error:
        cause = error if isinstance(error, DataError) else "its log cannot be read"
        raise DataError(
            f"{str(table)!r} is a table in {kind} format, and {cause}, so its files may not hold "
            "its present rows. Export it as plain Parquet, or list the files to read."
        ) from None


def _delta(table: Path) -> list[Path]:
    live: dict[str, Any] = {}
    mapping = None
    for actions in _delta_steps(table / "_delta_log"):
        for action in actions:  # a step may remove a file and add it again, in either order
            if removed := action.get("remove"):
                live.pop(unquote(removed["path"]), None)
        for action in actions:
            if added := action.get("add"):
                live[unquote(added["path"])] = added.get("deletionVector")
            if about := action.get("metaData"):
                mapping = dict(about.get("configuration") or {}).get("delta.columnMapping.mode")
            if action.get("sidecar"):
                raise DataError("its checkpoint is kept in further files")
    if any(live.values()):
        raise DataError("it marks rows as deleted (deletion vectors)")
    if mapping not in (None, "none"):
        raise DataError("its columns are stored under other names (column mapping)")
    for name in live:
        if Path(name).is_absolute() or ".." in Path(name).parts or not (table / name).is_file():
            raise DataError(f"its log lists {name!r}, which is not in the folder")
    return sorted(table / name for name in live)


def _delta_steps(log: Path) -> Iterator[list[Any]]:
    """The actions of the last whole checkpoint, and of each commit after it."""
    names = sorted(path.name for path in log.iterdir())
    checkpoints: dict[tuple[int, int], list[str]] = {}
    for match in filter(None, map(_CHECKPOINT.fullmatch, names)):
        checkpoints.setdefault((int(match[1]), int(match[2] or 1)), []).append(match[0])
    last = max((key for key, parts in checkpoints.items() if len(parts) == key[1]), default=(-1, 0))
    commits = {int(m[1]): m[0] for m in map(_COMMIT.fullmatch, names) if m and int(m[1]) > last[0]}
    if not (commits or last[1]) or list(commits) != [last[0] + 1 + i for i in range(len(commits))]:
        raise DataError("its log is incomplete")
    for name in checkpoints.get(last, ()):
        with (log / name).open("rb") as source:
            file = import_extra("pyarrow.parquet").ParquetFile(source)
            wanted = ["add.path", "add.deletionVector", "metaData.configuration", "sidecar"]
            yield file.read(wanted).to_pylist()
    for name in commits.values():
        yield [json.loads(line) for line in (log / name).read_bytes().splitlines() if line.strip()]


def _check_iceberg(table: Path, files: list[Path]) -> None:
    """Its lists of files are in Avro, but its summary shows whether all the files are in use."""

    def version(path: Path) -> int:
        return int(re.findall(r"\d+", path.name)[0])

    about = json.loads(max(table.glob("metadata/*.metadata.json*"), key=version).read_bytes())
    summary = {s["snapshot-id"]: s["summary"] for s in about["snapshots"]}
    totals = summary[about["current-snapshot-id"]]
    if int(totals["total-data-files"]) != len(files) or int(totals.get("total-delete-files", 0)):
        raise DataError("it keeps replaced files or deleted rows")


def _check_hudi(table: Path, files: list[Path]) -> None:
    """A file is named by its group, a token and the commit that wrote it."""
    steps = [path.name for path in (table / ".hoodie").rglob("*commit")]
    done = {re.split(r"[._]", name)[0] for name in steps}
    groups = {(path.parent, path.name.split("_")[0]) for path in files}
    written = {path.stem.rpartition("_")[2] for path in files}
    logs = (path for path in table.rglob(".*.log.*") if ".hoodie" not in path.parts)
    if len(groups) < len(files) or any(logs) or any("replace" in name for name in steps):
        raise DataError("it keeps replaced files or a log of updates")
    if any(instant > min(done, default="") for instant in written - done):  # older are archived
        raise DataError("it holds files of an unfinished commit")
