"""A fit's likelihood maximised again with some coefficients held fixed, and profile limits.

A limit is where the best likelihood with one coefficient held falls by z²/2. The search is on the
root of twice that fall, which is nearly linear in the held value. The slope of the profile is the
held coefficient's score, so Newton's method needs about three refits a limit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from coxjax._display import listed
from coxjax._engine.firth import Firth, firth_maximum
from coxjax._engine.fitting import Estimate, climb, equal_risks, redundant_columns
from coxjax._engine.newton import Metric
from coxjax._errors import ConvergenceWarning, warn
from coxjax._fitted.capabilities import Can
from coxjax._fitted.distributions import critical_value
from coxjax._fitted.record import Fitted
from coxjax._progress import Progress
from coxjax._typing import Bools, Floats

_references: WeakKeyDictionary[Fitted, tuple[Floats, Floats]] = WeakKeyDictionary()
_TOLERANCE = 1e-4  # on the root; the step that it measures is still taken
_REFITS, _FAILURES = 60, 6  # for one limit
# A profile is level if, this many standard errors at equal risks from both the estimate and 0, it
# has kept only this share of its curvature at equal risks.
_FAR, _LEVEL = 30.0, 2e-9


def at_maximum(estimate: Estimate) -> bool:
    """Whether `loglik` is the highest there is, although a coefficient may be infinite."""
    return bool(estimate.converged or estimate.infinite.any())


def refuse_unusable(model: Fitted, capability: Can, what: str) -> None:
    """Refuse a fit for which ratios to its likelihood are not chi-squared."""
    model.require(capability)
    if model.df and not at_maximum(model.estimate):
        raise ValueError(
            f"{what} need the maximum of the likelihood, which this fit did not reach. Refit "
            "with a larger max_iter."
        )


def reference(model: Fitted) -> tuple[Floats, Floats]:
    """The information with all risks equal, and the squares that measure its rounding."""
    if model not in _references:
        equal = equal_risks(model.objective)
        assert equal.information is not None and equal.squares is not None
        _references[model] = equal.information, equal.squares
    return _references[model]


def redundant_among(model: Fitted, free: Bools) -> Bools:
    """The free columns that are constant in the risk sets, or repeat earlier free columns."""
    information, squares = reference(model)
    redundant = np.zeros(len(free), bool)
    redundant[free] = redundant_columns(information[np.ix_(free, free)], squares[free])
    return redundant


def refit(
    model: Fitted, free: Bools, values: Floats | None = None, *, start: Floats | None = None
) -> Estimate:
    """Maximise `model.objective`, without any penalty, over the `free` coefficients.

    The others are held at `values`, or at 0. Only free columns can be `redundant`, and that is
    judged among them alone. `score` and `information` cover every column, and `cov` is 0 outside
    those estimated. The caller must look at `converged` and `infinite`: nothing is warned of.

    Args:
        start: Where the free coefficients begin. By default it is the better of 0 and what the
            quadratic through the fit's own maximum predicts.
    """
    objective, redundant = model.objective, redundant_among(model, free)
    moving = free & ~redundant
    metric = Metric(reference(model)[0], moving)
    held = np.zeros(len(free)) if values is None else np.where(free, 0.0, values)
    first = objective.at(held if start is None else np.where(moving, start, held))
    if start is None and model.estimate.converged and moving.any():
        information = model.estimate.information
        change = metric.covariance(information) @ (information @ (model.estimate.coef - held))
        guess = objective.step(first, held + change)
        if guess is not None and guess.loglik > first.loglik:
            first = guess

    outcome = climb(objective, first, metric, model.options.for_refits().max_iter)
    assert outcome.point.information is not None
    return Estimate.of(outcome, first, redundant, metric.covariance(outcome.point.information))


class _Held(NamedTuple):
    """A maximum with one coefficient held."""

    coef: Floats
    loglik: float
    score: Floats
    information: Floats


class _Profiler:
    """Redundant coefficients stay at 0, as they are in the fit."""

    def __init__(self, model: Fitted, critical: float) -> None:
        self.model, self.critical, estimate = model, critical, model.estimate
        self.equal = reference(model)[0]
        metric = Metric(self.equal, ~estimate.redundant)
        self.strides = np.sqrt(metric.covariance(self.equal).diagonal())
        firth = model.options.firth
        self.firth = model.objective.penalised(Firth(model.objective, metric)) if firth else None
        top = estimate.loglik if self.firth is None else self.firth.at(estimate.coef).loglik
        self.top = _Held(estimate.coef, top, estimate.score, estimate.information)
        self.endless = bool(estimate.infinite.any())

    def limit(self, j: int, side: int) -> float:
        """The lower (-1) or upper (1) limit, or NaN if it cannot be found."""
        estimate = self.model.estimate
        origin = float(estimate.coef[j])
        if estimate.infinite[j] and side * origin > 0:
            return side * math.inf
        stride = float(self.strides[j])
        # Distances from the estimate. An infinite fit's standard errors may be no guide to them.
        distance = self.critical * math.sqrt(estimate.cov[j, j])
        distance = abs(origin) if estimate.infinite[j] else min(distance, 8 * stride)
        inside, outside, last, failures = 0.0, math.inf, self.top, 0
        for _ in range(_REFITS):
            value = origin + side * distance
            held = self._hold(j, value, last)
            if held is None:
                distance, failures = (inside + distance) / 2, failures + 1
                if failures == _FAILURES:
                    break
                continue
            last, root = held, math.sqrt(2 * max(self.top.loglik - held.loglik, 0.0))
            descent = -side * float(held.score[j])
            step = (self.critical - root) * root / descent if descent > 0 and root else math.inf
            if abs(root - self.critical) < _TOLERANCE * self.critical and math.isfinite(step):
                return value + side * step
            beyond = min(distance, side * value) / stride
            if self.endless and beyond >= _FAR and root < math.sqrt(_LEVEL) * beyond:
                return side * math.inf
            inside, outside = (distance, outside) if root < self.critical else (inside, distance)
            if math.isinf(outside):
                distance += min(step, 3 * max(beyond, 1.0) * stride)
            elif inside < distance + step < outside:
                distance += step
            else:
                distance = (inside + outside) / 2
        return math.nan

    def _hold(self, j: int, value: float, near: _Held) -> _Held | None:
        """Start from the tangent to the path of maxima at `near`, or failing that from 0."""
        free = ~self.model.estimate.redundant
        free[j] = False
        cold = np.zeros(len(free))
        cold[j] = value
        if not self.endless:  # each start from an infinite coefficient would push it further
            drift = -Metric(self.equal, free).covariance(near.information) @ near.information[j]
            warm = np.where(free, near.coef + drift * (value - near.coef[j]), cold)
            if (held := self._maximum(free, warm)) is not None:
                return held
        return self._maximum(free, cold)

    def _maximum(self, free: Bools, start: Floats) -> _Held | None:
        if self.firth is None:
            end = refit(self.model, free, start, start=start)
            found = at_maximum(end)
            return _Held(end.coef, end.loglik, end.score, end.information) if found else None
        max_iter = self.model.options.for_refits().max_iter
        outcome = firth_maximum(
            self.firth, self.firth.at(start), Metric(self.equal, free), max_iter
        )
        if outcome is None or not outcome.converged:
            return None
        point = outcome.point
        assert point.plain.information is not None
        return _Held(point.coef, point.loglik, point.score, point.plain.information)


def profile_limits(model: Fitted, level: float, columns: Sequence[int]) -> Floats:
    """The lower and upper limit of each of these coefficients, NaN where redundant."""
    critical = critical_value(level)
    refuse_unusable(model, Can.PROFILE, "Profile limits")
    limits = np.full((len(model.sample.names), 2), np.nan)
    wanted = [j for j in dict.fromkeys(columns) if not model.estimate.redundant[j]]
    if wanted:
        profiler = _Profiler(model, critical)
        with Progress("Profiling", unit="coefficients", total=len(wanted)) as progress:
            for j in wanted:
                limits[j] = profiler.limit(j, -1), profiler.limit(j, 1)
                progress.advance()
    if failed := [model.sample.names[j] for j in wanted if np.isnan(limits[j]).any()]:
        warn(
            f"A profile limit of {listed(failed)} is NaN, because the refits along the profile did "
            "not converge. Look for nearly collinear columns and extreme values.",
            ConvergenceWarning,
        )
    return limits[list(columns)]
