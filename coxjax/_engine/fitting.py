"""From a likelihood to an estimate: choose the columns and the start, then search."""

from collections.abc import Callable

import numpy as np

from coxjax._engine.estimate import Estimate
from coxjax._engine.likelihood import Likelihood
from coxjax._engine.newton import MANY_ITERATIONS, Metric, newton
from coxjax._engine.passes import Point
from coxjax._engine.rank import redundant_columns, sampled_information
from coxjax._engine.shapes import SMALL
from coxjax._typing import Bools, Floats

_LARGE = 4e4  # rows times columns; from here an information matrix costs several gradients
_SAMPLED = 2e5  # and from here even the first one costs more than a sample's


def is_large(likelihood: Likelihood, max_iter: int) -> bool:
    """Whether the search should be sparing with information matrices."""
    rows = likelihood.length
    return rows > SMALL and rows * likelihood.width >= _LARGE and max_iter >= MANY_ITERATIONS


def equal_risks(likelihood: Likelihood) -> Point:
    """The information with all risks equal. Rank does not depend on them, and shows best there."""
    return likelihood.curve(
        likelihood.at(np.zeros(likelihood.width), use_offset=not likelihood.has_offset)
    )


def without_redundant(equal: Point, init: Floats, max_iter: int) -> tuple[Bools, Metric, Floats]:
    """The redundant columns at `equal_risks`, a metric over the rest, and `init` within them.

    Without iterations `init` is the model, and stays whole: it may meet rows that differ.
    """
    assert equal.information is not None and equal.squares is not None
    redundant = redundant_columns(equal.information, equal.squares)
    metric = Metric(equal.information, ~redundant)
    if max_iter and init[redundant].any():  # the columns that they repeat take over their part
        init = metric.covariance(equal.information) @ (equal.information @ init)
    return redundant, metric, init


def starting_point(likelihood: Likelihood, equal: Point, init: Floats) -> Point:
    """The likelihood at `init`, which is often the point of `equal_risks` again."""
    return likelihood.at(init) if likelihood.has_offset or init.any() else equal


def maximise(
    likelihood: Likelihood,
    *,
    init: Floats | None,
    max_iter: int,
    on_step: Callable[[float], None] | None = None,
) -> Estimate:
    """Maximise the likelihood, or with `max_iter=0` evaluate it at `init`."""
    init = np.zeros(likelihood.width) if init is None else init
    on_step = on_step or (lambda loglik: None)
    large = is_large(likelihood, max_iter)
    sampled = large and likelihood.holds_rows and likelihood.length * likelihood.width >= _SAMPLED
    reference = sampled_information(likelihood) if sampled else None
    if reference is not None:
        estimate = _search(likelihood, init, reference, max_iter, large, on_step)
        if estimate is not None:
            return estimate
    estimate = _search(likelihood, init, None, max_iter, large, on_step)
    assert estimate is not None
    return estimate


def _search(
    likelihood: Likelihood,
    init: Floats,
    sampled: Floats | None,
    max_iter: int,
    large: bool,
    on_step: Callable[[float], None],
) -> Estimate | None:
    """None if the `sampled` information hid a column that is constant within the risk sets."""
    zero = np.zeros(likelihood.width)
    if sampled is None:
        equal = equal_risks(likelihood)
        redundant, metric, init = without_redundant(equal, init, max_iter)
        starts = [starting_point(likelihood, equal, zero)]
    else:
        starts = [likelihood.at(zero)]
        redundant = np.zeros(likelihood.width, bool)
        metric = Metric(sampled, ~redundant)
    if init.any():
        starts.append(likelihood.at(init))
    loglik_init = starts[-1].loglik
    if max_iter >= MANY_ITERATIONS:  # there is one maximum, so a start worse than 0 is no help
        starts = [max(starts, key=lambda point: point.loglik)]

    point, iterations, converged, infinite = newton(
        likelihood,
        starts[-1],
        metric,
        max_iter=max_iter,
        few_hessians=large,
        on_step=on_step,
        polish=True,
    )
    assert point.information is not None and point.squares is not None
    if sampled is not None and redundant_columns(point.information, point.squares).any():
        return None
    return Estimate(
        coef=point.coef,
        init=init,
        loglik=point.loglik,
        loglik_init=loglik_init,
        score=point.score,
        information=point.information,
        cov=metric.covariance(point.information),
        redundant=redundant,
        infinite=infinite & (max_iter > 0),
        iterations=iterations,
        converged=converged,
    )


def score_statistic(likelihood: Likelihood, estimate: Estimate) -> float:
    """The score test of the hypothesis that the coefficients are `estimate.init`."""
    point = likelihood.curve(likelihood.at(estimate.init))
    assert point.information is not None
    free = ~estimate.redundant
    scale = np.sqrt(np.abs(np.diag(point.information)[free]))
    if not (scale > 0).all():
        return np.nan
    score = point.score[free] / scale
    try:
        information = point.information[np.ix_(free, free)] / np.outer(scale, scale)
        return float(np.sum(np.linalg.solve(np.linalg.cholesky(information), score) ** 2))
    except np.linalg.LinAlgError:  # so far from the estimate that no information is left
        return np.nan
