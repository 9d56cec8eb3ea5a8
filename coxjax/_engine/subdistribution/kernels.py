"""From cells to Fine and Gray's risk-set sums, and through the core's tie rule back again.

The cells are the core's, followed by one more for each slot, in rising time. Those receive the
rows that stay on after a competing event, and are summed forwards in time with a decay.
"""

from typing import NamedTuple

import jax
from jax import Array

from coxjax._core.likelihood import between_rows, denominator, slot_slopes
from coxjax._core.scan import linear_scan
from coxjax._core.sets import RiskSets
from coxjax._core.sums import Risks, Sums, slot_sums
from coxjax._engine.baseline import slot_jumps
from coxjax._engine.compiling import kernel


class Grid(NamedTuple):
    """The slots, padded to one of a few sizes."""

    sets: RiskSets  # without the members that are by row
    decay: Array  # in rising time


def _sums(cells: Array, grid: Grid) -> Sums:
    own = slot_sums(cells, Risks(cells, ~grid.sets.restart), grid.sets)
    stayed = linear_scan(grid.decay, cells[-len(grid.decay) :])
    return Sums(own.total + stayed[::-1], own.dying)


sums = kernel()(_sums)
between = kernel()(between_rows)
jumps = kernel()(slot_jumps)


@kernel()
def hazards(cells: Array, grid: Grid) -> tuple[tuple[Array, Sums], Array]:
    """The denominator and the sums; then its derivative in each cell."""

    def terms(cells: Array) -> tuple[Array, Sums]:
        found = _sums(cells, grid)
        return denominator(found, grid.sets), found

    result: tuple[tuple[Array, Sums], Array] = jax.value_and_grad(terms, has_aux=True)(cells)
    return result


@kernel()
def slopes(totals: Sums, moments: Sums, grid: Grid) -> tuple[Array, Array]:
    """The slots' means, and the slope in the coefficients of each cell's hazard."""
    mean, slope = slot_slopes(totals, moments, grid.sets)
    like = jax.ShapeDtypeStruct((2 * len(mean) + len(slope.dying), mean.shape[1]), mean.dtype)
    return mean, jax.linear_transpose(lambda cells: _sums(cells, grid), like)(slope)[0]
