"""Sums over risk sets, as two linear maps: rows to cells, and cells to event times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from coxjax._core.scan import linear_scan, lowest, per_row, running_shift
from coxjax._core.sets import RiskSets, Staying, table_levels, table_place, table_restarts

_CAP = 40.0  # only a row of weight 0 can lie above its shift; its risk must stay finite
_TILE, _FITS_CACHE = 1024, 2**20  # rows; values


class StayingRisks(NamedTuple):
    """As `Risks`, for the second running sum of `Staying`."""

    row: Array  # (m,)
    decay: Array  # (k,) by cell
    factor: Array  # (k,) by event time: from that sum's scale to the event time's


class Risks(NamedTuple):
    """The rows' risks, weight * exp(eta), each divided by the scale of the sum that it enters."""

    row: Array  # (n,) the risk that enters the row's cell
    decay: Array  # the factor from one running sum's scale to the next; 0 at a restart
    shift: Array | None = None  # (k,) the log scale of each event time, unless all are 0
    span: Array | None = None  # (2, n) the risk that enters the dyadic table
    level: Array | None = None  # (levels, k) from the table's scales to the event time's
    staying: StayingRisks | None = None


class Sums(NamedTuple):
    """Risk-weighted sums of some value of the rows."""

    total: Array  # (k, ...) over each event time's risk set
    dying: Array  # (t, ...) over the events of each tied event time


def take(values: Array, index: Array) -> Array:
    """values[index], for indices known to lie in range."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(totals: Array, index: Array, values: Array) -> Array:
    """Add each value to its total, for indices known to lie in range."""
    return totals.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _max_at(peaks: Array, index: Array, values: Array) -> Array:
    return peaks.at[index].max(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _table_places(event_times: int) -> Array:
    levels = table_levels(event_times)
    level, event_time = (
        jnp.arange(levels, dtype=jnp.int32),
        jnp.arange(event_times, dtype=jnp.int32),
    )
    return table_place(level[:, None], event_time[None], levels)


def plain_risks(eta: Array, sets: RiskSets) -> tuple[Array, Risks]:
    """As `shifted_risks` with no shift: quicker, but the caller must watch the totals' range."""
    risks = Risks(jnp.where(sets.weight != 0, sets.weight * jnp.exp(eta), 0), ~sets.restart)
    if (stay := sets.staying) is not None:
        row = jnp.where(stay.weight != 0, stay.weight * jnp.exp(take(eta, stay.row)), 0)
        risks = risks._replace(staying=StayingRisks(row, ~stay.restart, stay.factor))
    return eta, risks


def _shifted_staying(eta: Array, stay: Staying) -> StayingRisks:
    """With the log scale of each event time's sum in place of its factor."""
    eta, floor = take(eta, stay.row), lowest(eta.dtype)
    peak = jnp.where(stay.weight > 0, lax.stop_gradient(eta), floor)
    peaks = _max_at(jnp.full(len(stay.restart), floor), stay.cell, peak)
    shift, decay = running_shift(peaks, stay.restart)
    row = stay.weight * jnp.exp(jnp.minimum(eta - take(shift, stay.cell), _CAP))
    return StayingRisks(row, decay, shift[::-1])


def shifted_risks(eta: Array, sets: RiskSets) -> tuple[Array, Risks]:
    """Eta less its event time's scale, and risks relative to the largest in each sum they enter.

    This is safe for any eta, in any precision.
    """
    event_times, floor = len(sets.restart), lowest(eta.dtype)
    peak = jnp.where(sets.weight > 0, lax.stop_gradient(eta), floor)
    span = level = None
    staying = None if sets.staying is None else _shifted_staying(eta, sets.staying)
    if sets.spans is None:
        peaks = _max_at(jnp.full(event_times + len(sets.tied), floor), sets.cell, peak)
        peaks = _max_at(peaks[:event_times], sets.tied, peaks[event_times:])
        if (
            staying is not None
        ):  # a row that stays was at risk at every earlier event time of its run
            peaks = jnp.maximum(peaks, staying.factor)
        shift, decay = running_shift(peaks, sets.restart)
    else:
        restart = table_restarts(table_levels(event_times))
        used, place = sets.spans >= 0, jnp.maximum(sets.spans, 0)
        peaks = _max_at(jnp.full(len(restart), floor), place, jnp.where(used, peak, floor))
        shifts, decay = running_shift(peaks, restart)
        relative = jnp.minimum(eta[None] - take(shifts, place), _CAP)
        span = jnp.where(used, sets.weight[None] * jnp.exp(relative), 0)
        shifts = take(shifts, _table_places(event_times))
        shift = shifts.max(0) if staying is None else jnp.maximum(shifts.max(0), staying.factor)
        level = jnp.exp(shifts - shift[None])
    if staying is not None and sets.staying is not None:
        staying = staying._replace(factor=sets.staying.factor * jnp.exp(staying.factor - shift))
    eta = jnp.minimum(eta - take(jnp.concatenate([shift, take(shift, sets.tied)]), sets.cell), _CAP)
    return eta, Risks(sets.weight * jnp.exp(eta), decay, shift, span, level, staying)


def _scattered(zeros: Array, place: Array, risk: Array, values: Array, row: Array | None) -> Array:
    """Add risk * value at each place. The values are those of these rows, or else of all."""
    values = values if row is None else take(values, row)
    return add_at(zeros, place, per_row(risk, values) * values)


def _by_tiles(zeros: Array, place: Array, risk: Array, values: Array, row: Array | None) -> Array:
    """The same in tiles: a CPU would otherwise write all the products to fresh memory."""

    def add(total: Array, tile: tuple[Array, Array, Array]) -> tuple[Array, None]:
        source = (tile[2], None) if row is None else (values, tile[2])
        return _scattered(total, tile[0], tile[1], *source), None

    arrays = place, risk, values if row is None else row
    return lax.scan(add, zeros, jax.tree.map(lambda a: a.reshape(-1, _TILE, *a.shape[1:]), arrays))[
        0
    ]


def cell_sums(values: Array, risks: Risks, sets: RiskSets, tiled: bool = False) -> Array:
    """Add up risk * value within each cell. Any dyadic table follows, then any staying rows.

    `tiled` suits a matrix of values that is not differentiated.
    """

    def cells(count: int, place: Array, risk: Array, row: Array | None = None) -> Array:
        own = values[None] if place.ndim > 1 else values
        given = jnp.zeros((count, *values.shape[1:]), values.dtype), place, risk, own, row
        if tiled and values.size > _FITS_CACHE and not len(place) % _TILE:
            return lax.platform_dependent(*given, cpu=_by_tiles, default=_scattered)
        return _scattered(*given)

    parts = [cells(len(sets.restart) + len(sets.tied), sets.cell, risks.row)]
    if sets.spans is not None and risks.span is not None:
        parts.append(cells(len(risks.decay), jnp.maximum(sets.spans, 0), risks.span))
    if (stay := sets.staying) is not None and risks.staying is not None:
        parts.append(cells(len(stay.restart), stay.cell, risks.staying.row, stay.row))
    return jnp.concatenate(parts) if len(parts) > 1 else parts[0]


def risk_set_sums(cells: Array, risks: Risks, sets: RiskSets) -> Sums:
    """Accumulate the cells into sums over whole risk sets."""
    event_times = len(sets.restart)
    end = event_times + len(sets.tied)
    dying = cells[event_times:end]
    if risks.level is None:
        total = linear_scan(risks.decay, add_at(cells[:event_times], sets.tied, dying))
    else:
        table = linear_scan(risks.decay, cells[end : end + len(risks.decay)])
        parts = take(table, _table_places(event_times))
        total = (per_row(risks.level, parts) * parts).sum(0)
    if risks.staying is not None:
        stayed = linear_scan(risks.staying.decay, cells[-event_times:])[::-1]
        total += per_row(risks.staying.factor, stayed) * stayed
    return Sums(total, dying)
