"""What a streamed fit finds by further passes: the sandwich, the baseline and the counts by time.

The last two have an entry for each distinct time, so their size is checked as they grow.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from coxjax._analyses.curves.running import accumulate_runs
from coxjax._engine import Estimate, Objective
from coxjax._engine.families.residuals import Baseline, block_jumps, relay_scores, uncentred
from coxjax._engine.threads import each, thread_count
from coxjax._engine.times import order_times
from coxjax._fitted.passes import Extent, FollowUp
from coxjax._fitted.variance import Sandwich, covariance_root, standardised, with_floor
from coxjax._limits import memory_bytes
from coxjax._streaming.backend import files_of, streamed
from coxjax._streaming.design import ScannedDesign
from coxjax._streaming.external_sort import group_sums
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.sorting import SortedChunk, sorted_chunks
from coxjax._typing import Floats, Ints

_COPIES = 6  # of a record, at the peak of making and using it


@dataclass(eq=False)
class FilePasses:
    """The `Passes` over Parquet files. Each record is kept, so that only its first use is slow."""

    design: ScannedDesign
    coef: Floats
    unit: float
    product_limit: None = field(default=None, init=False)
    _baselines: dict[str, Baseline] = field(default_factory=dict, init=False)
    _extent: Extent | None = field(default=None, init=False)
    _follow_up: FollowUp | None = field(default=None, init=False)

    def baseline(self, ties: str, with_mean: bool) -> Baseline:
        known = self._baselines.get(ties)
        if known is None or (with_mean and known.mean is None):
            with self.scratch() as scratch, streamed(self.design, ties, scratch) as objective:
                known = self._baselines[ties] = _baseline(objective, self.coef, with_mean)
        return known

    def extent(self) -> Extent:
        if self._extent is None:
            self._extent = _extent(self.design)
        return self._extent

    def follow_up(self) -> FollowUp:
        if self._follow_up is None:
            with self.scratch() as scratch:
                self._follow_up = _follow_up(self.design, scratch)
        return self._follow_up

    def scratch(self) -> Scratch:
        """A new folder, where the fit had its own."""
        return Scratch(self.design.scan.scratch)


def _baseline(objective: Objective, coef: Floats, with_mean: bool) -> Baseline:
    """The jumps under the likelihood's tie rule."""
    done = objective.running_sums.checked(coef)  # first, as it may change the blocks
    stored, width = files_of(objective).stored, objective.width if with_mean else 0
    event_times, edges = [], [0]
    for i in range(len(stored.blocks.parts)):
        event_times.append(stored.event_times(i))
        edges.append(edges[-1] + len(event_times[-1].place))
        _check_size(edges[-1], 6 + width)
    table, mean = np.empty((edges[-1], 3)), np.empty((edges[-1], width))

    def fill(i: int) -> None:
        own, means = block_jumps(done, i, with_mean)
        table[edges[i] : edges[i + 1]] = np.asarray(own)[event_times[i].place]
        if means is not None:
            mean[edges[i] : edges[i + 1]] = np.asarray(means)[event_times[i].place, :width]

    each(fill, np.flatnonzero(np.diff(edges)).tolist())
    stratum, time, events = (
        np.concatenate([getattr(own, name) for own in event_times])
        for name in ("stratum", "time", "events")
    )
    centres = stored.rows.centres, stored.rows.offset_centre
    return uncentred(stratum, time, events, table, mean if with_mean else None, coef, *centres)


def _extent(design: ScannedDesign) -> Extent:
    """From one reading of the times, with no sort."""
    first, last = np.inf, np.full(1 if design.strata is None else len(design.strata), -np.inf)
    for chunk in design.chunks(x=False):
        first = min(first, float((chunk.stop if chunk.start is None else chunk.start).min()))
        if chunk.stratum is None:
            last[0] = max(last[0], chunk.stop.max())
        else:
            np.maximum.at(last, chunk.stratum, chunk.stop)
    return Extent(first, last)


def _follow_up(design: ScannedDesign, scratch: Scratch) -> FollowUp:
    """From a sort of the times alone."""
    parts, entries = [], 0
    for chunk in sorted_chunks(design, scratch, x=False):
        stratum = np.zeros(len(chunk.time), np.int64) if chunk.stratum is None else chunk.stratum
        parts.append(_by_time(stratum, chunk.time, _amounts(chunk)))
        _check_size(entries := entries + len(parts[-1][0]), 7)
    stratum, time, sums = map(np.concatenate, zip(*parts, strict=True))
    del parts
    order = order_times(time, stratum)  # joins near ties, and the times that chunks cut in two
    stratum, time, sums = _by_time(stratum[order.row], order.time, sums[order.row])

    events, censored, leaving, joined, left = sums.T
    edges = np.searchsorted(stratum, np.arange(stratum[-1] + 2))
    ending = events + censored
    # Rows that stay on through a time. Their number is exact, and tells when none is left.
    weight, number = (
        accumulate_runs(np.add, _later(joins, edges) - leaves, edges)
        for joins, leaves in ((ending, leaving), (joined, left))
    )
    at_risk = np.asarray(ending + np.where(number > 0, np.maximum(weight, 0), 0), np.float64)
    rising = np.repeat(edges[:-1] + edges[1:] - 1, np.diff(edges)) - np.arange(len(time))
    columns = time[rising], at_risk[rising], events[rising], censored[rising]
    rows = np.bincount(stratum, joined).astype(np.float64)
    return FollowUp(stratum.astype(np.int64), *columns, rows)


def _amounts(chunk: SortedChunk) -> Floats:
    """The weight of an event, a censoring and a start; then the copies that stop and that start."""
    copies = chunk.copies
    weight = copies if chunk.weights is None else copies * chunk.weights
    starts = np.zeros(len(copies), bool) if chunk.leaves is None else chunk.leaves
    kinds = chunk.event, ~(chunk.event | starts), starts
    return np.column_stack([*(weight * kind for kind in kinds), copies * ~starts, copies * starts])


def _by_time(stratum: Ints, time: Floats, values: Floats) -> tuple[Ints, Floats, Floats]:
    """Sum over each run of one stratum and time."""
    begins = np.flatnonzero(np.append(True, (time[1:] != time[:-1]) | (np.diff(stratum) != 0)))
    return stratum[begins], time[begins], np.add.reduceat(values, begins)


def _later(values: Floats, edges: Ints) -> Floats:
    """Each entry's predecessor in its stratum, which is the next time up; 0 for the latest."""
    moved = np.roll(values, 1)
    moved[edges[:-1]] = 0
    return moved


def _check_size(entries: int, columns: int) -> None:
    if entries > (most := memory_bytes() / (8 * _COPIES * columns)):
        raise ValueError(
            f"Hazards and curves have an entry for each distinct time, and these files have more "
            f"than the {most:,.0f} that fit in this machine's memory. Round the times, to days for "
            "example, and fit again."
        )


class Robust(NamedTuple):
    """What a robust fit keeps, so that printing it reads no files."""

    sandwich: Sandwich
    units: int  # the clusters, or else the rows with their copies
    score_statistic: float


def robust_variance(
    objective: Objective,
    design: ScannedDesign,
    estimate: Estimate,
    scratch: Scratch,
    *,
    test: bool = True,
) -> Robust:
    """The units are the clusters, or else each copy of each row. The `test` takes its own pass."""
    root, kept = covariance_root(estimate), ~estimate.redundant
    _, meat, units = _moments(objective, design, estimate.coef, root, scratch)
    statistic = math.nan if kept.any() else 0.0
    if test and kept.any():
        basis = np.eye(len(kept))[:, kept]
        statistic = standardised(*_moments(objective, design, estimate.init, basis, scratch)[:2])
    return Robust(with_floor(root, meat, objective), units, statistic)


def _moments(
    objective: Objective,
    design: ScannedDesign,
    coef: Floats,
    basis: Floats,
    scratch: Scratch,
) -> tuple[Floats, Floats, int]:
    """The sum of the units' `score @ basis`, the sum of its outer products, and their number."""
    width, clustered = basis.shape[1], design.cluster_name is not None
    total, squares, groups = np.zeros(width), np.zeros((width, width)), 0

    def parts() -> Iterator[tuple[Ints, Floats]]:
        for i, scores in _block_scores(objective, coef):
            keys = files_of(objective).stored.keys(i)
            part = scores[: len(keys["row"]), : len(coef)] @ basis
            total[:] += np.ones(len(part)) @ part
            if "frequencies" in keys and not clustered:  # k copies each have 1/k of the score
                part /= np.sqrt(keys["frequencies"][:, None])
            yield keys["cluster" if clustered else "row"], part

    team, units = files_of(objective).team, parts()
    if clustered or design.has_start:  # a (start, stop] row is in the stream twice, like a cluster
        units = group_sums(units, scratch)
        if team.size > 1:
            units = group_sums(team.deal(units), scratch)
    for keys, part in units:
        squares += part.T @ part
        groups += len(keys)
    return (
        team.total(total),
        team.total(squares),
        int(team.total(groups)) if clustered else design.n,
    )


def _block_scores(objective: Objective, coef: Floats) -> Iterator[tuple[int, Floats]]:
    """Each block's number and padded scores, from the last to the first, holding only a few."""
    done, files = objective.running_sums.checked(coef), files_of(objective)
    closes, back = files.stored.closes, files.scores_from_later(done)
    blocks, step = range(len(done.blocks.parts))[::-1], 2 * thread_count()
    for lo in range(0, len(blocks), step):
        found: dict[int, Floats] = {}
        some = blocks[lo : lo + step]
        back = relay_scores(done, some, back, lambda i: bool(closes[i]), found.__setitem__)
        yield from ((i, found.pop(i)) for i in some)
