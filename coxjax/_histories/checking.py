"""Follow each subject through its rows, and find what does not fit together."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax._curves.running import run_heads, run_starts
from coxjax._histories.checking_states import Columns, read_pairs, read_states
from coxjax._histories.clock import Clock
from coxjax._histories.frames import column, subject_codes
from coxjax._histories.layout import zero_start
from coxjax._typing import Bools, Floats, Ints

PROBLEMS = {
    "missing": "lacks an id, a time or a state",
    "reversed": "stops before it starts",
    "zero_length": "stops when it starts",
    "overlap": "starts before an earlier row of its subject stops",
    "gap": "starts after the earlier rows of its subject have stopped",
    "jump": "starts in another state than the previous row led to",
    "impossible": "ends in a transition that is not allowed",
    "after_end": "follows entry to a state that has no way out",
}


class History(NamedTuple):
    """The complete rows, by subject and then time."""

    clock: Clock
    row: Ints  # of the input
    subject: Ints
    first: Bools  # of its subject, within a stratum
    start: Floats
    stop: Floats
    states: pd.Index
    source: Ints  # the state during the row
    target: Ints  # the state entered at its stop, or -1
    carried: bool  # whether `source` was inferred from earlier rows
    allowed: Bools | None  # states by states
    problems: dict[str, Bools]  # over the rows of the input


def follow(frame: pd.DataFrame, names: Columns, censored: Any, transitions: Any) -> History:
    last = column(frame, names.stop, "stop")
    clock = Clock.of(last, names.stop)
    stop = clock.read(last, names.stop)
    if names.start is None:
        start = zero_start(frame, clock)
    else:
        start = clock.read(column(frame, names.start, "start"), names.start)
    start, stop = clock.tied(start, stop)
    pairs = read_pairs(transitions)
    states, stated, target, unknown = read_states(frame, names, censored, pairs)
    subject = np.arange(len(frame)) if names.id is None else _codes(frame, names.id, "id")
    stratum = np.zeros_like(subject)
    if names.strata is not None:
        stratum = _codes(frame, names.strata, "strata")
    missing = np.isnan(start) | np.isnan(stop) | unknown | (subject < 0) | (stratum < 0)

    row = np.flatnonzero(~missing)
    row = row[np.lexsort((stop[row], start[row], stratum[row], subject[row]))]
    subject, stated, target = subject[row], stated[row], target[row]
    start, stop = start[row], stop[row]
    first = run_starts(subject, stratum[row])
    furthest = pd.Series(np.maximum(start, stop)).groupby(np.cumsum(first)).cummax()
    reached = np.where(first, start, np.roll(furthest.to_numpy(), 1))
    gap, entered = start > reached, np.roll(target, 1)
    jump = ~first & ~gap & (stated != np.where(entered < 0, np.roll(stated, 1), entered))
    # `initial` holds each row's own state, or repeats the subject's first one.
    repeats = jump.any() and (first | (stated == np.roll(stated, 1))).all()
    carried = names.initial is None or bool(repeats)
    known = np.where(first, stated, entered)
    source = known[run_heads(known >= 0)] if carried else stated
    found = {
        "reversed": stop < start,
        # Without a start, an event at time 0 is as valid here as in a fit.
        "zero_length": (stop == start) & (names.start is not None),
        "overlap": ~first & ((start < reached) | (names.start is None)),
        "gap": gap,
        "jump": jump & (not carried),
    }
    allowed = None
    if pairs is not None:
        allowed = np.zeros((len(states), len(states)), bool)
        sides = (pd.Index(side, dtype=object) for side in zip(*pairs, strict=True))
        allowed[tuple(states.get_indexer(side) for side in sides)] = True
        ended = allowed.sum(axis=1)[source] == 0
        found["after_end"] = ended
        found["impossible"] = (target >= 0) & ~allowed[source, target] & ~ended
    problems = {kind: np.zeros(len(frame), bool) for kind in PROBLEMS} | {"missing": missing}
    for kind, marked in found.items():
        problems[kind][row[marked]] = True
    return History(
        clock, row, subject, first, start, stop, states, source, target, carried, allowed, problems
    )


def count_transitions(history: History) -> pd.DataFrame:
    """Moves from each state (rows) to each state (columns), then the histories censored there."""
    size = len(history.states)
    moved = history.target >= 0
    counted = moved | np.roll(history.first, -1)
    cell = history.source * (size + 1) + np.where(moved, history.target, size)
    counts = np.bincount(cell[counted], minlength=size * (size + 1)).reshape(size, size + 1)
    table = pd.DataFrame(
        counts, history.states.rename("from"), pd.Index([*history.states, "(censored)"], name="to")
    )
    occupied = np.bincount(history.source, minlength=size) > 0
    return table.loc[occupied, np.append(counts[:, :-1].any(axis=0), True)]


def _codes(frame: pd.DataFrame, name: str, option: str) -> Ints:
    values = column(frame, name, option)
    known = values.notna().to_numpy()
    codes = np.full(len(frame), -1)
    codes[known] = subject_codes(values[known], name)[0]
    return codes
