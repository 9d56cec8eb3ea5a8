"""The information of the columns in play, taken at one point and used at many.

It only steers the search, so it may be stale or damped without changing the answer.
"""

from typing import Protocol

import numpy as np

from coxjax._engine.likelihood import Expansion
from coxjax._penalties.net.problem import Problem
from coxjax._typing import Bools, Floats, Ints

_DAMPING = 1e-11  # of the diagonal, so that repeated columns can be factored
_LEAST_RIDGE = 1e-8  # Woodbury's identity divides by the ridge
_FEW = 48  # triangular solves that are quicker one at a time
_PANEL = 256  # columns multiplied at a time


class Curvature(Protocol):
    """A matrix H with a row and a column for each column in play."""

    def extend(self, x: Floats) -> None:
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

    def __init__(self, problem: Problem, spot: Expansion, order: Ints) -> None:
        self._problem, self._spot, self.order = problem, spot, order
        self._matrix = self._factor = np.empty((0, 0))
        self._ridge = np.empty(0)  # in the factor, by its order

    def extend(self, x: Floats) -> None:
        known, matrix = len(self._matrix), np.empty((len(x), len(x)))
        matrix[:known, :known] = self._matrix
        for lo in range(known, len(x), _PANEL):
            hi = min(lo + _PANEL, len(x))
            panel = self._problem.bent(self._spot, x[lo:hi]) @ x[:hi].T
            matrix[lo:hi, :hi], matrix[:hi, lo:hi] = panel, panel.T
        self._matrix = matrix

    def times(self, vector: Floats) -> Floats:
        return self._matrix @ vector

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
        rows = self._matrix[self.order[kept:]].take(self.order, axis=1)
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

    def __init__(self, problem: Problem, spot: Expansion) -> None:
        rows = problem.x.shape[1]
        values, vectors = np.linalg.eigh(problem.bent(spot, np.eye(rows)))
        self._root = vectors * np.sqrt(np.maximum(values, 0))
        self._z: Floats = np.empty((0, rows))
        self._factor: Floats = np.empty((0, 0))
        self._inverse = np.empty(0)  # of the ridge in the factor; 0 outside its face

    def extend(self, x: Floats) -> None:
        self._z = np.vstack([self._z, x[len(self._z) :] @ self._root])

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
