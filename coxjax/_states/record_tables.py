"""What is read off state probabilities: tables with a row per curve, time and state."""

import numpy as np
import pandas as pd

from coxjax._curves.summaries import check_size, entries_at, pools_at_risk, warn_if_carried
from coxjax._inference.distributions import wald_limits
from coxjax._states.record import StateSet
from coxjax._typing import Floats, Ints


def table(record: StateSet) -> pd.DataFrame:
    """Every entry of every curve."""
    seen = record.observed
    counts = {} if seen is None else {"n_event": seen.n_event, "n_censor": seen.n_censor}
    return _frame(record, record.curve, record.time, record.probability, record.se, counts)


def values_at(record: StateSet, times: Floats) -> pd.DataFrame:
    """The step functions at these times, curve by curve."""
    check_size(record, len(times) * len(record.states), "pairs of time and state")
    place, begun = entries_at(record, times)
    place, begun = place.ravel(), begun.ravel()
    curve = np.arange(len(record)).repeat(len(times))
    probability = record.initial[curve]
    se = 0 * probability if record.initial_se is None else record.initial_se[curve]
    probability[begun], se[begun] = record.probability[place[begun]], record.se[place[begun]]
    return _frame(record, curve, np.tile(times, len(record)), probability, se, {})


def time_in_state(record: StateSet, tau: float) -> pd.DataFrame:
    """The area under each state's curve from the origin to `tau`."""
    if (tau < record.origin).any():
        raise ValueError(
            f"tau must not be before the curves begin, at {np.nanmax(record.origin):g}, "
            f"but it is {tau:g}."
        )
    held = record.probability > 0
    if record.observed is not None:  # a state in which nobody is ever followed is final
        held &= (record.observed.pool >= 0).any(axis=0)
    warn_if_carried(record, tau, np.asarray(held.any(axis=1)))
    mean, se = np.full((2, len(record), len(record.states)), np.nan)
    for curve in range(len(record)):
        time, probability, _ = record.path(curve)
        lengths = np.diff(np.minimum(time, tau), append=tau)
        reached = np.append(True, lengths[1:] != 0)
        mean[curve] = lengths[reached] @ probability[reached]
        if record.errors is not None:
            se[curve] = np.sqrt(record.errors.area_variance(curve, time[0], tau))
    lower, upper = wald_limits(mean, se, record.level)
    longest = (tau - record.origin)[:, None]
    columns = {"mean": mean, "se": se, "lower": lower.clip(0), "upper": np.minimum(upper, longest)}
    return _long(record, np.arange(len(record)), {}, columns)


def _frame(
    record: StateSet,
    curve: Ints,
    time: Floats,
    probability: Floats,
    se: Floats,
    counts: dict[str, Floats],
) -> pd.DataFrame:
    if (seen := record.observed) is not None:
        pool = seen.pool[curve]
        firsts = np.append(seen.at_risk.time[seen.at_risk.edges[:-1]], np.inf)
        opening = firsts[seen.pool].min(axis=1)[curve]
        risk = np.column_stack([pools_at_risk(seen.at_risk, x, time, opening) for x in pool.T])
        counts = {"n_risk": np.where(pool < 0, 0.0, risk), **counts}
    lower, upper = record.limits(probability, se)
    columns = {**counts, "probability": probability, "se": se, "lower": lower, "upper": upper}
    return _long(record, curve, {"time": time}, columns)


def _long(
    record: StateSet, curve: Ints, shared: dict[str, Floats], by_state: dict[str, Floats]
) -> pd.DataFrame:
    size = len(record.states)
    columns = {
        "curve": record.labels.take(curve.repeat(size)),
        **{name: values.repeat(size) for name, values in shared.items()},
        "state": record.states.infer_objects().take(np.tile(np.arange(size), len(curve))),
        **{name: values.flatten() for name, values in by_state.items()},
    }
    return pd.DataFrame(columns, copy=False)
