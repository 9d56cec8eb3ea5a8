"""Reference distributions. Tails are computed directly, so tiny p-values keep their digits."""

import math
from dataclasses import dataclass

import numpy as np

from coxjax import _display
from coxjax._options import as_level
from coxjax._typing import Floats


@dataclass(frozen=True, repr=False)
class Test(_display.Printable):
    """A chi-squared test: its `statistic`, degrees of freedom `df`, and p-value `p`."""

    __test__ = False  # keeps pytest from collecting the class where a test file imports it

    statistic: float
    df: float
    p: float

    def _printout(self) -> _display.Printout:
        text = f"{_display.fixed(self.statistic)} on {self.df:g} df, {p_statement(self.p)}"
        return _display.Printout(f"Chi-squared = {text}", [])


def p_statement(p: float) -> str:
    """`p = 0.0312`, or `p <` the least value that is shown."""
    text = _display.p_value(p)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def chi_squared_test(statistic: float, df: float) -> Test:
    """Refer a statistic to the chi-squared distribution. With no df there is no p-value."""
    from scipy.special import chdtrc

    statistic = float(np.maximum(statistic, 0.0))  # rounding can leave a true 0 just below it
    return Test(statistic, df, float(chdtrc(df, statistic)) if df else math.nan)


def two_sided_p(z: Floats) -> Floats:
    """The chance that a standard normal variable lies further from zero than `z`."""
    from scipy.special import ndtr

    return np.asarray(2 * ndtr(-np.abs(z)))


def critical_value(level: float) -> float:
    """How many standard errors each side of an estimate give this confidence level."""
    from scipy.special import ndtri

    return float(-ndtri((1 - as_level(level)) / 2))


def wald_limits(estimate: Floats, se: Floats, level: float) -> tuple[Floats, Floats]:
    """Lower and upper limits, symmetric about the estimate."""
    margin = critical_value(level) * se
    return estimate - margin, estimate + margin


def wald_columns(
    coef: Floats, se: Floats, level: float, ratio: str = "hazard_ratio"
) -> dict[str, Floats]:
    """Each coefficient with its ratio, its test against zero and the ratio's limits."""
    with np.errstate(over="ignore"):  # per unit of a tiny covariate, a ratio can exceed 1e308
        ratios, lower, upper = np.exp([coef, *wald_limits(coef, se, level)])
    z = coef / se
    tests = {"se": se, "z": z, "p": two_sided_p(z), "lower": lower, "upper": upper}
    return {"coef": coef, ratio: ratios} | tests


def quadratic_form(vector: Floats, cov: Floats) -> float:
    """`vector' inv(cov) vector`, whatever the units; NaN unless `cov` is positive definite."""
    if not vector.any():
        return 0.0
    if not usable(cov):
        return math.nan
    se = np.sqrt(cov.diagonal())
    try:
        root = np.linalg.cholesky(cov / se / se[:, None])
    except np.linalg.LinAlgError:
        return math.nan
    whitened = np.linalg.solve(root, vector / se)
    return float(whitened @ whitened)


def usable(cov: Floats) -> bool:
    """Whether a covariance is finite, with a positive diagonal."""
    return bool(np.isfinite(cov).all() and (cov.diagonal() > 0).all())


def square_root(cov: Floats) -> Floats:
    """A matrix R with R·R' = cov, found at unit variances so that the units do not matter."""
    scale = np.sqrt(np.maximum(cov.diagonal(), 0))
    safe = np.where(scale > 0, scale, 1.0)
    if not np.isfinite(correlation := cov / safe / safe[:, None]).all():
        return np.full((len(cov), 1), np.nan)  # an unknown variance must not count as none
    values, vectors = np.linalg.eigh(correlation)
    return np.asarray(scale[:, None] * vectors[:, values > 0] * np.sqrt(values[values > 0]))
