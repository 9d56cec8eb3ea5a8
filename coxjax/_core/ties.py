"""Efron's rule for tied events, as a correction to Breslow's."""

import jax.numpy as jnp
from jax import Array

_EXPLICIT = 8  # last terms taken one by one; the rest are then smooth enough for the series
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_SMALL = 0.05
_INTEGRAL = tuple(1 / (k * (k + 1)) for k in range(1, 12))


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def efron(share: Array, count: Array) -> Array:
    """The mean of log(1 - share * j / count) over j = 0, ..., count - 1.

    `count` events are tied, and they hold `share` of their risk set's total. The cost does not
    depend on the count, so a row may stand for any number of events. The sum is a difference of
    two log-gammas, which cancel when the risk set is large; here their Stirling series are
    subtracted term by term instead, which keeps the value and its derivatives accurate.
    """
    count = jnp.maximum(count, 1)
    explicit = jnp.minimum(count, _EXPLICIT)
    smooth = count - explicit
    step = share / count
    gone = smooth * step
    log_left = jnp.log1p(-gone)
    last_step = step / (1 - gone)

    small = gone < _SMALL
    integral = jnp.where(
        small,
        gone * _polynomial(_INTEGRAL, gone),
        1 + (1 - gone) * log_left / jnp.where(small, 1, gone),
    )
    ends = step * _polynomial(_STIRLING, step * step) - last_step * _polynomial(
        _STIRLING, last_step * last_step
    )
    product = 1 - jnp.where(explicit > 1, last_step, 0)
    for j in range(2, _EXPLICIT):
        product *= 1 - jnp.where(explicit > j, j, 0) * last_step
    return (jnp.log(product) + (explicit - 0.5) * log_left - smooth * integral + ends) / count
