"""From a sample with penalties to an estimate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from coxjax._design.sample import Sample
from coxjax._engine.estimate import Estimate
from coxjax._engine.firth import maximise_firth
from coxjax._engine.fitting import equal_risks, is_large
from coxjax._engine.likelihood import Likelihood
from coxjax._engine.passes import Point
from coxjax._engine.penalised import Penalty
from coxjax._inference.penalised import Penalised, term_fits
from coxjax._penalties.frailty.fitting import fit_frailties
from coxjax._penalties.functions import UserPenalty
from coxjax._penalties.quadratics import Quadratics
from coxjax._penalties.solving import Fitted, Solved, Solver, metric_of
from coxjax._penalties.tuning import Dial, tune
from coxjax._typing import Bools, Floats

_STEPS = 7  # Newton steps that may be taken while θ is still moving


def fit(
    sample: Sample,
    likelihood: Likelihood,
    *,
    penalty: Callable[..., Any] | Penalty | None,
    firth: bool,
    init: Floats | None,
    max_iter: int,
    on_step: Callable[[float], None],
) -> tuple[Likelihood, Estimate, Penalised]:
    """Fit and tune. The likelihood that comes back has any fitted frailties in its offset.

    `penalty` is the user's function or, to fit a model again, its `Penalised.penalty`.
    """
    if firth and (sample.penalised_labels or penalty is not None):
        raise ValueError(
            "firth=True cannot be combined with ridge(), pspline(), frailty() or penalty=: it "
            "corrects the bias of the unpenalised estimate. To keep a coefficient finite beside "
            "other penalties, put its column in a ridge()."
        )
    if firth:
        estimate, gain = maximise_firth(likelihood, init=init, max_iter=max_iter, on_step=on_step)
        terms = term_fits(sample, estimate)
        return likelihood, estimate, Penalised(terms, estimate.cov, firth_gain=gain)
    if penalty is not None and not likelihood.width:
        raise ValueError("penalty= has nothing to act on: the model has no coefficients.")
    for term in sample.quadratics:
        if not max_iter and term.tuning.method in ("aic", "caic"):
            raise ValueError(
                "max_iter=0 fits nothing, so AIC cannot choose a theta for "
                f"{sample.terms[term.term].label}. Give it theta or df, or let the fit iterate."
            )
    user = UserPenalty(penalty, likelihood.width) if callable(penalty) else penalty
    if sample.frailties:
        return fit_frailties(sample, likelihood, user, init, max_iter, on_step)
    return likelihood, *_fit_coefficients(sample, likelihood, user, init, max_iter, on_step)


def _fit_coefficients(
    sample: Sample,
    likelihood: Likelihood,
    user: Penalty | None,
    init: Floats | None,
    max_iter: int,
    on_step: Callable[[float], None],
) -> tuple[Estimate, Penalised]:
    equal = equal_risks(likelihood)
    assert equal.information is not None
    terms = Quadratics(sample, equal.information, user)
    dials = terms.dials
    solver = Solver(likelihood, equal, terms.at(terms.starts), init, max_iter, on_step)
    last: list[Fitted] = []

    def solve(variances: Floats) -> Solved:
        last[:] = [solver.solve(terms.at(variances))]
        return solver.summary(last[0], terms.columns)

    rehearse = is_large(likelihood, max_iter) and any(d.tuning.method != "fixed" for d in dials)
    if rehearse:
        dials = _rehearsed(likelihood, solver, terms, user)
    variances, _, failures = tune(dials, solve, likelihood.deaths, scan=not rehearse)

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
    likelihood: Likelihood, solver: Solver, terms: Quadratics, user: Penalty | None
) -> list[Dial]:
    """Dials that start at nearly their answer, for data on which passes are dear.

    θ is tuned on the likelihood's quadratic approximation before each Newton step, so that it
    converges along with the coefficients.
    """
    dials = terms.dials
    for step in range(_STEPS):
        approximate = _approximation(likelihood.curve(solver.last), terms, user, ~solver.redundant)
        variances = tune(dials, approximate, likelihood.deaths, scan=step < 3).variances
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
