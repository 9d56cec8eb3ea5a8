"""Reading the rows that curves from a Cox fit are asked for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._curves.cox_baseline import last_times, stratum_codes, stratum_labels
from coxjax._design import Matrix
from coxjax._design.matrix import ArrayMatrix
from coxjax._display import listed
from coxjax._errors import DataError, rows_named, warn
from coxjax._inference.capabilities import Can
from coxjax._inference.estimability import estimable
from coxjax._inference.fitted import Fitted
from coxjax._inference.prediction import chunks, predict, scored
from coxjax._inference.random_effects import fitted_groups
from coxjax._inference.times import as_times, fitted_in_days, is_after, time_column
from coxjax._tables.columns import Column
from coxjax._tables.frames import as_table, from_vectors
from coxjax._typing import Floats, Ints


@dataclass(frozen=True)
class Rows:
    """Covariate patterns. `eta` is NaN, and `stratum` 0, where anything is missing."""

    index: pd.Index
    eta: Floats
    stratum: Ints
    x: Matrix | None  # not given for the fitted rows
    given: Floats | None  # one for all the rows, or one each; 0 where missing
    start: Floats | None = None
    stop: Floats | None = None
    groups: tuple[Ints, ...] = ()  # for each frailty term; -1 for a new group


def new_rows(model: Fitted, newdata: object, given: object, *, intervals: bool = False) -> Rows:
    """The rows of `newdata`, with their (start, stop] on request."""
    _refuse_given(model, given)
    new, eta = scored(model, newdata, strata=True, response=intervals, event=False)
    if _is_per_row(given):
        given, eta = _times(model, *per_row(newdata, new.index, given, "given"), new.index, eta)
    stratum = np.zeros(len(eta), np.int64) if new.strata is None else np.maximum(new.strata, 0)
    return Rows(
        new.index, eta, stratum, new.x, _given(model, given), new.start, new.stop, new.groups
    )


def fitted_rows(model: Fitted, given: object) -> Rows:
    """The rows that the fit used."""
    _refuse_given(model, given)
    eta = predict(model, None, "lp").to_numpy()
    index, source = model.sample.index, model.source
    if _is_per_row(given):
        name, column = source.table.unread().per_row(given, "given")
        given, eta = _times(model, name, column.take(source.rows), index, eta)
    return Rows(
        index, eta, stratum_codes(model), None, _given(model, given), groups=fitted_groups(model)
    )


def stratum_rows(model: Fitted, given: object) -> Rows:
    """A row for each stratum of a model that has nothing else to specify."""
    model.require(Can.CURVES)
    _refuse_given(model, given)
    if model.sample.names or model.sample.offset is not None:
        raise ValueError(
            "survfit() needs newdata for a model with covariates or an offset: a row for each "
            "curve. A curve at the mean of the covariates would describe nobody."
        )
    if _is_per_row(given):
        raise ValueError("Without newdata, given must be a single number.")
    labels = stratum_labels(model)
    n = len(labels)
    x, new = ArrayMatrix(np.empty((n, 0))), (np.full(n, -1),) * len(model.sample.frailties)
    return Rows(labels, np.zeros(n), np.arange(n), x, _given(model, given), groups=new)


def per_row(newdata: object, index: pd.Index, spec: Any, argument: str) -> tuple[str, Column]:
    """An argument that names a column of `newdata`, or has one value for each of its rows."""
    if isinstance(spec, str):
        return as_table(newdata).per_row(spec, argument)
    return from_vectors(["row"], [pd.Series(0, index=index)]).per_row(spec, argument)


def _refuse_given(model: Fitted, given: object) -> None:
    if given is not None:
        model.require(Can.CONDITIONAL_CURVES)


def _is_per_row(given: Any) -> bool:
    return isinstance(given, str) or (np.iterable(given) and getattr(given, "ndim", 1) > 0)


def _given(model: Fitted, given: object) -> Floats | None:
    if given is None:
        return None
    return np.atleast_1d(as_times("given", given, fitted_in_days(model.recipe)))


def _times(
    model: Fitted, name: str, column: Column, index: pd.Index, eta: Floats
) -> tuple[Floats, Floats]:
    """The times to condition on, and the linear predictor blanked where they are missing."""
    column = time_column(column, fitted_in_days(model.recipe))
    if column.kind != "number":
        raise DataError(f"`{name}` must hold the times to condition on, as numbers.")
    times = column.floats(name)
    if (infinite := np.isinf(times)).any():
        raise DataError(f"`{name}` is infinite in {rows_named(index, infinite)}. Correct it.")
    missing = np.isnan(times) if column.missing is None else column.missing | np.isnan(times)
    return np.where(missing, 0.0, times), np.where(missing, np.nan, eta)


def warn_if_inestimable(
    model: Fitted, base: _engine.Baseline, rows: Rows, lo: Ints, hi: Ints
) -> None:
    """Warn of rows whose hazard over the entries `lo:hi` rests on a redundant coefficient.

    The hazard depends on the coefficients through a row's distance from the risk sets' means.
    """
    if rows.x is None or not model.estimate.unknown.any():
        return
    assert base.mean is not None
    rounding = 1e-11 * np.abs(base.mean).max(axis=0)
    lost = np.zeros(len(rows.eta), bool)
    for part, x in chunks(rows.x):
        for entry in (lo[part], hi[part] - 1):
            distance = x - base.mean.take(entry, axis=0, mode="clip")
            distance[np.abs(distance) <= rounding] = 0
            lost[part] |= ~estimable(model, distance)
    lost &= (lo < hi) & ~np.isnan(rows.eta)
    if lost.any():
        warn(
            f"The data do not determine the survival of {rows_named(rows.index, lost)}: it "
            f"depends on the effect of {listed(model.names(model.estimate.unknown))}, which "
            "could not be estimated and is taken as 0. Give redundant columns the values that "
            "they have in the data, or remove them from the model.",
            UserWarning,
        )


def warn_if_unobserved(model: Fitted, rows: Rows) -> None:
    """Warn of rows that are conditioned on a time to which nobody in their stratum was followed."""
    if rows.given is None or rows.stop is not None:
        return
    late = is_after(rows.given, last_times(model)[rows.stratum]) & ~np.isnan(rows.eta)
    if late.any():
        warn(
            f"`given` is after the end of the fit's follow-up in {rows_named(rows.index, late)}. "
            "Survival is reported as 1 there only because the data have no later events.",
            UserWarning,
        )
