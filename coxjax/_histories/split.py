"""Cut every row at the same times, and move follow-up to another origin."""

from dataclasses import replace
from typing import Any

import numpy as np

from coxjax._errors import DataError, listing
from coxjax._histories.clock import Clock
from coxjax._histories.frames import check_free
from coxjax._histories.layout import copies, per_row
from coxjax._histories.merge_rows import Rows, ranks


def split_rows(rows: Rows, cuts: Any, period: str | None) -> Rows:
    """`period` names a new column: 1 up to the first cut, 2 up to the second, and so on."""
    check_free(rows.taken, [] if period is None else [period])
    times = rows.clock.points(cuts, "cuts")
    start, stop, rank = ranks(rows.start, rows.stop, times)
    rank, distinct = np.unique(rank, return_index=True)
    first = np.searchsorted(rank, start, side="right")
    pieces = np.searchsorted(rank, stop) - first + 1
    parent, piece = copies(pieces, 2 * rows.columns.shape[1], "Use fewer cuts or columns.")
    passed = first[parent] + piece  # the cuts at or before each piece
    begins = np.append(np.nan, times[distinct])[passed]
    begins[piece == 0] = rows.start
    return rows.cut(parent, begins).adding({} if period is None else {period: passed + 1})


def since_origin(rows: Rows, origin: Any) -> Rows:
    """The times as numbers since `origin`: a column, one time, or None for the subject's entry."""
    if origin is None or (isinstance(origin, str) and origin == rows.entry):
        zero = rows.entries()[rows.subject]
    elif rows.moved and isinstance(origin, str):
        raise ValueError(
            f"The times count from a new origin already, but `{origin}` does not. Call since() "
            "once, on the history as it was before."
        )
    else:
        zero = per_row(rows.columns, rows.clock, origin, "origin")
    moves = (np.diff(zero) != 0) & (np.diff(rows.subject) == 0)
    if moves.any():
        raise DataError(
            f"`{origin}` changes within `{rows.id}` "
            f"{listing(rows.ids[np.unique(rows.subject[1:][moves])])}. Give a subject one origin."
        )
    start, stop = (rows.clock.elapsed(times - zero) for times in (rows.start, rows.stop))
    clock = Clock("numbers", rows.names[1])
    return replace(rows, clock=clock, start=start, stop=stop, moved=True)
