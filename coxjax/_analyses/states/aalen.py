"""The Aalen-Johansen estimate of the probability of each state, and its variances."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax._analyses.curves.running import order_by, sums_by
from coxjax._analyses.states.record import Observed, StateSet
from coxjax._analyses.states.response import (
    StateRows,
    history_order,
    refuse_repeated_subjects,
    tied_times,
)
from coxjax._analyses.states.scans import Products, recurrence, sandwiched
from coxjax._design import Groups, Sample
from coxjax._engine.counts import range_among, risk_ranges, weight_at_risk
from coxjax._engine.times import stable_order
from coxjax._errors import DataError, listing
from coxjax._limits import within_memory
from coxjax._typing import Bools, Floats, Ints

MAX_STATES = 50
MAX_CURVES = 10_000
MAX_CELLS = 50_000_000
_WEIGHT_RANGE = 1e5  # the jackknife adds and removes squared weights, which must not swamp others
_BLOCK = 1 << 18  # cells of the matrices that are worked on at once


class Stays(NamedTuple):
    """Rows of follow-up, with tied times made equal."""

    start: Floats
    stop: Floats
    state: Ints
    to: Ints  # equal to `state` if the row ends without a move
    weight: Floats  # of one copy
    copies: Floats  # how many independent units the row stands for; 1 within a cluster
    unit: Ints  # rows with the same code are dependent
    enters: Bools  # it does not carry on from an earlier row of the curve

    def take(self, rows: Ints) -> "Stays":
        return Stays._make(column[rows] for column in self)


@dataclass(frozen=True)
class Chain:
    """A step for each time at which a row moves. Place s is the stretch after s steps.

    Row i is at risk in the steps `entry[i]:exit[i]`. Only the `sources` are ever left.
    """

    stays: Stays
    size: int  # the number of states

    @cached_property
    def moves(self) -> Bools:
        return np.asarray(self.stays.to != self.stays.state)

    @cached_property
    def time(self) -> Floats:
        return np.unique(self.stays.stop[self.moves])

    @cached_property
    def sources(self) -> Ints:
        return np.unique(self.stays.state[self.moves])

    @cached_property
    def _range(self) -> tuple[Ints, Ints]:
        return range_among(self.time, self.stays.start, self.stays.stop)

    @property
    def entry(self) -> Ints:
        return self._range[0]

    @property
    def exit(self) -> Ints:
        return self._range[1]

    @cached_property
    def founders(self) -> Ints:
        """The rows whose states give the starting probabilities.

        They are all who enter, if they enter together, and else those at risk at the first step.
        """
        start = self.stays.start
        first = start == start.min()
        if len(self.time) and (self.stays.enters & ~first).any():
            first = (self.entry == 0) & (self.exit > 0)
        return np.flatnonzero(first)

    @cached_property
    def founding(self) -> Floats:
        """The founders' weight in each state."""
        rows = self.stays.take(self.founders)
        return sums_by(rows.state, rows.weight * rows.copies, self.size)

    @cached_property
    def flows(self) -> Floats:
        """(steps, sources, states): the weight at risk, by the state that it is in afterwards."""
        stays, steps, size = self.stays, len(self.time), self.size
        weight, flows = stays.weight * stays.copies, np.empty((steps, len(self.sources), size))
        for j, source in enumerate(self.sources):
            rows = np.flatnonzero(stays.state == source)
            moved = rows[self.moves[rows]]
            cells = (self.exit[moved] - 1) * size + stays.to[moved]
            flows[:, j] = sums_by(cells, weight[moved], steps * size).reshape(steps, size)
            last = self.exit[rows] - self.moves[rows]
            flows[:, j, source] = weight_at_risk(self.entry[rows], last, weight[rows], steps)
        return flows

    @cached_property
    def per_risk(self) -> Floats:
        """(steps, sources): one over the weight at risk, or 0 where there is none."""
        risk = self.flows.sum(axis=2)
        return np.asarray(np.divide(1, risk, out=np.zeros(risk.shape), where=risk > 0))

    @cached_property
    def matrices(self) -> Floats:
        """(steps, states, states): the transition probabilities. An unobserved state keeps all."""
        matrices = np.tile(np.eye(self.size), (len(self.time), 1, 1))
        risk = self.flows.sum(axis=2, keepdims=True)
        matrices[:, self.sources] = np.divide(
            self.flows, risk, out=matrices[:, self.sources], where=risk > 0
        )
        return matrices

    @cached_property
    def probability(self) -> Floats:
        """(places, states)."""
        first = self.founding[None] / self.founding.sum()
        nothing = np.zeros((len(self.time), 1, self.size))
        values = np.vstack([first, recurrence(first, self.matrices, nothing)[:, 0]])
        return np.asarray(values / values.sum(axis=1, keepdims=True))

    @cached_property
    def share(self) -> Floats:
        """(steps, sources): the probability that one unit of weight at risk carries."""
        return np.asarray(self.probability[:-1, self.sources] * self.per_risk)

    def emptied(self) -> Ints:
        """The steps at which a state loses all its probability, though others enter it later."""
        stays, latest = self.stays, np.zeros(self.size, np.int64)
        late = stays.enters & (self.exit > self.entry)
        np.maximum.at(latest, stays.state[late], self.entry[late])
        left = self.matrices[:, self.sources, self.sources]
        early = np.arange(len(self.time))[:, None] < latest[self.sources]
        return np.flatnonzero((early & (left == 0) & (self.share > 0)).any(axis=1))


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
        se = np.sqrt(_variances(chain, robust))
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


def _variances(chain: Chain, robust: bool) -> Floats:
    """(places, states): the variance of each probability."""
    if robust:
        values = _jackknife(chain)
    else:
        values = _running(chain.matrices, _initial(chain), lambda part: _multinomial(chain, part))
    certain = (chain.probability == 0) | (chain.probability == 1)
    values = np.where(certain, 0.0, np.maximum(values, 0.0))
    return np.where(certain, 0.0, np.nan) if robust and _alone(chain.stays) else values


def _alone(stays: Stays) -> bool:
    return bool((stays.unit == stays.unit[0]).all() and stays.copies[0] == 1)


def _running(steps: Floats, first: Floats, terms: Callable[[slice], Floats]) -> Floats:
    """The states' part of the diagonal of V ← M′VM + terms, where M is a step made square."""
    count, width, size = steps.shape
    diagonals, length = [first.diagonal()[None, :size]], max(_BLOCK // width**2, 1)
    for lo in range(0, count, length):
        part = slice(lo, min(lo + length, count))
        matrices = np.tile(np.eye(width), (part.stop - lo, 1, 1))
        matrices[:, :, :size] = steps[part]
        block = recurrence(first, matrices, terms(part), sandwiched)
        diagonals.append(block.diagonal(axis1=1, axis2=2)[:, :size].copy())
        first = block[-1]
    return np.vstack(diagonals)


def _initial(chain: Chain) -> Floats:
    first = chain.probability[0]
    return np.asarray((np.diag(first) - np.outer(first, first)) / chain.founding.sum())


def _multinomial(chain: Chain, part: slice) -> Floats:
    """The variance that each step adds, if those at risk choose their next states independently."""
    rows = chain.matrices[part, chain.sources]
    scaled = rows * (chain.share[part] * chain.probability[part, chain.sources])[:, :, None]
    terms, states = -scaled.swapaxes(1, 2) @ rows, np.arange(chain.size)
    terms[:, states, states] = (scaled * (1 - rows)).sum(axis=1)
    return np.asarray(terms)


def _drift(chain: Chain) -> Floats:
    """(steps, sources, states): -A, the change in influence of a unit of weight that stays."""
    change = np.eye(chain.size)[chain.sources] - chain.matrices[:, chain.sources]
    return np.asarray(change * chain.share[:, :, None])


def _own_jumps(chain: Chain) -> tuple[Floats, Floats]:
    """Each row's direct influence: on the starting probabilities, and through its own move."""
    stays, eye = chain.stays, np.eye(chain.size)
    first, last = np.zeros((2, len(stays.stop), chain.size))
    rows = chain.founders
    first[rows] = (eye[stays.state[rows]] - chain.probability[0]) / chain.founding.sum()
    rows = np.flatnonzero(chain.moves)
    share = chain.share[chain.exit[rows] - 1, np.searchsorted(chain.sources, stays.state[rows])]
    last[rows] = (eye[stays.to[rows]] - eye[stays.state[rows]]) * share[:, None]
    return first * stays.weight[:, None], last * stays.weight[:, None]


def _jackknife(chain: Chain) -> Floats:
    """A unit's influence U on the probabilities obeys U ← U·T − e·A at each step.

    T is the transition matrix, e the unit's weight at risk in each source state, and A holds each
    source's `share` times its row of T − I. So z = (U, e) changes by a matrix that all units have
    in common, apart from jumps where the unit's own rows begin and end. The sum of z′z over units
    then follows one recurrence, corrected at those jumps, and needs no table of units by times.
    """
    stays, size = chain.stays, chain.size
    steps = np.concatenate([chain.matrices, _drift(chain)], axis=1)
    jumps, place, row = _unit_jumps(chain)
    after = Products(steps).accumulate(jumps, place, stays.unit[row])
    order = stable_order(place)
    bounds = np.searchsorted(place[order], np.arange(len(steps) + 2))
    width = size + len(chain.sources)

    def corrections(lo: int, hi: int) -> Floats:
        """The change in the sum of z′z at the places `lo:hi`."""
        chosen = order[bounds[lo] : bounds[hi]]
        jump, where = jumps[chosen], place[chosen] - lo
        middle = (after[chosen] - jump / 2) * stays.copies[row[chosen], None]
        half = np.empty((hi - lo, width, width))
        for a, b in np.ndindex(width, width):
            half[:, a, b] = sums_by(where, middle[:, a] * jump[:, b], hi - lo)
        return half + half.swapaxes(1, 2)

    return _running(steps, corrections(0, 1)[0], lambda s: corrections(s.start + 1, s.stop + 1))


def _unit_jumps(chain: Chain) -> tuple[Floats, Ints, Ints]:
    """The jumps of z by unit and place, with their places and one of the unit's rows."""
    stays, (first, last) = chain.stays, _own_jumps(chain)
    exposure = (stays.state[:, None] == chain.sources) * stays.weight[:, None]
    place = np.concatenate([chain.entry, chain.exit])
    order = order_by(np.tile(stays.unit, 2), place)
    place, row = place[order], order % len(first)
    new = np.flatnonzero(np.diff(place, prepend=-1) | np.diff(stays.unit[row], prepend=-1))
    jumps = np.block([[first, exposure], [last, -exposure]]).take(order, axis=0)
    return np.add.reduceat(jumps, new), place[new], row[new]


@dataclass(frozen=True)
class AreaVariance:
    """The rows of each curve, kept for the errors of the time in each state."""

    stays: tuple[Stays, ...]
    size: int
    robust: bool

    def area_variance(self, curve: int, origin: float, tau: float) -> Floats:
        """For each state, the variance of the area under one curve from `origin` to `tau`."""
        chain = Chain(self.stays[curve], self.size)
        lengths = np.diff(np.concatenate([[origin], np.minimum(chain.time, tau), [tau]]))
        # ahead[s, j, k]: the time still to be spent in k by one who is in j at the start of place s
        own = lengths[::-1, None, None] * np.eye(self.size)
        backwards = recurrence(own[0], chain.matrices[::-1].swapaxes(1, 2), own[1:])
        ahead = np.concatenate([own[:1], backwards])[::-1].swapaxes(1, 2)
        if not self.robust:
            terms = np.concatenate([[_initial(chain)], _multinomial(chain, slice(len(chain.time)))])
            return np.asarray(np.maximum(((terms @ ahead) * ahead).sum(axis=(0, 1)), 0.0))
        stays = chain.stays
        if _alone(stays):
            return np.full(self.size, np.nan)
        first, last = _own_jumps(chain)
        influence = first @ ahead[0]
        for state in range(self.size):
            influence += last[:, state, None] * ahead[chain.exit, state]
        drift = np.cumsum(np.pad(_drift(chain) @ ahead[1:], ((1, 0), (0, 0), (0, 0))), axis=0)
        for j, source in enumerate(chain.sources):
            rows = np.flatnonzero(stays.state == source)
            total = drift[chain.exit[rows], j] - drift[chain.entry[rows], j]
            influence[rows] += stays.weight[rows, None] * total
        unit = np.unique(stays.unit, return_inverse=True)[1]
        influence *= np.sqrt(stays.copies)[:, None]
        return np.array([np.square(sums_by(unit, column)).sum() for column in influence.T])
