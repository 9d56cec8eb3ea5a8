"""The Cox likelihood as pure functions, for use inside any JAX model."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from coxjax._core import likelihood, scan
from coxjax._core.arranging import arrange, assemble, assemble_tightly
from coxjax._core.likelihood import TIES
from coxjax._core.sets import RiskSets
from coxjax._errors import DataError
from coxjax._options import as_count, check_choice
from coxjax._research.inputs import (
    as_flags,
    as_float,
    as_rows,
    as_vector,
    breaks,
    check_risk,
    check_rows,
    comparable,
    is_half,
    is_traced,
    losslessly,
)

_LARGE = 16384  # rows


def risk_sets(
    time: ArrayLike,
    event: ArrayLike,
    *,
    start: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> RiskSets:
    """Work out who is at risk when, once, for any number of calls of `partial_loglik` or `solve`.

    The result is an opaque pytree. It can be passed through `jit` and `vmap`, and derivatives flow
    through it to `weights`. Its shapes depend only on the number of rows, except that for more
    than 16,384 untraced rows it is trimmed to the data, which makes the likelihood much quicker.

    Args:
        time: When each row ends. Only equal times are tied. Integers, and NumPy arrays that do not
            pass through `jit`, keep their own precision.
        event: Boolean or 0/1.
        start: When each row enters: it is at risk at t if `start < t <= time`.
        strata: Integer codes. Risk sets do not reach across strata.
        weights: Sampling weights, 0 or more. A weight of 0 equals dropping the row.
        mask: Boolean. Rows where it is False are ignored, whatever they hold.

    Raises:
        DataError: A shape is wrong, or an unmasked row breaks one of the rules above. Traced
            values cannot raise, so there a broken rule makes the likelihood NaN.
    """
    time = as_vector("time", time)
    n = len(time)
    if n == 0:
        raise DataError("time has no rows. For an empty batch, pass some rows with mask False.")
    event = as_vector("event", event, n)
    start = None if start is None else as_vector("start", start, n)
    strata = None if strata is None else as_vector("strata", strata, n)
    weights = None if weights is None else as_vector("weights", weights, n)
    mask = None if mask is None else as_vector("mask", mask, n)
    with _now_unless_traced(time, start, strata):
        order = comparable(time, start)
        arrangement = arrange(*order, None if strata is None else losslessly(strata))
    with _now_unless_traced(time, event, start, strata, weights, mask):
        broken = check_rows(time, event, start, strata, weights, mask)
        mask = None if mask is None else as_flags(mask)
        if order[1] is not None:
            broken |= breaks("start must be less than time", order[1] >= order[0], mask)
        weight = jnp.ones_like(order[0], float) if weights is None else as_float(weights)
        happens = jnp.asarray(as_flags(event))
        if mask is not None:
            weight, happens = jnp.where(mask, weight, 0), happens & mask
        if n > _LARGE and not is_traced(*arrangement, happens, weight, broken):
            return assemble_tightly(arrangement, happens, weight)
        risk = assemble(arrangement, happens, weight)
    if broken is False:
        return risk
    return risk._replace(events=risk.events + jnp.where(broken, jnp.nan, 0.0))


def _now_unless_traced(*values: object) -> AbstractContextManager[object]:
    """Work on constants is done once, while tracing, and not at each call of the compiled code."""
    return nullcontext() if is_traced(*values) else jax.core.eval_context()


def partial_loglik(eta: ArrayLike, risk: RiskSets, *, ties: str = "efron") -> Array:
    """The log partial likelihood of the linear predictor `eta`, given in the rows' input order.

    `risk` comes from `risk_sets`, and `ties` is `"efron"` or `"breslow"`. The result has the
    precision of `eta`, or float32 if that is half precision.
    """
    check_choice("ties", ties, TIES)
    check_risk(risk)
    return likelihood.loglik(as_float(as_vector("eta", eta, len(risk.cell))), risk, ties)


def cox_loss(
    eta: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    start: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    ties: str = "efron",
    reduction: str = "mean",
) -> Array:
    """The negative log partial likelihood of `eta`. The other arrays are those of `risk_sets`.

    `reduction="mean"` divides by the weighted number of events, and `"sum"` does not. A batch
    without events has loss 0 and gradient 0.

    Example:
        >>> import coxjax as cj
        >>> round(float(cj.cox_loss([0.0, 0.0], time=[1, 2], event=[1, 0])), 4)  # log 2
        0.6931
    """
    risk = risk_sets(time, event, start=start, strata=strata, weights=weights, mask=mask)
    return loss(eta, risk, ties, reduction)


def loss(eta: ArrayLike, risk: RiskSets, ties: str, reduction: str) -> Array:
    """`cox_loss`, for risk sets that are already made."""
    check_choice("reduction", reduction, ("mean", "sum"))
    total = 0 - partial_loglik(eta, risk, ties=ties)
    if reduction == "sum":
        return total
    events = risk.events.sum().astype(total.dtype)
    return total / jnp.where(events == 0, 1, events)


def cumlogsumexp(x: ArrayLike, *, starts: ArrayLike | None = None) -> Array:
    """log(cumsum(exp(x))) of a vector, without overflow, restarted wherever `starts` is True."""
    values = as_float(as_vector("x", x))
    restart = jnp.zeros(len(values), bool)
    if starts is not None:
        restart = jnp.asarray(as_vector("starts", starts, len(values)))
        if restart.dtype != bool:
            raise DataError(f"starts must be boolean, with one flag per row, not {restart.dtype}.")
    return scan.cumlogsumexp(values, restart).reshape(jnp.shape(x))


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
    batch_size = as_count("batch_size", batch_size, 1)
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
