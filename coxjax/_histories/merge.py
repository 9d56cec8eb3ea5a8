"""The columns that timed records add to follow-up.

A covariate that changes at t applies to the rows that start at t or later, so that it cannot
predict an event at t. An event at t belongs to the row that stops at t.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from coxjax._errors import DataError, rows_named
from coxjax._histories.frames import check_free, column
from coxjax._histories.merge_records import Placed, place_records, running_totals
from coxjax._histories.merge_rows import Rows, alike, gathered, no_event
from coxjax._tables.columns import read_column
from coxjax._typing import Ints

Merged: TypeAlias = tuple[Rows, dict[str, list[int]]]  # with a line of the report for each column
Times: TypeAlias = str | Sequence[str]


def merge_values(
    rows: Rows,
    frame: pd.DataFrame,
    id: str | None,
    time: str,
    sources: Mapping[str, str],
    *,
    initial: Any,
    update: bool,
    carry: bool,
    delay: Any,
) -> Merged:
    """Each row gets the latest measurement; `carry` passes over those that are missing."""
    column(frame, time, "time")
    measured = {name: column(frame, source, "columns") for name, source in sources.items()}
    firsts = initial if isinstance(initial, Mapping) else dict.fromkeys(sources, initial)
    if stray := [name for name in firsts if name not in sources]:
        raise ValueError(f"initial names `{stray[0]}`, which is not one of the new columns.")
    if update:
        _check_updates(rows, measured, initial)
    else:
        check_free(rows.taken, sources)
    present = {name: values.notna().to_numpy() | (not carry) for name, values in measured.items()}
    placed = place_records(rows, frame, id, time, np.any(list(present.values()), axis=0), delay)
    new, report = {}, {}
    for name, values in measured.items():
        key, source, report[name] = placed.only(present[name])
        latest = np.append(source, -1)[placed.latest(key, placed.start_key)]
        if update:
            new[name] = _updated(placed.rows.columns[name], values, latest)
        else:
            new[name] = gathered(values, latest, firsts.get(name), "initial")
    return placed.rows.adding(new), report


def _check_updates(rows: Rows, measured: Mapping[str, pd.Series], initial: Any) -> None:
    if initial is not None:
        raise ValueError("With update=True the history gives the first values: drop initial=.")
    for name, values in measured.items():
        if name in (rows.id, *rows.names, *rows.events):
            raise ValueError(f"Only a covariate can be updated, and `{name}` is not one.")
        old = column(rows.columns, name, "columns")
        if not alike(old, values):
            raise DataError(
                f"The history's `{name}` and the new `{values.name}` hold different kinds of "
                "value. Code them alike."
            )


def _updated(old: pd.Series, values: pd.Series, latest: Ints) -> pd.Series:
    if isinstance(old.dtype, pd.CategoricalDtype):  # its order decides a fit's reference level
        levels = old.cat.categories
        old = old.cat.add_categories([v for v in values.dropna().unique() if v not in levels])
        values = values.astype(object).astype(old.dtype)
    pool = pd.concat([old, values], ignore_index=True) if len(values) else old
    return pd.Series(pool.array.take(np.where(latest < 0, np.arange(len(old)), latest + len(old))))


def merge_count(
    rows: Rows,
    frame: pd.DataFrame,
    id: str | None,
    time: Times,
    name: str,
    *,
    value: str | None = None,
    onset: bool = False,
    delay: Any = 0,
) -> Merged:
    """Each row gets the number of records so far, the sum of their values, or whether any came."""
    check_free(rows.taken, [name])
    amounts, present = None, np.ones(len(frame), bool)
    if value is not None:
        amounts = read_column(column(frame, value, "value"), value).floats(value)
        if (infinite := np.isinf(amounts)).any():
            raise DataError(
                f"`{value}` is infinite in {rows_named(frame.index, infinite)}. Correct or drop "
                "these rows."
            )
        present = ~np.isnan(amounts)
    placed = place_records(rows, frame, id, time, present, delay)
    key, source, line = placed.only(present)
    totals = running_totals(key, placed.width, None if amounts is None else amounts[source])
    so_far = totals[placed.latest(key, placed.start_key)]
    return placed.rows.adding({name: np.minimum(so_far, 1) if onset else so_far}), {name: line}


def merge_events(
    rows: Rows,
    frame: pd.DataFrame,
    id: str | None,
    time: Times,
    name: str,
    *,
    value: str | None,
    censored: Any,
    numbered: bool,
) -> Merged:
    """A row that ends in an event gets 1, the event's value, or its number."""
    check_free(rows.taken, [name])
    if value is None and censored is not None:
        raise ValueError("censored describes the column named by value=, which was not given.")
    if value is not None and numbered:
        raise ValueError("An event is marked by its value or by its number: choose one.")
    values = None if value is None else column(frame, value, "value")
    present = np.ones(len(frame), bool) if values is None else values.notna().to_numpy()
    placed = place_records(rows, frame, id, time, present)
    key, source, line = placed.only(present)
    if values is None:
        ending, censored = placed.ending(key), 0
        marks = running_totals(key, placed.width)[ending] if numbered else (ending >= 0) * 1
    else:
        censored = no_event(values) if censored is None else censored
        real = ~values.isin([censored]).to_numpy()[source]  # censoring never hides a tied event
        key, source = key[real], source[real]
        _check_one_kind(placed, key, source, values)
        marks = gathered(values, np.append(source, -1)[placed.ending(key)], censored, "censored")
    added = replace(placed.rows.adding({name: marks}), events={**rows.events, name: censored})
    return added, {name: line}


def _check_one_kind(placed: Placed, key: Ints, source: Ints, values: pd.Series) -> None:
    """Refuse two different events at the end of one row: keeping either would lose the other."""
    kind = pd.factorize(values)[0][source]
    pairs = np.flatnonzero((key[1:] == key[:-1]) & (kind[1:] != kind[:-1]))
    pairs = pairs[np.isin(key[pairs], placed.stop_key)]
    if len(pairs):
        marked = np.zeros(len(values), bool)
        marked[source[pairs]] = marked[source[pairs + 1]] = True
        raise DataError(
            f"`{values.name}` gives a subject different events at one time in "
            f"{rows_named(values.index, marked)}. Keep one, move one a little earlier, or add "
            "them as separate columns."
        )
