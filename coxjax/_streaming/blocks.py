"""The engine's blocks, kept in a scratch file and read one at a time.

A block finds its event times from its own rows and a few numbers about the blocks beside it. It
cannot look ahead for the event that ends an event time. So here an event time also ends with its
block and wherever the risk set empties, and such an event time may have no events.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from coxjax._core.sets import RiskSets, table_levels
from coxjax._engine.backends.blocks import Block, Blocks, Run, lay_out, small_shape, spans_of
from coxjax._engine.compiling import SMALL, aligned_zeros, bucket, padded
from coxjax._engine.devices import double_precision
from coxjax._engine.matrix import between_strata, largest, middle, spread_within
from coxjax._engine.rows import number_event_times
from coxjax._engine.threads import as_ready, each
from coxjax._limits import memory_bytes
from coxjax._streaming.scratch import Place, Shelf
from coxjax._streaming.sorting import SortedChunk
from coxjax._streaming.team import Team
from coxjax._typing import Floats, Ints

# By position: row, time, event, weight (negative where the row leaves, and times any frequency),
# and those that the data have of cluster, frequencies, stratum and leaves.
Keys = dict[str, np.ndarray]

_MOST_ROWS = 65536  # in a block
_MOST_VALUES = 2**20  # in a block's covariates, unless they are very wide or times are few
_AT_ONCE = 4  # blocks that threads write, while as many more are read
_KEYS = ("row", "time", "event", "cluster", "frequencies", "stratum", "leaves")
_Pieces = list[tuple[SortedChunk, slice]]
_SETS = RiskSets._fields[: RiskSets._fields.index("spans")]
_MEMORY_SHARE = 0.25
_COLUMN_COPIES, _ROW_VALUES, _TABLE_COPIES = 8, 32, 12  # held at once, at the peak of a pass


class Summary(NamedTuple):
    """What the other blocks need to know of one."""

    first_stratum: float
    first_time: float
    last_stratum: float
    last_time: float
    last_events: float  # the weight of its events at that last time
    last_deaths: float  # their number
    joined: float  # how many more rows join the risk set than leave it
    events: float
    deaths: float
    length: float


class Edge(NamedTuple):
    """What crosses from one block to the next."""

    restart: bool = True  # nobody stays at risk
    at_risk: int = 0  # the number who do, in (start, stop] data
    events: float = 0.0  # so far at a time that goes on
    deaths: float = 0.0


class EventTimes(NamedTuple):
    """The event times that a block closes."""

    place: Ints  # among the block's event times
    time: Floats
    stratum: Ints
    events: Floats
    deaths: Floats


def _strata(keys: Keys) -> Ints:
    return keys["stratum"] if "stratum" in keys else np.zeros(len(keys["time"]), np.int8)


def _deaths(keys: Keys) -> Floats:
    return keys["event"] * keys.get("frequencies", 1.0)


def _steps(keys: Keys) -> Ints:
    """The change at each position in the number at risk."""
    return np.sign(keys["weight"]).astype(np.int64)


def _summarise(keys: Keys) -> Summary:
    time, stratum = keys["time"], _strata(keys)
    events, deaths = keys["event"] * keys["weight"], _deaths(keys)
    last = np.argmax((time == time[-1]) & (stratum == stratum[-1]))
    ends = stratum[0], time[0], stratum[-1], time[-1], events[last:].sum(), deaths[last:].sum()
    joined = _steps(keys).sum() if "leaves" in keys else 0
    return Summary(*map(float, (*ends, joined, events.sum(), deaths.sum(), len(time))))


def _edges_between(blocks: Sequence[Summary], has_start: bool) -> list[Edge]:
    """The edge before each block of the whole stream, and the one after the last."""
    edges = [Edge()]
    for block, following in pairwise(blocks):
        before, end = edges[-1], (block.last_stratum, block.last_time)
        at_risk = before.at_risk + int(block.joined)
        events, deaths = block.last_events, block.last_deaths
        if end == (block.first_stratum, block.first_time):
            events, deaths = events + before.events, deaths + before.deaths
        if end != (following.first_stratum, following.first_time):
            events = deaths = 0.0
        restart = not at_risk if has_start else block.last_stratum != following.first_stratum
        edges.append(Edge(restart, at_risk, events, deaths))
    return [*edges, Edge()]


def _find_event_times(keys: Keys, before: Edge, after: Edge, efron: bool) -> tuple[Run, EventTimes]:
    """A block's rows as the engine lays them out, and the event times that it closes."""
    time, stratum, weight, event = keys["time"], _strata(keys), keys["weight"], keys["event"]
    new_stratum = stratum[1:] != stratum[:-1]
    empties = np.append(new_stratum, after.restart)
    if "leaves" in keys:
        empties = before.at_risk + np.cumsum(_steps(keys)) == 0
    # The ends of the times, then those of them that end an event time.
    ends = np.flatnonzero(np.append((time[1:] != time[:-1]) | new_stratum | empties[:-1], True))
    also = empties.take(ends)
    also[0] |= before.deaths > 0
    also[-1] = True
    event_time, ends, _ = number_event_times(event, ends, also)

    events, deaths = (
        np.bincount(event_time, v).astype(float) for v in (event * weight, _deaths(keys))
    )
    events[0] += before.events
    deaths[0] += before.deaths
    restart, is_open = np.append(before.restart, empties.take(ends[:-1])), after.deaths > 0
    if (idle := empties.take(ends) & (deaths == 0)).any():  # rows that no later event sees
        weight = np.where(idle.take(event_time), 0.0, weight)
    # Both sides of an edge must keep the events of a time that crosses it apart from the rest.
    tied = deaths > 1
    tied[0] |= before.deaths > 0
    tied[-1] |= is_open
    apart = np.flatnonzero(tied & efron)
    run = Run(
        event_time, weight, event, restart, events, apart, deaths[apart], is_open, not after.restart
    )
    place = np.flatnonzero(deaths[: len(ends) - is_open])
    ends = ends.take(place)
    return run, EventTimes(place, time.take(ends), stratum.take(ends), events[place], deaths[place])


@dataclass(frozen=True)
class StoredMatrix:
    """Where each block's rows lie. The centres and the reach are those of the whole team."""

    size: int  # the rows that each block is padded to
    columns: list[Place]  # x and offset
    keys: list[Place]
    summaries: list[Summary]
    centres: Floats  # what was subtracted from x: one row for all the strata, or one for each
    offset_centre: float
    has_offset: bool
    reach: Floats


def _shape(length: int, width: int, few_times: bool) -> tuple[int, int]:
    """The padded rows and columns. Small streams share the shapes of fits in memory."""
    if min(length, _MOST_ROWS) <= SMALL:
        shape = small_shape(min(length, _MOST_ROWS), width)
        return shape.rows, shape.columns
    # Sums by event time take room too, and the allocator keeps only so much between calls.
    most = _MOST_VALUES * (1 + few_times)
    sizes = (n for n in (65536, 32768, 8192) if length > 5 * n and n * width <= most)
    return next(sizes, SMALL), max(width, 1)


def _pieces(chunks: Iterable[SortedChunk], rows: int) -> Iterator[_Pieces]:
    """The parts of the chunks that make up each block."""
    pieces, left = [], rows
    for chunk in chunks:
        lo = 0
        while lo < len(chunk.time):
            hi = min(lo + left, len(chunk.time))
            pieces.append((chunk, slice(lo, hi)))
            left, lo = left - (hi - lo), hi
            if not left:
                yield pieces
                pieces, left = [], rows
    if pieces:
        yield pieces


def _keys(pieces: _Pieces) -> Keys:
    keys = {
        name: np.concatenate([getattr(chunk, name)[part] for chunk, part in pieces])
        for name in (*_KEYS, "weights")
        if getattr(pieces[0][0], name) is not None
    }
    weight = keys.pop("weights", np.ones(len(keys["time"]))) * keys.get("frequencies", 1.0)
    keys["weight"] = np.where(keys["leaves"], -weight, weight) if "leaves" in keys else weight
    return keys


def _centres(first: SortedChunk | None, team: Team) -> tuple[Floats, Floats]:
    """The medians of x and of any offset over some of the stream's first rows."""
    found: tuple[Floats, Floats] = np.empty(0), np.empty(0)
    if first is not None:
        step = max(len(first.time) // 1024, 1)
        offset = found[1] if first.offset is None else middle(first.offset[::step, None])
        found = middle(first.x[::step]), offset
    return next(centres for has, centres in team.collect((first is not None, found)) if has)


def _write_matrix(
    chunks: Iterable[SortedChunk], length: int, shelf: Shelf, team: Team
) -> StoredMatrix:
    """Read the chunks once. `length`, about that of the team's stream, sets the blocks' size."""
    chunks = iter(chunks)
    first = next(chunks, None)
    centre, offset_centre = _centres(first, team)
    p = len(centre)
    few_times = first is None or 8 * np.count_nonzero(np.diff(first.time)) < len(first.time)
    size, width = _shape(-(-length // team.size), p, all(team.collect(bool(few_times))))
    chunks, first = chain([first] if first else [], chunks), None

    def write(pieces: _Pieces) -> tuple[Place, Place, Summary, Floats]:
        x, offset, end = np.empty((size, width)), np.zeros(size), 0
        for chunk, part in pieces:
            here = slice(end, end := end + part.stop - part.start)
            np.subtract(chunk.x[part], centre, out=x[here, :p])
            if chunk.offset is not None:
                offset[here] = chunk.offset[part] - offset_centre
        x[end:], x[:, p:] = 0, 0
        keys = _keys(pieces)
        spread: Floats = np.zeros(p)
        if "stratum" in keys:
            spread = spread_within(x[:, :p], keys["stratum"], max(4096 * end // length, 16))
        place = shelf.put({"x": x, "offset": offset})
        return place, shelf.put(keys), _summarise(keys), np.stack([largest(x)[:p], spread])

    blocks = _pieces(chunks, min(size, _MOST_ROWS))
    written: list[tuple[Place, Place, Summary, Floats]] = []
    some = list(islice(blocks, _AT_ONCE))
    while some:
        writing = as_ready(write, some)
        some = list(islice(blocks, _AT_ONCE))
        written += writing
    columns, places = [block[0] for block in written], [block[1] for block in written]
    summaries, sizes = [block[2] for block in written], [block[3] for block in written]

    reach, spread = team.gather(np.max([np.zeros((2, p)), *sizes], axis=0)).max(0)
    centres = centre[None]
    if len(which := between_strata(spread, reach)):
        strata = max(team.collect(int(summaries[-1].last_stratum) if summaries else 0)) + 1
        centres = np.tile(centre, (strata, 1))
        own, reach[which] = _centre_within_strata(shelf, columns, places, which, strata, team)
        centres[:, which] += own
    has_offset = bool(len(offset_centre))
    return StoredMatrix(
        size, columns, places, summaries, centres, float(offset_centre.sum()), has_offset, reach
    )


def _centre_within_strata(
    shelf: Shelf, columns: list[Place], keys: list[Place], which: Ints, strata: int, team: Team
) -> tuple[Floats, Floats]:
    """Centre these columns again, on one row of each stratum. Gives the centres and the reach."""
    centres = np.full((strata, len(which)), np.nan)
    for x_place, key_place in zip(columns, keys, strict=True):
        stratum = shelf.get(key_place)["stratum"]
        codes, begins, sizes = np.unique(stratum, return_index=True, return_counts=True)
        centres[codes] = shelf.get(x_place)["x"][begins + sizes // 2][:, which]
    centres = np.nan_to_num(np.fmax.reduce(team.gather(centres)))

    def rewrite(x_place: Place, key_place: Place) -> Floats:
        arrays, stratum = shelf.get(x_place), shelf.get(key_place)["stratum"]
        arrays["x"][: len(stratum), which] -= centres[stratum]
        shelf.put(arrays, over=x_place)
        return np.abs(arrays["x"][:, which]).max(0)

    reach = np.max([np.zeros(len(which)), *each(rewrite, columns, keys)], axis=0)
    return centres, team.gather(reach).max(0)


class _Parts(Sequence[Block]):
    """Each thread keeps the block that it last read, as a pass asks for one several times."""

    def __init__(self, shelf: Shelf, columns: list[Place], sets: list[Place]) -> None:
        self._shelf, self._columns, self._sets = shelf, columns, sets

    def __len__(self) -> int:
        return len(self._sets)

    def __getitem__(self, i: Any) -> Any:
        last = vars(self._shelf.last)
        if i not in last:
            last.clear()
            arrays = self._shelf.view(self._columns[i]) | self._shelf.view(self._sets[i])
            with double_precision():
                held = jax.device_put(arrays, may_alias=True)
            sets = RiskSets(*(held[name] for name in _SETS))
            last[i] = Block(held["x"], held["offset"], sets, held["exits"], held["leaves"])
        return last[i]


class Stored:
    """One process's run of the stream. `total` and `rows.reach` hold for the whole team."""

    def __init__(
        self, chunks: Iterable[SortedChunk], ties: str, length: int, shelf: Shelf, team: Team
    ) -> None:
        self._shelf, self._efron = shelf, ties == "efron"
        self.rows = rows = _write_matrix(chunks, length, shelf, team)
        count = len(rows.summaries)
        own = np.reshape(rows.summaries, (count, len(Summary._fields)))
        tables, signed = zip(
            *team.collect((own, bool(count) and "leaves" in self.keys(0))), strict=True
        )
        whole, first = np.concatenate(tables), sum(map(len, tables[: team.rank]))
        self.total = Summary(*whole.sum(0).tolist())  # of use for events, deaths and length
        edges = _edges_between([Summary(*block) for block in whole.tolist()], any(signed))
        self._edges = edges[first : first + count + 1]

        # Every shape is compiled, so all the blocks get the capacity that the fullest needs.
        needs = each(lambda i: _needs(self._find(i)[0]), range(count))
        self.time_count = sum(count for count, _ in needs)
        event_times, tied = (_capacity(n, rows.size) for n in np.max([(0, 0), *needs], axis=0))

        def write(i: int) -> tuple[Place, Floats]:
            sets, exits, leaves = lay_out(self._find(i)[0], rows.size, event_times, tied)
            arrays = dict(zip(_SETS, sets, strict=True), exits=exits, leaves=leaves)
            return shelf.put(arrays), exits[:, [0, event_times]].astype(np.float64)

        written = each(write, range(count))
        self.blocks = Blocks(
            parts=_Parts(shelf, rows.columns, [place for place, _ in written]),
            transfer=np.reshape([transfer for _, transfer in written], (count, 2, 2)),
            bounds=np.cumsum([0, *(int(block.length) for block in rows.summaries)]),
            shifted=False,
            signed=any(signed),
        )
        # False for a block that lies wholly within an event time that a later block closes.
        self.closes = np.array(
            [n > 1 or not edge.deaths for (n, _), edge in zip(needs, self._edges[1:], strict=True)]
        )

    def keys(self, i: int) -> Keys:
        """What block `i` has by position, besides covariates."""
        return self._shelf.get(self.rows.keys[i])

    def event_times(self, i: int) -> EventTimes:
        """The event times that block `i` closes."""
        return self._find(i)[1]

    def _find(self, i: int) -> tuple[Run, EventTimes]:
        return _find_event_times(self.keys(i), self._edges[i], self._edges[i + 1], self._efron)


def _needs(run: Run) -> tuple[int, int]:
    return len(run.restart), len(run.tied)


def _capacity(needed: int, rows: int) -> int:
    """One of a few fractions of the rows."""
    sizes = (256, *(rows * sixteenths // 16 for sixteenths in (1, 2, 4, 8, 12, 16)))
    return rows if rows <= SMALL else next(size for size in sizes if size >= needed)


def fits_in_memory(stored: Stored) -> bool:
    """Whether `Whole` would leave most of the memory free."""
    values = stored.total.length * (_COLUMN_COPIES * len(stored.rows.reach) + _ROW_VALUES)
    if stored.blocks.signed:
        levels = table_levels(stored.time_count)
        values += _TABLE_COPIES * (levels << levels)
    return 8 * values < _MEMORY_SHARE * memory_bytes()


class Whole(Stored):
    """All the blocks of a process that is on its own. Its sums have their own scales."""

    def __init__(self, stored: Stored) -> None:
        self.rows, self.total, self._efron = stored.rows, stored.total, stored._efron
        self._edges, self.closes = [Edge(), Edge()], np.ones(1, bool)
        parts = [stored.keys(i) for i in range(len(stored.blocks.parts))]
        self._keys = {name: np.concatenate([keys[name] for keys in parts]) for name in parts[0]}
        del parts
        run = self._find(0)[0]
        length, self.time_count = len(run.event_time), len(run.restart)
        size, event_times = bucket(length, 256, 8), bucket(self.time_count, 256, 2)

        x, offset = aligned_zeros((size, stored.blocks.parts[0].x.shape[1])), aligned_zeros((size,))
        for i, block in enumerate(stored.blocks.parts):
            lo, hi = stored.blocks.bounds[i : i + 2]
            x[lo:hi] = np.asarray(block.x)[: hi - lo]
            offset[lo:hi] = np.asarray(block.offset)[: hi - lo]

        with double_precision():
            spans = None
            if stored.blocks.signed:
                last = _last_event_times(self._keys, run.event_time)
                run = run._replace(weight=np.where(last >= run.event_time, run.weight, 0.0))
                ends = run.event_time, np.maximum(last, run.event_time)
                first, until = (padded(end, size) for end in ends)
                spans = spans_of(first, until, event_times)
            arrays = x, offset, *lay_out(run, size, event_times, bucket(len(run.tied), 256))
            columns, offsets, sets, *carries = jax.device_put(arrays, may_alias=True)
        whole = Block(columns, offsets, RiskSets(*sets)._replace(spans=spans), *carries)
        self.blocks = Blocks(
            parts=[whole],
            transfer=np.zeros((1, 2, 2)),
            bounds=np.array([0, length]),
            shifted=True,
            signed=False,
        )

    def keys(self, i: int) -> Keys:
        return self._keys


def _last_event_times(keys: Keys, event_time: Ints) -> Ints:
    """Where a row joins, the event time before that at which it leaves; -1 where it leaves."""
    joins, leaves = np.lexsort((keys["row"], keys["leaves"])).reshape(2, -1)
    last = np.full(len(event_time), -1, event_time.dtype)
    last[joins] = event_time[leaves] - 1
    return last
