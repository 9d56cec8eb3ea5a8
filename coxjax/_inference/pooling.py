"""The minimum-variance average of several coefficients (Wei, Lin and Weissfeld, 1989)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxjax._display import Printable, Printout, Table, listed, number
from coxjax._inference.distributions import Test, chi_squared_test, critical_value, quadratic_form
from coxjax._inference.fitted import Fitted
from coxjax._inference.options import positions


@dataclass(frozen=True, repr=False)
class Pooled(Printable):
    """A pooled log hazard ratio: `estimate`, `se`, limits `lower` and `upper`, and a `test`."""

    estimate: float
    se: float
    lower: float
    upper: float
    level: float
    test: Test
    _names: tuple[str, ...]
    _weights: tuple[float, ...]
    _ratio_name: str

    @property
    def weights(self) -> pd.Series:
        """Each coefficient's share. They sum to 1, and correlation can make some negative."""
        return pd.Series(self._weights, index=pd.Index(self._names, dtype=str), name="weight")

    def _printout(self) -> Printout:
        percent = f"{100 * self.level:g}%"
        logs = [self.estimate, self.lower, self.upper]
        with np.errstate(over="ignore"):
            ratios = np.exp(logs)
        estimates = Table(
            ["", "estimate", f"lower {percent}", f"upper {percent}", "se"],
            [
                ["coef", *map(number, [*logs, self.se])],
                [self._ratio_name, *map(number, ratios), ""],
            ],
        )
        shares = [[name, number(w)] for name, w in zip(self._names, self._weights, strict=True)]
        return Printout(
            "Minimum-variance pooled coefficient",
            [estimates, [repr(self.test)], Table(["", "weight"], shares)],
        )


def pool(model: Fitted, names: Iterable[str], level: float) -> Pooled:
    """Generalised least squares for one value that all the named coefficients share."""
    critical = critical_value(level)
    wanted = list(names) if np.iterable(names) and not isinstance(names, str) else [str(names)]
    places = positions("names", wanted, model.sample.names)
    if not places or len(set(places)) < len(places):
        raise ValueError("names must list at least one coefficient, and none of them twice.")
    chosen = np.isin(np.arange(len(model.sample.names)), places)
    if lost := model.names(chosen & ~model.finite):
        raise ValueError(
            f"A redundant or infinite coefficient cannot be pooled. Leave out {listed(lost)}."
        )
    cov = model.cov[np.ix_(places, places)]
    precision = quadratic_form(np.ones(len(places)), cov)
    if math.isnan(precision) or (model.sandwich and not model.sandwich.covers_all(chosen)):
        raise ValueError(
            f"The covariance of {listed(wanted)} is singular, as when there are too few "
            "clusters, so they cannot be pooled. Pool fewer coefficients."
        )
    scale = np.sqrt(cov.diagonal())
    weights = np.linalg.solve(cov / scale / scale[:, None], 1 / scale) / scale / precision
    estimate, se = float(weights @ model.estimate.coef[places]), 1 / math.sqrt(precision)
    return Pooled(
        estimate=estimate,
        se=se,
        lower=estimate - critical * se,
        upper=estimate + critical * se,
        level=float(level),
        test=chi_squared_test((estimate / se) ** 2, 1),
        _names=tuple(wanted),
        _ratio_name=model.words.ratio,
        _weights=tuple(weights.tolist()),
    )
