"""The engine's rule for tied times, applied to times that are never all in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from coxjax._engine.counts import empty_intervals
from coxjax._engine.times import is_residue, near_ties, residue_limit
from coxjax._streaming.design import ScannedDesign
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.sorting import SortedChunk, sorted_chunks, sorted_times
from coxjax._typing import Floats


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


def find_near_ties(design: ScannedDesign, scratch: Scratch) -> NearTies:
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


def tied_chunks(
    design: ScannedDesign,
    scratch: Scratch,
    *,
    share: tuple[int, int] = (0, 1),
    x: bool = True,
    cluster: str | None = None,
) -> Iterator[SortedChunk]:
    """`sorted_chunks`, in whose `time` tied times are equal. Empty intervals raise at the end."""
    ties = find_near_ties(design, scratch)
    empty, first = 0, np.empty(0, np.int64)
    for chunk in sorted_chunks(design, scratch, share=share, x=x, cluster=cluster):
        if len(ties.value):
            chunk = replace(chunk, time=ties.merged(chunk.time))
            if chunk.leaves is not None:
                rows = chunk.row[chunk.leaves & (ties.merged(chunk.stop) == chunk.time)]
                empty, first = empty + len(rows), np.sort(np.append(first, rows))[:5]
        yield chunk
    if empty:
        raise empty_intervals(empty, first)
