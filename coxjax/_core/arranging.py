"""Finding the risk sets on the device, with shapes that depend on the number of rows alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from coxjax._core.sets import RiskSets, interval_spans
from coxjax._core.sums import add_at, take


class Arrangement(NamedTuple):
    """The run of event times in which each row is at risk."""

    first: Array
    last: Array | None  # None: to the end of the stratum
    restart: Array


def _integer_key(values: Array) -> Array:
    """Integers in the same order as the values, which sort several times as fast as floats."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values
    kind = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), kind)
    return jnp.where(bits < 0, jnp.iinfo(kind).min - bits, bits)  # -0.0 becomes 0 too


def _count_before(table: list[Array], keys: list[Array]) -> Array:
    """How many rows of a sorted table come strictly before each key, comparing column by column."""
    n = len(table[0])

    def halve(i: Array, count: Array) -> Array:
        probe = count + (1 << (n.bit_length() - 1 - i)).astype(jnp.int32)
        before = jnp.zeros_like(count, bool)
        for column, key in zip(table[::-1], keys[::-1], strict=True):
            value = take(column, jnp.minimum(probe, n) - 1)
            before = (value < key) | ((value == key) & before)
        return jnp.where(before & (probe <= n), probe, count)

    return lax.fori_loop(0, n.bit_length(), halve, jnp.zeros_like(keys[0], jnp.int32))


@jax.jit
def arrange(time: Array, start: Array | None, strata: Array | None) -> Arrangement:
    """Number the event times by sorting; equal times share their first number, and leave the rest.

    `start` has the type of `time`. A row of nonsense, such as NaN, disturbs no other row.
    """
    groups = [] if strata is None else [_integer_key(strata)]
    keys = [*groups, ~_integer_key(time)]
    table = list(lax.sort(keys, num_keys=len(keys), is_stable=False))
    last = None if start is None else _count_before(table, [*groups, ~_integer_key(start)]) - 1
    restart = jnp.zeros(len(time), bool) if strata is None else table[0] != jnp.roll(table[0], 1)
    return Arrangement(_count_before(table, keys), last, restart)


def _spans(first: Array, last: Array | None, event_times: int) -> Array | None:
    return None if last is None else interval_spans(first, jnp.maximum(last, first), event_times)


@jax.jit
def assemble(arrangement: Arrangement, event: Array, weight: Array) -> RiskSets:
    """Add the events and weights. A row of weight 0 does not count among tied events."""
    first, last, restart = arrangement
    n = len(first)
    dies = event & (weight > 0)
    both = jnp.stack([jnp.where(event, weight, 0), dies.astype(weight.dtype)], axis=1)
    events, deaths = add_at(jnp.zeros_like(both), first, both).T
    deaths = lax.stop_gradient(deaths)
    # The event time after one with tied events is empty, so each pair needs one extra cell.
    pairs = jnp.arange(0, max(n - 1, 1), 2, dtype=jnp.int32)
    tied = jnp.minimum(pairs + (take(deaths, pairs) < 2).astype(jnp.int32), n - 1)
    cell = jnp.where(dies & (take(deaths, first) > 1), n + first // 2, first)
    spans = _spans(first, last, n)
    return RiskSets(cell, weight, event, restart, events, tied, take(deaths, tied), spans)


def assemble_tightly(arrangement: Arrangement, event: Array, weight: Array) -> RiskSets:
    """As `assemble`, without the event times and cells that these very values leave empty.

    The likelihood is then quicker, but nothing may be traced, and the shapes follow the data.
    """
    first, restart, happens, weights = map(
        np.asarray, (arrangement.first, arrangement.restart, event, weight)
    )
    keep = np.append(
        restart[1:], True
    )  # a stratum's last event time catches rows that precede its events
    keep[first[happens]] = True
    kept, event_times = np.cumsum(keep, dtype=np.int32), int(keep.sum())
    first = (kept - keep)[first]
    restart = np.roll(np.append(restart[1:], True)[keep], 1)
    last = None if arrangement.last is None else np.append(kept, 0)[arrangement.last] - 1
    if last is not None:
        weights = np.where(last >= first, weights, weights * 0)
    dies = happens & (weights > 0)
    deaths = np.bincount(first[dies], minlength=event_times)
    tied = np.flatnonzero(deaths > 1).astype(np.int32)
    extra = event_times - 1 + np.cumsum(deaths > 1, dtype=np.int32)
    cell = np.where(dies & (deaths[first] > 1), extra[first], first)
    events = np.bincount(first, weights * happens, event_times).astype(weights.dtype)
    arrays = cell, weights, happens, restart, events, tied, deaths[tied].astype(weights.dtype)
    spans = _spans(jnp.asarray(first), None if last is None else jnp.asarray(last), event_times)
    return RiskSets(
        *jax.device_put((*arrays, spans), weight.sharding if weight.committed else None)
    )
