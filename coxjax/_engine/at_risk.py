"""Each row's run of slots, for the likelihoods that visit risk sets row by row."""

from typing import NamedTuple

import numpy as np

from coxjax._engine.stream import Stream
from coxjax._typing import Floats, Ints


class AtRisk(NamedTuple):
    """The rows that are in some risk set, in the stream's order."""

    position: Ints  # in the stream
    first: Ints  # this and the next are slots
    last: Ints


def at_risk(stream: Stream) -> AtRisk:
    """A row that never leaves stays until the next restart, which may come within its stratum."""
    position = np.flatnonzero(stream.weight > 0)
    first = stream.slot[position]
    if stream.last is not None:
        return AtRisk(position, first, stream.last[stream.row[position]])
    restarts = np.append(np.flatnonzero(stream.restart), len(stream.restart))
    return AtRisk(position, first, restarts[np.cumsum(stream.restart)[first]] - 1)


def slot_totals(first: Ints, last: Ints, weight: Floats | None, slots: int) -> Floats:
    """The weight, or number, of the runs that hold each slot. Whole weights make it exact."""
    change = np.bincount(first, weight, slots + 1) - np.bincount(last + 1, weight, slots + 1)
    return np.cumsum(change[:slots], dtype=np.float64)
