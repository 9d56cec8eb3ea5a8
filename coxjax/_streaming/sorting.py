"""The rows of files in the order in which they join the risk set."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from coxjax._streaming.design import Chunk, ScannedDesign
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.sort_records import Columns, sorted_records
from coxjax._typing import Bools, Floats

_SAMPLE = 1 << 16  # rows whose keys decide where shares begin

_Key = tuple[int, float]  # a stratum and minus a time, which rises along the stream


@dataclass(frozen=True)
class SortedChunk(Chunk):
    """Some positions of the stream, never none. `event` is False where a row leaves."""

    time: Floats  # `stop`, or `start` where the row leaves; near ties are not merged
    leaves: Bools | None  # None without start times


def sorted_chunks(
    design: ScannedDesign,
    scratch: Scratch,
    *,
    share: tuple[int, int] = (0, 1),
    x: bool = True,
    cluster: str | None = None,
) -> Iterator[SortedChunk]:
    """The stream: by stratum, from late to early, with each (start, stop] row a second time.

    At exactly equal times, rows join before any leave, and each do so in the files' order. Files
    that are in this order already are not sorted, and use no scratch.

    Args:
        share: (k, m) gives the k-th of m consecutive, about equal runs of the stream. Positions
            with one stratum and exactly one time stay together, so a share may be empty.
        x, cluster: As for `ScannedDesign.chunks`.
    """
    bounds = _bounds(design, *share)
    rows = None
    if share[1] > 1:
        rows = _rows_within(design, bounds)
        if not rows:
            return
    entries = _entries(design.chunks(x=x, rows=rows, cluster=cluster), bounds)
    if design.has_start or not _in_order(_entries(design.chunks(x=False, rows=rows), bounds)):
        used = {"stratum": design.strata is not None, "-time": True, "leaves": design.has_start}
        entries = sorted_records(entries, [key for key in used if used[key]], scratch)
    absent: dict[str, Any] = dict.fromkeys(field.name for field in fields(SortedChunk))
    for columns in entries:
        yield SortedChunk(**(absent | {"stop": columns["time"]} | columns))


def sorted_times(design: ScannedDesign, scratch: Scratch) -> Iterator[Floats]:
    """Every distinct stop or start time, whatever its stratum, from late to early."""
    times = (
        {"time": np.unique(columns["time"])[::-1]} for columns in _entries(design.chunks(x=False))
    )
    last = np.inf
    for columns in sorted_records(times, ["-time"], scratch):
        time = columns["time"]
        new = time[time < np.append(last, time[:-1])]
        if len(new):
            last = new[-1]
            yield new


def _entries(
    chunks: Iterable[Chunk], bounds: tuple[_Key | None, _Key | None] = (None, None)
) -> Iterator[Columns]:
    """The positions from the first bound to just before the second, in the files' order."""
    low, high = bounds
    for chunk in chunks:
        for columns in _ends(chunk):
            if low is not None or high is not None:
                keep = np.ones(len(chunk.stop), bool) if low is None else ~_before(columns, low)
                if high is not None:
                    keep &= _before(columns, high)
                if not keep.all():
                    columns = {name: values[keep] for name, values in columns.items()}
            if len(columns["time"]):
                yield columns


def _ends(chunk: Chunk) -> list[Columns]:
    columns = {f.name: v for f in fields(Chunk) if (v := getattr(chunk, f.name)) is not None}
    if chunk.start is None:
        columns["time"] = columns.pop("stop")
        return [columns]
    no = np.zeros(len(chunk.stop), bool)
    return [
        columns | {"time": chunk.stop, "leaves": no},
        columns | {"time": chunk.start, "leaves": ~no, "event": no},
    ]


def _key(columns: Columns, position: int) -> _Key:
    stratum = int(columns["stratum"][position]) if "stratum" in columns else 0
    return stratum, -float(columns["time"][position])


def _before(columns: Columns, key: _Key) -> Bools:
    stratum = columns.get("stratum", 0)
    return (stratum < key[0]) | ((stratum == key[0]) & (columns["time"] > -key[1]))


def _in_order(entries: Iterable[Columns]) -> bool:
    """Looks at every key, but stops at the first that is out of place."""
    last: _Key = (-1, 0.0)
    for columns in entries:
        time, stratum = columns["time"], columns.get("stratum")
        follows = time[1:] <= time[:-1]
        if stratum is not None:
            follows = np.where(stratum[1:] == stratum[:-1], follows, stratum[1:] > stratum[:-1])
        if _key(columns, 0) < last or not follows.all():
            return False
        last = _key(columns, -1)
    return True


def _bounds(design: ScannedDesign, k: int, m: int) -> tuple[_Key | None, _Key | None]:
    """The keys at which share k and the next begin. Every process draws the same sample."""
    assert 0 <= k < m
    if m == 1:
        return None, None
    if design.n_rows <= _SAMPLE:
        drawn = np.arange(design.n_rows)
    else:
        drawn = np.sort(np.random.default_rng(0).integers(design.n_rows, size=_SAMPLE))
    keys: list[_Key] = []
    seen = 0
    for chunk in design.chunks(x=False):
        begin, end = np.searchsorted(drawn, [seen, seen + len(chunk.stop)])
        keys += [_key(columns, i) for columns in _ends(chunk) for i in drawn[begin:end] - seen]
        seen += len(chunk.stop)
    keys.sort()
    low, high = (keys[len(keys) * j // m] if 0 < j < m else None for j in (k, k + 1))
    return low, high


def _rows_within(design: ScannedDesign, bounds: tuple[_Key | None, _Key | None]) -> range:
    """The stretch of the files that holds a share. Covariates outside it need not be read."""
    first, last = np.iinfo(np.int64).max, -1
    for columns in _entries(design.chunks(x=False), bounds):
        first, last = min(first, int(columns["row"][0])), max(last, int(columns["row"][-1]))
    return range(first, last + 1)
