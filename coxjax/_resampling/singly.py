"""Replicates one at a time: each is an ordinary fit to the drawn rows, of any family.

Whatever the fit estimated is estimated again: each θ, and Fine and Gray's censoring curve.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._design.matrix import ArrayMatrix
from coxjax._design.sample import Sample
from coxjax._errors import DataError
from coxjax._inference.fitted import Fitted
from coxjax._limits import memory_bytes
from coxjax._penalties import fitting
from coxjax._resampling.population import Population
from coxjax._tables.factors import Groups
from coxjax._typing import Bools, Floats, Ints

_ROW_BYTES, _CELL_BYTES = 400, 24  # what a fit needs


class Refit(NamedTuple):
    coef: Floats
    thetas: Floats


def thetas(model: Fitted) -> pd.Series:
    """The θ of each term that has one."""
    terms = model.penalties.terms
    found = {term.label: term.theta for term in terms if not np.isnan(term.theta)}
    return pd.Series(list(found.values()), pd.Index(list(found), dtype=str), dtype=float)


def refit(population: Population, counts: np.ndarray, as_weights: bool) -> Refit | None:
    """The fit to these counts of the units, or None if it has no finite maximum or no θ."""
    model = population.model
    if not counts[population.unit][model.sample.event].any():
        return None
    sample = (_reweighted if as_weights else _repeated)(population, counts)
    own, options = model.penalties, model.options.for_refits()
    try:
        objective = _engine.objective_for(sample, model.objective.family, by_position=options.firth)
        start = None if own.terms else model.estimate.coef
        _, estimate, penalised = fitting.fit(objective, options, start)
    except DataError:  # it overflowed, or a term cannot have its degrees of freedom
        return None
    if not estimate.converged or (estimate.redundant != model.estimate.redundant).any():
        return None
    found = penalised or own
    if found.failures and not own.failures:
        return None
    pairs = zip(found.terms, own.terms, strict=True)
    return Refit(estimate.coef, np.array([t.theta for t, old in pairs if not np.isnan(old.theta)]))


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

    def taken(values: Floats | None) -> Floats | None:
        return None if values is None else values[rows]

    def regrouped(groups: Groups, own: Bools) -> Groups:
        pairs = groups.codes[rows].astype(np.int64) * times.max() + copy * own[rows]
        keys, codes = np.unique(pairs, return_inverse=True)
        return Groups(groups.name, codes, pd.RangeIndex(len(keys)))

    return replace(
        sample,
        x=_columns(model, rows),
        stop=sample.stop[rows],
        event=sample.event[rows],
        start=taken(sample.start),
        offset=taken(sample.offset),
        weights=taken(sample.weights),
        frequencies=frequencies[rows],
        strata=None if sample.strata is None else regrouped(sample.strata, private[0]),
        cluster=None,
        index=sample.index[rows],
        competing=None if sample.competing is None else sample.competing[rows],
        varying=tuple(
            replace(term, values=partial(_of_rows, term.values, rows)) for term in sample.varying
        ),
        frailties=tuple(
            replace(frailty, groups=regrouped(frailty.groups, own))
            for frailty, own in zip(sample.frailties, private[1:], strict=True)
        ),
    )


def _of_rows(values: Callable[..., Floats], rows: Ints, own: Ints, *times: Any) -> Floats:
    return values(rows[own], *times)


def _columns(model: Fitted, rows: Ints) -> ArrayMatrix:
    """The design as it was fitted. It is centred, which changes no coefficient."""
    columns = model.objective.matrix
    return ArrayMatrix(columns.x[columns.position[rows], : columns.width])
