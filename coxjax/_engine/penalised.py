"""The likelihood less a penalty, as an objective for the solver."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from coxjax._engine.likelihood import Likelihood
from coxjax._engine.passes import Point
from coxjax._engine.points import along_quadratic
from coxjax._typing import Floats


class Penalty(Protocol):
    """A function of the coefficients that is subtracted from the log likelihood."""

    @property
    def quadratic(self) -> bool:
        """Whether it is known to be convex, with the same curvature everywhere."""

    def slope(self, coef: Floats) -> tuple[float, Floats]:
        """The value and the gradient."""

    def curvature(self, coef: Floats) -> Floats:
        """The Hessian."""


@dataclass(frozen=True)
class PenalisedPoint:
    """The value and derivatives of a penalised objective, beside the likelihood's own."""

    plain: Point
    loglik: float
    score: Floats
    information: Floats | None = None

    @property
    def coef(self) -> Floats:
        return self.plain.coef

    @property
    def squares(self) -> Floats | None:
        return self.plain.squares

    def nudged(self, change: Floats) -> Self:
        """As `Point.nudged`."""
        loglik, score = along_quadratic(self, change)
        return replace(self, plain=self.plain.nudged(change), loglik=loglik, score=score)


class PenalisedLikelihood:
    """The log partial likelihood less a penalty."""

    def __init__(self, likelihood: Likelihood, penalty: Penalty) -> None:
        self.likelihood, self.penalty = likelihood, penalty
        self.width, self.events, self.unit = likelihood.width, likelihood.events, likelihood.unit
        self.largest_move = likelihood.largest_move
        # Any other penalty may bend sharply within a step that hardly moves the risks.
        self.reach = likelihood.reach if penalty.quadratic else np.full(self.width, 1e100)

    def lift(self, plain: Point) -> PenalisedPoint:
        """Add the penalty to a point of the likelihood, without another pass over the data."""
        value, gradient = self.penalty.slope(plain.coef)
        return PenalisedPoint(plain, plain.loglik - value, plain.score - gradient)

    def at(self, coef: Floats) -> PenalisedPoint:
        return self.lift(self.likelihood.at(coef))

    def step(self, origin: PenalisedPoint, coef: Floats) -> PenalisedPoint | None:
        """None if the step is too long for the likelihood, or leaves the penalty's domain."""
        plain = self.likelihood.step(origin.plain, coef)
        point = None if plain is None else self.lift(plain)
        return point if point and np.isfinite([point.loglik, *point.score]).all() else None

    def curve(self, point: PenalisedPoint) -> PenalisedPoint:
        if point.information is not None:
            return point
        plain = self.likelihood.curve(point.plain)
        assert plain.information is not None
        information = plain.information + self.penalty.curvature(plain.coef)
        return replace(self.lift(plain), information=information)
