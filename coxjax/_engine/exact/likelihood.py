"""The partial likelihood under the discrete or the marginal rule for tied events.

A slot with one event has the same term under every rule, so those stay with the running sums.
Each tied slot adds a term of its own, over a list of its risk set.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._core.exact import RULES
from coxjax._engine.compiling import kernel
from coxjax._engine.exact.sets import TANGENTS, Batch, tied_batches
from coxjax._engine.likelihood import Likelihood
from coxjax._engine.passes import Point
from coxjax._engine.points import along_quadratic, check_squares, overflow
from coxjax._engine.threads import as_ready
from coxjax._typing import Floats

EXACT_TIES = tuple(RULES)
_LARGEST = 1e100  # log risk


def _terms(
    eta: Array, leading: Array, rest: Array, tangents: Array | None, rule: str, depth: int
) -> tuple[Array, Array, Array | None]:
    """Each set's term, its gradient in `eta`, and its Hessian times each of the tangents."""

    def gradient(eta: Array) -> tuple[Array, Array]:
        values, back = jax.vjp(lambda eta: RULES[rule](eta, leading, rest, depth), eta)
        return values, back(jnp.ones_like(values))[0]

    if tangents is None:
        return *gradient(eta), None
    (values, slopes), (_, bends) = jax.vmap(
        lambda tangent: jax.jvp(gradient, (eta,), (tangent,)), out_axes=(None, 0)
    )(tangents)
    return values, slopes, bends


_KERNELS = {long: kernel("rule", "depth", sustained=long)(_terms) for long in (False, True)}


@dataclass(frozen=True)
class ExactPoint:
    """The likelihood at some coefficients. `ExactLikelihood.curve` adds the second derivatives."""

    coef: Floats
    loglik: float
    score: Floats
    use_offset: bool
    single: Point | None  # the part from the slots with one event
    information: Floats | None = None
    squares: Floats | None = None

    def nudged(self, change: Floats) -> Self:
        """A point so close that the quadratic through this one gives it in full."""
        loglik, score = along_quadratic(self, change)
        return replace(self, coef=self.coef + change, loglik=loglik, score=score)


class ExactLikelihood(Likelihood):
    """The rows of a Breslow likelihood that has tied events, under an exact rule."""

    def __init__(self, breslow: Likelihood, rule: str, batches: list[Batch] | None = None) -> None:
        stream = breslow.stream
        self._batches = tied_batches(stream, rule, breslow.width) if batches is None else batches
        self.breslow, self.ties = breslow, rule
        self.stream, self.columns, self.width = stream, breslow.columns, breslow.width
        self.events, self.unit = breslow.events, breslow.unit
        self.frequencies, self._weights = breslow.frequencies, breslow._weights
        self._offset, self._strata = breslow._offset, breslow._strata
        self.unlike_plain = (
            f"This is not available when tied events follow the {rule} rule, whose likelihood is "
            "not a sum over the events one by one. Refit with ties='efron'."
        )
        self._single: Likelihood | None = None
        if (alone := stream.deaths == 1).any():
            events, event = stream.events * alone, stream.event & alone[stream.slot]
            self._single = breslow.__copy__()
            self._single._cut(replace(stream, event=event, events=events, deaths=events), "breslow")

    def __reduce__(self) -> tuple[Any, ...]:
        return ExactLikelihood, (self.breslow, self.ties)

    def __copy__(self) -> "ExactLikelihood":
        return ExactLikelihood(self.breslow, self.ties, self._batches)

    def reweighted(self, weight: Floats, copies: Floats) -> Likelihood:
        raise ValueError(self.unlike_plain)

    def with_ties(self, ties: str) -> Likelihood:
        return self if ties == self.ties else self.breslow.with_ties(ties)

    def with_offset(self, extra: Floats) -> "ExactLikelihood":
        return ExactLikelihood(self.breslow.with_offset(extra), self.ties, self._batches)

    def largest_move(self, change: Floats) -> float:
        return self.breslow.largest_move(change)

    def at(self, coef: Floats, *, use_offset: bool = True) -> ExactPoint:  # type: ignore[override]
        single = None if self._single is None else self._single.at(coef, use_offset=use_offset)
        return self._with_tied(coef, use_offset, single)

    def step(self, origin: ExactPoint, coef: Floats) -> ExactPoint | None:  # type: ignore[override]
        if self._single is None or origin.single is None:
            return self.at(coef)
        single = self._single.step(origin.single, coef)
        return None if single is None else self._with_tied(coef, True, single)

    @np.errstate(over="ignore", invalid="ignore")
    def curve(self, point: ExactPoint) -> ExactPoint:  # type: ignore[override]
        if point.information is not None:
            return point
        eta, p = self._predictor(point.coef, point.use_offset), self.width
        total = np.zeros((p + 1, p))
        for part in as_ready(lambda batch: self._curvature(batch, eta), self._batches):
            total += part
        check_squares(total)
        information, squares = (total[:p] + total[:p].T) / 2, total[p]
        point = replace(point, information=information, squares=squares)
        if self._single is None or point.single is None:
            return point
        # `curve` may find that the running sums had lost digits, and evaluate them afresh.
        old, new = point.single, self._single.curve(point.single)
        assert new.information is not None and new.squares is not None
        return replace(
            point,
            loglik=point.loglik + (new.loglik - old.loglik),
            score=point.score + (new.score - old.score),
            single=new,
            information=information + new.information,
            squares=squares + new.squares,
        )

    @np.errstate(over="ignore", invalid="ignore")
    def _predictor(self, coef: Floats, use_offset: bool) -> Floats:
        eta = self.columns.x[:, : self.width] @ coef + use_offset * self.columns.offset
        if not np.abs(eta).max() < _LARGEST:
            raise overflow()
        return eta

    def _with_tied(self, coef: Floats, use_offset: bool, single: Point | None) -> ExactPoint:
        eta = self._predictor(coef, use_offset)

        def slope(batch: Batch) -> tuple[float, Floats]:
            inputs = self._inputs(batch, eta)
            values, slopes, _ = _KERNELS[batch.long](*inputs, None, self.ties, batch.depth)
            own = np.asarray(slopes)[:, : batch.used] * batch.sign[: batch.used]
            x = self.columns.x.take(batch.position[:, : batch.used], axis=0)
            score = own.ravel() @ (x - x[0]).reshape(own.size, -1)
            return float(np.asarray(values)[: batch.used].sum()), score[: self.width]

        loglik, score = (
            (0.0, np.zeros(self.width)) if single is None else (single.loglik, single.score)
        )
        for value, part in as_ready(slope, self._batches):
            loglik, score = loglik + value, score + part
        return ExactPoint(coef, loglik, score, use_offset, single)

    def _inputs(self, batch: Batch, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The log risks, and the copies of each leading row and of each other row."""
        rank, own = np.arange(len(batch.position))[:, None], eta.take(batch.position) * batch.sign
        leads = rank < batch.leading
        copies = (rank < batch.size).astype(np.float64)
        if self.frequencies is not None and self.ties != "discrete":  # which lists each copy
            copies *= self.stream.weight.take(batch.position)
        return own - own[0], copies * leads, copies * ~leads

    @np.errstate(over="ignore", invalid="ignore")
    def _curvature(self, batch: Batch, eta: Floats) -> Floats:
        """A batch's information, then the sums of squares that measure its rounding."""
        p, inputs = self.width, self._inputs(batch, eta)
        copies, real = inputs[1] + inputs[2], np.arange(len(batch.sign)) < batch.used
        raw = np.moveaxis(self.columns.x.take(batch.position, axis=0)[..., :p], 2, 0)
        # A shift of a whole set changes nothing. The first makes a constant column exactly 0.
        x = np.zeros((-(-p // TANGENTS) * TANGENTS, *copies.shape))
        np.subtract(raw, raw[:, :1], out=x[:p])
        x -= np.einsum("jrs,rs->js", x, copies / copies.sum(0))[:, None]
        x *= real
        flat, total = x[:p].reshape(p, copies.size), np.zeros((p + 1, p))
        for lo in range(0, p, TANGENTS):
            tangents = x[lo : lo + TANGENTS]
            _, slopes, bends = _KERNELS[batch.long](*inputs, tangents, self.ties, batch.depth)
            own = slice(lo, min(lo + TANGENTS, p))
            total[own] = -(np.asarray(bends).reshape(TANGENTS, -1) @ flat.T)[: p - lo]
            weight = (inputs[1] + np.abs(slopes)) * real
            total[p, own] = np.einsum("jrs,rs->j", raw[own] ** 2 + x[own] ** 2, weight)
        return total
