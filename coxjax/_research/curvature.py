"""Hessians from their products with vectors, and when one of them counts as flat."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_BATCH = 8  # Hessian-vector products at a time, each of which holds a few vectors of n rows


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
