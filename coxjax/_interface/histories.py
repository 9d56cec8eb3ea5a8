"""Build (start, stop] rows: `split_followup`, `event_history` and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from coxjax._display import Printable, Printout, Table, counted, listed
from coxjax._histories.frames import as_frame
from coxjax._histories.layout import Names
from coxjax._histories.merge import Merged, merge_count, merge_events, merge_values
from coxjax._histories.merge_reading import read_rows
from coxjax._histories.merge_records import COUNTS
from coxjax._histories.merge_rows import Rows
from coxjax._histories.split import since_origin, split_rows
from coxjax._options import as_flag, check_choice

_NOT_AT_RISK = ("early", "late", "gap", "leading")


@dataclass(frozen=True, repr=False, eq=False)
class History(Printable):
    """Follow-up as (start, stop] rows. Each method gives a new history; `table` gives the rows.

    The `add_` methods take a table of records in any order. `time` names its column of times, and
    `id` its column of subjects, if that is not named as in the history. A record without a time
    did not happen. A covariate that changes at t applies only after t, or after t + `delay`; what
    is known on entry is not delayed.
    """

    __module__ = "coxjax"

    _rows: Rows
    _report: tuple[tuple[str, list[int]], ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """The rows, by subject and then time."""
        return self._rows.frame()

    @property
    def report(self) -> pd.DataFrame:
        """For each added column, how many records fell where in the follow-up of that moment."""
        names = pd.Index([name for name, _ in self._report], name="column")
        return pd.DataFrame([line for _, line in self._report], names, list(COUNTS), dtype="int64")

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
        merged = merge_values(
            self._rows,
            as_frame(data),
            id,
            time,
            sources,
            initial=initial,
            update=as_flag("update", update),
            carry=missing == "carry",
            delay=delay,
        )
        return self._with(merged)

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
        frame = as_frame(data)
        return self._with(merge_count(self._rows, frame, id, time, name, onset=True, delay=delay))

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
        frame = as_frame(data)
        return self._with(merge_count(self._rows, frame, id, time, name, value=value, delay=delay))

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
        merged = merge_events(
            self._rows,
            as_frame(data),
            id,
            time,
            name,
            value=value,
            censored=censored,
            numbered=as_flag("numbered", numbered),
        )
        return self._with(merged)

    def split(self, cuts: Any, *, period: str | None = "period") -> "History":
        """Cut every subject's follow-up at the same times, and number the periods from 1."""
        return History(split_rows(self._rows, cuts, period), self._report)

    def since(self, origin: Any = None) -> "History":
        """Count time from `origin`: a column, one time, or by default each subject's entry.

        Dates and durations become days, which a model can be fitted on. Records and cuts that come
        later must count from the same origin.
        """
        return History(since_origin(self._rows, origin), self._report)

    def _with(self, merged: Merged) -> "History":
        return History(merged[0], (*self._report, *merged[1].items()))

    def _printout(self) -> Printout:
        rows = self._rows
        size = f"{counted(len(rows.start), 'row')} for {counted(len(rows.ids), 'subject')}"
        about = [f"Columns: {listed([rows.id, *rows.names, *rows.columns.columns[1:]], 20)}."]
        lines = [[name, *(f"{count:,}" for count in line)] for name, line in self._report]
        notes = []
        for name, line in self._report:
            lost = sum(line[COUNTS.index(place)] for place in _NOT_AT_RISK)
            if name in rows.events and lost:
                notes.append(f"{name} leaves out {counted(lost, 'event')} outside follow-up.")
        if rows.clock.kind != "numbers":
            notes.append(f"The times are {rows.clock.kind}: .since() turns them into days.")
        report: Table | list[str] = Table(["", *COUNTS], lines) if lines else []
        return Printout(f"Event history: {size}", [about, report, notes])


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
