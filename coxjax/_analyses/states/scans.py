"""Linear recurrences over many small matrices, in few NumPy calls and without an inverse."""

from collections.abc import Callable

import numpy as np

from coxjax._typing import Floats, Ints


def sandwiched(variance: Floats, matrix: Floats) -> Floats:
    """The variance of `x @ matrix`, given that of the row vector x."""
    return np.asarray(matrix.swapaxes(-1, -2) @ variance @ matrix)


def recurrence(
    first: Floats,
    matrices: Floats,
    terms: Floats,
    apply: Callable[[Floats, Floats], Floats] = np.matmul,
) -> Floats:
    """Every x[s] = apply(x[s - 1], matrices[s]) + terms[s], starting from x[-1] = `first`.

    Steps are joined in pairs, which halves the problem, so the work is linear.
    """
    values = np.empty(terms.shape)
    if len(terms) > 1:
        early, late = slice(0, -1, 2), slice(1, None, 2)
        joined = apply(terms[early], matrices[late]) + terms[late]
        values[late] = recurrence(first, matrices[early] @ matrices[late], joined, apply)
        values[2::2] = apply(values[1:-1:2], matrices[2::2]) + terms[2::2]
    values[:1] = apply(first, matrices[:1]) + terms[:1]
    return values


class Products:
    """Carries row vectors across any range of steps, by a dyadic table of their products.

    A step has shape (D, K). It maps a vector to its first K entries, and leaves the others alone.
    """

    def __init__(self, steps: Floats) -> None:
        self.width = k = steps.shape[2]
        self.levels = [steps]
        while len(steps) > 1:
            late = steps[1::2]
            steps = steps[:-1:2] @ late[:, :k]
            steps[:, k:] += late[:, k:]
            self.levels.append(steps)

    def carry(self, vectors: Floats, lo: Ints, hi: Ints) -> Floats:
        """Each vector after the steps `lo:hi`."""
        vectors, lo = vectors.copy(), lo.copy()
        depths = range(int((hi - lo).max(initial=0)).bit_length())

        def advance(depth: int, rows: Ints) -> None:
            steps = self.levels[depth].take(lo[rows] >> depth, axis=0)
            vectors[rows, : self.width] = np.einsum("rd,rdk->rk", vectors.take(rows, axis=0), steps)
            lo[rows] += 1 << depth

        for depth in depths:
            advance(depth, np.flatnonzero((lo & (1 << depth) > 0) & (hi - lo >= 1 << depth)))
        for depth in reversed(depths):
            advance(depth, np.flatnonzero(hi - lo >= 1 << depth))
        return vectors

    def accumulate(self, jumps: Floats, place: Ints, owner: Ints) -> Floats:
        """Each owner's vector just after each of its jumps, which are sorted by owner and place."""
        totals = jumps.copy()
        if not (owner[1:] == owner[:-1]).any():
            return totals

        def add_previous(first: int) -> None:
            rows = np.arange(first, len(owner), 2)
            rows = rows[owner[rows] == owner[rows - 1]]
            totals[rows] += self.carry(totals[rows - 1], place[rows - 1], place[rows])

        add_previous(1)
        totals[1::2] = self.accumulate(totals[1::2], place[1::2], owner[1::2])
        add_previous(2)
        return totals
