"""Expected survival and events of a cohort, with a Cox fit as the reference."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._curves import cox_baseline, cox_rows
from coxjax._curves.cox_rows import Rows
from coxjax._curves.intervals import confidence_limits
from coxjax._errors import ConvergenceWarning, DataError, rows_named, warn
from coxjax._expected import cox_averages
from coxjax._expected.groups import check_size, curve_groups, curve_table
from coxjax._expected.match import followup_numbers
from coxjax._inference.fitted import Fitted
from coxjax._inference.hazard import (
    entry_ranges,
    fitted_range,
    log_cumulative_hazard,
)
from coxjax._inference.times import fitted_in_days, flat_times, is_after, time_column
from coxjax._typing import Floats, Ints


def cox_expected_survival(
    model: Fitted, data: object, times: object, *, method: str, followup: object, by: object
) -> pd.DataFrame:
    """`curve, time, survival`, curve by curve; Ederer's also has `se, lower, upper`."""
    asked = flat_times(times, fitted_in_days(model.recipe))
    if asked.min() < min(fitted_range(model)[0], 0):
        raise ValueError(f"times cannot be before the fit's origin, as {asked.min():g} is.")
    base = _baseline(model, with_mean=method == "ederer")
    rows = cox_rows.new_rows(model, data, None)
    followed = None if followup is None else _followup(model, data, rows, followup)
    groups = None if by is None else cox_rows.per_row(data, rows.index, by, "by")
    codes, labels = curve_groups(len(rows.index), groups)
    reach = np.minimum(asked.max(), np.inf if followed is None else followed)
    reach = np.where((codes < 0) | np.isnan(rows.eta), np.nan, reach)
    known = np.flatnonzero(~np.isnan(reach))
    if not len(known):
        raise DataError("The data has no complete row. Give the cohort every variable of the fit.")
    used, curve = np.unique(codes[known], return_inverse=True)
    check_size(len(used) + len(np.unique(rows.stratum[known])), len(asked))
    _warn_of_reach(model, base, rows, reach)

    cells, span = _cells(known, curve, rows.stratum[known]), fitted_range(model)
    if followed is None:
        survival, se = cox_averages.ederer(base, span, rows, cells, asked, model.cov)
        columns = {"survival": survival.ravel(), **_errors(model, survival.ravel(), se.ravel())}
    else:
        weighted = method == "hakulinen"
        survival = cox_averages.followed(base, span, rows, cells, asked, followed, weighted)
        columns = {"survival": survival.ravel()}
    return curve_table(labels[used], asked, columns, len(reach) - len(known))


def cox_expected_events(model: Fitted, data: object, followup: object) -> pd.Series:
    """Each row's cumulative hazard at the end of its follow-up; NaN where anything is missing."""
    hazards = CoxHazards(model, data, followup)
    known = np.flatnonzero(hazards.known)
    values = np.full(len(hazards.known), np.nan)
    values[known] = hazards.over(known, None, hazards.followup[known])
    return pd.Series(values, index=hazards.rows.index.copy(), name="expected")


class CoxHazards:
    """The cumulative hazards of new rows, at any times within their follow-up."""

    def __init__(self, model: Fitted, data: object, followup: object) -> None:
        self._base, self._span = _baseline(model), fitted_range(model)
        self.rows = cox_rows.new_rows(model, data, None)
        self.followup = _followup(model, data, self.rows, followup)
        self.known = ~np.isnan(self.followup + self.rows.eta)
        _warn_of_reach(model, self._base, self.rows, np.where(self.known, self.followup, np.nan))

    def over(self, row: Ints, start: Floats | None, stop: Floats) -> Floats:
        """The hazard of each of these rows over its own (start, stop]."""
        logs = log_cumulative_hazard(self._base, self._span, self.rows.stratum[row], stop, start)
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(logs + self.rows.eta[row]))


def _baseline(model: Fitted, *, with_mean: bool = False) -> _engine.Baseline:
    estimator = cox_baseline.chosen_estimator(model, None)
    with_mean = with_mean or bool(model.estimate.redundant.any())
    base = cox_baseline.hazard(model, estimator, with_mean=with_mean)
    cox_baseline.warn_of_doubt(model)
    return base


def _followup(model: Fitted, data: object, rows: Rows, spec: object) -> Floats:
    name, column = cox_rows.per_row(data, rows.index, spec, "followup")
    column = time_column(column, fitted_in_days(model.recipe))
    if column.kind != "number":
        raise DataError(f"`{name}` must hold follow-up as numbers, in the fit's unit of time.")
    return followup_numbers(name, column, rows.index, min(fitted_range(model)[0], 0))


def _cells(known: Ints, curve: Ints, stratum: Ints) -> Iterator[list[Ints]]:
    """For each curve, its rows in each stratum that it has."""
    order = np.lexsort((stratum, curve))
    for own in np.split(order, np.flatnonzero(np.diff(curve[order])) + 1):
        yield np.split(known[own], np.flatnonzero(np.diff(stratum[own])) + 1)


def _warn_of_reach(model: Fitted, base: _engine.Baseline, rows: Rows, reach: Floats) -> None:
    """Warn where the fit cannot tell a row's hazard as far as `reach`, which is NaN if unused."""
    if (late := is_after(reach, cox_baseline.last_times(model)[rows.stratum])).any():
        warn(
            f"The fit's follow-up ends before the time needed for {rows_named(rows.index, late)}. "
            "It expects no events after its end, which overstates survival there. Check that both "
            "use one unit of time, and stop at the end of the fit's follow-up.",
            UserWarning,
        )
    if model.estimate.redundant.any():
        lo, hi = entry_ranges(base, fitted_range(model), rows.stratum, np.nan_to_num(reach))
        cox_rows.warn_if_inestimable(model, base, rows, lo, np.where(np.isnan(reach), lo, hi))


def _errors(model: Fitted, survival: Floats, se: Floats) -> dict[str, Floats]:
    """The variance leaves out random effects, so it is withheld from a fit that has them."""
    if model.sample.frailties:
        warn(
            "The standard error of an expected curve cannot allow for frailties, so `se`, `lower` "
            "and `upper` are NaN. For limits, refit with cluster= in place of the frailty term.",
            UserWarning,
        )
    if cox_baseline.doubt(model) or model.sample.frailties:
        se = np.full(len(se), np.nan)
    elif caution := cox_baseline.doubt_of_errors(model):
        warn(caution, ConvergenceWarning)
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = confidence_limits(survival, se / survival, "log", 0.95)
    return {"se": se, "lower": lower, "upper": upper}
