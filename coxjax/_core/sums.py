"""Sums over risk sets, as two linear maps: rows to cells, and cells to slots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from coxjax._core.scan import linear_scan, lowest, per_row, running_shift
from coxjax._core.sets import RiskSets, table_levels, table_place, table_restarts

_CAP = 40.0  # only a row of weight 0 can lie above its shift; its risk must stay finite


class Risks(NamedTuple):
    """The rows' risks, weight * exp(eta), each divided by the scale of the sum that it enters."""

    row: Array  # (n,) the risk that enters the row's cell
    decay: Array  # the factor from one running sum's scale to the next; 0 at a restart
    shift: Array | None = None  # (k,) the log scale of each slot, unless all are 0
    span: Array | None = None  # (2, n) the risk that enters the dyadic table
    level: Array | None = None  # (levels, k) from the table's scales to the slot's


class Sums(NamedTuple):
    """Risk-weighted sums of some value of the rows."""

    total: Array  # (k, ...) over each slot's risk set
    dying: Array  # (t, ...) over the events of each tied slot


def take(values: Array, index: Array) -> Array:
    """values[index], for indices known to lie in range."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(totals: Array, index: Array, values: Array) -> Array:
    """Add each value to its total, for indices known to lie in range."""
    return totals.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _max_at(peaks: Array, index: Array, values: Array) -> Array:
    return peaks.at[index].max(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _table_places(slots: int) -> Array:
    levels = table_levels(slots)
    level, slot = jnp.arange(levels, dtype=jnp.int32), jnp.arange(slots, dtype=jnp.int32)
    return table_place(level[:, None], slot[None], levels)


def plain_risks(eta: Array, sets: RiskSets) -> tuple[Array, Risks]:
    """As `shifted_risks` with no shift: quicker, but the caller must watch the totals' range."""
    return eta, Risks(jnp.where(sets.weight != 0, sets.weight * jnp.exp(eta), 0), ~sets.restart)


def shifted_risks(eta: Array, sets: RiskSets) -> tuple[Array, Risks]:
    """Eta less its slot's scale, and risks relative to the largest in each sum they enter.

    This is safe for any eta, in any precision.
    """
    slots, floor = len(sets.restart), lowest(eta.dtype)
    peak = jnp.where(sets.weight > 0, lax.stop_gradient(eta), floor)
    span = level = None
    if sets.spans is None:
        peaks = _max_at(jnp.full(slots + len(sets.tied), floor), sets.cell, peak)
        peaks = _max_at(peaks[:slots], sets.tied, peaks[slots:])
        shift, decay = running_shift(peaks, sets.restart)
    else:
        restart = table_restarts(table_levels(slots))
        used, place = sets.spans >= 0, jnp.maximum(sets.spans, 0)
        peaks = _max_at(jnp.full(len(restart), floor), place, jnp.where(used, peak, floor))
        shifts, decay = running_shift(peaks, restart)
        relative = jnp.minimum(eta[None] - take(shifts, place), _CAP)
        span = jnp.where(used, sets.weight[None] * jnp.exp(relative), 0)
        shifts = take(shifts, _table_places(slots))
        shift = shifts.max(0)
        level = jnp.exp(shifts - shift[None])
    eta = jnp.minimum(eta - take(jnp.concatenate([shift, take(shift, sets.tied)]), sets.cell), _CAP)
    return eta, Risks(sets.weight * jnp.exp(eta), decay, shift, span, level)


def cell_sums(values: Array, risks: Risks, sets: RiskSets) -> Array:
    """Add up risk * value within each cell. The dyadic table, if any, follows the cells."""
    shape = (len(sets.restart) + len(sets.tied), *values.shape[1:])
    cells = add_at(jnp.zeros(shape, values.dtype), sets.cell, per_row(risks.row, values) * values)
    if sets.spans is None or risks.span is None:
        return cells
    table = jnp.zeros((len(risks.decay), *values.shape[1:]), values.dtype)
    entries = per_row(risks.span, values[None]) * values[None]
    return jnp.concatenate([cells, add_at(table, jnp.maximum(sets.spans, 0), entries)])


def slot_sums(cells: Array, risks: Risks, sets: RiskSets) -> Sums:
    """Accumulate the cells into sums over whole risk sets."""
    slots = len(sets.restart)
    end = slots + len(sets.tied)
    dying = cells[slots:end]
    if risks.level is None:
        return Sums(linear_scan(risks.decay, add_at(cells[:slots], sets.tied, dying)), dying)
    parts = take(linear_scan(risks.decay, cells[end:]), _table_places(slots))
    return Sums((per_row(risks.level, parts) * parts).sum(0), dying)
