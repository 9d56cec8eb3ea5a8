"""Efron's rule for tied events, as a correction to Breslow's."""

import jax
import jax.numpy as jnp
from jax import Array

TIES = ("efron", "breslow")

_EXPLICIT = 6  # last terms taken one by one; the rest are then smooth enough for the series
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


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
