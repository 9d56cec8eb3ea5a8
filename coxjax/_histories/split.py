"""Cut every row at the same times, and move follow-up to another origin."""

from dataclasses import replace
from typing import Any

import numpy as np

from coxjax._design.limits import memory_bytes
from coxjax._design.messages import listing
from coxjax._errors import DataError
from coxjax._histories.clock import Clock
from coxjax._histories.frames import check_free
from coxjax._histories.merge_rows import Rows, ranks, times_of

_WORK_COLUMNS = 8  # the times, and the positions that make them


def split_rows(rows: Rows, cuts: Any, period: str | None) -> Rows:
    """`period` names a new column: 1 up to the first cut, 2 up to the second, and so on."""
    check_free(rows.taken, [] if period is None else [period])
    times = rows.clock.points(cuts, "cuts")
    start, stop, rank = ranks(rows.start, rows.stop, times)
    rank, distinct = np.unique(rank, return_index=True)
    first = np.searchsorted(rank, start, side="right")
    pieces = np.searchsorted(rank, stop) - first + 1
    _check_size(int(pieces.sum()), rows.columns.shape[1])

    parent = np.repeat(np.arange(len(pieces)), pieces)
    heads = np.cumsum(pieces) - pieces
    passed = np.arange(len(parent)) + (first - heads)[parent]  # the cuts at or before each piece
    begins = np.append(np.nan, times[distinct])[passed]
    begins[heads] = rows.start
    return rows.cut(parent, begins).adding({} if period is None else {period: passed + 1})


def _check_size(n: int, width: int) -> None:
    needed = 8 * n * (2 * width + _WORK_COLUMNS)
    if needed > (available := memory_bytes()):
        raise DataError(
            f"These cuts make {n:,} rows, which need {needed / 1e9:,.1f} GB: the limit is this "
            f"machine's {available / 1e9:,.1f} GB of memory. Use fewer cuts or columns."
        )


def since_origin(rows: Rows, origin: Any) -> Rows:
    """The times as numbers since `origin`: a column, one time, or None for the subject's entry."""
    if origin is None or (isinstance(origin, str) and origin == rows.entry):
        zero = rows.entries()[rows.subject]
    else:
        zero = times_of(rows.columns, rows.clock, origin, "origin")
    moves = (np.diff(zero) != 0) & (np.diff(rows.subject) == 0)
    if moves.any():
        raise DataError(
            f"`{origin}` changes within `{rows.id}` "
            f"{listing(rows.ids[np.unique(rows.subject[1:][moves])])}. Give each subject one origin."
        )
    start, stop = (rows.clock.elapsed(times - zero) for times in (rows.start, rows.stop))
    return replace(rows, clock=Clock("numbers", rows.names[1]), start=start, stop=stop)
