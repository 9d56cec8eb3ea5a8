"""Newton's method with step control, for a log likelihood with or without a penalty.

Two lengths of a step s steer it. The *decrement* s'Is, with I the information, is its squared
length in standard errors. The *size* s'Rs, with R a fixed reference information, measures how far
it moves the linear predictor. At a maximum both vanish. On the way to an infinite coefficient the
decrement vanishes while the size stays the same.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from coxjax._typing import Bools, Floats

_EPS = float(np.finfo(np.float64).eps)
_TOLERANCE = 1e-12  # on the decrement; the step that it measures is still taken
_RADIUS = 4.0  # the longest first step, as a root mean square change in the linear predictor
_LONGEST = 10.0  # and in any one row's: a rare row could else jump to where all is flat
_COLLAPSED = 1e-8  # of the reference information; with less left, a maximum may be only a plateau
MANY_ITERATIONS = 20  # whoever asks for fewer wants to see Newton's own steps from `init`
# A step that moves no risk by this much changes the information by about as much, at worst.
_NEGLIGIBLE, _POLISHED = 3e-7, 1e-9


class Place(Protocol):
    """An objective at some coefficients, with the members of a likelihood's `Point`."""

    @property
    def coef(self) -> Floats: ...
    @property
    def loglik(self) -> float: ...
    @property
    def score(self) -> Floats: ...
    @property
    def information(self) -> Floats | None: ...
    @property
    def squares(self) -> Floats | None: ...
    def nudged(self, change: Floats) -> Self: ...


P = TypeVar("P", bound=Place)


class Objective(Protocol[P]):
    """What the solver maximises, with the members of a `Likelihood`."""

    width: int
    events: float
    unit: float

    @property
    def reach(self) -> Floats: ...
    def largest_move(self, change: Floats) -> float: ...
    def at(self, coef: Floats) -> P: ...
    def step(self, origin: P, coef: Floats) -> P | None: ...
    def curve(self, point: P) -> P: ...


class Outcome(NamedTuple, Generic[P]):
    """Where the search ended, with the information there."""

    point: P
    iterations: int
    converged: bool
    infinite: Bools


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


@dataclass
class _Search(Generic[P]):
    likelihood: Objective[P]
    metric: Metric
    point: P
    longest: float
    radius: float = _RADIUS

    def _allowed(self, change: Floats) -> float:
        """The fraction of `change` that moves no row too far. Each cut makes the next milder."""
        with np.errstate(over="ignore"):  # the rows are read only if the columns' reach is in doubt
            if np.linalg.norm(change * self.likelihood.reach) <= self.longest:
                return 1.0
        moved = self.likelihood.largest_move(change)
        if not self.longest < moved < np.inf:
            return 1.0
        fraction, self.longest = self.longest / moved, 4 * self.longest
        return fraction

    def advance(self, change: Floats, tries: int = 40) -> float:
        """Add as much of `change` to the coefficients as gains; return that fraction, or 0."""
        origin = self.point
        slope = float(origin.score @ change)
        rounding = 1e-13 * (abs(origin.loglik) + self.likelihood.events)
        fraction = self._allowed(change)
        for _ in range(tries):
            trial = self.likelihood.step(origin, origin.coef + fraction * change)
            shrink = 0.1
            if trial is not None:
                gain, end_slope = trial.loglik - origin.loglik, float(trial.score @ change)
                # Near the top the gain is lost in rounding, but the slope still tells.
                if gain > 0.01 * fraction * slope + rounding or (
                    gain > -1e3 * rounding and end_slope > -0.5 * slope
                ):
                    self.point = trial
                    return fraction
                if end_slope < slope:  # go to where the two tangents meet
                    shrink = (gain / fraction - end_slope) / (slope - end_slope)
            fraction *= min(max(shrink, 0.02), 0.6)
        return 0.0

    def advance_within_radius(self, curvature: Floats, gradient: Floats, step: Floats) -> float:
        """`advance`, first bending a very long step towards the gradient."""
        scale = np.sqrt(self.likelihood.events)
        damped = np.linalg.norm(step) > self.radius * scale
        if damped:
            damping = np.linalg.norm(gradient) / (self.radius * scale)
            step = np.linalg.solve(curvature + damping * np.eye(len(step)), gradient)
        longest = self.longest
        fraction = self.advance(self.metric.basis @ step)
        if damped and self.longest == longest:
            self.radius = 4 * self.radius if fraction == 1 else max(fraction * self.radius, 1.0)
        return fraction

    def leap(self, step: Floats, decrement: float) -> float:
        """Try three steps at once for the coefficients that are running away."""
        stride = np.where(self.metric.moving(step, decrement), 3, 1)
        return self.advance(stride * (self.metric.basis @ step), tries=1)

    def negligible(self, step: Floats, limit: float = _NEGLIGIBLE) -> bool:
        """Whether the step changes every risk too little to alter the information."""
        change = self.metric.basis @ step
        return bool(np.abs(change * self.likelihood.reach).max(initial=0) < limit)

    def unresolved(self, step: Floats, decrement: float) -> bool:
        """Whether the curvature along the step is as small as its own rounding."""
        assert self.point.squares is not None
        change = np.abs(self.metric.basis @ step)
        return bool(decrement < 200 * _EPS * (change @ np.sqrt(self.point.squares)) ** 2)

    def plateau(self) -> Bools:
        """The coefficients of any direction in which the point has lost all its information.

        So far out the score has vanished too, and no step shows that there is no maximum.
        """
        assert self.point.information is not None and self.point.squares is not None
        basis, information = self.metric.basis, self.point.information
        matrix, found = basis.T @ information @ basis, np.zeros(len(basis), bool)
        try:
            np.linalg.cholesky(matrix - _COLLAPSED * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(matrix)
            for step in vectors.T[np.abs(values) < _COLLAPSED]:
                change = basis @ step
                left = abs(float(change @ information @ change))
                # Beside an outlier, the little that is left still fixes the coefficient. In a tail
                # Newton's own step, which `Metric.curvature` would damp, moves a row by about 1.
                pull = abs(self.point.score @ change) * self.likelihood.largest_move(change)
                if pull >= 0.1 * left or self.unresolved(step, left):
                    found |= self.metric.moving(step, _COLLAPSED)
        return found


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


def _approach(
    search: _Search[P], max_iter: int, polish: bool, on_step: Callable[[float], None]
) -> int:
    """Take quasi-Newton steps, which need no information, for as long as they gain quickly."""
    basis, unit = search.metric.basis, search.likelihood.unit
    information = search.point.information
    inverse: Floats = np.eye(basis.shape[1])
    if information is not None:
        inverse = np.linalg.inv(search.metric.curvature(information))
    decrements = [np.inf] * 3
    least, limit = (1e-20, _POLISHED) if polish else (0.2 * _TOLERANCE, _NEGLIGIBLE)
    for iteration in range(max_iter):
        gradient = search.point.score @ basis
        step = inverse @ gradient
        decrements.append(float(gradient @ step))
        near = decrements[-1] < least * unit or search.negligible(1.3 * step, limit)
        if near or decrements[-1] > decrements[-4] / 30:
            return iteration
        fraction = search.advance(basis @ step)
        if not fraction:
            return iteration
        step, fall = fraction * step, gradient - search.point.score @ basis
        inverse = _updated_inverse(inverse, step, fall, fraction * gradient)
        on_step(search.point.loglik)
    return max_iter


def newton(
    likelihood: Objective[P],
    start: P,
    metric: Metric,
    *,
    max_iter: int,
    few_hessians: bool,
    on_step: Callable[[float], None],
    polish: bool = False,
) -> Outcome[P]:
    """Maximise from `start`. Every verdict rests on the exact information.

    With `few_hessians` the information is from before a last, negligible step. `polish` spends a
    gradient or two on making that step so short that the route taken does not show in the result.
    """
    longest = _LONGEST if max_iter >= MANY_ITERATIONS else np.inf
    search, unit = _Search(likelihood, metric, start, longest), likelihood.unit
    nothing = np.zeros(likelihood.width, bool)
    iteration = _approach(search, max_iter // 2, polish, on_step) if few_hessians else 0
    previous, gain = None, np.inf
    while True:
        point = search.point = likelihood.curve(search.point)
        assert point.information is not None
        curvature, gradient = metric.curvature(point.information), point.score @ metric.basis
        step = np.linalg.solve(curvature, gradient)
        decrement, size = float(gradient @ step), float(step @ step)
        flat = decrement < _TOLERANCE * unit
        blind = size > 1e5 * decrement and search.unresolved(step, decrement)

        settled = flat and size <= max(1e3 * decrement, _TOLERANCE * unit)
        if not blind and (settled or search.negligible(step)):
            if (infinite := search.plateau()).any():
                return Outcome(point, iteration, False, infinite)
            if iteration < max_iter and decrement > 1e-22 * unit:
                change = metric.basis @ step
                near = few_hessians and search.negligible(step)
                end = point.nudged(change) if near else likelihood.at(point.coef + change)
                point, iteration = likelihood.curve(end), iteration + 1
                on_step(point.loglik)
            return Outcome(point, iteration, max_iter > 0, nothing)

        steady = previous is not None and size > 0.25 * (previous @ previous)
        if (flat and steady and size > 1e3 * decrement) or (blind and gain < 1e-4 * unit):
            infinite = metric.moving(step, decrement) | search.plateau()
            return Outcome(point, iteration, False, infinite)
        if iteration >= max_iter or gain == -np.inf:
            return Outcome(point, iteration, False, nothing)

        # Equal steps mean an exponential tail, which each step shortens only by a factor of e.
        repeats = previous is not None and np.sum((step - previous) ** 2) < 1e-4 * size
        moved = repeats and size > 10 * decrement and search.leap(step, decrement)
        if moved or search.advance_within_radius(curvature, gradient, step):
            iteration, gain = iteration + 1, search.point.loglik - point.loglik
            on_step(search.point.loglik)
        else:
            gain = -np.inf
        previous = step
