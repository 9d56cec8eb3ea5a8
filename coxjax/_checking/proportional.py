"""Grambsch and Therneau's tests of θ = 0 in β(t) = β + θ·g(t)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._checking.proportional_scales import Scale, Transform, standardised, time_scale
from coxjax._engine.fitting import redundant_columns
from coxjax._inference.capabilities import Can
from coxjax._inference.distributions import chi_squared_test, quadratic_form
from coxjax._inference.fitted import Fitted
from coxjax._inference.labels import finite_among
from coxjax._options import check_choice
from coxjax._typing import Floats, Ints

GLOBAL = "GLOBAL"

_Tester = Callable[[Ints], tuple[float, int]]  # from columns to a statistic and its df


@dataclass(frozen=True)
class Drift:
    """The tests, and the scale on which they were made."""

    table: pd.DataFrame
    scale: Scale
    method: str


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


def drift(model: Fitted, transform: Transform, by: str | None, method: str) -> Drift:
    """A test for each term or coefficient, then one of them all."""
    check_choice("method", method, ("score", "average"))
    if by is None:
        by = "term" if method == "score" else "coef"
    check_choice("by", by, ("term", "coef"))
    check_testable(model)
    sample = model.sample
    scale = time_scale(sample, transform, rank_events=method == "average")
    tester, rho = (_score(model, scale), None) if method == "score" else _average(model, scale)

    groups = [(term.label, term.columns) for term in sample.terms]
    if by == "coef":
        groups = [(name, range(j, j + 1)) for j, name in enumerate(sample.names)]
    groups.append((GLOBAL, range(len(sample.names))))
    rows = []
    for _, columns in groups:
        own = finite_among(model, columns)
        statistic, df = tester(own) if len(own) else (math.nan, 0)
        test = chi_squared_test(statistic if df else math.nan, df)
        rows.append((test.statistic, df, test.p))
    index = pd.Index([label for label, _ in groups], dtype=str)
    table = pd.DataFrame(rows, index=index, columns=["statistic", "df", "p"])
    if rho is not None:
        each = [rho[own[0]] if len(own) == 1 else math.nan for _, own in groups[:-1]]
        table["rho"] = [*each, math.nan]
    return Drift(table, scale, method)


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


def _score(model: Fitted, scale: Scale) -> _Tester:
    """The score test for adding x·g(t), with the slopes of the other columns held at 0.

    With U(f) and I(f) the score and the information weighted by f(t), and B = I(1)⁻¹·I(g), the
    efficient score is U(g) − B′·U(1) and its variance is I(g²) − I(g)·B. Both are linear in f, so
    a constant can be added to make f positive, as the engine needs, and then taken off.
    """
    likelihood, coef = model.sums(Can.PH_TEST), model.estimate.coef
    stream = likelihood.rows
    g = standardised(scale.values[np.searchsorted(scale.time, stream.time)], stream.events)
    lift = 1 - g.min()
    score, information, squares = _derivatives(likelihood, coef)
    slope_score, cross, _ = _derivatives(_scaled(likelihood, g + lift), coef)
    _, second, second_squares = _derivatives(_scaled(likelihood, g * g + 1), coef)
    # The factors weight the risk sets' part of the score. This does so for the events' own.
    extra = (g + lift - 1).take(stream.slot) * stream.weight * stream.event
    slope_score = slope_score + (extra @ likelihood.matrix.x[: len(extra)])[: len(coef)]
    slope_score, cross = slope_score - lift * score, cross - lift * information

    # Infinite coefficients stay among the nuisances, as their differences may be finite.
    free = np.flatnonzero(~model.estimate.redundant)
    free = free[~redundant_columns(information[np.ix_(free, free)], squares[free])]
    size = np.sqrt(information.diagonal()[free])[:, None]
    correlation = information[np.ix_(free, free)] / size / size.T
    regression = np.linalg.solve(correlation, cross[free] / size) / size
    efficient = slope_score - score[free] @ regression
    variance = second - information - cross[free].T @ regression
    rounding = second_squares + lift * squares + (np.sqrt(squares[free]) @ np.abs(regression)) ** 2

    def tester(own: Ints) -> tuple[float, int]:
        own = own[~redundant_columns(variance[np.ix_(own, own)], rounding[own])]
        return quadratic_form(efficient[own], variance[np.ix_(own, own)]), len(own)

    return tester


def _average(model: Fitted, scale: Scale) -> tuple[_Tester, Floats]:
    """The test that gives every risk set the average variance, and each column's correlation.

    With V the covariance of the coefficients and g standardised over the events, the slopes are
    V·Σ g·s over the Schoenfeld residuals s, and their covariance is V again. Every slope is free.
    """
    cov = model.estimate.cov
    rows, weight, residuals = event_residuals(model)
    g = standardised(scale.values[scale.place[rows]], weight)
    scaled = residuals @ cov
    scaled -= weight @ scaled / weight.sum()
    slopes = (weight * g) @ scaled
    spread = np.sqrt(np.einsum("i,ij,ij->j", weight, scaled, scaled) * weight.sum())
    rho = slopes / np.where(model.finite & (spread > 0), spread, np.nan)
    return lambda own: (quadratic_form(slopes[own], cov[np.ix_(own, own)]), len(own)), rho
