"""Fitting a model to times that are grouped into intervals, and its result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax import _design
from coxjax._analyses.curves.grouped import IntervalCounts, baseline_table, interval_counts
from coxjax._display import Printable, Printout
from coxjax._engine.devices import DeviceOption, Resident, as_placement, placed
from coxjax._engine.grouped import LINKS, Grouped
from coxjax._errors import ConvergenceWarning, warn
from coxjax._fitted.capabilities import LINK_FEATURES, NO_CURVES, Can
from coxjax._fitted.options import Options
from coxjax._fitted.record import Fitted
from coxjax._formulas.evaluate import Functions
from coxjax._interface.fitting import doubts, fit_design
from coxjax._interface.members.checks import Resampling
from coxjax._interface.members.estimates import Estimates, Frailties, Penalties
from coxjax._interface.members.predictions import Predictions
from coxjax._interface.members.saving import Saving
from coxjax._interface.printout import printout
from coxjax._options import check_choice
from coxjax._reports.saving.container import Fields
from coxjax._reports.saving.intervals import read_grouped, write_grouped

_FURTHEST = 700  # an intercept whose exponential is near the end of double precision
_FEW_AT_RISK = 10  # per intercept; with m, the coefficients are too large by roughly 1/(m − 1)


@dataclass(frozen=True, eq=False, repr=False)
class GroupedFit(Estimates, Penalties, Frailties, Resampling, Saving, Printable, Resident):
    """A model for grouped times. The members that it shares with `CoxFit` work as they do there.

    With the logit link, read odds ratio for hazard ratio. `loglik` is a full likelihood with the
    intercepts fitted, and is not comparable with a Cox fit's.
    """

    _model: Fitted
    _intervals: IntervalCounts
    _kept: pd.DataFrame | None = None  # the baseline, if it was saved with one
    _KIND = "grouped"

    contrast = Predictions.contrast

    @property
    def link(self) -> str:
        """`"cloglog"` or `"logit"`."""
        return self._model.words.likelihood

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per coefficient: `coef, hazard_ratio, se, z, p, lower, upper`.

        The logit link has `odds_ratio` in place of `hazard_ratio`. `lower` and `upper` are the
        ratio's Wald limits at confidence `level`.
        """
        name = self._model.words.ratio.replace(" ", "_")
        return super().summary(level).rename(columns={"hazard_ratio": name})

    def baseline_hazard(self) -> pd.DataFrame:
        """A row per interval with an event, for covariates, offset and frailties of zero.

        The columns are `curve`, which names the stratum, and `time, n_risk, n_event, intercept, se,
        hazard, survival`. `hazard` is the chance of an event in the interval for those who enter
        it, and `survival` the chance of outlasting it. An interval that nobody survives has hazard
        1; one that is not listed has hazard 0.

        `se` is the intercept's. It is robust if `cov` is, and allows for penalties and frailties.
        A robust one is NaN where the units show no variation, as in a stratum that is one cluster.
        """
        intercepts = self._baseline["intercept"]
        if (intercepts[np.isfinite(intercepts)].abs() > _FURTHEST).any():
            warn(
                "Zero lies so far from the covariates or the offset that the baseline hazard there "
                "is beyond double precision. Centre them, or use the intercepts.",
                RuntimeWarning,
            )
        for message in doubts(self._model):
            warn(message, ConvergenceWarning)
        return self._baseline.copy()

    @cached_property
    def _baseline(self) -> pd.DataFrame:
        if self._kept is not None:
            return self._kept
        if not self._model.can(Can.ROWS):
            raise ValueError(NO_CURVES)
        return baseline_table(self._model)

    def _saved(self, curves: bool) -> dict[str, Any]:
        table = self._baseline if curves else None
        return write_grouped(self._model, self._intervals, table)

    @classmethod
    def _restored(cls, fields: Fields, functions: Functions) -> Self:
        return cls(*read_grouped(fields, functions))

    def _printout(self) -> Printout:
        (total, fatal, mean), model = self._intervals, self._model
        lines = [f"Intervals with an event: {total:,}"]
        if fatal:
            lines[0] += f" (nobody survives {fatal:,})"
        if model.sample.names and mean < _FEW_AT_RISK and not model.options.firth:
            lines.append(
                f"Each intercept rests on only {mean:.1f} rows on average, which biases the "
                "coefficients away from zero. coxph and clogit estimate no intercepts."
            )
        return printout(model, lines)


def grouped(
    formula: str,
    data: object,
    *,
    link: str = "cloglog",
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    max_iter: int = 100,
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    device: DeviceOption = None,
    progress: bool | None = None,
    subset: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    robust: bool | None = None,
    init: ArrayLike | Mapping[str, float] | None = None,
    penalty: Callable[..., Any] | None = None,
    firth: bool = False,
) -> GroupedFit:
    """Fit link(hazard in interval k) = intercept_k + x′β by maximum likelihood.

    Each distinct time names an interval. A row that is censored at k has survived interval k.
    Options that are not described here are those of `coxph`.

    Args:
        formula: `"Surv(interval, event) ~ ..."` or `"Surv(start, interval, event) ~ ..."`, with
            any term that `coxph` takes. Each stratum has its own intercepts.
        data: A pandas or polars frame, an Arrow table or a dict of columns.
        link: `"cloglog"` for proportional hazards (Prentice and Gloeckler), or `"logit"` for
            proportional odds of an event in each interval.
        firth: Whether to add half the log determinant of the observed information of the whole
            binary regression, intercepts included.

    Raises:
        DataError: The data cannot be fitted as given, or make more than 1e9 pairs of a row and an
            interval in which it is at risk. With `firth`, the limits are 300 intercepts and
            coefficients, and 1e7 for the pairs times those.
        FormulaError: The formula cannot be read, or names an unknown column.
        ValueError: An option is bad.

    Warns:
        ConvergenceWarning: As in `coxph`.

    Example:
        >>> import coxjax as cj
        >>> lung = cj.datasets.load("lung")
        >>> lung["quarter"] = lung["time"] // 91 + 1
        >>> cj.grouped("Surv(quarter, status) ~ age + sex", lung).coef.round(2).to_dict()
        {'age': 0.02, 'sex': -0.54}
    """
    check_choice("link", link, tuple(LINKS))
    options = Options.checked(
        ties="breslow",  # which this family does not read
        robust=robust,
        max_iter=max_iter,
        progress=progress,
        penalty=penalty,
        firth=firth,
    )
    with placed(as_placement(device)):
        design = _design.from_formula(
            formula,
            data,
            weights=weights,
            frequencies=frequencies,
            cluster=cluster,
            missing=missing,
            functions=functions,
            subset=subset,
            varying=True,
        )
        family = Grouped(link, options.firth)
        model = fit_design(design, options, init, declared={LINK_FEATURES[link]}, family=family)
        return GroupedFit(model, interval_counts(model))
