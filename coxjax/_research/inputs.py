"""Checking the arguments of the pure functions, whether or not they are traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.dtypes import canonicalize_dtype
from jax.typing import ArrayLike

from coxjax._core.sets import RiskSets
from coxjax._display import listed
from coxjax._errors import DataError

AnyArray = Array | np.ndarray


def is_traced(*values: object) -> bool:
    """Whether any of these is a placeholder inside a JAX transformation."""
    return any(isinstance(value, jax.core.Tracer) for value in values)


def as_numbers(name: str, value: Any) -> AnyArray:
    """A JAX array as it is, and anything else as a NumPy array of its own precision."""
    if not isinstance(value, Array):
        value = (jnp if is_traced(*jax.tree.leaves(value)) else np).asarray(value)
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise DataError(f"{name} must hold real numbers, not {value.dtype}. Convert it first.")
    return value


def as_vector(name: str, value: Any, rows: int | None = None) -> AnyArray:
    """One value per row, given as (n,) or (n, 1). Nothing is ever broadcast."""
    value = as_numbers(name, value)
    if value.ndim == 0 or value.shape[1:] not in ((), (1,)) or rows not in (None, len(value)):
        n = "n" if rows is None else rows
        raise DataError(
            f"{name} must have one value per row, with shape ({n},) or ({n}, 1), but its shape is "
            f"{value.shape}. For a batch of problems, use jax.vmap."
        )
    return value.reshape(len(value))


def as_float(value: AnyArray) -> Array:
    """In the caller's precision, but at least float32: half precision cannot hold a long sum."""
    value = jnp.asarray(value)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value.astype(float)
    return value.astype(jnp.float32) if is_half(value) else value


def is_half(value: AnyArray) -> bool:
    """Whether it is floating-point, and narrower than float32."""
    return jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize < 4


def as_flags(value: AnyArray) -> AnyArray:
    """Where it is not 0. Strict promotion cannot compare a boolean with a number."""
    return value if value.dtype == bool else value != 0


def check_risk(risk: object) -> None:
    """Refuse anything but risk sets."""
    if not isinstance(risk, RiskSets):
        raise ValueError(f"risk must be the result of risk_sets(), not a {type(risk).__name__}.")


def as_rows(x: Any, n: int) -> Any:
    """A pytree of JAX arrays that each have n rows."""

    def checked(path: Any, leaf: Any) -> Array:
        name = f"x{jax.tree_util.keystr(path)}"
        leaf = leaf if isinstance(leaf, Array) else as_numbers(name, leaf)
        if leaf.shape[:1] != (n,):
            raise DataError(
                f"{name} must be an array with {n:,} rows, one for each time, but its shape is "
                f"{leaf.shape}. A list counts as a pytree: convert a list of rows to an array."
            )
        return jnp.asarray(leaf)

    if not jax.tree.leaves(x):
        raise DataError("x holds no arrays. Pass an array, or a pytree of them, with rows first.")
    return jax.tree.map_with_path(checked, x)


def penalty_value(penalty: Callable[..., ArrayLike] | None, params: object) -> Array:
    """The penalty, which must be a scalar, or 0 if there is none."""
    if penalty is not None and not callable(penalty):
        raise ValueError("penalty must be a function, such as lambda b: 0.5 * (b**2).sum().")
    value = jnp.asarray(0.0 if penalty is None else penalty(params))
    if value.shape != ():
        raise ValueError(f"penalty must return a scalar, not shape {value.shape}. Sum it.")
    return value


def breaks(rule: str, where: AnyArray, mask: AnyArray | None) -> Array | bool:
    """Refuse the unmasked rows that break a rule or, if they are traced, tell whether any does."""
    if mask is not None:
        where = where & mask
    if is_traced(where):
        return jnp.any(where)
    if where.any():
        rows = listed(np.flatnonzero(where).tolist(), 5)
        raise DataError(
            f"{rule}, which fails in rows {rows}. Correct them, or set mask False there."
        )
    return False


def check_rows(
    time: AnyArray,
    event: AnyArray,
    start: AnyArray | None,
    strata: AnyArray | None,
    weights: AnyArray | None,
    mask: AnyArray | None,
) -> Array | bool:
    """Apply `breaks` to the rules that concern one argument at a time."""
    broken: Array | bool = False
    if mask is not None and mask.dtype != bool:
        broken = breaks("mask must be boolean or 0/1", (mask != 0) & (mask != 1), None)
        mask = mask != 0
    if event.dtype != bool:
        rule = "event must be boolean or 0/1 (for other codes, pass a comparison: status == 2)"
        broken |= breaks(rule, (event != 0) & (event != 1), mask)
    for name, values in (("time", time), ("start", start), ("strata", strata)):
        if values is not None and jnp.issubdtype(values.dtype, jnp.floating):
            broken |= breaks(f"{name} must not be NaN", values != values, mask)
    if weights is not None:
        weights = weights if jnp.issubdtype(weights.dtype, jnp.floating) else weights.astype(float)
        valid = (weights >= 0) & (weights < jnp.inf)
        broken |= breaks("weights must be finite and not negative", ~valid, mask)
    return broken


def comparable(time: AnyArray, start: AnyArray | None) -> tuple[Array, Array | None]:
    """Times and starts of one JAX type, keeping every tie and every `start < time`."""
    if start is None:
        return losslessly(time), None
    if not is_traced(time, start):
        both = losslessly(np.concatenate([_widened(time), _widened(start)]))
        return both[: len(time)], both[len(time) :]
    if not is_traced(time):
        # The starts were rounded on their way to the device, so they meet times rounded alike.
        distinct, rank = np.unique(np.asarray(time), return_inverse=True)
        whole = jnp.issubdtype(start.dtype, jnp.integer)
        if np.issubdtype(distinct.dtype, np.floating):
            distinct = np.ceil(distinct) if whole else distinct
        elif not whole:
            start, whole = _floor(start, jnp.result_type(int)), True
        if whole:
            limits = jnp.iinfo(start.dtype)
            low, high = limits.min, limits.max
            if distinct.dtype.kind in "iu":  # NumPy 2.0 refuses a bound beyond the array's type
                own = np.iinfo(distinct.dtype)
                low, high = max(low, own.min), min(high, own.max)
            distinct = np.clip(np.nan_to_num(distinct, nan=high), low, high)
        place = jnp.searchsorted(distinct.astype(start.dtype), start, side="right") - 1
        return jnp.asarray(rank, jnp.int32), place.astype(jnp.int32)
    if jnp.issubdtype(time.dtype, jnp.integer) and jnp.issubdtype(start.dtype, jnp.floating):
        start = _floor(start, common_type(time, np.int32(0)))
    dtype = common_type(time, start)
    return jnp.asarray(time, dtype), jnp.asarray(start, dtype)


def common_type(*values: Any) -> jnp.dtype:
    """A type for all these arrays, found without the promotion that strict JAX refuses."""
    floats = [value for value in values if jnp.issubdtype(value.dtype, jnp.floating)]
    if not floats:
        return canonicalize_dtype(np.result_type(*(value.dtype for value in values)))
    firm = [value for value in floats if not getattr(value, "weak_type", False)] or floats
    return canonicalize_dtype(float if any(v.dtype == np.float64 for v in firm) else np.float32)


def _widened(values: AnyArray) -> np.ndarray:
    values = np.asarray(values)
    return values.astype(np.float64) if jnp.issubdtype(values.dtype, jnp.floating) else values


def _floor(start: AnyArray, dtype: jnp.dtype) -> Array:
    """Whole starts that lie below the same whole times."""
    if is_traced(start):
        return jnp.floor(start).astype(dtype)  # saturates
    limits = jnp.iinfo(dtype)
    whole = np.floor(np.nan_to_num(_widened(start))).clip(
        limits.min, np.nextafter(limits.max + 1.0, 0)
    )
    return jnp.asarray(whole.astype(dtype))


def losslessly(values: AnyArray) -> Array:
    """Values for sorting: their ranks, if JAX would have to narrow their type."""
    if isinstance(values, np.ndarray) and values.dtype != canonicalize_dtype(values.dtype):
        values = np.unique(values, return_inverse=True)[1].astype(np.int32)
    return jnp.asarray(values)
