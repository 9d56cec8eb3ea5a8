"""Who is at risk when: the index arrays that the likelihood runs on.

A *slot* is one event time in one stratum. Slots run from late to early within a stratum, so a
risk set only grows from one slot to the next, and its sum is a running sum. Each row adds its
risk to one *cell*: that of the first slot where it is at risk or, if it is among several events
that a tie rule must tell apart, one of the extra cells that follow the slots.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Staying(NamedTuple):
    """The rows that stay in Fine and Gray's risk sets after a competing event.

    Such a row counts at a later slot with its `weight` times that slot's `factor`. So these rows
    form a second running sum, which goes forwards in time, and has a cell for each slot.
    """

    row: Array  # (m,) in range(n)
    cell: Array  # (m,) the first slot after its own time, counted from the last of the k
    weight: Array  # (m,) 0 for padding
    restart: Array  # (k,) bool, by cell
    factor: Array  # (k,) by slot


class RiskSets(NamedTuple):
    """Who is at risk when, as made by `risk_sets`."""

    # There are n rows and k slots, t of which have tied events. Any may be padding.
    cell: Array  # (n,) in range(k + t)
    weight: Array  # (n,) weight times frequency; 0 for a row in no risk set
    event: Array  # (n,) bool
    restart: Array  # (k,) bool: no row is at risk both here and in the slot before
    events: Array  # (k,) the weight of each slot's events
    tied: Array  # (t,) the slot that each extra cell belongs to
    deaths: Array  # (t,) the number of events there; at most 1 where no correction is due
    spans: Array | None = None  # (2, n): `interval_spans`, for rows that leave the risk set
    staying: Staying | None = None


def table_levels(slots: int) -> int:
    """How many times a run of slots must be halved to reach single slots."""
    return max(slots - 1, 1).bit_length()


def table_place(level: Array, slot: Array, levels: int) -> Array:
    """Where a slot lies in the dyadic table, whose right halves are stored back to front."""
    half = 1 << level
    return (level << levels) + jnp.where(slot & half, slot ^ (half - 1), slot)


def table_restarts(levels: int) -> Array:
    """Where each half of the dyadic table begins."""
    place = jnp.arange(levels << levels, dtype=jnp.int32)
    return (place & ((1 << (place >> levels)) - 1)) == 0


def interval_spans(first: Array, last: Array, slots: int) -> Array:
    """Split each row's run of slots, first to last, into two running sums with no subtraction.

    At one level of repeated halving, the run is the end of a left half followed by the start of
    the next right half. So the row enters a table at two places, and the sum for a slot is that
    of its running sums over the levels. A run of one slot has no second place, marked by -1.
    """
    levels = table_levels(slots)
    first, last = first.astype(jnp.int32), last.astype(jnp.int32)
    level = jnp.maximum(31 - lax.clz(first ^ last), 0)
    second = jnp.where(last > first, table_place(level, last, levels), -1)
    return jnp.stack([table_place(level, first, levels), second])
