"""The log partial likelihood, and its curvature in O(n p^2) time without O(n p^2) memory.

Efron's rule for tied events is a correction to Breslow's.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
from jax import Array, lax

from coxjax._core.sets import RiskSets
from coxjax._core.sums import Sums, add_at, cell_sums, risk_set_sums, shifted_risks, take

TIES = ("efron", "breslow")

_EXPLICIT = 6  # last terms taken one by one; the rest are then smooth enough for the series
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_TILE = 256  # rows
_STRIP, _MOST_STRIPS = 48, 4  # columns in a strip, at least
_FITS_CACHE = 2**16  # values; up to here a loop over tiles only adds compilation
_WIDEST_TILED = 1024  # columns; beyond this, adding up the tiles' products costs more than it saves
_SINGLE_TILES = 64, 256  # terms summed in float32: few round less, many save memory on wide data


def _stirling(x: Array) -> Array:
    """The series in 1/z that ends Stirling's formula for log gamma(z)."""
    square = x * x
    total = _STIRLING[0] * square + _STIRLING[1]
    for coefficient in _STIRLING[2:]:
        total = total * square + coefficient
    return total * x


@jax.custom_jvp
def _inverse(x: Array) -> Array:
    """1/x, differentiated without dividing again: XLA compiles a loop for each division."""
    return 1 / x


_inverse.defjvps(lambda tangent, inverse, x: -tangent * inverse * inverse)


@jax.jit
def _mean_log(share: Array, count: Array) -> Array:
    each = 1 / jnp.maximum(count, 1)
    explicit = jnp.clip(count, 1, _EXPLICIT)
    smooth = jnp.maximum(count - _EXPLICIT, 0)
    step = share * each
    gone = smooth * step
    log_left, last_step = jnp.log1p(-gone), step * _inverse(1 - gone)
    tiny = gone < jnp.finfo(gone.dtype).eps
    integral = jnp.where(
        tiny, gone / 2, 1 + (1 - gone) * log_left * _inverse(jnp.where(tiny, 1, gone))
    )
    product = 1 - jnp.where(explicit > 1, last_step, 0)
    for j in range(2, _EXPLICIT):
        product *= 1 - jnp.where(explicit > j, j, 0) * last_step
    ends = _stirling(step) - _stirling(last_step)
    return (jnp.log(product) + (explicit - 0.5) * log_left - smooth * integral + ends) * each


@jax.custom_jvp
def efron(share: Array, count: Array) -> Array:
    """The mean of log(1 - share * j / count) over j = 0, ..., count - 1.

    `count` events are tied, and they hold `share` of their risk set's total. The cost does not
    depend on the count, so a row may stand for any number of events. The sum is a difference of
    two log-gammas, which cancel when the risk set is large; here their Stirling series are
    subtracted term by term instead. The value and its derivatives in log(share) are good to 1e-11.
    """
    return _mean_log(share, count)


@efron.defjvp
def _forward_only(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Take the slope in forward mode, which for an elementwise function compiles twice as fast."""
    share, count = primals
    value, slope = jax.jvp(lambda s: _mean_log(s, count), (share,), (jnp.ones_like(share),))
    return value, slope * tangents[0]


Product = Callable[[Array, Array], Array]  # left' right, or a part of it


def positive_total(sums: Sums, sets: RiskSets) -> Array:
    """The totals, with 1 in place of an empty risk set's, so that its log is harmless."""
    return jnp.where((sets.events > 0) | (sums.total > 0), sums.total, 1)


def _share(total: Array, dying: Array, sets: RiskSets) -> Array:
    share = jnp.where(sets.deaths > 1, dying / take(total, sets.tied), 0)
    return share - lax.stop_gradient(jnp.maximum(share - 1, 0))  # rounding can take it past 1


def _correction(share: Array, sets: RiskSets) -> Array:
    return (take(sets.events, sets.tied) * efron(share, sets.deaths)).sum()


def numerator(eta: Array, sets: RiskSets) -> Array:
    """The part of the log likelihood that belongs to the events' own predictors."""
    return jnp.where(sets.event, sets.weight * eta, 0).sum()


def denominator(sums: Sums, sets: RiskSets, ties: str = "efron") -> Array:
    """The part that belongs to their risk sets: Breslow's, plus Efron's correction where tied."""
    total = positive_total(sums, sets)
    breslow = (sets.events * jnp.log(total)).sum()
    if ties == "breslow" or not len(sets.tied):
        return breslow
    return breslow + _correction(_share(total, sums.dying, sets), sets)


@partial(jax.jit, static_argnames="ties")
def loglik(eta: Array, sets: RiskSets, ties: str = "efron") -> Array:
    """The log partial likelihood of the linear predictor `eta`, in its precision."""
    floats = {
        name: getattr(sets, name).astype(eta.dtype) for name in ("weight", "events", "deaths")
    }
    sets = sets._replace(**floats)
    eta = jnp.where((sets.weight != 0) | jnp.isfinite(eta), eta, 0)
    eta, risks = shifted_risks(eta, sets)
    sums = risk_set_sums(cell_sums(jnp.ones_like(eta), risks, sets), risks, sets)
    return numerator(eta, sets) - denominator(sums, sets, ties)


def gram(left: Array, right: Array) -> Array:
    """left' right, at the full precision of the type on every platform."""
    return jnp.matmul(left.T, right, precision=lax.Precision.HIGHEST)


def mixed_gram(left: Array, right: Array) -> Array:
    """As `gram`, with tiles of rows multiplied in float32 and summed in the arguments' type."""

    tile = _SINGLE_TILES[left.shape[1] > 128]

    def tiles(x: Array) -> Array:
        whole = jnp.pad(x.astype(jnp.float32), ((0, -len(x) % tile), (0, 0)))
        return whole.reshape(-1, tile, x.shape[1])

    return jax.vmap(gram)(tiles(left), tiles(right)).astype(left.dtype).sum(0)


def gram_diagonal(left: Array, right: Array) -> Array:
    """The diagonal of `gram`, with zeros round it. It needs no matrix product."""
    return jnp.diag((left * right).sum(0))


def _tiled_gram(x: Array, weight: Array) -> Array:
    """A tile of rows at a time, to stay in cache, and in strips that skip the lower triangle."""
    p = x.shape[1]
    strips = min(max(p // _STRIP, 1), _MOST_STRIPS)
    edges = list(pairwise(p * k // strips for k in range(strips + 1)))

    def add(totals: list[Array], tile: tuple[Array, Array]) -> tuple[list[Array], None]:
        x, weight = tile
        for k, (lo, hi) in enumerate(edges):
            # The product is faster on a transposed copy, which the compiler would fold away.
            left = lax.optimization_barrier((weight[:, None] * x[:, lo:hi]).T)
            totals[k] += left @ x[:, lo:]
        return totals, None

    zeros = [jnp.zeros((hi - lo, p - lo), x.dtype) for lo, hi in edges]
    totals, _ = lax.scan(add, zeros, (x.reshape(-1, _TILE, p), weight.reshape(-1, _TILE)))
    if strips == 1:
        return totals[0]
    upper = jnp.vstack([jnp.pad(total, ((0, 0), (p - total.shape[1], 0))) for total in totals])
    return jnp.triu(upper) + jnp.triu(upper, 1).T


def weighted_gram(x: Array, weight: Array, product: Product = gram) -> Array:
    """x' diag(weight) x."""

    def at_once(x: Array, weight: Array) -> Array:
        return product(x, weight[:, None] * x)

    n, p = x.shape
    if product is not gram or n % _TILE or n * p <= _FITS_CACHE or p > _WIDEST_TILED:
        return at_once(x, weight)
    return lax.platform_dependent(x, weight, cpu=_tiled_gram, default=at_once)


def between_rows(sums: Sums, moments: Sums, sets: RiskSets, product: Product = gram) -> Array:
    """What must be subtracted from X' diag(expected events) X to give the information.

    The denominator depends on the coefficients only through the risk-set sums, whose derivatives
    are `moments`, the risk-weighted sums of the columns. So this is a Gram matrix of risk-set
    means, with weights that autodiff of the tie rule supplies. Only its symmetric part counts.
    """
    total = positive_total(sums, sets)
    share = _share(total, sums.dying, sets)
    slope, bend = jax.jvp(jax.grad(lambda s: _correction(s, sets)), (share,), (share * 0 + 1,))
    mean = moments.total / total[:, None]
    tied_mean = take(mean, sets.tied)
    # The derivative of the share; it is a ratio, which gives the cross term below.
    change = moments.dying / take(total, sets.tied)[:, None] - share[:, None] * tied_mean
    change = jnp.where(sets.deaths[:, None] > 1, change, 0)
    tied = product(change, 2 * slope[:, None] * tied_mean - bend[:, None] * change)
    return weighted_gram(mean, sets.events, product) + tied


def hazard_slopes(sums: Sums, moments: Sums, sets: RiskSets) -> tuple[Array, Sums]:
    """What the score compares each event time's events with, and the slopes of its hazards.

    The hazards are the denominator's derivatives in the sums. `moments`, the risk-weighted sums of
    the columns, are the derivatives of the sums in the coefficients.
    """
    hazard, bend = jax.linearize(jax.grad(lambda sums: denominator(sums, sets)), sums)
    mean = add_at(
        hazard.total[:, None] * moments.total, sets.tied, hazard.dying[:, None] * moments.dying
    )
    mean /= jnp.where(sets.events > 0, sets.events, 1)[:, None]
    return mean, jax.vmap(bend, in_axes=1, out_axes=1)(moments)
