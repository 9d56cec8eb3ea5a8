"""Sums over pairs of entries in a sequence, without visiting the pairs.

Each entry has a weight as a `case` and a weight as a `control`. A pair is a control and a later
case, and weighs their product. An entry's *share* is the weight of all the pairs that it is in, so
the shares add up to twice the total.
"""

import numpy as np

from coxjax._typing import Bools, Floats, Ints

_CACHED = 1 << 14  # a sequence this long stays in the cache through all its levels


def rising_shares(rank: Ints, case: Floats, control: Floats) -> Floats:
    """Shares in the pairs whose case outranks its control. `rank` is a permutation of 0, 1, ...

    The ranks of a pair first differ in one bit. So each level counts the pairs across one bit and
    then parts the entries by it, keeping their order: log2(n) passes in all.
    """
    n = len(rank)
    if n <= _CACHED:
        return _level_by_level(rank, case, control)
    half = 1 << ((n - 1).bit_length() - 1)
    high = rank >= half
    shares = _across(high, case, control)
    for part in (np.flatnonzero(~high), np.flatnonzero(high)):
        shares[part] += rising_shares(rank[part] & (half - 1), case[part], control[part])
    return shares


def _level_by_level(rank: Ints, case: Floats, control: Floats) -> Floats:
    """Padded to a power of two, all the parts of a level have one length and form a matrix."""
    n = len(rank)
    size = 1 << (n - 1).bit_length()
    by_rank = np.zeros((2, size))
    by_rank[:, rank] = case, control
    shares, current = np.zeros(size), np.concatenate([rank, np.arange(n, size)])
    while size > 1:
        parts = current.reshape(-1, size)
        size >>= 1
        high = parts & size != 0
        shares[parts] += _across(high, by_rank[0].take(parts), by_rank[1].take(parts))
        current = current.take(np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)]))
    return shares[rank]


def _across(high: Bools, case: Floats, control: Floats) -> Floats:
    """Shares in the pairs of a low control and a high case, along the last axis."""
    case, control = case * high, control * ~high
    later = np.cumsum(case[..., ::-1], axis=-1)[..., ::-1]
    return case * np.cumsum(control, axis=-1) + control * later


def all_shares(new_group: Bools, new_run: Bools, case: Floats, control: Floats) -> Floats:
    """Shares in the pairs that lie within one group but not within one of its runs."""
    (group_lo, group_hi), (run_lo, run_hi) = _bounds(new_group), _bounds(new_run)
    cases, controls = _running(case), _running(control)
    earlier, later = controls[run_lo] - controls[group_lo], cases[group_hi] - cases[run_hi]
    return case * earlier + control * later


def total_within(new_run: Bools, case: Floats, control: Floats, own: Floats) -> float:
    """The weight of the unordered pairs within runs. `own` is each entry's pair with itself."""
    begins = np.flatnonzero(new_run)
    cases, controls, own = (np.add.reduceat(values, begins) for values in (case, control, own))
    return float(np.sum(cases * controls - own)) / 2


def _bounds(new: Bools) -> tuple[Ints, Ints]:
    """Where each entry's run begins and ends, given the entries that begin one."""
    edges = np.append(np.flatnonzero(new), len(new))
    lengths = np.diff(edges)
    return np.repeat(edges[:-1], lengths), np.repeat(edges[1:], lengths)


def _running(values: Floats) -> Floats:
    """The sum of the entries before each position, the end included."""
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, out=sums[1:])
    return sums


def dense_ranks(values: Ints | Floats) -> Ints:
    """0 for the smallest value, 1 for the next, and so on. Only equal values share a rank."""
    return np.unique(values, return_inverse=True)[1]
