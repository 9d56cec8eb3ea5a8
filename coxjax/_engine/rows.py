"""The likelihood's one sort: rows in the order in which they join the risk sets."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from coxjax._design.sample import Sample
from coxjax._engine.counts import refuse_empty_intervals
from coxjax._engine.fine_gray import StayingRows, staying_rows
from coxjax._engine.times import Ordering, order_times, stable_order
from coxjax._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class SortedRows:
    """Rows by stratum and from late to early, so that their event times never decrease.

    Going back in time, a (start, stop] row leaves the risk set at its start. It then appears a
    second time, with its weight negated, so that one running sum serves every kind of data.
    """

    row: Ints  # the sample's row; the sample's length is added where the row leaves
    event_time: Ints
    weight: Floats  # weight times frequency; 0 for a row that is in no risk set
    event: Bools
    last: (
        Ints | None
    )  # by the sample's row: the last event time where it is at risk, if any row leaves
    time: Floats  # this and the rest are by event time
    stratum: Ints
    restart: Bools
    events: Floats  # their weight
    deaths: Floats  # their number
    staying: StayingRows | None = None  # in Fine and Gray's risk sets, after a competing event

    @property
    def length(self) -> int:
        """The number of positions."""
        return len(self.row)

    def place(self, values: np.ndarray) -> np.ndarray:
        """The values of the sample's rows, by position."""
        return values.take(self.row, axis=0, mode="wrap")

    def reweighted(self, weight: Floats, copies: Floats) -> "SortedRows":
        """The same rows with these weights, and this many events at each position."""
        events, deaths = (
            np.bincount(self.event_time, v * self.event, len(self.time)) for v in (weight, copies)
        )
        return replace(
            self, weight=weight, events=events.astype(float), deaths=deaths.astype(float)
        )


def _with_entries(
    sample: Sample, order: Ordering, event_time: Ints, ends: Ints
) -> tuple[Bools, Bools, Bools, Ints]:
    """Which positions are needed and which are ever at risk; the restarts; the last event times."""
    n = len(sample.stop)
    assert sample.start is not None
    by_row = np.empty(2 * n, event_time.dtype)
    by_row[order.row] = event_time
    first, after = by_row[:n], by_row[n:]
    covers = after > first
    near = 1e-9 * max(order.time.max(), -order.time.min())
    if (sample.stop - sample.start).min() <= near or (sample.event > covers).any():
        time = np.empty(2 * n)
        time[order.row] = order.time
        refuse_empty_intervals(sample, time[:n] == time[n:])
    at_risk, leaves = np.tile(covers, 2).take(order.row), order.row >= n
    # Starting afresh whenever the risk set empties spares those subtractions and their rounding.
    joined, left = (
        np.cumsum(at_risk & kind, dtype=event_time.dtype).take(ends) for kind in (~leaves, leaves)
    )
    restart = np.concatenate([[True], left[1:] == joined[:-1], [True]])
    return ~leaves | (at_risk & ~restart.take(event_time)), at_risk, restart[:-1], after - 1


def order_ends(sample: Sample) -> Ordering:
    """Sort the stop times together with any start times, whose rows are numbered after them."""
    time = sample.stop
    strata = None if sample.strata is None else sample.strata.codes
    if sample.start is not None:
        time = np.concatenate([time, sample.start])
        strata = None if strata is None else np.tile(strata, 2)
    return order_times(time, strata)


def number_event_times(
    event: Bools, ends: Ints, also: Bools | None = None
) -> tuple[Ints, Ints, Floats]:
    """Each position's event time; and each event time's last position and number of events.

    `ends` are the last positions of the times. Those with an event end an event time, and `also`
    others.
    """
    index: type[np.signedinteger] = np.int32 if len(event) < 2**31 else np.int64
    count = np.diff(np.cumsum(event, dtype=index).take(ends), prepend=index(0))
    closing = np.flatnonzero(count > 0 if also is None else (count > 0) | also)
    ends, begins = ends.take(closing), np.zeros(len(event) + 1, index)
    begins[ends + 1] = 1
    return np.cumsum(begins[:-1], dtype=index), ends, count.take(closing).astype(np.float64)


def sort_rows(sample: Sample, order: Ordering | None = None) -> SortedRows:
    """Find the risk sets of a sample that has at least one event. `order` is its `order_ends`."""
    n, event = len(sample.stop), sample.event
    if sample.start is not None:
        event = np.concatenate([event, np.zeros(n, bool)])
    order = order_ends(sample) if order is None else order
    row, event = order.row, event.take(order.row)

    event_time, ends, count = number_event_times(
        event, np.flatnonzero(np.append(order.new_time[1:], True))
    )
    event_times = len(ends)
    stratum: Ints = (
        np.zeros(event_times, np.int8) if order.stratum is None else order.stratum.take(ends)
    )

    last = None
    if sample.start is None:
        restart = np.append(True, stratum[1:] != stratum[:-1])
        at_risk = event_time < event_times
        if order.stratum is not None:
            at_risk &= stratum.take(event_time, mode="clip") == order.stratum
        weight = at_risk.astype(np.float64)
    else:
        needed, at_risk, restart, last = _with_entries(sample, order, event_time, ends)
        if not needed.all():
            row, event_time, event, at_risk = (
                row[needed],
                event_time[needed],
                event[needed],
                at_risk[needed],
            )
        weight = (at_risk * (1 - 2 * (row >= n).view(np.int8))).astype(np.float64)
        last = last if len(row) > n else None
    np.minimum(event_time, event_times - 1, out=event_time)

    rows = SortedRows(
        row, event_time, weight, event, last, order.time.take(ends), stratum, restart, count, count
    )
    if sample.competing is not None:
        rows = replace(rows, staying=staying_rows(sample, sample.competing, order))
    return _weighted(rows, sample)


def rows_by_stratum(sample: Sample) -> SortedRows:
    """For a family without risk sets: every row once, and one event time, NaN, per stratum."""
    n, strata = len(sample.stop), sample.strata
    codes, count = (np.zeros(n, int), 1) if strata is None else (strata.codes, len(strata.labels))
    row, events = stable_order(codes), np.bincount(codes, sample.event, count).astype(float)
    by_row: Any = row, codes[row].astype(np.int32), np.ones(n), sample.event[row], None
    by_event_time: Any = (
        np.full(count, np.nan),
        np.arange(count),
        np.ones(count, bool),
        events,
        events,
    )
    return _weighted(SortedRows(*by_row, *by_event_time), sample)


def _weighted(rows: SortedRows, sample: Sample) -> SortedRows:
    if sample.frequencies is None and sample.weights is None:
        return rows
    return rows.reweighted(rows.weight * rows.place(sample.case_weights), rows.place(sample.copies))


class AtRisk(NamedTuple):
    """The rows that are in some risk set, in the stream's order."""

    position: Ints  # in the stream
    first: Ints  # this and the next are event times
    last: Ints


def at_risk(stream: SortedRows) -> AtRisk:
    """A row that never leaves stays until the next restart, which may come within its stratum."""
    position = np.flatnonzero(stream.weight > 0)
    first = stream.event_time[position]
    if stream.last is not None:
        return AtRisk(position, first, stream.last[stream.row[position]])
    restarts = np.append(np.flatnonzero(stream.restart), len(stream.restart))
    return AtRisk(position, first, restarts[np.cumsum(stream.restart)[first]] - 1)
