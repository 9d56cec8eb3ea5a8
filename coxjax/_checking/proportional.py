"""Grambsch and Therneau's tests of θ = 0 in β(t) = β + θ·g(t)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._checking.proportional_scales import Scale, Transform, standardised, time_scale
from coxjax._engine.fitting import redundant_columns
from coxjax._inference.capabilities import Can
from coxjax._inference.coefficients import finite_among
from coxjax._inference.distributions import chi_squared_test, quadratic_form
from coxjax._inference.fitted import Fitted
from coxjax._inference.options import uses_sandwich
from coxjax._options import as_switch, check_choice
from coxjax._typing import Floats, Ints

GLOBAL = "GLOBAL"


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
    model: Fitted, transform: Transform, by: str | None, method: str, robust: bool | None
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
    sample, penalised = model.sample, model.penalised
    matrix = np.zeros((len(sample.names),) * 2)
    if penalised is None:
        return matrix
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
    """Each slot's part of the denominator, and so of the information, times a positive factor.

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
    extra = (g + lift - 1).take(stream.slot) * stream.weight * stream.event
    slope_score = slope_score + (extra @ likelihood.matrix.x[: len(extra)])[: len(coef)]
    slope_score, cross = slope_score - lift * score, cross - lift * information

    # Infinite coefficients stay among the nuisances, as their differences may be finite.
    penalty, free = _curvature(model), np.flatnonzero(~model.estimate.redundant)
    bend = information + penalty
    free = free[~redundant_columns(bend[np.ix_(free, free)], squares[free])]
    regression = np.zeros(bend.shape)
    regression[free] = _solve(bend[np.ix_(free, free)], cross[free])
    unmet = np.zeros(len(coef)) if model.shrunk.any() else score  # not 0 under Firth
    variance = second - information - cross.T @ regression
    rounding = second_squares + lift * squares + (np.sqrt(squares) @ np.abs(regression)) ** 2
    meat = None
    if robust:
        units, copies = _units(model)
        rows, weight, residuals = event_residuals(model)
        factor = (g + lift - 1)[stream.slot[likelihood.matrix.position[rows]]] * weight
        scores = lifted.scores(coef, units)
        np.add.at(scores, units[rows], factor[:, None] * residuals)
        scores -= likelihood.scores(coef, units) @ (regression + lift * np.eye(len(coef)))
        scores /= np.sqrt(copies)[:, None]
        meat = scores.T @ scores
    return _Slopes(slope_score - unmet @ regression, variance, penalty, rounding, meat)


def _units(model: Fitted) -> tuple[Ints, Floats]:
    """The cluster of each fitted row, or else its row of the input; and each unit's copies."""
    sample, rows = model.sample, model.source.rows
    if sample.cluster is not None:
        return sample.cluster.codes, np.ones(len(sample.cluster.labels))
    if rows is None:
        return np.arange(len(sample.stop)), sample.copies
    _, first, units = np.unique(rows, return_index=True, return_inverse=True)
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
