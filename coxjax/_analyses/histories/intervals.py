"""Follow-up as (start, stop] rows: reading it, cutting it, and moving it to another origin."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from coxjax._analyses.curves.running import order_by
from coxjax._analyses.histories.clock import Clock
from coxjax._analyses.histories.frames import (
    Names,
    as_frame,
    check_free,
    column,
    new_names,
    passed_on,
    repeated,
    subject_codes,
    times_by_row,
    zero_start,
)
from coxjax._design.response import marks_censoring
from coxjax._errors import DataError, listing, rows_named, warn
from coxjax._fitted.times import ranked
from coxjax._typing import Floats, Ints

_DIRECT_RANGE = 2**24  # whole numbers this close together serve as their own ranks


@dataclass(frozen=True)
class FollowUpRows:
    """Rows that do not overlap, in order of subject and then time."""

    clock: Clock
    id: str | None  # None if every input row was a subject of its own
    ids: pd.Index
    subject: Ints  # positions in `ids`
    start: Floats
    stop: Floats
    columns: pd.DataFrame  # all but the two times
    events: Mapping[str, Any]  # the columns that describe a row's end, each with its "no event"
    names: tuple[str, str]  # of the two times in the output
    entry: str | None  # the input column that gave the starts
    moved: bool = False  # whether the times count from another origin than the columns do

    @property
    def taken(self) -> list[Any]:
        return [*self.columns, *self.names]

    def entries(self) -> Floats:
        """Each subject's first start."""
        return self.start[np.diff(self.subject, prepend=-1) > 0]

    def cut(self, parent: Ints, start: Floats) -> "FollowUpRows":
        """Pieces of the rows `parent`, which begin at `start`. An event stays with the last."""
        last = np.append(parent[1:] != parent[:-1], True)
        stop = np.where(last, self.stop[parent], np.roll(start, -1))
        columns = self.columns.take(parent)
        columns.index = pd.RangeIndex(len(parent))
        for name, censored in self.events.items():
            status = self.columns[name]
            # An unknown status stays unknown throughout, so that a fit drops what it did before.
            keep = last | status.isna().to_numpy()[parent]
            columns[name] = gathered(status, np.where(keep, parent, -1), censored, "censored")
        return replace(self, subject=self.subject[parent], start=start, stop=stop, columns=columns)

    def adding(self, new: Mapping[str, Any]) -> "FollowUpRows":
        columns = self.columns.copy(deep=False)
        for name, values in new.items():
            columns[name] = values
        return replace(self, columns=columns)

    def frame(self) -> pd.DataFrame:
        """A new table: the id, the times, then the other columns."""
        table = self.columns.copy()
        lead = int(self.id is not None)
        table.insert(lead, self.names[0], self.clock.write(self.start))
        table.insert(lead + 1, self.names[1], self.clock.write(self.stop))
        return table


def ranks(*times: Floats) -> list[Ints]:
    """Integers from 0 in the order of the times, equal where a fit would tie the times."""
    joined = np.concatenate(times)
    low = joined.min()
    if joined.max() - low < _DIRECT_RANGE and (np.floor(joined) == joined).all():
        rank = (joined - low).astype(np.int64)
    else:
        rank = ranked(joined)[1]
    return np.split(rank, np.cumsum([len(part) for part in times[:-1]]))


def gathered(values: pd.Series, positions: Ints, fill: Any, option: str) -> pd.Series:
    """The values at some positions, with `fill` at position -1, in their dtype if it allows."""
    if fill is None or (pd.api.types.is_scalar(fill) and pd.isna(fill)):
        if values.dtype == bool and (positions < 0).any():
            values = values.astype("boolean")
        return pd.Series(values.array.take(positions, allow_fill=True))
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if fill not in dtype.categories:
            values = values.cat.set_categories([fill, *dtype.categories])
    elif not pd.api.types.is_scalar(fill) or not alike(values, pd.Series([fill])):
        raise ValueError(f"{option} must be a value like those of `{values.name}`, not {fill!r}.")
    try:
        extra = pd.Series([fill]).astype(values.dtype)
        fits = bool(extra.iloc[0] == fill)
    except (TypeError, ValueError):
        fits = False
    extra = extra if fits else pd.Series([fill])
    pool = pd.concat([values, extra], ignore_index=True) if len(values) else extra
    return pd.Series(pool.array.take(positions))


def _family(values: pd.Series) -> type | None:
    """Text, numbers or something else, by the first known value."""
    known = values.notna().to_numpy()
    if not known.any():
        return None
    first = values.iloc[int(known.argmax())]
    if isinstance(first, str):
        return str
    return Number if isinstance(first, Number | np.bool_) else object


def alike(one: pd.Series, other: pd.Series) -> bool:
    """Whether the values of the two can share a column."""
    return len({_family(one), _family(other)} - {None}) <= 1


def no_event(values: pd.Series) -> Any:
    """The usual mark of a censored row in a column like this one."""
    return "censor" if _family(values) is str else 0


def _censored(status: pd.Series, given: Any) -> Any:
    """What a piece without an event gets. A guess could turn such pieces into events."""
    usual, seen = no_event(status), status.dropna().drop_duplicates().tolist()
    if given is not None:
        if pd.api.types.is_scalar(given) and not pd.isna(given) and given not in seen:
            texts = [value.lower() for value in seen if isinstance(value, str)]
            if usual in seen or get_close_matches(str(given).lower(), texts, cutoff=0.7):
                raise DataError(
                    f"censored={given!r} is not among the values of `{status.name}`, which are "
                    f"{listing(seen)}. Spell it as the column does."
                )
        return given
    if usual in seen or seen in ([], [1]):
        if usual == 0 and marks_censoring(str(status.name), status.dtype.kind == "b"):
            warn(
                f"A piece without an event gets {usual!r} in `{status.name}`, whose name says that "
                "it marks censoring, as CNSR does in CDISC data. If so, every cut would make an "
                "event: pass censored=1. To keep this reading without a warning, pass censored=0.",
                UserWarning,
            )
        return usual
    raise DataError(
        f"`{status.name}` holds {listing(seen)}. Say which value means no event with censored=, "
        "such as censored=1 where 1 is censored and 2 is dead."
    )


def listed_names(names: Any) -> list[str]:
    """An argument that names one column or several."""
    return list(names) if isinstance(names, list | tuple | pd.Index) else [names]


def read_rows(
    data: Any,
    id: str | None,
    start: Any,
    stop: str,
    event: str | Sequence[str] | None,
    censored: Any,
    names: Names,
) -> FollowUpRows:
    """Check and sort follow-up. The columns of its times and event give way to `names`."""
    if event is None and censored is not None:
        raise ValueError("censored describes the column named by event=, which was not given.")
    frame = as_frame(data)
    frame.columns = pd.Index([str(name) for name in frame.columns])
    clock = Clock.of(column(frame, stop, "stop"), stop)
    if not len(frame):
        raise DataError("The data has no rows.")
    ends = times_by_row(frame, clock, stop, "stop")
    begins = (
        zero_start(frame, clock) if start is None else times_by_row(frame, clock, start, "start")
    )
    if id is None:
        subject, ids = np.arange(len(frame)), pd.Index(pd.RangeIndex(len(frame)))
    else:
        subject, ids = subject_codes(column(frame, id, "id"), id)
    order = _checked_order(frame.index, subject, begins, ends, stop, id)

    given = [] if event is None else listed_names(event)
    marks = [_censored(column(frame, name, "event"), censored) for name in given]
    entry = start if isinstance(start, str) and start in frame else None
    kept = passed_on(frame, id, entry, stop, *given)
    if "event" in kept and id != "event" and not isinstance(event, str):
        raise DataError(
            "The column `event` would be copied to every piece of a row, which repeats its "
            "events. Name it in event=, or rename it if it is a covariate."
        )
    made = ["start", "stop"] + (["event"] if isinstance(event, str) else [])
    chosen = new_names(kept, made, names)
    written = [chosen["event"]] if isinstance(event, str) else given
    labels = chosen["start"], chosen["stop"]
    check_free(labels, written)
    status, lead = frame[given].set_axis(written, axis=1), int(id is not None)
    columns = pd.concat([kept.iloc[:, :lead], status, kept.iloc[:, lead:]], axis=1).take(order)
    columns.index = pd.RangeIndex(len(frame))
    events = dict(zip(written, marks, strict=True))
    times = begins[order], ends[order]
    return FollowUpRows(clock, id, ids, subject[order], *times, columns, events, labels, entry)


def _checked_order(
    index: pd.Index, subject: Ints, start: Floats, stop: Floats, label: str, id: str | None
) -> Ints:
    begins, ends = ranks(start, stop)
    if (empty := ends <= begins).any():
        raise DataError(
            f"`{label}` is not after the start of follow-up in {rows_named(index, empty)}. Drop "
            "rows without follow-up, or give them a little, such as half a day."
        )
    order = order_by(subject, begins)
    before, after = order[:-1], order[1:]
    clash = (subject[before] == subject[after]) & (begins[after] < ends[before])
    if clash.any():
        marked = np.zeros(len(index), bool)
        marked[before[clash]] = marked[after[clash]] = True
        raise DataError(
            f"Follow-up overlaps within `{id}` in {rows_named(index, marked)}. Give one row for "
            "each subject, or name the start of each row with start=."
        )
    return order


def split_rows(rows: FollowUpRows, cuts: Any, period: str | None) -> FollowUpRows:
    """`period` names a new column: 1 up to the first cut, 2 up to the second, and so on."""
    check_free(rows.taken, [] if period is None else [period])
    times = rows.clock.points(cuts, "cuts")
    start, stop, rank = ranks(rows.start, rows.stop, times)
    rank, distinct = np.unique(rank, return_index=True)
    first = np.searchsorted(rank, start, side="right")
    pieces = np.searchsorted(rank, stop) - first + 1
    parent, piece = repeated(pieces, 2 * rows.columns.shape[1], "Use fewer cuts or columns.")
    passed = first[parent] + piece  # the cuts at or before each piece
    begins = np.append(np.nan, times[distinct])[passed]
    begins[piece == 0] = rows.start
    return rows.cut(parent, begins).adding({} if period is None else {period: passed + 1})


def since_origin(rows: FollowUpRows, origin: Any) -> FollowUpRows:
    """The times as numbers since `origin`: a column, one time, or None for the subject's entry."""
    if origin is None or (isinstance(origin, str) and origin == rows.entry):
        zero = rows.entries()[rows.subject]
    elif rows.moved and isinstance(origin, str):
        raise ValueError(
            f"The times count from a new origin already, but `{origin}` does not. Call since() "
            "once, on the history as it was before."
        )
    else:
        zero = times_by_row(rows.columns, rows.clock, origin, "origin")
    moves = (np.diff(zero) != 0) & (np.diff(rows.subject) == 0)
    if moves.any():
        raise DataError(
            f"`{origin}` changes within `{rows.id}` "
            f"{listing(rows.ids[np.unique(rows.subject[1:][moves])])}. Give a subject one origin."
        )
    start, stop = (rows.clock.elapsed(times - zero) for times in (rows.start, rows.stop))
    clock = Clock("numbers", rows.names[1])
    return replace(rows, clock=clock, start=start, stop=stop, moved=True)
