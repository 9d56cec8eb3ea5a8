"""The rows of files in the order in which they join the risk set."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from coxjax._streaming.design import Chunk, ScannedDesign
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.sort_records import Columns, sorted_records
from coxjax._typing import Bools, Floats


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

    Args:
        share: (k, m) gives the k-th of m consecutive, about equal runs of the stream. Positions
            with one stratum and exactly one time stay together, so a share may be empty.
        x, cluster: As for `ScannedDesign.chunks`.
    """
    assert share == (0, 1)
    entries = (e for chunk in design.chunks(x=x, cluster=cluster) for e in _entries(chunk))
    by = [*(["stratum"] if design.strata is not None else []), "-time"]
    for columns in sorted_records(entries, by, scratch):
        absent: dict[str, Any] = {field.name: None for field in fields(SortedChunk)}
        yield SortedChunk(**(absent | columns))


def sorted_times(design: ScannedDesign, scratch: Scratch) -> Iterator[Floats]:
    """Every distinct stop or start time, whatever its stratum, from late to early."""
    times = (
        {"time": np.unique(time)}
        for chunk in design.chunks(x=False)
        for time in (chunk.stop, chunk.start)
        if time is not None
    )
    for columns in sorted_records(times, ["-time"], scratch):
        yield columns["time"]


def _entries(chunk: Chunk) -> Iterator[Columns]:
    columns = {name: values for name, values in vars(chunk).items() if values is not None}
    if chunk.start is None:
        yield columns | {"time": chunk.stop}
    else:
        no = np.zeros(len(chunk.stop), bool)
        yield columns | {"time": chunk.stop, "leaves": no}
        yield columns | {"time": chunk.start, "leaves": ~no, "event": no}
