"""One pass over the blocks, for the likelihood and its score or for the information."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jax import Array

from coxjax._core.sums import Risks, Sums
from coxjax._engine import kernels
from coxjax._engine.blocks import Blocks
from coxjax._engine.columns import padded
from coxjax._engine.devices import current
from coxjax._engine.points import along_quadratic
from coxjax._engine.threads import as_ready, in_double, relay
from coxjax._typing import Floats


class Pass(NamedTuple):
    """What one block's rows and slots hold at some coefficients."""

    risks: Risks
    sums: Sums
    expected: Array


class Carries(NamedTuple):
    """What reaches each block from the others. Given these, blocks are independent."""

    risk: Floats  # (blocks, 2)
    gross: Floats  # (blocks, 2) the same without subtracting the rows that have left
    columns: Floats  # (blocks, 2, columns)
    back: Floats  # (blocks, 2) the hazard of the outgoing carry


@dataclass(frozen=True)
class Point:
    """The likelihood at some coefficients. `Likelihood.curve` adds the second derivatives."""

    coef: Floats
    loglik: float
    score: Floats
    use_offset: bool
    extent: float  # the furthest factor between a risk set's total and 1
    blocks: Blocks
    carries: Carries
    kept: Sequence[Pass] | None  # by block, without the hazard of later blocks
    information: Floats | None = None
    squares: Floats | None = None  # the size of what was subtracted on its diagonal

    def replay(self, i: int) -> Pass:
        """What one block holds here. Unless that was kept, the block is evaluated again."""
        block, carries = self.blocks.parts[i], self.carries
        if self.kept is not None:
            risks, sums, expected = self.kept[i]
            if carries.back[i].any():
                expected = kernels.add_later(block, risks, expected, carries.back[i])
            return Pass(risks, sums, expected)
        risks, cells, _ = _enter(self.blocks, i, self.coef, self.use_offset)
        sums, expected, _, _ = kernels.weigh(block, risks, cells, carries.risk[i], carries.back[i])
        return Pass(risks, sums, expected)

    def nudged(self, change: Floats) -> "Point":
        """A point so close that the quadratic through this one gives it in full. Not for replay."""
        loglik, score = along_quadratic(self, change)
        return replace(self, coef=self.coef + change, loglik=loglik, score=score)


def _enter(blocks: Blocks, i: int, coef: Floats, use_offset: bool) -> tuple[Risks, Array, Array]:
    block = blocks.parts[i]
    wide = padded(coef, block.x.shape[1])
    return kernels.enter(block, wide, np.float64(use_offset), blocks.shifted, blocks.signed)


def _in_range(blocks: Blocks, summary: Floats, extent: float) -> bool:
    return bool(np.isfinite(summary).all() and (blocks.shifted or extent < kernels.RANGE))


def evaluate_alone(blocks: Blocks, coef: Floats, use_offset: bool) -> Point | None:
    """As `evaluate`, in one call: a lone block has no carries to wait for."""
    block = blocks.parts[0]
    wide = padded(coef, block.x.shape[1])
    risks, sums, expected, found = in_double(
        current(), kernels.alone, block, wide, np.float64(use_offset), blocks.shifted
    )
    summary = np.array(found)
    own, others, extent = summary[:3].tolist()
    if not _in_range(blocks, summary[1:3], extent):
        return None
    none = np.zeros((1, 2))
    carries = Carries(none, none, np.zeros((1, 2, len(wide))), none)
    score, kept = summary[3 : 3 + len(coef)], [Pass(risks, sums, expected)]
    return Point(coef, own - others, score, use_offset, extent, blocks, carries, kept)


@np.errstate(invalid="ignore", over="ignore")  # overflow shows in the totals
def evaluate(blocks: Blocks, coef: Floats, use_offset: bool, keep: bool) -> Point | None:
    """One pass over the data, or None if the totals are out of range."""
    Entered = tuple[Risks, Array, Floats]
    nothing: Floats = np.zeros(2)
    kept: dict[int, Pass] = {}

    def begin(i: int) -> Entered:
        risks, cells, summary = _enter(blocks, i, coef, use_offset)
        return risks, cells, np.asarray(summary)

    def hand_on(i: int, entered: Entered, carry: Floats) -> Floats:
        return blocks.carry_on(i, entered[2][1:3], carry)

    def finish(i: int, entered: Entered, carry: Floats) -> tuple[Floats, ...]:
        # Later blocks are not known yet. Their hazard acts through the carry, and is added below.
        block, (risks, cells, _) = blocks.parts[i], entered
        sums, expected, summary, products = kernels.weigh(block, risks, cells, carry, nothing)
        if keep:
            kept[i] = Pass(risks, sums, expected)
        return carry, entered[2], np.asarray(summary), np.asarray(products)

    results = relay(range(len(blocks.parts)), nothing, begin, hand_on, finish)
    risk, entered, weighed, products = map(np.array, zip(*results, strict=True))
    extent = float(weighed[:, 1].max())
    if not _in_range(blocks, weighed, extent):
        return None
    back, tails = blocks.backward(weighed[:, 2:]), products[:, 1:]
    score = (products[:, 0] - np.einsum("bc,bcp->bp", back, tails)).sum(0)[: len(coef)]
    loglik = float((entered[:, 0] - weighed[:, 0]).sum())
    carries = Carries(risk, blocks.forward(entered[:, 3:]), blocks.forward(tails), back)
    passes = [kept[i] for i in range(len(kept))] or None
    return Point(coef, loglik, score, use_offset, extent, blocks, carries, passes)


@np.errstate(invalid="ignore", over="ignore")
def curvature(point: Point) -> tuple[Floats, Floats]:
    """The sums over the blocks of what `kernels.curve` gives."""
    blocks, carries = point.blocks, point.carries

    def curve(i: int) -> tuple[Floats, Floats]:
        carried = carries.columns[i], carries.gross[i]
        part, magnified = kernels.curve(blocks.parts[i], *point.replay(i), *carried, blocks.signed)
        return np.asarray(part), np.asarray(magnified)

    total, magnified = np.zeros(()), np.zeros(2)
    for part, (mean, most) in as_ready(curve, range(len(blocks.parts))):
        total = total + part
        magnified = np.array([magnified[0] + mean, np.maximum(magnified[1], most)])
    return total, magnified
