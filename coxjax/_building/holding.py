"""A fit's likelihood maximised again, on the same rows, with some coefficients held fixed."""

from weakref import WeakKeyDictionary

import numpy as np

from coxjax._engine.fitting import Estimate, climb, equal_risks, redundant_columns
from coxjax._engine.newton import Metric
from coxjax._inference.capabilities import Can
from coxjax._inference.fitted import Fitted
from coxjax._typing import Bools, Floats

_references: WeakKeyDictionary[Fitted, tuple[Floats, Floats]] = WeakKeyDictionary()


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
