"""A multi-state model as one stratified Cox model, with a row for each transition open to a row.

A row that lacks a covariate which only some transitions use stays in the others.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coxjax._analyses.states.response import Reading, StateRows, state_design
from coxjax._analyses.states.transitions import TransitionDesign, Transitions, layout, restrictions
from coxjax._design import Design, Groups, Sample, Source
from coxjax._design.build import read_quadratics
from coxjax._design.matrix import TermMatrix, build_matrix
from coxjax._design.rows import all_incomplete, find_gaps, read_strata
from coxjax._design.sample import TimeTerm
from coxjax._display import counted
from coxjax._errors import DataError, warn
from coxjax._formulas.calls import Call
from coxjax._formulas.coding import describe, learn_coding
from coxjax._formulas.evaluate import Scope
from coxjax._formulas.penalised import Quadratic
from coxjax._formulas.plan import Plan, has_columns, read_plan
from coxjax._formulas.syntax import Node
from coxjax._limits import check_size
from coxjax._tables.columns import Column, any_of
from coxjax._tables.factors import level_texts
from coxjax._tables.frames import Table
from coxjax._typing import Bools, Floats, Ints

MOST_STATES = 100  # the work grows as their cube


@dataclass(frozen=True)
class StackedMatrix:
    """The model's design, made a run of rows at a time from one copy of the formula's columns."""

    x: Floats
    row: Ints
    transition: Ints
    layout: TransitionDesign

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row), len(self.layout.names)

    def rows(self, lo: int, hi: int) -> Floats:
        return self.layout.spread(self.x[self.row[lo:hi]], self.transition[lo:hi])


@dataclass(frozen=True)
class Cohort:
    """Totals of the rows before stacking."""

    n: int  # counting frequencies
    subjects: int | None  # None without `id`, or with frequencies
    strata_name: str | None
    first_states: Ints  # by state: the subjects, or else the rows, that begin in it
    first: Floats  # when each of the formula's strata is first observed
    last: Floats


@dataclass(frozen=True, eq=False)
class Stacking:
    """What the stacked model's rows, strata and coefficients stand for. It holds no rows."""

    layout: TransitionDesign
    states: pd.Index  # the user's own values
    columns: int  # of the formula
    cohort: Cohort
    # (baselines, the formula's strata): the model's stratum, or -1 where nobody is at risk
    stratum: Ints
    at_risk: Ints  # the rows open to each transition, counting frequencies
    events: Ints


def _open_rows(sample: Sample, rows: StateRows) -> dict[int, Ints]:
    """The rows at risk of each move that the data show. A move is origin × states + target."""
    size = len(rows.states)
    if size > MOST_STATES:
        raise DataError(
            f"There are {size:,} states, and a multi-state Cox model takes at most {MOST_STATES}. "
            f"Check that `{rows.name}` is the state in which each row ends, or merge rare states."
        )
    moves = np.unique((rows.current * size + rows.target)[sample.event]).tolist()
    within = {state: np.flatnonzero(rows.current == state) for state in {m // size for m in moves}}
    return {move: within[move // size] for move in moves}


def _transitions_of(moves: list[int], rows: StateRows) -> Transitions:
    return Transitions(tuple(level_texts(rows.states)), *np.divmod(moves, len(rows.states)))


def stacked(
    design: Design,
    rows: StateRows,
    opened: dict[int, Ints],
    shared: Any,
    only: Any,
    shared_baseline: Any,
) -> tuple[Design, Stacking]:
    """The design to fit. Its rows come by transition, then in input order."""
    sample = design.sample
    transitions = _transitions_of(list(opened), rows)
    plan = layout(sample, transitions, shared, only, shared_baseline)
    counts = np.array([len(own) for own in opened.values()])
    widths = [len(term.columns) for term in plan.terms]
    check_size(int(counts.sum()), [*(t.label for t in plan.terms), "the transitions"], [*widths, 4])
    row = np.concatenate(list(opened.values()))
    transition = np.repeat(np.arange(len(opened)), counts)
    event = rows.target[row] == transitions.target[transition]
    strata, lookup = _strata(sample.strata, plan, row, transition)
    quadratics, varying = _special_terms(sample, plan, row, transition)
    model = sample.take(
        row,
        StackedMatrix(np.array(sample.x.rows(0, len(sample.stop))), row, transition, plan),
        names=plan.names,
        terms=plan.terms,
        event=event,
        strata=strata,
        quadratics=quadratics,
        varying=varying,
        frailties=tuple(replace(x.take(row), place=len(plan.terms)) for x in sample.frailties),
    )
    recipe = replace(design.recipe, groups=tuple(each.groups.labels for each in model.frailties))
    source = design.source
    source = Source(source.table, row if source.rows is None else source.rows[row])
    at_risk, events = (
        np.bincount(transition, w).astype(np.int64) for w in (model.copies, model.copies * event)
    )
    cohort = _cohort(sample, rows)
    stack = Stacking(plan, rows.states, len(sample.names), cohort, lookup, at_risk, events)
    return Design(model, recipe, source), stack


def _special_terms(
    sample: Sample, plan: TransitionDesign, row: Ints, transition: Ints
) -> tuple[tuple[Quadratic, ...], tuple[TimeTerm, ...]]:
    """A penalty for each copy of a ridge or spline, and values for each copy of a tt() term."""
    penalties = {sample.terms[each.term].columns.start: each for each in sample.quadratics}
    functions = {each.column: each for each in sample.varying}
    quadratics, varying = [], []
    for place, term in enumerate(plan.terms):
        reads = plan.column[:, term.columns.start]
        if (column := int(reads.max())) in penalties:
            quadratics.append(replace(penalties[column], term=place))
        elif column in functions:
            own = functions[column].take(row, (reads == column)[transition])
            varying.append(replace(own, label=term.label, column=term.columns.start))
    return tuple(quadratics), tuple(varying)


def _cohort(sample: Sample, rows: StateRows) -> Cohort:
    strata, copies = sample.strata, sample.frequencies
    subjects, firsts = rows.subjects, rows.current
    if subjects is not None:
        earliest = np.full(len(subjects.labels), np.inf)
        np.minimum.at(earliest, subjects.codes, sample.stop)
        firsts = firsts[sample.stop == earliest[subjects.codes]]
    codes = np.zeros(len(sample.stop), np.int64) if strata is None else strata.codes
    first, last = np.full((2, 1 if strata is None else len(strata.labels)), [[np.inf], [-np.inf]])
    np.minimum.at(first, codes, 0.0 if sample.start is None else sample.start)
    np.maximum.at(last, codes, sample.stop)
    return Cohort(
        n=len(sample.stop) if copies is None else round(copies.sum()),
        subjects=len(subjects.labels) if subjects is not None and copies is None else None,
        strata_name=None if strata is None else strata.name,
        first_states=np.bincount(firsts, minlength=len(rows.states)),
        first=first,
        last=last,
    )


def _strata(
    own: Groups | None, plan: TransitionDesign, row: Ints, transition: Ints
) -> tuple[Groups, Ints]:
    names = [plan.sharing(b) for b in range(plan.baseline.max() + 1)]
    cell, width = plan.baseline[transition], 1 if own is None else len(own.labels)
    if own is not None:
        cell = cell * width + own.codes[row]
        names = [f"{name}; {text}" for name in names for text in level_texts(own.labels)]
    used = np.bincount(cell, minlength=len(names)) > 0
    lookup = np.where(used, np.cumsum(used) - 1, -1)
    return Groups("transition", lookup[cell], pd.Index(names)[used]), lookup.reshape(-1, width)


def read_transitions(
    formula: str, table: Table, reading: Reading, only: Any
) -> tuple[Design, StateRows, dict[int, Ints]]:
    """The design, its rows' states, and the rows open to each move."""
    plan = read_plan(formula, table.names, quiet=True)
    terms = {":".join(x.label for x in term): term for term in plan.terms if has_columns(term)}
    only = restrictions(only, list(terms))
    needed = {node.text for label, term in terms.items() if label not in only for node in term}
    needed |= {x.text for x in plan.varying}
    optional = [x for x in plan.covariates if x.text not in needed and not x.calls("strata")]
    if all(
        x.kind == "name" and x.value in table and table.column(x.value).missing is None
        for x in optional
    ):
        optional = []
    design, rows = state_design(formula, table, reading, {x.text for x in optional})
    opened = _open_rows(design.sample, rows)
    if not optional:
        return design, rows, opened

    sample, recipe, n = design.sample, design.recipe, len(rows.current)
    scope = Scope(table, design.source.rows, recipe.functions, frequencies=sample.frequencies)
    scope.learnt = dict(recipe.learnt)
    gaps = {x.text: gap for x in optional if (gap := scope.missing(x)) is not None}
    transitions = _transitions_of(list(opened), rows)
    uses: list[set[str]] = [set() for _ in opened]
    for label, term in terms.items():
        for k in transitions.group("only", only.get(label, "* -> *")):
            uses[k].update(node.text for node in term)

    usable, notes = {}, []
    for k, (move, own) in enumerate(opened.items()):
        lacking = any_of(gaps[text][own] for text in uses[k] & {*gaps})
        usable[move] = own if lacking is None else own[~lacking]
        if lacking is None:
            continue
        nodes, name = [x for x in optional if x.text in uses[k]], transitions.labels[k]
        if reading.missing == "raise":
            find_gaps(scope.without(~_marked(n, [own])), nodes, [], "raise")
        notes.append(f"{name} leaves out {counted(int(lacking.sum()), 'row')} with missing values.")
        if not (rows.target[usable[move]] == transitions.target[k]).any():
            usable[move] = own[:0]
            warn(
                f"Every row that makes the transition {name} lacks a covariate that it uses, so "
                "the model has no such transition. Fill the values in, or change `only`.",
                UserWarning,
            )
    if not any(map(len, usable.values())):
        raise all_incomplete({x.label: gaps[x.text] for x in optional if x.text in gaps}, scope)

    def lost(text: str | None) -> Bools:
        """The rows left out of all their transitions that use a variable, or of all for None."""
        moves = [move for move, used in zip(opened, uses, strict=True) if text in {None, *used}]
        return _marked(n, [opened[m] for m in moves]) & ~_marked(n, [usable[m] for m in moves])

    dropped = lost(None)
    unused = {x.text: dropped | lost(x.text) | gaps.get(x.text, False) for x in plan.covariates}
    kept, place = np.flatnonzero(~dropped), np.cumsum(~dropped) - 1
    design = _completed(design, replace(recipe.plan, terms=plan.terms), scope, kept, unused)
    design = replace(design, sample=replace(design.sample, notes=(*sample.notes, *notes)))
    subjects = None if rows.subjects is None else rows.subjects.take(kept)
    rows = replace(rows, current=rows.current[kept], target=rows.target[kept], subjects=subjects)
    return design, rows, {move: place[own] for move, own in usable.items() if len(own)}


def _marked(n: int, parts: list[Ints]) -> Bools:
    marks = np.zeros(n, bool)
    for part in parts:
        marks[part] = True
    return marks


class _Learner(Scope):
    """Learns each variable's levels and knots from rows of its own."""

    def __init__(self, scope: Scope, unused: Mapping[str, Bools]) -> None:
        super().__init__(scope.table, scope.rows, scope.functions)
        self.own = {text: scope.without(mask) for text, mask in unused.items()}

    def checked(self, node: Node, skip: Bools | None = None) -> Column:
        return self.own[node.text].checked(node)

    def call(self, node: Node) -> Call:
        return self.own[node.text].call(node)


def _completed(
    design: Design, plan: Plan, scope: Scope, kept: Ints, unused: Mapping[str, Bools]
) -> Design:
    """The kept rows with all the plan's columns, which hold anything where a row is `unused`."""
    sample, recipe, learner = design.sample, design.recipe, _Learner(scope, unused)
    coding = learn_coding(plan, learner)
    learnt, kinds = dict(recipe.learnt), {**recipe.kinds, **learner.kinds}
    for own in learner.own.values():
        learnt, kinds = learnt | own.learnt, kinds | own.kinds
    places = kept if scope.rows is None else scope.rows[kept]
    final = Scope(scope.table, places, recipe.functions, learnt, kinds)
    parts = [
        build_matrix(
            replace(coding, terms=(term,)), final, any_of(unused[x.text][kept] for x, _ in term)
        ).terms[0]
        for term in coding.terms
    ]
    names, terms = describe(coding)
    column = {term.label: term.columns.start for term in terms}
    strata = read_strata(plan, final)
    sample = sample.take(
        kept,
        TermMatrix((len(kept), len(names)), tuple(parts)),
        names=names,
        terms=terms,
        strata=strata,
        n_dropped=sample.n_dropped + len(sample.stop) - len(kept),
        quadratics=read_quadratics(coding, learner),
        varying=tuple(replace(x.take(kept), column=column[x.label]) for x in sample.varying),
    )
    labels = None if strata is None else strata.labels
    recipe = replace(recipe, plan=plan, coding=coding, kinds=kinds, learnt=learnt, strata=labels)
    return Design(sample, recipe, Source(design.source.table, places))
