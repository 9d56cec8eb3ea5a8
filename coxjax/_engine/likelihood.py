"""A sample's partial likelihood, evaluated block by block."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jax import Array

from coxjax._core.sums import Risks, Sums
from coxjax._design.sample import Sample
from coxjax._engine import kernels
from coxjax._engine.blocks import Block, Blocks, block_shape, cut_blocks, whole_block
from coxjax._engine.columns import padded, sort_columns
from coxjax._engine.stream import sort_rows
from coxjax._engine.threads import each
from coxjax._errors import DataError
from coxjax._typing import Floats

TIES = ("efron", "breslow")

# Subtracting the rows that leave may magnify rounding this much, on average and at any one event.
_MEAN_MAGNIFIED, _MOST_MAGNIFIED = 1e5, 1e9


class Pass(NamedTuple):
    """What one block's rows and slots hold at some coefficients."""

    risks: Risks
    sums: Sums
    expected: Array


@dataclass(frozen=True)
class Point:
    """The likelihood at some coefficients. `Likelihood.curve` adds the second derivatives."""

    coef: Floats
    loglik: float
    score: Floats
    use_offset: bool
    extent: float  # the furthest factor between a risk set's total and 1
    blocks: Blocks
    passes: list[Pass]
    information: Floats | None = None
    squares: Floats | None = None  # the size of what was subtracted on its diagonal

    def with_curvature_of(self, other: "Point") -> "Point":
        """This point with the information of one that is too close to differ."""
        return replace(self, information=other.information, squares=other.squares)


class Likelihood:
    """Sorted rows on the device, and the likelihood of any coefficients.

    It starts on blocks whose sums share one scale and subtract the rows that leave. If a total
    nears overflow or loses too many digits, it moves for good to one block that does neither.
    """

    def __init__(self, sample: Sample, ties: str) -> None:
        self.ties = ties
        self.width = sample.x.shape[1]
        self.stream = sort_rows(sample)
        self.events = float(self.stream.events.sum())
        self.unit = self.events / float(self.stream.count.sum())  # the mean weight of an event
        self._offset = sample.offset
        self._tied = (self.stream.count > 1) & (ties == "efron")
        rows = len(self.stream.row)
        size, width = block_shape(rows, self.width)
        self.columns = sort_columns(sample, self.stream, -(-rows // size) * size, width)
        self._blocks = cut_blocks(self.stream, self.columns, self._tied, size)

    @property
    def has_offset(self) -> bool:
        return self._offset is not None

    def linear_predictor(self, coef: Floats) -> Floats:
        """x·coef + offset for the sample's rows, in their order, not centred."""
        columns = self.columns
        eta = (columns.x[:, : self.width] @ coef).take(columns.position) + columns.centre @ coef
        return eta if self._offset is None else eta + self._offset

    def at(self, coef: Floats, *, use_offset: bool = True) -> Point:
        """The log likelihood and the score."""
        point = self._evaluate(coef, use_offset)
        if point is None:
            self._stabilise()
            point = self._evaluate(coef, use_offset)
        if point is None or not np.isfinite(point.loglik):
            raise DataError(
                "The likelihood overflows: a covariate, offset, weight or starting value is too "
                "large for double precision. Rescale it."
            )
        return point

    def step(self, origin: Point, coef: Floats) -> Point | None:
        """As `at`, or None if the risks have moved so far that the step is plainly too long."""
        if self._blocks.shifted or origin.extent > kernels.RANGE**0.4:
            return self.at(coef)
        return self._evaluate(coef, use_offset=True)

    def curve(self, point: Point) -> Point:
        """The same point with its information."""
        if point.information is not None:
            return point
        blocks, p = point.blocks, self.width
        carries = np.zeros((len(blocks.parts), 2, self.columns.x.shape[1] + 1))
        if len(blocks.parts) > 1:
            carries = blocks.forward(np.array(each(_tails, blocks.parts, point.passes)))
        total, magnified = _sum_curvature(blocks, point.passes, carries)
        trusted = magnified[0] < _MEAN_MAGNIFIED * self.events and magnified[1] < _MOST_MAGNIFIED
        if not blocks.shifted and not (trusted and np.isfinite(total).all()):
            self._stabilise()
            return self.curve(self.at(point.coef, use_offset=point.use_offset))
        if not np.isfinite(total).all():
            raise DataError("A covariate is too large to square in double precision. Rescale it.")
        information = (total[:p, :p] + total[:p, :p].T) / 2
        return replace(point, information=information, squares=np.abs(total[-1, :p]))

    def _stabilise(self) -> None:
        if not self._blocks.shifted:
            self._blocks = whole_block(self.stream, self.columns, self._tied)

    def _evaluate(self, coef: Floats, use_offset: bool) -> Point | None:
        blocks, wide = self._blocks, padded(coef, self.columns.x.shape[1])

        def enter(block: Block) -> tuple[Risks, Array, Floats]:
            risks, cells, summary = kernels.enter(
                block, wide, np.float64(use_offset), blocks.shifted
            )
            return risks, cells, np.asarray(summary)

        def weigh(block: Block, risks: Risks, cells: Array, carry: Floats) -> tuple:
            sums, hazard, summary = kernels.weigh(block.sets, risks, cells, carry)
            return sums, hazard, np.asarray(summary)

        def leave(block: Block, risks: Risks, hazard: Array, back: Floats) -> tuple[Array, Floats]:
            expected, score = kernels.leave(block, risks, hazard, back)
            return expected, np.asarray(score)

        risks, cells, summaries = zip(*each(enter, blocks.parts), strict=True)
        entered = np.array(summaries)
        carries = blocks.forward(entered[:, 1:])
        sums, hazards, summaries = zip(
            *each(weigh, blocks.parts, risks, cells, carries), strict=True
        )
        weighed = np.array(summaries)
        extent = float(weighed[:, 1].max())
        if not (np.isfinite(weighed).all() and (blocks.shifted or extent < kernels.RANGE)):
            return None
        backs = blocks.backward(weighed[:, 2:])
        expected, scores = zip(*each(leave, blocks.parts, risks, hazards, backs), strict=True)
        loglik = float((entered[:, 0] - weighed[:, 0]).sum())
        score = np.sum(scores, axis=0)[: self.width]
        passes = [Pass(*parts) for parts in zip(risks, sums, expected, strict=True)]
        return Point(coef, loglik, score, use_offset, extent, blocks, passes)


def _tails(block: Block, state: Pass) -> Floats:
    return np.column_stack([np.asarray(part) for part in kernels.tails(block, state.risks)])


def _sum_curvature(blocks: Blocks, passes: list[Pass], carries: Floats) -> tuple[Floats, Floats]:
    def curve(block: Block, state: Pass, carry: Floats) -> tuple[Floats, Floats]:
        part, magnified = kernels.curve(block, *state, carry[:, :-1], carry[:, -1], blocks.signed)
        return np.asarray(part), np.asarray(magnified)

    parts, magnified = zip(*each(curve, blocks.parts, passes, carries), strict=True)
    with np.errstate(invalid="ignore", over="ignore"):
        total = sum(parts[1:], parts[0])
    return total, np.array([np.sum(magnified, axis=0)[0], np.max(magnified, axis=0)[1]])
