"""Observed against expected counts: exact Poisson limits and the one-sample log-rank test."""

import numpy as np
import pandas as pd

from coxjax._errors import DataError, rows_named
from coxjax._tables.columns import Column
from coxjax._typing import Floats


def poisson_limits(count: Floats, level: float) -> tuple[Floats, Floats]:
    """The means at which this count lies on the edge of either tail."""
    from scipy.special import gammainccinv, gammaincinv

    tail = (1 - level) / 2
    lower = np.where(count > 0, gammaincinv(np.maximum(count, 1), tail), 0.0)
    return lower, gammainccinv(count + 1, tail)


def per(count: Floats, exposure: Floats) -> Floats:
    """A ratio that is NaN where there is no exposure."""
    return count / np.where(exposure > 0, exposure, np.nan)


def comparison(observed: Floats, expected: Floats, level: float) -> dict[str, Floats]:
    """The ratio of each pair of totals, its limits, and (O - E)² / E on one degree of freedom."""
    from scipy.special import chdtrc

    lower, upper = poisson_limits(observed, level)
    statistic = per((observed - expected) ** 2, expected)
    return {
        "observed": observed,
        "expected": expected,
        "ratio": per(observed, expected),
        "lower": per(lower, expected),
        "upper": per(upper, expected),
        "statistic": statistic,
        "p": chdtrc(1, statistic),
    }


def amounts(name: str, column: Column, index: pd.Index, *, whole: bool = False) -> Floats:
    """Finite numbers that are 0 or more, and NaN where missing."""
    values = column.floats(name)
    bad = np.isinf(values) | (values < 0)
    if whole:
        bad |= np.floor(values) < values
    if bad.any():
        wanted = "true/false or a whole number of events" if whole else "finite and 0 or more"
        raise DataError(
            f"`{name}` must be {wanted}, but is {values[bad][0]:g} in {rows_named(index, bad)}. "
            "Correct these rows or leave them out."
        )
    return values
