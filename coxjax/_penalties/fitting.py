"""From a sample with penalties to an estimate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from coxjax._design.sample import Sample
from coxjax._engine.firth import maximise_firth
from coxjax._engine.fitting import Estimate, equal_risks, is_large, maximise
from coxjax._engine.likelihood import Point
from coxjax._engine.newton import OnStep
from coxjax._engine.objective import Objective, Penalty
from coxjax._inference.penalised import Penalised, term_fits
from coxjax._penalties.frailty.fitting import fit_frailties
from coxjax._penalties.functions import UserPenalty
from coxjax._penalties.quadratics import Quadratics
from coxjax._penalties.solving import PenalisedSearch, Searched, Solved, metric_of
from coxjax._penalties.tuning import Dial, tune
from coxjax._typing import Bools, Floats

_STEPS = 7  # Newton steps that may be taken while θ is still moving


def fit(
    objective: Objective,
    *,
    penalty: Callable[..., Any] | Penalty | None,
    firth: bool,
    init: Floats | None,
    max_iter: int,
    on_step: OnStep | None = None,
) -> tuple[Objective, Estimate, Penalised | None]:
    """Fit and tune. The objective that comes back has any fitted frailties in its offset.

    `penalty` is the user's function or, to fit a model again, its `Penalised.penalty`.
    """
    sample = objective.sample
    if not (firth or sample.penalised_labels or penalty is not None):
        return objective, maximise(objective, init=init, max_iter=max_iter, on_step=on_step), None
    if firth and (sample.penalised_labels or penalty is not None):
        raise ValueError(
            "firth=True cannot be combined with ridge(), pspline(), frailty() or penalty=: it "
            "corrects the bias of the unpenalised estimate. To keep a coefficient finite beside "
            "other penalties, put its column in a ridge()."
        )
    if firth:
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
    if sample.frailties:
        return fit_frailties(sample, objective, user, init, max_iter, on_step)
    return objective, *_fit_coefficients(sample, objective, user, init, max_iter, on_step)


def _fit_coefficients(
    sample: Sample,
    objective: Objective,
    user: Penalty | None,
    init: Floats | None,
    max_iter: int,
    on_step: OnStep | None,
) -> tuple[Estimate, Penalised]:
    equal = equal_risks(objective)
    assert equal.information is not None
    terms = Quadratics(sample, equal.information, user)
    dials = terms.dials
    solver = PenalisedSearch(objective, equal, terms.at(terms.starts), init, max_iter, on_step)
    last: list[Searched] = []

    def solve(variances: Floats) -> Solved:
        last[:] = [solver.solve(terms.at(variances))]
        return solver.summary(last[0], terms.columns)

    rehearse = is_large(objective, max_iter) and any(d.tuning.method != "fixed" for d in dials)
    if rehearse:
        dials = _rehearsed(objective, solver, terms, user)
    variances, _, failures = tune(dials, solve, objective.deaths, scan=not rehearse)

    estimate = solver.estimate(last[0], sample.names)
    cov2 = estimate.cov @ estimate.information @ estimate.cov
    cov2 = (cov2 + cov2.T) / 2
    return estimate, Penalised(
        term_fits(sample, estimate, cov2, terms.thetas(variances)),
        cov2,
        failures=failures,
        penalty=user,
        curvature=None if user is None else user.curvature(estimate.coef),
    )


def _rehearsed(
    objective: Objective, solver: PenalisedSearch, terms: Quadratics, user: Penalty | None
) -> list[Dial]:
    """Dials that start at nearly their answer, for data on which passes are dear.

    θ is tuned on the likelihood's quadratic approximation before each Newton step, so that it
    converges along with the coefficients.
    """
    dials = terms.dials
    for step in range(_STEPS):
        approximate = _approximation(
            objective.with_information(solver.last), terms, user, ~solver.redundant
        )
        variances = tune(dials, approximate, objective.deaths, scan=step < 3).variances
        still = np.allclose(variances, [dial.start for dial in dials], rtol=1e-4, atol=0)
        dials = [replace(dial, start=v) for dial, v in zip(dials, variances, strict=True)]
        if still and step > 2:
            break
        solver.solve(terms.at(variances), one_step=True)
    return dials


def _approximation(
    point: Point, terms: Quadratics, user: Penalty | None, free: Bools
) -> Callable[[Floats], Solved]:
    """An inner solver for the quadratic that matches the likelihood at a point."""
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
