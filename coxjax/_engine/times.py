"""Sorting times, and deciding which of them are tied."""

from typing import NamedTuple

import numpy as np

from coxjax._typing import Bools, Floats, Ints

_EPS = float(np.finfo(np.float64).eps)
_RELATIVE = 1e-10  # leaves room for subtracting two numbers 1e5 times as large as their difference
_CUT = 0.381966  # no tie reaches across this fraction, so no two whole numbers are ever joined


class Ordering(NamedTuple):
    """Rows by stratum, and from late to early within each."""

    row: Ints  # the input row at each position
    time: Floats  # tied times are made equal
    stratum: Ints | None
    new_time: Bools  # this position begins a new time, or a new stratum


def _sort_keys(keys: np.ndarray, index_bits: int) -> Ints:
    """A stable argsort of small unsigned keys, which are overwritten.

    Sorting keys with their positions packed below them is several times as fast as argsort.
    """
    keys <<= np.uint64(index_bits)
    keys |= np.arange(len(keys), dtype=np.uint64)
    keys.sort()
    keys &= np.uint64((1 << index_bits) - 1)
    return keys.view(np.int64)


def stable_order(codes: Ints) -> Ints:
    """The stable argsort of group codes, which are not negative."""
    return _sort_keys(codes.astype(np.uint64), len(codes).bit_length())


def _descending(time: Floats) -> tuple[Ints, Floats]:
    index_bits = len(time).bit_length()
    bits = (time + 0.0).view(np.int64)  # adding 0 copies, and turns -0.0 into 0.0
    if bits.min() < 0:
        bits ^= (bits >> 63) & np.int64(2**63 - 1)
    keys = np.subtract(bits.max(), bits, out=bits).view(np.uint64)
    keys >>= np.uint64(max(int(keys.max()).bit_length() + index_bits - 64, 0))
    row = _sort_keys(keys, index_bits)
    time = time.take(row)
    if (time[1:] > time[:-1]).any():  # times that differ only in the bits dropped above
        repair = np.argsort(-time, kind="stable")
        row, time = row[repair], time[repair]
    return row, time


def residue_limit(latest: float, earliest: float) -> float:
    """How far from 0 rounding alone can leave a time, among times with this range."""
    return min(16 * _EPS * max(abs(latest), abs(earliest)), _CUT)


def is_residue(largest: float, nearest: float) -> bool:
    """Whether the times within that limit are 0, given their size and the least of the others."""
    return nearest > 1e6 * largest


def _snap_to_zero(time: Floats) -> None:
    """Set rounding residue such as 0.3 - 0.1 - 0.2 to 0, if real times lie far from it."""
    limit = residue_limit(time[0], time[-1])
    rising = time[::-1]
    lo, hi = np.searchsorted(rising, -limit), np.searchsorted(rising, limit, side="right")
    others = np.abs(np.concatenate([rising[max(lo - 1, 0) : lo], rising[hi : hi + 1]]))
    if hi > lo and len(others) and is_residue(np.abs(rising[lo:hi]).max(), others.min()):
        rising[lo:hi] = 0.0


def near_ties(time: Floats, latest: float, earliest: float) -> Ints:
    """The places in a falling run of times where the next one differs, but only by rounding.

    Neighbours are tied within 1e-10 of their size, or of the data's range where that is less (as
    with timestamps), and always within a few units in the last place.
    """
    gap = time[:-1] - time[1:]
    near = np.flatnonzero((gap > 0) & (gap <= _RELATIVE * max(abs(latest), abs(earliest))))
    late, early = time[near], time[near + 1]
    size = np.abs(late)
    allowed = np.maximum(8 * _EPS * size, _RELATIVE * np.minimum(size, latest - earliest))
    return near[(gap[near] <= allowed) & (np.floor(late + _CUT) == np.floor(early + _CUT))]


def _merge_near_ties(time: Floats) -> Bools:
    """Give times that differ only by rounding one value, in place; mark where each time begins."""
    _snap_to_zero(time)
    new = np.ones(len(time), bool)
    np.greater(time[:-1], time[1:], out=new[1:])
    near = near_ties(time, time[0], time[-1])
    if len(near):
        new[near + 1] = False
        # The earliest stands for the rest. Only positions tied with the next one can change.
        tied = np.flatnonzero(~new[1:])
        last = np.flatnonzero(np.diff(tied, append=-1) != 1)
        time[tied] = np.repeat(time[tied[last] + 1], np.diff(last, prepend=-1))
    return new


def order_times(time: Floats, strata: Ints | None = None) -> Ordering:
    """Sort by stratum, then from late to early, and find the ties. The input is left as it is."""
    row, time = _descending(time)
    new_time = _merge_near_ties(time)
    if strata is None:
        return Ordering(row, time, None, new_time)
    stratum = strata.take(row)
    within = stable_order(stratum)
    row, time, stratum = row.take(within), time.take(within), stratum.take(within)
    new_time[1:] = (time[1:] != time[:-1]) | (stratum[1:] != stratum[:-1])
    return Ordering(row, time, stratum, new_time)
