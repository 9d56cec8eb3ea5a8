"""A pass over the blocks, and the backend that makes it on the threads of one process."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from coxjax._core.sums import Risks, Sums
from coxjax._engine.backends import kernels
from coxjax._engine.backends.blocks import Blocks, Shape, cut_blocks, whole_block
from coxjax._engine.compiling import padded
from coxjax._engine.devices import current
from coxjax._engine.matrix import Dense
from coxjax._engine.rows import SortedRows
from coxjax._engine.threads import as_ready, each, in_double, relay
from coxjax._typing import Bools, Floats


class BlockSums(NamedTuple):
    """What one block's rows and event times hold at some coefficients."""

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
class Pass:
    """What one pass over the blocks finds at some coefficients."""

    coef: Floats
    loglik: float
    score: Floats
    use_offset: bool
    extent: float  # the furthest factor between a risk set's total and 1
    blocks: Blocks
    carries: Carries
    kept: Sequence[BlockSums] | None  # by block, without the hazard of later blocks

    def replay(self, i: int) -> BlockSums:
        """What one block holds here. Unless that was kept, the block is evaluated again."""
        block, carries = self.blocks.parts[i], self.carries
        if self.kept is not None:
            risks, sums, expected = self.kept[i]
            if carries.back[i].any():
                expected = kernels.add_later(block, risks, expected, carries.back[i])
            return BlockSums(risks, sums, expected)
        risks, cells, _ = _enter(self.blocks, i, self.coef, self.use_offset)
        sums, expected, _, _ = kernels.weigh(block, risks, cells, carries.risk[i], carries.back[i])
        return BlockSums(risks, sums, expected)


def _enter(blocks: Blocks, i: int, coef: Floats, use_offset: bool) -> tuple[Risks, Array, Array]:
    block = blocks.parts[i]
    wide = padded(coef, block.x.shape[1])
    return kernels.enter(block, wide, np.float64(use_offset), blocks.shifted, blocks.signed)


def _in_range(blocks: Blocks, summary: Floats, extent: float) -> bool:
    return bool(np.isfinite(summary).all() and (blocks.shifted or extent < kernels.RANGE))


def _evaluate_alone(blocks: Blocks, coef: Floats, use_offset: bool) -> Pass | None:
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
    score, kept = summary[3 : 3 + len(coef)], [BlockSums(risks, sums, expected)]
    return Pass(coef, own - others, score, use_offset, extent, blocks, carries, kept)


@np.errstate(invalid="ignore", over="ignore")  # overflow shows in the totals
def evaluate(blocks: Blocks, coef: Floats, use_offset: bool, keep: bool) -> Pass | None:
    """One pass over the data, or None if the totals are out of range."""
    if len(blocks.parts) == 1:
        return _evaluate_alone(blocks, coef, use_offset)
    Entered = tuple[Risks, Array, Floats]
    nothing: Floats = np.zeros(2)
    kept: dict[int, BlockSums] = {}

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
            kept[i] = BlockSums(risks, sums, expected)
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
    return Pass(coef, loglik, score, use_offset, extent, blocks, carries, passes)


@np.errstate(invalid="ignore", over="ignore")
def curvature(done: Pass) -> tuple[Floats, Floats]:
    """The sums over the blocks of what `kernels.information` gives."""
    blocks, carries = done.blocks, done.carries

    def curve(i: int) -> tuple[Floats, Floats]:
        carried = carries.columns[i], carries.gross[i]
        part, magnified = kernels.information(
            blocks.parts[i], *done.replay(i), *carried, blocks.signed
        )
        return np.asarray(part), np.asarray(magnified)

    total, magnified = np.zeros(()), np.zeros(2)
    for part, (mean, most) in as_ready(curve, range(len(blocks.parts))):
        total = total + part
        magnified = np.array([magnified[0] + mean, np.maximum(magnified[1], most)])
    return total, magnified


def largest_move(blocks: Blocks, change: Floats) -> float:
    """As `Backend.largest_move`, over these blocks."""

    def within(i: int) -> float:
        block = blocks.parts[i]
        return float(kernels.largest_move(block, padded(change, block.x.shape[1])))

    return max(each(within, range(len(blocks.parts))), default=0.0)


class Backend(Protocol):
    """Where the blocks of a running sum live, and how their carries and sums are joined."""

    @property
    def in_memory(self) -> bool:
        """Whether the rows are at hand, so that a pass is cheap and any row can be read."""

    def blocks(self, rows: SortedRows, matrix: Dense, tied: Bools) -> Blocks:
        """Blocks whose sums share one scale. Efron's rule corrects the `tied` event times."""

    def stable(self, rows: SortedRows, matrix: Dense, tied: Bools, coef: Floats) -> Blocks:
        """One block that is right for any risks, which `coef` has shown the others not to be."""

    def evaluate(self, blocks: Blocks, coef: Floats, use_offset: bool, keep: bool) -> Pass | None:
        """One pass, or None if the totals are out of range. `keep` foretells `curvature`."""

    def curvature(self, done: Pass) -> tuple[Floats, Floats]:
        """The sums over all the blocks of what `kernels.information` gives."""

    def largest_move(self, blocks: Blocks, change: Floats) -> float:
        """The most that this change in the coefficients moves the predictor of a row at risk."""


class Threads:
    """Blocks in the host's memory, each taken by one core. They hand on their carries."""

    in_memory = True

    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    def blocks(self, rows: SortedRows, matrix: Dense, tied: Bools) -> Blocks:
        return cut_blocks(rows, matrix, tied, self.shape)

    def stable(self, rows: SortedRows, matrix: Dense, tied: Bools, coef: Floats) -> Blocks:
        return whole_block(rows, matrix, tied)

    def evaluate(self, blocks: Blocks, coef: Floats, use_offset: bool, keep: bool) -> Pass | None:
        return evaluate(blocks, coef, use_offset, keep)

    def curvature(self, done: Pass) -> tuple[Floats, Floats]:
        return curvature(done)

    def largest_move(self, blocks: Blocks, change: Floats) -> float:
        return largest_move(blocks, change)
