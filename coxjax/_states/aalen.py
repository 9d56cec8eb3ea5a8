"""The Aalen-Johansen estimate of the probability of being in each state, for each group."""

import numpy as np
import pandas as pd

from coxjax._curves.running import sums_by
from coxjax._design import Groups, Sample
from coxjax._engine.counts import risk_ranges
from coxjax._engine.times import stable_order
from coxjax._errors import DataError, listing
from coxjax._limits import within_memory
from coxjax._states.aalen_chain import Chain, Stays
from coxjax._states.aalen_errors import AreaVariance, variances
from coxjax._states.paths import history_order, refuse_repeated_subjects, tied_times
from coxjax._states.record import Observed, StateSet
from coxjax._states.response import StateRows
from coxjax._typing import Bools, Floats, Ints

MAX_STATES = 50
MAX_CURVES = 10_000
MAX_CELLS = 50_000_000
_WEIGHT_RANGE = 1e5  # the jackknife adds and removes squared weights, which must not swamp others


def estimate(
    sample: Sample,
    groups: Groups | None,
    rows: StateRows,
    *,
    robust: bool,
    conf_type: str,
    level: float,
    time_label: str,
) -> tuple[StateSet, list[str]]:
    """A curve for each group, and any doubts about them."""
    size = len(rows.states)
    labels = pd.Index(["all"]) if groups is None else groups.labels
    group = (
        np.zeros(len(sample.stop), np.int64) if groups is None else groups.codes.astype(np.int64)
    )
    _check_size(len(group), len(labels), rows)
    stays, leaves = _stays(sample, rows, group, robust)
    origin = 0.0 if sample.start is None else min(0.0, float(stays.start.min()))

    parts, kept, firsts, doubts = [], [], [], []
    for label, chosen in zip(labels, _members(group), strict=True):
        chain = Chain(stays.take(chosen), size)
        _check_steps(chain)
        se = np.sqrt(variances(chain, robust))
        time, events, censored = _counts(chain, leaves[chosen])
        place = np.searchsorted(chain.time, time, side="right")
        parts.append((time, chain.probability[place], se[place], events, censored))
        firsts.append((chain.probability[0].copy(), se[0].copy()))
        kept.append(chain.stays)
        if sample.start is not None and len(emptied := chain.emptied()):
            doubts.append((label, chain.time[emptied[0]]))

    time, probability, se, events, censored = map(np.concatenate, zip(*parts, strict=True))
    initial, initial_se = map(np.array, zip(*firsts, strict=True))
    cell = group * size + stays.state
    used = np.bincount(cell, minlength=len(labels) * size) > 0
    pool = np.where(used, np.cumsum(used) - 1, -1)
    start = None if sample.start is None else stays.start
    risk = risk_ranges(stays.stop, start, pool[cell]).number_at_risk(stays.weight * stays.copies)
    n = _subjects(sample, rows.subjects, group)
    record = StateSet(
        labels=labels,
        states=rows.states,
        edges=np.cumsum([0, *(len(part[0]) for part in parts)]),
        time=time,
        probability=probability,
        se=se,
        initial=initial,
        origin=np.full(len(labels), origin),
        conf_type=conf_type,
        level=level,
        time_label=time_label,
        title="Aalen-Johansen state probabilities",
        initial_se=initial_se,
        observed=Observed(n, events, censored, risk, pool.reshape(-1, size)),
        errors=AreaVariance(tuple(kept), size, robust),
    )
    return record, _doubts(doubts, stays, robust)


def _members(group: Ints) -> list[Ints]:
    return np.split(stable_order(group), np.cumsum(np.bincount(group))[:-1])


def _stays(sample: Sample, rows: StateRows, group: Ints, robust: bool) -> tuple[Stays, Bools]:
    """The rows, and which of them are not carried on by another in the same curve."""
    n, subjects = len(group), rows.subjects
    refuse_repeated_subjects(sample, subjects)
    start, stop = tied_times(sample)
    weight = np.ones(n) if sample.weights is None else sample.weights
    copies = np.ones(n) if sample.frequencies is None else sample.frequencies
    enters, leaves = np.ones((2, n), bool)
    if subjects is not None:
        order = history_order(subjects, stop)
        a, b = order[:-1], order[1:]
        joined = (subjects.codes[a] == subjects.codes[b]) & (stop[a] == start[b])
        joined &= group[a] == group[b]
        leaves[a[joined]] = enters[b[joined]] = False
    with np.errstate(over="ignore"):
        if not 1e-100 < (weight * copies).sum() < 1e100:
            raise DataError("The weights are too large or too small. Scale them by a constant.")
    if not robust or sample.cluster is not None:
        weight, copies = weight * copies, np.ones(n)
    unit = np.arange(n) if sample.cluster is None else sample.cluster.codes
    to = np.where(rows.target < 0, rows.current, rows.target)
    return Stays(start, stop, rows.current, to, weight, copies, unit, enters), leaves


def _counts(chain: Chain, leaves: Bools) -> tuple[Floats, Floats, Floats]:
    """The times of moves and censorings, and their weights by the state that they lead to."""
    rows = np.flatnonzero(chain.moves | leaves)
    stays = chain.stays
    time, place = np.unique(stays.stop[rows], return_inverse=True)
    cell = (chain.moves[rows] * len(time) + place) * chain.size + stays.to[rows]
    counts = sums_by(cell, (stays.weight * stays.copies)[rows], 2 * len(time) * chain.size)
    censored, events = counts.reshape(2, len(time), chain.size)
    return time, events, censored


def _subjects(sample: Sample, subjects: Groups | None, group: Ints) -> Floats:
    if subjects is None:
        return np.bincount(group, sample.frequencies).astype(np.float64)
    count = len(subjects.labels)
    return np.bincount(pd.unique(group * count + subjects.codes) // count).astype(np.float64)


def _check_size(n: int, curves: int, rows: StateRows) -> None:
    size = len(rows.states)
    if size > MAX_STATES:
        raise DataError(
            f"`{rows.name}` gives {size:,} states ({listing(rows.states)}), but the limit is "
            f"{MAX_STATES}. Check that it holds the state in which each row ends."
        )
    if curves > MAX_CURVES:
        raise DataError(
            f"The formula makes {curves:,} groups, but the limit is {MAX_CURVES:,}. Cut a "
            "continuous variable into a few ranges."
        )
    if n * size > (most := within_memory(MAX_CELLS, 16)):
        raise DataError(
            f"{n:,} rows times {size} states is more than the limit of {most:,}. Merge some "
            "states, or estimate one group at a time."
        )


def _check_steps(chain: Chain) -> None:
    if len(chain.time) * chain.size**2 > (most := within_memory(MAX_CELLS, 16)):
        raise DataError(
            f"{len(chain.time):,} event times, times the square of {chain.size} states, is more "
            f"than the limit of {most:,}. Round the times, or merge some states."
        )


def _doubts(emptied: list[tuple[object, float]], stays: Stays, robust: bool) -> list[str]:
    doubts = []
    if emptied:
        doubts.append(
            f"All those at risk in a state leave it at time {emptied[0][1]:g}, before others have "
            f"entered, so its probability falls to 0 (curve {listing([x for x, _ in emptied])}). "
            "Start follow-up later, when more are at risk."
        )
    if robust and stays.weight.max() > _WEIGHT_RANGE * stays.weight.min():
        doubts.append(
            f"The weights span more than a factor of {_WEIGHT_RANGE:,.0f}, so rounding may spoil "
            "the standard errors once the heaviest rows have left. Trim the weights."
        )
    return doubts
