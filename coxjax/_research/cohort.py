"""The exact loss of a whole cohort, with the model run on a few rows at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from coxjax._core.sets import RiskSets
from coxjax._research.inputs import as_rows, as_size, as_vector, check_risk
from coxjax._research.losses import loss


def cohort_loss(
    apply: Callable[[Any, Any], Array],
    params: Any,
    x: Any,
    risk: RiskSets,
    *,
    batch_size: int = 4096,
    ties: str = "efron",
    reduction: str = "mean",
) -> Array:
    """The `cox_loss` of `apply(params, x)`, holding the activations of one batch at a time.

    The risk sets are those of the whole cohort, so the value and its derivatives equal the
    one-shot ones. The price is a second forward pass. Wrap repeated calls in `jax.jit`.

    Args:
        apply: From parameters and some rows of `x` to their eta. A row's eta must depend on that
            row alone. For dropout, put one random key per row in `x`.
        params: Passed to `apply` as it is.
        x: An array, or a pytree of arrays, with rows first. Masked rows may hold NaN.
        risk: The result of `risk_sets`.
        batch_size: How many rows `apply` gets at once. It need not divide the number of rows.
        ties: `"efron"` or `"breslow"`.
        reduction: `"mean"` divides by the weighted number of events, and `"sum"` does not.
    """
    check_risk(risk)
    batch_size = as_size("batch_size", batch_size)
    x = as_rows(x, len(risk.cell))
    eta = in_batches(lambda rows, _: apply(params, rows), x, risk.weight != 0, batch_size)
    return loss(eta, risk, ties, reduction)


def in_batches(predict: Callable[[Any, Array], Array], x: Any, used: Array, size: int) -> Array:
    """Every used row's eta, from `predict(some rows of x, the number of that batch)`."""
    n = len(used)
    size = min(size, n)
    count = -(-n // size)
    stand_in, any_used = jnp.argmax(used), used.any()

    def batch(number: Array) -> Array:
        def evaluated(part: Any) -> Array:
            return jnp.asarray(as_vector("The result of apply", predict(part, number), size))

        def as_given() -> Array:
            return lax.stop_gradient(evaluated(jax.tree.map(lambda leaf: leaf[rows], x)))

        def taken(leaf: Array) -> Array:
            part = leaf[jnp.where(keep, rows, stand_in)]
            return jnp.where(any_used, part, 1) if _is_inexact(leaf) else part

        rows = jnp.minimum(number * size + jnp.arange(size), n - 1)  # x itself is never padded
        # A zero cotangent times NaN is NaN, so derivatives go through a used row in place of each
        # unused one. That keeps its own value, which the derivative in a weight of 0 needs.
        keep = used[rows]
        eta = evaluated(jax.tree.map(taken, x))
        own = lax.stop_gradient(lax.cond(keep.all(), lambda: eta, as_given))
        return jnp.where(keep | ~jnp.isfinite(own), eta, own)

    return lax.map(jax.checkpoint(batch, prevent_cse=False), jnp.arange(count)).reshape(-1)[:n]


def _is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)
