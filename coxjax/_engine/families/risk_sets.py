"""Cox's log likelihood as a function of the predictor, with all the rows in one block.

This form serves models with very many columns, whose information is known by its products.
"""

from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from coxjax._core.likelihood import denominator, numerator, positive_total
from coxjax._core.scan import linear_scan, per_row
from coxjax._core.sets import RiskSets
from coxjax._core.sums import Risks, Sums, cell_sums, plain_risks, risk_set_sums, shifted_risks
from coxjax._engine.backends import kernels
from coxjax._engine.backends.blocks import Block, Blocks, whole_block
from coxjax._engine.compiling import kernel, padded
from coxjax._engine.likelihood import Expansion
from coxjax._engine.matrix import Dense, Held, Indicators, ModelMatrix
from coxjax._engine.rows import SortedRows
from coxjax._typing import Bools, Floats

# Subtracting the rows that leave may magnify rounding this much, on average and at any one event.
_MEAN_MAGNIFIED, _MOST_MAGNIFIED = 1e5, 1e9
SKEW_EXTENT = 1e30  # third derivatives raise the totals to powers that would soon overflow


def keeps_digits(magnified: Floats, events: float) -> bool:
    """Whether rounding, magnified this much in sum over the events and at worst, is harmless."""
    return bool(magnified[0] < _MEAN_MAGNIFIED * events and magnified[1] < _MOST_MAGNIFIED)


class SecondOrder(NamedTuple):
    """What the information at one predictor is made of."""

    risks: Risks
    sums: Sums
    expected: Array  # by position: the weighted expected events
    total: Array  # this and the rest are the denominator's second derivatives: in a total,
    cross: Array  # in a tied event time's total and its events' sum,
    dying: Array  # and in that sum


def _sums(values: Array, risks: Risks, sets: RiskSets) -> Sums:
    return risk_set_sums(cell_sums(values, risks, sets), risks, sets)


def _information_times(values: Array, bend: SecondOrder, sets: RiskSets) -> Array:
    """The negative Hessian in the predictor times a vector, or times each column of a matrix."""
    sums = _sums(values, bend.risks, sets)
    total, cross, dying = (per_row(part, values) for part in bend[3:])
    change = Sums(
        (total * sums.total).at[sets.tied].add(cross * sums.dying),
        cross * sums.total[sets.tied] + dying * sums.dying,
    )
    (between,) = jax.linear_transpose(lambda v: _sums(v, bend.risks, sets), values)(change)
    return per_row(bend.expected, values) * values + between


@kernel("shifted", "signed")
def _evaluate(
    eta: Array, sets: RiskSets, shifted: bool, signed: bool
) -> tuple[Array, Array, SecondOrder]:
    """The log likelihood, the totals' extent and magnified rounding; the gradient; the bend."""
    eta, risks = (shifted_risks if shifted else plain_risks)(eta, sets)
    ones = jnp.ones_like(eta)
    sums = _sums(ones, risks, sets)
    (value, hazard), slopes = jax.linearize(
        jax.value_and_grad(lambda sums: denominator(sums, sets)), sums
    )
    (expected,) = jax.linear_transpose(lambda v: _sums(v, risks, sets), ones)(hazard)
    # Event times do not interact, so two directions give every second derivative.
    by_total = slopes(Sums(jnp.ones_like(sums.total), jnp.zeros_like(sums.dying)))[1]
    by_dying = slopes(Sums(jnp.zeros_like(sums.total), jnp.ones_like(sums.dying)))[1]

    total = jnp.where(sets.events > 0, sums.total, 1)
    extent = jnp.where(total > 0, jnp.maximum(total, 1 / total), jnp.inf).max()
    ratio = jnp.zeros_like(total)
    if signed:
        gross = _sums(jnp.sign(sets.weight), risks, sets).total
        ratio = jnp.where(sets.events > 0, gross / positive_total(sums, sets), 0)
    summary = jnp.stack([numerator(eta, sets) - value, extent, sets.events @ ratio, ratio.max()])
    gradient = jnp.where(sets.event, sets.weight, 0) - expected
    return (
        summary,
        gradient,
        SecondOrder(risks, sums, expected, by_total.total, by_total.dying, by_dying.dying),
    )


_times = kernel()(_information_times)


@kernel(sustained=True)
def _product(held: Held, coef: Array, bend: SecondOrder, sets: RiskSets) -> Array:
    return held.transposed(_information_times(held.times(coef), bend, sets))


def _skew(sets: RiskSets, eta: Array, column: Array, shifted: bool) -> Array:
    """The gradient in eta of the information of one column."""

    def information(eta: Array) -> Array:
        _, risks = (shifted_risks if shifted else plain_risks)(eta, sets)
        powers = jnp.stack([jnp.ones_like(column), column, column * column], axis=1)
        total, dying = risk_set_sums(cell_sums(powers, risks, sets), risks, sets)
        # The sums, with their first and second derivatives along the column.
        sums, first, second = (Sums(total[:, k], dying[:, k]) for k in range(3))

        def slope(sums: Sums, along: Sums) -> Array:
            return jax.jvp(lambda sums: denominator(sums, sets), (sums,), (along,))[1]

        return jax.jvp(slope, (sums, first), (first, second))[1]

    return jax.grad(information)(eta)


@kernel("shifted")
def _skew_of(sets: RiskSets, eta: Array, columns: Array, j: Array, shifted: bool) -> Array:
    return _skew(sets, eta, columns[:, j], shifted)


@kernel("shifted")
def skews(block: Block, vectors: Array, count: Array, shifted: bool) -> Array:
    """X′ times the sum of `_skew` along `count` directions, which follow the coefficients."""
    x = block.x
    products = vectors.T @ x.T
    eta = products[0] + block.offset

    def add(j: Array, total: Array) -> Array:
        return total + _skew(block.sets, eta, products[1 + j], shifted)

    return jnp.asarray(lax.fori_loop(0, count, add, jnp.zeros_like(eta))) @ x


@kernel()
def _running_sums(decay: Array, risk: Array, bend: SecondOrder) -> tuple[Array, Array]:
    """Each group's risk so far; and for each event time, the bend in the totals that it enters."""
    squared = bend.risks.decay.astype(risk.dtype) ** 2
    (onward,) = jax.linear_transpose(lambda v: linear_scan(squared, v), bend.total)(bend.total)
    return linear_scan(decay, risk), onward


class WholeRiskSets:
    """Expands any predictor. One that is unsafe in the quick form takes the stable form."""

    def __init__(self, rows: SortedRows, matrix: Dense, tied: Bools) -> None:
        self.rows, self._matrix, self._tied = rows, matrix, tied
        self.events = float(rows.events.sum())

    @cached_property
    def quick(self) -> Blocks:
        return whole_block(self.rows, self._matrix, self._tied, stable=False)

    @cached_property
    def stable(self) -> Blocks:
        return whole_block(self.rows, self._matrix, self._tied, stable=True)

    def __call__(self, eta: Floats | Array) -> "RiskSetExpansion":
        quick = RiskSetExpansion(self, self.quick, eta)
        return quick if quick.sound else RiskSetExpansion(self, self.stable, eta)

    def for_skew(self, extent: float) -> Blocks:
        """The form that serves third derivatives where the totals lie within this factor of 1."""
        return self.quick if extent < SKEW_EXTENT else self.stable


class RiskSetExpansion(Expansion):
    """Its `bound` is each position's weighted expected events."""

    def __init__(self, whole: WholeRiskSets, blocks: Blocks, eta: Floats | Array) -> None:
        self._whole, self._eta, (self._block,) = whole, eta, blocks.parts
        found = _evaluate(eta, self._block.sets, blocks.shifted, blocks.signed)
        summary, self.gradient, self._bend = found
        self.loglik, extent, *magnified = np.asarray(summary).tolist()
        self.bound, self._extent = self._bend.expected, np.inf if blocks.shifted else extent
        # Second derivatives of the tie rule take a total to the fourth power.
        in_range = extent < kernels.RANGE**0.5 and np.isfinite(self.loglik)
        self.sound = in_range and keeps_digits(np.array(magnified), whole.events)

    def times(self, values: Floats | Array) -> Array:
        return _times(values, self._bend, self._block.sets)

    def product(self, held: Held, wide: Floats) -> Array:
        return _product(held, wide, self._bend, self._block.sets)

    def scratch(self, matrix: ModelMatrix) -> int:
        return max(matrix.length, len(self._bend.risks.decay))

    def skew(self, columns: Array, j: int) -> Array:
        blocks = self._whole.for_skew(self._extent)
        return _skew_of(blocks.parts[0].sets, self._eta, columns, np.int32(j), blocks.shifted)

    def information(self, matrix: Dense) -> tuple[Floats, Floats]:
        p, no_carries = matrix.width, (np.zeros((2, matrix.x.shape[1])), np.zeros(2))
        total = np.asarray(kernels.information(self._block, *self._bend[:3], *no_carries, False)[0])
        return total[:p, :p], total[-1, :p]

    def diagonal(self, indicators: Indicators, partition: int) -> Floats | None:
        rows, sets = self._whole.rows, self._block.sets
        if sets.spans is not None or sets.staying is not None:
            return None
        between, rounding = self._between(indicators.codes[partition], indicators.width)
        if not rounding < 1e-7 * self._whole.events / rows.deaths.sum():
            return None
        return np.maximum(indicators.sums(self.bound) + between, 0)[indicators.spans[partition]]

    def _between(self, code: np.ndarray, count: int) -> tuple[Floats, float]:
        """The bend times the squares of each group's own sums over the risk sets; its rounding.

        A group's sum changes only at its own rows. So the total over the event times is a total
        over the rows, of the change in that square times the bend in every event time from there
        on.
        """
        rows, bend = self._whole.rows, jax.device_get(self._bend)
        code = code[: len(rows.event_time)]
        order = np.argsort(code, kind="stable")
        code, event_time, risk = code[order], rows.event_time[order], bend.risks.row[order]
        new_group = np.diff(code, prepend=-1) != 0
        decay = 1.0 * (~new_group & (np.diff(np.cumsum(rows.restart)[event_time], prepend=-1) == 0))
        if bend.risks.shift is not None:
            fall = np.diff(bend.risks.shift[event_time], prepend=0)
            decay *= np.exp(-np.maximum(fall, 0))
        length = len(self.gradient)
        sums = _running_sums(padded(decay, length), padded(risk, length), self._bend)
        running, onward = map(np.asarray, sums)
        terms = onward[event_time] * risk * (2 * running[: len(risk)] - risk)
        between = np.bincount(code, terms, count).astype(float)

        cell = np.asarray(self._block.sets.cell)[order] - len(bend.total)  # at least 0 if tied
        run = np.cumsum(new_group | (np.diff(event_time, prepend=-1) != 0)) - 1
        last = np.flatnonzero(np.diff(run, append=-1))
        tied = np.flatnonzero(cell >= 0)
        total, dying = running[last[run[tied]]], np.bincount(run[tied], risk[tied])[run[tied]]
        extra = risk[tied] * (2 * bend.cross[cell[tied]] * total + bend.dying[cell[tied]] * dying)
        between += np.bincount(code[tied], extra, count)
        return between, float(np.finfo(float).eps * np.abs(terms).max())
