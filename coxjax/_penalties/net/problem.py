"""The elastic net's objective, in units where every column and the information are near 1."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coxjax._design.matrix import ArrayMatrix
from coxjax._design.sample import Sample
from coxjax._engine.compiling import aligned_zeros
from coxjax._engine.likelihood import Expansion
from coxjax._engine.objective import Objective, objective_for
from coxjax._engine.threads import each
from coxjax._typing import Floats

_CACHED = 2**17  # values worked on at a time
_READ = 2**22  # values read at a time: each read visits every term, so reads must be few
_CONSTANT = 1e-10  # a fold leaves a column constant if it leaves this share of its spread


class NetPenalty(NamedTuple):
    """The penalty is λ·Σ factor·(l1_ratio·|c| + (1 − l1_ratio)·c²/2), for c = b or b·sd."""

    l1_ratio: float
    factors: Floats
    standardize: bool


class Problem:
    """A sample's columns, centred and scaled, and its likelihood as a function of the predictor.

    A coefficient here is the user's times `spread`, and the objective is the user's times
    n / `events`. Call the methods with JAX in float64.
    """

    def __init__(self, sample: Sample, ties: str, penalty: NetPenalty) -> None:
        self.sample, self.penalty = sample, penalty
        self.x, self.spread, self._shift = _scaled_columns(sample)
        self.free = np.flatnonzero(penalty.factors == 0)
        rows = len(sample.stop)
        self.copies = sample.copies
        free = replace(sample, x=ArrayMatrix(self.x[self.free].T))
        self._ties = ties
        self._weigh(objective_for(free, ties), self.copies)
        offset = np.zeros(rows) if sample.offset is None else sample.offset
        self.offset = offset - np.median(offset)

    def _weigh(self, likelihood: Objective, copies: Floats) -> None:
        self.likelihood = likelihood  # of the unpenalised columns alone
        self.events, self.n = likelihood.events, copies.sum()
        self._row = likelihood.rows.row % len(copies)
        ratio, factors, standardize = self.penalty
        self.usable = self.x.any(axis=1)
        scale: Floats = np.reciprocal(self.spread)
        if standardize:
            weights = self.sample.weights
            scale = self._deviations(copies if weights is None else copies * weights)
            self.usable &= scale > _CONSTANT
        self.slope = self.n / self.events * factors * scale  # of the lasso at λ = 1
        self.l1, self.l2 = ratio * self.slope, (1 - ratio) * self.slope * scale

    def without(self, held: Floats) -> "Problem":
        """The problem with so many copies of each row left out, sharing the columns and sort."""
        other, kept, stream = copy(self), self.copies - held, self.likelihood.rows
        share, copies = (v.take(stream.row, mode="wrap") for v in (kept / self.copies, kept))
        other._weigh(
            self.likelihood.with_rows(stream.reweighted(stream.weight * share, copies)), kept
        )
        return other

    def _deviations(self, weight: Floats) -> Floats:
        """Each column's standard deviation, as it was before the strata were centred."""
        share, strata = weight / weight.sum(), self.sample.strata
        deviations = np.empty(len(self.x))
        for run in _runs(len(self.x), len(weight), _CACHED):
            x = self.x[run] if strata is None else self.x[run] + self._shift[run][:, strata.codes]
            x = x - np.einsum("ji,i->j", x, share)[:, None]
            deviations[run] = np.sqrt(np.einsum("ji,ji,i->j", x, x, share))
        return deviations

    def _place(self, values: np.ndarray) -> np.ndarray:
        """The values of the sample's rows, by position and padded with zeros."""
        shape = (len(self.likelihood.matrix.offset), *values.shape[1:])
        placed = aligned_zeros(shape, values.dtype.type)
        values.take(self._row, axis=0, out=placed[: len(self._row)], mode="clip")
        return placed

    def _collect(self, values: Floats) -> Floats:
        """For each of the sample's rows, the sum of the values at its positions."""
        first = self.likelihood.matrix.position
        rows = values[first]
        again = np.flatnonzero(self.likelihood.rows.row >= len(first))
        rows[self._row[again]] += values[again]
        return rows

    def at(self, eta: Floats) -> Expansion:
        """The likelihood where the columns add `eta` to the offset."""
        return self.likelihood.expand()(self._place(eta + self.offset))

    def residuals(self, spot: Expansion) -> Floats:
        """What the columns are multiplied by to give the score."""
        return self._collect(np.asarray(spot.gradient)) / self.events

    def bent(self, spot: Expansion, vectors: Floats) -> Floats:
        """Each row of `vectors` times the information in the predictor."""
        count, rows = vectors.shape
        width = 32 if rows <= 2**16 else 4  # one shape, so that it compiles once
        products = np.empty((count, rows))

        def multiply(lo: int) -> None:
            batch, size = np.zeros((rows, width)), min(width, count - lo)
            batch[:, :size] = vectors[lo : lo + size].T
            product = self._collect(np.asarray(spot.times(self._place(batch))))
            np.divide(product[:, :size].T, self.events, out=products[lo : lo + size])

        each(multiply, range(0, count, width))
        return products

    def saturated(self) -> float:
        """The bound on the log likelihood, where each time's events share all of the risk."""
        from scipy.special import gammaln

        stream = self.likelihood.rows
        weight, deaths = (v[stream.events > 0] for v in (stream.events, stream.deaths))
        efron = gammaln(deaths + 1) / deaths - np.log(deaths)
        return -float(weight @ (np.log(weight) + (self._ties == "efron") * efron))


def _runs(count: int, length: int, values: int) -> Iterator[slice]:
    step = max(values // length, 1)
    return (slice(lo, min(lo + step, count)) for lo in range(0, count, step))


def _scaled_columns(sample: Sample) -> tuple[Floats, Floats, Floats]:
    """The transposed design, what it was divided by, and what was then taken from each stratum.

    One of a stratum's own values is subtracted first, so that a constant becomes exactly 0.
    """
    n, p = sample.x.shape
    x, spread = np.empty((p, n)), np.empty(p)
    for run in _runs(n, p, _READ):
        x[:, run] = sample.x.rows(run.start, run.stop).T
    codes = np.zeros(1, int) if sample.strata is None else sample.strata.codes
    shift = x[:, np.unique(codes, return_index=True)[1]]
    for run in _runs(p, n, _CACHED):
        part = x[run]
        part -= shift[run][:, codes]
        part -= part.mean(axis=1, keepdims=True)
        reach = np.maximum(part.max(axis=1), -part.min(axis=1))
        constant = reach == 0
        part /= (reach + constant)[:, None]  # so that the squares cannot overflow
        size = np.sqrt(np.einsum("ji,ji->j", part, part) / n) + constant
        part /= size[:, None]
        spread[run] = (reach + constant) * size
    return x, spread, (shift - shift[:, :1]) / spread[:, None]
