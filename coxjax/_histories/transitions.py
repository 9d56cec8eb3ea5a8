"""A row for each transition that a subject could have made."""

from typing import Any

import numpy as np
import pandas as pd

from coxjax._curves.running import run_heads
from coxjax._errors import DataError, listing, rows_named
from coxjax._histories.checking import PROBLEMS, History
from coxjax._histories.layout import copies, written
from coxjax._typing import Floats, Ints


def refuse_problems(history: History, index: pd.Index) -> None:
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
    history: History, zero: Floats | None, reset: bool, width: int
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
    at, copy = copies(exits[history.source], width, "Allow fewer transitions, or drop columns.")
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


def _refuse_unseen_moves(history: History) -> None:
    left_in = np.where(history.target < 0, history.source, history.target)
    if (unseen := ~history.first & (history.source != np.roll(left_in, 1))).any():
        raise DataError(
            f"The state changes in a gap before the rows at positions "
            f"{listing(np.sort(history.row[unseen]))}, so the time since then is unknown. Use "
            "clock='forward', or end those histories at the gap."
        )


def _factor(codes: Ints, levels: pd.Index) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, levels).remove_unused_categories()
