"""The one scan that every risk-set sum is built on, and the log-sum-exp that it yields."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

Pair = tuple[Array, Array]


def per_row(a: Array, like: Array) -> Array:
    """Give `a` trailing axes of length 1, so that it multiplies `like` row by row."""
    return a.reshape(a.shape + (1,) * (like.ndim - a.ndim))


def lowest(dtype: jnp.dtype) -> Array:
    """A finite stand-in for minus infinity, so that differences of it are never NaN."""
    return jnp.asarray(jnp.finfo(dtype).min / 2, dtype)


def serial_scan(step: Callable[[Array, Array, Array], Array], a: Array, b: Array) -> Array:
    """s[i] = step(s[i-1], a[i], b[i]) from s[-1] = 0, as a loop: the fast way on a CPU."""

    def body(state: Array, row: Pair) -> Pair:
        state = step(state, *row)
        return state, state

    return lax.scan(body, jnp.zeros_like(b, shape=b.shape[1:]), (a, b))[1]


def parallel_scan(step: Callable[[Array, Array, Array], Array], a: Array, b: Array) -> Array:
    """The same in logarithmic depth, for accelerators. Two steps must compose by a product of a."""

    def combine(left: Pair, right: Pair) -> Pair:
        return left[0] * right[0], step(left[1], *right)

    return lax.associative_scan(combine, (per_row(a, b), b))[1]


def _scan(step: Callable[[Array, Array, Array], Array], a: Array, b: Array) -> Array:
    return lax.platform_dependent(
        a,
        b,
        cpu=lambda a, b: serial_scan(step, a, b),
        default=lambda a, b: parallel_scan(step, a, b),
    )


def linear_scan(decay: Array, values: Array) -> Array:
    """s[i] = decay[i] * s[i-1] + values[i] down the first axis. A decay of 0 restarts the sum."""
    return _scan(lambda s, a, b: a * s + b, decay.astype(values.dtype), values)


def running_shift(peaks: Array, restart: Array) -> Pair:
    """The running maximum of `peaks`, and the decay that rescales a sum as that maximum moves.

    Terms divided by exp(maximum) never exceed 1, and the largest is 1, so their running sum can
    neither overflow nor vanish. The sum does not depend on the shift, which has no derivative.
    """
    peaks = jnp.maximum(lax.stop_gradient(peaks), lowest(peaks.dtype))
    keep = ~restart & (jnp.arange(len(peaks)) > 0)
    shift = _scan(lambda s, a, b: jnp.where(a, jnp.maximum(s, b), b), keep, peaks)
    return shift, jnp.where(keep, jnp.exp(jnp.roll(shift, 1) - shift), 0)


@jax.jit
def cumlogsumexp(x: Array, restart: Array) -> Array:
    """log(cumsum(exp(x))), starting afresh wherever `restart` is true."""
    shift, decay = running_shift(x, restart)
    total = linear_scan(decay, jnp.exp(x - shift))
    empty = total == 0  # nothing but minus infinity so far
    return jnp.where(empty, -jnp.inf, shift + jnp.log(jnp.where(empty, 1, total)))
