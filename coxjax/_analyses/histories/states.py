"""Histories of states: follow each subject, find what does not fit, and lay out the transitions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax._analyses.curves.running import run_heads, run_starts
from coxjax._analyses.histories.clock import Clock
from coxjax._analyses.histories.frames import column, repeated, subject_codes, written, zero_start
from coxjax._errors import DataError, listing, rows_named
from coxjax._typing import Bools, Floats, Ints

INITIAL = "initial"
_MAX_STATES = 1000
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


class HistoryColumns(NamedTuple):
    """The names of the columns that make a history."""

    id: str | None
    start: str | None
    stop: str
    state: str | None
    initial: str | None
    strata: str | None = None


def _read_pairs(transitions: Any) -> list[tuple[Any, Any]] | None:
    if transitions is None:
        return None
    several = pd.api.types.is_list_like
    if isinstance(transitions, Mapping):
        transitions = [
            (source, target)
            for source, targets in transitions.items()
            for target in (targets if several(targets) else [targets])
        ]
    pairs = list(transitions) if several(transitions) else []
    if not pairs or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 and not any(map(several, pair))
        for pair in pairs
    ):
        raise ValueError(
            "transitions must give the states that may follow each state, as in "
            "{'initial': ['ill', 'dead'], 'ill': ['dead']}, or be a list of (from, to) pairs."
        )
    return [(source, target) for source, target in pairs]


def _levels(frame: pd.DataFrame, name: str, option: str) -> tuple[Ints, list[Any]]:
    codes, levels = pd.factorize(column(frame, name, option), sort=True)
    if len(levels) > _MAX_STATES:
        raise DataError(
            f"`{name}` has {len(levels):,} different values, but the limit is {_MAX_STATES:,} "
            f"states. Name the column of states with {option}=."
        )
    whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in levels.tolist())
    return codes, list(whole)


def _read_states(
    frame: pd.DataFrame, names: HistoryColumns, censored: Any, pairs: list[tuple[Any, Any]] | None
) -> tuple[pd.Index, Ints, Ints, Bools]:
    """The states; by row, the one given in `initial`, the one entered, and if either is missing."""
    zeros = np.zeros(len(frame), np.int64)
    if names.state is None:
        if censored != "censor" or pairs is not None or names.initial is not None:
            raise ValueError("censored, initial and transitions need a column of states: state=.")
        return pd.Index([INITIAL]), zeros, zeros - 1, zeros > 0
    target, entered = _levels(frame, names.state, "state")
    stated, held = (
        (zeros, [INITIAL]) if names.initial is None else _levels(frame, names.initial, "initial")
    )
    declared = [state for pair in pairs or [] for state in pair]
    if not (censored is None or np.isscalar(censored)) or censored != censored:
        raise ValueError(f"censored must be one value of `{names.state}`, or None.")
    if censored is not None and censored not in entered and not {*entered} <= {*declared}:
        raise DataError(
            f"`{names.state}` is never {censored!r}: it holds {listing(entered)}. Say which value "
            "stands for censoring with censored=, or pass censored=None if none does."
        )
    if censored in held or censored in declared:
        raise DataError(
            f"{censored!r} marks a censored row, so it cannot be a state in initial= or "
            "transitions= too. Give the two different labels, with censored=."
        )
    if pairs is not None and names.initial is None and all(a != INITIAL for a, _ in pairs):
        raise DataError(
            f"Subjects start in the state {INITIAL!r}, from which transitions has no way out. "
            "Use that name, or name the column of starting states with initial=."
        )
    starting = [INITIAL] if INITIAL in held else []
    ordered = [*starting, *declared, *held, *(state for state in entered if state != censored)]
    states = pd.Index(list(dict.fromkeys(ordered)), dtype=object)
    unknown = (target < 0) | (stated < 0)
    stated, target = (
        np.append(states.get_indexer(pd.Index(levels, dtype=object)), -1)[codes]
        for levels, codes in ((held, stated), (entered, target))
    )
    return states, stated, target, unknown


class Trajectories(NamedTuple):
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


def follow(
    frame: pd.DataFrame, names: HistoryColumns, censored: Any, transitions: Any
) -> Trajectories:
    last = column(frame, names.stop, "stop")
    clock = Clock.of(last, names.stop)
    stop = clock.read(last, names.stop)
    if names.start is None:
        start = zero_start(frame, clock)
    else:
        start = clock.read(column(frame, names.start, "start"), names.start)
    start, stop = clock.tied(start, stop)
    pairs = _read_pairs(transitions)
    states, stated, target, unknown = _read_states(frame, names, censored, pairs)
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
    return Trajectories(
        clock, row, subject, first, start, stop, states, source, target, carried, allowed, problems
    )


def count_transitions(history: Trajectories) -> pd.DataFrame:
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


def refuse_problems(history: Trajectories, index: pd.Index) -> None:
    """A gap passes only if each row gives its own state."""
    for kind, marked in history.problems.items():
        if kind == "gap" and marked.any() and history.carried:
            raise DataError(
                f"Follow-up resumes after a gap in {rows_named(index, marked)}, so the state there "
                "is unknown. Fill the gaps, or name a column of each row's own state in initial=."
            )
        if kind != "gap" and marked.any():
            raise DataError(
                f"The history cannot be followed at {rows_named(index, marked)}: such a row "
                f"{PROBLEMS[kind]}. Correct the rows or leave them out; check_history() lists "
                "every problem."
            )


def expand(
    history: Trajectories, zero: Floats | None, reset: bool, width: int
) -> tuple[Ints, dict[str, Any]]:
    """The input row behind each new row, and the new columns. `zero` is in history's order."""
    states, allowed = history.states, history.allowed
    if allowed is None:
        moved = history.target >= 0
        if not moved.any():
            raise DataError("No row ends in a transition. Say which are possible: transitions=.")
        allowed = np.zeros((len(states), len(states)), bool)
        allowed[history.source[moved], history.target[moved]] = True
    sources, targets = np.nonzero(allowed)
    exits = allowed.sum(axis=1)
    at, copy = repeated(exits[history.source], width, "Allow fewer transitions, or drop columns.")
    transition = (np.cumsum(exits) - exits)[history.source[at]] + copy

    if zero is not None and (moves := ~history.first & (zero != np.roll(zero, 1))).any():
        raise DataError(
            "origin differs from the subject's previous one in the rows at positions "
            f"{listing(np.sort(history.row[moves]))}. Give each subject a single origin."
        )
    if reset:
        _refuse_unseen_moves(history)
        # A state is entered at the previous row's stop, even if a gap follows.
        entry = history.start if zero is None else zero
        entered = np.where(history.first, entry, np.roll(history.stop, 1))
        zero = entered[run_heads(history.first | np.roll(history.target >= 0, 1))]
    zero = None if zero is None else zero[at]
    labels = pd.Index(
        [f"{a} -> {b}" for a, b in zip(states[sources], states[targets], strict=True)]
    )
    if not labels.is_unique:
        raise DataError("Two transitions would have the same name. Give the states other labels.")
    levels = pd.Index([str(state) for state in states])
    if not levels.is_unique:
        raise DataError("Some states are given both as numbers and as text. Use one of the two.")
    return history.row[at], {
        "start": written(history.clock, history.start[at], zero),
        "stop": written(history.clock, history.stop[at], zero),
        "event": (history.target[at] == targets[transition]).astype(np.int64),
        "from_state": _factor(sources, levels).take(transition),
        "to_state": _factor(targets, levels).take(transition),
        "transition": pd.Categorical.from_codes(transition, labels),
    }


def _refuse_unseen_moves(history: Trajectories) -> None:
    left_in = np.where(history.target < 0, history.source, history.target)
    if (unseen := ~history.first & (history.source != np.roll(left_in, 1))).any():
        raise DataError(
            f"The state changes in a gap before the rows at positions "
            f"{listing(np.sort(history.row[unseen]))}, so the time since then is unknown. Use "
            "clock='forward', or end those histories at the gap."
        )


def _factor(codes: Ints, levels: pd.Index) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, levels).remove_unused_categories()
