"""The slots of a block, from its own rows and a few numbers about the blocks beside it.

A block cannot look ahead for the event that ends a slot. So here a slot also ends with its block
and wherever the risk set empties, and such a slot may have no events.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from coxjax._engine.backends.blocks import Run
from coxjax._typing import Floats, Ints

# By position: row, time, event, weight (negative where the row leaves, and times any frequency),
# and those that the data have of cluster, frequencies, stratum and leaves.
Keys = dict[str, np.ndarray]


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


class Slots(NamedTuple):
    """The event times that a block closes."""

    place: Ints  # among the block's slots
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


def summarise(keys: Keys) -> Summary:
    time, stratum = keys["time"], _strata(keys)
    events, deaths = keys["event"] * keys["weight"], _deaths(keys)
    last = np.argmax((time == time[-1]) & (stratum == stratum[-1]))
    ends = stratum[0], time[0], stratum[-1], time[-1], events[last:].sum(), deaths[last:].sum()
    joined = _steps(keys).sum() if "leaves" in keys else 0
    return Summary(*map(float, (*ends, joined, events.sum(), deaths.sum(), len(time))))


def edges_between(blocks: Sequence[Summary], has_start: bool) -> list[Edge]:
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


def find_slots(keys: Keys, before: Edge, after: Edge, efron: bool) -> tuple[Run, Slots]:
    """A block's rows as the engine lays them out, and the event times that it closes."""
    time, stratum, weight, event = keys["time"], _strata(keys), keys["weight"], keys["event"]
    new_stratum = stratum[1:] != stratum[:-1]
    empties = np.append(new_stratum, after.restart)
    if "leaves" in keys:
        empties = before.at_risk + np.cumsum(_steps(keys)) == 0
    # The ends of the times, then those of them that end a slot.
    ends = np.flatnonzero(np.append((time[1:] != time[:-1]) | new_stratum | empties[:-1], True))
    wanted = np.diff(np.cumsum(event, dtype=np.int32).take(ends), prepend=0) > 0
    wanted[0] |= before.deaths > 0
    wanted[-1] = True
    ends = ends[wanted | empties.take(ends)]

    slot = np.repeat(np.arange(len(ends), dtype=np.int32), np.diff(ends, prepend=-1))
    events, deaths = (np.bincount(slot, v).astype(float) for v in (event * weight, _deaths(keys)))
    events[0] += before.events
    deaths[0] += before.deaths
    restart, is_open = np.append(before.restart, empties.take(ends[:-1])), after.deaths > 0
    if (idle := empties.take(ends) & (deaths == 0)).any():  # rows that no later event sees
        weight = np.where(idle.take(slot), 0.0, weight)
    # Both sides of an edge must keep the events of a time that crosses it apart from the rest.
    tied = deaths > 1
    tied[0] |= before.deaths > 0
    tied[-1] |= is_open
    apart = np.flatnonzero(tied & efron)
    run = Run(
        slot, weight, event, restart, events, apart, deaths[apart], is_open, not after.restart
    )
    place = np.flatnonzero(deaths[: len(ends) - is_open])
    ends = ends.take(place)
    return run, Slots(place, time.take(ends), stratum.take(ends), events[place], deaths[place])
