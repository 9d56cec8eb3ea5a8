"""The plain record of probabilities of being in each state, with or without a model."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from coxjax._curves.record import StepSet, confidence_limits
from coxjax._engine.counts import NumberAtRisk
from coxjax._typing import Floats, Ints


class AreaErrors(Protocol):
    """The sampling variance of the time spent in each state. It must survive pickle."""

    def area_variance(self, curve: int, origin: float, tau: float) -> Floats:
        """For each state, the variance of the area under one curve from `origin` to `tau`."""


@dataclass(frozen=True)
class Observed:
    """The counts behind curves that follow rows of their own. All but `n` are weighted."""

    n: Floats  # per curve: its subjects, counting frequencies
    n_event: Floats  # (entries, states): moves into the state
    n_censor: Floats  # (entries, states): follow-up that ends, or pauses, in the state
    at_risk: NumberAtRisk
    pool: Ints  # (curves, states): the pool in `at_risk`, or -1 if no row is ever in the state


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSet(StepSet):
    """Curves of the probability of each state.

    Before its first entry a curve is at `initial`. Whatever is unknown is NaN.
    """

    states: pd.Index
    probability: Floats  # (entries, states)
    se: Floats  # (entries, states)
    initial: Floats  # (curves, states)
    initial_se: Floats | None = None  # (curves, states); None if `initial` is not an estimate
    observed: Observed | None = None  # None for a model's predictions, which have no counts
    errors: AreaErrors | None = None  # without it, the time in a state has NaN for its se

    def path(self, curve: int) -> tuple[Floats, Floats, Floats]:
        """One curve's times, probabilities and errors, with its origin put first."""
        part, first = self.entries(curve), self.initial[curve]
        error = 0 * first if self.initial_se is None else self.initial_se[curve]
        return (
            np.append(self.origin[curve], self.time[part]),
            np.vstack([first, self.probability[part]]),
            np.vstack([error, self.se[part]]),
        )

    def limits(self, probability: Floats, se: Floats) -> tuple[Floats, Floats]:
        """Pointwise limits. An estimate without error is its own limit."""
        with np.errstate(divide="ignore", invalid="ignore"):
            limits = confidence_limits(probability, se / probability, self.conf_type, self.level)
        return np.where(se == 0, probability, limits[0]), np.where(se == 0, probability, limits[1])
