"""Delta, Iceberg and Hudi tables, whose folders keep the files that an update has replaced."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from coxjax._errors import DataError, import_extra

_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError)


def table_kind(folder: Path) -> str | None:
    if (folder / "_delta_log").is_dir():
        return "Delta"
    if (folder / ".hoodie").is_dir():
        return "Hudi"
    return "Iceberg" if any(folder.glob("metadata/*.metadata.json*")) else None


def current_files(table: Path, kind: str, files: list[Path]) -> list[Path]:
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
