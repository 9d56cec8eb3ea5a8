"""Which combinations of the coefficients the data determine when some columns are redundant."""

import numpy as np

from coxjax._engine.estimate import Estimate
from coxjax._typing import Bools, Floats

_TOLERANCE = 1e-5  # in standard deviations of the redundant column


def estimable(estimate: Estimate, rows: Floats) -> Bools:
    """Whether each `row @ coef` is the same whichever of the collinear columns is left out.

    Within risk sets a redundant column is a fixed combination of the others, which regressing
    it on them through the information recovers. A row is estimable if it obeys that relation.
    """
    lost = estimate.redundant
    if not lost.any():
        return np.ones(len(rows), dtype=bool)
    kept = ~lost
    cov = estimate.cov[np.ix_(kept, kept)]
    cross = estimate.information[np.ix_(kept, lost)]
    own = estimate.information.diagonal()[lost]
    slopes = cov @ cross
    # The information about a constant column is rounding error, which the others do not explain.
    collinear = np.abs(own - (cross * slopes).sum(axis=0)) < 0.5 * own
    others = rows[:, kept]
    gap = rows[:, lost] - others @ np.where(collinear, slopes, 0.0)
    # By Cauchy-Schwarz the implied value is at most this, which makes the comparison unit-free.
    reach = np.sqrt(np.outer(variances(others, cov), np.where(collinear, own, 0.0)))
    return np.asarray((np.abs(gap) <= _TOLERANCE * reach).all(axis=1))


def variances(rows: Floats, cov: Floats) -> Floats:
    """The variance of each `row @ coef`."""
    return np.asarray(np.maximum(np.einsum("ij,ij->i", rows @ cov, rows), 0.0))
