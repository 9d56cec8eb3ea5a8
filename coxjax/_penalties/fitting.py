"""From a sample with penalties to an estimate, and which of its robust variances are invalid."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from coxjax._engine.firth import maximise_firth
from coxjax._engine.fitting import (
    Estimate,
    climb,
    equal_risks,
    is_large,
    maximise,
    redundant_columns,
    starting_point,
)
from coxjax._engine.newton import Metric, OnStep
from coxjax._engine.objective import Objective
from coxjax._fitted.capabilities import Can
from coxjax._fitted.options import Options
from coxjax._fitted.record import Fitted, Penalised, term_fits
from coxjax._penalties.frailty.fitting import check_frailties, fit_frailties
from coxjax._penalties.solving import PenalisedSearch, Solved, metric_of
from coxjax._penalties.terms import UserPenalty
from coxjax._penalties.tuning import Smoothing, tune
from coxjax._typing import Bools, Floats

_STEPS = 7  # Newton steps that may be taken while θ is still moving
_SMALL = 0.5  # a robust variance under this share of H⁻¹IH⁻¹, which estimates the same, is suspect
_EVENTS = 3  # for each column tried: enough columns order any events, which says nothing of one
_MAX_ITER = 100


def fit(
    objective: Objective,
    options: Options,
    init: Floats | None,
    on_step: OnStep | None = None,
) -> tuple[Objective, Estimate, Penalised | None]:
    """Fit and tune. The objective that comes back has any fitted frailties in its offset."""
    sample, penalty, max_iter = objective.sample, options.penalty, options.max_iter
    if not options.penalises(sample):
        return objective, maximise(objective, init=init, max_iter=max_iter, on_step=on_step), None
    if options.firth:
        estimate, gain = maximise_firth(objective, init=init, max_iter=max_iter, on_step=on_step)
        terms = term_fits(sample, estimate)
        return objective, estimate, Penalised(terms, estimate.cov, firth_gain=gain)
    if penalty is not None and not objective.width:
        raise ValueError("penalty= has nothing to act on: the model has no coefficients.")
    for term in sample.quadratics:
        if not max_iter and term.tuning.method in ("aic", "caic"):
            raise ValueError(
                "max_iter=0 fits nothing, so AIC cannot choose a theta for "
                f"{sample.terms[term.term].label}. Give it theta or df, or let the fit iterate."
            )
    user = UserPenalty(penalty, objective.width) if callable(penalty) else penalty
    check_frailties(sample, max_iter)
    search = PenalisedSearch(objective, user, init, max_iter, on_step)
    return fit_frailties(search) if sample.frailties else (objective, *_fit_coefficients(search))


def _fit_coefficients(search: PenalisedSearch) -> tuple[Estimate, Penalised]:
    objective, terms, user = search.plain, search.terms, search.user
    tuned = any(own.tuning.method != "fixed" for own in terms.smoothing)
    rehearse = tuned and is_large(objective, search.max_iter)
    smoothing = _rehearsed(search) if rehearse else terms.smoothing
    variances, fitted, failures = tune(smoothing, search.solve, objective.deaths, scan=not rehearse)
    estimate = search.estimate(fitted)
    cov2 = estimate.cov @ estimate.information @ estimate.cov
    cov2 = (cov2 + cov2.T) / 2
    return estimate, Penalised(
        term_fits(objective.sample, estimate, cov2, terms.thetas(variances)),
        cov2,
        failures=failures,
        penalty=user,
        curvature=None if user is None else user.curvature(estimate.coef),
    )


def _rehearsed(search: PenalisedSearch) -> list[Smoothing]:
    """Smoothing parameters that start at nearly their answer, for data on which passes are dear.

    θ is tuned on the likelihood's quadratic approximation before each Newton step, so that it
    converges along with the coefficients.
    """
    smoothing = search.terms.smoothing
    for step in range(_STEPS):
        approximate = _approximation(search)
        variances = tune(smoothing, approximate, search.plain.deaths, scan=step < 3).variances
        still = np.allclose(variances, [own.start for own in smoothing], rtol=1e-4, atol=0)
        smoothing = [replace(own, start=v) for own, v in zip(smoothing, variances, strict=True)]
        if still and step > 2:
            break
        search.solve(variances, one_step=True)
    return smoothing


def _approximation(search: PenalisedSearch) -> Callable[[Floats], Solved]:
    """An inner solver for the quadratic that matches the likelihood at the search's last point."""
    terms, user, free = search.terms, search.user, ~search.redundant
    point = search.plain.with_information(search.last)
    information, coef = point.information, point.coef
    assert information is not None
    score, bend = point.score, information
    if user is not None:
        score, bend = score - user.slope(coef)[1], bend + user.curvature(coef)
    safe = information + terms.at(terms.starts).stiffness(coef)

    def solve(variances: Floats) -> Solved:
        matrix = terms.matrix(variances)
        try:
            metric = metric_of(bend + matrix, free)
        except np.linalg.LinAlgError:  # the user's penalty is not convex here
            metric = metric_of(safe + matrix, free)
        cov = metric.basis @ metric.basis.T
        change = cov @ (score + bend @ coef) - coef
        gain = float((point.score - information @ change / 2) @ change)
        return Solved(gain, information, cov, terms.columns)

    return solve


def with_separation(model: Fitted, objective: Objective) -> Fitted:
    """A robust, penalised model with `separated` filled in, from the likelihood of its rows.

    Those are the coefficients that only the penalty keeps finite. A group without events has next
    to no score, so the sandwich takes it for well measured, and is far too small.
    """
    penalised = model.penalties
    assert model.sandwich is not None
    if not model.max_iter:
        return model
    if penalised.firth:
        plain = objective.with_family(objective.family.without_firth())
        separated = _infinite(plain, ~model.estimate.redundant)
    else:
        separated = _among_shrunk(model, objective)
    return replace(model, penalised=replace(penalised, separated=separated))


def _among_shrunk(model: Fitted, objective: Objective) -> Bools:
    """Only a sandwich that looks too small is worth a fit without the penalty."""
    sample, candidates = model.sample, model.finite
    for quadratic in sample.quadratics:
        if quadratic.kind == "pspline":  # a basis function without events leans on its neighbours
            candidates[sample.terms[quadratic.term].columns] = False
    with np.errstate(all="ignore"):
        share = model.cov.diagonal() / (model.penalties.cov2.diagonal() * objective.unit)
    suspect = candidates & (share < _SMALL)
    if not suspect.any() or not (candidates & model.shrunk).any():
        return np.zeros_like(suspect)
    events = np.count_nonzero(sample.event) if model.can(Can.ROWS) else model.n_events
    worst_first = np.flatnonzero(candidates)[np.argsort(share[candidates])]
    candidates[worst_first[max(events // _EVENTS, 1) :]] = False
    return suspect & _infinite(objective, candidates)


def _infinite(objective: Objective, free: Bools) -> Bools:
    """What is infinite without a penalty, with the columns that are not `free` left out."""
    equal, free = equal_risks(objective), free.copy()
    assert equal.information is not None and equal.squares is not None
    free[free] = ~redundant_columns(equal.information[np.ix_(free, free)], equal.squares[free])
    start = starting_point(objective, equal, np.zeros(objective.width))
    return climb(objective, start, Metric(equal.information, free), _MAX_ITER).infinite
