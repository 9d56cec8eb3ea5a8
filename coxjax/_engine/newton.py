"""The one solver: Newton's method with a line search, for any objective.

How a step is found is left to `Steps`. `DenseSteps` solve with the information itself. Models with
very many coefficients solve by conjugate gradients, and the lasso takes proximal steps.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np

from coxjax._engine.likelihood import Point
from coxjax._engine.objective import Objective
from coxjax._typing import Bools, Floats

_EPS = float(np.finfo(np.float64).eps)
_TOLERANCE = 1e-12  # on the decrement; the step that it measures is still taken
_RADIUS = 4.0  # the longest first step, as a root mean square change in the linear predictor
_LONGEST = 10.0  # and in any one row's: a rare row could else jump to where all is flat
_COLLAPSED = 1e-8  # of the reference information; with less left, a maximum may be only a plateau
MANY_ITERATIONS = 20  # whoever asks for fewer wants to see Newton's own steps from `init`
# A step that moves no risk by this much changes the information by about as much, at worst.
_NEGLIGIBLE, _POLISHED = 3e-7, 1e-9


OnStep = Callable[[float], None]  # told each step's value


class Outcome(NamedTuple):
    """Where the search ended."""

    point: Point
    iterations: int
    converged: bool
    infinite: Bools


class Steps(Protocol):
    """One way to find Newton's steps, and to judge them."""

    def plan(self, point: Point, iteration: int) -> tuple[Point, Bools | None]:
        """Find the next step. The point may come back with more derivatives.

        The flags are None while the search goes on. At its end they mark what is infinite.
        """

    def take(self, point: Point) -> Point | None:
        """As much of that step as gains; None if nothing does; or `point`, to plan afresh."""

    def finish(self, point: Point) -> Point | None:
        """At a maximum, the end of the last step, if that is worth taking."""


def newton(steps: Steps, start: Point, max_iter: int, on_step: OnStep | None = None) -> Outcome:
    """Maximise from `start`. A point at which no step gains is still judged once more."""
    point, iteration, stuck = start, 0, False
    while True:
        point, infinite = steps.plan(point, iteration)
        if infinite is None and (stuck or iteration >= max_iter):
            return Outcome(point, iteration, False, np.zeros(len(point.coef), bool))
        if infinite is not None and (infinite.any() or iteration >= max_iter):
            judged = infinite & (max_iter > 0)
            return Outcome(point, iteration, max_iter > 0 and not infinite.any(), judged)
        after = steps.take(point) if infinite is None else steps.finish(point)
        if after is not None and after is not point:
            point, iteration = after, iteration + 1
            if on_step is not None:
                on_step(point.loglik)
        if infinite is not None:
            return Outcome(point, iteration, True, infinite)
        stuck = after is None


def line_search(
    objective: Objective,
    origin: Point,
    change: Floats,
    fraction: float = 1.0,
    tries: int = 40,
    variants: Callable[[Floats], Iterable[Floats]] = lambda change: [change],
) -> tuple[Point | None, float]:
    """The point at as much of `change` as gains, and that fraction; or None and 0.

    `variants` lists what to try for each length, ending with the straight step if that is tried.
    """
    slope = float(origin.score @ change)
    rounding = 1e-13 * (abs(origin.loglik) + objective.events)
    for _ in range(tries):
        shrink = 0.1
        for move in variants(fraction * change):
            if (trial := objective.step(origin, origin.coef + move)) is None:
                continue
            gain, end_slope = trial.loglik - origin.loglik, float(trial.score @ change)
            # Near the top the gain is lost in rounding, but the slope still tells.
            if gain > 0.01 * abs(origin.score @ move) + rounding or (
                gain > -1e3 * rounding and end_slope > -0.5 * slope
            ):
                return trial, fraction
            if end_slope < slope:  # go to where the two tangents meet
                shrink = (gain / fraction - end_slope) / (slope - end_slope)
        fraction *= min(max(shrink, 0.02), 0.6)
    return None, 0.0


class Metric:
    """Coordinates over the free columns in which the reference information is the identity."""

    def __init__(self, reference: Floats, free: Bools) -> None:
        self.scale = np.sqrt(np.where(free, np.diag(reference), 0))
        unit = self.scale[free]
        root = np.linalg.cholesky(reference[np.ix_(free, free)] / np.outer(unit, unit))
        self.basis = np.zeros((len(free), len(unit)))  # from these coordinates to coefficients
        self.basis[free] = np.linalg.inv(root).T / unit[:, None]

    def curvature(self, information: Floats) -> Floats:
        """The information in these coordinates, made positive definite where rounding undid it."""
        matrix = self.basis.T @ information @ self.basis
        try:
            np.linalg.cholesky(matrix - _EPS * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(matrix)
            floor = _EPS * max(8 * len(matrix) * values[-1], _EPS)
            matrix = (vectors * np.maximum(np.abs(values), floor)) @ vectors.T
        return matrix

    def moving(self, step: Floats, decrement: float) -> Bools:
        """The coefficients that a step moves far, although it gains almost nothing."""
        size = ((self.basis @ step) * self.scale) ** 2
        return size > min(max(1e3 * decrement, 1e-12 * size.max()), size.max() / 2)

    def covariance(self, information: Floats) -> Floats:
        """The inverse of the information over the free columns, and 0 elsewhere."""
        inverse = self.basis @ np.linalg.solve(self.curvature(information), self.basis.T)
        return (inverse + inverse.T) / 2


def updated(curvature: Floats, step: Floats, fall: Floats) -> Floats:
    """The BFGS update, after a step over which the gradient fell by `fall`."""
    image = curvature @ step
    if fall @ step <= 1e-8 * (image @ step):
        return curvature
    return (
        curvature + np.outer(fall, fall / (fall @ step)) - np.outer(image, image / (image @ step))
    )


def _updated_inverse(inverse: Floats, step: Floats, fall: Floats, image: Floats) -> Floats:
    """The inverse of `updated`, given the old curvature's `image` of the step.

    Solving instead would wake BLAS's threads, which then spin on through the next pass.
    """
    bend = fall @ step
    if bend <= 1e-8 * (image @ step):
        return inverse
    back = inverse @ fall / bend
    cross = np.outer(step, (1 + fall @ back) / (2 * bend) * step - back)
    return inverse + cross + cross.T


class DenseSteps:
    """Steps over the columns of `metric`. Every verdict rests on the exact information.

    Two lengths of a step s steer them. The *decrement* s'Is, with I the information, is its squared
    length in standard errors. The *size* s'Rs, with R the metric's fixed reference information,
    measures how far it moves the predictor. At a maximum both vanish. On the way to an infinite
    coefficient the decrement vanishes while the size stays the same.

    With `few_hessians`, BFGS steps come first, for as long as they gain quickly, and the last
    information is from before a negligible step. `polish` spends a gradient or two on making that
    step so short that the route taken does not show in the result.
    """

    def __init__(
        self,
        objective: Objective,
        metric: Metric,
        max_iter: int,
        *,
        few_hessians: bool = False,
        polish: bool = False,
    ) -> None:
        self._objective, self._metric, self._few_hessians = objective, metric, few_hessians
        self._quasi_until = max_iter // 2 if few_hessians else 0
        self._near = (1e-20, _POLISHED) if polish else (0.2 * _TOLERANCE, _NEGLIGIBLE)
        self._radius, self._longest = _RADIUS, _LONGEST if max_iter >= MANY_ITERATIONS else np.inf
        # A penalty may bend sharply within a step that hardly moves the risks.
        steady = all(penalty.steady for penalty in objective.penalties)
        self._reach = objective.reach if steady else np.full(objective.width, 1e100)
        self._inverse: Floats | None = None  # BFGS's
        self._decrements = [np.inf] * 3  # likewise
        self._previous: Floats | None = None  # the last exact step,
        self._gain = np.inf  # and what it gained

    def plan(self, point: Point, iteration: int) -> tuple[Point, Bools | None]:
        if iteration < self._quasi_until and self._plan_quasi(point):
            return point, None
        self._quasi_until, metric, unit = 0, self._metric, self._objective.unit
        point = self._objective.with_information(point)
        assert point.information is not None
        self._curvature = metric.curvature(point.information)
        self._gradient = point.score @ metric.basis
        step = self._step = np.linalg.solve(self._curvature, self._gradient)
        decrement, size = float(self._gradient @ step), float(step @ step)
        flat = decrement < _TOLERANCE * unit
        blind = size > 1e5 * decrement and self._unresolved(point, step, decrement)

        settled = flat and size <= max(1e3 * decrement, _TOLERANCE * unit)
        if not blind and (settled or self._negligible(step)):
            return point, self._plateau(point)
        steady = self._previous is not None and size > 0.25 * (self._previous @ self._previous)
        if (flat and steady and size > 1e3 * decrement) or (blind and self._gain < 1e-4 * unit):
            return point, metric.moving(step, decrement) | self._plateau(point)
        return point, None

    def take(self, point: Point) -> Point | None:
        if self._quasi_until:
            return self._take_quasi(point)
        step, previous, after = self._step, self._previous, None
        decrement, size = float(self._gradient @ step), float(step @ step)
        # Equal steps mean an exponential tail, which each step shortens only by a factor of e. So
        # the coefficients that are running away try three at once.
        repeats = previous is not None and np.sum((step - previous) ** 2) < 1e-4 * size
        if repeats and size > 10 * decrement:
            stride = np.where(self._metric.moving(step, decrement), 3, 1)
            after, _ = self._advance(point, stride * (self._metric.basis @ step), tries=1)
        after = after or self._advance_within_radius(point)
        self._previous, self._gain = step, -np.inf if after is None else after.loglik - point.loglik
        return after

    def finish(self, point: Point) -> Point | None:
        if not self._gradient @ self._step > 1e-22 * self._objective.unit:
            return None
        change = self._metric.basis @ self._step
        if self._few_hessians and self._negligible(self._step):
            return point.nudged(change)
        return self._objective.with_information(self._objective.at(point.coef + change))

    def _plan_quasi(self, point: Point) -> bool:
        """Whether a BFGS step, which needs no information, is still worth taking."""
        basis, (least, limit) = self._metric.basis, self._near
        if self._inverse is None:
            self._inverse = np.eye(basis.shape[1])
            if point.information is not None:
                self._inverse = np.linalg.inv(self._metric.curvature(point.information))
        self._gradient = point.score @ basis
        self._step = self._inverse @ self._gradient
        self._decrements.append(decrement := float(self._gradient @ self._step))
        near = decrement < least * self._objective.unit or self._negligible(1.3 * self._step, limit)
        return not (near or decrement > self._decrements[-4] / 30)

    def _take_quasi(self, point: Point) -> Point:
        assert self._inverse is not None
        basis, gradient = self._metric.basis, self._gradient
        after, fraction = self._advance(point, basis @ self._step)
        if after is None:
            self._quasi_until = 0
            return point
        step, fall = fraction * self._step, gradient - after.score @ basis
        self._inverse = _updated_inverse(self._inverse, step, fall, fraction * gradient)
        return after

    def _advance(self, point: Point, change: Floats, tries: int = 40) -> tuple[Point | None, float]:
        """`line_search`, moving no row too far. Each such cut makes the next milder."""
        fraction = 1.0
        with np.errstate(over="ignore"):  # the rows are read only if the columns' reach is in doubt
            doubtful = np.linalg.norm(change * self._objective.reach) > self._longest
        if doubtful and self._longest < (moved := self._objective.largest_move(change)) < np.inf:
            fraction, self._longest = self._longest / moved, 4 * self._longest
        return line_search(self._objective, point, change, fraction, tries)

    def _advance_within_radius(self, point: Point) -> Point | None:
        """`_advance`, first bending a very long step towards the gradient."""
        step, limit, longest = (
            self._step,
            self._radius * np.sqrt(self._objective.events),
            self._longest,
        )
        if damped := np.linalg.norm(step) > limit:
            damping = np.linalg.norm(self._gradient) / limit
            step = np.linalg.solve(self._curvature + damping * np.eye(len(step)), self._gradient)
        after, fraction = self._advance(point, self._metric.basis @ step)
        if damped and self._longest == longest:
            self._radius = 4 * self._radius if fraction == 1 else max(fraction * self._radius, 1.0)
        return after

    def _negligible(self, step: Floats, limit: float = _NEGLIGIBLE) -> bool:
        """Whether the step changes every risk too little to alter the information."""
        return bool(np.abs((self._metric.basis @ step) * self._reach).max(initial=0) < limit)

    def _unresolved(self, point: Point, step: Floats, decrement: float) -> bool:
        """Whether the curvature along the step is as small as its own rounding."""
        assert point.squares is not None
        change = np.abs(self._metric.basis @ step)
        return bool(decrement < 200 * _EPS * (change @ np.sqrt(point.squares)) ** 2)

    def _plateau(self, point: Point) -> Bools:
        """The coefficients of any direction in which the point has lost all its information.

        So far out the score has vanished too, and no step shows that there is no maximum.
        """
        assert point.information is not None
        basis, information = self._metric.basis, point.information
        matrix, found = basis.T @ information @ basis, np.zeros(len(basis), bool)
        try:
            np.linalg.cholesky(matrix - _COLLAPSED * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(matrix)
            for step in vectors.T[np.abs(values) < _COLLAPSED]:
                change = basis @ step
                left = abs(float(change @ information @ change))
                # Beside an outlier, the little that is left still fixes the coefficient. In a tail
                # Newton's own step, which `Metric.curvature` would damp, moves a row by its `tail`.
                pull = abs(point.score @ change) * self._objective.largest_move(change)
                if pull >= 0.1 * self._objective.family.tail * left or self._unresolved(
                    point, step, left
                ):
                    found |= self._metric.moving(step, _COLLAPSED)
        return found
