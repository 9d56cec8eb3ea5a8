"""Refits of one model to resampled rows, given as counts over the one sort."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from coxjax._engine import kernels
from coxjax._engine.blocks import whole_block
from coxjax._engine.columns import padded
from coxjax._engine.estimate import Estimate
from coxjax._engine.fitting import maximise
from coxjax._engine.likelihood import Likelihood
from coxjax._engine.newton import Metric
from coxjax._engine.replicates import Setting, solve_batch
from coxjax._engine.shapes import SMALL
from coxjax._engine.threads import as_ready, thread_count
from coxjax._engine.witnesses import Witnesses
from coxjax._errors import DataError
from coxjax._typing import Bools, Floats, Ints

_WIDE = 12.0  # a range of eta beyond which a replicate may lose to subtraction what the fit did not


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


class Refitter:
    """Fits the model of an estimate, which must be finite, under any counts of the units."""

    def __init__(self, likelihood: Likelihood, estimate: Estimate, units: Units) -> None:
        self._likelihood, self._estimate, self._units = likelihood, estimate, units
        stream, n = likelihood.stream, len(units.unit)
        row, frequency = stream.row % n, likelihood.frequencies
        self._unit, self._as_weight = units.unit[row], units.as_weight[row]
        self._weight, self._copies = stream.weight, stream.event * 1.0
        if frequency is not None and units.replace_frequencies:
            self._weight = stream.weight / frequency[row]
        elif frequency is not None:
            self._copies *= frequency[row]
        self._metric = Metric(estimate.information, ~estimate.redundant)
        self._setting = self._share()
        self._witnesses = Witnesses(likelihood, self._metric, self._unit)

    def run(
        self, counts: Callable[[int], np.ndarray], replicates: int, batch_size: int | None = None
    ) -> Iterator[Refits]:
        """The refits in order, a batch at a time. `counts(i)` gives replicate i's count per unit.

        It is called from several threads, perhaps twice, and only while its batch is under way.
        """
        # XLA keeps a scan of up to 8 columns in one loop. Wider ones pay by the row, and only
        # few rows repay that by sharing it among many replicates.
        size = min(batch_size or (64 if len(self._setting.x) <= 1024 else 8), max(replicates, 64))

        def batch(start: int) -> Refits:
            drawn = [counts(i) for i in range(start, min(start + size, replicates))]
            # A short batch repeats a replicate, and few units are padded, to reuse compiled code.
            units, rows = len(drawn[0]), len(self._setting.x)
            table = np.zeros((size, rows if rows <= SMALL else units))
            for i in range(size):
                table[i, :units] = drawn[i % len(drawn)]
            change, trusted = map(np.asarray, solve_batch(self._setting, table))
            proven = [self._witnesses.prove_full_rank(count) for count in drawn]
            coefs = self._estimate.coef + change[: len(drawn), : self._likelihood.width]
            return Refits(coefs, trusted[: len(drawn)] & proven)

        starts = range(0, replicates, size)
        for lo in range(0, len(starts), 8 * thread_count()):  # so that few batches are ever queued
            some = starts[lo : lo + 8 * thread_count()]
            for start, refits in zip(some, as_ready(batch, some), strict=True):
                for i in np.flatnonzero(~refits.converged):
                    refits.coefs[i], refits.converged[i] = self._alone(counts(start + int(i)))
                yield refits

    def _share(self) -> Setting:
        likelihood, coef = self._likelihood, self._estimate.coef
        stream, columns = likelihood.stream, likelihood.columns
        tied = (stream.deaths > 1) | (self._units.repeats and not self._as_weight.all())
        eta = (columns.x[:, : likelihood.width] @ coef + columns.offset)[: len(stream.row)]
        stable = likelihood.checked(coef).blocks.shifted or (
            stream.last is not None and float(np.ptp(eta[stream.weight > 0])) > _WIDE
        )
        reweighted = stream.reweighted(self._weight, self._copies)
        blocks = whole_block(reweighted, columns, tied & (likelihood.ties == "efron"), stable)
        (block,), (length, width) = blocks.parts, columns.x.shape
        basis = np.zeros((width, width))
        basis[: likelihood.width, : self._metric.basis.shape[1]] = self._metric.basis
        copies = padded(np.where(self._as_weight, -self._copies, self._copies), length)
        longest = np.sqrt(likelihood.events) + 1  # about 1 in the linear predictor
        with jax.enable_x64(True):
            risks, _, _ = kernels.enter(block, padded(coef, width), np.float64(1), stable, False)
            rest = jax.device_put((padded(self._unit, length, np.int32), copies, basis, longest))
        return Setting(block.x, block.sets, risks, *rest)

    def _alone(self, counts: np.ndarray) -> tuple[Floats | float, bool]:
        """Refit one replicate with the full solver, which can tell why a fit has no maximum."""
        count, start = counts[self._unit], self._estimate
        copies = self._copies * np.where(self._as_weight, count > 0, count)
        if not copies.any():
            return np.nan, False
        try:
            likelihood = self._likelihood.reweighted(self._weight * count, copies)
            end = maximise(likelihood, init=start.coef, max_iter=100)
        except DataError:  # it overflowed
            return np.nan, False
        if end.converged and np.array_equal(end.redundant, start.redundant):
            return end.coef, True
        return np.nan, False
