"""Refitting the replicates, and saying beforehand what that will cost.

Those that differ from the fit only in their weights run in batches. Each of the others is an
ordinary fit to the drawn rows, of any family, and estimates again whatever the fit estimated:
each θ, and Fine and Gray's censoring curve.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._analyses.resampling.draws import Counts
from coxjax._analyses.resampling.population import Population
from coxjax._analyses.resampling.result import BOOTSTRAPS, Replicates, thetas_of
from coxjax._design.matrix import ArrayMatrix
from coxjax._design.sample import Sample
from coxjax._errors import DataError
from coxjax._fitted.record import Fitted
from coxjax._limits import memory_bytes
from coxjax._penalties import fitting
from coxjax._progress import Progress
from coxjax._tables.factors import Groups
from coxjax._typing import Bools, Floats, Ints

_SECONDS_PER_VALUE = 4e-9
_OVERHEAD_COLUMNS = 10  # the work on a row that does not grow with the columns, in columns
_TIME_COLUMNS = 50  # the work on an event time, likewise
_TABLES_HELD = 4  # the replicates, and the copies that a covariance or a quantile makes
_TUNED_AT_MOST = 2.0, 1000  # a penalised refit takes under these seconds plus so many plain ones
_ROW_BYTES, _CELL_BYTES = 400, 24  # what a fit needs


def in_batches(model: Fitted) -> bool:
    """Whether a replicate differs from the fit in nothing but the weights of its running sums."""
    objective = model.objective
    plain = objective.family.event_sums and objective.matrix.fixed
    return plain and objective.rows.staying is None and not model.penalties.terms


def long_duration(population: Population, replicates: int) -> str | None:
    """A sentence on how long the refits would take, if that is over an hour."""
    model = population.model
    rows, stream = len(model.sample.stop), model.objective.rows
    per_row = len(model.sample.names) + _OVERHEAD_COLUMNS
    values = len(stream.row) * per_row + len(stream.time) * _TIME_COLUMNS
    seconds = _SECONDS_PER_VALUE * values
    if not in_batches(model):
        seconds = _TUNED_AT_MOST[0] + _TUNED_AT_MOST[1] * seconds
        if seconds * replicates > 3600:
            seconds = _timed_refit(population)
    hours = seconds * replicates / 3600
    if hours <= 1:
        return None
    return f"{replicates:,} refits of {rows:,} rows would take roughly {hours:,.1f} hours."


def _timed_refit(population: Population) -> float:
    """No formula knows how many fits the search for θ will take."""
    began = perf_counter()
    _refit(population, population.copies, as_weights=False)
    return perf_counter() - began


def check_memory(model: Fitted, replicates: int) -> None:
    """Refuse a table of replicates that the machine cannot hold."""
    columns = len(model.sample.names)
    if replicates > (most := memory_bytes() / (8 * _TABLES_HELD * columns)):
        raise ValueError(
            f"The coefficients of {replicates:,} replicates do not fit in this machine's memory, "
            f"which has room for {most:,.0f}. Ask for fewer."
        )


def refitted(
    population: Population,
    counts: Counts,
    labels: pd.Index,
    kind: str,
    progress: bool | None,
    batch_size: int | None = None,
) -> Replicates:
    """The fit to each replicate's counts, which are weights if the kind is Bayesian."""
    model, total, bayesian = population.model, len(labels), kind == "bayesian"
    coefs = np.full((total, len(model.sample.names)), np.nan)
    thetas = np.full((total, len(thetas_of(model))), np.nan)
    converged, done, failed = np.zeros(total, bool), 0, 0
    drawn = kind in BOOTSTRAPS

    def one_by_one() -> Iterator[tuple[Floats, Bools]]:
        for i in range(total):
            if found := _refit(population, counts(i), bayesian):
                coefs[i], thetas[i] = found
            yield coefs[i], np.array([found is not None])

    def batches() -> Iterable[tuple[Floats, Bools]]:
        # A Bayesian weight multiplies the frequency, which still sets the size of Efron's ties.
        units = _engine.Units(
            population.unit,
            as_weight=(population.in_private_stratum() | bayesian) & drawn,
            replace_frequencies=population.has_copies and not bayesian,
            repeats=drawn or model.sample.frequencies is not None,
        )
        refitter = _engine.Refitter(model.objective, model.estimate, units)
        return refitter.run(counts, total, batch_size)

    label = "Bootstrap" if drawn else "Jackknife"
    with Progress(label, unit="refits", total=total, show=progress) as bar:
        for values, finite in batches() if in_batches(model) else one_by_one():
            part = slice(done, done := done + len(finite))
            coefs[part], converged[part] = values, finite
            failed += int(np.count_nonzero(~finite))
            bar.advance(len(finite), status=f"{failed:,} failed" if failed else "")
    chosen = thetas if thetas.shape[1] else None
    return Replicates(population, kind, coefs, converged, labels, thetas=chosen)


class _Refit(NamedTuple):
    coef: Floats
    thetas: Floats


def _refit(population: Population, counts: np.ndarray, as_weights: bool) -> _Refit | None:
    """The fit to these counts of the units, or None if it has no finite maximum or no θ."""
    model = population.model
    if not counts[population.unit][model.sample.event].any():
        return None
    sample = (_reweighted if as_weights else _repeated)(population, counts)
    own, options = model.penalties, model.options.for_refits()
    try:
        objective = _engine.objective_for(sample, model.objective.family, by_position=options.firth)
        start = None if model.penalties.terms else model.estimate.coef
        _, estimate, penalised = fitting.fit(objective, options, start)
    except DataError:  # it overflowed, or a term cannot have its degrees of freedom
        return None
    if not estimate.converged or (estimate.redundant != model.estimate.redundant).any():
        return None
    found = penalised or own
    if found.failures and not own.failures:
        return None
    pairs = zip(found.terms, own.terms, strict=True)
    return _Refit(estimate.coef, np.array([t.theta for t, old in pairs if not np.isnan(old.theta)]))


def _reweighted(population: Population, weights: Floats) -> Sample:
    """The weights are scaled to a mean of 1, as their size sets the data against the penalty."""
    model = population.model
    weight = weights[population.unit] / np.average(weights, weights=population.copies)
    sample = replace(model.sample, x=_columns(model, np.arange(len(weight))))
    return replace(sample, weights=weight if sample.weights is None else sample.weights * weight)


def _repeated(population: Population, counts: np.ndarray) -> Sample:
    """The rows as often as their units. Each copy of a group within one unit is a new group.

    Only the rows of such groups are written out again: the others take a frequency.
    """
    model, sample = population.model, population.model.sample
    count = counts[population.unit].astype(np.float64)
    private = [population.in_private_stratum(), *population.in_private_frailty]
    apart = np.any(private, axis=0)
    written = np.where(apart, count, count > 0)
    if written.sum() * (_ROW_BYTES + _CELL_BYTES * len(sample.names)) > memory_bytes():
        raise DataError(
            f"A replicate of {written.sum():,.0f} rows does not fit in this machine's memory. "
            "Give smaller counts."
        )
    times = written.astype(np.int64)
    rows = np.repeat(np.arange(len(times)), times)
    copy = np.arange(len(rows)) - (np.cumsum(times) - times)[rows]
    frequencies = np.where(apart, 1.0, count)
    if sample.frequencies is not None and population.cluster is not None:
        frequencies *= sample.frequencies

    def regrouped(groups: Groups, own: Bools) -> Groups:
        pairs = groups.codes[rows].astype(np.int64) * times.max() + copy * own[rows]
        keys, codes = np.unique(pairs, return_inverse=True)
        return Groups(groups.name, codes, pd.RangeIndex(len(keys)))

    return sample.take(
        rows,
        _columns(model, rows),
        frequencies=frequencies[rows],
        strata=None if sample.strata is None else regrouped(sample.strata, private[0]),
        cluster=None,
        frailties=tuple(
            replace(frailty, groups=regrouped(frailty.groups, own))
            for frailty, own in zip(sample.frailties, private[1:], strict=True)
        ),
    )


def _columns(model: Fitted, rows: Ints) -> ArrayMatrix:
    """The design as it was fitted. It is centred, which changes no coefficient."""
    columns = model.objective.matrix
    return ArrayMatrix(columns.x[columns.position[rows], : columns.width])
