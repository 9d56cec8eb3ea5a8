"""Sharing out follow-up among the cells of several time scales, which all advance together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from coxjax._limits import within_memory
from coxjax._typing import Floats, Ints

# The hazards of some rows over (start, stop]. Without a start, from entry on, time 0 included.
Hazard: TypeAlias = Callable[[Ints, Floats | None, Floats], Floats]

MAX_CELLS = 10_000_000
_EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Scale:
    """A time scale in the unit of follow-up. Band k is `(breaks[k - 1], breaks[k]]`."""

    entry: Floats  # where each row begins on it
    breaks: Floats
    labels: Sequence[str]  # one more than the breaks: both ends are open


def tabulate(
    rows: Ints,
    group: Ints,
    followup: Floats,
    events: Floats,
    scales: Sequence[Scale],
    hazard: Hazard | None,
) -> pd.DataFrame:
    """`n, time, observed, expected` of each cell visited, indexed by group and then by bands.

    Each round takes every unfinished row to its next break, so the pieces are never all held.
    """
    slack = 1e-10 * followup[rows] + 8 * _EPS * sum(np.abs(s.entry[rows]) for s in scales)
    edges = [np.append(scale.breaks, np.inf) for scale in scales]
    bands = [np.searchsorted(s.breaks, s.entry[rows] + slack, side="right") for s in scales]
    now = np.zeros(len(rows))
    levels, total = list(range(len(scales) + 1)), None
    while len(rows):
        exits = [e[band] - s.entry[rows] for e, band, s in zip(edges, bands, scales, strict=True)]
        end = np.min([followup[rows], *exits], axis=0)
        goes_on = end < followup[rows] - slack
        end = np.where(goes_on, end, followup[rows])
        expected = 0.0 if hazard is None else hazard(rows, None if total is None else now, end)
        pieces = {"n": 1, "time": end - now, "observed": np.where(goes_on, 0.0, events[rows])}
        frame = pd.DataFrame(pieces | {"expected": expected})
        sums = frame.groupby([group[rows], *bands]).sum()
        total = sums if total is None else pd.concat([total, sums]).groupby(level=levels).sum()
        if len(total) > (most := within_memory(MAX_CELLS, 64)):
            raise ValueError(f"The table has over {most:,} cells. Use fewer groups or breaks.")
        bands = [(b + (at <= end + slack))[goes_on] for b, at in zip(bands, exits, strict=True)]
        rows, now, slack = rows[goes_on], end[goes_on], slack[goes_on]
    assert total is not None
    return total
