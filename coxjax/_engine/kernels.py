"""The compiled steps of one pass over a block. Between steps, blocks exchange only carries."""

import jax
import jax.numpy as jnp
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
from coxjax._core.sets import RiskSets
from coxjax._core.sums import Risks, Sums, cell_sums, plain_risks, shifted_risks, slot_sums
from coxjax._engine.blocks import Block
from coxjax._engine.compiling import kernel

RANGE = 1e120  # totals within this factor of 1 can be squared and divided with room to spare


def with_carry(cells: Array, carry: Array, sets: RiskSets) -> Array:
    """Add the carry to the first slot, and to the first tied slot's events."""
    return cells.at[0].add(carry[0]).at[len(sets.restart)].add(carry[1])


@kernel("shifted", "signed")
def enter(
    block: Block, coef: Array, use_offset: Array, shifted: bool, signed: bool
) -> tuple[Risks, Array, Array]:
    """Risks and their cells; then the numerator and the outgoing carry, signed and unsigned."""
    eta = block.x @ coef + use_offset * block.offset
    eta, risks = (shifted_risks if shifted else plain_risks)(eta, block.sets)
    cells = cell_sums(jnp.ones_like(eta), risks, block.sets)
    tail = jnp.where(block.exits, cells[: block.exits.shape[1]], 0).sum(1)
    gross = jnp.where(block.leaves, jnp.abs(risks.row), 0).sum(1) if signed else tail
    return risks, cells, jnp.hstack([numerator(eta, block.sets), tail, gross])


@kernel()
def weigh(
    block: Block, risks: Risks, cells: Array, carry: Array, back: Array
) -> tuple[Sums, Array, Array, Array]:
    """The slots' sums and each row's weighted expected events, given both neighbours' carries.

    A cell's *hazard* is the derivative of the denominator in its risk, and `back` is the hazard
    that later blocks give the outgoing carry. The third array holds the denominator, the furthest
    factor between a total and 1, and the hazard of the incoming carry. The fourth holds the score,
    then the outgoing carry of the columns.
    """
    sets = block.sets

    def terms(cells: Array) -> tuple[Array, Sums]:
        sums = slot_sums(cells, risks, sets)
        return denominator(sums, sets), sums

    (value, sums), hazard = jax.value_and_grad(terms, has_aux=True)(with_carry(cells, carry, sets))
    total = jnp.where(sets.events > 0, sums.total, 1)
    extent = jnp.where(total > 0, jnp.maximum(total, 1 / total), jnp.inf).max()
    summary = jnp.stack([value, extent, hazard[0], hazard[len(sets.restart)]])

    later = jnp.where(block.exits, back[:, None], 0).sum(0)
    hazard += jnp.pad(later, (0, len(hazard) - len(later)))
    (expected,) = jax.linear_transpose(lambda v: cell_sums(v, risks, sets), risks.row)(hazard)
    leaving = jnp.where(block.leaves, risks.row, 0)
    rows = jnp.vstack([jnp.where(sets.event, sets.weight, 0) - expected, leaving])
    return sums, expected, summary, rows @ block.x


def column_sums(x: Array, carry: Array, risks: Risks, sets: RiskSets) -> Sums:
    """Risk-weighted sums of the columns over each risk set."""

    def sums(values: Array, carry: Array) -> Sums:
        return slot_sums(with_carry(cell_sums(values, risks, sets), carry, sets), risks, sets)

    if sets.spans is None:
        return sums(x, carry)
    # The dyadic table is many times as long as the slots: keep one column of it at a time.
    total, dying = lax.map(lambda column: sums(*column), (x.T, carry.T))
    return Sums(total.T, dying.T)


@kernel("signed", "product")
def curve(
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
    information = within - between_rows(sums, column_sums(x, carry, risks, sets), sets, product)
    magnified = jnp.zeros(2)
    if signed:
        gross = column_sums(jnp.sign(sets.weight), gross_carry, risks, sets).total
        ratio = jnp.where(sets.events > 0, gross / positive_total(sums, sets), 0)
        magnified = jnp.stack([sets.events @ ratio, ratio.max()])
    return jnp.vstack([information, jnp.diag(within)]), magnified
