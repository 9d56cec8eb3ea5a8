"""β(t): scaled Schoenfeld residuals against time, and a spline through them."""

from dataclasses import dataclass

import numpy as np

from coxjax._checking.proportional import _covariances, event_residuals
from coxjax._checking.proportional_scales import Scale
from coxjax._inference.coefficients import coefficients_named
from coxjax._inference.fitted import Fitted
from coxjax._options import as_count
from coxjax._typing import Floats

_GRID = 200
_MOST_DF = 20


@dataclass(frozen=True)
class Curve:
    """One effect over time. Positions are those of `axis`."""

    x: Floats  # of each event, rising
    residuals: Floats
    grid: Floats
    smooth: Floats
    se: Floats
    constant: float  # the effect that the model assumes
    relative: bool  # whether it is a multiple of a term's fitted effect, not a coefficient


def axis(scale: Scale) -> tuple[Floats, bool]:
    """Where each event time is drawn, and whether that is time itself.

    A scale that gives two times one value, or turns back, could not be labelled in time.
    """
    if scale.kind != "identity":
        for values in (scale.values, -scale.values):
            if (np.diff(values) > 0).all():
                return values, False
    return scale.time, True


def curve(model: Fitted, scale: Scale, name: str, df: int) -> Curve:
    """The residuals β + d·V·s have mean near β(t) and variance near d·V, for d events.

    For a term of several columns they are projected on its coefficients by generalised least
    squares, which estimates the multiple of the fitted effect that holds at each time. Only the
    events of strata in which the columns vary say anything of their effect, so only those count.
    """
    if not 2 <= as_count("df", df) <= _MOST_DF:
        raise ValueError(f"df must be from 2, for a straight line, to {_MOST_DF}, not {df}.")
    own = coefficients_named(model, name)
    (cov, sampling), coef = _covariances(model), model.estimate.coef[own]
    block, contrast = cov[np.ix_(own, own)], np.ones(1)
    if len(own) > 1:
        contrast = np.linalg.solve(block, coef)
        if not contrast @ coef > 1e-12:
            raise ValueError(f"{name!r} has no fitted effect. Name one of its coefficients.")
        contrast /= contrast @ coef
    rows, weight, residuals = event_residuals(model)
    if (strata := model.sample.strata) is not None:
        size, codes = np.abs(residuals[:, own]), strata.codes[rows]
        varies = np.bincount(codes, (size > 1e-9 * size.max(axis=0)).any(axis=1)) > 0
        kept = varies[codes]
        rows, weight, residuals = rows[kept], weight[kept], residuals[kept]
    events, constant = weight.sum(), float(contrast @ coef)
    y, noise = (
        residuals @ (cov[:, own] @ contrast),
        contrast @ sampling[np.ix_(own, own)] @ contrast,
    )
    if model.shrunk.any():  # the residuals sum to the penalty's slope, and H⁻¹ damps any drift
        gain = (
            contrast
            @ cov[own]
            @ model.estimate.information[:, own]
            @ (coef if len(own) > 1 else [1])
        )
        y, noise = (y - weight @ y / events) / gain, noise / gain**2
    y = constant + events * y

    positions, place = axis(scale)[0], scale.place[rows]
    used, step = np.unique(place, return_inverse=True)
    if len(used) < 2:
        raise ValueError(f"{name!r} varies at too few event times to have a curve.")
    totals = np.bincount(step, weight).astype(float)
    means = np.bincount(step, weight * y) / totals
    grid, smooth, variance = _spline(positions[used], means, totals, df)
    se = np.sqrt(variance * events * noise)
    order = np.argsort(place, kind="stable")
    return Curve(positions[place[order]], y[order], grid, smooth, se, constant, len(own) > 1)


def _spline(x: Floats, y: Floats, weight: Floats, df: int) -> tuple[Floats, Floats, Floats]:
    """A natural spline by least squares: a grid, its values there, and their variance.

    `x` rises strictly, and y has variance 1/weight. The knots are at quantiles of the events.
    """
    from scipy.interpolate import CubicSpline

    unit = (x - x[0]) / (x[-1] - x[0])
    shares = np.cumsum(weight) / weight.sum()
    inner = unit[np.searchsorted(shares, np.arange(1, df - 1) / (df - 1))]
    knots = np.unique([0.0, *inner, 1.0])
    splines = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    root = np.sqrt(weight)
    q, r = np.linalg.qr(splines(unit) * root[:, None])
    grid = np.linspace(0, 1, _GRID)
    reach = np.linalg.solve(r.T, splines(grid).T)
    return x[0] + grid * (x[-1] - x[0]), (y * root) @ q @ reach, (reach**2).sum(0)
