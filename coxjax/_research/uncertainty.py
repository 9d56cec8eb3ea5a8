"""Standard errors for the parameters of any differentiable predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree

from coxjax._core.sets import RiskSets
from coxjax._display import Cells, Printable, Printout, counted, listed, number
from coxjax._engine.devices import double_precision
from coxjax._errors import ConvergenceWarning, DataError, warn
from coxjax._options import as_switch
from coxjax._research.inputs import as_float, as_numbers, as_vector, check_risk, penalty_value
from coxjax._research.losses import partial_loglik
from coxjax._research.solve import matrix_of, rounding_curvature
from coxjax._typing import Floats

_MAX_PARAMETERS = 2000
_SHOWN = 30
_NOTICEABLE = 0.1  # of a standard error


@dataclass(frozen=True, repr=False, eq=False)
class ParameterCovariance(Printable):
    """The result of `parameter_covariance`. Each attribute returns a copy."""

    _structure: Any
    _shapes: tuple[tuple[int, ...], ...]
    _labels: tuple[str, ...]
    _estimate: Floats
    _cov: Floats
    _notes: tuple[str, ...]
    robust: bool

    @property
    def se(self) -> Any:
        """Standard errors, as a pytree like the parameters; NaN where not identified."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        parts = np.split(np.sqrt(self._cov.diagonal()), ends[:-1])
        return jax.tree.unflatten(self._structure, map(np.reshape, parts, self._shapes))

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance, labelled by each parameter's path in the pytree."""
        labels = list(self._labels)
        return pd.DataFrame(self._cov, index=labels, columns=labels, copy=True)

    def summary(self) -> pd.DataFrame:
        """Each parameter's `estimate` and `se`, and their ratio `z`."""
        se = np.sqrt(self._cov.diagonal())
        table = pd.DataFrame({"estimate": self._estimate, "se": se}, list(self._labels), copy=True)
        return table.assign(z=table["estimate"] / table["se"])

    def _printout(self) -> Printout:
        table = self.summary()
        rows = [[label, *map(number, row)] for label, *row in table[:_SHOWN].itertuples()]
        more = [f"summary() has all {len(table):,} rows."] if len(table) > _SHOWN else []
        kind = "Robust standard errors" if self.robust else "Standard errors"
        title = f"{kind} of {counted(len(table), 'parameter')}"
        return Printout(title, [Cells(["", *table.columns], rows), [*more, *self._notes]])


def parameter_covariance(
    predictor: Callable[[Any], Array],
    params: Any,
    risk: RiskSets,
    *,
    ties: str = "efron",
    penalty: Callable[[Any], Array] | None = None,
    robust: bool | None = None,
) -> ParameterCovariance:
    """The covariance of `params`, which maximise `partial_loglik(predictor(params), risk)`.

    It is the inverse of the observed information, in float64 where the predictor allows. A
    parameter that the likelihood does not identify, such as an output bias, gets NaN and is named
    in the printout. The result has `se`, `cov` and `summary()`. Call this outside `jit`.

    Args:
        predictor: From parameters to eta, one finite value per row, masked rows included.
        params: A pytree of floating-point arrays, with at most 2,000 numbers in all.
        risk: The result of `risk_sets`.
        ties: `"efron"` or `"breslow"`.
        penalty: The function of `params`, if any, that was subtracted from the log likelihood (a
            sum over events, not a mean). Its curvature is added to the information.
        robust: Whether to use the sandwich variance, which takes each row as independent; by
            default, when a weight is not whole.

    Warns:
        ConvergenceWarning: `params` are not at a finite maximum.
    """
    robust = as_switch("robust", robust)
    labels, leaves = _labelled(params)
    structure = jax.tree.structure(params)
    check_risk(risk)
    if not np.isfinite(risk.events).all():
        raise DataError("risk was made from bad rows. Call risk_sets outside jit to see which.")
    weight = np.asarray(risk.weight, np.float64)
    robust = bool((weight % 1 != 0).any()) if robust is None else robust
    with double_precision():
        wide = jax.tree.unflatten(structure, [jnp.asarray(leaf, jnp.float64) for leaf in leaves])
        try:
            jax.eval_shape(lambda p: (predictor(p), penalty_value(penalty, p)), wide)
        except TypeError:  # it insists on its own precision; any other fault is raised again below
            wide = jax.tree.map(jnp.asarray, params)
        cov, faults = _covariance(predictor, penalty, wide, risk, ties, robust)
    for fault in faults:
        warn(fault, ConvergenceWarning)
    if unknown := [labels[j] for j in np.flatnonzero(np.isnan(cov.diagonal()))]:
        faults.append(f"Not identified by the likelihood here: {listed(unknown)}.")
    estimate = np.concatenate([np.asarray(leaf, np.float64).ravel() for leaf in leaves])
    shapes = tuple(leaf.shape for leaf in leaves)
    return ParameterCovariance(structure, shapes, labels, estimate, cov, tuple(faults), robust)


def _labelled(params: Any) -> tuple[tuple[str, ...], list[Any]]:
    """A label for each number in the pytree, and its leaves."""
    paths = jax.tree.leaves_with_path(params)
    names = [
        jax.tree_util.keystr(path, simple=True, separator=".") or "params" for path, _ in paths
    ]
    leaves = [as_numbers(name, leaf) for name, (_, leaf) in zip(names, paths, strict=True)]
    if not 0 < (size := sum(leaf.size for leaf in leaves)) <= _MAX_PARAMETERS:
        raise DataError(
            f"params must hold 1 to {_MAX_PARAMETERS:,} numbers, not {size:,}. Pass those of "
            "interest, such as the last layer's, and let the predictor close over the rest."
        )
    labels = []
    for name, leaf in zip(names, leaves, strict=True):
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise DataError(f"{name} must be floating-point, not {leaf.dtype}. Convert it first.")
        labels += [f"{name}{list(index) or ''}" for index in np.ndindex(leaf.shape)]
    return tuple(labels), leaves


def _reweighted(risk: RiskSets, weight: Array) -> RiskSets:
    """The same risk sets as a function of the weights, with the events summed in their type."""
    event_times = len(risk.restart)
    event_time = jnp.concatenate([jnp.arange(event_times), risk.tied])[risk.cell]
    events = (
        jnp.zeros(event_times, weight.dtype).at[event_time].add(jnp.where(risk.event, weight, 0))
    )
    return risk._replace(weight=weight, events=events)


def _covariance(
    predictor: Callable[[Any], Array],
    penalty: Callable[[Any], Array] | None,
    params: Any,
    risk: RiskSets,
    ties: str,
    robust: bool,
) -> tuple[Floats, list[str]]:
    """The covariance, and any reasons to distrust it."""
    flat, unravel = ravel_pytree(params)
    theta, weight = flat.astype(jnp.float64), jnp.asarray(risk.weight, jnp.float64)
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(params)]

    def predicted(theta: Array) -> Array:
        eta = as_vector("eta", predictor(unravel(theta.astype(flat.dtype))), len(weight))
        dtypes.append(eta.dtype)
        wide = as_float(eta).astype(jnp.float64)
        # Only differences in eta matter, and a shared part would cancel with a loss of digits.
        return jnp.where(weight != 0, wide - wide[jnp.argmax(weight)], 0)

    def cost(theta: Array) -> Array:
        return penalty_value(penalty, unravel(theta.astype(flat.dtype))).astype(jnp.float64)

    @jax.jit
    def derivatives(theta: Array, weight: Array, risk: RiskSets) -> tuple[Array, Array]:
        def misfit(eta: Array, weight: Array) -> Array:
            return -partial_loglik(eta, _reweighted(risk, weight), ties=ties)

        eta, forward = jax.linearize(predicted, theta)
        (residual, _), bend = jax.linearize(lambda e: jax.grad(misfit, (0, 1))(e, weight), eta)
        backward = jax.vjp(predicted, theta)[1]
        slope, own = jax.linearize(lambda t: jax.vjp(predicted, t)[1](residual)[0], theta)
        cost_slope, cost_bend = jax.linearize(jax.grad(cost), theta)
        expected = abs(residual + jnp.where(risk.event, weight, 0))

        def products(v: Array) -> Array:
            change = forward(v)
            in_eta, scores = bend(change)  # a row's score is the whole score's slope in its weight
            outer, meat = backward(in_eta)[0] + cost_bend(v), jnp.zeros_like(v)
            if robust:
                spread = jax.linear_transpose(lambda e: bend(e)[1], eta)(weight**2 * scores)
                meat = backward(*spread)[0]
            return jnp.stack([outer, outer + own(v), meat, v * (expected * change**2).sum()])

        return slope + cost_slope, matrix_of(products, theta).swapaxes(0, 1)

    slope, matrices = map(np.asarray, derivatives(theta, weight, risk))
    if not (np.isfinite(slope).all() and np.isfinite(matrices).all()):
        raise DataError(
            "The likelihood's derivatives are not finite at params. Check params, the penalty and "
            "the predictor's data, which must be finite in masked rows too."
        )
    outer, hessian, meat, size = (matrices + matrices.swapaxes(1, 2)) / 2
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact))
    inverse, unknown, saddle = _inverse(outer, hessian, size.diagonal(), eps)
    cov = inverse @ meat @ inverse if robust else inverse
    step = inverse @ slope
    # The sandwich does not depend on the scale of the weights, so nor must the distance.
    scale = float((weight**2).sum() / weight.sum()) if robust and weight.any() else 1.0
    distance = np.sqrt(abs(step @ slope) / scale)
    faults = []
    if saddle or distance > _NOTICEABLE:
        why = f"a Newton step moves them {number(distance)} standard errors"
        why = "the likelihood curves upwards in some direction" if saddle else why
        faults.append(
            f"params are not at a maximum: {why}. Train further, and pass the ties and penalty "
            "used in training, before relying on these standard errors."
        )
    elif step @ derivatives(theta - step, weight, risk)[1][1] @ step < 0.6 * step @ hessian @ step:
        faults.append(
            "The likelihood is level, and grows flatter along a Newton step, so a parameter may be "
            "infinite and its standard error meaningless. Add a penalty, or simplify the model."
        )
    return np.where(unknown[:, None] | unknown, np.nan, (cov + cov.T) / 2), faults


def _inverse(
    outer: Floats, hessian: Floats, size: Floats, eps: float
) -> tuple[Floats, np.ndarray, bool]:
    """The Hessian's inverse where it is positive, who lies outside that, and if any is negative.

    `outer` leaves out the predictor's own curvature. A redundancy such as a * b * x makes it
    singular everywhere, whereas the Hessian is singular only exactly at the maximum.
    """
    flat = rounding_curvature(eps)
    size = np.where(size > 0, np.maximum(size, abs(outer.diagonal())), abs(outer.diagonal()))
    unit = np.where(size > 0, 1 / np.sqrt(np.where(size > 0, size, 1)), 0)
    bends, axes = np.linalg.eigh(unit[:, None] * outer * unit)
    seen = abs(bends) > flat
    bends, turn = np.linalg.eigh(axes[:, seen].T @ (unit[:, None] * hessian * unit) @ axes[:, seen])
    turned, curved = axes[:, seen] @ turn, bends > flat
    unknown = (np.hstack([axes[:, ~seen], turned[:, ~curved]]) ** 2).sum(1) > flat
    root = unit[:, None] * turned[:, curved] / np.sqrt(bends[curved])
    return root @ root.T, unknown, bool((bends < -flat).any())
