"""The pairs of an event time and a row at risk, in tiles small enough to stay in a core's cache."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coxjax._design.messages import listing
from coxjax._design.sample import Sample
from coxjax._engine.at_risk import at_risk
from coxjax._engine.stream import Stream
from coxjax._engine.threads import each
from coxjax._errors import DataError
from coxjax._typing import Bools, Floats, Ints

MAX_WORK = 1e10  # pairs of an event time and a row at risk, times the tt() terms
_FIXED_PER_TERM = 20  # this many ordinary columns cost as much as one tt() term
_CELLS = 1 << 17  # values of the tt() terms in a tile


class Tile(NamedTuple):
    """Some rows over one band of slots."""

    rows: Ints  # places in `Tiles.position`
    at_risk: Bools | None  # (slots, rows); None if every row is, throughout
    values: Floats  # (terms, slots, rows), centred; 0 where the row is not at risk


class Tiles:
    """The values of a sample's tt() terms within its risk sets, made afresh on each pass.

    Each slot's values are centred on those of one of its events. That cancels from the
    likelihood, and keeps the digits of a term that varies more over time than between rows.
    """

    def __init__(self, sample: Sample, stream: Stream) -> None:
        self._terms, self._index, self._time = sample.varying, sample.index, stream.time
        self.position, self.first, self._last = at_risk(stream)
        self.row = stream.row[self.position]
        self._furthest = np.maximum.accumulate(self._last)
        _check_work(int((self._last - self.first + 1).sum(dtype=np.int64)), sample)

        slots = len(stream.time)
        height = min(max(math.isqrt(slots) // 2, 32), 256)
        self.bands = [slice(lo, min(lo + height, slots)) for lo in range(0, slots, height)]
        self._length = max(_CELLS // (height * len(self._terms)), 256)

        self.events = np.flatnonzero(stream.event[self.position])
        slot = self.first[self.events]
        own = np.array(
            [term.values(self.row[self.events], self._time[slot]) for term in self._terms]
        )
        centres = own[:, np.searchsorted(slot, np.arange(slots))]
        self._centres = np.where(np.isfinite(centres), centres, 0)
        self.reach: Floats = np.max(each(self._survey, self.bands), axis=0)
        self.event_values: Floats = (own - self._centres[:, slot]).T

    def of(self, band: slice) -> Iterator[Tile]:
        """The tiles that cover the risk sets of a band. Each overwrites the one before."""
        slots, times = np.arange(band.start, band.stop)[:, None], self._time[band, None]
        lo = self._furthest.searchsorted(self._furthest.dtype.type(band.start))
        hi = self.first.searchsorted(self.first.dtype.type(band.stop))
        present = lo + np.flatnonzero(self._last[lo:hi] >= band.start)
        shape = len(self._terms), len(slots)
        memory = np.empty(math.prod(shape) * min(self._length, len(present)))
        for begin in range(0, len(present), self._length):
            rows = present[begin : begin + self._length]
            first, last, inside = self.first[rows], self._last[rows], None
            if first[-1] > band.start or last.min() < band.stop - 1:
                inside = (first <= slots) & (slots <= last)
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
                term, slot, _ = np.argwhere(~np.isfinite(tile.values))[-1]
                raise self._undefined(band, term, slot)
        return reach

    def _undefined(self, band: slice, term: int, slot: int) -> DataError:
        found = [tile.rows[~np.isfinite(tile.values[term, slot])] for tile in self.of(band)]
        rows = self._index[np.sort(self.row[np.concatenate(found)])]
        return DataError(
            f"`{self._terms[term].label}` is infinite or undefined at the event time t = "
            f"{self._time[band][slot]:.15g} in {'row' if len(rows) == 1 else 'rows'} "
            f"{listing(rows)}, at risk then. Change the expression to cover every row for as long "
            "as it is at risk, as log(t + 1) covers t = 0, or leave the rows out."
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
