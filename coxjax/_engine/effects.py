"""The information over coefficients and an effect for each of many groups, known by its products.

The parameters are one vector: the coefficients, then the effects of each partition in turn.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxjax._engine.compiling import SMALL, padded
from coxjax._engine.devices import double_precision
from coxjax._engine.likelihood import Expansion
from coxjax._engine.matrix import Indicators, SideBySide
from coxjax._engine.newton import Metric
from coxjax._engine.objective import Objective
from coxjax._errors import ConvergenceWarning, DataError, warn
from coxjax._tables.factors import Groups
from coxjax._typing import Floats

Linear = Callable[[Floats], Floats]

_MOST_STEPS = 2000
_EXACT = 1e-9
_MOST_WORK = 2e9  # rows times groups, if a diagonal must be found one product at a time


def conjugate_gradients(
    times: Linear, approximate: Linear, right: Floats, tolerance: float
) -> tuple[Floats, bool]:
    """Solve `times(x) = right` for each column, given an approximate inverse; and whether it did.

    An unfinished solution is still a direction in which the quadratic improves.
    """
    solution, residual = np.zeros(right.shape), right.copy()
    direction = approximate(residual)
    size = np.einsum("ij,ij->j", residual, direction)
    goal = tolerance**2 * size
    for count in range(_MOST_STEPS):
        if not (live := size > goal).any():
            return solution, True
        image = times(direction)
        bend = np.einsum("ij,ij->j", direction, image)
        if not (bend[live] > 0).all():  # a penalty that is not convex, or rounding
            return (solution if count else direction), False
        length = np.divide(size, bend, out=np.zeros(len(size)), where=live)
        solution += length * direction
        residual -= length * image
        guess = approximate(residual)
        before, size = size, np.einsum("ij,ij->j", residual, guess)
        direction = guess + np.divide(size, before, out=np.zeros(len(size)), where=live) * direction
    return solution, False


def _exactly(times: Linear, approximate: Linear, right: Floats) -> Floats:
    solution, solved = conjugate_gradients(times, approximate, right, _EXACT)
    if not solved:
        warn(
            "The information of the frailties is too near to singular to invert accurately, so "
            "standard errors may be wrong. Give a smaller theta.",
            ConvergenceWarning,
        )
    return solution


class GroupEffects:
    """An objective with the effects of some partitions beside its columns; parts of its Hessian."""

    def __init__(self, plain: Objective, partitions: Sequence[Groups]) -> None:
        self.objective, self.width = plain.with_effects(partitions), plain.width
        both = self.objective.columns
        assert isinstance(both, SideBySide) and isinstance(both.right, Indicators)
        self.indicators, self.count, self.spans = both.right, both.right.width, both.right.spans
        self.events = both.right.sums(padded(plain.rows.weight * plain.rows.event, both.length))

    def times(self, expansion: Expansion, vectors: Floats) -> Floats:
        """The information times each column."""
        return expansion.between(self.objective.columns, vectors)

    def effects_times(self, expansion: Expansion, vectors: Floats) -> Floats:
        """The effects' own block of the information times each column."""
        if self.indicators.length > SMALL:
            return expansion.between(self.indicators, vectors)
        whole = np.vstack([np.zeros((self.width, vectors.shape[1])), vectors])
        return self.times(expansion, whole)[self.width :]  # small problems share one compiled form

    def columns(self, expansion: Expansion, span: slice) -> Floats:
        """These effects' columns of the effects' block of the information."""
        return self.effects_times(
            expansion, np.eye(self.count, span.stop - span.start, -span.start)
        )

    @double_precision()
    def diagonal(self, expansion: Expansion, partition: int) -> Floats:
        """The diagonal of one partition's block of the information."""
        span = self.spans[partition]
        if (quick := expansion.diagonal(self.indicators, partition)) is not None:
            return quick
        if (work := (span.stop - span.start) * self.indicators.length) > _MOST_WORK:
            raise DataError(
                f"The information of this frailty must be found a group at a time: {work:.2g} rows "
                f"times groups, where the limit is {_MOST_WORK:.0e}. Merge groups. In a Cox model "
                "this means that the risks of (start, stop] rows differ too widely: look for an "
                "infinite coefficient, or an extreme covariate or offset."
            )
        runs = (slice(lo, min(lo + 64, span.stop)) for lo in range(span.start, span.stop, 64))
        return np.concatenate([np.diag(self.columns(expansion, run)[run]).copy() for run in runs])


class Border:
    """The costly parts of the information, which serve for as long as the risks change little."""

    def __init__(self, grouped: GroupEffects, expansion: Expansion) -> None:
        p = grouped.width
        columns = grouped.times(expansion, np.eye(p + grouped.count, p))
        self.corner = (columns[:p] + columns[:p].T) / 2  # the coefficients' own block
        self.edge = columns[p:]  # effects by coefficients
        self.expected = np.maximum(grouped.indicators.sums(expansion.bound), 0)


@dataclass(frozen=True)
class Hessian:
    """H at one point. An effect of infinite stiffness, or a column that is not free, stays at 0."""

    grouped: GroupEffects
    expansion: Expansion
    border: Border
    penalty: Floats  # the curvature of the coefficients' penalty
    stiffness: Floats  # that of the effects', which is diagonal
    metric: Metric

    @cached_property
    def finite_stiffness(self) -> Floats:
        """A column, with 0 for the effects that stay at 0."""
        return np.where(np.isinf(self.stiffness), 0, self.stiffness)[:, None]

    @cached_property
    def _slack(self) -> Floats:
        """Expected events bound a term's information from above, even if one group dominates."""
        return 1 / (len(self.grouped.spans) * self.border.expected + self.stiffness)[:, None]

    @cached_property
    def _eliminated(self) -> tuple[Floats, Floats]:
        regression = self._slack * self.border.edge
        return regression, self.covariance(regression)

    def covariance(self, regression: Floats) -> Floats:
        """The coefficients' block of H⁻¹, given the effects' own inverse times the edge."""
        return self.metric.covariance(self.left(regression))

    def left(self, regression: Floats) -> Floats:
        """The inverse of `covariance`: what the effects leave of the coefficients' information."""
        explained = self.border.edge.T @ regression
        return self.border.corner + self.penalty - (explained + explained.T) / 2

    def times(self, vectors: Floats) -> Floats:
        """H times each column."""
        p, image = self.grouped.width, self.grouped.times(self.expansion, vectors)
        image[:p] += self.penalty @ vectors[:p]
        image[p:] += self.finite_stiffness * vectors[p:]
        return image

    def approximate(self, vectors: Floats) -> Floats:
        """H⁻¹ times each column, if the effects' block were diagonal."""
        p, (regression, covariance) = self.grouped.width, self._eliminated
        coef = covariance @ (vectors[:p] - regression.T @ vectors[p:])
        return np.vstack([coef, self._slack * vectors[p:] - regression @ coef])

    def solve_effects(self, vectors: Floats) -> Floats:
        """The inverse of the effects' own block times each column."""
        return _exactly(
            lambda v: self.grouped.effects_times(self.expansion, v) + self.finite_stiffness * v,
            lambda v: self._slack * v,
            vectors,
        )
