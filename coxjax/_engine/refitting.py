"""Refits of one model to resampled rows, given as counts over the one sort."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from coxjax._core.sets import table_levels
from coxjax._engine.backends import kernels
from coxjax._engine.backends.blocks import whole_block
from coxjax._engine.devices import Placement, current, double_precision
from coxjax._engine.estimate import Estimate
from coxjax._engine.families.cox import Cox
from coxjax._engine.fitting import maximise
from coxjax._engine.newton import Metric
from coxjax._engine.objective import Objective
from coxjax._engine.padding import SMALL, aligned_zeros, bucket, padded
from coxjax._engine.replicates import Setting, solve_batch, solve_shards
from coxjax._engine.threads import as_ready, thread_count
from coxjax._errors import DataError
from coxjax._typing import Bools, Floats, Ints

_WIDE = 12.0  # a range of eta beyond which a replicate may lose to subtraction what the fit did not
_WIDEST_BATCH = 1024  # on an accelerator; a batch takes as many steps as its slowest replicate
_MOST_COUNTS = 2**25  # in the table that the host draws for one batch
_LIVE_ARRAYS = 12  # of each shape, allowed for in a step of a batch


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


class Witnesses:
    """Pairs of an event and a row at risk then, whose differences span the columns.

    A replicate that has lost every row of some level has no gradient in that direction, and would
    seem to converge. If the pairs that it keeps still span the columns, that has not happened.
    """

    def __init__(self, objective: Objective, metric: Metric, unit: Ints) -> None:
        """`unit` tells which count applies at each position of the stream."""
        stream, p = objective.rows, objective.width
        x, rows = objective.matrix.x[:, :p], np.flatnonzero(stream.weight > 0)
        room = max(1024, 10 * p)
        if len(rows) > 2 * room:  # evenly spread rows, and those that are unusual
            parts = np.array_split(rows, len(rows) // 16384 + 1)
            size = np.concatenate([((x[part] @ metric.basis) ** 2).sum(1) for part in parts])
            unusual = np.argpartition(size, -room)[-room:]
            rows = np.concatenate([rows[unusual], rows[:: len(rows) // room]])
        # Each is paired with some of the first events at whose times it may be at risk.
        events = np.flatnonzero(stream.event)
        nearest = np.searchsorted(stream.slot[events], stream.slot[rows])
        partners = events.take(nearest + np.array([0, 1, 2, 4])[:, None], mode="clip").ravel()
        rows = np.tile(rows, 4)
        slot = stream.slot[partners]
        restarts = np.cumsum(stream.restart)  # a stratum's risk set may empty and fill again
        at_risk = restarts[slot] == restarts[stream.slot[rows]]
        if stream.last is not None:
            at_risk &= slot <= stream.last[stream.row[rows]]
        # Shuffled, so that the first few pairs are usually proof enough.
        pairs = np.random.default_rng(0).permutation(np.flatnonzero(at_risk & (rows != partners)))
        rows, partners = rows[pairs], partners[pairs]
        self._units = unit[rows], unit[partners]
        self._differences = (x[rows] - x[partners]) @ metric.basis

    def prove_full_rank(self, counts: np.ndarray) -> bool:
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
        stream, n = objective.rows, len(units.unit)
        row, frequency = stream.row % n, objective.sample.frequencies
        self._unit, self._as_weight = units.unit[row], units.as_weight[row]
        self._weight, self._copies = stream.weight, stream.event * 1.0
        if frequency is not None and units.replace_frequencies:
            self._weight = stream.weight / frequency[row]
        elif frequency is not None:
            self._copies *= frequency[row]
        self._metric = Metric(estimate.information, ~estimate.redundant)
        self._placement = current().local
        self._setting = self._share()
        self._witnesses = Witnesses(objective, self._metric, self._unit)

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
            proven = [self._witnesses.prove_full_rank(count) for count in drawn]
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
        stream, columns = objective.rows, objective.matrix
        if columns.placement != (one := Placement((self._placement.first,))):
            columns = replace(columns, placement=one)  # every device needs all the rows
        family = objective.family
        assert isinstance(family, Cox)
        tied = (stream.deaths > 1) | (self._units.repeats and not self._as_weight.all())
        eta = (columns.x[:, : objective.width] @ coef + columns.offset)[: len(stream.row)]
        stable = objective.running_sums.checked(coef).blocks.shifted or (
            stream.last is not None and float(np.ptp(eta[stream.weight > 0])) > _WIDE
        )
        reweighted = stream.reweighted(self._weight, self._copies)
        blocks = whole_block(reweighted, columns, tied & (family.ties == "efron"), stable)
        (block,), (length, width) = blocks.parts, columns.x.shape
        basis = np.zeros((width, width))
        basis[: objective.width, : self._metric.basis.shape[1]] = self._metric.basis
        copies = padded(np.where(self._as_weight, -self._copies, self._copies), length)
        longest = np.sqrt(objective.events) + 1  # about 1 in the linear predictor
        with double_precision():
            risks, _, _ = kernels.enter(block, padded(coef, width), np.float64(1), stable, False)
            rest = jax.device_put((padded(self._unit, length, np.int32), copies, basis, longest))
            setting = Setting(block.x, block.x.T, block.sets, risks, *rest)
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
