"""A model matrix whose tt() columns are functions of time.

They have a value for each pair of an event time and a row at risk. Those are made afresh, in tiles
that stay in a core's cache; or, for work that needs one predictor by position, written out as rows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax._design.sample import Sample
from coxjax._engine.compiling import aligned_zeros, padded
from coxjax._engine.matrix import Dense
from coxjax._engine.rows import SortedRows, at_risk
from coxjax._engine.threads import each
from coxjax._errors import DataError, listing
from coxjax._limits import memory_bytes
from coxjax._typing import Bools, Floats, Ints

MAX_WORK = 1e10  # pairs of an event time and a row at risk, times the tt() terms
_FIXED_PER_TERM = 20  # this many ordinary columns cost as much as one tt() term
_CELLS = 1 << 17  # values of the tt() terms in a tile
_PAIR_BYTES, _VALUE_BYTES = 400, 32  # what a fit needs for a written-out pair, and for each value


class Tile(NamedTuple):
    """Some rows over one band of event times."""

    rows: Ints  # places in `Tiles.position`
    at_risk: Bools | None  # (event times, rows); None if every row is, throughout
    values: Floats  # (terms, event times, rows), centred; 0 where the row is not at risk


class Tiles:
    """The values of a sample's tt() terms within its risk sets, made afresh on each pass.

    Each event time's values are centred on those of one of its events. That cancels from the
    likelihood, and keeps the digits of a term that varies more over time than between rows.
    """

    def __init__(self, sample: Sample, rows: SortedRows) -> None:
        self._terms, self._index, self._time = sample.varying, sample.index, rows.time
        self.position, self.first, self._last = at_risk(rows)
        self.row = rows.row[self.position]
        self._furthest = np.maximum.accumulate(self._last)
        _check_work(int((self._last - self.first + 1).sum(dtype=np.int64)), sample)

        event_times = len(rows.time)
        height = min(max(math.isqrt(event_times) // 2, 32), 256)
        self.bands = [
            slice(lo, min(lo + height, event_times)) for lo in range(0, event_times, height)
        ]
        self._length = max(_CELLS // (height * len(self._terms)), 256)

        self.events = np.flatnonzero(rows.event[self.position])
        event_time = self.first[self.events]
        own = np.array(
            [term.values(self.row[self.events], self._time[event_time]) for term in self._terms]
        )
        centres = own[:, np.searchsorted(event_time, np.arange(event_times))]
        self._centres = np.where(np.isfinite(centres), centres, 0)
        self.reach: Floats = np.max(each(self._survey, self.bands), axis=0)
        self.event_values: Floats = (own - self._centres[:, event_time]).T

    def of(self, band: slice) -> Iterator[Tile]:
        """The tiles that cover the risk sets of a band. Each overwrites the one before."""
        event_times, times = np.arange(band.start, band.stop)[:, None], self._time[band, None]
        lo = self._furthest.searchsorted(self._furthest.dtype.type(band.start))
        hi = self.first.searchsorted(self.first.dtype.type(band.stop))
        present = lo + np.flatnonzero(self._last[lo:hi] >= band.start)
        shape = len(self._terms), len(event_times)
        memory = np.empty(math.prod(shape) * min(self._length, len(present)))
        for begin in range(0, len(present), self._length):
            rows = present[begin : begin + self._length]
            first, last, inside = self.first[rows], self._last[rows], None
            if first[-1] > band.start or last.min() < band.stop - 1:
                inside = (first <= event_times) & (event_times <= last)
            values = memory[: math.prod(shape) * len(rows)].reshape(*shape, len(rows))
            for term, centre, out in zip(self._terms, self._centres, values, strict=True):
                raw = term.values(self.row[rows][None], times, inside)
                np.subtract(raw, centre[band, None], out=out)
            if inside is not None:
                np.copyto(values, 0, where=~inside)
            yield Tile(rows, inside, values)

    @np.errstate(over="ignore")
    def _survey(self, band: slice) -> Floats:
        """The largest size of each term in a band, where all must be finite."""
        reach = np.zeros(len(self._terms))
        for tile in self.of(band):
            reach = np.maximum(reach, np.maximum(tile.values.max((1, 2)), -tile.values.min((1, 2))))
            if not np.isfinite(reach).all():
                term, event_time, _ = np.argwhere(~np.isfinite(tile.values))[-1]
                raise self._undefined(band, term, event_time)
        return reach

    def _undefined(self, band: slice, term: int, event_time: int) -> DataError:
        found = [tile.rows[~np.isfinite(tile.values[term, event_time])] for tile in self.of(band)]
        rows = self._index[np.sort(self.row[np.concatenate(found)])]
        return _undefined(self._terms[term].label, self._time[band][event_time], rows)


@dataclass(eq=False)
class TimeTerms(Dense):
    """In `x` the tt() columns are NaN, so that nothing can take them for fixed covariates."""

    tiles: Tiles = field(kw_only=True)
    varying: Ints = field(kw_only=True)  # those columns


def with_time_terms(sample: Sample, rows: SortedRows, dense: Dense) -> TimeTerms:
    """The matrix of a sample that has tt() terms, from that of its fixed columns."""
    tiles, varying = Tiles(sample, rows), np.array([term.column for term in sample.varying])
    reach = dense.reach.copy()
    reach[varying] = tiles.reach
    members: dict[str, Any] = vars(dense) | {"reach": reach, "fixed": False}
    return TimeTerms(**members, tiles=tiles, varying=varying)


def pairs_of(sample: Sample, rows: SortedRows) -> tuple[SortedRows, Ints]:
    """A position for each row in each risk set, all apart; and the position that each repeats."""
    position, first, last = at_risk(rows)
    weight, stay = rows.weight[position], rows.staying
    if stay is not None:  # these are at risk in a second run, from their stratum's latest event
        own = np.empty(len(sample.stop), np.int64)
        joins = np.flatnonzero(rows.row < len(own))
        own[rows.row[joins]] = joins
        position, weight = np.append(position, own[stay.row]), np.append(weight, stay.weight)
        first = np.append(first, np.searchsorted(rows.stratum, rows.stratum[stay.event_time]))
        last = np.append(last, stay.event_time)
    count = (last - first + 1).astype(np.int64)
    _check_room(int(count.sum()), len(sample.names))
    run = np.repeat(np.arange(len(count)), count)
    event_time = first[run] + np.arange(len(run)) - (np.cumsum(count) - count)[run]
    order = np.argsort(event_time, kind="stable")
    run, event_time = run[order], event_time[order].astype(rows.event_time.dtype)
    position, weight = position[run], weight[run]
    if stay is not None:
        weight *= np.where(run >= len(count) - len(stay.row), stay.factor[event_time], 1)
    event, apart = rows.event[position] & (event_time == first[run]), np.ones(len(rows.time), bool)
    by_position = {
        "row": rows.row[position],
        "event_time": event_time,
        "weight": weight,
        "event": event,
    }
    return replace(rows, **by_position, last=None, restart=apart, staying=None), position


def written_out(
    sample: Sample, pairs: SortedRows, position: Ints, dense: Dense, length: int, width: int
) -> Dense:
    """The columns for `pairs_of`, each tt() term centred on one row of its risk set."""
    x, p, reach = aligned_zeros((length, width)), dense.width, dense.reach.copy()
    x[: pairs.length, :p] = dense.x[position, :p]
    begins, time = np.searchsorted(pairs.event_time, pairs.event_time), pairs.time[pairs.event_time]
    for term in sample.varying:
        values = np.asarray(term.values(pairs.row, time), np.float64)
        if not (finite := np.isfinite(values)).all():
            first = pairs.event_time == pairs.event_time[~finite][-1]
            raise _undefined(term.label, time[first][0], sample.index[pairs.row[first & ~finite]])
        x[: pairs.length, term.column] = values - values[begins]
        reach[term.column] = np.abs(x[:, term.column]).max()
    own = np.zeros(len(dense.position), np.int64)  # a row that is in no risk set has none
    own[pairs.row[::-1]] = np.arange(pairs.length)[::-1]
    offset, centres = padded(dense.offset[position], length), (dense.centres, dense.offset_centre)
    return Dense(x, offset, dense.has_offset, *centres, reach, own, dense.placement, fixed=False)


def _undefined(label: str, time: float, rows: pd.Index) -> DataError:
    return DataError(
        f"`{label}` is infinite or undefined at the event time t = {time:.15g} in "
        f"{'row' if len(rows) == 1 else 'rows'} {listing(rows)}, at risk then. Change the "
        "expression to cover every row for as long as it is at risk, as log(t + 1) covers t = 0, "
        "or leave the rows out."
    )


def _check_room(pairs: int, width: int) -> None:
    if (needed := pairs * (_PAIR_BYTES + _VALUE_BYTES * width)) > (most := memory_bytes() / 2):
        raise DataError(
            f"This model holds its tt() terms for every row at risk at every event time: {pairs:,} "
            f"pairs, which need {needed / 1e9:.3g} GB where the limit is {most / 1e9:.3g} GB, "
            "half of the memory. Round the times so that fewer are distinct, or split the rows "
            "into (start, stop] intervals at a few times and give the covariate a value in each."
        )


def _check_work(pairs: int, sample: Sample) -> None:
    terms = len(sample.varying)
    work = pairs * (terms + (len(sample.names) - terms) / _FIXED_PER_TERM)
    if work > MAX_WORK:
        raise DataError(
            f"tt() is evaluated for every row at risk at every event time, here {pairs:,} pairs. "
            f"Times the number of tt() terms, with {_FIXED_PER_TERM} other columns counted as one, "
            f"that is {work:.2g}, and the limit is {MAX_WORK:.0e}. Split the rows into "
            "(start, stop] intervals at a few times and give the covariate a value in each, or "
            "round the times so that fewer are distinct."
        )
