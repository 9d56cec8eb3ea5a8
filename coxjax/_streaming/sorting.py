"""The rows of files in the order in which they join the risk set.

The engine's rule for tied times is applied to times that are never all in memory.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from coxjax._engine.counts import empty_intervals
from coxjax._engine.times import is_residue, near_ties, residue_limit
from coxjax._streaming.design import Chunk, ScannedDesign
from coxjax._streaming.external_sort import Columns, sorted_records
from coxjax._streaming.scratch import Scratch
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


@dataclass(frozen=True)
class NearTies:
    """The runs of times that differ only by rounding, in rising order. Exact ties need none."""

    early: Floats
    late: Floats
    value: Floats  # what stands for the run

    def merged(self, time: Floats) -> Floats:
        """The times with each run made one value."""
        lo = self.late.searchsorted(time.min())
        hi = self.early.searchsorted(time.max(), side="right")
        if lo >= hi:
            return time
        run = np.maximum(self.early[lo:hi].searchsorted(time, side="right") - 1, 0) + lo
        inside = (time >= self.early.take(run)) & (time <= self.late.take(run))
        return np.where(inside, self.value.take(run), time)


def _survey(design: ScannedDesign) -> tuple[float, float, bool, bool]:
    """The latest and earliest time, whether all are whole, and whether the files have them fall."""
    latest, earliest, whole, falling = -np.inf, np.inf, True, not design.has_start
    for chunk in design.chunks(x=False):
        for time in (chunk.stop, chunk.start):
            if time is not None:
                falling = falling and time[0] <= earliest and bool((time[1:] <= time[:-1]).all())
                whole = whole and bool((time == np.rint(time)).all())
                latest, earliest = max(latest, time.max()), min(earliest, time.min())
    return latest, earliest, whole, falling


def _find_near_ties(design: ScannedDesign, scratch: Scratch) -> NearTies:
    """The rule chains neighbours whatever their strata, so it needs all the times in one order."""
    latest, earliest, whole, falling = _survey(design)
    if whole:
        return NearTies(*np.empty((3, 0)))
    stops = (chunk.stop for chunk in design.chunks(x=False))
    limit, pairs = residue_limit(latest, earliest), []
    previous: Floats = np.empty(0)
    residue, nearest = 0.0, np.inf
    for run in stops if falling else sorted_times(design, scratch):
        time, previous = np.concatenate([previous, run]), run[-1:]
        near = near_ties(time, latest, earliest)
        pairs.append(np.stack([time[near + 1], time[near]]))
        size = np.abs(run)
        residue = size.max(where=size <= limit, initial=residue)
        nearest = size.min(where=size > limit, initial=nearest)
    early, late = np.concatenate(pairs, axis=1)[:, ::-1]
    apart = early[1:] != late[:-1]
    if len(early):
        early, late = early[np.append(True, apart)], late[np.append(apart, True)]
    runs = np.stack([early, late, early])  # the earliest stands for the rest
    if residue and nearest < np.inf and is_residue(residue, nearest):
        zero = [[-residue], [residue], [0.0]]
        runs = np.hstack([runs[:, late < -residue], zero, runs[:, early > residue]])
    return NearTies(*runs)


def tied_chunks(design: ScannedDesign, scratch: Scratch, **options: Any) -> Iterator[SortedChunk]:
    """`sorted_chunks`, in whose `time` tied times are equal. Empty intervals raise at the end."""
    ties = _find_near_ties(design, scratch)
    empty, first = 0, np.empty(0, np.int64)
    for chunk in sorted_chunks(design, scratch, **options):
        if len(ties.value):
            chunk = replace(chunk, time=ties.merged(chunk.time))
            if chunk.leaves is not None:
                rows = chunk.row[chunk.leaves & (ties.merged(chunk.stop) == chunk.time)]
                empty, first = empty + len(rows), np.sort(np.append(first, rows))[:5]
        yield chunk
    if empty:
        raise empty_intervals(empty, first)
