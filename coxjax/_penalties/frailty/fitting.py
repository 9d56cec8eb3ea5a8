"""From a sample with frailty terms to an estimate, and the profile of each term's θ."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax._design.sample import Frailty, Sample
from coxjax._engine.fitting import Estimate, equal_risks
from coxjax._engine.objective import Objective, Penalty
from coxjax._errors import ConvergenceWarning, DataError, warn
from coxjax._fitted.distributions import chi_squared_test, critical_value
from coxjax._fitted.record import Effects, Fitted, Penalised, term_fits
from coxjax._formulas.penalised import Tuning
from coxjax._penalties.frailty.solution import FrailtySearch, Solution, sparse_term
from coxjax._penalties.solving import PenalisedSearch, metric_of
from coxjax._penalties.terms import Quadratics
from coxjax._penalties.tuning import Tuned, highest, root, tune
from coxjax._typing import Floats

_MAX_ITER = 100
_WIDTH = 1e-6  # in log θ


def fit_frailties(search: PenalisedSearch) -> tuple[Objective, Estimate, Penalised]:
    """Fit and tune. The objective that comes back has the fitted effects in its offset.

    The penalty keeps the effects finite and apart from the columns. So the same columns are
    redundant or infinite as in the fit without them, which also gives the start.
    """
    objective, others, user, max_iter = search.plain, search.terms, search.user, search.max_iter
    sample, fitted = objective.sample, search.solve(others.starts)
    plain, count = search.estimate(fitted), len(sample.frailties)
    frail = FrailtySearch(sample.frailties, objective, plain, fitted.metric, others.columns)
    variances, solution, failures = _tuned(frail, search, fitted.outcome.point.loglik)
    inverse = solution.inverse
    if not (np.isfinite(inverse.cov).all() and np.isfinite(inverse.variances).all()):
        raise _no_variance(solution, user)
    outcome = solution.outcome._replace(
        iterations=plain.iterations + frail.steps.iterations,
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
    return objective.with_offset(_by_row(effects)), estimate, penalised


def _by_row(effects: Sequence[Effects]) -> Floats:
    """The sum of each fitted row's effects."""
    return np.sum([term.values[term.frailty.groups.codes] for term in effects], axis=0)


def _refuse_if_absorbed(frailty: Frailty, sample: Sample) -> None:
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


def check_frailties(sample: Sample, max_iter: int) -> None:
    """Refuse terms that are too large, or whose θ cannot be chosen."""
    sparse_term(sample.frailties)
    for frailty in sample.frailties:
        if frailty.tuning.method == "fixed":
            continue
        _refuse_if_absorbed(frailty, sample)
        if not max_iter:
            raise ValueError(
                f"max_iter=0 leaves every frailty at 0, so no theta can be chosen for "
                f"{frailty.label}. Give it theta=, or let the fit iterate."
            )


def _tuned(frail: FrailtySearch, search: PenalisedSearch, without: float) -> Tuned[Solution]:
    """`without` is the penalised log likelihood of the fit without frailties."""
    count, others = len(frail.frailties), search.terms
    first, *rest = smoothing = [*map(frail.smoothing, range(count)), *others.smoothing]

    def solve(variances: Floats) -> Solution:
        penalty = others.at(variances[count:])
        return frail.solve(variances[:count], penalty, search.max_iter, search.on_step)

    tuned = tune(smoothing, solve, search.plain.deaths)
    found, alone = tuned.solution, all(own.tuning.method == "fixed" for own in rest)
    comparable = found.exactly_integrated and first.tuning.method == "ml" and alone
    if comparable and found.sound and found.thetas[0] and without > found.integrated_loglik:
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


class _Profile(NamedTuple):
    """What the integrated likelihood says of one θ."""

    peak: float
    lower: float
    upper: float
    statistic: float
    p: float


def _variances(model: Fitted) -> Floats:
    """The settings at which the ridge and spline terms were fitted."""
    thetas = {term.label: term.theta for term in model.penalties.terms}
    terms = model.sample.quadratics
    with np.errstate(divide="ignore"):
        inverse = 1 / np.array([thetas[model.sample.terms[term.term].label] for term in terms])
    return np.maximum(inverse - [term.kind == "pspline" for term in terms], 1e-300)


class _Profiler:
    """Another frailty's θ is chosen afresh by ML if it was estimated so or by REML. Others stay."""

    def __init__(self, model: Fitted) -> None:
        penalised, estimate = model.penalties, model.estimate
        self._last = self._thetas = np.array([term.theta for term in penalised.effects])
        objective = model.objective.with_offset(-_by_row(penalised.effects))
        reference = equal_risks(objective).information
        assert reference is not None
        others = Quadratics(model.sample, reference, penalised.penalty)
        self._penalty = others.at(_variances(model))
        metric = metric_of(reference + self._penalty.stiffness(estimate.coef), ~estimate.redundant)
        self._free = [e.frailty.tuning.method in ("ml", "reml") for e in penalised.effects]
        frailties = [replace(e.frailty, tuning=Tuning("ml")) for e in penalised.effects]
        # Only then is the root of a gamma's equation the very peak of its likelihood.
        self._closed_form = len(frailties) == 1 and objective.family.poisson
        self._search = FrailtySearch(frailties, objective, estimate, metric)

    def _solve(self, thetas: Floats) -> Solution:
        return self._search.solve(thetas, self._penalty, _MAX_ITER)

    def _at(self, term: int, theta: float) -> Solution:
        smoothing = []
        for k, free in enumerate(self._free):
            own = replace(self._search.smoothing(k), start=self._last[k], tolerance=1e-4)
            if k == term or not free:
                start = theta if k == term else self._thetas[k]
                own = replace(own, tuning=Tuning("fixed"), start=start)
            smoothing.append(own)
        self._last, solution, _ = tune(smoothing, self._solve, math.inf)
        return solution

    def profile(self, term: int, critical: float) -> _Profile:
        """NaN wherever a fit on the way failed."""

        @cache
        def height(theta: float) -> float:
            solution = self._at(term, theta)
            return solution.integrated_loglik if solution.converged else math.nan

        def inside(place: float) -> float:
            return critical - np.sqrt(2 * np.maximum(top - height(math.exp(place)), 0))

        own = self._search.smoothing(term)
        low, high = math.log(own.low), math.log(own.high)
        start = min(max(math.log(self._thetas[term] or own.start), low), high)
        if self._search.frailties[term].distribution == "gamma" and self._closed_form:
            equation = lambda at: self._solve(np.exp([at])).equation(term)  # noqa: E731
            place, found = root(equation, start, (low, high), _WIDTH)
        else:
            place, found = highest(lambda at: height(math.exp(at)), start, (low, high), scan=False)
        if not (found or place == low):
            return _Profile(*[math.nan] * 5)
        peak = math.exp(place) if place > low and height(math.exp(place)) > height(0.0) else 0.0
        top, place = height(peak), math.log(peak or own.low)
        statistic = 2 * (top - height(0.0))

        lower = 0.0
        if not statistic <= critical**2:
            at, found = root(lambda at: -inside(at), max(place - 0.3, low), (low, place), _WIDTH)
            lower = math.exp(at) if found else 0.0 if at == low else math.nan
        at, found = root(inside, min(place + 0.3, high) if peak else -2.0, (place, high), _WIDTH)
        upper = math.exp(at) if found else math.inf if at == high else math.nan
        # If θ is 0, half of all samples estimate it as 0 and the rest give a chi-squared statistic.
        p = 1.0 if statistic == 0 else chi_squared_test(statistic, 1).p / 2
        return _Profile(peak, lower, upper, statistic, p)


def frailty_test(model: Fitted, level: float) -> pd.DataFrame:
    """A row for each frailty term."""
    critical = critical_value(level)
    if not model.sample.frailties:
        raise ValueError("frailty_test() needs a model with a frailty() term, and this has none.")
    profiler, rows = _Profiler(model), {}
    for k, term in enumerate(model.penalties.effects):
        _refuse_if_absorbed(term.frailty, model.sample)
        profile = profiler.profile(k, critical)
        if np.isnan(profile).any():
            warn(
                f"The integrated likelihood of {term.frailty.label} could not be followed to its "
                "peak and limits, so some of them are NaN. The data may be too few to bound theta.",
                ConvergenceWarning,
            )
        tau = term.theta / (term.theta + 2) if term.frailty.distribution == "gamma" else math.nan
        rows[term.frailty.label] = (term.theta, tau, *profile)
    return pd.DataFrame(
        list(rows.values()),
        pd.Index(list(rows), dtype=str),
        ["theta", "tau", *_Profile._fields],
        dtype=float,
    )
