"""Finding the risk sets on the device, with shapes that depend on the number of rows alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from coxjax._core.scan import linear_scan
from coxjax._core.sets import RiskSets, interval_spans
from coxjax._core.sums import add_at, take


class Arrangement(NamedTuple):
    """Where n rows are at risk among n slots: one for each distinct stop time, then padding."""

    slot: Array  # the first of each row
    restart: Array
    spans: Array | None


def _changes(values: Array) -> Array:
    return jnp.append(True, values[1:] != values[:-1])


def _numbered(flags: Array) -> Array:
    """The number, from 0, of the latest flag so far."""
    return linear_scan(jnp.ones_like(flags), flags.astype(jnp.int32)) - 1


@jax.jit
def arrange(time: Array, start: Array | None, strata: Array | None) -> Arrangement:
    """Sort the times, which are tied only if equal. `start` has the type of `time`.

    A row that holds nonsense, such as NaN, adds a slot but moves no other row's risk sets.
    """
    n = len(time)
    if start is not None:
        # The sort is stable, so a row leaves before the stops at its start time: start < t.
        time = jnp.concatenate([start, time])
        strata = None if strata is None else jnp.tile(strata, 2)
    keys = [-time if jnp.issubdtype(time.dtype, jnp.floating) else ~time]
    keys = keys if strata is None else [strata, *keys]
    position = jnp.arange(len(time), dtype=jnp.int32)
    *keys, row = lax.sort([*keys, position], num_keys=len(keys))
    new_stratum = position == 0 if strata is None else _changes(keys[0])
    new_slot = _changes(keys[-1]) | new_stratum
    if start is not None:
        new_slot = (new_slot | _changes(row >= n)) & (row >= n)
    slot = _numbered(new_slot)
    by_row = add_at(jnp.zeros_like(slot), row, slot)
    if start is not None:
        last, first = by_row[:n], by_row[n:]
        spans = interval_spans(first, jnp.maximum(last, first), n)
        return Arrangement(first, jnp.ones(n, bool), spans)
    if strata is None:
        return Arrangement(by_row, new_stratum, None)
    return Arrangement(by_row, add_at(jnp.zeros(n, bool), slot, new_stratum), None)


@jax.jit
def assemble(arrangement: Arrangement, event: Array, weight: Array) -> RiskSets:
    """Add the events and weights. A row of weight 0 does not count among tied events."""
    slot, restart, spans = arrangement
    n, room = len(slot), max(len(slot) // 2, 1)
    dies = event & (weight > 0)
    events = add_at(jnp.zeros_like(weight), slot, jnp.where(event, weight, 0))
    deaths = add_at(jnp.zeros_like(slot), slot, dies.astype(slot.dtype))
    extra = jnp.where(deaths > 1, _numbered(deaths > 1), room)
    tied = jnp.zeros(room, slot.dtype).at[extra].set(jnp.arange(n, dtype=slot.dtype), mode="drop")
    deaths = jnp.where(jnp.arange(room) < (deaths > 1).sum(), take(deaths, tied), 0)
    extra = take(extra, slot)
    cell = jnp.where(dies & (extra < room), n + extra, slot)
    return RiskSets(cell, weight, event, restart, events, tied, deaths.astype(weight.dtype), spans)
