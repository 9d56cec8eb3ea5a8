"""Sums and products that start afresh with each curve."""

from itertools import pairwise

import numpy as np
import pandas as pd

from coxjax._typing import Floats, Ints

_LONG = 500  # from this mean length on, a NumPy call per run beats one grouped pass


def running(operation: np.ufunc, values: Floats, edges: Ints) -> Floats:
    """Accumulate `np.add`, `np.multiply` or `np.maximum` within each `edges[k]:edges[k + 1]`.

    Runs share no arithmetic, so a large curve costs a small one no digits. NaN spreads onwards.
    """
    runs = len(edges) - 1
    if runs * _LONG <= len(values) or runs < 20:
        result = np.empty(len(values))
        for lo, hi in pairwise(edges.tolist()):
            operation.accumulate(values[lo:hi], out=result[lo:hi])
        return result
    grouped = pd.Series(values).groupby(np.repeat(np.arange(runs), np.diff(edges)), sort=False)
    method = {"add": grouped.cumsum, "multiply": grouped.cumprod, "maximum": grouped.cummax}
    return np.array(method[operation.__name__](skipna=False), np.float64)


def sums_so_far(values: Floats, edges: Ints) -> Floats:
    """The sum of each value and those before it in its run."""
    return running(np.add, values, edges)


def sums_to_come(values: Floats, edges: Ints) -> Floats:
    """The sum of each value and those after it in its run."""
    return running(np.add, values[::-1], edges[-1] - edges[::-1])[::-1]


def sums_by(codes: Ints, values: Floats, size: int = 0) -> Floats:
    """The sum of the values with each code, for at least `size` codes."""
    return np.asarray(np.bincount(codes, values, size), np.float64)
