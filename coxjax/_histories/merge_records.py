"""Timed records from another table, and where they fall in follow-up.

A subject and the rank of a time make one integer key, so that every question about all subjects
is one search in a sorted array.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxjax._curves.running import order_by
from coxjax._errors import DataError, listing
from coxjax._histories.frames import column
from coxjax._histories.merge_reading import listed_names
from coxjax._histories.merge_rows import Rows, ranks
from coxjax._typing import Bools, Floats, Ints

PLACES = ("early", "late", "gap", "within", "boundary", "leading", "trailing")
COUNTS = (*PLACES, "tied", "unknown_id", "missing")
_EARLY, _LATE, _GAP, _WITHIN, _BOUNDARY, _LEADING, _TRAILING = range(len(PLACES))


@dataclass(frozen=True)
class Placed:
    """Usable records by subject and time, beside the follow-up that has been cut at them."""

    rows: Rows
    start_key: Ints
    stop_key: Ints
    width: int  # a key is subject * width + rank
    key: Ints
    source: Ints  # each record's row in its table
    place: Ints
    unknown: Ints  # the rows of the records that have a time, but no subject here
    offered: int

    def only(self, present: Bools) -> tuple[Ints, Ints, list[int]]:
        """The keys and table rows of the records with a value, and their line of the report."""
        keep = present[self.source]
        key, unknown = self.key[keep], int(present[self.unknown].sum())
        places = np.bincount(self.place[keep], minlength=len(PLACES)).tolist()
        tied = int((key[1:] == key[:-1]).sum())
        return key, self.source[keep], [*places, tied, unknown, self.offered - len(key) - unknown]

    def latest(self, key: Ints, at: Ints) -> Ints:
        """For each row, the last of its subject's keys that is not after `at`; else -1."""
        found = np.searchsorted(key, at, side="right") - 1
        own = np.append(key, -1)[found] >= self.rows.subject * self.width
        return np.where(own, found, -1)

    def ending(self, key: Ints) -> Ints:
        """For each row, the last of the keys at its stop; else -1."""
        found = np.searchsorted(key, self.stop_key, side="right") - 1
        return np.where(np.append(key, -1)[found] == self.stop_key, found, -1)


def place_records(
    rows: Rows,
    frame: pd.DataFrame,
    id: str | None,
    time: str | Sequence[str],
    present: Bools,
    delay: Any = 0,
) -> Placed:
    """Cut the rows at the records that are `present`. Each column of `time` holds a record."""
    labels = listed_names(time)
    if not labels:
        raise ValueError("time must name at least one column.")
    lag = rows.clock.span(delay, "delay")
    times = np.concatenate([rows.clock.read(column(frame, name, "time"), name) for name in labels])
    usable = np.flatnonzero(~np.isnan(times) & np.tile(present, len(labels)))
    source = usable % len(frame) if len(labels) > 1 else usable
    subject = _subjects(rows, frame, rows.id if id is None else id)[source]
    known = subject >= 0
    unknown, source, subject, when = source[~known], source[known], subject[known], times[usable]
    when = when[known]
    if lag:  # what is known on entry is not delayed
        moment, entry = ranks(when, rows.entries())
        when = np.where(moment > entry[subject], when + lag, when)

    start, stop, rank = ranks(rows.start, rows.stop, when)
    width = int(max(stop.max(), rank.max(initial=0))) + 1
    order = order_by(subject, rank)
    key = (subject * width + rank)[order]
    start, stop = rows.subject * width + start, rows.subject * width + stop
    place, row = _places(key, start, stop, width)

    cuts = np.flatnonzero((place == _WITHIN) & (np.diff(key, append=-1) != 0))
    parent = np.repeat(np.arange(len(start)), np.bincount(row[cuts], minlength=len(start)) + 1)
    later = np.arange(len(cuts)) + row[cuts] + 1  # the pieces that begin at a cut
    begins, start, stop = rows.start[parent], start[parent], stop[parent]
    begins[later] = when[order[cuts]]
    start[later] = stop[later - 1] = key[cuts]
    pieces = rows.cut(parent, begins)
    return Placed(pieces, start, stop, width, key, source[order], place, unknown, len(times))


def _subjects(rows: Rows, frame: pd.DataFrame, id: Any) -> Ints:
    """Each record's subject, or -1."""
    ids, known = column(frame, id, "id"), rows.ids
    if ids.dtype == known.dtype == np.int64 and int(known[-1]) - int(known[0]) == len(known) - 1:
        known = pd.RangeIndex(known[0], int(known[-1]) + 1)  # found by subtraction, not by hashing
    found = known.get_indexer(pd.Index(ids))
    if (found < 0).all() and ids.notna().any():
        raise DataError(
            f"No value of `{id}` is a subject of the history: it has "
            f"{listing(ids.dropna().unique())}, and the history has {listing(rows.ids)}. Give "
            "both the same type and spelling."
        )
    return found


def _places(key: Ints, start: Ints, stop: Ints, width: int) -> tuple[Ints, Ints]:
    """Each record's place, and the last row to start before it."""
    row = np.searchsorted(start, key) - 1
    floor = key // width * width
    end, following = np.append(stop, -1)[row], np.append(start, np.iinfo(np.int64).max)[row + 1]
    opens, closes = key == following, key == end
    tests = {
        _WITHIN: key < end,
        _BOUNDARY: opens & closes,
        _LEADING: opens,
        _TRAILING: closes,
        _EARLY: end < floor,
        _LATE: following >= floor + width,
    }
    return np.select(list(tests.values()), [np.int8(code) for code in tests], np.int8(_GAP)), row


def running_totals(key: Ints, width: int, amounts: Floats | None = None) -> Any:
    """The count, or the sum of `amounts`, so far within each subject; then a 0, for position -1."""
    subject = key // width
    if amounts is None:
        return np.append(np.arange(1, len(key) + 1) - np.searchsorted(subject, subject), 0)
    # One running sum over all subjects would let a large subject swamp the next one's digits.
    return np.append(pd.Series(amounts).groupby(subject, sort=False).cumsum().to_numpy(), 0)
