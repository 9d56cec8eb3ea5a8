"""From a sample with frailty terms to an estimate."""

import math
from collections.abc import Sequence

import numpy as np

from coxjax._design.sample import Frailty, Sample
from coxjax._engine.fitting import Estimate, equal_risks
from coxjax._engine.newton import OnStep
from coxjax._engine.objective import Objective, Penalty
from coxjax._errors import DataError
from coxjax._inference.penalised import Effects, Penalised, term_fits
from coxjax._penalties.frailty.inverse import sparse_term
from coxjax._penalties.frailty.problem import Problem
from coxjax._penalties.frailty.solution import Solution, Trial
from coxjax._penalties.quadratics import Quadratics
from coxjax._penalties.solving import PenalisedSearch
from coxjax._penalties.tuning import Tuned, tune
from coxjax._typing import Floats


def fit_frailties(
    sample: Sample,
    objective: Objective,
    user: Penalty | None,
    init: Floats | None,
    max_iter: int,
    on_step: OnStep | None,
) -> tuple[Objective, Estimate, Penalised]:
    """Fit and tune. The objective that comes back has the fitted effects in its offset.

    The penalty keeps the effects finite and apart from the columns. So the same columns are
    redundant or infinite as in the fit without them, which also gives the start.
    """
    _check(sample, max_iter)
    equal = equal_risks(objective)
    assert equal.information is not None
    others = Quadratics(sample, equal.information, user)
    penalty = others.at(others.starts)
    search = PenalisedSearch(objective, equal, penalty, init, max_iter, on_step)
    fitted = search.solve(penalty)
    plain = search.estimate(fitted, sample.names)

    problem = Problem(sample.frailties, objective, plain, fitted.metric)
    count, without = len(sample.frailties), fitted.outcome.point.loglik
    variances, trial, failures = _tuned(problem, others, without, max_iter, on_step)
    solution, inverse = trial.solution, trial.solution.inverse
    if not (np.isfinite(inverse.cov).all() and np.isfinite(inverse.variances).all()):
        raise _no_variance(solution, user)
    outcome = solution.outcome._replace(
        iterations=plain.iterations + problem.steps.iterations,
        converged=solution.converged and not plain.infinite.any(),
        infinite=plain.infinite,
    )
    information = inverse.hessian.border.corner
    estimate = Estimate.of(outcome, search.start, plain.redundant, inverse.cov, information)
    terms = list(term_fits(sample, estimate, inverse.cov2, others.thetas(variances[count:])))
    for k, frailty in enumerate(sample.frailties):
        terms.insert(frailty.place + k, solution.term(k))
    effects = tuple(map(solution.fitted, range(count)))
    penalised = Penalised(
        tuple(terms),
        inverse.cov2,
        effects,
        # Its formula holds only at the effects' maximum.
        solution.integrated_loglik if max_iter or not solution.thetas.any() else math.nan,
        failures=failures,
        penalty=user,
        curvature=None if user is None else user.curvature(estimate.coef),
    )
    return objective.with_offset(by_row(effects)), estimate, penalised


def by_row(effects: Sequence[Effects]) -> Floats:
    """The sum of each fitted row's effects."""
    return np.sum([term.values[term.frailty.groups.codes] for term in effects], axis=0)


def refuse_if_absorbed(frailty: Frailty, sample: Sample) -> None:
    """Rows are compared only within strata, so some stratum must hold two groups."""
    if (strata := sample.strata) is None:
        return
    group = np.zeros(len(strata.labels), frailty.groups.codes.dtype)
    group[strata.codes] = frailty.groups.codes
    if np.array_equal(group[strata.codes], frailty.groups.codes):
        raise DataError(
            f"No stratum of {strata.name} holds more than one group of {frailty.label}, so the "
            "strata absorb the frailties and the data say nothing of theta. Keep one of the two."
        )


def _check(sample: Sample, max_iter: int) -> None:
    sparse_term(sample.frailties)
    for frailty in sample.frailties:
        if frailty.tuning.method == "fixed":
            continue
        refuse_if_absorbed(frailty, sample)
        if not max_iter:
            raise ValueError(
                f"max_iter=0 leaves every frailty at 0, so no theta can be chosen for "
                f"{frailty.label}. Give it theta=, or let the fit iterate."
            )


def _tuned(
    problem: Problem,
    others: Quadratics,
    without: float,
    max_iter: int,
    on_step: OnStep | None,
) -> Tuned[Trial]:
    """`without` is the penalised log likelihood of the fit without frailties."""
    count, events = len(problem.frailties), problem.grouped.objective.deaths
    dials = [*map(problem.dial, range(count)), *others.dials]

    def solve(variances: Floats) -> Trial:
        found = problem.solve(variances[:count], others.at(variances[count:]), max_iter, on_step)
        return Trial(found, others.columns, found.converged or not max_iter)

    tuned = tune(dials, solve, events)
    found, methods = tuned.solution.solution, {dial.tuning.method for dial in dials[1:]}
    comparable = (
        found.exactly_integrated and dials[0].tuning.method == "ml" and methods <= {"fixed"}
    )
    if (
        comparable
        and tuned.solution.sound
        and found.thetas[0]
        and without > found.integrated_loglik
    ):
        variances = np.append(0.0, tuned.variances[1:])  # a second peak, and the higher
        return Tuned(variances, solve(variances), ())
    return tuned


def _no_variance(solution: Solution, user: Penalty | None) -> DataError:
    sparse = solution.inverse.sparse
    if sparse is not None:
        return DataError(
            f"The diagonal of the information of {solution.frailties[sparse].label} gives no valid "
            f"variance at theta = {solution.thetas[sparse]:.4g}, as when few groups share a risk "
            "set. Use sparse=FALSE, or a smaller theta."
        )
    remedy = "Give a smaller theta." if user is None else "Weaken penalty=, or check its sign."
    return DataError(
        f"The penalised likelihood is not concave where the search ended, so the fit has no "
        f"variance. {remedy}"
    )
