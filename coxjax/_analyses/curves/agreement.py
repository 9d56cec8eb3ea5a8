"""What a Cox model predicts for groups of its own rows, beside what happened to them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._analyses.curves import cox_baseline, estimators
from coxjax._analyses.curves.record import CurveSet, curve_labels
from coxjax._analyses.curves.running import accumulate_runs
from coxjax._design import Groups
from coxjax._fitted.capabilities import Can
from coxjax._fitted.record import Fitted
from coxjax._typing import Floats, Ints

_MAX_TIMES, _MIN_TIMES = 2000, 200
_WORK = 50_000_000  # exponentials, beyond which the times are thinned further
_CHUNK_CELLS = 1 << 19
_EXACT_ROWS = 5000
_NODES = 256  # per unit of the linear predictor
_MAX_EXTRAPOLATED = 0.05


@dataclass(frozen=True)
class Agreement:
    """Each group's Kaplan-Meier curve, and the mean of the model's curves for its rows."""

    observed: CurveSet
    time: Floats  # event times; all of them unless there are very many
    predicted: Floats  # (groups, times)


def agreement(model: Fitted, groups: Groups | None, level: float) -> Agreement:
    """Both curves use the fit's weights, and each row has the baseline of its own stratum."""
    sample = model.sample
    if sample.start is not None:
        raise ValueError(
            "The mean of the rows' curves is not a survival curve for (start, stop] rows, which "
            "enter late or are pieces of subjects. Plot cj.survfit(...) and fit.survfit(newdata) "
            "on one Axes instead."
        )
    cox_baseline.warn_of_doubt(model)
    if groups is not None:
        groups = Groups(groups.name, groups.codes, curve_labels(groups.name, groups.labels))
    observed = estimators.estimate(
        sample,
        groups,
        None,
        estimator="kaplan-meier",
        robust=model.sandwich is not None,
        conf_type="log",
        level=level,
        time_label=model.recipe.plan.response.stop.label,
    )
    codes = np.zeros(len(sample.stop), np.int64) if groups is None else groups.codes
    return Agreement(observed, *_mean_survival(model, codes))


def _mean_survival(model: Fitted, group: Ints) -> tuple[Floats, Floats]:
    """Σ w·exp(-H(t)·exp(eta)) / Σ w in each group.

    A stratum's hazard is unknown after its follow-up and is taken as 0. Once that could put a mean
    too high by more than `_MAX_EXTRAPOLATED`, the mean is NaN.
    """
    base = cox_baseline.hazard(model, cox_baseline.chosen_estimator(model, None))
    strata, weight = cox_baseline.stratum_codes(model), model.sample.case_weights
    share = weight / np.bincount(group, weight)[group]
    eta = model.sums(Can.SURVIVAL).linear_predictor(model.estimate.coef)
    rows = _condensed(pd.DataFrame({"stratum": strata, "group": group, "eta": eta, "share": share}))
    time = _times(base.time, int(np.clip(_WORK // len(rows), _MIN_TIMES, _MAX_TIMES)))
    ends = cox_baseline.last_times(model)
    lookup = _Hazards(base, len(ends), time)

    mean, extrapolated = np.zeros((2, group.max() + 1, len(time)))
    share, step = rows["share"].to_numpy(), _CHUNK_CELLS // len(time)
    for lo in range(0, len(rows), step):
        part = rows.iloc[lo : lo + step]
        stratum = part["stratum"].to_numpy()
        with np.errstate(over="ignore"):
            survival = np.exp(-np.exp(lookup.logs(stratum) + part[["eta"]].to_numpy()))
        shares = (np.arange(len(mean))[:, None] == part["group"].to_numpy()) * share[lo : lo + step]
        mean += shares @ survival
        if ends[stratum].min() < time[-1]:
            extrapolated += shares @ (survival * (time > ends[stratum, None]))
    return time, np.where(extrapolated > _MAX_EXTRAPOLATED, np.nan, mean)


def _condensed(rows: pd.DataFrame) -> pd.DataFrame:
    """Merge like rows, and sort by stratum. Many rows are first moved onto a grid of eta.

    Each is shared between its two nearest nodes, which keeps the mean of eta. Survival's second
    derivative in eta is under 0.31, so the mean curve changes by less than 0.31/(8·256²) = 6e-7.
    """

    def merged(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.groupby(["stratum", "group", "eta"], as_index=False).sum()

    if len(rows) > _EXACT_ROWS:
        node, beyond = np.divmod(rows["eta"].to_numpy() * _NODES, 1)
        below = rows.assign(eta=node / _NODES, share=rows["share"] * (1 - beyond))
        above = rows.assign(eta=(node + 1) / _NODES, share=rows["share"] * beyond)
        if len(binned := merged(pd.concat([merged(below), merged(above)]))) < len(rows):
            return binned
    return merged(rows)


def _times(events: Floats, most: int) -> Floats:
    """At most so many event times, spread evenly both in time and in rank."""
    events = np.unique(events)
    if len(events) <= most:
        return events
    by_time = np.searchsorted(events, np.linspace(events[0], events[-1], most // 2), "right") - 1
    return events[np.union1d(by_time, np.linspace(0, len(events) - 1, most // 2).astype(int))]


class _Hazards:
    """The log cumulative hazard of any strata at fixed times, without a table of them all."""

    def __init__(self, base: _engine.Baseline, strata: int, time: Floats) -> None:
        self._edges = np.searchsorted(base.stratum, np.arange(strata + 1))
        self._logs = accumulate_runs(np.logaddexp, base.log_jump, self._edges)
        self._keys = base.stratum.astype(np.int64) * len(time) + np.searchsorted(time, base.time)
        self._columns = np.arange(len(time))

    def logs(self, stratum: Ints) -> Floats:
        """Rows by times."""
        distinct, inverse = np.unique(stratum.astype(np.int64), return_inverse=True)
        wanted = distinct[:, None] * len(self._columns) + self._columns
        last = np.searchsorted(self._keys, wanted, side="right") - 1
        return np.where(last >= self._edges[distinct, None], self._logs[last], -np.inf)[inverse]
