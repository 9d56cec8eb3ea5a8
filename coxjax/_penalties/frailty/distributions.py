"""What the distribution of the effects contributes: a penalty, and the terms of its integral.

With ν = 1/θ, an effect w costs ν·w²/2 if it is Gaussian, and ν·(exp(w) − 1 − w) if exp(w) is gamma.
"""

import numpy as np

from coxjax._typing import Bools, Floats

_SERIES = 30.0  # from here Stirling's series is exact, and differences of log-gammas are not
_LOG_ROOT = np.log(2 * np.pi) / 2


def costs(effects: Floats, gamma: Bools) -> Floats:
    """Three rows: each effect's penalty at θ = 1, its slope and its curvature."""
    excess = np.expm1(effects * gamma)
    value = np.where(gamma, excess - effects, effects * effects / 2)
    return np.stack([value, np.where(gamma, excess, effects), excess + 1])


def _remainder(z: Floats) -> Floats:
    """log Γ(z) less Stirling's approximation."""
    from scipy.special import gammaln

    u = 1 / z**2
    series = (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u / 1680))) / z
    return np.where(z > _SERIES, series, gammaln(z) - (z - 0.5) * np.log(z) + z - _LOG_ROOT)


def _skew(z: Floats) -> Floats:
    """log z − ψ(z): how far the mean of log X lies below log(mean X), if X is gamma of shape z."""
    from scipy.special import digamma

    u = 1 / z**2
    series = 0.5 / z + u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u / 240)))
    return np.where(z > _SERIES, series, np.log(z) - digamma(z))


def gamma_volume(theta: float, events: Floats) -> float:
    """What turns the penalised likelihood into the integrated one, given each group's events d.

    It is Σ d + ν·log ν − (ν + d)·log(ν + d) + log Γ(ν + d) − log Γ(ν), without the cancellation.
    """
    shape = np.array(1 / theta)
    return float(
        np.sum(_remainder(shape + events) - _remainder(shape) - np.log1p(theta * events) / 2)
    )


def gamma_balance(theta: float, events: Floats, extra: Floats | float) -> float:
    """The value of Σ(exp(w) − 1 − w) at which the integrated likelihood is level in θ.

    By the envelope theorem, the coefficients and effects may be held still in that derivative.
    Given the data, exp(w) has the shape ν + d. Another term's unknown effects add `extra` to the
    variance of w, which is about one over the shape.
    """
    shape = 1 / (1 / (1 / theta + events) + extra)
    return float(np.sum(_skew(np.array(1 / theta)) - _skew(shape)))
