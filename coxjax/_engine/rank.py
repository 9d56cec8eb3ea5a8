"""Which columns the data can tell apart, and a quick stand-in for their information."""

import numpy as np

from coxjax._engine.matrix import largest
from coxjax._engine.objective import Objective
from coxjax._engine.rows import SortedRows
from coxjax._typing import Bools, Floats, Ints

_ROUNDING = 1e3 * float(np.finfo(np.float64).eps)
_RUN = 32  # neighbouring rows sampled together, so that they share a stratum
_UNTHREADED = 2**17  # multiplications in a matrix product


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


def _share_shown(stream: SortedRows, rows: Ints) -> float:
    """A risk set of m rows shows only 1 - 1/m of the variance, which tells in small strata."""
    slots = stream.slot[rows[stream.event[rows]]][::8]
    first = np.searchsorted(stream.stratum, stream.stratum[slots]).astype(slots.dtype)
    at_risk = np.searchsorted(stream.slot, slots, side="right") - np.searchsorted(
        stream.slot, first
    )
    return max(1 - float(np.sum(1 / at_risk)) / max(len(slots), 1), 0.1)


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
    stream, p = objective.rows, objective.width
    wanted = max(8192, 100 * p, len(stream.row) // 32)
    starts = np.arange(0, len(stream.row) - _RUN, max(len(stream.row) * _RUN // wanted, _RUN))
    rows = (starts[:, None] + np.arange(_RUN)).ravel()
    rows = rows[stream.weight[rows] > 0]
    begins = np.flatnonzero(np.diff(stream.stratum[stream.slot[rows]], prepend=-1))
    freedom = len(rows) - len(begins)
    if freedom < 10 * p:
        return None
    x, weight = objective.matrix.x.take(rows, axis=0)[:, :p], stream.weight[rows]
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
    scale = objective.events * _share_shown(stream, rows) / (weight.mean() * freedom)
    return scatter * scale
