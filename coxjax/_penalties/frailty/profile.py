"""The integrated likelihood along one term's θ: the test that θ is 0, and limits for it."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax._engine.fitting import equal_risks
from coxjax._errors import ConvergenceWarning, warn
from coxjax._formulas.penalised import Tuning
from coxjax._inference.distributions import chi_squared_test, critical_value
from coxjax._inference.fitted import Fitted
from coxjax._penalties.frailty.fitting import by_row, refuse_if_absorbed
from coxjax._penalties.frailty.problem import Problem
from coxjax._penalties.frailty.solution import Solution, Trial
from coxjax._penalties.quadratics import Quadratics
from coxjax._penalties.searches import highest, root
from coxjax._penalties.solving import metric_of
from coxjax._penalties.tuning import tune
from coxjax._typing import Floats

_MAX_ITER = 100
_WIDTH = 1e-6  # in log θ


class Profile(NamedTuple):
    """What the integrated likelihood says of one θ."""

    peak: float
    lower: float
    upper: float
    statistic: float
    p: float


def _variances(model: Fitted) -> Floats:
    """The settings at which the ridge and spline terms were fitted."""
    assert model.penalised is not None
    thetas = {term.label: term.theta for term in model.penalised.terms}
    terms = model.sample.quadratics
    with np.errstate(divide="ignore"):
        inverse = 1 / np.array([thetas[model.sample.terms[term.term].label] for term in terms])
    return np.maximum(inverse - [term.kind == "pspline" for term in terms], 1e-300)


class _Profiler:
    """Another frailty's θ is chosen afresh by ML if it was estimated so or by REML. Others stay."""

    def __init__(self, model: Fitted) -> None:
        penalised, estimate = model.penalised, model.estimate
        assert penalised is not None
        self._last = self._thetas = np.array([term.theta for term in penalised.effects])
        objective = model.objective.with_offset(-by_row(penalised.effects))
        reference = equal_risks(objective).information
        assert reference is not None
        others = Quadratics(model.sample, reference, penalised.penalty)
        self._penalty = others.at(_variances(model))
        metric = metric_of(reference + self._penalty.stiffness(estimate.coef), ~estimate.redundant)
        self._free = [e.frailty.tuning.method in ("ml", "reml") for e in penalised.effects]
        frailties = [replace(e.frailty, tuning=Tuning("ml")) for e in penalised.effects]
        self._problem = Problem(frailties, objective, estimate, metric)

    def _solve(self, thetas: Floats) -> Trial:
        solution = self._problem.solve(thetas, self._penalty, _MAX_ITER)
        return Trial(solution, (), solution.converged)

    def _at(self, term: int, theta: float) -> Solution:
        dials = []
        for k, free in enumerate(self._free):
            dial = replace(self._problem.dial(k), start=self._last[k], tolerance=1e-4)
            if k == term or not free:
                start = theta if k == term else self._thetas[k]
                dial = replace(dial, tuning=Tuning("fixed"), start=start)
            dials.append(dial)
        self._last, trial, _ = tune(dials, self._solve, math.inf)
        return trial.solution

    def profile(self, term: int, critical: float) -> Profile:
        """NaN wherever a fit on the way failed."""

        @cache
        def height(theta: float) -> float:
            solution = self._at(term, theta)
            return solution.integrated_loglik if solution.converged else math.nan

        def inside(place: float) -> float:
            return critical - np.sqrt(2 * np.maximum(top - height(math.exp(place)), 0))

        dial = self._problem.dial(term)
        low, high = math.log(dial.low), math.log(dial.high)
        start = min(max(math.log(self._thetas[term] or dial.start), low), high)
        if self._problem.frailties[term].distribution == "gamma" and len(self._thetas) == 1:
            equation = lambda at: self._solve(np.exp([at])).equation(term)  # noqa: E731
            place, found = root(equation, start, (low, high), _WIDTH)
        else:
            place, found = highest(lambda at: height(math.exp(at)), start, (low, high), scan=False)
        if not (found or place == low):
            return Profile(*[math.nan] * 5)
        peak = math.exp(place) if place > low and height(math.exp(place)) > height(0.0) else 0.0
        top, place = height(peak), math.log(peak or dial.low)
        statistic = 2 * (top - height(0.0))

        lower = 0.0
        if not statistic <= critical**2:
            at, found = root(lambda at: -inside(at), max(place - 0.3, low), (low, place), _WIDTH)
            lower = math.exp(at) if found else 0.0 if at == low else math.nan
        at, found = root(inside, min(place + 0.3, high) if peak else -2.0, (place, high), _WIDTH)
        upper = math.exp(at) if found else math.inf if at == high else math.nan
        # If θ is 0, half of all samples estimate it as 0 and the rest give a chi-squared statistic.
        p = 1.0 if statistic == 0 else chi_squared_test(statistic, 1).p / 2
        return Profile(peak, lower, upper, statistic, p)


def frailty_test(model: Fitted, level: float) -> pd.DataFrame:
    """A row for each frailty term."""
    critical = critical_value(level)
    if model.penalised is None or not model.penalised.effects:
        raise ValueError("frailty_test() needs a model with a frailty() term, and this has none.")
    profiler, rows = _Profiler(model), {}
    for k, term in enumerate(model.penalised.effects):
        refuse_if_absorbed(term.frailty, model.sample)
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
        ["theta", "tau", *Profile._fields],
        dtype=float,
    )
