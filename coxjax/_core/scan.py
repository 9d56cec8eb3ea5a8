"""The one scan that every risk-set sum is built on, and the log-sum-exp that it yields."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Pair = tuple[Array, Array]
Step = Callable[[Array, Array, Array], Array]

_LONG = 1024


def per_row(a: Array, like: Array) -> Array:
    """Give `a` trailing axes of length 1, so that it multiplies `like` row by row."""
    return a.reshape(a.shape + (1,) * (like.ndim - a.ndim))


def lowest(dtype: jnp.dtype) -> Array:
    """A finite stand-in for minus infinity, so that differences of it are never NaN."""
    return jnp.asarray(jnp.finfo(dtype).min / 2, dtype)


def _add(state: Array, decay: Array, value: Array) -> Array:
    return decay * state + value


def _maximum(state: Array, keep: Array, value: Array) -> Array:
    return lax.select(jnp.broadcast_to(keep != 0, value.shape), lax.max(state, value), value)


def serial_scan(a: Array, b: Array, *, step: Step, reverse: bool) -> Array:
    """s[i] = step(s[i-1], a[i], b[i]) from s[-1] = 0, as a loop: the fast way on a CPU."""

    def body(state: Array, row: Pair) -> Pair:
        state = step(state, *row)
        return state, state

    def compensated(state: Pair, row: Pair) -> tuple[Pair, Array]:
        """Carry the rounding errors too: in float32, a million equal terms can lose 1% to them."""
        before, value = row[0] * state[0], row[0] * state[1] + row[1]
        total = before + value
        return (total, (before - total) + value), total

    zero = jnp.zeros(b.shape[1:], b.dtype)
    if step is _add and b.dtype == jnp.float32 and len(b) > _LONG:
        return lax.scan(compensated, (zero, zero), (a, b), reverse=reverse)[1]
    return lax.scan(body, zero, (a, b), reverse=reverse)[1]


def parallel_scan(a: Array, b: Array, *, step: Step, reverse: bool) -> Array:
    """The same in logarithmic depth, for accelerators. Two steps must compose by a product of a."""

    def combine(left: Pair, right: Pair) -> Pair:
        return left[0] * right[0], step(left[1], *right)

    return lax.associative_scan(combine, (a, b), reverse=reverse)[1]


# A primitive, so that only the platform's own route is ever traced and neither is differentiated:
# tracing both under autodiff takes longer than compiling the rest of the likelihood.
# `a` is a constant with as many axes as `b`, each of the same length or of length 1.
_scan = Primitive("coxjax_scan")
_scan.def_abstract_eval(lambda a, b, **_: b)
_scan.def_impl(jax.jit(_scan.bind, static_argnames=("step", "reverse")))
mlir.register_lowering(_scan, mlir.lower_fun(parallel_scan, multiple_results=False))
mlir.register_lowering(_scan, mlir.lower_fun(serial_scan, multiple_results=False), platform="cpu")


def _transpose(cotangent: Array, a: Array, b: Array, *, step: Step, reverse: bool) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    a = jnp.roll(a, 1 if reverse else -1, axis=0)
    return [None, _scan.bind(a, cotangent, step=step, reverse=not reverse)]


def _batch(arrays: Pair, axes: tuple[int | None, ...], **options: Any) -> tuple[Array, int]:
    a, b = (
        x[..., None] if axis is None else jnp.moveaxis(x, axis, -1)
        for x, axis in zip(arrays, axes, strict=True)
    )
    b = jnp.broadcast_to(b, jnp.broadcast_shapes(a.shape, b.shape))
    return _scan.bind(a, b, **options), b.ndim - 1


ad.defjvp(_scan, None, lambda tangent, a, b, **options: _scan.bind(a, tangent, **options))
ad.primitive_transposes[_scan] = _transpose
batching.primitive_batchers[_scan] = _batch


def linear_scan(decay: Array, values: Array) -> Array:
    """s[i] = decay[i] * s[i-1] + values[i] down the first axis. A decay of 0 restarts the sum.

    The decay counts as a constant: derivatives are taken in `values` alone.
    """
    if decay.dtype == bool:  # a CPU selects several times as fast as it converts
        decay = jnp.where(decay, values.dtype.type(1), values.dtype.type(0))
    decay = per_row(lax.stop_gradient(decay).astype(values.dtype), values)
    return _scan.bind(decay, values, step=_add, reverse=False)


def running_shift(peaks: Array, restart: Array) -> Pair:
    """The running maximum of `peaks`, and the decay that rescales a sum as that maximum moves.

    Terms divided by exp(maximum) never exceed 1, and the largest is 1, so their running sum can
    neither overflow nor vanish. The sum does not depend on the shift, which has no derivative.
    """
    peaks = jnp.maximum(lax.stop_gradient(peaks), lowest(peaks.dtype))
    keep = ~restart & (jnp.arange(len(peaks)) > 0)
    shift = _scan.bind(keep.astype(peaks.dtype), peaks, step=_maximum, reverse=False)
    return shift, jnp.where(keep, jnp.exp(jnp.roll(shift, 1) - shift), 0)


@jax.jit
def cumlogsumexp(x: Array, restart: Array) -> Array:
    """log(cumsum(exp(x))), starting afresh wherever `restart` is true."""
    # Infinity and NaN are set aside, as they would survive the decay of 0 at a restart.
    odd = jnp.stack([x == jnp.inf, jnp.isnan(x)], axis=1)
    infinite, undefined = (linear_scan(~restart, odd.astype(x.dtype)) > 0).T
    x = jnp.where(odd.any(1), -jnp.inf, x)
    shift, decay = running_shift(x, restart)
    total = linear_scan(decay, jnp.exp(x - shift))
    empty = total == 0  # nothing but minus infinity so far
    result = jnp.where(empty, -jnp.inf, shift + jnp.log(jnp.where(empty, 1, total)))
    return jnp.where(undefined, jnp.nan, jnp.where(infinite, jnp.inf, result))
