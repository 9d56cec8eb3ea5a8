"""The first step from sorted chunks to blocks: centred covariates on disk, a block at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from coxjax._engine.backends.shapes import small_shape
from coxjax._engine.matrix import between_strata, largest, middle, spread_within
from coxjax._engine.padding import SMALL
from coxjax._engine.threads import as_ready, each
from coxjax._streaming.blocks_shelf import Place, Shelf
from coxjax._streaming.blocks_slots import Keys, Summary, summarise
from coxjax._streaming.share import Team
from coxjax._streaming.sorting import SortedChunk
from coxjax._typing import Floats, Ints

_MOST_ROWS = 65536  # in a block
_MOST_VALUES = 2**20  # in a block's covariates, unless they are very wide or times are few
_AT_ONCE = 4  # blocks that threads write, while as many more are read
_KEYS = ("row", "time", "event", "cluster", "frequencies", "stratum", "leaves")
_Pieces = list[tuple[SortedChunk, slice]]


@dataclass(frozen=True)
class Rows:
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
    pieces, room = [], rows
    for chunk in chunks:
        lo = 0
        while lo < len(chunk.time):
            hi = min(lo + room, len(chunk.time))
            pieces.append((chunk, slice(lo, hi)))
            room, lo = room - (hi - lo), hi
            if not room:
                yield pieces
                pieces, room = [], rows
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


def write_rows(chunks: Iterable[SortedChunk], length: int, shelf: Shelf, team: Team) -> Rows:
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
        return place, shelf.put(keys), summarise(keys), np.stack([largest(x)[:p], spread])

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
    return Rows(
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
