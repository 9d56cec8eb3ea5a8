"""Probabilities of being in each state, with or without a model, and the tables read off them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from coxjax._analyses.curves.record import StepSet, confidence_limits
from coxjax._analyses.curves.summaries import check_size, entries_at, pools_at_risk, warn_if_carried
from coxjax._engine.counts import NumberAtRisk
from coxjax._fitted.distributions import wald_limits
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

    def table(self) -> pd.DataFrame:
        """Every entry of every curve."""
        seen = self.observed
        counts = {} if seen is None else {"n_event": seen.n_event, "n_censor": seen.n_censor}
        return self._frame(self.curve, self.time, self.probability, self.se, counts)

    def values_at(self, times: Floats) -> pd.DataFrame:
        """The step functions at these times, curve by curve."""
        check_size(self, len(times) * len(self.states), "pairs of time and state")
        place, begun = entries_at(self, times)
        place, begun = place.ravel(), begun.ravel()
        curve = np.arange(len(self)).repeat(len(times))
        probability = self.initial[curve]
        se = 0 * probability if self.initial_se is None else self.initial_se[curve]
        probability[begun], se[begun] = self.probability[place[begun]], self.se[place[begun]]
        return self._frame(curve, np.tile(times, len(self)), probability, se, {})

    def time_in_state(self, tau: float) -> pd.DataFrame:
        """The area under each state's curve from the origin to `tau`."""
        if (tau < self.origin).any():
            raise ValueError(
                f"tau must not be before the curves begin, at {np.nanmax(self.origin):g}, "
                f"but it is {tau:g}."
            )
        held = self.probability > 0
        if self.observed is not None:  # a state in which nobody is ever followed is final
            held &= (self.observed.pool >= 0).any(axis=0)
        warn_if_carried(self, tau, np.asarray(held.any(axis=1)))
        mean, se = np.full((2, len(self), len(self.states)), np.nan)
        for curve in range(len(self)):
            time, probability, _ = self.path(curve)
            lengths = np.diff(np.minimum(time, tau), append=tau)
            reached = np.append(True, lengths[1:] != 0)
            mean[curve] = lengths[reached] @ probability[reached]
            if self.errors is not None:
                se[curve] = np.sqrt(self.errors.area_variance(curve, time[0], tau))
        lower, upper = wald_limits(mean, se, self.level)
        longest = (tau - self.origin)[:, None]
        columns = {
            "mean": mean,
            "se": se,
            "lower": lower.clip(0),
            "upper": np.minimum(upper, longest),
        }
        return self._long(np.arange(len(self)), {}, columns)

    def _frame(
        self, curve: Ints, time: Floats, probability: Floats, se: Floats, counts: dict[str, Floats]
    ) -> pd.DataFrame:
        if (seen := self.observed) is not None:
            pool = seen.pool[curve]
            firsts = np.append(seen.at_risk.time[seen.at_risk.edges[:-1]], np.inf)
            opening = firsts[seen.pool].min(axis=1)[curve]
            risk = np.column_stack([pools_at_risk(seen.at_risk, x, time, opening) for x in pool.T])
            counts = {"n_risk": np.where(pool < 0, 0.0, risk), **counts}
        lower, upper = self.limits(probability, se)
        columns = {**counts, "probability": probability, "se": se, "lower": lower, "upper": upper}
        return self._long(curve, {"time": time}, columns)

    def _long(
        self, curve: Ints, shared: dict[str, Floats], by_state: dict[str, Floats]
    ) -> pd.DataFrame:
        size = len(self.states)
        columns = {
            "curve": self.labels.take(curve.repeat(size)),
            **{name: values.repeat(size) for name, values in shared.items()},
            "state": self.states.infer_objects().take(np.tile(np.arange(size), len(curve))),
            **{name: values.flatten() for name, values in by_state.items()},
        }
        return pd.DataFrame(columns, copy=False)
