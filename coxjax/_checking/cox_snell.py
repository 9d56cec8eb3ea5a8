"""The cumulative hazard of the Cox-Snell residuals, which is the identity if the model holds."""

from dataclasses import dataclass

import numpy as np

from coxjax._curves.cox_baseline import stratum_codes
from coxjax._engine.counts import weight_at_risk
from coxjax._inference.capabilities import Can
from coxjax._inference.fitted import Fitted
from coxjax._inference.prediction import fitted_predictor
from coxjax._inference.residuals import residuals
from coxjax._inference.times import log_cumulative_hazard, ranked, time_range
from coxjax._typing import Floats


@dataclass(frozen=True)
class ResidualHazard:
    """Nelson and Aalen's estimate at each residual that ends in an event, in rising order."""

    residual: Floats
    cumhaz: Floats
    at_risk: Floats  # rows, each as often as its frequency


def residual_hazard(model: Fitted) -> ResidualHazard:
    """On the clock H(t)·exp(eta), each row has a hazard of 1 while it is at risk.

    A (start, stop] row enters at that clock's reading for its start, so splitting a row changes
    nothing. Across a stretch with nobody at risk, the estimate rises as the model says.
    """
    model.require(Can.COX_SNELL_PLOT)
    sample, entry = model.sample, _entry(model)
    end = entry + residuals(model, "cox_snell", None).to_numpy()
    if not np.isfinite(end).all():
        raise ValueError("Some rows' cumulative hazards overflow, so there is nothing to draw.")
    readings, rank = ranked(np.concatenate([entry, end]))
    clock, (first, last) = np.append(0.0, readings), np.split(rank + 1, 2)
    first = np.minimum(first, last - sample.event)  # an event is at risk at its own time

    def at_risk(amount: Floats | None) -> Floats:
        return weight_at_risk(first + 1, last + 1, amount, len(clock))

    weight, rows = sample.case_weights, at_risk(sample.frequencies)
    events = np.bincount(last, weight * sample.event, len(clock))
    jumps = np.where(rows > 0, 0.0, np.diff(clock, prepend=0.0))
    seen = events > 0
    jumps[seen] = events[seen] / np.maximum(at_risk(weight), events)[seen]
    return ResidualHazard(clock[seen], np.cumsum(jumps)[seen], rows[seen])


def _entry(model: Fitted) -> Floats:
    sample = model.sample
    if sample.start is None:
        return np.zeros(len(sample.stop))
    baseline = model.sums(Can.COX_SNELL_PLOT).running_sums.baseline(model.estimate.coef)
    logs = log_cumulative_hazard(baseline, time_range(sample), stratum_codes(model), sample.start)
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(logs + fitted_predictor(model)))
