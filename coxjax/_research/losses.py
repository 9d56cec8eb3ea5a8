"""The Cox likelihood as pure functions, for use inside any JAX model."""

from contextlib import AbstractContextManager, nullcontext

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from coxjax._core import likelihood, scan
from coxjax._core.arranging import arrange, assemble, assemble_tightly
from coxjax._core.likelihood import TIES
from coxjax._core.sets import RiskSets
from coxjax._errors import DataError
from coxjax._options import check_choice
from coxjax._research.inputs import (
    as_flags,
    as_float,
    as_vector,
    breaks,
    check_risk,
    check_rows,
    comparable,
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
