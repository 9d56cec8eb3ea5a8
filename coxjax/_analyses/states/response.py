"""Read `Surv([start,] time, state)`: the state that each row is in, and the one it moves to.

Subjects are followed from row to row, and a history that leaves a state in doubt is refused.
"""

from collections.abc import Set
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax._analyses.curves.running import run_heads
from coxjax._analyses.histories.states import INITIAL
from coxjax._design import Design, GroupedSample, Groups, Sample, Source
from coxjax._design.build import from_plan, grouped_from_plan
from coxjax._design.response import check_outcomes_kept
from coxjax._design.rows import find_gaps, read_rows, subset_table
from coxjax._design.sample import as_groups
from coxjax._display import counted
from coxjax._engine.counts import refuse_empty_intervals
from coxjax._engine.times import stable_order
from coxjax._errors import DataError, FormulaError, listing, rows_named, warn
from coxjax._fitted.times import stops_and_starts, tied
from coxjax._formulas.evaluate import Functions, Scope, checked_functions
from coxjax._formulas.plan import Plan, Response, read_plan
from coxjax._formulas.syntax import Node
from coxjax._tables.dates import as_days
from coxjax._tables.factors import as_factor, level_text, level_texts, recode
from coxjax._tables.frames import Table
from coxjax._typing import Bools, Floats, Ints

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
            _refuse_lost_rows(whole, scope, plan.response, per_row, id, initial, unmoved)
        current = _current_states(whole, current, target, states, begins)
        if len(whole.stop) > len(sample.stop):
            places = np.arange(len(table.index)) if scope.rows is None else scope.rows
            kept = np.isin(places, np.asarray(source.rows))
            current, target = current[kept], target[kept]
    elif begins is None:
        _warn_if_unlinked(sample)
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


def tied_times(sample: Sample) -> tuple[Floats, Floats]:
    """Start and stop times with ties made equal. Without start times, rows start at -inf."""
    n = len(sample.stop)
    times = tied(stops_and_starts(sample))
    if sample.start is None:
        return np.full(n, -np.inf), times
    refuse_empty_intervals(sample, times[n:] == times[:n])
    return times[n:], times[:n]


def history_order(subjects: Groups, stop: Floats) -> Ints:
    """The rows by subject, and from early to late within each."""
    order = np.argsort(stop)
    return order[stable_order(subjects.codes[order])]


def _current_states(
    sample: Sample, given: Ints, target: Ints, states: pd.Index, initial: Groups | None
) -> Ints:
    """The state during each row, where `sample.cluster` holds the subjects.

    `given` is right for a subject's first row. If it comes from the column `initial`, it holds
    either each row's own state or the subject's first state throughout.
    """
    subjects = sample.cluster
    assert subjects is not None
    if len(subjects.labels) == len(target):
        return given
    start, stop = tied_times(sample)
    order = history_order(subjects, stop)
    who, start, stop = subjects.codes[order], start[order], stop[order]
    given, entered = given[order], np.roll(target[order], 1)
    later = np.append(False, who[1:] == who[:-1])

    def named(where: Bools) -> str:
        rows = np.zeros(len(order), bool)
        rows[order[where]] = True
        labels = listing(subjects.labels[np.unique(who[where])])
        return f"{rows_named(sample.index, rows)} (`{subjects.name}` {labels})"

    if (overlap := later & (start < np.roll(stop, 1))).any():
        raise DataError(
            f"A subject's rows must not overlap, but follow-up begins before the previous row "
            f"ends in {named(overlap)}. Use Surv(start, stop, state), with each row starting "
            "where the last one stopped."
        )
    gap = later & (start > np.roll(stop, 1))
    wrong = later & ~gap & (given != np.where(entered >= 0, entered, np.roll(given, 1)))
    if initial is None or wrong.any():
        if initial is not None and (later & (given != np.roll(given, 1))).any():
            raise DataError(
                f"`{initial.name}` disagrees with the subject's previous row in {named(wrong)}: "
                f"the first says {states[given[wrong][0]]!r}. Give each row the state in which "
                "the previous one ended."
            )
        if gap.any():
            raise DataError(
                f"Follow-up resumes after a gap in {named(gap)}, so the state there is unknown. "
                "Fill the gaps, or end follow-up at them. Except in finegray, you can also name a "
                "column with each row's own starting state in `initial`."
            )
        known = np.where(later, entered, given)
        given = known[run_heads(known >= 0)]
    current = np.empty_like(given)
    current[order] = given
    return current


def _refuse_lost_rows(
    sample: Sample,
    scope: Scope,
    response: Response,
    per_row: dict[str, Any],
    id: Any,
    initial: Any,
    censored: Bools,
) -> None:
    """A row that may hold a move can be left out only from the end of a subject's history.

    That is, unless `initial` shows, by changing within a subject, that it holds each row's own
    state. `censored` marks the table's rows that are known to end without a move.
    """
    subjects, table = sample.cluster, scope.table
    assert subjects is not None and scope.rows is not None
    if response.start is None or sample.start is None:
        return
    name, column = table.per_row(id, "id")
    who = recode(as_factor(column, name), subjects.labels).values
    if initial is not None:
        begins = as_factor(table.per_row(initial, "initial")[1], "initial").values
        known = (who >= 0) & (begins >= 0)
        if (pd.Series(begins[known]).groupby(who[known]).nunique() > 1).any():
            return
    lost = who >= 0
    lost[scope.rows] = False
    for key in ("weights", "frequencies"):
        if per_row[key] is not None:
            lost &= ~(censored & (table.per_row(per_row[key], key)[1].values == 0))
    last = np.full(len(subjects.labels), -np.inf)
    np.maximum.at(last, subjects.codes, sample.start)
    everything = Scope(table, None, scope.functions)
    start, stop = (
        as_days(everything.variable(x), x.label) for x in (response.start, response.stop)
    )
    lost &= ~(np.where(np.isnan(start), stop, start) > last[who])
    if lost.any():
        raise DataError(
            f"A time, state or weight is missing in {rows_named(table.index, lost)}, or the weight "
            f"or frequency is 0, so the state in the later rows of the same `{name}` is unknown. "
            "Fill it in, or leave those subjects out."
        )


def refuse_repeated_subjects(sample: Sample, subjects: Groups | None) -> None:
    """Copies of a subject's row would overlap, and would be counted as one independent unit."""
    if subjects is None or sample.frequencies is None:
        return
    if (repeated := sample.frequencies > 1).any():
        raise DataError(
            f"A frequency above 1 puts one `{subjects.name}` at risk twice at once, in "
            f"{rows_named(sample.index, repeated)}. Repeat the subject under new ids, or use "
            "`weights`."
        )


def _warn_if_unlinked(sample: Sample) -> None:
    """Without an id, say so if the rows look like pieces of longer histories."""
    if sample.start is None:
        return
    late = sample.start[sample.start > sample.start.min()]
    if len(late) and np.isin(late, sample.stop).all():
        warn(
            "Every row that starts late starts where another stops, but without `id` each row is "
            "a new subject in the initial state. Pass `id` to say whose rows they are.",
            UserWarning,
        )


def for_cause(design: Design, rows: StateRows, cause: object, robust: bool) -> Design:
    """The design whose events are those of `cause`, and which knows the rows that others end."""
    sample, origin = design.sample, rows.code(INITIAL)
    refuse_repeated_subjects(sample, rows.subjects)
    ended = (rows.target >= 0) & (rows.target != origin)
    event = ended & (rows.target == rows.code(cause))
    if not event.any():
        causes = rows.states[np.unique(rows.target[ended])]
        raise DataError(
            f"cause={cause!r} never occurs as an event in `{rows.name}` among the rows in use. "
            f"Choose one of {listing(causes)}."
        )
    if (late := rows.current != origin).any():
        raise DataError(
            f"A subject is followed after its first event in {rows_named(sample.index, late)}. "
            "Competing risks end the follow-up: keep each subject's rows up to its first event."
        )
    competing = ended & ~event
    notes = *sample.notes, *_notes(sample, cause, competing)
    if not robust:
        notes = *notes, "The variance is model-based: it takes the censoring weights as counts."
    return replace(design, sample=replace(sample, event=event, competing=competing, notes=notes))


def _notes(sample: Sample, cause: object, competing: Bools) -> list[str]:
    copies = competing if sample.frequencies is None else sample.frequencies[competing]
    notes = [f"Cause: {cause}; {counted(round(float(copies.sum())), 'competing event')}"]
    if sample.weights is not None:
        notes.append("The censoring curve ignores the sampling weights.")
    if sample.n_dropped:
        notes.append("The dropped rows are left out of the censoring curve too.")
    return notes
