"""The baseline of a Cox fit under each estimator of survival, and the counts that go with it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._analyses.curves.record import curve_labels
from coxjax._analyses.curves.running import accumulate_runs
from coxjax._design import Design
from coxjax._display import listed
from coxjax._engine.counts import Counts, NumberAtRisk, tally
from coxjax._errors import ConvergenceWarning, warn
from coxjax._fitted.capabilities import Can
from coxjax._fitted.passes import FollowUp
from coxjax._fitted.prediction import fitted_predictor
from coxjax._fitted.record import Fitted
from coxjax._fitted.residuals import column_centre, fitted_column
from coxjax._fitted.times import (
    entries_through,
    fitted_baseline,
    hazard_rule,
    log_covering_sums,
    time_range,
)
from coxjax._options import check_choice
from coxjax._typing import Bools, Floats, Ints

PRODUCT_LIMIT = "kalbfleisch-prentice"
ESTIMATORS = ("breslow", "efron", PRODUCT_LIMIT)
_FEW_SURVIVE = 1e-4  # below this share of the risk, 1 minus the events' share has too few digits
_MAX_STEPS = 200


def chosen_estimator(model: Fitted, estimator: str | None) -> str:
    """The estimator asked for, or the one that goes with the fit's ties."""
    if estimator is None:
        return hazard_rule(model.ties)
    check_choice("estimator", estimator, ESTIMATORS)
    if estimator == PRODUCT_LIMIT:
        model.require(Can.PRODUCT_LIMIT)
    return estimator


def hazard(
    model: Fitted, estimator: str, *, with_mean: bool = False, or_subhazard: bool = False
) -> _engine.Baseline:
    """The jumps of the cumulative hazard. Beside the product-limit estimator they are Breslow's.

    A Fine-Gray fit is refused, unless the caller can use the hazard of its subdistribution.
    """
    capability = Can.CURVES if or_subhazard else Can.SURVIVAL
    return fitted_baseline(model, estimator, capability, with_mean=with_mean)


def stratum_codes(model: Fitted) -> Ints:
    """The stratum of each fitted row."""
    strata = model.sample.strata
    return np.zeros(len(model.sample.stop), np.int64) if strata is None else strata.codes


def stratum_labels(model: Fitted | Design) -> pd.Index:
    """The names of the strata's curves."""
    strata = model.sample.strata
    if strata is None:
        return pd.Index(["all"])
    if len(model.recipe.plan.strata) > 1:
        return strata.labels.copy()
    return curve_labels(strata.name, strata.labels)


def last_times(model: Fitted) -> Floats:
    """The end of each stratum's follow-up."""
    return model.passes.extent().last.copy()


def doubt(model: Fitted) -> str | None:
    """Why the coefficients are not estimates to build on, if the solver was asked for some."""
    estimate = model.estimate
    if model.max_iter == 0 or estimate.converged:
        return None
    infinite = model.names(estimate.infinite)
    cause = f"has no finite coefficient for {listed(infinite)}" if infinite else "did not converge"
    return f"The fit {cause}, so its hazards and survival depend on where the search stopped."


def doubt_of_errors(model: Fitted) -> str | None:
    """Why the robust variance does not give errors to rely on."""
    if model.singular:
        return "The fit's robust variance is singular, so these errors may be far too small."
    if pinned := model.names(model.pinned):
        return f"The fit has no robust variance for {listed(pinned)}, so these errors are NaN."
    return None


def warn_of_doubt(model: Fitted, sequel: str = "") -> None:
    """Give any `doubt` as a warning, with what follows from it."""
    if message := doubt(model):
        warn(f"{message} {sequel}".rstrip(), ConvergenceWarning)


def table(model: Fitted) -> pd.DataFrame:
    """The cumulative hazard at each event time, for all columns and the offset at zero."""
    warn_of_doubt(model)
    base = hazard(model, chosen_estimator(model, None), or_subhazard=True)
    labels = stratum_labels(model)
    edges = np.searchsorted(base.stratum, np.arange(len(labels) + 1))
    with np.errstate(over="ignore"):
        cumhaz = np.exp(accumulate_runs(np.logaddexp, base.log_jump, edges))
    if np.isinf(cumhaz).any() or cumhaz.min() < np.finfo(np.float64).tiny:
        warn(
            "Zero lies so far from the covariates or the offset that the baseline hazard there is "
            "beyond double precision. Centre them, or use survfit(), which is not affected.",
            RuntimeWarning,
        )
    return pd.DataFrame({"curve": labels.take(base.stratum), "time": base.time, "cumhaz": cumhaz})


def log_drops(model: Fitted, base: _engine.Baseline, estimator: str) -> Floats:
    """The log of the fall in log survival at each entry, for a linear predictor of zero.

    Kalbfleisch and Prentice's fall h solves Σ w·r / expm1(h·r) = the survivors' total of w·r, with
    r = exp(eta) and the sum over the events. It is infinite where nobody survives.
    """
    if estimator != PRODUCT_LIMIT:
        return base.log_jump
    if (kept := model.passes.product_limit) is not None:
        return kept.log_drop
    sample, span, stratum = model.sample, time_range(model.sample), stratum_codes(model)
    eta, weight, event = fitted_predictor(model), model.sample.case_weights, sample.event
    end = entries_through(base, span, stratum, sample.stop) - event  # of the entries it survives
    entry, size = end[event], len(base.time)
    log_risk = eta[event] - base.log_total[entry]
    dying = np.bincount(entry, weight[event] * np.exp(log_risk), size)
    log_left = np.log1p(-np.minimum(dying, 1 - _FEW_SURVIVE))
    if len(few := np.flatnonzero(dying > 1 - _FEW_SURVIVE)):
        begin = np.searchsorted(base.stratum, stratum)
        if sample.start is not None:
            begin = entries_through(base, span, stratum, sample.start)
        lo, hi = np.searchsorted(few, begin), np.searchsorted(few, end)
        totals = log_covering_sums(eta + np.log(weight), lo, hi, len(few))
        log_left[few] = totals - base.log_total[few]
    guess = np.log(base.events / (1 - dying / 2))
    return _solve(guess, log_left, entry, log_risk, weight[event]) - base.log_total


def typical_predictor(model: Fitted) -> float:
    """The eta whose risk counts as 1 in Greenwood's term d / (R·(R - d)), chosen as R chooses it.

    Each column is at its `column_centre`, and the offset at its mean.
    """
    if (kept := model.passes.product_limit) is not None:
        return kept.typical_predictor
    offset, weight = model.sample.offset, model.sample.case_weights
    total = 0.0 if offset is None else np.average(offset, weights=weight)
    for j, coef in enumerate(model.estimate.coef):
        total += coef * column_centre(model, fitted_column(model, j))
    return float(total)


def _solve(guess: Floats, log_left: Floats, entry: Ints, log_risk: Floats, w: Floats) -> Floats:
    """For each entry, the log of the u at which Σ w·r / expm1(u·r) = exp(log_left).

    The sum is log-convex and falling in u, so Newton's steps on its log rise steadily to the root
    from a guess below it.
    """
    root = np.where(log_left > -np.inf, guess, np.inf)
    moving = np.isfinite(root)
    for _ in range(_MAX_STEPS):
        keep = moving[entry]
        if not keep.any():
            break
        entry, log_risk, w = entry[keep], log_risk[keep], w[keep]
        z = np.exp(np.clip(root[entry] + log_risk, -600, 600))
        slope = z / -np.expm1(-z)  # minus the derivative of a term's log in log(u)
        logs = np.log(w) + np.log(slope) - z - root[entry]
        top = np.full(len(root), -np.inf)
        np.maximum.at(top, entry, logs)
        terms = np.exp(logs - top[entry])
        total, bend = (np.bincount(entry, v, len(root))[moving] for v in (terms, terms * slope))
        excess = np.log(total) + top[moving] - log_left[moving]
        step = np.log1p(np.maximum(excess, 0) * total / bend)
        root[moving] += step
        moving[moving.copy()] = step > 1e-9
    return root


class FittedCounts(NamedTuple):
    """A position for each distinct stop time of each stratum, by stratum and rising time."""

    stratum: Ints
    time: Floats
    weighted: Counts
    has_event: Bools
    at_risk: NumberAtRisk  # a pool for each stratum
    rows: Floats  # by stratum, counting frequencies


def follow_up(model: Fitted) -> FollowUp:
    """The counts at every start and stop time: from the fitted rows, or as they were kept."""
    if (kept := model.passes.follow_up()) is not None:
        return kept
    sample, strata = model.sample, stratum_codes(model)
    counts = tally(sample, None if sample.strata is None else strata)
    rows = np.bincount(strata, sample.frequencies).astype(np.float64)
    if (ranges := counts.with_starts) is None:
        return FollowUp(counts.ranges.group, counts.ranges.time, *counts.weighted, rows)
    values = np.zeros((3, len(ranges.time)))
    values[0] = counts.number_at_risk(sample).weight
    values[:, np.bincount(ranges.exit, minlength=len(ranges.time)) > 0] = counts.weighted
    return FollowUp(ranges.group, ranges.time, values[0], values[1], values[2], rows)


def fitted_counts(model: Fitted) -> FittedCounts:
    """The `follow_up` at the times where a row stops, which are those of the curves."""
    seen = follow_up(model)
    stops = seen.events + seen.censored > 0
    at = slice(None) if stops.all() else stops
    edges = np.searchsorted(seen.stratum, np.arange(len(seen.rows) + 1))
    own = Counts(seen.at_risk[at], seen.events[at], seen.censored[at])
    risk = NumberAtRisk(edges, seen.time, seen.at_risk)
    return FittedCounts(seen.stratum[at], seen.time[at], own, own.events > 0, risk, seen.rows)
