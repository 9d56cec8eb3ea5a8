"""Which combinations of the coefficients the data determine when some columns are redundant."""

import numpy as np

from coxjax._inference.fitted import Fitted
from coxjax._typing import Bools, Floats

_TOLERANCE = 1e-5  # in standard deviations of the redundant column


def estimable(model: Fitted, rows: Floats) -> Bools:
    """Whether each `row @ coef` is the same whichever of the collinear columns is left out.

    Within risk sets a redundant column is a fixed combination of the others, which regressing
    it on them through the information recovers. A row is estimable if it obeys that relation.
    """
    lost = model.estimate.unknown
    if not lost.any():
        return np.ones(len(rows), dtype=bool)
    kept = ~model.estimate.redundant
    information, cov = _determining(model)
    cross, own = information[np.ix_(kept, lost)], information.diagonal()[lost]
    slopes = cov @ cross
    # The information about a constant column is rounding error, which the others do not explain.
    collinear = np.abs(own - (cross * slopes).sum(axis=0)) < 0.5 * own
    others = rows[:, kept]
    gap = rows[:, lost] - others @ np.where(collinear, slopes, 0.0)
    # By Cauchy-Schwarz the implied value is at most this, which makes the comparison unit-free.
    reach = np.sqrt(np.outer(variances(others, cov), np.where(collinear, own, 0.0)))
    return np.asarray((np.abs(gap) <= _TOLERANCE * reach).all(axis=1))


def _determining(model: Fitted) -> tuple[Floats, Floats]:
    """A matrix that vanishes only where nothing determines the coefficients; its kept inverse.

    A penalty determines whatever it acts on, however strong it is, so each is scaled to the data.
    """
    estimate, sample = model.estimate, model.sample
    kept = np.ix_(~estimate.redundant, ~estimate.redundant)
    if not model.shrunk.any():
        return estimate.information, estimate.cov[kept]
    total = estimate.information.copy()
    for quadratic in sample.quadratics:
        columns = sample.terms[quadratic.term].columns
        if model.shrunk[columns].any() and (size := quadratic.matrix.trace()):
            block = np.ix_(columns, columns)
            total[block] += quadratic.matrix * (total[block].trace() / size or 1)
    if model.penalties.curvature is not None:
        total += model.penalties.curvature
    scale = np.sqrt(np.abs(np.outer(total[kept].diagonal(), total[kept].diagonal())))
    scale[scale == 0] = 1
    return total, np.linalg.pinv(total[kept] / scale, hermitian=True) / scale


def variances(rows: Floats, cov: Floats) -> Floats:
    """The variance of each `row @ coef`."""
    return np.asarray(np.maximum(np.einsum("ij,ij->i", rows @ cov, rows), 0.0))
