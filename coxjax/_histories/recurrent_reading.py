"""Read subjects, their recurrent events and their periods off risk."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax._errors import DataError, listing, rows_named, suggestion
from coxjax._histories.clock import Clock
from coxjax._histories.frames import as_frame, column, subject_codes
from coxjax._histories.layout import per_row, zero_start
from coxjax._typing import Bools, Floats, Ints


class Spans(NamedTuple):
    """Stretches of time (start, stop], each of one subject."""

    subject: Ints  # a position among the sorted ids
    start: Floats
    stop: Floats


class Subjects(NamedTuple):
    """Everyone's follow-up, in the order of the sorted ids."""

    label: str
    ids: pd.Index
    row: Ints  # of the input
    clock: Clock
    followup: Spans

    def named(self, subject: Ints) -> str:
        return f"`{self.label}` {listing(self.ids[np.unique(subject)])}"

    def find(self, table: pd.DataFrame, used: Bools, argument: str) -> Ints:
        """The subject of each row of another table."""
        if self.label not in table:
            hint = suggestion(self.label, [*map(str, table.columns)])
            raise DataError(
                f"{argument} needs the column `{self.label}`, to name each subject.{hint}"
            )
        codes, ids = subject_codes(column(table, self.label, "id"), self.label)
        subject = self.ids.get_indexer(ids)[codes]
        if (unknown := used & (subject < 0)).any():
            raise DataError(
                f"In {argument}, `{self.label}` is {listing(ids[np.unique(codes[unknown])])} in "
                f"{rows_named(table.index, unknown)}, but there is no such subject. Give the ids "
                "one type in both tables, or drop these rows."
            )
        return subject


def read_subjects(frame: pd.DataFrame, id: str, start: Any, stop: str) -> Subjects:
    codes, ids = subject_codes(column(frame, id, "id"), id)
    if len(ids) < len(codes):
        again = np.bincount(codes)[codes] > 1
        raise DataError(
            f"The subjects must have one row each, but `{id}` repeats in "
            f"{rows_named(frame.index, again)}. Pass one row per subject first, and the table "
            "with a row per event second."
        )
    last = column(frame, stop, "stop")
    clock = Clock.of(last, stop)
    ends = clock.read(last, stop, required=True)
    begins = zero_start(frame, clock) if start is None else per_row(frame, clock, start, "start")
    begins, ends = clock.tied(begins, ends)
    if (backwards := ends < begins).any():
        raise DataError(
            f"`{stop}` is before the start of follow-up in {rows_named(frame.index, backwards)}. "
            "Correct these rows or leave them out."
        )
    row = np.argsort(codes)
    return Subjects(id, ids, row, clock, Spans(np.arange(len(row)), begins[row], ends[row]))


def read_episodes(
    subjects: Subjects, table: pd.DataFrame, time: Any, resume: Any, recovery: Any
) -> Spans:
    """Each event, from its time until the subject is at risk again."""
    clock, times = subjects.clock, _column_names(time, "time")
    ends = times if resume is None else _column_names(resume, "resume")
    if len(ends) != len(times):
        raise ValueError(f"resume must name one column for each in time: {len(times)} in all.")
    wait = clock.span(recovery, "recovery")
    starts = np.stack([clock.read(column(table, name, "time"), name) for name in times])
    stops = np.stack([clock.read(column(table, name, "resume"), name) for name in ends])
    for name, end, first, last in zip(times, ends, starts, stops, strict=True):
        if resume is not None:
            _check_period(table, clock, name, end, first, last)
    known = ~np.isnan(starts)
    subject = subjects.find(table, known.sum(axis=0) > 0, "events")
    return Spans(subject[np.nonzero(known)[1]], starts[known], stops[known] + wait)


def read_off_risk(subjects: Subjects, data: Any) -> Spans:
    if data is None:
        return Spans(np.empty(0, np.int64), np.empty(0), np.empty(0))
    table, clock = as_frame(data), subjects.clock
    if "start" not in table or "stop" not in table:
        raise DataError(
            f"off_risk needs the columns `{subjects.label}`, `start` and `stop`, but has "
            f"{listing(table.columns)}. Rename them."
        )
    start, stop = (clock.read(column(table, name, name), name) for name in ("start", "stop"))
    _check_period(table, clock, "start", "stop", start, stop)
    known = ~np.isnan(start)
    return Spans(subjects.find(table, known, "off_risk")[known], start[known], stop[known])


def _check_period(
    table: pd.DataFrame, clock: Clock, first: str, last: str, start: Floats, stop: Floats
) -> None:
    if (half := np.isnan(start) != np.isnan(stop)).any():
        raise DataError(
            f"Only one of `{first}` and `{last}` is given in {rows_named(table.index, half)}. "
            "Fill in the other; a period that never ended runs to the end of follow-up."
        )
    start, stop = clock.tied(start, stop)
    if (backwards := stop < start).any():
        raise DataError(
            f"`{last}` is before `{first}` in {rows_named(table.index, backwards)}. It must be "
            "the time at which the period off risk ends, not that period's length."
        )


def _column_names(value: Any, option: str) -> Sequence[str]:
    names = list(value) if pd.api.types.is_list_like(value) else [value]
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{option} must be the name of a column, or a list of such names.")
    return names
