"""State probabilities from jumps in the hazards of transitions, and their delta-method variance.

At an event time the probabilities p become p·exp(A), where A holds the jumps off its diagonal and
has rows that sum to 0. Errors in p are carried forward by the same matrices.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coxjax._states.scans import recurrence, sandwiched
from coxjax._typing import Floats, Ints

_CHUNK_CELLS = 1 << 18
_DEGREE = 12  # of the Taylor series, which is exact to rounding for a norm of 1/4


class Jumps(NamedTuple):
    """One entry for each transition at each of its baseline's event times, by `step`."""

    step: Ints  # the event time, counted from 0 without gaps
    origin: Ints
    target: Ints
    size: Floats
    source: Ints  # the baseline's jump. Transitions that share one share its error
    variance: Floats  # of log(size), for known coefficients
    slope: Callable[[slice], Floats]  # of log(size), in parameters whose errors are standard normal


def flow(start: Floats, jumps: Jumps, width: int) -> tuple[Floats, Floats]:
    """The probabilities after each step and their standard errors, both steps by states."""
    states = len(start)
    steps = int(jumps.step[-1]) + 1 if len(jumps.step) else 0
    probability, variance = np.empty((2, steps, states))
    p, spread, gradient = start[:, None], np.zeros((states, states)), np.zeros((states, width))
    room = max(_CHUNK_CELLS // (states * (4 * states + width)), 1)
    first_entry = np.searchsorted(jumps.step, np.arange(steps + 1))
    lo = 0
    while lo < steps:
        hi = max(int(np.searchsorted(first_entry, first_entry[lo] + room, "right")) - 1, lo + 1)
        part, begins = slice(first_entry[lo], first_entry[hi]), first_entry[lo:hi] - first_entry[lo]
        step = jumps.step[part] - lo
        moves, changes = _exponentials(jumps, part, begins, states)

        ps = recurrence(p, moves, np.zeros((hi - lo, states, 1)), _on_columns)
        shift = changes @ np.concatenate([p[None], ps[:-1]])[step]  # of p, per unit of log(size)
        _, first, source = np.unique(jumps.source[part], return_index=True, return_inverse=True)
        joint = np.zeros((len(first), states, 1))
        np.add.at(joint, source, shift)
        noise = np.zeros((hi - lo, states, states))
        weight = jumps.variance[part][first, None, None]
        np.add.at(noise, step[first], weight * joint * joint.swapaxes(1, 2))
        spreads = recurrence(spread, moves, noise, sandwiched)
        pull = np.add.reduceat(shift * jumps.slope(part)[:, None], begins)
        gradients = recurrence(gradient, moves, pull, _on_columns)

        probability[lo:hi] = ps[..., 0]
        variance[lo:hi] = spreads.diagonal(axis1=1, axis2=2) + (gradients**2).sum(2)
        p, spread, gradient, lo = ps[-1], spreads[-1], gradients[-1], hi
    return probability.clip(0, 1), np.sqrt(np.maximum(variance, 0))


def _exponentials(jumps: Jumps, part: slice, begins: Ints, states: int) -> tuple[Floats, Floats]:
    """exp(A) for each step, and its transpose's derivative in the log of each jump.

    The series is scaled and squared here because SciPy takes a batch one matrix at a time.
    """
    step = jumps.step[part] - jumps.step[part.start]
    size, origin, entry = jumps.size[part], jumps.origin[part], np.arange(len(step))
    halvings = np.maximum(np.frexp(8 * np.add.reduceat(size, begins))[1], 0)[step]
    own = np.zeros((len(step), states, states))
    own[entry, jumps.target[part], origin] = np.ldexp(size, -halvings)
    own[entry, origin, origin] -= np.ldexp(size, -halvings)
    whole, identity = np.add.reduceat(own, begins)[step], np.eye(states)
    value, change = identity + whole / _DEGREE, own / _DEGREE
    for k in range(_DEGREE - 1, 0, -1):
        value, change = identity + whole @ value / k, (own @ value + whole @ change) / k
    for done in range(halvings.max()):
        at = np.flatnonzero(halvings > done)
        v, c = value[at], change[at]
        value[at], change[at] = v @ v, v @ c + c @ v
    return value[begins].swapaxes(1, 2), change


def _on_columns(columns: Floats, matrix: Floats) -> Floats:
    """Each column carried forward as a row vector of probabilities would be."""
    return matrix.swapaxes(-1, -2) @ columns
