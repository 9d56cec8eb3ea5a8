"""Follow subjects through the cells of a rate table as they age. All times are in days."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coxjax._expected.table import YEAR, RateTable
from coxjax._typing import Bools, Floats, Ints

_BLOCK = 1 << 15  # subjects at a time, which keeps a step's arrays in cache


@dataclass(frozen=True)
class Subjects:
    """Where each subject stands in a rate table at time 0."""

    table: RateTable
    age: Floats
    date: Floats  # since 1970, set back if the table's year advances on the birthday
    category: Ints

    def __len__(self) -> int:
        return len(self.age)

    def take(self, rows: Ints | Bools | slice) -> "Subjects":
        return Subjects(self.table, self.age[rows], self.date[rows], self.category[rows])


class Pieces(NamedTuple):
    """One stretch of constant hazard for each of some subjects, none of them twice."""

    rows: Ints
    start: Floats
    stop: Floats
    rate: Floats


def first_days(years: Floats) -> Floats:
    """1 January of each calendar year, in days since 1970."""
    since = (years - 1970).astype(np.int64).astype("datetime64[Y]")
    return since.astype("datetime64[D]").astype(np.float64)


def walk(subjects: Subjects, start: Floats | float, stop: Floats | float) -> Iterator[Pieces]:
    """The stretches that make up each subject's (start, stop], in order of time."""
    table, n = subjects.table, len(subjects)
    age_ends = np.append(table._ages[1:] * YEAR, np.inf)
    year_ends = np.append([] if table._years is None else first_days(table._years[1:]), np.inf)
    rates = table._rates.ravel()
    starts, stops = np.broadcast_to(start, n), np.broadcast_to(stop, n)
    for lo in range(0, n, _BLOCK):
        rows = lo + np.flatnonzero(starts[lo : lo + _BLOCK] < stops[lo : lo + _BLOCK])
        now, end, age, date = starts[rows], stops[rows], subjects.age[rows], subjects.date[rows]
        first = subjects.category[rows] * len(age_ends)
        i = np.searchsorted(age_ends, age + now, side="right")
        j = np.searchsorted(year_ends, date + now, side="right")
        while len(rows):
            older, later = age_ends[i] - age, year_ends[j] - date
            until = np.maximum(np.minimum(np.minimum(older, later), end), now)
            yield Pieces(rows, now, until, rates[(first + i) * len(year_ends) + j])
            # Cells advance by count, so that rounding cannot hold a subject at an edge.
            now, i, j = until, i + (older <= until), j + (later <= until)
            if not (going := now < end).all():
                keep = np.flatnonzero(going)
                rows, now, end, age, date = rows[keep], now[keep], end[keep], age[keep], date[keep]
                first, i, j = first[keep], i[keep], j[keep]


def cumulative_hazard(subjects: Subjects, start: Floats | float, stop: Floats | float) -> Floats:
    """Each subject's population hazard over (start, stop], in days since their entry."""
    total = np.zeros(len(subjects))
    for piece in walk(subjects, start, stop):
        total[piece.rows] += piece.rate * (piece.stop - piece.start)
    return total
