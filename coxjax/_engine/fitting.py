"""From an objective to an estimate: choose the columns and the start, then search."""

import numpy as np

from coxjax._engine.estimate import Estimate
from coxjax._engine.likelihood import Point
from coxjax._engine.newton import MANY_ITERATIONS, DenseSteps, Metric, OnStep, Outcome, newton
from coxjax._engine.objective import Objective
from coxjax._engine.padding import SMALL
from coxjax._engine.rank import redundant_columns, sampled_information
from coxjax._typing import Bools, Floats

_LARGE = 4e4  # rows times columns; from here an information matrix costs several gradients
_SAMPLED = 2e5  # and from here even the first one costs more than a sample's


def is_large(objective: Objective, max_iter: int) -> bool:
    """Whether the search should be sparing with information matrices."""
    rows = objective.rows.length
    return rows > SMALL and rows * objective.width >= _LARGE and max_iter >= MANY_ITERATIONS


def equal_risks(objective: Objective) -> Point:
    """The information with all risks equal. Rank does not depend on them, and shows best there."""
    return objective.with_information(
        objective.at(np.zeros(objective.width), use_offset=not objective.matrix.has_offset)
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


def starting_point(objective: Objective, equal: Point, init: Floats) -> Point:
    """The likelihood at `init`, which is often the point of `equal_risks` again."""
    return objective.at(init) if objective.matrix.has_offset or init.any() else equal


def climb(
    objective: Objective,
    start: Point,
    metric: Metric,
    max_iter: int,
    on_step: OnStep | None = None,
    *,
    polish: bool = False,
) -> Outcome:
    """Maximise over the columns of `metric`, by the dense steps that suit the objective's size."""
    quick = all(penalty.steady and not penalty.reads_information for penalty in objective.penalties)
    quick = quick and objective.family.quasi_newton
    few = quick and metric.basis.size > 0 and is_large(objective, max_iter)
    steps = DenseSteps(objective, metric, max_iter, few_hessians=few, polish=polish)
    return newton(steps, start, max_iter, on_step)


def maximise(
    objective: Objective, *, init: Floats | None, max_iter: int, on_step: OnStep | None = None
) -> Estimate:
    """Maximise a likelihood without penalties, or with `max_iter=0` evaluate it at `init`."""
    init = np.zeros(objective.width) if init is None else init
    worth = is_large(objective, max_iter) and objective.rows.length * objective.width >= _SAMPLED
    # The covariance of a sample of rows stands in only for the information of a sum over events.
    at_hand = objective.family.event_sums and objective.backend.in_memory and objective.matrix.fixed
    reference = sampled_information(objective) if worth and at_hand else None
    estimate = None if reference is None else _search(objective, init, reference, max_iter, on_step)
    estimate = estimate or _search(objective, init, None, max_iter, on_step)
    assert estimate is not None
    return estimate


def _search(
    objective: Objective,
    init: Floats,
    sampled: Floats | None,
    max_iter: int,
    on_step: OnStep | None,
) -> Estimate | None:
    """None if the `sampled` information hid a column that is constant within the risk sets."""
    zero = np.zeros(objective.width)
    if sampled is None:
        equal = equal_risks(objective)
        redundant, metric, init = without_redundant(equal, init, max_iter)
        starts = [starting_point(objective, equal, zero)]
    else:
        starts = [objective.at(zero)]
        redundant = np.zeros(objective.width, bool)
        metric = Metric(sampled, ~redundant)
    if init.any():
        starts.append(objective.at(init))
    first = starts[-1]
    if max_iter >= MANY_ITERATIONS:  # there is one maximum, so a start worse than 0 is no help
        first = max(starts, key=lambda point: point.loglik)

    outcome = climb(objective, first, metric, max_iter, on_step, polish=True)
    point = outcome.point
    assert point.information is not None and point.squares is not None
    if sampled is not None and redundant_columns(point.information, point.squares).any():
        return None
    return Estimate.of(outcome, starts[-1], redundant, metric.covariance(point.information))


def score_statistic(objective: Objective, estimate: Estimate) -> float:
    """The score test of the hypothesis that the coefficients are `estimate.init`."""
    point = objective.with_information(objective.at(estimate.init))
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
