"""Turn a life table into the arrays of a rate table."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from coxjax._errors import DataError, rows_named
from coxjax._expected.match import OLDEST, coded
from coxjax._expected.table import YEAR
from coxjax._options import check_choice
from coxjax._tables.frames import Table, as_table
from coxjax._typing import Bools, Floats, Ints

_HIGHEST_RATE = 50  # deaths per person-year; a newborn's first day is about 5 at worst


def read_life_table(
    data: Any,
    probability: str | None,
    rate: str | None,
    age: str,
    year: str | None,
    by: str | Sequence[str],
    span: str | None,
    year_changes: str,
) -> tuple[Floats, Floats, Floats | None, tuple[tuple[str, tuple[Any, ...]], ...]]:
    """The daily rates, ages, years and categories. See `RateTable.from_life_table`."""
    check_choice("year_changes", year_changes, ("birthday", "january"))
    value = probability or rate
    if value is None or (probability and rate):
        raise ValueError("Name one column of the life table, as probability= (qx) or rate= (mx).")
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
        remedy = "Drop the closing age, so that the one before is carried forward, or use rate=."
        _refuse(table, given == 1, f"`{value}` is 1, an infinite hazard,", remedy)
    rates: Floats = np.empty(len(cell))
    rates[cell] = (given if rate else -np.log1p(-given)) / YEAR
    rates = rates.reshape(-1, len(ages), 1 if year is None else len(levels[-1]))
    if not rate:
        rates /= _spans(ages, age, span)[:, None]
    calendar = None if year is None else np.array(levels[-1], dtype=np.float64)
    return rates, ages, calendar, tuple(zip(by, levels[: len(by)], strict=True))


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
