"""The columns that timed records from another table add to follow-up.

A covariate that changes at t applies to the rows that start at t or later, so that it cannot
predict an event at t. An event at t belongs to the row that stops at t.

A subject and the rank of a time make one integer key, so that every question about all subjects
is one search in a sorted array.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coxjax._analyses.curves.running import order_by
from coxjax._analyses.histories.frames import as_frame, check_free, column
from coxjax._analyses.histories.intervals import (
    FollowUpRows,
    alike,
    gathered,
    listed_names,
    no_event,
    ranks,
    since_origin,
    split_rows,
)
from coxjax._display import Cells, Printable, Printout, counted, listed
from coxjax._errors import DataError, listing, rows_named
from coxjax._options import as_flag, check_choice
from coxjax._tables.columns import read_column
from coxjax._typing import Bools, Floats, Ints

_PLACES = ("early", "late", "gap", "within", "boundary", "leading", "trailing")
_COUNTS = (*_PLACES, "tied", "unknown_id", "missing")
_EARLY, _LATE, _GAP, _WITHIN, _BOUNDARY, _LEADING, _TRAILING = range(len(_PLACES))
_NOT_AT_RISK = ("early", "late", "gap", "leading")


@dataclass(frozen=True)
class _PlacedRecords:
    """Usable records by subject and time, beside the follow-up that has been cut at them."""

    rows: FollowUpRows
    start_key: Ints
    stop_key: Ints
    width: int  # a key is subject * width + rank
    key: Ints
    source: Ints  # each record's row in its table
    place: Ints
    unknown: Ints  # the rows of the records that have a time, but no subject here
    offered: int

    def only(self, present: Bools) -> tuple[Ints, Ints, list[int]]:
        """The keys and table rows of the records with a value, and their line of the report."""
        keep = present[self.source]
        key, unknown = self.key[keep], int(present[self.unknown].sum())
        places = np.bincount(self.place[keep], minlength=len(_PLACES)).tolist()
        tied = int((key[1:] == key[:-1]).sum())
        return key, self.source[keep], [*places, tied, unknown, self.offered - len(key) - unknown]

    def latest(self, key: Ints, at: Ints) -> Ints:
        """For each row, the last of its subject's keys that is not after `at`; else -1."""
        found = np.searchsorted(key, at, side="right") - 1
        own = np.append(key, -1)[found] >= self.rows.subject * self.width
        return np.where(own, found, -1)

    def ending(self, key: Ints) -> Ints:
        """For each row, the last of the keys at its stop; else -1."""
        found = np.searchsorted(key, self.stop_key, side="right") - 1
        return np.where(np.append(key, -1)[found] == self.stop_key, found, -1)


def _place_records(
    rows: FollowUpRows,
    frame: pd.DataFrame,
    id: str | None,
    time: str | Sequence[str],
    present: Bools,
    delay: Any = 0,
) -> _PlacedRecords:
    """Cut the rows at the records that are `present`. Each column of `time` holds a record."""
    labels = listed_names(time)
    if not labels:
        raise ValueError("time must name at least one column.")
    lag = rows.clock.span(delay, "delay")
    times = np.concatenate([rows.clock.read(column(frame, name, "time"), name) for name in labels])
    usable = np.flatnonzero(~np.isnan(times) & np.tile(present, len(labels)))
    source = usable % len(frame) if len(labels) > 1 else usable
    subject = _subjects(rows, frame, rows.id if id is None else id)[source]
    known = subject >= 0
    unknown, source, subject, when = source[~known], source[known], subject[known], times[usable]
    when = when[known]
    if lag:  # what is known on entry is not delayed
        moment, entry = ranks(when, rows.entries())
        when = np.where(moment > entry[subject], when + lag, when)

    start, stop, rank = ranks(rows.start, rows.stop, when)
    width = int(max(stop.max(), rank.max(initial=0))) + 1
    order = order_by(subject, rank)
    key = (subject * width + rank)[order]
    start, stop = rows.subject * width + start, rows.subject * width + stop
    place, row = _places(key, start, stop, width)

    cuts = np.flatnonzero((place == _WITHIN) & (np.diff(key, append=-1) != 0))
    parent = np.repeat(np.arange(len(start)), np.bincount(row[cuts], minlength=len(start)) + 1)
    later = np.arange(len(cuts)) + row[cuts] + 1  # the pieces that begin at a cut
    begins, start, stop = rows.start[parent], start[parent], stop[parent]
    begins[later] = when[order[cuts]]
    start[later] = stop[later - 1] = key[cuts]
    pieces = rows.cut(parent, begins)
    return _PlacedRecords(
        pieces, start, stop, width, key, source[order], place, unknown, len(times)
    )


def _subjects(rows: FollowUpRows, frame: pd.DataFrame, id: Any) -> Ints:
    """Each record's subject, or -1."""
    ids, known = column(frame, id, "id"), rows.ids
    if ids.dtype == known.dtype == np.int64 and int(known[-1]) - int(known[0]) == len(known) - 1:
        known = pd.RangeIndex(known[0], int(known[-1]) + 1)  # found by subtraction, not by hashing
    found = known.get_indexer(pd.Index(ids))
    if (found < 0).all() and ids.notna().any():
        raise DataError(
            f"No value of `{id}` is a subject of the history: it has "
            f"{listing(ids.dropna().unique())}, and the history has {listing(rows.ids)}. Give "
            "both the same type and spelling."
        )
    return found


def _places(key: Ints, start: Ints, stop: Ints, width: int) -> tuple[Ints, Ints]:
    """Each record's place, and the last row to start before it."""
    row = np.searchsorted(start, key) - 1
    floor = key // width * width
    end, following = np.append(stop, -1)[row], np.append(start, np.iinfo(np.int64).max)[row + 1]
    opens, closes = key == following, key == end
    tests = {
        _WITHIN: key < end,
        _BOUNDARY: opens & closes,
        _LEADING: opens,
        _TRAILING: closes,
        _EARLY: end < floor,
        _LATE: following >= floor + width,
    }
    return np.select(list(tests.values()), [np.int8(code) for code in tests], np.int8(_GAP)), row


def _running_totals(key: Ints, width: int, amounts: Floats | None = None) -> Any:
    """The count, or the sum of `amounts`, so far within each subject; then a 0, for position -1."""
    subject = key // width
    if amounts is None:
        return np.append(np.arange(1, len(key) + 1) - np.searchsorted(subject, subject), 0)
    # One running sum over all subjects would let a large subject swamp the next one's digits.
    return np.append(pd.Series(amounts).groupby(subject, sort=False).cumsum().to_numpy(), 0)


@dataclass(frozen=True, repr=False, eq=False)
class History(Printable):
    """Follow-up as (start, stop] rows. Each method gives a new history; `table` gives the rows.

    The `add_` methods take a table of records in any order. `time` names its column of times, and
    `id` its column of subjects, if that is not named as in the history. A record without a time
    did not happen. A covariate that changes at t applies only after t, or after t + `delay`; what
    is known on entry is not delayed.
    """

    __module__ = "coxjax"

    _rows: FollowUpRows
    _report: tuple[tuple[str, list[int]], ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """The rows, by subject and then time."""
        return self._rows.frame()

    @property
    def report(self) -> pd.DataFrame:
        """For each added column, how many records fell where in the follow-up of that moment."""
        names = pd.Index([name for name, _ in self._report], name="column")
        return pd.DataFrame([line for _, line in self._report], names, list(_COUNTS), dtype="int64")

    def add_measurements(
        self,
        columns: str | Sequence[str] | Mapping[str, str],
        data: Any,
        *,
        time: str,
        id: str | None = None,
        initial: Any = None,
        update: bool = False,
        missing: str = "carry",
        delay: Any = 0,
    ) -> "History":
        """Add covariates that hold the latest value of `columns`, or of {new name: column}.

        Before a subject's first measurement they hold `initial` (one value, or one by name), or
        with `update=True` the history's own column. A missing measurement leaves the last value
        in force, unless `missing="keep"`.
        """
        check_choice("missing", missing, ("carry", "keep"))
        names: Any = columns if pd.api.types.is_list_like(columns) else [columns]
        sources = names if isinstance(names, Mapping) else {name: name for name in names}
        if not sources:
            raise ValueError("columns must name at least one column.")
        rows, frame, update = self._rows, as_frame(data), as_flag("update", update)
        column(frame, time, "time")
        measured = {name: column(frame, source, "columns") for name, source in sources.items()}
        firsts = initial if isinstance(initial, Mapping) else dict.fromkeys(sources, initial)
        if stray := [name for name in firsts if name not in sources]:
            raise ValueError(f"initial names `{stray[0]}`, which is not one of the new columns.")
        if update:
            _check_updates(rows, measured, initial)
        else:
            check_free(rows.taken, sources)
        present = {
            name: values.notna().to_numpy() | (missing == "keep")
            for name, values in measured.items()
        }
        placed = _place_records(
            rows, frame, id, time, np.any(list(present.values()), axis=0), delay
        )
        new, report = {}, {}
        for name, values in measured.items():
            key, source, report[name] = placed.only(present[name])
            latest = np.append(source, -1)[placed.latest(key, placed.start_key)]
            if update:
                new[name] = _updated(placed.rows.columns[name], values, latest)
            else:
                new[name] = gathered(values, latest, firsts.get(name), "initial")
        return History(placed.rows.adding(new), (*self._report, *report.items()))

    def add_onset(
        self,
        name: str,
        data: Any,
        *,
        time: str | Sequence[str],
        id: str | None = None,
        delay: Any = 0,
    ) -> "History":
        """Add a covariate that is 0 up to a subject's first record and 1 after it."""
        return self._counting(name, as_frame(data), id, time, None, delay, onset=True)

    def add_count(
        self,
        name: str,
        data: Any,
        *,
        time: str | Sequence[str],
        id: str | None = None,
        value: str | None = None,
        delay: Any = 0,
    ) -> "History":
        """Add a covariate that counts the records so far, or sums their column `value`."""
        return self._counting(name, as_frame(data), id, time, value, delay, onset=False)

    def add_events(
        self,
        name: str,
        data: Any,
        *,
        time: str | Sequence[str],
        id: str | None = None,
        value: str | None = None,
        censored: Any = None,
        numbered: bool = False,
    ) -> "History":
        """Add a status that is 1 where a row ends in an event, and 0 elsewhere.

        With `value` it holds that column instead, and elsewhere `censored`: by default 0, or
        "censor" among text. With `numbered=True` it holds the event's number within its subject.
        """
        rows, frame, numbered = self._rows, as_frame(data), as_flag("numbered", numbered)
        check_free(rows.taken, [name])
        if value is None and censored is not None:
            raise ValueError("censored describes the column named by value=, which was not given.")
        if value is not None and numbered:
            raise ValueError("An event is marked by its value or by its number: choose one.")
        values = None if value is None else column(frame, value, "value")
        present = np.ones(len(frame), bool) if values is None else values.notna().to_numpy()
        placed = _place_records(rows, frame, id, time, present)
        key, source, line = placed.only(present)
        if values is None:
            ending, censored = placed.ending(key), 0
            marks = _running_totals(key, placed.width)[ending] if numbered else (ending >= 0) * 1
        else:
            censored = no_event(values) if censored is None else censored
            real = ~values.isin([censored]).to_numpy()[source]  # censoring never hides a tied event
            key, source = key[real], source[real]
            _check_one_kind(placed, key, source, values)
            marks = gathered(
                values, np.append(source, -1)[placed.ending(key)], censored, "censored"
            )
        added = replace(placed.rows.adding({name: marks}), events={**rows.events, name: censored})
        return History(added, (*self._report, (name, line)))

    def split(self, cuts: Any, *, period: str | None = "period") -> "History":
        """Cut every subject's follow-up at the same times, and number the periods from 1."""
        return History(split_rows(self._rows, cuts, period), self._report)

    def since(self, origin: Any = None) -> "History":
        """Count time from `origin`: a column, one time, or by default each subject's entry.

        Dates and durations become days, which a model can be fitted on. Records and cuts that come
        later must count from the same origin.
        """
        return History(since_origin(self._rows, origin), self._report)

    def _counting(
        self,
        name: str,
        frame: pd.DataFrame,
        id: str | None,
        time: str | Sequence[str],
        value: str | None,
        delay: Any,
        *,
        onset: bool,
    ) -> "History":
        """Add the number of records so far, the sum of their values, or whether any came."""
        check_free(self._rows.taken, [name])
        amounts, present = None, np.ones(len(frame), bool)
        if value is not None:
            amounts = read_column(column(frame, value, "value"), value).floats(value)
            if (infinite := np.isinf(amounts)).any():
                raise DataError(
                    f"`{value}` is infinite in {rows_named(frame.index, infinite)}. Correct or "
                    "drop these rows."
                )
            present = ~np.isnan(amounts)
        placed = _place_records(self._rows, frame, id, time, present, delay)
        key, source, line = placed.only(present)
        totals = _running_totals(key, placed.width, None if amounts is None else amounts[source])
        so_far = totals[placed.latest(key, placed.start_key)]
        added = placed.rows.adding({name: np.minimum(so_far, 1) if onset else so_far})
        return History(added, (*self._report, (name, line)))

    def _printout(self) -> Printout:
        rows = self._rows
        size = f"{counted(len(rows.start), 'row')} for {counted(len(rows.ids), 'subject')}"
        about = [f"Columns: {listed([rows.id, *rows.names, *rows.columns.columns[1:]], 20)}."]
        lines = [[name, *(f"{count:,}" for count in line)] for name, line in self._report]
        notes = []
        for name, line in self._report:
            lost = sum(line[_COUNTS.index(place)] for place in _NOT_AT_RISK)
            if name in rows.events and lost:
                notes.append(f"{name} leaves out {counted(lost, 'event')} outside follow-up.")
        if rows.clock.kind != "numbers":
            notes.append(f"The times are {rows.clock.kind}: .since() turns them into days.")
        report: Cells | list[str] = Cells(["", *_COUNTS], lines) if lines else []
        return Printout(f"Event history: {size}", [about, report, notes])


def _check_updates(rows: FollowUpRows, measured: Mapping[str, pd.Series], initial: Any) -> None:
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


def _check_one_kind(placed: _PlacedRecords, key: Ints, source: Ints, values: pd.Series) -> None:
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
