"""The two exact terms of a tied event time. Their derivatives are left to autodiff.

The first axis of each array runs over one risk set, and any further axes over separate risk sets.
`dying` and `surviving` say how many copies of each row do so; both are 0 in padding.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

NODES = 256  # of the quadrature
_NEVER = -1e200  # the log of 0, finite so that differences and derivatives are too
_FALL = 45.0  # the quadrature ends where the log of the integrand is this far below its peak
_KEPT = 2**20  # the most intermediate values that derivatives keep; beyond it they recompute


def _log_add(a: Array, b: Array) -> Array:
    """As `logaddexp`, but its two slopes sum to 1 however large the arguments are."""
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return high + jnp.log1p(jnp.exp(low - high))


def discrete(eta: Array, dying: Array, surviving: Array, most: int) -> Array:
    """The log chance that these d rows die, given that d do. Copies are 0 or 1, and d <= `most`.

    That is the product of their risks r over the sum of such products for every subset of d rows.
    The sum B(j, k) over subsets of k of the first j rows is B(j-1, k) + r·B(j-1, k-1). Dividing
    by each death's risk as it is passed leaves the answer with nothing to cancel.
    """
    first = jnp.full((most + 1, *eta.shape[1:]), _NEVER, eta.dtype).at[0].set(0)

    def add_row(sums: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        left_out, taken = row
        fewer = jnp.concatenate([first[1:2], sums[:-1]])
        return _log_add(sums + left_out, fewer + taken), None

    def add_rows(sums: Array, rows: tuple[Array, Array]) -> tuple[Array, None]:
        return lax.scan(add_row, sums, rows)

    taken = jnp.where(dying + surviving > 0, surviving * eta, _NEVER)
    rows, run = (-dying * eta, taken), 1 << (len(eta).bit_length() // 2)
    if eta.size * most <= _KEPT or len(eta) % run:
        sums, _ = add_rows(first, rows)
    else:
        runs = jax.tree.map(lambda values: values.reshape(-1, run, *eta.shape[1:]), rows)
        sums, _ = lax.scan(jax.checkpoint(add_rows), first, runs)
    return -jnp.take_along_axis(sums, dying.sum(0, keepdims=True).astype(jnp.int32), 0)[0]


def _log_died(v: Array) -> Array:
    """log(1 - exp(-exp(v))): the log chance of death by a cumulative hazard of exp(v)."""
    usual = jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(v, -21, 6))))
    return jnp.where(v < -20, v - jnp.exp(jnp.minimum(v, 0)) / 2, usual)


def _log_integrand(u: Array, z: Array, dying: Array) -> Array:
    """At log times `u`, for deaths whose log risks are `z` above the survivors' total."""
    return u - jnp.exp(u) + (dying * _log_died(u[:, None] + z)).sum(1)


def _support(z: Array, dying: Array) -> tuple[Array, Array]:
    """Where the integrand is not negligible.

    Its log is concave, with the peak between 0 and log(1 + d). Bisection finds the peak, and then
    the places on either side where it has fallen by `_FALL`.
    """

    def height(u: Array) -> Array:
        return _log_integrand(u, z, dying)

    def bisect(inside: Callable[[Array], Array], near: Array, far: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            within = inside(middle)
            return jnp.where(within, middle, ends[0]), jnp.where(within, ends[1], middle)

        return jnp.asarray(lax.fori_loop(0, 26, halve, (near, far))[1])

    def rising(u: Array) -> Array:
        return jnp.asarray(jax.jvp(height, (u,), (jnp.ones_like(u),))[1] > 0)

    latest = jnp.log1p(dying.sum(0, keepdims=True))
    peak = bisect(rising, jnp.zeros_like(latest), latest)
    floor = height(peak) - _FALL
    beyond = jnp.concatenate([peak - _FALL - 1, peak + 4])
    low, high = bisect(lambda u: height(u) > floor, jnp.concatenate([peak, peak]), beyond)
    return low, high


def marginal(eta: Array, dying: Array, surviving: Array, most: int) -> Array:
    """The log chance that every death precedes every survivor's. Deaths are in the first `most`.

    With R the survivors' total risk, that is the integral over t > 0 of exp(-t) times the product
    over the deaths of 1 - exp(-t·r/R). In log t the integrand is one smooth peak, for which the
    error of the trapezoid rule falls exponentially with the number of nodes.
    """
    alive = jnp.where(surviving > 0, eta, _NEVER)
    top = lax.stop_gradient(alive.max(0))
    z = eta[:most] - top - jnp.log((surviving * jnp.exp(alive - top)).sum(0))
    low, high = _support(lax.stop_gradient(z), dying[:most])
    nodes = jnp.linspace(low, high, NODES)

    def height(u: Array) -> Array:
        return _log_integrand(u, z, dying[:most])

    if z.size * NODES <= _KEPT:
        heights = height(nodes)
    else:
        heights = lax.map(jax.checkpoint(height), nodes[:, None])[:, 0]
    return jax.nn.logsumexp(heights, 0) + jnp.log((high - low) / (NODES - 1))


RULES = {"discrete": discrete, "marginal": marginal}
