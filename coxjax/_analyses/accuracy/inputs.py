"""Predictions and outcomes: read by the rules of the fits, ranked, and weighted for censoring."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax import _design
from coxjax._analyses.curves.running import accumulate_runs
from coxjax._design import Sample
from coxjax._display import counted
from coxjax._engine.counts import tally
from coxjax._errors import DataError, listing
from coxjax._fitted.times import are_durations, as_recorded, brought_near, flat_times, ranked
from coxjax._tables.columns import as_array, read_column
from coxjax._tables.frames import as_table, is_frame
from coxjax._typing import Floats, Ints


def read_scored(
    label: str, score: Any, time: Any, event: Any, start: Any, strata: Any, **options: Any
) -> _design.Design:
    """The rows in use, with the score as their offset. `label` names it in messages."""
    columns = {label: score, "time": time, "event": event}
    formula = f"Surv({'' if start is None else 'start, '}time, event) ~ offset({label})"
    if start is not None:
        columns["start"] = start
    if strata is not None:
        columns["strata"] = strata
        formula += " + strata(strata)"
    return _design.from_formula(formula, columns, **options)


def read_times(times: Any, time: Any) -> Floats:
    """The times at which predictions are judged, in the unit of the outcomes' `time`."""
    values = flat_times(times, are_durations(times) and are_durations(time))
    if (values < 0).any():
        raise ValueError(f"times must not be negative, but it holds {listing(values[values < 0])}.")
    distinct, counts = np.unique(values, return_counts=True)
    if (counts > 1).any():
        raise ValueError(f"times must all differ, but it repeats {listing(distinct[counts > 1])}.")
    return values


def read_predictions(
    label: str, values: Any, time: Any, event: Any, times: Floats, *, constant: bool, **options: Any
) -> tuple[Sample, list[Floats]]:
    """The rows in use and their predictions, a column for each time or, if `constant`, just one."""
    vectors, index = _vectors(label, values, times)
    if len(vectors) != len(times) and not (constant and len(vectors) == 1):
        raise DataError(
            f"`{label}` has {counted(len(vectors), 'column')}, but `times` has "
            f"{counted(len(times), 'time')}. Give it a row per subject and a column per time."
        )
    if not constant and isinstance(values, pd.Series) and isinstance(values.name, float):
        _check_headings(label, [str(values.name)], times)  # one column of `predict_survival`
    columns = [read_column(vector, label).floats(label) for vector in vectors]
    largest = np.zeros(len(columns[0]))  # missing or infinite if any of the row is
    for column in columns:
        np.maximum(largest, np.abs(column), out=largest)
    summary = largest if index is None else pd.Series(largest, index=index)
    design = read_scored(label, summary, time, event, None, None, **options)
    rows = design.source.rows
    return design.sample, columns if rows is None else [column[rows] for column in columns]


def _vectors(label: str, values: Any, times: Floats) -> tuple[list[Any], pd.Index | None]:
    if is_frame(values):
        table = as_table(values)
        _check_headings(label, table.names, times)
        vectors = [table.fetch(i) for i in range(len(table.names))]
        return vectors, table.index if table.labelled else None
    if isinstance(values, pd.Series):
        return [values], values.index
    array = as_array(values, label)
    if array.ndim not in (1, 2):
        raise DataError(f"`{label}` must have a row per subject, not the shape {array.shape}.")
    return [array] if array.ndim == 1 else list(array.T), None


def _check_headings(label: str, names: list[str], times: Floats) -> None:
    """Columns that are headed by times must be headed by these times."""
    if len(names) != len(times) or names == [str(i) for i in range(len(names))]:
        return
    try:
        headings = np.array(names, dtype=np.float64)
    except ValueError:
        return
    if not np.allclose(headings, times, rtol=1e-6, atol=0):
        raise DataError(
            f"The columns of `{label}` are for the times {listing(headings)}, but `times` is "
            f"{listing(times)}. Predict at these times, in this order."
        )


def read_training(training: Any, missing: str) -> Sample | None:
    """The sample that the censoring distribution comes from, if it is not the one judged."""
    if training is None:
        return None
    if not isinstance(training, tuple) or len(training) not in (2, 3):
        raise ValueError("training must be a tuple: (time, event) or (time, event, weights).")
    time, event, weights = (*training, None)[:3]
    try:
        columns = {"time": time, "event": event}
        design = _design.from_formula(
            "Surv(time, event) ~ 1", columns, weights=weights, missing=missing
        )
    except DataError as error:
        raise DataError(f"In `training`: {error}") from None
    return design.sample


def describe(sample: Sample) -> list[str]:
    """What a printout says of the rows in use."""
    copies = sample.copies
    rows, events = round(copies.sum()), round(copies[sample.event].sum())
    line = f"{counted(rows, 'row')}, {counted(events, 'event')}"
    if sample.weights is not None:
        line += ", with weights"
    if sample.n_dropped:
        line += f"; {counted(sample.n_dropped, 'row')} dropped for missing values"
    return [line + ".", *sample.notes]


def time_ranks(observed: list[Floats], asked: Floats) -> list[Ints]:
    """Rising ranks for each array of observed times and then for those asked about.

    Times that differ only by rounding share a rank, by the rule of the fits.
    """
    first, last = float(min(map(np.min, observed))), float(max(map(np.max, observed)))
    asked = as_recorded(asked, *observed)
    ranks = ranked(np.concatenate([*observed, brought_near(asked, first, last)]))[1]
    return np.split(ranks, np.cumsum([len(times) for times in observed]))


def masses(sample: Sample) -> tuple[Floats, float]:
    """Weight times frequency, in a unit that keeps products of them in range; and that unit."""
    mass: Floats = np.ones(len(sample.stop))
    unit = 1.0
    if sample.weights is not None:
        unit = 2.0 ** (int(np.frexp(sample.weights.max())[1]) - 1)
        mass = sample.weights / unit
    return mass if sample.frequencies is None else mass * sample.frequencies, unit


class CensoringCurves(NamedTuple):
    """Kaplan-Meier estimates at each distinct time, by stratum and then from early to late."""

    rank: Floats  # of the time
    alive: Floats  # S(t)
    observed: Floats  # G(t), the chance of not being censored by t
    observed_before: Floats  # G(t-)
    exit: Ints  # where each row ends

    def at(self, values: Floats, ranks: Ints) -> Floats:
        """A curve of a single stratum, as a step function of the rank of the time."""
        return np.append(1.0, values)[np.searchsorted(self.rank, ranks, side="right")]


def censoring_curves(sample: Sample, rank: Ints) -> CensoringCurves:
    """Events come before the censorings that they tie with, so they are not at risk of them."""
    codes = None if sample.strata is None else sample.strata.codes
    counts = tally(replace(sample, stop=rank.astype(np.float64)), codes)
    at_risk, events, censored = counts.weighted
    later = at_risk - (events + censored)
    kept = np.divide(later, later + censored, out=np.ones(len(later)), where=censored > 0)
    alive = accumulate_runs(np.multiply, (later + censored) / at_risk, counts.ranges.bounds)
    observed = accumulate_runs(np.multiply, kept, counts.ranges.bounds)
    before = np.roll(observed, 1)
    before[counts.ranges.bounds[:-1]] = 1.0
    return CensoringCurves(counts.ranges.time, alive, observed, before, counts.ranges.exit)


def dense_ranks(values: Ints | Floats) -> Ints:
    """0 for the smallest value, 1 for the next, and so on. Only equal values share a rank."""
    return np.unique(values, return_inverse=True)[1]
