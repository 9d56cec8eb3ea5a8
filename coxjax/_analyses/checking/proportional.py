"""Grambsch and Therneau's tests of θ = 0 in β(t) = β + θ·g(t), and the curve of β(t)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._analyses.checking.scales import Scale, Transform, standardised, time_scale
from coxjax._engine.fitting import redundant_columns
from coxjax._fitted.capabilities import Can
from coxjax._fitted.coefficients import coefficients_named, finite_among
from coxjax._fitted.distributions import chi_squared_test, quadratic_form
from coxjax._fitted.options import uses_sandwich
from coxjax._fitted.record import Fitted
from coxjax._options import as_count, as_switch, check_choice
from coxjax._typing import Floats, Ints

GLOBAL = "GLOBAL"
_GRID = 200
_MOST_DF = 20


@dataclass(frozen=True)
class Drift:
    """The tests, and the scale on which they were made."""

    table: pd.DataFrame
    scale: Scale
    method: str
    robust: bool
    untestable: bool  # some slopes cannot be estimated


class _Slopes(NamedTuple):
    """An estimate of θ, or its score, which has mean 0 under proportional hazards."""

    values: Floats
    variance: Floats
    penalty: Floats  # what a penalty on θ like that on β would add to the variance
    rounding: Floats  # the size of what was subtracted on the variance's diagonal
    robust: Floats | None = None  # the variance that the independent units show


def check_testable(model: Fitted) -> None:
    """Refuse a fit whose score has no known distribution under proportional hazards."""
    estimate = model.estimate
    model.require(Can.PH_TEST)
    if not model.finite.any():
        raise ValueError("The fit has no finite coefficient whose effect could change over time.")
    if not (estimate.converged or estimate.infinite.any()):
        raise ValueError(
            "Proportional hazards can be checked only at the maximum of the likelihood, and this "
            "fit has not converged. Refit with a larger max_iter."
        )


def event_residuals(model: Fitted) -> tuple[Ints, Floats, Floats]:
    """The rows with an event, their weights times frequencies, and their Schoenfeld residuals."""
    rows, residuals = model.sums(Can.SCHOENFELD).running_sums.schoenfeld(model.estimate.coef)
    return rows, model.sample.case_weights[rows], residuals


def drift(
    model: Fitted, transform: Transform, by: str | None, method: str, robust: bool | None = None
) -> Drift:
    """A test for each term or coefficient, then one of them all."""
    check_choice("method", method, ("score", "average"))
    if by is None:
        by = "term" if method == "score" else "coef"
    check_choice("by", by, ("term", "coef"))
    check_testable(model)
    sample, robust = model.sample, as_switch("robust", robust)
    robust = uses_sandwich(model.sandwich is not None if robust is None else robust, sample)
    scale = time_scale(sample, transform, rank_events=method == "average")
    rho = None
    if method == "score":
        slopes = _score(model, scale, robust)
    else:
        slopes, rho = _average(model, scale, robust)

    groups = [(term.label, term.columns) for term in sample.terms]
    if by == "coef":
        groups = [(name, range(j, j + 1)) for j, name in enumerate(sample.names)]
    groups.append((GLOBAL, range(len(sample.names))))
    rows = []
    for _, columns in groups:
        own = finite_among(model, columns)
        kept = own[~redundant_columns(slopes.variance[np.ix_(own, own)], slopes.rounding[own])]
        statistic, df = _statistic(slopes, kept)
        if robust and sample.cluster is not None and len(sample.cluster.labels) <= df:
            statistic = math.nan  # it would be the number of clusters, whatever the data
        rows.append((statistic, df, chi_squared_test(statistic, df).p))
    index = pd.Index([label for label, _ in groups], dtype=str)
    table = pd.DataFrame(rows, index=index, columns=["statistic", "df", "p"])
    if rho is not None:
        each = [rho[own[0]] if len(own) == 1 else math.nan for _, own in groups[:-1]]
        table["rho"] = [*each, math.nan]
    return Drift(table, scale, method, robust, len(kept) < len(own))


def _statistic(slopes: _Slopes, own: Ints) -> tuple[float, float]:
    """A chi-squared statistic of some slopes, and its degrees of freedom.

    A penalty damps the directions in which it holds β still. What is left is a weighted sum of
    squared normals, which is scaled to a chi-squared's mean and variance as Satterthwaite did.
    """
    if not len(own):
        return math.nan, 0
    block, values = np.ix_(own, own), slopes.values[own]
    variance, penalty = slopes.variance[block], slopes.penalty[block]
    if slopes.robust is not None:
        penalty = penalty * np.mean(slopes.robust.diagonal()[own] / variance.diagonal())
        variance = slopes.robust[block]
        if redundant_columns(variance + penalty, (variance + penalty).diagonal()).any():
            return math.nan, len(own)
    if not penalty.any():
        return quadratic_form(values, variance), len(own)
    shares = _solve(variance + penalty, variance)
    total, squares = np.trace(shares), (shares * shares.T).sum()
    return quadratic_form(values, variance + penalty) * total / squares, total**2 / squares


def _solve(matrix: Floats, right: Floats) -> Floats:
    """On the scale of correlations, so that the columns' units do not matter."""
    size = np.sqrt(matrix.diagonal())[:, None]
    return np.asarray(np.linalg.solve(matrix / size / size.T, right / size) / size)


def _curvature(model: Fitted) -> Floats:
    """That of the penalties on the coefficients, less any direction in which it is concave."""
    sample, penalised = model.sample, model.penalties
    matrix = np.zeros((len(sample.names),) * 2)
    thetas = {fit.label: fit.theta for fit in penalised.terms}
    for each in sample.quadratics:
        term = sample.terms[each.term]
        theta = thetas[term.label]
        weight = theta / max(1 - theta, 1e-16) if each.kind == "pspline" else theta
        matrix[np.ix_(term.columns, term.columns)] = weight * each.matrix
    if penalised.curvature is not None:
        own = np.flatnonzero(penalised.curvature.any(axis=0))
        values, vectors = np.linalg.eigh(penalised.curvature[np.ix_(own, own)])
        matrix[np.ix_(own, own)] += vectors * values.clip(0) @ vectors.T
    return matrix


def _covariances(model: Fitted) -> tuple[Floats, Floats]:
    """H⁻¹ and H⁻¹IH⁻¹, as the checks see them: with any frailties held at their estimates."""
    estimate = model.estimate
    if not (model.shrunk.any() or model.sample.frailties):
        return estimate.cov, estimate.cov
    cov, own = estimate.cov.copy(), np.ix_(model.finite, model.finite)
    if model.sample.frailties:
        cov[:], bend = 0, (estimate.information + _curvature(model))[own]
        cov[own] = _solve(bend, np.eye(len(bend)))
    return cov, cov @ estimate.information @ cov


def _derivatives(likelihood: _engine.Objective, coef: Floats) -> tuple[Floats, Floats, Floats]:
    """The score, the information, and the size of what was subtracted on its diagonal."""
    point = likelihood.with_information(likelihood.at(coef))
    assert point.information is not None and point.squares is not None
    return point.score, point.information, point.squares


def _scaled(objective: _engine.Objective, factor: Floats) -> _engine.Objective:
    """Multiply each event time's denominator, and so its information, by a positive factor.

    The events' own part of the value and the score is left as it is.
    """
    return objective.with_rows(replace(objective.rows, events=objective.rows.events * factor))


def _score(model: Fitted, scale: Scale, robust: bool) -> _Slopes:
    """The score test for adding x·g(t), with the slopes of the other columns held at 0.

    With U(f) and I(f) the score and the information weighted by f(t), and B = H⁻¹·I(g), the
    efficient score is U(g) − B′·U(1) and its variance is I(g²) − I(g)·B. H is I(1) plus any
    penalty's curvature, and U(1) is net of its slope. U and I are linear in f, so a constant can be
    added to make f positive, as the engine needs, and then taken off.
    """
    likelihood, coef = model.sums(Can.PH_TEST), model.estimate.coef
    stream = likelihood.rows
    g = standardised(scale.values[np.searchsorted(scale.time, stream.time)], stream.events)
    lift = 1 - g.min()
    score, information, squares = _derivatives(likelihood, coef)
    lifted = _scaled(likelihood, g + lift)
    slope_score, cross, _ = _derivatives(lifted, coef)
    _, second, second_squares = _derivatives(_scaled(likelihood, g * g + 1), coef)
    # The factors weight the risk sets' part of the score. This does so for the events' own.
    extra = (g + lift - 1).take(stream.event_time) * stream.weight * stream.event
    slope_score = slope_score + (extra @ likelihood.matrix.x[: len(extra)])[: len(coef)]
    slope_score, cross = slope_score - lift * score, cross - lift * information

    # Infinite coefficients stay among the nuisances, as their differences may be finite.
    penalty, free = _curvature(model), np.flatnonzero(~model.estimate.redundant)
    bend = information + penalty
    free = free[~redundant_columns(bend[np.ix_(free, free)], squares[free])]
    regression = np.zeros(bend.shape)
    regression[free] = _solve(bend[np.ix_(free, free)], cross[free])
    unmet = np.zeros(len(coef)) if model.shrunk.any() else score  # Firth's estimate leaves some
    variance = second - information - cross.T @ regression
    rounding = second_squares + lift * squares + (np.sqrt(squares) @ np.abs(regression)) ** 2
    meat = None
    if robust:
        units, copies = _units(model)
        rows, weight, residuals = event_residuals(model)
        factor = (g + lift - 1)[stream.event_time[likelihood.matrix.position[rows]]] * weight
        scores = lifted.scores(coef, units)
        np.add.at(scores, units[rows], factor[:, None] * residuals)
        scores -= likelihood.scores(coef, units) @ (regression + lift * np.eye(len(coef)))
        scores /= np.sqrt(copies)[:, None]
        meat = scores.T @ scores
    return _Slopes(slope_score - unmet @ regression, variance, penalty, rounding, meat)


def _units(model: Fitted) -> tuple[Ints, Floats]:
    """The cluster of each fitted row, or else its row of the input; and each unit's copies."""
    sample = model.sample
    if sample.cluster is not None:
        return sample.cluster.codes, np.ones(len(sample.cluster.labels))
    first, units = model.input_rows()
    return units, sample.copies[first]


def _average(model: Fitted, scale: Scale, robust: bool) -> tuple[_Slopes, Floats]:
    """The test that gives every risk set the average variance, and each column's correlation.

    With V the covariance of the coefficients and g standardised over the events, the slopes are
    V·Σ g·s over the Schoenfeld residuals s, and their covariance is V again. Every slope is free.
    """
    cov, variance = _covariances(model)
    rows, weight, residuals = event_residuals(model)
    g = standardised(scale.values[scale.place[rows]], weight)
    scaled = residuals @ cov
    scaled -= weight @ scaled / weight.sum()
    slopes = (weight * g) @ scaled
    spread = np.sqrt(np.einsum("i,ij,ij->j", weight, scaled, scaled) * weight.sum())
    rho = slopes / np.where(model.finite & (spread > 0), spread, np.nan)
    meat = _score(model, scale, robust).robust if robust else None
    meat = None if meat is None else cov @ meat @ cov
    return _Slopes(slopes, variance, cov @ _curvature(model) @ cov, np.zeros(len(cov)), meat), rho


@dataclass(frozen=True)
class DriftCurve:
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


def curve(model: Fitted, scale: Scale, name: str, df: int) -> DriftCurve:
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
    along = cov[:, own] @ contrast
    y, noise = residuals @ along, contrast @ sampling[np.ix_(own, own)] @ contrast
    if model.shrunk.any():  # the residuals sum to the penalty's slope, and H⁻¹ damps any drift
        gain = along @ model.estimate.information[:, own] @ (coef if len(own) > 1 else contrast)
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
    return DriftCurve(positions[place[order]], y[order], grid, smooth, se, constant, len(own) > 1)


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
