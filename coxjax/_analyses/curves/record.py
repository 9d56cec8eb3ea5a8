"""The plain record of a set of survival curves, with or without a model, and their limits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from coxjax._engine.counts import NumberAtRisk
from coxjax._fitted.distributions import critical_value
from coxjax._tables.factors import level_texts
from coxjax._typing import Floats, Ints

CONF_TYPES = ("plain", "log", "log-log", "logit")


def confidence_limits(
    survival: Floats, log_se: Floats, conf_type: str, level: float
) -> tuple[Floats, Floats]:
    """Limits that are symmetric on the scale `conf_type`, given the se of log(survival).

    They are clipped to [0, 1], and NaN where the scale is infinite.
    """
    reach = critical_value(level) * log_se
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if conf_type == "plain":
            reach *= survival
            return np.maximum(survival - reach, 0.0), np.minimum(survival + reach, 1.0)
        survival = np.where(survival > 0, survival, np.nan)
        if conf_type == "log":
            factor = np.exp(reach, out=reach)
            return survival / factor, np.minimum(survival * factor, 1.0)
        survival[survival == 1] = np.nan
        if conf_type == "log-log":
            log = np.log(survival)
            factor = np.exp(-reach / log)
            return np.exp(log * factor), np.exp(log / factor)
        factor = np.exp(reach / (1 - survival))
        odds = (1 - survival) / survival
        return 1 / (1 + odds * factor), 1 / (1 + odds / factor)


def log_limits(estimate: Floats, se: Floats, level: float) -> dict[str, Floats]:
    """Limits that are symmetric on the log scale; NaN for an estimate of 0."""
    with np.errstate(over="ignore"):
        factor = np.exp(critical_value(level) * se / np.where(estimate > 0, estimate, np.nan))
    return {"lower": estimate / factor, "upper": estimate * factor}


class Errors(Protocol):
    """The sampling variance of summaries of curves. It must survive pickle; NaN means unknown."""

    def area_variance(self, curves: "CurveSet", tau: float, reference: int | None) -> Floats:
        """The variance of each curve's area from its origin to `tau`.

        With `reference`, that of each curve's area minus the area of the curve at that position.
        """


class HazardErrors(Protocol):
    """The sampling variance of a smoothed hazard. It must survive pickle."""

    def hazard_variance(self, curves: "CurveSet", entries: Ints, weights: Floats) -> Floats:
        """The variance of each curve's weighted sum of the jumps of `cumhaz` at these entries."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StepSet:
    """Step functions, end to end. Curve k owns entries `edges[k]:edges[k + 1]`, by rising time."""

    labels: pd.Index  # one per curve: the values of the `curve` column
    edges: Ints
    time: Floats
    origin: Floats  # per curve: where it is drawn from, and where its area begins
    conf_type: str
    level: float
    time_label: str  # for an axis
    title: str  # of the printout
    notes: tuple[str, ...] = ()  # sentences under the printout's table
    in_days: bool = False  # the times came from durations or dates

    def __len__(self) -> int:
        return len(self.labels)

    def entries(self, curve: int) -> slice:
        """Where one curve lies in the flat arrays."""
        return slice(int(self.edges[curve]), int(self.edges[curve + 1]))

    @cached_property
    def curve(self) -> Ints:
        """The curve of each entry."""
        return np.repeat(np.arange(len(self)), np.diff(self.edges))


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveSet(StepSet):
    """Survival curves.

    Before its first entry a curve has survival 1, hazard 0 and no error. A curve that is unknown
    has at least one entry, and NaN for every estimate.
    """

    n_risk: Floats
    n_event: Floats
    n_censor: Floats
    survival: Floats
    log_se: Floats  # the standard error of log(survival)
    cumhaz: Floats
    cumhaz_se: Floats
    n: Floats  # per curve: the rows behind it, counting frequencies
    at_risk: NumberAtRisk
    pool: Ints  # per curve: its pool in `at_risk`, or -1 if that is unknown
    errors: Errors | None = None  # without it, a restricted mean's se is NaN
    hazard_errors: HazardErrors | None = None  # without it, a smoothed hazard's se is NaN
    clustered: bool = False  # `cumhaz_se` allows for repeated events in one subject
    weighted: bool = False  # the counts are sums of sampling weights
    modelled: bool = False  # the curves are predictions, and follow no rows of their own
    subdistribution: bool = False  # `survival` is 1 − the cumulative incidence of one cause

    @cached_property
    def se(self) -> Floats:
        """The standard error of `survival`."""
        with np.errstate(invalid="ignore"):
            return self.survival * self.log_se

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The pointwise lower and upper limits of `survival`."""
        return confidence_limits(self.survival, self.log_se, self.conf_type, self.level)

    @property
    def lower(self) -> Floats:
        return self.limits[0]

    @property
    def upper(self) -> Floats:
        return self.limits[1]


def curve_labels(name: str, levels: pd.Index) -> pd.Index:
    """The names of the curves of one variable's levels."""
    return pd.Index(f"{name}=" + level_texts(levels))
