"""Refits of a Cox model to resampled rows, in batches, each with its own counts over the one sort.

Replicates lie along the last axis of every array, so a step of the whole batch is two matrix
products and one scan each way. They begin at the estimate, where the full data's information is a
good first Hessian, and take BFGS steps. One that does not plainly converge goes to the one solver.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from coxjax._core.likelihood import denominator
from coxjax._core.sets import RiskSets, table_levels
from coxjax._core.sums import Risks, add_at, cell_sums, risk_set_sums, take
from coxjax._engine.backends import kernels
from coxjax._engine.backends.blocks import whole_block
from coxjax._engine.compiling import SMALL, aligned_zeros, bucket, kernel, padded, stored
from coxjax._engine.devices import Placement, current, double_precision
from coxjax._engine.families.cox import Cox
from coxjax._engine.fitting import Estimate, maximise
from coxjax._engine.newton import Metric
from coxjax._engine.objective import Objective
from coxjax._engine.threads import as_ready, thread_count
from coxjax._errors import DataError
from coxjax._typing import Bools, Floats, Ints

_MOST_STEPS = 40
_TOLERANCE = 3e-9  # on the error left in eta; less for a replicate that moves very little
_FLAT = 1e-3  # a replicate with less than this share of the information may be running to infinity
_WIDE = 12.0  # a range of eta beyond which a replicate may lose to subtraction what the fit did not
_WIDEST_BATCH = 1024  # on an accelerator; a batch takes as many steps as its slowest replicate
_MOST_COUNTS = 2**25  # in the table that the host draws for one batch
_LIVE_ARRAYS = 12  # of each shape, allowed for in a step of a batch


class Setting(NamedTuple):
    """What all replicates share."""

    x: Array
    transposed: Array  # x again: a product with it is three times as fast as one with x.T
    sets: RiskSets  # with an extra cell for every event time that any replicate may tie
    risks: Risks  # at the estimate
    unit: Array  # by position: which count applies
    copies: Array  # by position: the events that one count stands for; negative if not repeated
    basis: Array  # from coordinates with information 1 to coefficients, padded with zeros
    longest: Array  # step, in those coordinates; it moves eta by about 1


class _State(NamedTuple):
    steps: Array
    place: Array  # (columns, replicates), in the coordinates of `basis`
    step: Array  # that led here
    gradient: Array  # before that step
    inverse: Array  # (columns, columns, replicates)
    done: Array
    trusted: Array


@kernel()
def _transposed(x: Array) -> Array:
    return x.T


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0)


def _apply(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(1)


def _advance(state: _State, gradient: Array, longest: Array) -> _State:
    last, fall = state.step, state.gradient - gradient
    bend, before = _dot(last, fall), _dot(last, last)
    usable = bend > 1e-8 * before
    rho = jnp.where(usable, 1 / jnp.where(usable, bend, 1), 0)
    image = _apply(state.inverse, fall)
    cross = last[:, None] * ((0.5 + 0.5 * rho * _dot(fall, image)) * last - image)
    inverse = state.inverse + rho * (cross + cross.swapaxes(0, 1))

    step = _apply(inverse, gradient)
    size, moved = _dot(step, step), _dot(state.place, state.place)
    # The error left after this step is about its length times the rate of shrinking.
    rate = jnp.clip(size / jnp.where(before > 0, before, size), 1e-3, 1)
    arrived = size * rate <= (_TOLERANCE * longest) ** 2 * jnp.clip(moved, 1e-8, 1)
    arrived |= size == 0
    step *= jnp.minimum(1, longest / jnp.sqrt(size))
    step = jnp.where(state.done, 0, step)
    trusted = jnp.where(state.done, state.trusted, arrived & (bend >= _FLAT * before))
    done = state.done | arrived | ~jnp.isfinite(size)
    return _State(state.steps + 1, state.place + step, step, gradient, inverse, done, trusted)


@kernel(sustained=True)
def solve_batch(setting: Setting, counts: Array) -> tuple[Array, Array]:
    """The change in the coefficients for each row of `counts`, and whether to trust it."""
    x, transposed, sets, risks, unit, copies, basis, longest = setting
    event_times, width, replicates = len(sets.restart), x.shape[1], len(counts)
    counts = take(counts.T, unit)
    dying = jnp.where(sets.event, sets.weight, 0)[:, None] * counts
    cells = jnp.zeros((event_times + len(sets.tied), replicates))
    events = add_at(cells, sets.cell, dying)
    deaths = jnp.where(copies[:, None] < 0, counts > 0, counts) * jnp.abs(copies)[:, None]
    drawn = sets._replace(
        events=add_at(events[:event_times], sets.tied, events[event_times:]),
        deaths=add_at(cells, sets.cell, deaths)[event_times:],
    )
    product = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    observed = product(transposed, dying)

    def gradient(place: Array) -> Array:
        values = counts * jnp.exp(product(x, basis @ place))
        cells, spread = jax.vjp(lambda values: cell_sums(values, risks, sets), values)
        hazard = jax.grad(lambda cells: denominator(risk_set_sums(cells, risks, sets), drawn))(
            cells
        )
        (slope,) = spread(stored(hazard))
        return basis.T @ (observed - product(transposed, slope * values))

    zero, no = jnp.zeros((width, replicates)), jnp.zeros(replicates, bool)
    identity = jnp.broadcast_to(jnp.eye(width)[:, :, None], (width, width, replicates))
    end = lax.while_loop(
        lambda state: (state.steps < _MOST_STEPS) & ~state.done.all(),
        lambda state: _advance(state, gradient(state.place), longest),
        _State(jnp.array(0), zero, zero, zero, identity, no, no),
    )
    return (basis @ end.place).T, end.trusted


@kernel("mesh", sustained=True)
def solve_shards(setting: Setting, counts: Array, mesh: Mesh) -> tuple[Array, Array]:
    """As `solve_batch`, with the replicates shared among devices, which exchange nothing."""
    whole, shared = PartitionSpec(), PartitionSpec(mesh.axis_names)
    solve = jax.shard_map(
        solve_batch.function, mesh=mesh, in_specs=(whole, shared), out_specs=shared, check_vma=False
    )
    return solve(setting, counts)


class Units(NamedTuple):
    """How a replicate's counts reach the sample's rows. Each array has one entry per row."""

    unit: Ints  # which count applies
    as_weight: Bools  # the count multiplies the row's weight, where otherwise it repeats the row
    replace_frequencies: bool = False  # the count stands for the frequency, not for a multiple
    repeats: bool = True  # a count may exceed 1


class Refits(NamedTuple):
    """Some replicates' coefficients: NaN where there is no finite maximum, 0 where redundant."""

    coefs: Floats
    converged: Bools


class RankProof:
    """Pairs of an event and a row at risk then, whose differences span the columns.

    A replicate that has lost every row of some level has no gradient in that direction, and would
    seem to converge. If the pairs that it keeps still span the columns, that has not happened.
    """

    def __init__(self, objective: Objective, metric: Metric, unit: Ints) -> None:
        """`unit` tells which count applies at each position."""
        ordered, p = objective.rows, objective.width
        x, rows = objective.matrix.x[:, :p], np.flatnonzero(ordered.weight > 0)
        room = max(1024, 10 * p)
        if len(rows) > 2 * room:  # evenly spread rows, and those that are unusual
            parts = np.array_split(rows, len(rows) // 16384 + 1)
            size = np.concatenate([((x[part] @ metric.basis) ** 2).sum(1) for part in parts])
            unusual = np.argpartition(size, -room)[-room:]
            rows = np.concatenate([rows[unusual], rows[:: len(rows) // room]])
        # Each is paired with some of the first events at whose times it may be at risk.
        events = np.flatnonzero(ordered.event)
        nearest = np.searchsorted(ordered.event_time[events], ordered.event_time[rows])
        partners = events.take(nearest + np.array([0, 1, 2, 4])[:, None], mode="clip").ravel()
        rows = np.tile(rows, 4)
        event_time = ordered.event_time[partners]
        restarts = np.cumsum(ordered.restart)  # a stratum's risk set may empty and fill again
        at_risk = restarts[event_time] == restarts[ordered.event_time[rows]]
        if ordered.last is not None:
            at_risk &= event_time <= ordered.last[ordered.row[rows]]
        # Shuffled, so that the first few pairs are usually proof enough.
        pairs = np.random.default_rng(0).permutation(np.flatnonzero(at_risk & (rows != partners)))
        rows, partners = rows[pairs], partners[pairs]
        self._units = unit[rows], unit[partners]
        self._differences = (x[rows] - x[partners]) @ metric.basis

    def holds(self, counts: np.ndarray) -> bool:
        """True proves it; False proves nothing."""
        first, second = self._units
        for size in (16 * self._differences.shape[1] + 64, len(first)):
            kept = self._differences[:size][
                (counts[first[:size]] > 0) & (counts[second[:size]] > 0)
            ]
            scatter = kept.T @ kept
            try:
                np.linalg.cholesky(scatter - 1e-10 * np.trace(scatter) * np.eye(len(scatter)))
            except np.linalg.LinAlgError:
                continue
            return True
        return False


class Refitter:
    """Fits the model of an estimate, which must be finite, under any counts of the units."""

    def __init__(self, objective: Objective, estimate: Estimate, units: Units) -> None:
        self._objective, self._estimate, self._units = objective, estimate, units
        rows, n = objective.rows, len(units.unit)
        row, frequency = rows.row % n, objective.sample.frequencies
        self._unit, self._as_weight = units.unit[row], units.as_weight[row]
        self._weight, self._copies = rows.weight, rows.event * 1.0
        if frequency is not None and units.replace_frequencies:
            self._weight = rows.weight / frequency[row]
        elif frequency is not None:
            self._copies *= frequency[row]
        self._metric = Metric(estimate.information, ~estimate.redundant)
        self._placement = current().local
        self._setting = self._share()
        self._rank_proof = RankProof(objective, self._metric, self._unit)

    def run(
        self, counts: Callable[[int], np.ndarray], replicates: int, batch_size: int | None = None
    ) -> Iterator[Refits]:
        """The refits in order, a batch at a time. `counts(i)` gives replicate i's count per unit.

        It is called from several threads, perhaps twice, and only while its batch is under way.
        """
        size = self._batch_size(replicates, batch_size)

        def batch(start: int) -> Refits:
            drawn = [counts(i) for i in range(start, min(start + size, replicates))]
            # A short batch repeats a replicate, and few units are padded, to reuse compiled code.
            units, rows = len(drawn[0]), len(self._setting.x)
            table = aligned_zeros((size, rows if rows <= SMALL else units))
            for i in range(size):
                table[i, :units] = drawn[i % len(drawn)]
            change, trusted = map(np.asarray, self._solve(table))
            proven = [self._rank_proof.holds(count) for count in drawn]
            coefs = self._estimate.coef + change[: len(drawn), : self._objective.width]
            return Refits(coefs, trusted[: len(drawn)] & proven)

        starts = range(0, replicates, size)
        for lo in range(0, len(starts), 8 * thread_count()):  # so that few batches are ever queued
            some = starts[lo : lo + 8 * thread_count()]
            for start, refits in zip(some, as_ready(batch, some), strict=True):
                for i in np.flatnonzero(~refits.converged):
                    refits.coefs[i], refits.converged[i] = self._alone(counts(start + int(i)))
                yield refits

    def _batch_size(self, replicates: int, asked: int | None) -> int:
        """How many replicates to fit at once: the same number on each device."""
        devices, (rows, width) = len(self._placement.devices), self._setting.x.shape
        if asked is not None:
            return -(-min(asked, max(replicates, 64)) // devices) * devices
        if not self._placement.accelerator:
            # XLA keeps a scan of up to 8 columns in one loop. Wider ones pay by the row, and only
            # few rows repay that by sharing it among many replicates.
            return devices * (64 if rows <= 1024 else 8)
        sets = self._setting.sets
        cells = len(sets.restart) + len(sets.tied)
        if sets.spans is not None:
            cells += table_levels(len(sets.restart)) << table_levels(len(sets.restart))
        each = 8 * _LIVE_ARRAYS * (rows + cells + width**2)
        room = self._placement.memory_budget() / thread_count() / each  # a batch for each thread
        most = max(int(min(room, _MOST_COUNTS / rows / devices, _WIDEST_BATCH)), 1)
        return devices * min(1 << (most.bit_length() - 1), bucket(-(-replicates // devices), 64))

    def _solve(self, table: Floats) -> tuple[jax.Array, jax.Array]:
        if not self._placement.several:
            return solve_batch(self._setting, table)
        mesh = self._placement.mesh
        shards = jax.device_put(table, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))
        return solve_shards(self._setting, shards, mesh)

    def _share(self) -> Setting:
        objective, coef = self._objective, self._estimate.coef
        rows, columns = objective.rows, objective.matrix
        if columns.placement != (one := Placement((self._placement.first,))):
            columns = replace(columns, placement=one)  # every device needs all the rows
        family = objective.family
        assert isinstance(family, Cox)
        tied = (rows.deaths > 1) | (self._units.repeats and not self._as_weight.all())
        eta = (columns.x[:, : objective.width] @ coef + columns.offset)[: len(rows.row)]
        stable = objective.running_sums.checked(coef).blocks.shifted or (
            rows.last is not None and float(np.ptp(eta[rows.weight > 0])) > _WIDE
        )
        reweighted = rows.reweighted(self._weight, self._copies)
        blocks = whole_block(reweighted, columns, tied & (family.ties == "efron"), stable)
        (block,), (length, width) = blocks.parts, columns.x.shape
        basis = np.zeros((width, width))
        basis[: objective.width, : self._metric.basis.shape[1]] = self._metric.basis
        copies = padded(np.where(self._as_weight, -self._copies, self._copies), length)
        longest = np.sqrt(objective.events) + 1  # about 1 in the linear predictor
        with double_precision():
            risks, _, _ = kernels.enter(block, padded(coef, width), np.float64(1), stable, False)
            rest = jax.device_put((padded(self._unit, length, np.int32), copies, basis, longest))
            setting = Setting(block.x, _transposed(block.x), block.sets, risks, *rest)
            if self._placement.several:
                everywhere = NamedSharding(self._placement.mesh, PartitionSpec())
                setting = jax.device_put(setting, everywhere)
        return setting

    def _alone(self, counts: np.ndarray) -> tuple[Floats | float, bool]:
        """Refit one replicate with the full solver, which can tell why a fit has no maximum."""
        count, start = counts[self._unit], self._estimate
        copies = self._copies * np.where(self._as_weight, count > 0, count)
        if not copies.any():
            return np.nan, False
        try:
            objective = self._objective.with_rows(
                self._objective.rows.reweighted(self._weight * count, copies)
            )
            end = maximise(objective, init=start.coef, max_iter=100)
        except DataError:  # it overflowed
            return np.nan, False
        if end.converged and np.array_equal(end.redundant, start.redundant):
            return end.coef, True
        return np.nan, False
