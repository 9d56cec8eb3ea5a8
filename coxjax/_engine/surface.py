"""The likelihood as a function of the rows' linear predictor, for models with very many terms.

Values are held *by position* in the stream, where a (start, stop] row may appear twice:
`Surface.place` puts the rows' values there, and `Surface.collect` is its transpose.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._core.likelihood import denominator, numerator, positive_total
from coxjax._core.scan import per_row
from coxjax._core.sets import RiskSets
from coxjax._core.sums import Risks, Sums, cell_sums, plain_risks, shifted_risks, slot_sums
from coxjax._engine.blocks import Block, Blocks
from coxjax._engine.columns import aligned_zeros
from coxjax._engine.compiling import kernel
from coxjax._engine.devices import double_precision
from coxjax._engine.kernels import RANGE
from coxjax._engine.likelihood import Likelihood, keeps_digits
from coxjax._typing import Floats


class Bend(NamedTuple):
    """What the information at one predictor is made of."""

    risks: Risks
    expected: Array  # by position: the weighted expected events
    total: Array  # this and the rest are the denominator's second derivatives: in a slot's total,
    cross: Array  # in a tied slot's total and its events' sum,
    dying: Array  # and in that sum


def _sums(values: Array, risks: Risks, sets: RiskSets) -> Sums:
    return slot_sums(cell_sums(values, risks, sets), risks, sets)


def information_times(values: Array, bend: Bend, sets: RiskSets) -> Array:
    """The negative Hessian in the predictor times a vector, or times each column of a matrix."""
    sums = _sums(values, bend.risks, sets)
    total, cross, dying = (per_row(part, values) for part in bend[2:])
    change = Sums(
        (total * sums.total).at[sets.tied].add(cross * sums.dying),
        cross * sums.total[sets.tied] + dying * sums.dying,
    )
    (between,) = jax.linear_transpose(lambda v: _sums(v, bend.risks, sets), values)(change)
    return per_row(bend.expected, values) * values + between


@kernel("shifted", "signed")
def _evaluate(eta: Array, sets: RiskSets, shifted: bool, signed: bool) -> tuple[Array, Array, Bend]:
    """The log likelihood, the totals' extent and magnified rounding; the gradient; the bend."""
    eta, risks = (shifted_risks if shifted else plain_risks)(eta, sets)
    ones = jnp.ones_like(eta)
    sums = _sums(ones, risks, sets)
    (value, hazard), slopes = jax.linearize(
        jax.value_and_grad(lambda sums: denominator(sums, sets)), sums
    )
    (expected,) = jax.linear_transpose(lambda v: _sums(v, risks, sets), ones)(hazard)
    # Slots do not interact, so two directions give every second derivative.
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
    return summary, gradient, Bend(risks, expected, by_total.total, by_total.dying, by_dying.dying)


_times = kernel()(information_times)


@dataclass(frozen=True)
class Spot:
    """The likelihood at one predictor. The log likelihood is not finite if it overflows."""

    loglik: float
    gradient: Floats  # by position
    block: Block
    bend: Bend

    def times(self, values: Floats) -> Floats:
        """The information times values by position: one vector, or one in each column."""
        with double_precision():
            return np.asarray(_times(values, self.bend, self.block.sets))


class Surface:
    """A likelihood's rows in one block. A predictor that is unsafe there takes the stable form."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self._quick = likelihood.as_one_block(stable=False)
        self._row = likelihood.stream.row % len(likelihood.columns.position)

    @cached_property
    def _stable(self) -> Blocks:
        return self.likelihood.as_one_block(stable=True)

    def place(self, values: np.ndarray) -> np.ndarray:
        """The values of the sample's rows, by position and padded with zeros."""
        shape = (len(self.likelihood.columns.offset), *values.shape[1:])
        placed = aligned_zeros(shape, values.dtype.type)
        values.take(self._row, axis=0, out=placed[: len(self._row)], mode="clip")
        return placed

    def collect(self, values: Floats) -> Floats:
        """For each of the sample's rows, the sum of the values at its positions."""
        first = self.likelihood.columns.position
        rows = values[first]
        again = np.flatnonzero(self.likelihood.stream.row >= len(first))
        rows[self._row[again]] += values[again]
        return rows

    def at(self, eta: Floats | Array) -> Spot:
        """The likelihood of a whole predictor by position: no offset is added to it."""
        spot, sound = self._on(self._quick, eta)
        return spot if sound else self._on(self._stable, eta)[0]

    def _on(self, blocks: Blocks, eta: Floats | Array) -> tuple[Spot, bool]:
        (block,) = blocks.parts
        with double_precision():
            summary, gradient, bend = _evaluate(eta, block.sets, blocks.shifted, blocks.signed)
        loglik, extent, *magnified = np.asarray(summary).tolist()
        # Second derivatives of the tie rule take a total to the fourth power.
        sound = extent < RANGE**0.5 and keeps_digits(np.array(magnified), self.likelihood.events)
        return Spot(loglik, np.asarray(gradient), block, bend), sound and np.isfinite(loglik)
