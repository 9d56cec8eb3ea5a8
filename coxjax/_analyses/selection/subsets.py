"""The subsets of terms with the highest score statistic at zero, by trying them all.

The score U and its variance V at zero do not depend on the subset S, so the statistic
U_S′·V_SS⁻¹·U_S needs no further pass over the data.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from coxjax._analyses.selection.candidates import Candidates, Chosen
from coxjax._analyses.selection.holding import redundant_among, reference
from coxjax._engine.fitting import redundant_columns
from coxjax._fitted.distributions import usable
from coxjax._fitted.variance import score_variance
from coxjax._typing import Bools, Floats, Ints

MAX_SUBSETS = 2**21
MAX_WORK = 2e10  # the sum over the subsets of the cube of their number of columns
_CELLS = 1 << 18  # of the matrices eliminated together, so that they stay in cache
_REPEATED = 1e-10  # a column that keeps less of its variance repeats the others in its subset


class Candidate(NamedTuple):
    """Some terms, the forced ones included, and their global score test."""

    size: int  # without the forced terms
    chosen: Chosen
    statistic: float
    df: int


def count_subsets(candidates: Candidates, forced: Chosen, max_size: int) -> int:
    """How many subsets have up to `max_size` terms besides the forced. Too many are refused."""
    free = candidates.all - forced
    width = int(candidates.columns(free).sum()) / max(len(free), 1)
    count, work = 0, 0.0
    for size in range(max_size + 1):
        count += math.comb(len(free), size)
        work += math.comb(len(free), size) * (size * width) ** 3
        if count > MAX_SUBSETS or work > MAX_WORK:
            raise ValueError(
                f"{len(free):,} terms have too many subsets: the limit is {MAX_SUBSETS:,}, and "
                f"fewer if the terms have many columns. Pass max_size={size - 1}, force some "
                "terms, or use stepwise or coxnet."
            )
    return count


def best_subsets(
    candidates: Candidates,
    forced: Chosen,
    best: int,
    max_size: int,
    on_batch: Callable[[int], None],
) -> list[Candidate]:
    """The `best` few of each size, in order of size and then of merit."""
    free = np.array(sorted(candidates.all - forced), dtype=int)
    terms = candidates.model.sample.terms
    widths = np.array([len(terms[place].columns) for place in free], dtype=int)
    bordered, floor = _bordered(candidates)
    fixed = candidates.columns(forced)
    order = np.concatenate([np.flatnonzero(fixed), np.flatnonzero(~fixed), [len(fixed)]])
    bordered, first = bordered[np.ix_(order, order)], int(fixed.sum())
    forced_df = int(_eliminate(bordered[:, :, None], first, floor)[0])
    bordered = bordered[first:, first:]
    needs = np.zeros((len(terms), len(terms)), bool)
    for place, needed in enumerate(candidates.needs):
        needs[place, list(needed)] = True
    needs = needs[np.ix_(free, free)]

    found = []
    for size in range(0 if forced else 1, max_size + 1):
        top: tuple[np.ndarray, ...] = np.zeros((0, size), int), np.zeros(0), np.zeros(0, int)
        for batch in _combinations(len(free), size, float(widths.mean()) if size else 0):
            valid = batch[_hierarchical(batch, needs)] if needs.any() else batch
            scored = valid, *_statistics(bordered, floor, widths, valid)
            members, statistics, ranks = map(np.concatenate, zip(top, scored, strict=True))
            kept = np.argsort(-statistics, kind="stable")[:best]
            top = members[kept], statistics[kept], ranks[kept]
            on_batch(len(batch))
        found += [
            Candidate(
                size, forced.union(free[own].tolist()), float(statistic), forced_df + int(rank)
            )
            for own, statistic, rank in zip(*top, strict=True)
        ]
    return found


def _bordered(candidates: Candidates) -> tuple[Floats, float]:
    """[[V, U], [U′, 0]] on the scale of correlations, and the least pivot that counts."""
    model, objective = candidates.model, candidates.model.objective
    information, squares = reference(model)
    varies = ~np.array(
        [redundant_columns(information[[j]][:, [j]], squares[[j]])[0] for j in range(len(squares))],
        dtype=bool,
    )
    point = objective.with_information(objective.at(np.zeros(len(varies))))
    variance = point.information
    if model.sandwich is not None:
        variance = score_variance(model.sample, objective, point.coef)
    assert variance is not None
    if not usable(variance[np.ix_(varies, varies)]):
        raise ValueError(
            "The score has no variance at zero. Look for extreme values in the offset."
        )
    scale = np.zeros(len(varies))
    scale[varies] = variance.diagonal()[varies] ** -0.5
    bordered = np.zeros((len(scale) + 1,) * 2)
    bordered[:-1, :-1] = variance * scale * scale[:, None]
    bordered[-1, :-1] = bordered[:-1, -1] = point.score * scale
    return bordered, _REPEATED if redundant_among(model, varies).any() else 0.0


def _combinations(count: int, size: int, width: float) -> Iterator[Ints]:
    """Every choice of `size` among `count` terms of this mean width, a batch at a time."""
    choices = itertools.combinations(range(count), size)
    length = max(int(_CELLS / (size * width + 1) ** 2), 1)
    while batch := list(itertools.islice(choices, length)):
        yield np.array(batch, dtype=int)


def _hierarchical(batch: Ints, needs: Bools) -> Bools:
    """The choices that hold every term that one of theirs needs."""
    held = needs[batch[:, :, None], batch[:, None, :]].sum(2)
    return np.asarray((held == needs.sum(1)[batch]).all(1))


def _statistics(bordered: Floats, floor: float, widths: Ints, batch: Ints) -> tuple[Floats, Ints]:
    """The statistic and the rank of each choice of terms. Those of one width go together."""
    starts, totals = np.cumsum(widths) - widths, widths[batch].sum(1)
    statistics, ranks = np.zeros(len(batch)), np.zeros(len(batch), int)
    for total in np.unique(totals):
        (alike,) = np.nonzero(totals == total)
        for rows in np.array_split(alike, min(len(alike) * total**2 // _CELLS + 1, len(alike))):
            terms = batch[rows].ravel()
            runs = widths[terms]
            columns = np.repeat(starts[terms] - (np.cumsum(runs) - runs), runs)
            columns += np.arange(len(columns))
            at = np.full((total + 1, len(rows)), len(bordered) - 1)
            at[:-1] = columns.reshape(len(rows), total).T
            matrices = bordered.take(at[:, None] * len(bordered) + at)
            ranks[rows] = _eliminate(matrices, total, floor)
            statistics[rows] = 0 - matrices[-1, -1]
    return statistics, ranks


def _eliminate(matrices: Floats, count: int, floor: float) -> Ints:
    """Gaussian elimination in place, of matrices stacked on the last axis. Returns their ranks.

    Once the first `count` columns are gone, the corner has lost their U′·V⁻¹·U.
    """
    ranks = np.zeros(matrices.shape[2], int)
    for j in range(count):
        pivot, row = matrices[j, j], matrices[j, j + 1 :]
        ranks += pivot > floor
        matrices[j + 1 :, j + 1 :] -= row[:, None] * (row / np.where(pivot > floor, pivot, np.inf))
    return ranks
