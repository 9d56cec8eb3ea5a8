"""Read and check the follow-up that a history begins from."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from coxjax._curves.running import order_by
from coxjax._design.response import marks_censoring
from coxjax._errors import DataError, listing, rows_named, warn
from coxjax._histories.clock import Clock
from coxjax._histories.frames import as_frame, check_free, column, subject_codes
from coxjax._histories.layout import Names, new_names, passed_on, per_row, zero_start
from coxjax._histories.merge_rows import Rows, no_event, ranks
from coxjax._typing import Floats, Ints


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
) -> Rows:
    """Check and sort follow-up. The columns of its times and event give way to `names`."""
    if event is None and censored is not None:
        raise ValueError("censored describes the column named by event=, which was not given.")
    frame = as_frame(data)
    frame.columns = pd.Index([str(name) for name in frame.columns])
    clock = Clock.of(column(frame, stop, "stop"), stop)
    if not len(frame):
        raise DataError("The data has no rows.")
    ends = per_row(frame, clock, stop, "stop")
    begins = zero_start(frame, clock) if start is None else per_row(frame, clock, start, "start")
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
    return Rows(clock, id, ids, subject[order], *times, columns, events, labels, entry)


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
