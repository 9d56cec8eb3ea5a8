"""Sums along covariate paths: hazards, survival, and their variances.

A curve is a run of rows, each holding over a run of the data's times. With dH = exp(eta) times the
baseline's jump, the variance of any sum Σ a·dH is Tsiatis's

    Σ (a·dH)²·v  +  q'·cov·q,     q = Σ a·dH·(x - the risk set's mean),

where v is the jump's relative variance for known coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from coxjax._curves.record import CurveSet
from coxjax._curves.running import accumulate_runs
from coxjax._curves.summaries import areas_after
from coxjax._typing import Floats, Ints

_CHUNK_CELLS = 1 << 16


@dataclass(frozen=True)
class Steps:
    """The baseline at every time of every stratum. A log is -inf where there is no event."""

    log_jump: Floats
    log_drop: Floats  # of log survival
    jump_variance: Floats  # divided by the square of the jump
    drop_variance: Floats  # divided by the same
    mean: Floats  # (directions, times): along directions in which `cov` is the identity


class Cells(NamedTuple):
    """The entries of some neighbouring curves."""

    curves: slice
    entries: slice
    edges: Ints  # of these curves among these entries
    row: Ints
    position: Ints  # in the steps


@dataclass(frozen=True)
class Paths:
    """Rows by curve and then by time. Row i holds at the positions `lo[i]:hi[i]` of the steps."""

    steps: Steps
    bounds: Ints  # curve k has the rows bounds[k]:bounds[k + 1]
    lo: Ints
    hi: Ints
    eta: Floats
    x: Floats  # (directions, rows), as the steps' mean

    @cached_property
    def _offsets(self) -> Ints:
        return np.append(0, np.cumsum(self.hi - self.lo))

    @cached_property
    def edges(self) -> Ints:
        """Curve k has the entries `edges[k]:edges[k + 1]`."""
        return self._offsets[self.bounds]

    def cells(self, first: int, end: int) -> Cells:
        """The entries of the curves `first:end`."""
        rows = np.arange(self.bounds[first], self.bounds[end])
        row = rows.repeat(self.hi[rows] - self.lo[rows])
        edges = self.edges[first : end + 1]
        position = np.arange(edges[0], edges[-1]) - self._offsets[row] + self.lo[row]
        return Cells(slice(first, end), slice(edges[0], edges[-1]), edges - edges[0], row, position)

    def pieces(self) -> Iterator[Cells]:
        """All the entries, a few curves at a time."""
        firsts = np.flatnonzero(np.diff(self.edges[:-1] // _CHUNK_CELLS, prepend=-1))
        return (self.cells(*ends) for ends in pairwise([*firsts, len(self.bounds) - 1]))

    def _scaled(self, logs: Floats, cells: Cells) -> Floats:
        return np.exp(logs[cells.position] + self.eta[cells.row])

    def _distances(self, cells: Cells) -> Iterator[Floats]:
        for x, mean in zip(self.x, self.steps.mean, strict=True):
            yield x[cells.row] - mean[cells.position]

    @np.errstate(over="ignore", invalid="ignore")  # a hazard may be infinite, and its error NaN
    def estimates(self, cells: Cells) -> tuple[Floats, Floats, Floats, Floats]:
        """Survival, the se of its log, the cumulative hazard, and its se."""
        steps, jump = self.steps, self._scaled(self.steps.log_jump, cells)

        def running(values: Floats) -> Floats:
            return accumulate_runs(np.add, values, cells.edges)

        shared = sum(running(jump * distance) ** 2 for distance in self._distances(cells))
        log_se, cumhaz_se = (
            np.sqrt(shared + running(jump * jump * variance[cells.position]))
            for variance in (steps.drop_variance, steps.jump_variance)
        )
        survival = np.exp(-running(self._scaled(steps.log_drop, cells)))
        return survival, log_se, running(jump), cumhaz_se

    @np.errstate(over="ignore", invalid="ignore")
    def area_variance(self, curves: CurveSet, tau: float, reference: int | None) -> Floats:
        """An area moves with each jump in proportion to the area that lies after that jump.

        Curves share the baseline and the coefficients, so their areas are correlated.
        """
        after, variance = areas_after(curves, tau), self.steps.drop_variance
        other, other_q = np.zeros(len(variance)), np.zeros(len(self.x))

        def influence(cells: Cells) -> Floats:
            areas = after[cells.entries]
            return np.where(areas == 0, 0.0, areas * self._scaled(self.steps.log_jump, cells))

        if reference is not None:
            cells = self.cells(reference, reference + 1)
            other[cells.position] = own = influence(cells)
            other_q = np.array([own @ distance for distance in self._distances(cells)])
        result = np.full(len(curves), other**2 @ variance)
        for cells in self.pieces():
            own, size = influence(cells), len(cells.edges) - 1
            curve = np.arange(size).repeat(np.diff(cells.edges))
            terms = own * (own - 2 * other[cells.position]) * variance[cells.position]
            result[cells.curves] += np.bincount(curve, terms, size)
            for distance, q in zip(self._distances(cells), other_q, strict=True):
                result[cells.curves] += (np.bincount(curve, own * distance, size) - q) ** 2
        return result
