"""Variances of Aalen-Johansen estimates: Greenwood's, and the infinitesimal jackknife.

A unit's influence U on the probabilities obeys U ← U·T − e·A at each step. T is the transition
matrix, e the unit's weight at risk in each source state, and A holds each source's `share` times
its row of T − I. So z = (U, e) changes by a matrix that all units have in common, apart from jumps
where the unit's own rows begin and end. The sum of z′z over units then follows one recurrence,
corrected at those jumps, and no table of units by times is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coxjax._curves.running import order_by, sums_by
from coxjax._engine.times import stable_order
from coxjax._states.aalen_chain import Chain, Stays
from coxjax._states.scans import Products, recurrence, sandwiched
from coxjax._typing import Floats, Ints

_BLOCK = 1 << 18  # cells of the matrices that are worked on at once


def variances(chain: Chain, robust: bool) -> Floats:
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
