"""The likelihood of coefficients together with an effect for each of many groups.

The parameters are one vector: the coefficients, then the effects of each partition of the rows in
turn. Indicator columns are never formed: an effect is gathered, and a derivative is a segment sum.
"""

from collections.abc import Sequence
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._core.scan import linear_scan
from coxjax._core.sets import RiskSets
from coxjax._core.sums import add_at, take
from coxjax._design.sample import Groups
from coxjax._engine.columns import aligned_zeros, padded
from coxjax._engine.compiling import kernel
from coxjax._engine.devices import double_precision
from coxjax._engine.likelihood import Likelihood
from coxjax._engine.shapes import SMALL, bucket
from coxjax._engine.surface import Bend, Spot, Surface, information_times
from coxjax._engine.threads import each
from coxjax._errors import DataError
from coxjax._typing import Floats

_BATCH = 8  # vectors multiplied at once
_SCRATCH = 2**24  # values in one array of a batch
_MOST_WORK = 2e9  # rows times groups, if a diagonal must be found one product at a time


@kernel(sustained=True)
def _product(
    eta: Array | None, codes: list[Array], effects: Array, bend: Bend, sets: RiskSets
) -> tuple[Array | None, Array]:
    """The information times `eta` plus the effects: by position if `eta` is given, and by group."""
    whole = sum((take(effects, code) for code in codes), 0 if eta is None else eta)
    image = information_times(jnp.asarray(whole), bend, sets)
    sums = jnp.zeros_like(effects)
    for code in codes:
        sums = add_at(sums, code, image)
    return None if eta is None else image, sums


@kernel()
def _running_sums(decay: Array, risk: Array, bend: Bend) -> tuple[Array, Array]:
    """Each group's risk so far; and for each slot, the bend in the totals that it is part of."""
    squared = bend.risks.decay.astype(risk.dtype) ** 2
    (onward,) = jax.linear_transpose(lambda v: linear_scan(squared, v), bend.total)(bend.total)
    return linear_scan(decay, risk), onward


def _matmul(matrix: Floats, vectors: Floats) -> Floats:
    """One vector goes without BLAS, whose idle threads would spin while the device works."""
    if vectors.shape[1] == 1:
        return np.asarray(np.einsum("ij,j->i", matrix, vectors[:, 0]))[:, None]
    return matrix @ vectors


class EffectsLikelihood:
    """A likelihood with the effects of some partitions added to its predictor."""

    def __init__(self, likelihood: Likelihood, partitions: Sequence[Groups]) -> None:
        self.likelihood, self.width = likelihood, likelihood.width
        self._surface = Surface(likelihood)
        edges = np.cumsum([0] + [len(groups.labels) for groups in partitions]).tolist()
        self.count: int = edges[-1]
        self.spans = [slice(*pair) for pair in pairwise(edges)]  # of each partition's effects
        self._codes = [
            self._surface.place((groups.codes.astype(np.int32) + span.start).astype(np.int32))
            for groups, span in zip(partitions, self.spans, strict=True)
        ]
        self._device_codes = jax.device_put(self._codes, may_alias=True)
        stream = likelihood.stream
        self.events = self.sums(padded(stream.weight * stream.event, len(self._codes[0])))

    def sums(self, values: Floats | Array) -> Floats:
        """The sum within each group of values by position."""
        return np.sum([np.bincount(code, values, self.count) for code in self._codes], axis=0)

    @np.errstate(over="ignore", invalid="ignore")  # overflow shows in the log likelihood
    def at(self, parameters: Floats) -> tuple[Spot, Floats]:
        """The likelihood and its score."""
        columns, p = self.likelihood.columns, self.width
        eta = _matmul(columns.x[:, :p], parameters[:p, None])[:, 0] + columns.offset
        for code in self._codes:
            eta += parameters[p:].take(code)
        spot = self._surface.at(eta)
        score = _matmul(columns.x[:, :p].T, spot.gradient[:, None])
        return spot, np.append(score, self.sums(spot.gradient))

    def times(self, spot: Spot, vectors: Floats) -> Floats:
        """The information times each column."""
        return self._batches(spot, vectors, self.width)

    def effects_times(self, spot: Spot, vectors: Floats) -> Floats:
        """The effects' own block of the information times each column."""
        return self._batches(spot, vectors, 0)

    def _batches(self, spot: Spot, vectors: Floats, p: int) -> Floats:
        x, total = self.likelihood.columns.x[:, :p], vectors.shape[1]
        small = len(x) <= SMALL
        longest = max(len(x), len(spot.bend.risks.decay))
        alone = total == 1 or longest * _BATCH > _SCRATCH
        size = 1 if alone else 4 * _BATCH if small else _BATCH
        tail = () if alone else (size,)
        result = np.empty(vectors.shape)

        def multiply(lo: int) -> None:
            part = vectors[:, lo : lo + size]
            k = part.shape[1]
            effects = aligned_zeros((bucket(self.count, 256), size))
            effects[: self.count, :k] = part[p:]
            eta = None
            if p or small:  # small problems share one compiled form
                eta = aligned_zeros((len(x), size))
                eta[:, :k] = _matmul(x, part[:p])
                eta = eta.reshape(-1, *tail)
            image, sums = _product(
                eta, self._device_codes, effects.reshape(-1, *tail), spot.bend, spot.block.sets
            )
            result[p:, lo : lo + k] = np.asarray(sums).reshape(-1, size)[: self.count, :k]
            if p:
                result[:p, lo : lo + k] = _matmul(x.T, np.asarray(image).reshape(-1, size)[:, :k])

        each(multiply, range(0, total, size))
        return result

    def columns(self, spot: Spot, span: slice) -> Floats:
        """These effects' columns of the effects' block of the information."""
        return self.effects_times(spot, np.eye(self.count, span.stop - span.start, -span.start))

    def diagonal(self, spot: Spot, partition: int) -> Floats:
        """The diagonal of one partition's block of the information."""
        span = self.spans[partition]
        if spot.block.sets.spans is None:
            between, rounding = self._between(spot, partition)
            if rounding < 1e-7 * self.likelihood.unit:
                return np.maximum(self.sums(spot.bend.expected) + between, 0)[span]
        if (span.stop - span.start) * len(spot.gradient) > _MOST_WORK:
            raise DataError(
                "The risks of these (start, stop] rows differ too widely for a frailty with so "
                "many groups. Look for an infinite coefficient, or an extreme covariate or offset."
            )
        runs = (slice(lo, min(lo + 64, span.stop)) for lo in range(span.start, span.stop, 64))
        return np.concatenate([np.diag(self.columns(spot, run)[run]).copy() for run in runs])

    def _between(self, spot: Spot, partition: int) -> tuple[Floats, float]:
        """The bend times the squares of each group's own sums over the risk sets; its rounding.

        A group's sum changes only at its own rows. So the total over the slots is a total over the
        rows, of the change in that square times the bend in every slot from there on.
        """
        stream, bend = self.likelihood.stream, jax.device_get(spot.bend)
        code = self._codes[partition][: len(stream.slot)]
        order = np.argsort(code, kind="stable")
        code, slot, risk = code[order], stream.slot[order], bend.risks.row[order]
        new_group = np.diff(code, prepend=-1) != 0
        decay = 1.0 * (~new_group & (np.diff(np.cumsum(stream.restart)[slot], prepend=-1) == 0))
        if bend.risks.shift is not None:
            fall = np.diff(bend.risks.shift[slot], prepend=0)
            decay *= np.exp(-np.maximum(fall, 0))
        length = len(spot.gradient)
        with double_precision():
            sums = _running_sums(padded(decay, length), padded(risk, length), spot.bend)
        running, onward = map(np.asarray, sums)
        terms = onward[slot] * risk * (2 * running[: len(risk)] - risk)
        between = np.bincount(code, terms, self.count).astype(float)

        cell = np.asarray(spot.block.sets.cell)[order] - len(bend.total)  # at least 0 if tied
        run = np.cumsum(new_group | (np.diff(slot, prepend=-1) != 0)) - 1
        last = np.flatnonzero(np.diff(run, append=-1))
        tied = np.flatnonzero(cell >= 0)
        total, dying = running[last[run[tied]]], np.bincount(run[tied], risk[tied])[run[tied]]
        extra = risk[tied] * (2 * bend.cross[cell[tied]] * total + bend.dying[cell[tied]] * dying)
        between += np.bincount(code[tied], extra, self.count)
        return between, float(np.finfo(float).eps * np.abs(terms).max())
