"""From an objective to an estimate: find the redundant columns, choose a start, and search."""

from dataclasses import dataclass

import numpy as np

from coxjax._engine.compiling import SMALL
from coxjax._engine.likelihood import Point
from coxjax._engine.matrix import largest
from coxjax._engine.newton import MANY_ITERATIONS, DenseSteps, Metric, OnStep, Outcome, newton
from coxjax._engine.objective import Objective
from coxjax._engine.rows import SortedRows
from coxjax._typing import Bools, Floats, Ints

_ROUNDING = 1e3 * float(np.finfo(np.float64).eps)
_RUN = 32  # neighbouring rows sampled together, so that they share a stratum
_UNTHREADED = 2**17  # multiplications in a matrix product
_LARGE = 4e4  # rows times columns; from here an information matrix costs several gradients
_SAMPLED = 2e5  # and from here even the first one costs more than a sample's


@dataclass(frozen=True)
class Estimate:
    """Coefficients and what the likelihood says there, in the data's units."""

    coef: Floats  # 0 where `unknown`
    init: Floats  # where the search began; 0 where `unknown`
    loglik: float
    loglik_init: float
    score: Floats
    information: Floats
    cov: Floats  # the inverse of the information plus any penalty's curvature; 0 if `redundant`
    redundant: Bools  # constant in every risk set, or collinear with earlier columns
    infinite: Bools  # the likelihood keeps rising as the coefficient grows
    iterations: int
    converged: bool

    @classmethod
    def of(
        cls,
        outcome: Outcome,
        start: Point,
        redundant: Bools,
        cov: Floats,
        information: Floats | None = None,
    ) -> "Estimate":
        """The record of a search, of as many coefficients as `redundant` has.

        Any others are a frailty's, and then the `information` must be given.
        """
        end, own = outcome.point.plain, slice(len(redundant))
        information = end.information if information is None else information
        assert information is not None
        return cls(
            coef=end.coef[own].copy(),
            init=start.coef,
            loglik=end.loglik,
            loglik_init=start.plain.loglik,
            score=end.score[own].copy(),
            information=information,
            cov=cov,
            redundant=redundant,
            infinite=outcome.infinite[own],
            iterations=outcome.iterations,
            converged=outcome.converged,
        )

    @property
    def unknown(self) -> Bools:
        """The redundant coefficients, apart from any that a fit without iterations was given."""
        return self.redundant & (self.coef == 0)


def _clearly_independent(information: Floats, squares: Floats) -> bool:
    """Whether every combination of the columns stands far above the rounding."""
    try:
        np.linalg.cholesky(information - np.diag(_ROUNDING * len(squares) * squares))
    except np.linalg.LinAlgError:
        return False
    return True


def redundant_columns(information: Floats, squares: Floats) -> Bools:
    """The columns that, within risk sets, are constant or a combination of earlier ones.

    What a column keeps of its information after regression on the earlier ones is compared with
    the rounding in that very combination, so the units of the columns do not matter.
    """
    p = len(squares)
    redundant = np.zeros(p, bool)
    if _clearly_independent(information, squares):
        return redundant
    size = np.sqrt(squares)
    basis = np.zeros((p, p))  # row j: column j less its regression, scaled to information 1
    for j in range(p):
        earlier = basis[:j, :j]
        projection = earlier @ information[:j, j]
        combination = np.append(-projection @ earlier, 1)
        left = information[j, j] - projection @ projection
        redundant[j] = left <= _ROUNDING * (np.abs(combination) @ size[: j + 1]) ** 2
        if not redundant[j]:
            basis[j, : j + 1] = combination / np.sqrt(left)
    return redundant


def _share_shown(ordered: SortedRows, rows: Ints) -> float:
    """A risk set of m rows shows only 1 - 1/m of the variance, which tells in small strata."""
    event_times = ordered.event_time[rows[ordered.event[rows]]][::8]
    first = np.searchsorted(ordered.stratum, ordered.stratum[event_times]).astype(event_times.dtype)
    at_risk = np.searchsorted(ordered.event_time, event_times, side="right") - np.searchsorted(
        ordered.event_time, first
    )
    return max(1 - float(np.sum(1 / at_risk)) / max(len(event_times), 1), 0.1)


def _scatter(x: Floats) -> Floats:
    """x'x. A narrow one is done in pieces too small to wake BLAS's threads, which spin on after."""
    n, p = x.shape
    piece = _UNTHREADED // max(p, 1) ** 2
    if piece < 64:
        return x.T @ x
    pieces, rest = x[: n - n % piece].reshape(n // piece, piece, p), x[n - n % piece :]
    return np.asarray((pieces.mT @ pieces).sum(0) + rest.T @ rest)


def sampled_information(objective: Objective) -> Floats | None:
    """The number of events times the covariance, within strata, of some thousands of rows.

    It is None if those rows do not show every column to be well determined.
    """
    ordered, p = objective.rows, objective.width
    wanted = max(8192, 100 * p, len(ordered.row) // 32)
    starts = np.arange(0, len(ordered.row) - _RUN, max(len(ordered.row) * _RUN // wanted, _RUN))
    rows = (starts[:, None] + np.arange(_RUN)).ravel()
    rows = rows[ordered.weight[rows] > 0]
    begins = np.flatnonzero(np.diff(ordered.stratum[ordered.event_time[rows]], prepend=-1))
    freedom = len(rows) - len(begins)
    if freedom < 10 * p:
        return None
    x, weight = objective.matrix.x.take(rows, axis=0)[:, :p], ordered.weight[rows]
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        totals = np.add.reduceat(weight, begins)
        if len(begins) == 1:
            x -= (means := np.einsum("i,ij->j", weight, x)[None] / totals)
        else:
            means = np.add.reduceat(weight[:, None] * x, begins) / totals[:, None]
            x -= np.repeat(means, np.diff(begins, append=len(x)), axis=0)
        if (weight != 1).any():
            x *= np.sqrt(weight)[:, None]
        scatter = _scatter(x)
        squares = np.diag(scatter) + np.einsum("i,ij,ij->j", totals, means, means)
        # A column whose spread comes from a handful of the sampled rows is poorly measured.
        rows_behind = np.diag(scatter) / largest(x) ** 2
    if not (rows_behind > 8).all() or not _clearly_independent(scatter, 1e4 * squares):
        return None
    scale = objective.events * _share_shown(ordered, rows) / (weight.mean() * freedom)
    return scatter * scale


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
