"""Survival averaged over the frailty of a new group.

With Λ the cumulative hazard at frailty 1, the marginal one is φ(Λ) = -log E[exp(-frailty·Λ)].
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coxjax._curves.record import CurveSet, Errors
from coxjax._inference.fitted import Fitted
from coxjax._inference.penalised import Effects
from coxjax._inference.random_effects import effects_of
from coxjax._options import check_choice
from coxjax._typing import Floats, Ints

_STEP = 0.3  # in log frailty; the trapezoid rule's error is about exp(-π²/step)
_LOG_HAZARDS = np.linspace(-60, 60, 3841)


def is_marginal(model: Fitted, new_group: str, given: object) -> bool:
    """Whether to average, once the options are known to go together."""
    check_choice("new_group", new_group, ("typical", "marginal"))
    if new_group == "typical":
        return False
    if not effects_of(model):
        raise ValueError("new_group='marginal' averages over a frailty, but this fit has none.")
    if given is not None:
        raise ValueError(
            "new_group='marginal' does not go with given, as survivors have lower frailties than "
            "a new group. Leave out given, and divide by the survival at that time."
        )
    return True


def unknown_terms(groups: Sequence[Ints]) -> Ints:
    """For each row, a number whose bit k is set if its group in frailty term k is new."""
    return np.sum([(codes < 0) << k for k, codes in enumerate(groups)], axis=0)


def averaged(model: Fitted, unknown: Ints, hazard: Floats) -> tuple[Floats, Floats]:
    """φ and its slope at each hazard, averaging over the `unknown_terms` along the last axis."""
    values, slopes = hazard.copy(), np.ones_like(hazard)
    for bits in np.flatnonzero(np.bincount(unknown)):
        terms = [term for k, term in enumerate(effects_of(model)) if bits >> k & 1 and term.theta]
        if terms:
            at = unknown == bits
            values[..., at], slopes[..., at] = _average(terms, hazard[..., at])
    return values, slopes


def _average(terms: Sequence[Effects], hazard: Floats) -> tuple[Floats, Floats]:
    """One gamma frailty has a closed form, and what remains is integrated numerically."""
    gammas = sorted(term.theta for term in terms if term.frailty.distribution == "gamma")
    variance = sum(term.theta for term in terms if term.frailty.distribution != "gamma")
    theta = gammas.pop() if gammas else 0.0
    if variance:
        return _integrated(theta, *_gaussian_nodes(variance), hazard)
    if gammas:
        return _integrated(theta, *_gamma_nodes(gammas[0]), hazard)
    return _gamma(theta, hazard), 1 / (1 + theta * hazard)


def _gamma(theta: float, hazard: Floats) -> Floats:
    return np.log1p(theta * hazard) / theta if theta else hazard


def _gaussian_nodes(variance: float) -> tuple[Floats, Floats]:
    """Log frailties, and their log density up to a constant. Late survivors have low frailties."""
    sd = np.sqrt(variance)
    nodes = np.arange(-38 * sd, 9 * sd + variance, min(_STEP, sd / 3))
    return nodes, -(nodes**2) / (2 * variance)


def _gamma_nodes(theta: float) -> tuple[Floats, Floats]:
    sd = np.sqrt(theta)
    ends = -12 * sd - 40 * theta, np.log1p(9 * sd + 45 * theta)
    nodes = np.arange(*ends, min(_STEP, sd / 3))
    return nodes, (nodes - np.expm1(nodes)) / theta


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def _integrated(
    theta: float, nodes: Floats, log_density: Floats, hazard: Floats
) -> tuple[Floats, Floats]:
    """log φ is smooth in log Λ, so it is tabulated once however many hazards there are."""
    from scipy.interpolate import CubicSpline
    from scipy.special import log_softmax, logsumexp

    log_weight, table = log_softmax(log_density), []
    for logs in np.array_split(_LOG_HAZARDS, 32):
        inner = _gamma(theta, np.exp(np.minimum(logs[:, None] + nodes, 600)))
        failed = -np.expm1(-inner) @ np.exp(log_weight)
        table.append(np.where(failed < 0.5, -np.log1p(-failed), -logsumexp(log_weight - inner, 1)))
    spline = CubicSpline(_LOG_HAZARDS, np.log(np.concatenate(table)))
    logs = np.clip(np.log(hazard), _LOG_HAZARDS[0], _LOG_HAZARDS[-1])
    ratio = np.exp(spline(logs) - logs)
    return hazard * ratio, ratio * spline(logs, 1)


@dataclass(frozen=True)
class MarginalErrors:
    """The delta method at fixed θ: survival moves with Λ by its own value times φ′."""

    conditional: Errors
    slopes: Floats

    def area_variance(self, curves: CurveSet, tau: float, reference: int | None) -> Floats:
        scaled = replace(curves, survival=curves.survival * self.slopes)
        return self.conditional.area_variance(scaled, tau, reference)


@np.errstate(divide="ignore", invalid="ignore")
def marginal_curves(
    model: Fitted, curves: CurveSet, unknown: Ints, product_limit: bool
) -> CurveSet:
    """The curves at frailty 1, each averaged over its `unknown_terms`."""
    drop = -np.log(curves.survival) if product_limit else curves.cumhaz
    both = np.stack([drop, curves.cumhaz])
    (drop, cumhaz), slopes = averaged(model, unknown[curves.curve], both)
    return replace(
        curves,
        survival=np.exp(-drop),
        log_se=curves.log_se * slopes[0],
        cumhaz=cumhaz,
        cumhaz_se=curves.cumhaz_se * slopes[1],
        errors=None if curves.errors is None else MarginalErrors(curves.errors, slopes[0]),
    )
