"""The baseline hazard of a streamed fit, and the counts that go with its curves.

These records have an entry for each distinct time, so their size is checked as they grow.
"""

import numpy as np

from coxjax._curves.running import accumulate_runs
from coxjax._design.limits import memory_bytes
from coxjax._engine.families.baseline import Baseline, block_jumps, uncentred
from coxjax._engine.objective import Objective
from coxjax._engine.threads import each
from coxjax._engine.times import order_times
from coxjax._inference.passes import Extent, FollowUp
from coxjax._streaming.design import ScannedDesign
from coxjax._streaming.files import files_of
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.sorting import SortedChunk, sorted_chunks
from coxjax._typing import Floats, Ints

_COPIES = 6  # of a record, at the peak of making and using it


def baseline(objective: Objective, coef: Floats, with_mean: bool) -> Baseline:
    """The jumps under the likelihood's tie rule."""
    done = objective.running_sums.checked(coef)  # first, as it may change the blocks
    stored, width = files_of(objective).stored, objective.width if with_mean else 0
    slots, edges = [], [0]
    for i in range(len(stored.blocks.parts)):
        slots.append(stored.slots(i))
        edges.append(edges[-1] + len(slots[-1].place))
        _check_size(edges[-1], 6 + width)
    table, mean = np.empty((edges[-1], 3)), np.empty((edges[-1], width))

    def fill(i: int) -> None:
        own, means = block_jumps(done, i, with_mean)
        table[edges[i] : edges[i + 1]] = np.asarray(own)[slots[i].place]
        if means is not None:
            mean[edges[i] : edges[i + 1]] = np.asarray(means)[slots[i].place, :width]

    each(fill, np.flatnonzero(np.diff(edges)).tolist())
    stratum, time, events = (
        np.concatenate([getattr(own, name) for own in slots])
        for name in ("stratum", "time", "events")
    )
    centres = stored.rows.centres, stored.rows.offset_centre
    return uncentred(stratum, time, events, table, mean if with_mean else None, coef, *centres)


def extent(design: ScannedDesign) -> Extent:
    """From one reading of the times, with no sort."""
    first, last = np.inf, np.full(1 if design.strata is None else len(design.strata), -np.inf)
    for chunk in design.chunks(x=False):
        first = min(first, float((chunk.stop if chunk.start is None else chunk.start).min()))
        if chunk.stratum is None:
            last[0] = max(last[0], chunk.stop.max())
        else:
            np.maximum.at(last, chunk.stratum, chunk.stop)
    return Extent(first, last)


def follow_up(design: ScannedDesign, scratch: Scratch) -> FollowUp:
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
