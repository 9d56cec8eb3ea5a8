"""Runs of neighbouring entries: making them, finding them, and summing within them."""

from itertools import pairwise

import numpy as np

from coxjax._engine.times import stable_order
from coxjax._typing import Bools, Floats, Ints

_LONG = 500  # from this mean length on, a NumPy call per run is the fastest way


def order_by(group: Ints, rank: Ints) -> Ints:
    """The order by group and then by rank, neither of them negative. Ties keep their order."""
    width = int(rank.max(initial=0)) + 1
    if ((int(group.max(initial=0)) + 1) * width).bit_length() + len(rank).bit_length() <= 64:
        return stable_order(group.astype(np.int64, copy=False) * width + rank)
    order = stable_order(rank)
    return order[stable_order(group[order])]


def run_starts(*keys: Ints) -> Bools:
    """Mark the first of each run of rows that agree in every key."""
    first = np.zeros(len(keys[0]), bool)
    first[:1] = True
    for key in keys:
        first[1:] |= key[1:] != key[:-1]
    return first


def run_heads(first: Bools) -> Ints:
    """For each row, the position of the latest marked row."""
    return np.maximum.accumulate(np.where(first, np.arange(len(first)), 0))


def accumulate_runs(operation: np.ufunc, values: Floats, edges: Ints) -> Floats:
    """`operation.accumulate` within each run `edges[k]:edges[k + 1]`; the runs cover `values`.

    No run sees another's rounding. Many short runs of similar length become the rows of a matrix.
    """
    lengths = np.diff(edges)
    if len(values) and (lengths == lengths[0]).all():
        return np.asarray(operation.accumulate(values.reshape(len(lengths), -1), axis=1)).ravel()
    result = np.empty(len(values))
    if len(lengths) * _LONG <= len(values):
        for lo, hi in pairwise(edges.tolist()):
            operation.accumulate(values[lo:hi], out=result[lo:hi])
        return result
    classes = np.frexp(lengths)[1]
    for size in np.unique(classes[lengths > 0]):
        runs = np.flatnonzero(classes == size)
        steps = np.arange(lengths[runs].max())
        places, inside = edges[runs, None] + steps, steps < lengths[runs, None]
        totals = operation.accumulate(values.take(places, mode="clip"), axis=1)
        result[places[inside]] = totals[inside]
    return result


def sums_so_far(values: Floats, edges: Ints) -> Floats:
    """The sum of each value and those before it in its run."""
    return accumulate_runs(np.add, values, edges)


def sums_to_come(values: Floats, edges: Ints) -> Floats:
    """The sum of each value and those after it in its run."""
    return accumulate_runs(np.add, values[::-1], edges[-1] - edges[::-1])[::-1]


def sums_by(codes: Ints, values: Floats, size: int = 0) -> Floats:
    """The sum of the values with each code, for at least `size` codes."""
    return np.asarray(np.bincount(codes, values, size), np.float64)
