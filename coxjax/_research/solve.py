"""The maximum of the partial likelihood, as a differentiable function of everything it rests on.

It must stay traceable under `jit`, `grad` and `vmap`, in the caller's precision. So it keeps a
Newton loop of its own, in `lax`: the engine's runs on the host and branches on values.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.dtypes import canonicalize_dtype
from jax.typing import ArrayLike

from coxjax._core.likelihood import loglik
from coxjax._core.sets import RiskSets
from coxjax._errors import DataError
from coxjax._research.inputs import (
    AnyArray,
    as_float,
    as_numbers,
    as_vector,
    common_type,
    is_traced,
    penalty_value,
)
from coxjax._research.losses import partial_loglik

_MAX_STEPS = 100
_MAX_HALVINGS = 50
_FAR = 1e4  # in mean deviations: a row of weight 0 beyond this is padding, and could overflow

Function = Callable[[Array], Array]
_dot = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
_BATCH = 8  # Hessian-vector products at a time, each of which holds a few vectors of n rows


def solve(
    x: ArrayLike,
    risk: RiskSets,
    *,
    ties: str = "efron",
    offset: ArrayLike | None = None,
    penalty: Function | None = None,
) -> Array:
    """The coefficients that maximise `partial_loglik(x @ coef + offset, risk) - penalty(coef)`.

    Derivatives in `x`, `offset`, the weights of `risk` and whatever `penalty` closes over come
    from the implicit function theorem, so their cost does not depend on the number of steps.

    **Every coefficient is NaN** if there is no unique finite maximum (separation, collinear or
    constant columns, no events, unless the penalty settles these), if the precision in use cannot
    tell the problem from such a one, or if Newton's method does not converge in 100 steps.

    Args:
        x: Covariates, of shape (n, p), in any units. Masked rows may hold anything.
        risk: The result of `risk_sets`.
        ties: `"efron"` or `"breslow"`.
        offset: A known part of the linear predictor, one value per row.
        penalty: A twice differentiable function from coefficients to a scalar. If it is not
            convex, the answer is the local maximum reached from 0. With a penalty, wrap repeated
            calls in `jax.jit`, so that they compile once.

    Returns:
        Shape (p,), in the precision of `x` and `offset`, or float32 if that is half precision.
    """
    x = as_numbers("x", x)
    if x.ndim != 2 or x.shape[1] == 0 or (isinstance(risk, RiskSets) and len(x) != len(risk.cell)):
        raise DataError(
            f"x must have shape (n, p), with one row for each row of risk and at least one column, "
            f"but its shape is {x.shape}. For a single covariate, pass x[:, None]."
        )
    rows = len(x)
    jax.eval_shape(lambda: partial_loglik(jnp.zeros(rows), risk, ties=ties))  # checks both
    x = _on_device(x, risk)
    if offset is None:
        offset = jnp.zeros(len(x), x.dtype)
    else:
        offset = _on_device(as_vector("offset", offset, len(x)), risk)
    if penalty is None:
        return _solve_unpenalised(x, offset, risk, ties=ties)
    # Compiled afresh: what a function closes over may have changed since the last call.
    return jax.jit(partial(_solve, ties=ties, penalty=penalty))(x, offset, risk)


def _on_device(values: AnyArray, risk: RiskSets) -> Array:
    """Where JAX is about to round NumPy's values, first remove a constant that would use digits."""
    narrowed = isinstance(values, np.ndarray) and values.dtype != canonicalize_dtype(values.dtype)
    if narrowed and not is_traced(risk.weight):
        with np.errstate(all="ignore"):
            values = values.astype(np.float64) - values[np.argmax(np.asarray(risk.weight) > 0)]
            values = values.astype(jnp.result_type(float))
    return as_float(values)


def _standardised(x: Array, used: Array) -> tuple[Array, Array]:
    """Centred columns of unit mean deviation, and their scales. Neither moves the maximum."""
    fixed, count = lax.stop_gradient(x), jnp.maximum(used.sum(), 1).astype(x.dtype)
    first = fixed[None, jnp.argmax(used)]  # taken off first, so that a constant column is exactly 0
    centre = first + jnp.where(used[:, None], fixed - first, 0).sum(0, keepdims=True) / count
    centre = jnp.where(used.any(), centre, 0)
    scale = jnp.where(used[:, None], abs(fixed - centre), 0).sum(0, keepdims=True) / count
    scale = jnp.where(scale > 0, scale, 1)
    # An ordinary row of weight 0 stays, because the derivative in its weight depends on it.
    kept = used[:, None] | (abs(fixed - centre) < _FAR * scale)
    return jnp.where(kept, x - centre, 0) / scale, scale[0]


def _solve(x: Array, offset: Array, risk: RiskSets, ties: str, penalty: Function | None) -> Array:
    dtype, used = common_type(x, offset), risk.weight != 0
    z, scale = _standardised(x.astype(dtype), used)
    column, spread = _standardised(offset.astype(dtype)[:, None], used)
    offset = column[:, 0] * spread[0]

    def objective(b: Array) -> Array:
        cost = penalty_value(penalty, b / scale).astype(dtype)
        return cost - loglik(_dot(z, b) + offset, risk, ties)

    def sizes(b: Array) -> tuple[Array, Array]:
        """The sizes of the terms that cancel in the gradient and in the Hessian's diagonal."""
        observed = jnp.where(risk.event, risk.weight, 0).astype(dtype)
        expected = abs(observed - jax.grad(loglik)(_dot(z, b) + offset, risk, ties))
        return _dot(observed + expected, abs(z)), _dot(expected, z * z)

    def reach(step: Array) -> Array:
        return jnp.where(used, abs(_dot(z, step)), 0).max()

    def search(_: Function, start: Array) -> Array:
        return _newton(objective, sizes, reach, start, risk.events.sum().astype(dtype))

    def tangent(linear: Function, y: Array) -> Array:
        return jnp.linalg.solve(matrix_of(linear, y).T, y)

    start = jnp.zeros(z.shape[1], dtype)
    return lax.custom_root(jax.grad(objective), start, search, tangent) / scale


_solve_unpenalised = jax.jit(partial(_solve, penalty=None), static_argnames="ties")


def _newton(
    objective: Function,
    sizes: Callable[[Array], tuple[Array, Array]],
    reach: Function,
    start: Array,
    events: Array,
) -> Array:
    """The minimum of `objective`, or NaN. `reach` is the most that a step moves any row's eta."""
    eps = float(jnp.finfo(start.dtype).eps)
    flat = rounding_curvature(eps)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        b, steps, settled, _ = state
        (value, slope), linear = jax.linearize(jax.value_and_grad(objective), b)
        hessian = matrix_of(lambda v: linear(v)[1], b)
        slope_size, bend_size = sizes(b)
        size = jnp.maximum(bend_size, abs(hessian.diagonal()))
        unit = lax.rsqrt(jnp.where(size > 0, size, 1))
        bends, axes = jnp.linalg.eigh(unit[:, None] * hessian * unit[None])
        # Absolute curvatures keep the step downhill where a penalty is not convex.
        step = -unit * _dot(axes, _dot(unit * slope, axes) / jnp.maximum(abs(bends), flat))
        curved, moved = bends[0] > flat, reach(step)
        # Under separation the slope vanishes but the steps do not shrink, so both are tested.
        allowed = eps**0.5 * (slope_size + _dot(abs(hessian), abs(b)) * eps**0.25)
        level = (abs(slope) <= allowed + eps * size).all()
        short = (moved < eps ** (1 / 3)) & (abs(step) < eps ** (1 / 3) * (1 + abs(b))).all()
        settled = jnp.where(level & (short | ~curved), settled + 1, 0)
        step *= jnp.minimum(1, (10 + reach(b)) / moved)
        ceiling = value + 32 * eps * (abs(value) + events)

        def too_long(length: Array) -> Array:
            enough = objective(b + length * step) <= ceiling + 1e-4 * length * _dot(slope, step)
            return ~enough & (length > 0.5**_MAX_HALVINGS)

        length = lax.while_loop(too_long, lambda t: t / 2, jnp.ones((), b.dtype))
        b = jnp.where(length > 0.5**_MAX_HALVINGS, b + length * step, jnp.nan)
        return b, steps + 1, settled, curved

    def unfinished(state: tuple[Array, ...]) -> Array:
        b, steps, settled, _ = state
        # A second settled step squares the error that the first one leaves.
        return (settled < 2) & (steps < _MAX_STEPS) & jnp.isfinite(b).all()

    state: tuple[Array, ...] = (start, jnp.int32(0), jnp.int32(0), jnp.array(False))
    b, _, settled, curved = lax.while_loop(unfinished, advance, state)
    return jnp.where((settled >= 2) & curved, b, jnp.nan)


def matrix_of(linear: Callable[[Array], Array], like: Array) -> Array:
    """The results of a linear map on each unit vector, a few at a time to bound the memory."""
    size = len(like)
    # Equal batches, as a remainder would be compiled separately.
    batches = -(-size // _BATCH)
    units = jnp.eye(batches * -(-size // batches), size, dtype=like.dtype)
    rows = lax.map(jax.vmap(linear), units.reshape(batches, -1, size))
    return rows.reshape(-1, *rows.shape[2:])[:size]


def rounding_curvature(eps: float) -> float:
    """The relative curvature that rounding alone could produce, in a type with this epsilon."""
    return float(max(eps**0.75, 100 * eps))
