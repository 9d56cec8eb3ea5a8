"""Read `Surv([start,] time, state)`: the state that each row is in, and the one it moves to."""

from collections.abc import Set
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax._design import Design, GroupedSample, Groups, Sample, Source
from coxjax._design.build import from_plan, grouped_from_plan
from coxjax._design.response import check_outcomes_kept
from coxjax._design.rows import find_gaps, read_rows, subset_table
from coxjax._design.sample import as_groups
from coxjax._errors import DataError, FormulaError, listing, warn
from coxjax._formulas.evaluate import Functions, Scope, checked_functions
from coxjax._formulas.plan import Plan, read_plan
from coxjax._formulas.syntax import Node
from coxjax._histories.states import INITIAL
from coxjax._states.paths import current_states, refuse_lost_rows, warn_if_unlinked
from coxjax._tables.factors import as_factor, level_text, level_texts
from coxjax._tables.frames import Table
from coxjax._typing import Ints

_MEANS_CENSORED = ("0", "false", "none", "(s0)")


class Reading(NamedTuple):
    """The options that say how to read rows that end in states."""

    censored: object
    id: Any
    initial: Any
    weights: Any
    frequencies: Any
    cluster: Any
    missing: str
    functions: Functions | None

    def table(self, data: object, subset: Any) -> Table:
        """The rows that `subset` keeps."""
        options = self.weights, self.frequencies, self.missing, self.functions
        return subset_table(data, subset, *options)

    def names_cluster(self, plan: Plan) -> bool:
        return self.cluster is not None or plan.cluster is not None

    def per_row(self, plan: Plan) -> dict[str, Any]:
        cluster = self.cluster if self.names_cluster(plan) else self.id
        return {"weights": self.weights, "frequencies": self.frequencies, "cluster": cluster}


@dataclass(frozen=True)
class StateRows:
    """The states of a sample's rows, as codes into `states`."""

    states: pd.Index  # the user's own values: "initial" first if it occurs, then sorted
    current: Ints  # the state during the row
    target: Ints  # the state entered at its stop time, which may be `current`; -1 if censored
    subjects: Groups | None  # from `id`
    name: str  # of the state column

    def code(self, state: object) -> int:
        """The code of a state that a user names, or -1."""
        return state_code(self.states, state)


def state_design(
    formula: str, table: Table, reading: Reading, without: Set[str] = frozenset()
) -> tuple[Design, StateRows]:
    """A model's design, less any terms in the variables `without`, and the states of its rows.

    `sample.event` marks the rows that end in any state, and `sample.cluster` is `id` unless
    another is given. The recipe reads every new row's response as an event: give its plan an
    event of your own before asking it for one.
    """
    plan = read_plan(formula, table.names)
    terms = tuple(term for term in plan.terms if without.isdisjoint(x.text for x in term))
    whole, known = _with_any_state(replace(plan, terms=terms)), checked_functions(reading.functions)
    design = from_plan(whole, table, reading.per_row(plan), reading.missing, known, varying=True)
    sample, rows = _read(plan, design.sample, design.source, reading)
    if not sample.event.any():
        raise DataError(
            f"There are no events: `{rows.name}` is {reading.censored!r} in all "
            f"{len(sample.event):,} rows in use. Check which value stands for censoring."
        )
    return Design(sample, replace(design.recipe, formula=formula), design.source), rows


def state_groups(formula: str, table: Table, reading: Reading) -> tuple[GroupedSample, StateRows]:
    """The same for a formula whose right side only groups the rows."""
    plan = read_plan(formula, table.names)
    per_row, known = reading.per_row(plan), checked_functions(reading.functions)
    found = grouped_from_plan(_with_any_state(plan), table, per_row, reading.missing, known, True)
    sample, rows = _read(plan, found.sample, found.source, reading)
    return replace(found, sample=sample), rows


def _with_any_state(plan: Plan) -> Plan:
    """The plan with an event that is true wherever the state is known, and missing elsewhere."""
    state = plan.response.event
    if state is None:
        raise FormulaError(
            "The response needs the state in which each row ends: write Surv(time, state) or "
            "Surv(start, stop, state)."
        )
    known = Node("chain", f"({state.text})", "", (state, state), ("==",))
    return replace(plan, response=replace(plan.response, event=known))


def _read(plan: Plan, sample: Sample, source: Source, reading: Reading) -> tuple[Sample, StateRows]:
    """Follow subjects through all their rows: one that lacks a covariate still changes state."""
    censored, id, initial = reading.censored, reading.id, reading.initial
    per_row, functions = reading.per_row(plan), checked_functions(reading.functions)
    table, node = source.table.unread(), plan.response.event
    assert node is not None
    whole, scope = sample, Scope(table, source.rows, functions)
    subjects = None if id is None else source.groups(id, "id")
    if id is not None:
        bare = Plan(_with_any_state(plan).response, ())
        whole, scope, _ = read_rows(bare, table, per_row | {"cluster": id}, "drop", functions)
    ends = as_factor(scope.checked(node), node.label)
    begins = None if initial is None else _starting_states(table, scope, initial, censored)

    declared = scope.variable(node).levels if scope.variable(node).coded else ends.levels
    _check_censored(declared, censored, node.label)
    entered = [x for x in ends.levels.tolist() if not _same(x, censored)]
    _warn_of_doubtful_states(entered, censored, node.label)
    states = _ordered([*entered, *([INITIAL] if begins is None else begins.labels.tolist())])
    texts = pd.Index(level_texts(states))
    target = texts.get_indexer(pd.Index(level_texts(ends.levels)))[ends.values]
    current = np.zeros(len(target), np.int64)
    if begins is not None:
        current = texts.get_indexer(pd.Index(level_texts(begins.labels)))[begins.codes]

    if id is not None:
        if len(whole.stop) < len(table.index):
            every = as_factor(Scope(table, None, functions).variable(node), node.label)
            unmoved = (every.values >= 0) & (every.values == state_code(every.levels, censored))
            refuse_lost_rows(whole, scope, plan.response, per_row, id, initial, unmoved)
        current = current_states(whole, current, target, states, begins)
        if len(whole.stop) > len(sample.stop):
            places = np.arange(len(table.index)) if scope.rows is None else scope.rows
            kept = np.isin(places, np.asarray(source.rows))
            current, target = current[kept], target[kept]
    elif begins is None:
        warn_if_unlinked(sample)
    if sample.n_dropped and len(np.unique(target >= 0)) == 1:
        _check_kept(plan, Scope(table, None, functions), censored, bool(target[0] >= 0))
    rows = StateRows(states, current, target, subjects, node.label)
    return replace(sample, event=target >= 0), rows


def _check_kept(plan: Plan, scope: Scope, censored: object, events: bool) -> None:
    """Only `events` are left, or else only censored rows: see whether gaps took the others."""
    node = plan.response.event
    assert node is not None
    ends = as_factor(scope.variable(node), node.label)
    lost = (ends.values >= 0) & ((ends.values == state_code(ends.levels, censored)) == events)
    variables = [*plan.response.variables, *plan.strata, *plan.offsets]
    variables += [x for x in plan.covariates if not x.calls("tt")]
    gaps = find_gaps(scope, variables, [], "drop")
    if lacking := [name for name, gap in gaps.items() if gap[lost].any()]:
        check_outcomes_kept(events, lacking, modelled=False)


def _starting_states(table: Table, scope: Scope, initial: Any, censored: object) -> Groups:
    name, column = table.per_row(initial, "initial")
    begins = as_groups(name, column.take(scope.rows), scope.index)
    if state_code(begins.labels, censored) >= 0:
        raise DataError(
            f"`{name}` holds {censored!r}, which stands for censoring and cannot be a state to "
            "start in. Give that state a name of its own."
        )
    return begins


def _same(level: object, label: object) -> bool:
    if label is None:
        return False
    return level_text(level) == level_text(label) or (isinstance(level, bool) and level == label)


def state_code(levels: pd.Index, label: object) -> int:
    return next((k for k, level in enumerate(levels.tolist()) if _same(level, label)), -1)


def _ordered(labels: list[Any]) -> pd.Index:
    distinct = {level_text(label): label for label in reversed(labels)}.values()

    def key(label: Any) -> tuple[bool, bool, Any]:
        is_number = isinstance(label, int | float)
        return label != INITIAL, not is_number, label if is_number else str(label)

    return pd.Index(sorted(distinct, key=key), dtype=object)


def _check_censored(levels: pd.Index, censored: object, name: str) -> None:
    """Censored rows that were read as a state would bias every estimate."""
    if not (censored is None or np.isscalar(censored)) or censored != censored:
        raise ValueError(f"censored must be one value of `{name}`, or None, not {censored!r}.")
    if censored is None or state_code(levels, censored) >= 0:
        return
    problem = f"`{name}` holds {listing(levels)}, but never {censored!r}"
    for level in levels.tolist():
        text = level_text(level).strip().lower()
        if text.startswith("cens") or text in (*_MEANS_CENSORED, level_text(censored).lower()):
            raise DataError(
                f"{problem}. Say which value stands for censoring, as in censored={level!r}, or "
                "pass censored=None if none does."
            )
    warn(
        f"{problem}, so no row is taken as censored. Name the value that stands for censoring "
        "in `censored`, or pass censored=None if none does.",
        UserWarning,
    )


def _warn_of_doubtful_states(entered: list[Any], censored: object, name: str) -> None:
    """A blank, or another spelling of censoring, would be read as a competing event."""
    marks = ("", "censor", "censored", level_text(censored).strip().lower())
    doubtful = [x for x in entered if level_text(x).strip().lower() in marks]
    if doubtful and censored is not None:
        warn(
            f"`{name}` holds {listing(pd.Index(doubtful))}, which is taken as a state: only "
            f"{censored!r} stands for censoring. Recode it, or give that state a clearer name.",
            UserWarning,
        )
