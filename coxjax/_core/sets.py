"""Who is at risk when: the index arrays that the likelihood runs on.

Each stratum has its own event times. They are numbered from late to early, so a risk set only
grows from one to the next, and its sum is a running sum. Each row adds its risk to one *cell*: that
of the first event time where it is at risk or, if it is among several events that a tie rule must
tell apart, one of the extra cells that follow those.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Staying(NamedTuple):
    """The rows that stay in Fine and Gray's risk sets after a competing event.

    Such a row counts at a later event time with its `weight` times that event time's `factor`. So
    these rows form a second running sum, which goes forwards in time, and has a cell for each event
    time.
    """

    row: Array  # (m,) in range(n)
    cell: Array  # (m,) the first event time after its own time, counted from the last of the k
    weight: Array  # (m,) 0 for padding
    restart: Array  # (k,) bool, by cell
    factor: Array  # (k,) by event time


class RiskSets(NamedTuple):
    """Who is at risk when, as made by `risk_sets`."""

    # There are n rows and k event times, t of which have tied events. Any may be padding.
    cell: Array  # (n,) in range(k + t)
    weight: Array  # (n,) weight times frequency; 0 for a row in no risk set
    event: Array  # (n,) bool
    restart: Array  # (k,) bool: no row is at risk both here and in the event time before
    events: Array  # (k,) the weight of each event time's events
    tied: Array  # (t,) the event time that each extra cell belongs to
    deaths: Array  # (t,) the number of events there; at most 1 where no correction is due
    spans: Array | None = None  # (2, n): `interval_spans`, for rows that leave the risk set
    staying: Staying | None = None


def table_levels(event_times: int) -> int:
    """How many times a run of event times must be halved to reach single event times."""
    return max(event_times - 1, 1).bit_length()


def table_place(level: Array, event_time: Array, levels: int) -> Array:
    """Where an event time lies in the dyadic table, whose right halves are stored back to front."""
    half = 1 << level
    return (level << levels) + jnp.where(event_time & half, event_time ^ (half - 1), event_time)


def table_restarts(levels: int) -> Array:
    """Where each half of the dyadic table begins."""
    place = jnp.arange(levels << levels, dtype=jnp.int32)
    return (place & ((1 << (place >> levels)) - 1)) == 0


def interval_spans(first: Array, last: Array, event_times: int) -> Array:
    """Split each row's run of event times into two running sums, with no subtraction.

    At one level of repeated halving, the run is the end of a left half followed by the start of the
    next right half. So the row enters a table at two places, and the sum for an event time is that
    of its running sums over the levels. A run of one event time has no second place, marked by -1.
    """
    levels = table_levels(event_times)
    first, last = first.astype(jnp.int32), last.astype(jnp.int32)
    level = jnp.maximum(31 - lax.clz(first ^ last), 0)
    second = jnp.where(last > first, table_place(level, last, levels), -1)
    return jnp.stack([table_place(level, first, levels), second])
