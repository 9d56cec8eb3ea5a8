"""A population's death rates, by age, calendar year and categories such as sex.

Subjects walk through the table's cells as they age. All their times are in days.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax import _display
from coxjax._errors import DataError, rows_named
from coxjax._options import check_choice
from coxjax._tables.columns import Column
from coxjax._tables.frames import Table, as_table
from coxjax._typing import Bools, Floats, Ints

YEAR = 365.25  # days
OLDEST = 150  # years: no age at entry is greater
_HIGHEST_RATE = 50  # deaths per person-year; a newborn's first day is about 5 at worst
_BLOCK = 1 << 15  # subjects at a time, which keeps a step's arrays in cache


@dataclass(frozen=True, repr=False, eq=False)
class RateTable(_display.Printable):
    """Death rates that are constant within cells of age, calendar year and any categories.

    Get one from `coxjax.datasets.rate_table` or `RateTable.from_life_table`. The last age and
    the last year are carried forward.
    """

    _rates: Floats  # per day: combinations of the categories (first slowest) × ages × years
    _ages: Floats  # where each cell begins, in years
    _years: Floats | None  # likewise; None if the rates do not change with the calendar
    _categories: tuple[tuple[str, tuple[Any, ...]], ...]  # each one's name and levels
    _on_birthday: bool  # whether the year advances on the birthday, and not on 1 January
    _credit: str = ""

    @staticmethod
    def from_life_table(
        data: Any,
        *,
        probability: str | None = None,
        rate: str | None = None,
        age: str = "age",
        year: str | None = None,
        by: str | Sequence[str] = (),
        span: str | None = None,
        year_changes: str = "birthday",
    ) -> "RateTable":
        """A rate table from a life table with a row for every combination of age, year and `by`.

        Args:
            probability: The column of probabilities of dying (qx), or else
            rate: the column of deaths per person-year (mx).
            age: The column of ages, in years, at which the rows begin.
            year: The column of calendar years in which the rows begin, if there is one.
            by: Columns of categories, such as sex.
            span: Whether a probability covers one "year" or the row's whole age "interval".
                Needed only if the ages are not one year apart.
            year_changes: A subject moves to the next year's rates on their "birthday", or in
                "january".
        """
        check_choice("year_changes", year_changes, ("birthday", "january"))
        value = probability or rate
        if value is None or (probability and rate):
            raise ValueError(
                "Name one column of the life table, as probability= (qx) or rate= (mx)."
            )
        if span is not None:
            check_choice("span", span, ("year", "interval"))
            if rate:
                raise ValueError("span= describes probabilities. A rate is always per person-year.")
        by = [by] if isinstance(by, str) else list(by or ())
        names = [*by, age, *([] if year is None else [year])]
        if len({*names, value}) <= len(names) or {"age", "year", "rate"} & set(by):
            raise ValueError(
                "Each column can have one role, and by= cannot hold 'age', 'year' or 'rate'."
            )
        table = as_table(data)
        if not len(table.index):
            raise DataError("The life table has no rows.")
        for name in [*names, value]:
            _refuse(table, table.column(name).undefined(), f"`{name}` is missing", "Fill it in.")

        ages = table.column(age).floats(age)
        remedy = "A life table's ages are in years."
        _refuse(table, (ages < 0) | (ages > OLDEST), f"`{age}` is outside 0 to {OLDEST}", remedy)
        if year is not None:
            years = table.column(year).floats(year)
            bad = (years < 1000) | (years > 9999) | (years != np.floor(years))
            _refuse(table, bad, f"`{year}` is not a calendar year", "Write it as in 1990.")

        cell, levels = _cells(table, names)
        ages = np.array(levels[len(by)], dtype=np.float64)
        given = table.column(value).floats(value)
        if rate:
            bad = (given < 0) | (given > _HIGHEST_RATE)
            remedy = "Rates are deaths per person-year: divide rates per 100,000 by 100,000."
            _refuse(table, bad, f"`{value}` is outside 0 to {_HIGHEST_RATE}", remedy)
        else:
            remedy = "Divide deaths per 1,000 by 1,000."
            _refuse(table, (given < 0) | (given > 1), f"`{value}` is not a probability", remedy)
            remedy = (
                "Drop the closing age, so that the one before is carried forward, or use rate=."
            )
            _refuse(table, given == 1, f"`{value}` is 1, an infinite hazard,", remedy)
        rates: Floats = np.empty(len(cell))
        rates[cell] = (given if rate else -np.log1p(-given)) / YEAR
        rates = rates.reshape(-1, len(ages), 1 if year is None else len(levels[-1]))
        if not rate:
            rates /= _spans(ages, age, span)[:, None]
        calendar = None if year is None else np.array(levels[-1], dtype=np.float64)
        categories = tuple(zip(by, levels[: len(by)], strict=True))
        return RateTable(rates, ages, calendar, categories, year_changes == "birthday")

    @property
    def dimensions(self) -> tuple[str, ...]:
        """What must be known of a subject: the keys of `match=`."""
        calendar = () if self._years is None else ("year",)
        return ("age", *(name for name, _ in self._categories), *calendar)

    @property
    def table(self) -> pd.DataFrame:
        """A row per cell: its categories, first `age` and `year`, and `rate` per person-year."""
        axes: dict[str, Any] = {name: list(levels) for name, levels in self._categories}
        axes["age"] = self._ages
        if self._years is not None:
            axes["year"] = self._years.astype(np.int64)
        cells = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return cells.to_frame(index=False).assign(rate=self._rates.ravel() * YEAR)

    def _printout(self) -> _display.Printout:
        lines = [f"age: {self._ages[0]:g} to {self._ages[-1]:g} years; subjects' ages are in days"]
        lines += [f"{name}: {_display.listed(levels)}" for name, levels in self._categories]
        if self._years is not None:
            when = "the birthday" if self._on_birthday else "1 January"
            lines.append(
                f"year: {self._years[0]:g} to {self._years[-1]:g}, advancing on {when}; "
                "subjects' entries are dates"
            )
        title = f"Rate table of {_display.counted(self._rates.size, 'cell')}"
        return _display.Printout(title, [lines, [self._credit] if self._credit else []])


def _cells(table: Table, names: list[str]) -> tuple[Ints, list[tuple[Any, ...]]]:
    """Each row's place in the full grid of the named columns, and their levels."""
    codes, levels = [], []
    for name in names:
        code, labels = coded(table.column(name))
        used, code = np.unique(code, return_inverse=True)
        codes.append(code)
        levels.append(tuple(labels[used].tolist()))
    shape = [len(level) for level in levels]
    cells, place, counts = np.unique(codes, axis=1, return_inverse=True, return_counts=True)
    place = place.ravel()
    remedy = "Name the columns that tell them apart, with year= or by=."
    _refuse(table, counts[place] > 1, f"The same {' and '.join(names)} recur", remedy)
    if len(place) < math.prod(shape):
        # The sorted cells count up like an odometer until the first that is absent.
        count, digits = np.arange(len(place) + 1), []
        for size in reversed(shape):
            count, digit = np.divmod(count, size)
            digits.append(digit)
        grid = np.array(digits[::-1])
        absent = grid[:, np.append((grid[:, :-1] != cells).any(axis=0), True).argmax()]
        where = ", ".join(f"{n}={v[k]!r}" for n, v, k in zip(names, levels, absent, strict=True))
        raise DataError(f"The life table has no row for {where}. It needs every combination.")
    return place, levels


def _spans(ages: Floats, name: str, span: str | None) -> Floats:
    """The years that each age's probability covers. The last is as wide as the one before."""
    widths = np.diff(ages)
    if span == "year" or not len(widths):
        return np.ones(len(ages))
    if span is None and (widths != 1).any():
        raise DataError(
            f"`{name}` does not go up one year at a time. Say whether each probability covers "
            "one year (span='year') or the whole interval to the next age (span='interval')."
        )
    return np.append(widths, widths[-1])


def _refuse(table: Table, bad: Bools, fault: str, remedy: str) -> None:
    if bad.any():
        raise DataError(f"{fault} in {rows_named(table.index, bad)} of the life table. {remedy}")


def coded(column: Column) -> tuple[Ints, pd.Index]:
    """Any column as codes into its ordered values, with -1 for missing."""
    if column.coded:
        return column.values.astype(np.intp), column.levels
    codes, levels = pd.factorize(column.values, sort=True)
    return codes, pd.Index(levels)


@dataclass(frozen=True)
class PlacedCohort:
    """Where each subject stands in a rate table at time 0."""

    table: RateTable
    age: Floats
    date: Floats  # since 1970, set back if the table's year advances on the birthday
    category: Ints

    def __len__(self) -> int:
        return len(self.age)

    def take(self, rows: Ints | Bools | slice) -> "PlacedCohort":
        return PlacedCohort(self.table, self.age[rows], self.date[rows], self.category[rows])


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


def walk(subjects: PlacedCohort, start: Floats | float, stop: Floats | float) -> Iterator[Pieces]:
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


def cumulative_hazard(
    subjects: PlacedCohort, start: Floats | float, stop: Floats | float
) -> Floats:
    """Each subject's population hazard over (start, stop], in days since their entry."""
    total = np.zeros(len(subjects))
    for piece in walk(subjects, start, stop):
        total[piece.rows] += piece.rate * (piece.stop - piece.start)
    return total
