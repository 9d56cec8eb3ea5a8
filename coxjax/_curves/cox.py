"""Survival curves from a Cox fit."""

import numpy as np

from coxjax import _engine
from coxjax._curves import cox_baseline, cox_effects, cox_layout, cox_rows, marginal
from coxjax._curves.cox_counts import Observed, observed
from coxjax._curves.cox_layout import Grid, Grouping
from coxjax._curves.cox_paths import Paths, Steps
from coxjax._curves.cox_rows import Rows
from coxjax._curves.intervals import CONF_TYPES
from coxjax._curves.record import CurveSet
from coxjax._errors import ConvergenceWarning, DataError, warn
from coxjax._inference.capabilities import Can
from coxjax._inference.distributions import square_root
from coxjax._inference.fitted import Fitted
from coxjax._inference.hazard import fitted_range
from coxjax._inference.joint import joint_of
from coxjax._inference.times import fitted_in_days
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
    averages = marginal.is_marginal(model, new_group, given)
    model.require(Can.CURVES if id is None else Can.PATH_CURVES)
    rows, grouping = _read(model, newdata, id, given)
    counts = observed(model)
    unknown = grouping.reduce(np.logical_or, np.isnan(rows.eta))
    lo, hi = cox_layout.ranges(Grid(counts.stratum, counts.time), fitted_range(model), rows)
    ranges = cox_layout.blank(grouping, unknown, lo, hi)
    _check_size(len(unknown), int((ranges[1] - ranges[0]).sum()))

    base = cox_baseline.hazard(model, estimator, with_mean=True, or_subhazard=True)
    entries = np.append(0, np.cumsum(counts.has_event))
    cox_rows.warn_if_inestimable(model, base, rows, entries[lo], entries[hi])
    cox_rows.warn_if_unobserved(model, rows)
    mean, x, has_errors = _directions(model, base, estimator, rows)
    steps = _steps(model, base, counts, estimator, mean)
    eta = np.where(unknown.repeat(np.diff(grouping.bounds)), np.nan, rows.eta[grouping.order])
    paths = Paths(steps, grouping.bounds, *ranges, eta, x.take(grouping.order, axis=1))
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
    notes += _frailty_notes(model, rows, averages)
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
    terms = _unknown_terms(rows, grouping, unknown)
    return marginal.marginal_curves(model, result, terms, estimator == cox_baseline.PRODUCT_LIMIT)


def _unknown_terms(rows: Rows, grouping: Grouping, blank: Bools) -> Ints:
    """For each curve, the frailty terms to average over."""
    terms = marginal.unknown_terms(rows.groups)
    low, high = (grouping.reduce(extreme, terms) for extreme in (np.minimum, np.maximum))
    if ((low != high) & ~blank).any():
        raise DataError(
            "A path moves between a fitted group and a new one, so it has no one frailty to "
            "average over. Keep each path in one group, or use new_group='typical'."
        )
    return low


def _frailty_notes(model: Fitted, rows: Rows, averages: bool) -> list[str]:
    how = "are averaged over the frailty" if averages else "have frailty 1"
    return [
        f"Curves that name no fitted group of {frailty.label} {how}."
        for frailty, codes in zip(model.sample.frailties, rows.groups, strict=True)
        if ((codes < 0) & ~np.isnan(rows.eta)).any()
    ]


def _read(model: Fitted, newdata: object, id: object, given: object) -> tuple[Rows, Grouping]:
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
        return rows, cox_layout.by_row(rows.index)
    return rows, cox_layout.by_path(newdata, rows, id)


def _check_size(curves: int, entries: int) -> None:
    limit = int(min(MAX_ENTRIES, memory_bytes() / _ENTRY_BYTES))
    if entries > limit:
        raise ValueError(
            f"{curves:,} full curves have {entries:,} points, too many to hold in memory: the "
            f"limit here is {limit:,}. Use predict_survival(newdata, times) for survival at chosen "
            "times, or ask for fewer curves at once."
        )


def _origins(model: Fitted, rows: Rows, grouping: Grouping) -> Floats:
    if (begins := cox_layout.begins(rows)) is not None:
        return grouping.reduce(np.minimum, begins)
    return np.full(len(grouping.labels), min(fitted_range(model)[0], 0.0))


def _values(paths: Paths, counts: Observed) -> Floats:
    """The time, the three counts and the four estimates of every entry."""
    values = np.empty((8, paths.edges[-1]))
    for cells in paths.pieces():
        counted = [column[cells.position] for column in (counts.time, *counts.weighted)]
        values[:4, cells.entries], values[4:, cells.entries] = counted, paths.estimates(cells)
    return values


def _directions(
    model: Fitted, base: _engine.Baseline, estimator: str, rows: Rows
) -> tuple[Floats, Floats, bool]:
    """The risk sets' means and the rows, along directions in which the covariance is the identity.

    The flag is False if the random effects had to be left out.
    """
    assert base.mean is not None and rows.x is not None
    root, centre = square_root(model.cov).T, base.mean[0]
    mean, x = root @ (base.mean - centre).T, root @ (rows.x.rows(0, len(rows.eta)) - centre).T
    joint = None if cox_baseline.doubt(model) else joint_of(model)
    if joint is None or not (found := cox_effects.directions(joint, base, estimator, rows, root)):
        return mean, x, joint is None
    all_means, all_x = found
    all_means[: len(root)] += mean
    all_x[: len(root)] += x
    return all_means, all_x, True


def _steps(
    model: Fitted, base: _engine.Baseline, counts: Observed, estimator: str, mean: Floats
) -> Steps:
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
    return Steps(
        log_jump=spread(base.log_jump, -np.inf),
        log_drop=spread(cox_baseline.log_drops(model, base, estimator), -np.inf),
        jump_variance=spread(base.relative_variance, 0),
        drop_variance=spread(variance, 0),
        mean=spread(mean, 0),
    )
