"""The elastic net of a quadratic, by an active-set method.

On a *face*, where each coefficient is either 0 or of a known sign, the penalty is smooth and one
linear solve gives the minimum. Every move between faces lowers the objective.
"""

from typing import Protocol

import numpy as np

from coxjax._engine.columns import ColumnMajor
from coxjax._engine.likelihood import Expansion, Layout
from coxjax._typing import Bools, Floats, Ints

_DAMPING = 1e-11  # of the diagonal, so that repeated columns can be factored
_LEAST_RIDGE = 1e-8  # Woodbury's identity divides by the ridge
_FEW = 48  # triangular solves that are quicker one at a time
_ENTRY = 1e-11  # a slope that passes the penalty by less is rounding
_FEWEST_ENTERING = 8
_MOST_MOVES = 200  # the caller carries on from wherever these lead


class Curvature(Protocol):
    """H: the information per event of the columns in play, taken at one point and used at many.

    It only steers the search, so it may be stale or damped without changing the answer.
    """

    def extend(self, matrix: ColumnMajor) -> None:
        """Cover all of these columns, of which the first are covered already."""

    def times(self, vector: Floats) -> Floats:
        """H·vector."""

    def solve(self, face: Bools, ridge: Floats, vector: Floats) -> Floats:
        """(H + diag(ridge))⁻¹·vector within `face`, and 0 outside it."""


class Square:
    """H itself, with the Cholesky factor of the last face.

    Columns are factored in the order in which they entered, and the factor is kept up to the
    first one that has left. The latest to enter are the likeliest to leave, so little is lost.
    """

    def __init__(self, expansion: Expansion, events: float, order: Ints) -> None:
        self._expansion, self._events, self.order = expansion, events, order
        self._information: Floats = np.empty((0, 0))
        self._factor = np.empty((0, 0))
        self._ridge = np.empty(0)  # in the factor, by its order

    def extend(self, matrix: ColumnMajor) -> None:
        self._information = matrix.information(self._expansion, self._information)

    def times(self, vector: Floats) -> Floats:
        return self._information @ vector / self._events

    def solve(self, face: Bools, ridge: Floats, vector: Floats) -> Floats:
        factored = self.order[: len(self._ridge)]
        stands = face[factored] & (ridge[factored] == self._ridge)
        kept = int(np.argmin(np.append(stands, False)))
        if not kept == len(factored) == face.sum():
            entering = face.copy()
            entering[self.order] = False
            self.order = np.append(self.order[face[self.order]], np.flatnonzero(entering))
            self._ridge = ridge[self.order]
            self._refactor(kept)
        result = np.zeros(len(face))
        if len(self.order):
            result[self.order] = _solved(self._factor, vector[self.order])
        return result

    def _refactor(self, kept: int) -> None:
        rows = self._information[self.order[kept:]].take(self.order, axis=1) / self._events
        head = np.ascontiguousarray(self._factor[:kept, :kept])
        side: Floats = rows[:, :kept]
        if side.size:
            side = _forward(head, side)
        rest = rows[:, kept:] - side @ side.T + np.diag(self._ridge[kept:])
        self._factor = np.zeros((len(self.order), len(self.order)))
        self._factor[:kept, :kept], self._factor[kept:, :kept] = head, side
        self._factor[kept:, kept:] = _cholesky(rest, np.abs(rows[:, kept:].diagonal()))


class Wide:
    """H = Z′Z where Z has one row for each of the sample's: for far more columns than rows."""

    def __init__(self, expansion: Expansion, events: float, layout: Layout) -> None:
        rows = len(layout.sample.stop)
        units = ColumnMajor(np.eye(rows), np.ones(rows), layout)
        values, vectors = np.linalg.eigh(units.information(expansion, np.empty((0, 0))) / events)
        self._root = vectors * np.sqrt(np.maximum(values, 0))
        self._z: Floats = np.empty((0, rows))
        self._factor: Floats = np.empty((0, 0))
        self._inverse = np.empty(0)  # of the ridge in the factor; 0 outside its face

    def extend(self, matrix: ColumnMajor) -> None:
        self._z = np.vstack([self._z, matrix.x[len(self._z) :] @ self._root])

    def times(self, vector: Floats) -> Floats:
        return self._z @ (vector @ self._z)

    def solve(self, face: Bools, ridge: Floats, vector: Floats) -> Floats:
        inverse = face / np.maximum(ridge, _LEAST_RIDGE)
        if not np.array_equal(inverse, self._inverse):
            z = self._z[face] * np.sqrt(inverse[face])[:, None]
            ones = np.ones(z.shape[1])
            self._inverse, self._factor = inverse, _cholesky(z.T @ z + np.diag(ones), ones)
        inner = _solved(self._factor, (inverse * vector) @ self._z)
        return inverse * (vector - self._z @ inner)


def _solved(factor: Floats, vector: Floats) -> Floats:
    """(factor·factor′)⁻¹·vector."""
    from scipy.linalg.blas import dtrsv

    return dtrsv(factor.T, dtrsv(factor.T, vector, trans=1))


def _forward(factor: Floats, rows: Floats) -> Floats:
    """factor⁻¹ times each row.

    Solving for several at once wakes SciPy's threads, which then compete with NumPy's.
    """
    from scipy.linalg.blas import dtrsm, dtrsv

    if len(rows) > _FEW:
        return dtrsm(1.0, factor.T, rows.T, trans_a=1).T
    return np.array([dtrsv(factor.T, row, trans=1) for row in rows])


def _cholesky(matrix: Floats, size: Floats) -> Floats:
    """The factor of `matrix`, after adding as little of `size` to its diagonal as will do."""
    damping = _DAMPING * (size + 1e-6)
    while True:
        try:
            return np.linalg.cholesky(matrix + np.diag(damping))
        except np.linalg.LinAlgError:
            if not np.isfinite(damping).all():
                raise
            damping *= 100


def minimise(curvature: Curvature, start: Floats, slope: Floats, l1: Floats, l2: Floats) -> Floats:
    """The z that minimises d′(H + diag(l2))d/2 − slope·d + Σ l1·|z|, where d = z − start."""
    coef, settled, may_enter = start, False, True
    for _ in range(_MOST_MOVES):
        face = (coef != 0) | (l1 == 0)
        excess = np.where(face, 0, np.abs(slope) - l1)
        if settled and excess.max() <= _ENTRY:
            break
        entering = _largest(excess, may_enter * max(_FEWEST_ENTERING, int(face.sum()) // 4))
        sign = np.sign(np.where(entering, slope, coef)) * (l1 > 0)
        while True:
            step = curvature.solve(face | entering, l2, slope - l1 * sign)
            backward = entering & (step * sign <= 0)
            if not backward.any():
                break
            entering &= ~backward
        if settled and not entering.any():
            break
        coef, slope, settled = _advance(curvature, coef, step, sign, slope, l1, l2)
        may_enter = settled
    return coef


def _largest(excess: Floats, count: int) -> Bools:
    chosen = excess > _ENTRY
    if chosen.sum() > count:
        chosen[np.argsort(-excess, kind="stable")[count:]] = False
    return chosen


def _advance(
    curvature: Curvature,
    coef: Floats,
    step: Floats,
    sign: Floats,
    slope: Floats,
    l1: Floats,
    l2: Floats,
) -> tuple[Floats, Floats, bool]:
    """Follow a step, stopping coefficients at 0: where it ends, the slope, and if it was whole.

    Going as far as the first zero always gains. Going further drops several at once, if it gains.
    """
    crossing = (coef + step) * sign < 0
    if not crossing.any():
        return coef + step, slope - curvature.times(step) - l2 * step, True
    reach = np.full(len(coef), np.inf)
    reach[crossing] = -coef[crossing] / step[crossing]
    first = min(reach.min(), 1.0)
    for length in [*(t for t in (1.0, 0.5, 0.25, 0.1) if t > first), first]:
        moved = np.where(reach <= length, 0.0, coef + length * step)
        change = moved - coef
        bend = curvature.times(change) + l2 * change
        if change @ (slope - bend / 2 - l1 * sign) > 0:
            break
    return moved, slope - bend, False
