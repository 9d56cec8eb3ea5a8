"""Build (start, stop] rows from records, recurrent events or states, and check such rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxjax._analyses.curves.running import run_heads, run_starts
from coxjax._analyses.histories import recurrent, states
from coxjax._analyses.histories.frames import (
    Names,
    as_frame,
    assemble,
    column,
    new_names,
    passed_on,
    times_by_row,
    written,
)
from coxjax._analyses.histories.intervals import read_rows, since_origin, split_rows
from coxjax._analyses.histories.merge import History
from coxjax._analyses.histories.states import HistoryColumns
from coxjax._display import Cells, Printable, Printout, counted
from coxjax._errors import listing
from coxjax._options import as_count, check_choice

_LAYOUTS = ("andersen-gill", "wlw", "total-time", "gap-time")
_WIDEST_TABLE = 12


def event_history(
    data: Any,
    *,
    id: str,
    stop: str,
    start: Any = None,
    event: str | Sequence[str] | None = None,
    censored: Any = None,
    names: Names = None,
) -> History:
    """Begin a history from each subject's follow-up, to add measurements and events to.

    `data` has a row for each subject, or several that do not overlap. `start` is a column or one
    time, by default 0. Times are numbers, dates or durations. `event` is the status at `stop`, and
    `censored` its value for no event, needed unless that is 0, False or "censor". These three
    columns become `start`, `stop` and `event`, unless `names` says otherwise, as in
    `{"event": "death"}`. The columns of a list of events keep their own names.
    """
    if id is None:
        raise ValueError("id must name the column of subjects.")
    return History(read_rows(data, id, start, stop, event, censored, names))


def split_followup(
    data: Any,
    cuts: Any,
    *,
    stop: str,
    event: str | Sequence[str],
    start: Any = None,
    id: str | None = None,
    censored: Any = None,
    origin: Any = None,
    period: str | None = "period",
    names: Names = None,
) -> pd.DataFrame:
    """Cut each row at the times `cuts`. Its event stays with its last piece.

    `period` names a new column, which is 1 up to the first cut. With `origin`, a column or one
    time, the cuts and the result count from there, in days if the times are dates. Rows keep their
    order, unless `id` sorts them by subject and time. The rest is as in `event_history`.
    """
    rows = read_rows(data, id, start, stop, event, censored, names)
    return split_rows(rows if origin is None else since_origin(rows, origin), cuts, period).frame()


def recurrent_events(
    subjects: Any,
    events: Any = None,
    *,
    id: str,
    time: str | Sequence[str],
    stop: str,
    start: Any = None,
    layout: str = "andersen-gill",
    max_events: int | None = None,
    resume: str | Sequence[str] | None = None,
    recovery: Any = 0,
    off_risk: Any = None,
    outside: str = "raise",
    origin: Any = None,
    names: Names = None,
) -> pd.DataFrame:
    """Rows of the id, `start`, `stop`, `event`, the covariates and the event's number, `enum`.

    Args:
        subjects: A row per subject.
        events: A row per event. Leave it out if the times are columns of `subjects`.
        id: The column that names the subject, in each table.
        time: The column, or columns, of event times. A missing time is no event.
        stop: The column of `subjects` where follow-up ends.
        start: The column where it starts, or one time for all; 0 by default.
        layout: "andersen-gill", "wlw", or the conditional "total-time" or "gap-time".
        max_events: A subject leaves at this event. Give it if no more could be recorded.
        resume: For each column in `time`, the one where the episode ends and risk resumes.
        recovery: A further time off risk after each event or episode; days, beside dates.
        off_risk: Other periods off risk: a table with the id, `start` and `stop`.
        outside: "raise" or "drop", for an event at which its subject is not at risk.
        origin: A column of `subjects`, or one time, to count from. Dates become days.
        names: Other names for the new columns, as in `{"event": "infection"}`.
    """
    check_choice("layout", layout, _LAYOUTS)
    check_choice("outside", outside, ("raise", "drop"))
    if max_events is not None and as_count("max_events", max_events) == 0:
        raise ValueError("max_events must be 1 or more, or None for no cap.")
    frame = as_frame(subjects)
    people = recurrent.read_subjects(frame, id, start, stop)
    kept = passed_on(frame, id, start, stop)
    chosen = new_names(kept, ("start", "stop", "event", "enum"), names)
    table = frame if events is None else as_frame(events)
    episodes = recurrent.read_episodes(people, table, time, resume, recovery)
    away = recurrent.read_off_risk(people, off_risk)
    zero = (
        None if origin is None else times_by_row(frame, people.clock, origin, "origin")[people.row]
    )

    rows = recurrent.cut_at_events(people, episodes, away, outside == "drop")
    if max_events is not None:
        rows = rows.take(rows.enum <= max_events)
    if layout == "wlw":
        strata = max_events or int(rows.enum[rows.event].max(initial=1))
        rows = recurrent.marginal(rows.take(rows.enum <= strata), strata, frame.shape[1])
    zero = None if zero is None else zero[rows.subject]
    if layout == "gap-time":
        began = rows.start[run_heads(run_starts(rows.subject, rows.enum))]
        zero = began if zero is None else np.where(rows.enum == 1, zero, began)
    new = {
        "start": written(people.clock, rows.start, zero),
        "stop": written(people.clock, rows.stop, zero),
        "event": rows.event.astype(np.int64),
        "enum": rows.enum,
    }
    return assemble(kept, id, people.row[rows.subject], chosen, new)


def transition_rows(
    data: Any,
    *,
    stop: str,
    state: str,
    start: str | None = None,
    id: str | None = None,
    censored: Any = "censor",
    initial: str | None = None,
    transitions: Any = None,
    clock: str = "forward",
    origin: Any = None,
    names: Names = None,
) -> pd.DataFrame:
    """Repeat each row for every transition out of its state, to fit with `strata(transition)`.

    `start`, `stop` and `event` take the place of the times and the state. The other new columns
    are `from_state`, `to_state` and `transition`.

    Args:
        data: A row per subject for competing risks, or (start, stop] rows with an `id`.
        stop: The column where each row ends.
        state: The column of the state entered then.
        start: The column where each row starts; 0 by default.
        id: The column of subjects. Without it, each row is one.
        censored: The value of `state` that stands for censoring, or None if none does.
        initial: A column of each row's own state, or of the subject's first; else "initial".
        transitions: Those possible, as `{from: [to, ...]}` or pairs; by default, those seen.
        clock: "forward" keeps the times; "reset" counts from entry to the current state.
        origin: A column or one time to count from, in days for dates; `start`'s means entry.
        names: Other names for the new columns, as in `{"event": "moved"}`.
    """
    check_choice("clock", clock, ("forward", "reset"))
    frame = as_frame(data)
    column(frame, state, "state")
    if id is None and start is not None and initial is None:
        raise ValueError(
            "With start, give id too: a row's state follows from its subject's earlier rows. If "
            "each row is a subject, add a column that numbers them."
        )
    columns = HistoryColumns(id, start, stop, state, initial)
    history = states.follow(frame, columns, censored, transitions)
    made = ("start", "stop", "event", "from_state", "to_state", "transition")
    kept = passed_on(frame, id, start, stop, state)
    chosen = new_names(kept, made, names)
    states.refuse_problems(history, frame.index)
    zero = (
        None
        if origin is None
        else times_by_row(frame, history.clock, origin, "origin")[history.row]
    )
    if zero is not None and isinstance(origin, str) and origin == start:
        zero = zero[run_heads(history.first)]
    rows, new = states.expand(history, zero, clock == "reset", frame.shape[1])
    return assemble(kept, id, rows, chosen, new)


@dataclass(frozen=True, repr=False, eq=False)
class HistoryCheck(Printable):
    """What `check_history` found."""

    n: int
    n_subjects: int
    _problems: pd.DataFrame
    _transitions: pd.DataFrame | None
    _mapped: bool

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return self._problems.empty

    @property
    def problems(self) -> pd.DataFrame:
        """A line for each problem of each row: `id` and `problem`, under the row's label."""
        return self._problems.copy()

    @property
    def counts(self) -> pd.Series:
        """The number of rows with each kind of problem."""
        return self._problems["problem"].value_counts(sort=False)

    @property
    def transitions(self) -> pd.DataFrame | None:
        """Counts from each state (rows) to each state (columns); None without `state`."""
        return None if self._transitions is None else self._transitions.copy()

    def _printout(self) -> Printout:
        notes = []
        for kind, found in self._problems.groupby("problem", observed=True):
            notes.append(
                f"{kind}, where a row {states.PROBLEMS[str(kind)]}: "
                f"{'row' if len(found) == 1 else 'rows'} {listing(found.index)}."
            )
        blocks: list[Cells | list[str]] = [notes or ["No problems found."]]
        if (table := self._transitions) is not None:
            if not self._mapped:
                blocks.append(["Any transition counts as possible, as transitions= was not given."])
            if max(table.shape) > _WIDEST_TABLE:
                blocks.append(["There are too many states to print: see .transitions."])
            else:
                cells = [[str(name), *(f"{n:,}" for n in row)] for name, row in table.iterrows()]
                blocks.append(Cells(["from \\ to", *map(str, table.columns)], cells))
        size = f"{counted(self.n, 'row')} of {counted(self.n_subjects, 'subject')}"
        return Printout(f"History check: {size}", blocks)


def check_history(
    data: Any,
    *,
    id: str,
    start: str | None = "start",
    stop: str = "stop",
    state: str | None = None,
    censored: Any = "censor",
    initial: str | None = None,
    transitions: Any = None,
    strata: str | None = None,
) -> HistoryCheck:
    """Report overlaps, gaps, empty rows and impossible transitions, and count the transitions.

    The arguments are those of `transition_rows`. For a 0/1 event, pass `censored=0`. With the
    column `strata`, a subject has a history in each stratum, as in the WLW and gap-time layouts.
    """
    frame = as_frame(data)
    ids = column(frame, id, "id")
    columns = HistoryColumns(id, start, stop, state, initial, strata)
    history = states.follow(frame, columns, censored, transitions)
    row, kind = np.nonzero(np.column_stack(list(history.problems.values())))
    problems = ids.take(row).to_frame("id")
    problems["problem"] = pd.Categorical.from_codes(kind, pd.Index(list(history.problems)))
    table = None if state is None else states.count_transitions(history)
    return HistoryCheck(len(frame), ids.nunique(), problems, table, transitions is not None)
