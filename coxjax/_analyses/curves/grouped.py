"""The baseline of a fit to grouped times: each interval's intercept, and its standard error."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax._analyses.curves.cox_baseline import stratum_labels
from coxjax._engine.grouped import BEND, SLOPE, Periods, Profile
from coxjax._fitted.coefficients import variances
from coxjax._fitted.joint import joint_of
from coxjax._fitted.record import Fitted
from coxjax._typing import Floats

_ROUNDING = 1e-10  # a robust variance under this share of the model's


class IntervalCounts(NamedTuple):
    """What the printout says of the intervals with an event."""

    total: int
    fatal: int  # that nobody survives
    mean_at_risk: float  # in the others


def _periods(model: Fitted) -> Periods:
    periods = model.objective.expand()
    assert isinstance(periods, Periods)
    return periods


def interval_counts(model: Fitted) -> IntervalCounts:
    """Sampling weights are scaled to count rows."""
    periods, unit = _periods(model), 1 if model.sandwich is None else model.objective.unit
    mean = pd.Series(periods.at_risk[periods.free]).mean() / unit
    return IntervalCounts(len(periods.free), int(np.sum(~periods.free)), float(mean))


def baseline_table(model: Fitted) -> pd.DataFrame:
    """See `GroupedFit.baseline_hazard`."""
    periods, coef = _periods(model), model.estimate.coef
    rows, matrix = model.objective.rows, model.objective.matrix
    profile, free = model.objective.at(coef).state, periods.free
    centres = matrix.centres.take(rows.stratum, axis=0, mode="clip")
    for term in model.sample.varying:  # which is centred within each interval
        at = np.searchsorted(rows.event_time, np.arange(len(free)))
        centres[:, term.column] = term.values(rows.row[at], rows.time) - matrix.x[at, term.column]
    intercepts, se = np.full(len(free), np.inf), np.full(len(free), np.nan)
    intercepts[free] = profile.intercepts - centres[free] @ coef - matrix.offset_centre
    with np.errstate(over="ignore"):
        se[free] = np.sqrt(_variances(model, profile, profile.means + centres[free]))
        spent = np.logaddexp(0, intercepts) if periods.link == "logit" else np.exp(intercepts)
    columns = {
        "time": rows.time,
        "n_risk": periods.at_risk,
        "n_event": rows.events,
        "intercept": intercepts,
        "se": se,
        "hazard": -np.expm1(-spent),
        "survival": np.exp(-spent),
    }
    order = np.lexsort((rows.time, rows.stratum))
    table = pd.DataFrame({name: values[order] for name, values in columns.items()})
    table["survival"] = table["survival"].groupby(rows.stratum[order]).cumprod()
    table.insert(0, "curve", stratum_labels(model).take(rows.stratum[order]))
    return table


def _variances(model: Fitted, profile: Profile, means: Floats) -> Floats:
    """An intercept moves by its score over D, less `means` times the coefficients' move."""
    from scipy.sparse import csr_array

    sample, rows, precision = model.sample, model.objective.rows, profile.precision
    row = rows.place(np.arange(model.rows))
    own = 1 / precision
    if model.sandwich is not None:
        codes, share = np.arange(model.rows), sample.copies**-0.5  # k copies each have 1/k
        if sample.cluster is not None:
            codes, share = sample.cluster.codes, np.ones(codes.size)
        members = csr_array((share[row], (np.arange(len(row)), codes[row])))
        moves = members.T @ profile.scores(model.objective.matrix) @ model.estimate.cov
        for band, scores in profile.by_group(SLOPE, members):
            squares = scores.power(2).sum(1)
            squares[squares < _ROUNDING * model.objective.unit * precision[band]] = np.nan
            shared = np.sum(scores @ moves * means[band], axis=1)
            own[band] *= squares / precision[band] - 2 * shared
    elif joint := joint_of(model):  # it also moves against the frailties' mean: see `joint`
        means = means.copy()
        for band, bends in profile.by_group(BEND, joint.members[row]):
            shares = bends.toarray().T / precision[band]
            means[band] -= shares.T @ joint.slopes
            own[band] += np.sum(shares * joint.solve(shares), axis=0)
    return np.maximum(own + variances(means, model.cov), 0)
