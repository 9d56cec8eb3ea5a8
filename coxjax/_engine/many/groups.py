"""From one sort of all the rows to the padded arrays of many small models."""

from dataclasses import replace

import numpy as np
import pandas as pd

from coxjax._design.sample import Sample
from coxjax._engine.many.batches import Layout
from coxjax._engine.rows import sort_rows
from coxjax._tables.factors import Groups
from coxjax._typing import Bools, Floats, Ints


def _runs(bounds: Ints, groups: Ints, length: int) -> tuple[Ints, Bools]:
    """Each group's run of positions, padded with position 0, and which of them are real."""
    places = bounds[groups, None] + np.arange(length)
    real = places < bounds[groups + 1, None]
    return places * real, real


def centred(values: Floats, real: Bools) -> Floats:
    """(models, rows, columns) less each model's means over its real rows, and 0 in the others."""
    values = np.where(real[..., None], values, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        values -= real[:, None] @ values / np.maximum(real.sum(1), 1)[:, None, None]
        values *= real[..., None]
    return values


class SortedGroups:
    """The rows that are in some risk set, the slots and the tied slots, each group by group."""

    def __init__(self, sample: Sample, ties: str, codes: Ints, count: int) -> None:
        crossed = codes.astype(np.int64)
        if sample.strata is not None:
            crossed = crossed * len(sample.strata.labels) + sample.strata.codes
        labels, strata = np.unique(crossed, return_inverse=True)
        stream = sort_rows(replace(sample, strata=Groups("", strata, pd.Index(labels))))
        enters = (stream.row < len(codes)) & (stream.weight > 0)
        self._row, self._first = stream.row[enters], stream.slot[enters]
        self._weight, self._sample, self._stream = stream.weight[enters], sample, stream
        self._is_tied = (stream.deaths > 1) & (ties == "efron")
        self._tied, self._tied_before = np.flatnonzero(self._is_tied), self._is_tied.cumsum() - 1
        owner = np.empty(len(labels), np.int64)
        owner[strata] = codes
        owner = owner[stream.stratum]
        self._bounds = [
            np.searchsorted(groups, np.arange(count + 1))
            for groups in (owner[self._first], owner, owner[self._tied])
        ]
        self.rows, self.slots, self.tied = map(np.diff, self._bounds)
        self.has_spans = stream.last is not None

    def padded(
        self, groups: Ints, rows: int, slots: int, tied: int
    ) -> tuple[Layout, Ints, Floats, Floats]:
        """The layout of some groups, then the sample's row, weight and copies at each place.

        There must be a slot to spare, which the padding uses.
        """
        sample, stream = self._sample, self._stream
        at, real = _runs(self._bounds[0], groups, rows)
        row, slot, base = self._row[at], self._first[at], self._bounds[1][groups, None]

        def local(slot: Ints, real: Bools) -> Ints:
            return np.where(real, slot - base, slots - 1).astype(np.int32)

        first, event = local(slot, real), sample.event[row] & real
        extra = slots + self._tied_before[slot] - self._bounds[2][groups, None]
        slot_at, real_slot = _runs(self._bounds[1], groups, slots)
        tied_at, real_tied = _runs(self._bounds[2], groups, tied)
        offset = np.zeros(row.shape) if sample.offset is None else sample.offset[row]
        layout = Layout(
            first=first,
            last=None if stream.last is None else local(stream.last[row], real),
            cell=np.where(event & self._is_tied[slot], extra, first).astype(np.int32),
            event=event,
            offset=centred(offset[..., None], real)[..., 0],
            restart=stream.restart[slot_at] | ~real_slot,
            tied=local(self._tied[tied_at], real_tied),
        )
        copies = 1.0 if sample.frequencies is None else sample.frequencies[row]
        return layout, row, self._weight[at] * real, copies * real
