"""The rows that curves from a Cox fit are asked for: which make up each curve, and when."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._analyses.curves.cox_baseline import last_times, stratum_codes, stratum_labels
from coxjax._design import Matrix
from coxjax._design.matrix import ArrayMatrix
from coxjax._display import listed
from coxjax._errors import DataError, listing, rows_named, warn
from coxjax._fitted.capabilities import Can
from coxjax._fitted.coefficients import estimable
from coxjax._fitted.prediction import chunks, predict, scored
from coxjax._fitted.record import Fitted, fitted_groups
from coxjax._fitted.times import (
    Timeline,
    as_times,
    entries_through,
    fitted_in_days,
    is_after,
    tied,
    time_column,
)
from coxjax._tables.columns import Column
from coxjax._tables.factors import as_factor
from coxjax._tables.frames import as_table, from_vectors
from coxjax._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Patterns:
    """Covariate patterns. `eta` is NaN, and `stratum` 0, where anything is missing."""

    index: pd.Index
    eta: Floats
    stratum: Ints
    x: Matrix | None  # not given for the fitted rows
    given: Floats | None  # one for all the rows, or one each; 0 where missing
    start: Floats | None = None
    stop: Floats | None = None
    groups: tuple[Ints, ...] = ()  # for each frailty term; -1 for a new group


def new_rows(model: Fitted, newdata: object, given: object, *, intervals: bool = False) -> Patterns:
    """The rows of `newdata`, with their (start, stop] on request."""
    _refuse_given(model, given)
    new, eta = scored(model, newdata, strata=True, response=intervals, event=False)
    if _is_per_row(given):
        given, eta = _times(model, *per_row(newdata, new.index, given, "given"), new.index, eta)
    stratum = np.zeros(len(eta), np.int64) if new.strata is None else np.maximum(new.strata, 0)
    return Patterns(
        new.index, eta, stratum, new.x, _given(model, given), new.start, new.stop, new.groups
    )


def fitted_rows(model: Fitted, given: object) -> Patterns:
    """The rows that the fit used."""
    _refuse_given(model, given)
    eta = predict(model, None, "lp").to_numpy()
    index, source = model.sample.index, model.source
    if _is_per_row(given):
        name, column = source.table.unread().per_row(given, "given")
        given, eta = _times(model, name, column.take(source.rows), index, eta)
    return Patterns(
        index, eta, stratum_codes(model), None, _given(model, given), groups=fitted_groups(model)
    )


def stratum_rows(model: Fitted, given: object) -> Patterns:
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
    return Patterns(labels, np.zeros(n), np.arange(n), x, _given(model, given), groups=new)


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
    model: Fitted, base: _engine.Baseline, rows: Patterns, lo: Ints, hi: Ints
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


def warn_if_unobserved(model: Fitted, rows: Patterns) -> None:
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


@dataclass(frozen=True)
class Grouping:
    """Curve k is made of the rows `order[bounds[k]:bounds[k + 1]]`, from early to late."""

    labels: pd.Index
    order: Ints
    bounds: Ints

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Combine the rows' values within each curve."""
        return np.asarray(operation.reduceat(values[self.order], self.bounds[:-1]))


def by_row(index: pd.Index) -> Grouping:
    """A curve for each row, under its label, or under its position if labels repeat."""
    labels = index.to_flat_index().rename(None) if index.is_unique else pd.RangeIndex(len(index))
    return Grouping(labels, np.arange(len(index)), np.arange(len(index) + 1))


def by_path(newdata: object, rows: Patterns, id: object) -> Grouping:
    """A curve for each value of `id`, in sorted order."""
    assert rows.start is not None and rows.stop is not None
    name, column = per_row(newdata, rows.index, id, "id")
    factor = as_factor(column, name)
    if (undefined := factor.undefined()).any():
        raise DataError(
            f"`{name}` is missing or infinite in {rows_named(rows.index, undefined)}. "
            "Say which path each row belongs to."
        )
    codes, labels = factor.values, factor.levels
    order = np.lexsort((rows.start, codes))
    known = order[~np.isnan(rows.eta[order])]
    earlier, later = known[:-1], known[1:]
    same = codes[earlier] == codes[later]
    overlaps = np.zeros(len(codes), bool)
    if len(known):
        start, stop = np.split(tied(np.concatenate([rows.start[known], rows.stop[known]])), 2)
        overlaps[later] = same & (start[1:] < stop[:-1])
    if overlaps.any():
        raise DataError(
            f"The intervals of `{name}` {listing(labels[np.unique(codes[overlaps])])} overlap, in "
            f"{rows_named(rows.index, overlaps)}. A path has one row at any time: correct the "
            "times, or give each path its own id."
        )
    given = np.broadcast_to(0.0 if rows.given is None else rows.given, len(codes))
    if (same & (given[earlier] != given[later])).any():
        raise DataError(f"`given` varies within a value of `{name}`. Give each path one time.")
    return Grouping(labels, order, np.searchsorted(codes[order], np.arange(len(labels) + 1)))


def begins(rows: Patterns) -> Floats | None:
    """When each row starts to count, unless that is from the outset."""
    if rows.start is not None:
        return rows.start if rows.given is None else np.maximum(rows.start, rows.given)
    return None if rows.given is None else np.broadcast_to(rows.given, len(rows.eta))


def ranges(grid: Timeline, span: tuple[float, float], rows: Patterns) -> tuple[Ints, Ints]:
    """The positions `lo:hi` in the grid at which each row holds."""

    def through(times: Floats | None, otherwise: Ints) -> Ints:
        if times is None:
            return np.searchsorted(grid.stratum, otherwise)
        return entries_through(grid, span, rows.stratum, np.nan_to_num(times))

    lo = through(begins(rows), rows.stratum)
    return lo, np.maximum(through(rows.stop, rows.stratum + 1), lo)


def blank(grouping: Grouping, unknown: Bools, lo: Ints, hi: Ints) -> tuple[Ints, Ints]:
    """The ranges in the order of the curves, with a single entry for each unknown curve."""
    kept = ~unknown.repeat(np.diff(grouping.bounds))
    lo, hi = lo[grouping.order] * kept, hi[grouping.order] * kept
    hi[grouping.bounds[:-1][unknown]] = 1
    return lo, hi
