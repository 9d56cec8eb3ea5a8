"""Read the states of a history, and the transitions allowed between them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax._errors import DataError, listing
from coxjax._histories.frames import column
from coxjax._typing import Bools, Ints

INITIAL = "initial"
MAX_STATES = 1000


class Columns(NamedTuple):
    """The names of the columns that make a history."""

    id: str | None
    start: str | None
    stop: str
    state: str | None
    initial: str | None
    strata: str | None = None


def read_pairs(transitions: Any) -> list[tuple[Any, Any]] | None:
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
    if len(levels) > MAX_STATES:
        raise DataError(
            f"`{name}` has {len(levels):,} different values, but the limit is {MAX_STATES:,} "
            f"states. Name the column of states with {option}=."
        )
    whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in levels.tolist())
    return codes, list(whole)


def read_states(
    frame: pd.DataFrame, names: Columns, censored: Any, pairs: list[tuple[Any, Any]] | None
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
