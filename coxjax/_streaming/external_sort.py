"""Sorting and summing more records than memory holds.

Arrow sorts runs that fit in memory, and then one range of keys at a time from all the runs. The
memory used depends on neither the number of records nor their order. (DuckDB's own external sort
needs more memory as its runs multiply, and fails when they outgrow its limit.)
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coxjax._streaming.scratch import Scratch
from coxjax._typing import Floats, Ints

Columns = dict[str, np.ndarray]

_RUN_BYTES = 64 << 20  # sorted at once
_BATCH_BYTES = 4 << 20  # handed on at once
_PAGE_BYTES = 128 << 10  # of a run; the first key of each stays in memory
_FAN_IN = 256  # runs merged at once
_SORTING_BYTES = 32  # what sorting takes for each record, beside the record


class _Run(NamedTuple):
    """A file of sorted records."""

    path: Path
    length: int
    fences: Columns  # the keys of each page's first record


def sorted_records(
    batches: Iterable[Columns], by: Sequence[str], scratch: Scratch
) -> Iterator[Columns]:
    """A stable sort by the named columns; "-name" descends. No batch that comes out is empty.

    Batches hold the same columns, with records along the first axis. Keys are never NaN.
    """
    for records in _Sorter(by, scratch).sort(iter(batches)):
        yield {name: records[name].copy() for name in records.dtype.names or ()}


def group_sums(
    batches: Iterable[tuple[Ints, Floats]], scratch: Scratch
) -> Iterator[tuple[Ints, Floats]]:
    """From (keys, rows of values) to (keys, sums), with each key once and the keys rising."""

    def partial_sums() -> Iterator[Columns]:
        for keys, values in batches:
            if len(keys):
                order = np.argsort(keys, kind="stable")
                keys, sums = _sum_neighbours(keys[order], values[order])
                yield {"keys": keys, "sums": sums}

    held: tuple[Ints, Floats] | None = None  # its last group may go on in the next batch
    for batch in sorted_records(partial_sums(), ["keys"], scratch):
        keys, sums = _sum_neighbours(batch["keys"], batch["sums"])
        if held is not None:
            if held[0][-1] == keys[0]:
                sums[0] += held[1][-1]
                held = held[0][:-1], held[1][:-1]
            if len(held[0]):
                yield held
        held = keys, sums
    if held is not None:
        yield held


def _sum_neighbours(keys: Ints, values: Floats) -> tuple[Ints, Floats]:
    begins = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    return keys[begins], np.add.reduceat(values, begins)


class _Sorter:
    """One sort. A record is one item of a structured array, so moving it is one copy."""

    def __init__(self, by: Sequence[str], scratch: Scratch) -> None:
        self._by = [(k.removeprefix("-"), "descending" if k[0] == "-" else "ascending") for k in by]
        self._scratch = scratch

    def sort(self, batches: Iterator[Columns]) -> Iterator[np.ndarray]:
        first = next(batches, None)
        if first is None:
            return
        layout = [(name, values.dtype, values.shape[1:]) for name, values in first.items()]
        self._dtype = np.dtype(layout, align=True)
        self._run, self._batch, self._page = (
            max(size // (self._dtype.itemsize + _SORTING_BYTES), 1)
            for size in (_RUN_BYTES, _BATCH_BYTES, _PAGE_BYTES)
        )
        runs: list[_Run] = []
        for records in self._packed(chain([first], batches)):
            in_order = self._taken(records, self._order(records))
            if not runs and len(records) < self._run:
                yield from in_order
                return
            runs.append(self._write(in_order))
        records = first = None  # type: ignore[assignment]  # the merge needs their memory
        while len(runs) > _FAN_IN:
            groups = [runs[i : i + _FAN_IN] for i in range(0, len(runs), _FAN_IN)]
            runs = [self._write(self._merge(group)) for group in groups]
        if runs:
            yield from self._merge(runs)

    def _packed(self, batches: Iterable[Columns]) -> Iterator[np.ndarray]:
        """A run's worth of records at a time, each overwriting the last."""
        records, filled = np.empty(self._run, self._dtype), 0
        for batch in batches:
            done, length = 0, len(batch[self._by[0][0]])
            while done < length:
                count = min(length - done, self._run - filled, self._batch)
                for name in self._dtype.names or ():
                    part = batch[name][done : done + count]
                    np.copyto(records[name][filled : filled + count], part, casting="safe")
                done, filled = done + count, filled + count
                if filled == self._run:
                    yield records
                    filled = 0
        if filled:
            yield records[:filled]

    def _order(self, records: np.ndarray | Columns) -> Ints:
        import pyarrow as pa
        import pyarrow.compute as pc

        keys = pa.record_batch({name: np.ascontiguousarray(records[name]) for name, _ in self._by})
        return pc.sort_indices(keys, sort_keys=self._by).to_numpy().view(np.int64)

    def _taken(self, records: np.ndarray, order: Ints) -> Iterator[np.ndarray]:
        for begin in range(0, len(order), self._batch):
            yield records.take(order[begin : begin + self._batch])

    def _write(self, batches: Iterable[np.ndarray]) -> _Run:
        path, length = self._scratch.path("run"), 0
        fences: dict[str, list[np.ndarray]] = {name: [] for name, _ in self._by}
        with path.open("wb") as file:
            for records in batches:
                file.write(records.view(np.uint8).data)
                for name, parts in fences.items():
                    parts.append(records[name][-length % self._page :: self._page].copy())
                length += len(records)
        return _Run(path, length, {name: np.concatenate(parts) for name, parts in fences.items()})

    def _merge(self, runs: list[_Run]) -> Iterator[np.ndarray]:
        """Read pages in the order of their first records, and then delete the runs.

        Once the pages before some page are read, so is every record before its first one. At most
        one page of each run lies beyond that record, and is read again in the next round.
        """
        fences = {name: np.concatenate([run.fences[name] for run in runs]) for name, _ in self._by}
        counts = [-(-run.length // self._page) for run in runs]
        owner = np.repeat(np.arange(len(runs)), counts)[self._order(fences)]
        lengths = np.array([run.length for run in runs])
        step = max(self._run // self._page, 1)
        buffer = np.empty((step + len(runs) + 1) * self._page, self._dtype)
        pages, done = np.zeros((2, len(runs)), np.int64)
        for begin in range(0, len(owner), step):
            pages += np.bincount(owner[begin : begin + step], minlength=len(runs))
            wanted = np.minimum(pages * self._page, lengths) - done
            following = owner[begin + step : begin + step + 1]
            wanted[following] += 1  # the next page's first record marks how far the order is known
            ends = np.cumsum(wanted)
            for i in np.flatnonzero(wanted):
                _read(runs[i].path, done[i], buffer[ends[i] - wanted[i] : ends[i]])
            order = self._order(buffer[: ends[-1]])
            if len(following):
                known = int(np.argmax(order == ends[following[0]] - 1))
                order, rest = order[:known], order[known:]
                wanted -= np.bincount(np.searchsorted(ends, rest, "right"), minlength=len(runs))
            done += wanted
            yield from self._taken(buffer, order)
        for run in runs:
            run.path.unlink()


def _read(path: Path, first: int, into: np.ndarray) -> None:
    with path.open("rb") as file:
        file.seek(int(first) * into.itemsize)
        if file.readinto(into.view(np.uint8).data) != into.nbytes:
            raise OSError(f"The scratch file {path} was cut short while in use. Fit again.")
