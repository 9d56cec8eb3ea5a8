"""Sums that start afresh with each curve."""

import numpy as np

from coxjax._inference.hazard import accumulate_runs
from coxjax._typing import Floats, Ints


def sums_so_far(values: Floats, edges: Ints) -> Floats:
    """The sum of each value and those before it in its run."""
    return accumulate_runs(np.add, values, edges)


def sums_to_come(values: Floats, edges: Ints) -> Floats:
    """The sum of each value and those after it in its run."""
    return accumulate_runs(np.add, values[::-1], edges[-1] - edges[::-1])[::-1]


def sums_by(codes: Ints, values: Floats, size: int = 0) -> Floats:
    """The sum of the values with each code, for at least `size` codes."""
    return np.asarray(np.bincount(codes, values, size), np.float64)
