"""Recurrent events: read them, cut follow-up at them, and arrange the pieces for each model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax._analyses.curves.running import run_heads, run_starts
from coxjax._analyses.histories.clock import Clock
from coxjax._analyses.histories.frames import (
    as_frame,
    column,
    repeated,
    subject_codes,
    times_by_row,
    zero_start,
)
from coxjax._display import counted
from coxjax._engine.counts import weight_at_risk
from coxjax._errors import DataError, listing, rows_named, suggestion, warn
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
    begins = (
        zero_start(frame, clock) if start is None else times_by_row(frame, clock, start, "start")
    )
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


class EventRows(NamedTuple):
    """Time at risk, by subject and then time."""

    subject: Ints
    start: Floats
    stop: Floats
    event: Bools
    enum: Ints  # the event for which the row is at risk, from 1

    def take(self, which: Ints | Bools) -> "EventRows":
        return EventRows(*(values[which] for values in self))  # type: ignore[arg-type]


def cut_at_events(
    subjects: Subjects, episodes: Spans, off_risk: Spans, drop_outside: bool
) -> EventRows:
    """Follow-up less the episodes and other periods off risk, cut at each event."""
    spans = (subjects.followup, episodes, off_risk)
    times = subjects.clock.tied(*(side for span in spans for side in (span.start, span.stop)))
    owner = np.concatenate([span.subject for span in spans for _ in range(2)])
    subject, time, point = _distinct(owner, np.concatenate(times))
    entry, leave, onset, resume, away, back = np.split(
        point, np.cumsum([len(part) for part in times[:-1]])
    )

    def covered(starts: Ints, stops: Ints) -> Bools:
        """Whether some span covers the stretch that ends at each point."""
        return weight_at_risk(starts + 1, stops + 1, None, len(time)) > 0

    risk = covered(entry, leave) & ~covered(onset, resume) & ~covered(away, back)
    counts = np.bincount(onset[risk[onset]], minlength=len(time))
    if (counts > 1).any():
        raise DataError(
            f"Two events fall at one time for {subjects.named(subject[counts > 1])}. Keep one of "
            "them, or give them different times."
        )
    if not drop_outside:
        began, ended = entry[episodes.subject], leave[episodes.subject]
        early, late = onset <= began, onset > ended
        # An episode that is under way at entry is no event, and no mistake either.
        _refuse(subjects, subject[onset[early & (resume <= began)]], "at or before the start of")
        _refuse(subjects, subject[onset[late]], "after the end of")
        _refuse(subjects, subject[onset[~risk[onset] & ~early]], "in a period off risk within")

    event = counts > 0
    goes_on = risk & ~event & np.append(risk[1:], False)
    first, last = np.flatnonzero(risk & ~np.roll(goes_on, 1)), np.flatnonzero(risk & ~goes_on)
    subject, event = subject[last], event[last]
    before: Ints = np.cumsum(event) - event
    enum = before - before[run_heads(run_starts(subject))] + 1
    if len(absent := np.flatnonzero(np.bincount(subject, minlength=len(subjects.ids)) == 0)):
        warn(
            f"No rows were made for {counted(len(absent), 'subject')} with no time at risk: "
            f"{subjects.named(absent)}.",
            UserWarning,
        )
    return EventRows(subject, time[first - 1], time[last], event, enum)


def _distinct(subject: Ints, time: Floats) -> tuple[Ints, Floats, Ints]:
    """The distinct pairs in order, and each pair's position among them."""
    times, rank = np.unique(time, return_inverse=True)
    width = max(len(times), 1)
    keys, point = np.unique(subject * width + rank, return_inverse=True)
    return keys // width, times[keys % width], point


def _refuse(subjects: Subjects, subject: Ints, where: str) -> None:
    if len(subject):
        raise DataError(
            f"{counted(len(subject), 'event falls', 'events fall')} {where} follow-up, for "
            f"{subjects.named(subject)}. Correct the times, or pass outside='drop' to count no "
            "event where a subject is not at risk."
        )


def marginal(rows: EventRows, strata: int, width: int) -> EventRows:
    """Wei, Lin and Weissfeld's rows: stratum k holds all time at risk until the kth event."""
    # A block is an unbroken stretch at risk. Within it, each row but the last ends in an event.
    opens = run_starts(rows.subject)
    opens[1:] |= rows.start[1:] != rows.stop[:-1]
    first, last = np.flatnonzero(opens), np.flatnonzero(np.roll(opens, -1))
    counts = float(strata) - rows.enum[first] + 1
    block, later = repeated(
        np.minimum(counts, 2.0**62).astype(np.int64), width, "Lower max_events."
    )
    first = first[block]
    end, enum = np.minimum(first + later, last[block]), rows.enum[first] + later
    event = rows.event[end] & (rows.enum[end] == enum)
    stacked = EventRows(rows.subject[first], rows.start[first], rows.stop[end], event, enum)
    return stacked.take(np.lexsort((enum, stacked.subject)))
