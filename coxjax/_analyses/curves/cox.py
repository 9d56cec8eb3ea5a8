"""Survival from a Cox fit: whole curves, or a table of many rows at chosen times.

Either may be averaged over the frailty of a new group. With Λ the cumulative hazard at frailty 1,
the marginal one is φ(Λ) = -log E[exp(-frailty·Λ)].
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._analyses.curves import cox_baseline, cox_paths, cox_rows
from coxjax._analyses.curves.cox_baseline import FittedCounts, fitted_counts
from coxjax._analyses.curves.cox_paths import BaselineSteps, CovariatePaths
from coxjax._analyses.curves.cox_rows import Grouping, Patterns
from coxjax._analyses.curves.record import CONF_TYPES, CurveSet, Errors
from coxjax._analyses.curves.running import accumulate_runs
from coxjax._engine.threads import each
from coxjax._errors import ConvergenceWarning, DataError, warn
from coxjax._fitted.capabilities import Can
from coxjax._fitted.distributions import square_root
from coxjax._fitted.joint import joint_of
from coxjax._fitted.record import Effects, Fitted, effects_of
from coxjax._fitted.times import entries_through, fitted_in_days, fitted_range, flat_times
from coxjax._limits import memory_bytes
from coxjax._options import as_level, check_choice
from coxjax._typing import Bools, Floats, Ints

MAX_ENTRIES = 50_000_000
_ENTRY_BYTES = 400  # the record, its table, and as much again to work in
_TOO_MANY = (
    "These curves involve too many frailty groups or strata for their errors to be found. "
    "Standard errors and limits are NaN: ask for fewer curves at once."
)
_NOT_KEPT = (
    "This fit had too many frailty groups or event times to be saved with the errors of these "
    "curves, which need the training rows. Standard errors and limits are NaN."
)
_CHUNK_CELLS = 1 << 15
_LOOKUP_BYTES = 96  # for finding one time in one stratum
_STEP = 0.3  # in log frailty; the trapezoid rule's error is about exp(-π²/step)
_LOG_HAZARDS = np.linspace(-60, 60, 3841)


def curves(
    model: Fitted,
    newdata: object,
    estimator: str | None,
    conf_type: str,
    level: float,
    id: object,
    given: object,
    new_group: str,
) -> CurveSet:
    """A curve for each row of `newdata`, or for each path that `id` names."""
    estimator, level = cox_baseline.chosen_estimator(model, estimator), as_level(level)
    check_choice("conf_type", conf_type, CONF_TYPES)
    averages = _is_marginal(model, new_group, given)
    model.require(Can.CURVES if id is None else Can.PATH_CURVES)
    rows, grouping = _read(model, newdata, id, given)
    counts = fitted_counts(model)
    unknown = grouping.reduce(np.logical_or, np.isnan(rows.eta))
    lo, hi = cox_rows.ranges(counts, fitted_range(model), rows)
    ranges = cox_rows.blank(grouping, unknown, lo, hi)
    _check_size(len(unknown), int((ranges[1] - ranges[0]).sum()))

    base = cox_baseline.hazard(model, estimator, with_mean=True, or_subhazard=True)
    entries = np.append(0, np.cumsum(counts.has_event))
    cox_rows.warn_if_inestimable(model, base, rows, entries[lo], entries[hi])
    cox_rows.warn_if_unobserved(model, rows)
    mean, x, has_errors = error_directions(model, base, estimator, rows)
    steps = _steps(model, base, counts, estimator, mean)
    eta = np.where(unknown.repeat(np.diff(grouping.bounds)), np.nan, rows.eta[grouping.order])
    paths = CovariatePaths(steps, grouping.bounds, *ranges, eta, x.take(grouping.order, axis=1))
    values = _values(paths, counts)
    values[:, paths.edges[:-1][unknown]] = np.nan
    time, n_risk, n_event, n_censor, survival, log_se, cumhaz, cumhaz_se = values

    notes = []
    if doubt := cox_baseline.doubt(model):
        log_se[:] = cumhaz_se[:] = np.nan
        notes.append(f"{doubt} Standard errors and limits are NaN.")
    elif not has_errors:
        log_se[:] = cumhaz_se[:] = np.nan
        notes.append(_TOO_MANY if model.can(Can.ROWS) else _NOT_KEPT)
    elif caution := cox_baseline.doubt_of_errors(model):
        notes.append(caution)
    for note in notes:
        warn(note, ConvergenceWarning)
    if rows.given is not None:
        when = f"time {rows.given[0]:g}" if len(rows.given) == 1 else "each curve's own time"
        notes.append(f"Conditional on no event by {when}.")
    notes += frailty_notes(model, rows, averages)
    if model.sample.weights is not None:
        notes.append("Events and numbers at risk are weighted, and n is not.")
    notes += model.words.curve_notes

    first, last = (grouping.reduce(extreme, rows.stratum) for extreme in (np.minimum, np.maximum))
    pool = np.where(unknown | (first != last), -1, first)
    result = CurveSet(
        labels=grouping.labels,
        edges=paths.edges,
        time=time,
        n_risk=n_risk,
        n_event=n_event,
        n_censor=n_censor,
        survival=survival,
        log_se=log_se,
        cumhaz=cumhaz,
        cumhaz_se=cumhaz_se,
        origin=np.where(unknown, np.nan, _origins(model, rows, grouping)),
        n=np.append(counts.rows, np.nan)[pool],
        at_risk=counts.at_risk,
        pool=pool,
        conf_type=conf_type,
        level=level,
        time_label=model.recipe.plan.response.stop.label,
        title=f"{model.words.curves} ({estimator.title()})",
        in_days=fitted_in_days(model.recipe),
        weighted=model.sample.weights is not None,
        modelled=True,
        subdistribution=model.words.subdistribution,
        notes=tuple(notes),
        errors=paths if has_errors and not doubt else None,
    )
    if not averages:
        return result
    terms = _terms_by_curve(rows, grouping, unknown)
    return _marginal_curves(model, result, terms, estimator == cox_baseline.PRODUCT_LIMIT)


def _terms_by_curve(rows: Patterns, grouping: Grouping, blank: Bools) -> Ints:
    """For each curve, the frailty terms to average over."""
    terms = _unknown_terms(rows.groups)
    low, high = (grouping.reduce(extreme, terms) for extreme in (np.minimum, np.maximum))
    if ((low != high) & ~blank).any():
        raise DataError(
            "A path moves between a fitted group and a new one, so it has no one frailty to "
            "average over. Keep each path in one group, or use new_group='typical'."
        )
    return low


def frailty_notes(model: Fitted, rows: Patterns, averages: bool) -> list[str]:
    """What a printout says of the curves that name no fitted group."""
    how = "are averaged over the frailty" if averages else "have frailty 1"
    return [
        f"Curves that name no fitted group of {frailty.label} {how}."
        for frailty, codes in zip(model.sample.frailties, rows.groups, strict=True)
        if ((codes < 0) & ~np.isnan(rows.eta)).any()
    ]


def _read(model: Fitted, newdata: object, id: object, given: object) -> tuple[Patterns, Grouping]:
    if id is not None and newdata is None:
        raise ValueError("id groups the rows of newdata into paths, so it needs newdata.")
    if id is not None and model.sample.start is None:
        raise ValueError(
            "A path reads its intervals from the fit's start and stop columns, but this fit has "
            "no start. Refit with Surv(start, stop, event), with a start before every time."
        )
    if newdata is None:
        rows = cox_rows.stratum_rows(model, given)
    else:
        rows = cox_rows.new_rows(model, newdata, given, intervals=id is not None)
    if not len(rows.index):
        raise DataError("newdata has no rows. Give it one for each curve.")
    if id is None:
        return rows, cox_rows.by_row(rows.index)
    return rows, cox_rows.by_path(newdata, rows, id)


def _check_size(curves: int, entries: int) -> None:
    limit = int(min(MAX_ENTRIES, memory_bytes() / _ENTRY_BYTES))
    if entries > limit:
        raise ValueError(
            f"{curves:,} full curves have {entries:,} points, too many to hold in memory: the "
            f"limit here is {limit:,}. Use predict_survival(newdata, times) for survival at chosen "
            "times, or ask for fewer curves at once."
        )


def _origins(model: Fitted, rows: Patterns, grouping: Grouping) -> Floats:
    if (begins := cox_rows.begins(rows)) is not None:
        return grouping.reduce(np.minimum, begins)
    return np.full(len(grouping.labels), min(fitted_range(model)[0], 0.0))


def _values(paths: CovariatePaths, counts: FittedCounts) -> Floats:
    """The time, the three counts and the four estimates of every entry."""
    values = np.empty((8, paths.edges[-1]))
    for cells in paths.pieces():
        counted = [column[cells.position] for column in (counts.time, *counts.weighted)]
        values[:4, cells.entries], values[4:, cells.entries] = counted, paths.estimates(cells)
    return values


def error_directions(
    model: Fitted, base: _engine.Baseline, estimator: str, rows: Patterns
) -> tuple[Floats, Floats, bool]:
    """The risk sets' means and the rows, along directions in which the covariance is the identity.

    The flag is False if the random effects had to be left out.
    """
    assert base.mean is not None and rows.x is not None
    root, centre = square_root(model.cov).T, base.mean[0]
    mean, x = root @ (base.mean - centre).T, root @ (rows.x.rows(0, len(rows.eta)) - centre).T
    joint = None if cox_baseline.doubt(model) else joint_of(model)
    if joint is None or not (found := cox_paths.directions(joint, base, estimator, rows, root)):
        return mean, x, joint is None
    all_means, all_x = found
    all_means[: len(root)] += mean
    all_x[: len(root)] += x
    return all_means, all_x, True


def _steps(
    model: Fitted, base: _engine.Baseline, counts: FittedCounts, estimator: str, mean: Floats
) -> BaselineSteps:
    """The baseline at the observed positions."""
    has_event = counts.has_event

    def spread(values: Floats, otherwise: float) -> Floats:
        result = np.full((*values.shape[:-1], len(has_event)), otherwise, np.float64)
        result[..., has_event] = values
        return result

    variance = base.relative_variance
    if estimator == cox_baseline.PRODUCT_LIMIT:
        share = np.exp(np.minimum(base.log_jump + cox_baseline.typical_predictor(model), 0))
        variance = variance / np.where(share < 1 - 1e-10, 1 - share, 1)
    return BaselineSteps(
        log_jump=spread(base.log_jump, -np.inf),
        log_drop=spread(cox_baseline.log_drops(model, base, estimator), -np.inf),
        jump_variance=spread(base.relative_variance, 0),
        drop_variance=spread(variance, 0),
        mean=spread(mean, 0),
    )


def survival_table(
    model: Fitted,
    newdata: object,
    times: object,
    given: object,
    estimator: str | None,
    new_group: str,
) -> pd.DataFrame:
    """Rows by times: exp(-exp(eta) * the baseline hazard over (given, time]).

    The times cut each stratum's entries into runs. A row's hazard adds up a tail of each run, so
    nothing is subtracted, and eta meets the baseline as a log.
    """
    estimator = cox_baseline.chosen_estimator(model, estimator)
    averages = _is_marginal(model, new_group, given)
    asked = flat_times(times, fitted_in_days(model.recipe), may_be_empty=True)
    rows = (
        cox_rows.fitted_rows(model, given)
        if newdata is None
        else cox_rows.new_rows(model, newdata, given)
    )
    used = np.bincount(rows.stratum) > 0
    strata, place = np.flatnonzero(used), (np.cumsum(used) - 1)[rows.stratum]
    _check_table_size(len(place), len(strata), len(asked))
    cox_baseline.warn_of_doubt(model)
    with_mean = bool(model.estimate.redundant.any())
    base = cox_baseline.hazard(model, estimator, with_mean=with_mean, or_subhazard=True)
    span, order = fitted_range(model), np.argsort(asked)
    grid = np.tile(strata, len(asked)), asked[order].repeat(len(strata))
    ends = entries_through(base, span, *grid).reshape(len(asked), len(strata))
    cuts = np.vstack([np.searchsorted(base.stratum, strata), ends])
    tails = _log_tails(cox_baseline.log_drops(model, base, estimator), cuts)
    if rows.given is None:
        begin = cuts[0, place]
    elif len(rows.given) == 1:
        begin = entries_through(base, span, strata, rows.given.repeat(len(strata)))[place]
    else:
        begin = entries_through(base, span, rows.stratum, rows.given)
    cox_rows.warn_if_inestimable(model, base, rows, begin, cuts[-1, place])
    cox_rows.warn_if_unobserved(model, rows)

    result = np.empty((len(asked), len(place)))
    step = max(_CHUNK_CELLS // max(len(asked), 1), 1)

    @np.errstate(over="ignore")
    def fill(lo: int) -> None:
        part = slice(lo, lo + step)
        own = cuts if len(strata) == 1 else cuts.take(place[part], axis=1)
        first = np.maximum(own[:-1], begin[part])
        logs = tails.take(np.where(first < own[1:], first, -1)) + rows.eta[part]
        total = np.cumsum(np.exp(logs, out=logs), axis=0, out=logs)
        result[order, part] = (
            total if averages else np.exp(np.negative(total, out=total), out=total)
        )

    each(fill, range(0, len(place), step))
    if averages:
        result = np.exp(-_averaged(model, _unknown_terms(rows.groups), result)[0])
    columns = pd.Index(asked, name="time")
    return pd.DataFrame(result.T, index=rows.index.copy(), columns=columns, copy=False)


def _log_tails(logs: Floats, cuts: Ints) -> Floats:
    """The log of the sum from each entry to just before the next cut; then -inf, for no entry."""
    size = len(logs)
    edges = np.unique(np.append(size - cuts, [0, size]))
    return np.append(accumulate_runs(np.logaddexp, logs[::-1], edges)[::-1], -np.inf)


def _check_table_size(rows: int, strata: int, times: int) -> None:
    needed, limit = times * (8 * rows + _LOOKUP_BYTES * strata), memory_bytes() / 2
    if needed > limit:
        raise ValueError(
            f"{rows:,} rows at {times:,} times need {needed / 1e9:,.1f} GB: the limit is half of "
            f"this machine's memory, {limit / 1e9:,.1f} GB. Ask for fewer times or rows at once."
        )


def _is_marginal(model: Fitted, new_group: str, given: object) -> bool:
    """Whether to average, once the options are known to go together."""
    check_choice("new_group", new_group, ("typical", "marginal"))
    if new_group == "typical":
        return False
    if not effects_of(model):
        raise ValueError("new_group='marginal' averages over a frailty, but this fit has none.")
    if given is not None:
        raise ValueError(
            "new_group='marginal' does not go with given, as survivors have lower frailties than "
            "a new group. Leave out given, and divide by the survival at that time."
        )
    return True


def _unknown_terms(groups: Sequence[Ints]) -> Ints:
    """For each row, a number whose bit k is set if its group in frailty term k is new."""
    return np.sum([(codes < 0) << k for k, codes in enumerate(groups)], axis=0)


def _averaged(model: Fitted, unknown: Ints, hazard: Floats) -> tuple[Floats, Floats]:
    """φ and its slope at each hazard, averaging over the `_unknown_terms` along the last axis."""
    values, slopes = hazard.copy(), np.ones_like(hazard)
    for bits in np.flatnonzero(np.bincount(unknown)):
        terms = [term for k, term in enumerate(effects_of(model)) if bits >> k & 1 and term.theta]
        if terms:
            at = unknown == bits
            values[..., at], slopes[..., at] = _average(terms, hazard[..., at])
    return values, slopes


def _average(terms: Sequence[Effects], hazard: Floats) -> tuple[Floats, Floats]:
    """One gamma frailty has a closed form, and what remains is integrated numerically."""
    gammas = sorted(term.theta for term in terms if term.frailty.distribution == "gamma")
    variance = sum(term.theta for term in terms if term.frailty.distribution != "gamma")
    theta = gammas.pop() if gammas else 0.0
    if variance:
        return _integrated(theta, *_gaussian_nodes(variance), hazard)
    if gammas:
        return _integrated(theta, *_gamma_nodes(gammas[0]), hazard)
    return _gamma(theta, hazard), 1 / (1 + theta * hazard)


def _gamma(theta: float, hazard: Floats) -> Floats:
    return np.log1p(theta * hazard) / theta if theta else hazard


def _gaussian_nodes(variance: float) -> tuple[Floats, Floats]:
    """Log frailties, and their log density up to a constant. Late survivors have low frailties."""
    sd = np.sqrt(variance)
    nodes = np.arange(-38 * sd, 9 * sd + variance, min(_STEP, sd / 3))
    return nodes, -(nodes**2) / (2 * variance)


def _gamma_nodes(theta: float) -> tuple[Floats, Floats]:
    sd = np.sqrt(theta)
    ends = -12 * sd - 40 * theta, np.log1p(9 * sd + 45 * theta)
    nodes = np.arange(*ends, min(_STEP, sd / 3))
    return nodes, (nodes - np.expm1(nodes)) / theta


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def _integrated(
    theta: float, nodes: Floats, log_density: Floats, hazard: Floats
) -> tuple[Floats, Floats]:
    """log φ is smooth in log Λ, so it is tabulated once however many hazards there are."""
    from scipy.interpolate import CubicSpline
    from scipy.special import log_softmax, logsumexp

    log_weight, table = log_softmax(log_density), []
    for logs in np.array_split(_LOG_HAZARDS, 32):
        inner = _gamma(theta, np.exp(np.minimum(logs[:, None] + nodes, 600)))
        failed = -np.expm1(-inner) @ np.exp(log_weight)
        table.append(np.where(failed < 0.5, -np.log1p(-failed), -logsumexp(log_weight - inner, 1)))
    spline = CubicSpline(_LOG_HAZARDS, np.log(np.concatenate(table)))
    logs = np.clip(np.log(hazard), _LOG_HAZARDS[0], _LOG_HAZARDS[-1])
    ratio = np.exp(spline(logs) - logs)
    return hazard * ratio, ratio * spline(logs, 1)


@dataclass(frozen=True)
class _MarginalErrors:
    """The delta method at fixed θ: survival moves with Λ by its own value times φ′."""

    conditional: Errors
    slopes: Floats

    def area_variance(self, curves: CurveSet, tau: float, reference: int | None) -> Floats:
        scaled = replace(curves, survival=curves.survival * self.slopes)
        return self.conditional.area_variance(scaled, tau, reference)


@np.errstate(divide="ignore", invalid="ignore")
def _marginal_curves(
    model: Fitted, curves: CurveSet, unknown: Ints, product_limit: bool
) -> CurveSet:
    """The curves at frailty 1, each averaged over its `_unknown_terms`."""
    drop = -np.log(curves.survival) if product_limit else curves.cumhaz
    both = np.stack([drop, curves.cumhaz])
    (drop, cumhaz), slopes = _averaged(model, unknown[curves.curve], both)
    return replace(
        curves,
        survival=np.exp(-drop),
        log_se=curves.log_se * slopes[0],
        cumhaz=cumhaz,
        cumhaz_se=curves.cumhaz_se * slopes[1],
        errors=None if curves.errors is None else _MarginalErrors(curves.errors, slopes[0]),
    )
