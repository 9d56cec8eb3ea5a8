"""The exact loss of a whole cohort, with the model run on a few rows at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from coxjax._core.sets import RiskSets
from coxjax._research.inputs import (
    as_float,
    as_rows,
    as_size,
    as_vector,
    check_risk,
    is_half,
    is_traced,
)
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
        batch_size: How many rows `apply` gets at once. It need not divide the number of rows:
            the last batch overlaps the one before it.
        ties: `"efron"` or `"breslow"`.
        reduction: `"mean"` divides by the weighted number of events, and `"sum"` does not.
    """
    check_risk(risk)
    batch_size = as_size("batch_size", batch_size)
    x = as_rows(x, len(risk.cell))
    used: Array | None = risk.weight != 0
    if not is_traced(risk.weight):
        count = int(np.count_nonzero(np.asarray(risk.weight)))
        used = None if count == len(risk.cell) else used
        batch_size = min(batch_size, count or batch_size)
    eta = in_batches(lambda rows, _: apply(params, rows), x, batch_size, used)
    return loss(eta, risk, ties, reduction)


def in_batches(
    predict: Callable[[Any, Array], Array], x: Any, size: int, used: Array | None = None
) -> Array:
    """Every row's eta, from `predict(some distinct rows of x, the number of that batch)`.

    The last batch overlaps the one before it. Derivatives pass only through the `used` rows.
    """
    n = len(jax.tree.leaves(x)[0])
    size = min(size, n)
    count = -(-n // size)

    def checked(part: Any, number: Array) -> Array:
        return as_float(as_vector("The result of apply", predict(part, number), size))

    numbers = jnp.arange(count, dtype=jnp.int32)
    evaluated = _summing_widely(checked, jax.tree.map(lambda leaf: leaf[:size], x), numbers[0])
    if used is not None:
        spare, passed = jnp.flatnonzero(used, size=n), jnp.cumsum(used, dtype=jnp.int32)

    def batch(number: Array) -> Array:
        def as_given() -> Array:
            return evaluated(jax.tree.map(lambda leaf: leaf[rows], x), number)

        def taken(leaf: Array) -> Array:
            return jnp.where(passed[-1] > 0, leaf[safe], 1) if _is_inexact(leaf) else leaf[safe]

        rows = jnp.minimum(number * size, n - size) + jnp.arange(size, dtype=jnp.int32)
        if used is None:
            return as_given()
        # A zero cotangent times NaN is NaN, so derivatives go through the next used rows in place
        # of unused ones. Each keeps its own value, which the derivative in a weight of 0 needs.
        keep = used[rows]
        turn = passed[rows[-1]] + jnp.cumsum(~keep, dtype=jnp.int32) - 1
        safe = jnp.where(keep, rows, spare[turn % jnp.maximum(passed[-1], 1)].astype(jnp.int32))
        eta = evaluated(jax.tree.map(taken, x), number)
        own = lax.cond(keep.all(), lambda: eta, lambda: lax.stop_gradient(as_given()))
        own = lax.stop_gradient(own)
        return jnp.where(keep | ~jnp.isfinite(own), eta, own)

    etas = lax.map(jax.checkpoint(batch, prevent_cse=False), numbers)
    return jnp.concatenate([etas[:-1].reshape(-1), etas[-1, count * size - n :]])


def _summing_widely(function: Callable[..., Array], *example: Any) -> Callable[..., Array]:
    """The function, with whatever half-precision values it closes over held in float32.

    A loop sums a value's gradient in that value's type, and a bfloat16 sum soon stops growing.
    """
    program = jax.make_jaxpr(function)(*example)
    wide = [c.astype(jnp.float32) if is_traced(c) and is_half(c) else c for c in program.consts]

    def call(*arguments: Any) -> Array:
        pairs = zip(wide, program.consts, strict=True)
        consts = [c if held is c else held.astype(c.dtype) for held, c in pairs]
        return jax.core.eval_jaxpr(program.jaxpr, consts, *jax.tree.leaves(arguments))[0]

    return call


def _is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)
