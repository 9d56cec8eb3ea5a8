"""The user's cohort: its places in a rate table, its groups, and checks that units are right."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from coxjax._analyses.curves.record import curve_labels
from coxjax._analyses.expected.table import OLDEST, YEAR, PlacedCohort, RateTable, coded, first_days
from coxjax._errors import DataError, listing, rows_named, unknown_column, warn
from coxjax._fitted.times import are_durations, as_times
from coxjax._limits import within_memory
from coxjax._tables.columns import Column, library, read_column
from coxjax._tables.factors import as_factor
from coxjax._tables.frames import Table
from coxjax._typing import Bools, Floats, Ints

_DAY = np.timedelta64(1, "D")
_TO_DAYS = "Convert it: a year has 365.25 days."
MAX_POINTS = 20_000_000


def match_subjects(data: Table, table: RateTable, match: Any) -> tuple[PlacedCohort, Bools]:
    """Every row as a subject, and which rows are complete. Take those before walking."""
    specs = _specs(data, table, match)
    name, column = data.per_row(specs["age"], "age")
    age = _ages(data, table, name, column)
    known = ~np.isnan(age)
    category = np.zeros(len(age), dtype=np.intp)
    for dimension, levels in table._categories:
        codes = _category(data, dimension, levels, specs[dimension])
        category = category * len(levels) + codes
        known &= codes >= 0
    date: Floats = np.zeros(len(age))
    if table._years is not None:
        name, column = _entry(data, specs["year"])
        date = _dates(name, column)
        known &= ~np.isnan(date)
        if (early := known & (date < first_days(table._years)[0])).any():
            warn(
                f"`{name}` is before {table._years[0]:g}, the rate table's first year, in "
                f"{rows_named(data.index, early)}. That year's rates stand in for earlier ones.",
                UserWarning,
            )
        if table._on_birthday:
            birth = np.where(known, date - age, 0)
            year = np.floor(birth).astype(np.int64).astype("datetime64[D]").astype("datetime64[Y]")
            date = date - (birth - year.astype("datetime64[D]").astype(np.float64))
    return PlacedCohort(table, age, date, category), known


def read_days(data: Table, spec: Any, argument: str) -> Floats:
    """A length of time for each row, from numbers of days or durations. NaN where missing."""
    name, column = data.per_row(spec, argument)
    days = _days(data, name, column)
    if column.kind == "number":
        warn_unless_days(name, days)
    return days


def followup_numbers(name: str, column: Column, index: pd.Index, origin: float = 0.0) -> Floats:
    """Follow-up in the unit that it was given in. NaN where missing."""
    values = column.floats(name)
    if (bad := np.isinf(values) | (values < origin)).any():
        raise DataError(
            f"`{name}` is negative or infinite in {rows_named(index, bad)}. Give the time from "
            "entry to the end of follow-up."
        )
    return values


def in_unit(option: str, given: Any, per_day: float) -> Floats:
    """An option's numbers as they are, or its durations in a unit of which a day has `per_day`."""
    return np.atleast_1d(as_times(option, given, True)) * (per_day if are_durations(given) else 1)


def warn_unless_days(name: str, values: Floats, remedy: str = _TO_DAYS) -> None:
    """Point out plain numbers that would be a very odd span of days to consult a rate table for."""
    if not len(values := values[values > 0]):
        return
    longest = values.max()
    fractions = np.mean(2 * values % 1 > 0) > 0.5
    whole_years = len(values) > 1 and not (values % 12).any() and (values % 30).any()
    if np.median(values) > OLDEST * YEAR:
        problem = f"which makes most values over {OLDEST} years"
    elif (longest <= 50 and values.min() < 28) or (longest <= 240 and (fractions or whole_years)):
        problem = f"but goes only up to {longest:g}, which looks like years or months"
    else:
        return
    warn(
        f"`{name}` is read in days beside a rate table, {problem}. {remedy} If days are meant, "
        "say so with pd.to_timedelta(..., unit='D').",
        UserWarning,
    )


def _specs(data: Table, table: RateTable, match: Any) -> dict[str, Any]:
    """What stands for each dimension: by default the column of the same name."""
    if match is not None and not isinstance(match, Mapping):
        raise ValueError(
            "match must be a dict from the rate table's dimensions to columns, such as "
            f"{{'age': 'age_in_days'}}, not {type(match).__name__}."
        )
    given = dict(match or {})
    dimensions = ", ".join(map(repr, table.dimensions))
    if extra := [key for key in given if key not in table.dimensions]:
        raise ValueError(f"match names {listing(extra)}, but the rate table has {dimensions}.")
    for name in table.dimensions:
        if name not in given and name not in data:
            raise DataError(
                f"{unknown_column(name, data.names)} The rate table needs {dimensions}: name "
                f"their columns, as in match={{{name!r}: 'column'}}."
            )
    return {name: given.get(name, name) for name in table.dimensions}


def _days(data: Table, name: str, column: Column) -> Floats:
    if column.kind == "label" and isinstance(column.levels, pd.TimedeltaIndex):
        days = np.append(column.levels.to_numpy() / _DAY, np.nan)[column.values]
    elif column.kind == "logical":
        raise DataError(f"`{name}` holds true/false values where numbers of days are needed.")
    else:
        days = column.floats(name)
    if (bad := (days < 0) | np.isinf(days)).any():
        raise DataError(
            f"`{name}` is negative or infinite in {rows_named(data.index, bad)}. It must be a "
            "number of days, 0 or more: correct or drop those rows."
        )
    return days


def _ages(data: Table, table: RateTable, name: str, column: Column) -> Floats:
    age = _days(data, name, column)
    present = age[~np.isnan(age)]
    # The quantile sees years through a few stray codes such as 999. Durations carry their unit.
    if (
        column.kind == "number"
        and present.any()
        and (present.max() <= OLDEST or 18 <= np.quantile(present, 0.95, method="lower") <= 110)
    ):
        raise DataError(
            f"`{name}` looks like age in years ({listing(present)}), but a rate table needs age "
            "in days. Multiply it by 365.25, or subtract the date of birth from that of entry. "
            "If these are infants' ages in days, say so with pd.to_timedelta(age, unit='D')."
        )
    if (old := age > OLDEST * YEAR).any():
        raise DataError(
            f"`{name}` is over {OLDEST} years in {rows_named(data.index, old)}. "
            "It must be the age at entry in days."
        )
    # A day's grace, as calendar years are not all 365.25 days long.
    if (young := age < table._ages[0] * YEAR - 1).any():
        raise DataError(
            f"`{name}` is below {table._ages[0]:g} years, the rate table's first age, in "
            f"{rows_named(data.index, young)}. Extend the table, or drop those rows."
        )
    if column.kind == "number" and len(present):
        middle, high = np.quantile(present, [0.5, 0.95], method="lower")
        if middle >= 18 * 12 and high <= 110 * 12:
            warn(
                f"`{name}` is read in days, which makes the subjects small children, but looks "
                f"like adults' ages in months ({listing(present)}). Multiply months by 30.4375. "
                "If days are meant, say so with pd.to_timedelta(age, unit='D').",
                UserWarning,
            )
    return age


def _entry(data: Table, spec: Any) -> tuple[str, Column]:
    """The column of entry dates. Polars would hand over those with a time zone in UTC."""
    name, column = data.per_row(spec, "year")
    values = data.raw(spec) if isinstance(spec, str) else spec
    if library(values) == "polars" and getattr(values.dtype, "time_zone", None):
        column = read_column(values.dt.replace_time_zone(None), name)
    return name, column


def _dates(name: str, column: Column) -> Floats:
    """Days since 1970, by the clock on the wall."""
    if column.undefined().all():
        return np.full(len(column.values), np.nan)
    kind = column.levels.inferred_type
    if not column.coded or kind not in ("date", "datetime", "datetime64"):
        remedy = (
            "Convert it with pd.to_datetime."
            if column.coded
            else "If only the year is known, take its middle: "
            "pd.to_datetime({'year': year, 'month': 7, 'day': 1})."
        )
        raise DataError(f"`{name}` must hold the date of entry, not numbers or text. {remedy}")
    dates = pd.DatetimeIndex(column.levels).tz_localize(None).to_numpy()
    return np.append((dates - np.datetime64("1970-01-01")) / _DAY, np.nan)[column.values]


def _category(data: Table, dimension: str, levels: tuple[Any, ...], spec: Any) -> Ints:
    """Each row's place among the table's levels, or -1 if it is missing."""
    if isinstance(spec, str) and spec not in data and spec in levels:
        return np.full(len(data.index), levels.index(spec))
    name, column = data.per_row(spec, dimension)
    codes, found = coded(column)
    places = {level: place for place, level in enumerate(levels)}
    place = np.array([*(places.get(value, -1) for value in found.tolist()), -1])[codes]
    if (unknown := (place < 0) & (codes >= 0)).any():
        raise DataError(
            f"`{name}` holds {listing(found[np.unique(codes[unknown])])} in "
            f"{rows_named(data.index, unknown)}, but the rate table's {dimension} is one of "
            f"{listing(levels)}. Recode it with .map({{old: new, ...}})."
        )
    return place


def curve_groups(n: int, by: tuple[str, Column] | None) -> tuple[Ints, pd.Index]:
    """Each row's curve, or -1 if its group is missing, and the curves' labels."""
    if by is None:
        return np.zeros(n, np.int64), pd.Index(["all"])
    name, column = by
    factor = as_factor(column, name)
    return factor.values, curve_labels(name, factor.levels)


def check_size(curves: int, times: int) -> None:
    """Refuse a result that could not be held."""
    if curves * times > (most := within_memory(MAX_POINTS, 16)):
        raise ValueError(
            f"{curves:,} curves and strata at {times:,} times are too many: the limit is "
            f"{most:,} points. Ask for fewer times or groups."
        )


def curve_table(
    labels: pd.Index, times: Floats, columns: dict[str, Floats], dropped: int
) -> pd.DataFrame:
    """`curve, time` and the columns, curve by curve."""
    names = {"curve": labels.repeat(len(times)), "time": np.tile(times, len(labels))}
    table = pd.DataFrame(names | columns)
    table.attrs["n_dropped"] = dropped
    return table
