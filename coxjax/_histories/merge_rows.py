"""Follow-up as (start, stop] rows, and what happens to their columns when a row is cut."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.messages import listing, rows_named
from coxjax._engine.times import order_times, stable_order
from coxjax._errors import DataError
from coxjax._histories.clock import Clock
from coxjax._histories.frames import as_frame, check_free, column, subject_codes
from coxjax._typing import Floats, Ints

_DIRECT_RANGE = 2**24  # whole numbers this close together serve as their own ranks


@dataclass(frozen=True)
class Rows:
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

    @property
    def taken(self) -> list[Any]:
        return [*self.columns, *self.names]

    def entries(self) -> Floats:
        """Each subject's first start."""
        return self.start[np.diff(self.subject, prepend=-1) > 0]

    def cut(self, parent: Ints, start: Floats) -> "Rows":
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

    def adding(self, new: Mapping[str, Any]) -> "Rows":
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
        ordering = order_times(joined)
        falling = np.cumsum(ordering.new_time)
        rank = np.empty(len(joined), np.int64)
        rank[ordering.row] = falling[-1] - falling
    return np.split(rank, np.cumsum([len(part) for part in times[:-1]]))


def by_subject_and_time(subject: Ints, rank: Ints) -> Ints:
    """The order of some rows; ties keep theirs."""
    order = stable_order(rank)
    return order[stable_order(subject[order])]


def gathered(values: pd.Series, positions: Ints, fill: Any, option: str) -> pd.Series:
    """The values at some positions, with `fill` at position -1, in their dtype if it allows."""
    if fill is None or (pd.api.types.is_scalar(fill) and pd.isna(fill)):
        return pd.Series(values.array.take(positions, allow_fill=True))
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if fill not in dtype.categories:
            values = values.cat.set_categories([fill, *dtype.categories])
    elif not pd.api.types.is_scalar(fill) or (
        values.notna().any() and isinstance(fill, str) != isinstance(_example(values), str)
    ):
        raise ValueError(f"{option} must be a value like those of `{values.name}`, not {fill!r}.")
    try:
        extra = pd.Series([fill]).astype(values.dtype)
        fits = bool(extra.iloc[0] == fill)
    except (TypeError, ValueError):
        fits = False
    extra = extra if fits else pd.Series([fill])
    pool = pd.concat([values, extra], ignore_index=True) if len(values) else extra
    return pd.Series(pool.array.take(positions))


def _example(values: pd.Series) -> Any:
    return values.iloc[int(values.notna().to_numpy().argmax())]


def no_event(values: pd.Series) -> Any:
    """The usual mark of a censored row in a column like this one."""
    return "censor" if values.notna().any() and isinstance(_example(values), str) else 0


def _censored(status: pd.Series, given: Any) -> Any:
    """What a piece without an event gets. A guess could turn such pieces into events."""
    if given is not None:
        return given
    usual, seen = no_event(status), status.dropna().drop_duplicates().tolist()
    if usual in seen or seen in ([], [1]):
        return usual
    raise DataError(
        f"`{status.name}` holds {listing(seen)}. Say which value means no event with censored=, "
        "such as censored=1 where 1 is censored and 2 is dead."
    )


def times_of(frame: pd.DataFrame, clock: Clock, spec: Any, option: str) -> Floats:
    """A time for each row, from the name of a column or from one time."""
    if isinstance(spec, str):
        return clock.read(column(frame, spec, option), spec, required=True)
    if not pd.api.types.is_scalar(spec):
        raise ValueError(f"{option} must be the name of a column, or one time.")
    return np.full(len(frame), clock.points(spec, option)[0])


def read_rows(
    data: Any,
    id: str | None,
    start: Any,
    stop: str,
    event: str | Sequence[str] | None,
    censored: Any,
    names: Sequence[str],
) -> Rows:
    """Check and sort follow-up. The columns of its times and event give way to `names`."""
    if isinstance(names, str) or len(names) != 3:
        raise ValueError("names must be three names, such as ('start', 'stop', 'event').")
    if event is None and censored is not None:
        raise ValueError("censored describes the column named by event=, which was not given.")
    frame = as_frame(data).rename(columns=str, copy=False)
    clock = Clock.of(column(frame, stop, "stop"), stop)
    if not len(frame):
        raise DataError("The data has no rows.")
    ends = times_of(frame, clock, stop, "stop")
    if start is None and clock.kind == "dates":
        raise DataError(f"`{stop}` holds dates, so name the date of entry with start=.")
    begins = np.zeros(len(frame)) if start is None else times_of(frame, clock, start, "start")
    if id is None:
        subject, ids = np.arange(len(frame)), pd.Index(pd.RangeIndex(len(frame)))
    else:
        subject, ids = subject_codes(column(frame, id, "id"), id)
    order = _checked_order(frame.index, subject, begins, ends, stop, id)

    given = [] if event is None else list(event) if isinstance(event, list | tuple) else [event]
    marks = [_censored(column(frame, name, "event"), censored) for name in given]
    entry = start if isinstance(start, str) else None
    lead = [] if id is None else [id]
    roles = [*lead, *given, stop] + ([] if entry is None else [entry])
    if len(set(roles)) < len(roles):
        raise ValueError("id, start, stop and event must name different columns.")
    others = [i for i, name in enumerate(frame.columns) if name not in roles]
    written = [names[2]] if isinstance(event, str) else given
    check_free([*lead, *frame.columns[others]], [*names[:2], *written])
    kept = [list(frame.columns).index(name) for name in (*lead, *given)] + others
    columns = frame.iloc[order, kept]
    columns.index = pd.RangeIndex(len(frame))
    columns.columns = pd.Index([*lead, *written, *frame.columns[others]])
    events = dict(zip(written, marks, strict=True))
    times = begins[order], ends[order]
    return Rows(
        clock, id, ids, subject[order], *times, columns, events, (names[0], names[1]), entry
    )


def _checked_order(
    index: pd.Index, subject: Ints, start: Floats, stop: Floats, label: str, id: str | None
) -> Ints:
    begins, ends = ranks(start, stop)
    if (empty := ends <= begins).any():
        raise DataError(
            f"`{label}` is not after the start of follow-up in {rows_named(index, empty)}. Drop "
            "rows without follow-up, or give them a little, such as half a day."
        )
    order = by_subject_and_time(subject, begins)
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
