"""The result of `grouped`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from coxjax._display import (
    Printable,
    Printout,
    Table,
    counted,
    fixed,
    size_line,
)
from coxjax._engine.fitting import Estimate
from coxjax._errors import ConvergenceWarning, warn
from coxjax._inference.capabilities import NO_CURVES
from coxjax._inference.distributions import chi_squared_test, wald_columns, wald_limits
from coxjax._interface.fitting import infinite_message
from coxjax._interface.members.saving import Saving
from coxjax._interface.printout import coefficient_table, redundant_lines
from coxjax._saving.container import Fields
from coxjax._saving.intervals import read_intervals, write_intervals
from coxjax._saving.model import read_estimate, write_estimate
from coxjax._typing import Bools

_TITLES = {
    "cloglog": "Grouped proportional hazards model (complementary log-log link)",
    "logit": "Discrete-time logistic model (logit link)",
}
_RATIOS = {"cloglog": "hazard_ratio", "logit": "odds_ratio"}
_FURTHEST = 700  # an intercept whose exponential is near the end of double precision
_FEW_AT_RISK = 10  # per intercept; with m, the coefficients are too large by roughly 1/(m − 1)


def _flagged(names: Sequence[str], where: Bools) -> list[str]:
    return [name for name, flag in zip(names, where, strict=True) if flag]


def doubts(estimate: Estimate, names: Sequence[str]) -> list[str]:
    """The cause and remedy of a fit that has no finite maximum, or did not reach it."""
    if infinite := _flagged(names, estimate.infinite):
        return [infinite_message(infinite, "likelihood-ratio tests")]
    if estimate.converged:
        return []
    return [
        f"The fit did not converge in {counted(estimate.iterations, 'iteration')}, so these are "
        "not the maximum likelihood estimates. Raise max_iter, and look for nearly collinear "
        "columns and for extreme values among the covariates and the offset."
    ]


class IntervalCounts(NamedTuple):
    """What the printout says of the intervals with an event."""

    total: int
    fatal: int  # that nobody survives
    mean_at_risk: float  # in the others

    @classmethod
    def of(cls, baseline: pd.DataFrame) -> Self:
        fatal = np.isinf(baseline["intercept"])
        return cls(len(baseline), int(fatal.sum()), float(baseline["n_risk"][~fatal].mean()))


@dataclass(frozen=True, eq=False, repr=False)
class GroupedFit(Saving, Printable):
    """A model for grouped times. `n`, `n_events` and `n_dropped` count as a Cox fit's do."""

    formula: str
    link: str
    n: int
    n_events: int
    n_dropped: int
    _names: tuple[str, ...]
    _estimate: Estimate
    _baseline: pd.DataFrame | None  # None if it was saved without
    _intervals: IntervalCounts
    _notes: tuple[str, ...]

    @property
    def coef(self) -> pd.Series:
        """The log hazard ratios, or log odds ratios; NaN for a redundant column."""
        values = np.where(self._estimate.redundant, np.nan, self._estimate.coef)
        return pd.Series(values, index=self._labels(), name="coef")

    @property
    def se(self) -> pd.Series:
        """The standard errors, from `cov`."""
        return pd.Series(np.sqrt(np.diag(self.cov)), index=self._labels(), name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The coefficients' block of the inverse of the observed information."""
        redundant = self._estimate.redundant
        values = np.where(redundant[:, None] | redundant, np.nan, self._estimate.cov)
        return pd.DataFrame(values, index=self._labels(), columns=self._labels())

    @property
    def loglik(self) -> float:
        """The log likelihood: a full one, not comparable with a Cox fit's."""
        return float(self._estimate.loglik)

    @property
    def loglik_init(self) -> float:
        """The log likelihood with every coefficient zero, and the intercepts fitted."""
        return float(self._estimate.loglik_init)

    @property
    def iterations(self) -> int:
        """The number of steps that the solver took."""
        return int(self._estimate.iterations)

    @property
    def converged(self) -> bool:
        """Whether the solver reached a finite maximum."""
        return bool(self._estimate.converged)

    @property
    def infinite(self) -> list[str]:
        """The names of the coefficients that run to infinity."""
        return _flagged(self._names, self._estimate.infinite)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per coefficient: `coef, hazard_ratio, se, z, p, lower, upper`.

        The logit link has `odds_ratio` in place of `hazard_ratio`. `lower` and `upper` are the
        ratio's Wald limits at confidence `level`.
        """
        columns = wald_columns(self.coef.to_numpy(), self.se.to_numpy(), level, _RATIOS[self.link])
        return pd.DataFrame(columns, index=self._labels())

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Wald limits `lower` and `upper`, on the scale of the coefficients."""
        lower, upper = wald_limits(self.coef.to_numpy(), self.se.to_numpy(), level)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._labels())

    def baseline_hazard(self) -> pd.DataFrame:
        """A row per interval with an event, for covariates and offset of zero.

        The columns are `curve`, which names the stratum, and `time, n_risk, n_event, intercept, se,
        hazard, survival`. `se` is the intercept's, `hazard` the chance of an event in the interval
        for those who enter it, and `survival` the chance of outlasting it. An interval that nobody
        survives has hazard 1; one that is not listed has hazard 0.
        """
        table = self._table()
        intercepts = table["intercept"]
        if (intercepts[np.isfinite(intercepts)].abs() > _FURTHEST).any():
            warn(
                "Zero lies so far from the covariates or the offset that the baseline hazard there "
                "is beyond double precision. Centre them, or use the intercepts.",
                RuntimeWarning,
            )
        if message := doubts(self._estimate, self._names):
            warn(message[0], ConvergenceWarning)
        return table.copy()

    def _table(self) -> pd.DataFrame:
        if self._baseline is None:
            raise ValueError(NO_CURVES)
        return self._baseline

    def _saved(self, curves: bool) -> tuple[str, dict[str, Any]]:
        total, fatal, mean = self._intervals
        counts = {"n": self.n, "events": self.n_events, "dropped": self.n_dropped}
        return "grouped", {
            "formula": self.formula,
            "link": self.link,
            "names": self._names,
            "data": {**counts, "notes": self._notes},
            "estimate": write_estimate(self._estimate),
            "intervals": {"count": total, "fatal": fatal, "mean_at_risk": mean},
            "baseline": write_intervals(self._table()) if curves else None,
        }

    @classmethod
    def _restored(cls, fields: Fields) -> Self:
        names, data, part = fields.texts("names"), fields.part("data"), fields.part("intervals")
        total, kept = part.whole("count"), fields.has("baseline")
        return cls(
            formula=fields.text("formula"),
            link=fields.choice("link", tuple(_TITLES)),
            n=data.whole("n", 1, 10**308),
            n_events=data.whole("events", 1, 10**308),
            n_dropped=data.whole("dropped"),
            _names=names,
            _estimate=read_estimate(fields.part("estimate"), len(names)),
            _baseline=read_intervals(fields.part("baseline"), total) if kept else None,
            _intervals=IntervalCounts(total, part.whole("fatal"), part.number("mean_at_risk")),
            _notes=data.texts("notes"),
        )

    def _labels(self) -> pd.Index:
        return pd.Index(self._names, dtype=str)

    def _printout(self) -> Printout:
        estimate = self._estimate
        warnings = [f"Warning: {text}" for text in doubts(estimate, self._names)]
        blocks: list[Table | list[str]] = [self._description(), warnings]
        blocks.append(self._coefficients() if self._names else ["No covariates."])
        blocks.append(redundant_lines(_flagged(self._names, estimate.redundant)))
        lines = [f"Log likelihood: {fixed(self.loglik)}"]
        if df := int(np.count_nonzero(~estimate.redundant)):
            lines[0] += f" ({fixed(self.loglik_init)} at zero)"
            test = chi_squared_test(2 * (self.loglik - self.loglik_init), df)
            lines.append(f"Likelihood ratio test: {test!r}")
            if self.converged:
                lines.append(f"Converged in {counted(self.iterations, 'iteration')}.")
        return Printout(_TITLES[self.link], [*blocks, lines])

    def _description(self) -> list[str]:
        size = size_line(self.n, self.n_events, self.n_dropped)
        total, fatal, mean = self._intervals
        intervals = f"Intervals with an event: {total:,}"
        if fatal:
            intervals += f" (nobody survives {fatal:,})"
        lines = [" ".join(self.formula.split()), size, intervals, *self._notes]
        if self._names and mean < _FEW_AT_RISK:
            lines.append(
                f"Each intercept rests on only {mean:.1f} rows on average, which biases the "
                "coefficients away from zero. coxph and clogit estimate no intercepts."
            )
        return lines

    def _coefficients(self) -> Table:
        ratio_name = _RATIOS[self.link].replace("_", " ")
        errors = {"se(coef)": self.se.to_numpy()}
        return coefficient_table(self.summary(), self._estimate, ratio_name, errors)
