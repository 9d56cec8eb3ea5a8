"""The compiled steps of one pass over a block. Between steps, blocks exchange only carries."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from coxjax._core.likelihood import (
    Product,
    between_rows,
    denominator,
    gram,
    numerator,
    positive_total,
    weighted_gram,
)
from coxjax._core.scan import per_row
from coxjax._core.sets import RiskSets
from coxjax._core.sums import (
    Risks,
    StayingRisks,
    Sums,
    cell_sums,
    plain_risks,
    risk_set_sums,
    shifted_risks,
)
from coxjax._engine.backends.blocks import Block
from coxjax._engine.compiling import kernel, stored
from coxjax._engine.devices import current

RANGE = 1e120  # totals within this factor of 1 can be squared and divided with room to spare


def _either(first: Array, second: Array, pair: Array) -> Array:
    """One of a pair of values where `first` holds, the other where `second` does, and else 0."""
    return jnp.where(first, pair[0], jnp.where(second, pair[1], 0))


def with_carry(cells: Array, carry: Array, sets: RiskSets) -> Array:
    """Add the carry to the first event time, and to the first tied event time's events."""
    cell = per_row(jnp.arange(len(cells), dtype=jnp.int32), cells)  # an update would copy twice
    return cells + _either(cell == 0, cell == len(sets.restart), carry)


def _risks(
    block: Block, coef: Array, use_offset: Array, shifted: bool
) -> tuple[Risks, Array, Array]:
    """The rows' risks, their sums by cell, and the numerator."""
    eta = block.x @ coef + use_offset * block.offset
    eta, risks = (shifted_risks if shifted else plain_risks)(eta, block.sets)
    return risks, cell_sums(jnp.ones_like(eta), risks, block.sets), numerator(eta, block.sets)


def _hazards(cells: Array, risks: Risks, sets: RiskSets) -> tuple[Sums, Array, Array, Array]:
    """Risk-set sums, the cells' hazards, the denominator, and the totals' furthest factor from 1.

    A cell's *hazard* is the derivative of the denominator in its risk.
    """

    def terms(cells: Array) -> tuple[Array, Sums]:
        sums = risk_set_sums(cells, risks, sets)
        return denominator(sums, sets), sums

    (value, sums), hazard = jax.value_and_grad(terms, has_aux=True)(cells)
    total = jnp.where(sets.events > 0, sums.total, 1)
    extent = jnp.where(total > 0, jnp.maximum(total, 1 / total), jnp.inf).max()
    return sums, hazard, value, extent


def _expected(hazard: Array, risks: Risks, sets: RiskSets) -> tuple[Array, Array]:
    """Each row's weighted expected events, and its observed less those."""
    (expected,) = jax.linear_transpose(lambda v: cell_sums(v, risks, sets), risks.row)(hazard)
    return expected, jnp.where(sets.event, sets.weight, 0) - expected


@kernel("shifted", "signed")
def enter(
    block: Block, coef: Array, use_offset: Array, shifted: bool, signed: bool
) -> tuple[Risks, Array, Array]:
    """Risks and their cells; then the numerator and the outgoing carry, signed and unsigned."""
    risks, cells, own = _risks(block, coef, use_offset, shifted)
    tail = jnp.where(block.exits, cells[: block.exits.shape[1]], 0).sum(1)
    gross = jnp.where(block.leaves, jnp.abs(risks.row), 0).sum(1) if signed else tail
    return risks, cells, jnp.hstack([own, tail, gross])


@kernel()
def weigh(
    block: Block, risks: Risks, cells: Array, carry: Array, back: Array
) -> tuple[Sums, Array, Array, Array]:
    """Risk-set sums and each row's weighted expected events, given both neighbours' carries.

    `back` is the hazard that later blocks give the outgoing carry. The third array holds the
    denominator, the totals' extent, and the hazard of the incoming carry. The fourth holds the
    score, then the outgoing carry of the columns.
    """
    sets = block.sets
    sums, hazard, value, extent = _hazards(with_carry(cells, carry, sets), risks, sets)
    summary = jnp.stack([value, extent, hazard[0], hazard[len(sets.restart)]])
    later = _either(block.exits[0], block.exits[1], back)
    hazard += jnp.pad(later, (0, len(hazard) - len(later)))
    expected, residual = _expected(stored(hazard), risks, sets)
    rows = jnp.vstack([residual, jnp.where(block.leaves, risks.row, 0)])
    return sums, expected, summary, rows @ block.x


@kernel("shifted")
def alone(
    block: Block, coef: Array, use_offset: Array, shifted: bool
) -> tuple[Risks, Sums, Array, Array]:
    """`enter` and `weigh` for a block without neighbours.

    The last array holds the numerator, the denominator, the totals' extent, and then the score.
    """
    risks, cells, own = _risks(block, coef, use_offset, shifted)
    sums, hazard, value, extent = _hazards(cells, risks, block.sets)
    expected, residual = _expected(stored(hazard), risks, block.sets)
    return risks, sums, expected, jnp.hstack([own, value, extent, residual @ block.x])


@kernel()
def add_later(block: Block, risks: Risks, expected: Array, back: Array) -> Array:
    """The expected events that `weigh` gives with this `back`, from those that it gave with 0."""
    return expected + _either(block.leaves[0], block.leaves[1], back) * risks.row


@kernel()
def largest_move(block: Block, change: Array) -> Array:
    """The largest change in the predictor among the rows that count."""
    return jnp.where(block.sets.weight != 0, jnp.abs(block.x @ change), 0).max()


def column_sums(x: Array, carry: Array, risks: Risks, sets: RiskSets) -> Sums:
    """Risk-weighted sums of the columns over each risk set."""

    def sums(values: Array, carry: Array) -> Sums:
        return risk_set_sums(
            with_carry(cell_sums(values, risks, sets, values.ndim > 1), carry, sets), risks, sets
        )

    if sets.spans is None:
        return sums(x, carry)
    # The dyadic table is many times as long as the event times: keep one column of it at a time.
    total, dying = lax.map(lambda column: sums(*column), (x.T, carry.T))
    return Sums(total.T, dying.T)


@kernel("signed", "product")
def information(
    block: Block,
    risks: Risks,
    sums: Sums,
    expected: Array,
    carry: Array,
    gross_carry: Array,
    signed: bool,
    product: Product = gram,
) -> tuple[Array, Array]:
    """The block's part of the information, then of the sum of squares that it was taken from.

    The second array tells how far subtraction has magnified the rounding in the totals: summed
    over the events, and at worst.
    """
    x, sets = block.x, block.sets
    within = weighted_gram(x, expected, product)
    own = within - between_rows(sums, column_sums(x, carry, risks, sets), sets, product)
    magnified = jnp.zeros(2)
    if signed:
        gross = column_sums(jnp.sign(sets.weight), gross_carry, risks, sets).total
        ratio = jnp.where(sets.events > 0, gross / positive_total(sums, sets), 0)
        magnified = jnp.stack([sets.events @ ratio, ratio.max()])
    return jnp.vstack([own, jnp.diag(within)]), magnified


def compile_information_ahead(block: Block, signed: bool) -> None:
    """Begin compiling `information` for such unshifted blocks, from stand-ins of each shape."""
    sets, width = block.sets, block.x.shape[1]
    if current().several:  # see `likelihood.across`
        return
    risks, sums = Risks(sets.weight, sets.restart), Sums(sets.events, sets.deaths)
    if (stay := sets.staying) is not None:
        risks = risks._replace(staying=StayingRisks(stay.weight, stay.restart, stay.factor))
    information.ahead(block, risks, sums, sets.weight, np.zeros((2, width)), np.zeros(2), signed)
