"""A multi-state model as one stratified Cox model, with a row for each transition open to a row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design import Design, Groups, Sample, Source
from coxjax._design.sample import TimeTerm
from coxjax._errors import DataError
from coxjax._formulas.penalised import Quadratic
from coxjax._limits import check_size
from coxjax._states.cox_layout import Layout, Transitions, layout
from coxjax._states.response import StateRows
from coxjax._tables.factors import level_texts
from coxjax._typing import Bools, Floats, Ints

MOST_STATES = 100  # the work grows as their cube


@dataclass(frozen=True)
class StackedMatrix:
    """The model's design, made a run of rows at a time from one copy of the formula's columns."""

    x: Floats
    row: Ints
    transition: Ints
    layout: Layout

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
class Stack:
    """What the stacked model's rows, strata and coefficients stand for. It holds no rows."""

    layout: Layout
    states: pd.Index  # the user's own values
    columns: int  # of the formula
    cohort: Cohort
    # (baselines, the formula's strata): the model's stratum, or -1 where nobody is at risk
    stratum: Ints
    at_risk: Ints  # the rows open to each transition, counting frequencies
    events: Ints


def open_rows(sample: Sample, rows: StateRows) -> dict[int, Ints]:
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


def transitions_of(moves: list[int], rows: StateRows) -> Transitions:
    return Transitions(tuple(level_texts(rows.states)), *np.divmod(moves, len(rows.states)))


def stacked(
    design: Design,
    rows: StateRows,
    opened: dict[int, Ints],
    shared: Any,
    only: Any,
    shared_baseline: Any,
) -> tuple[Design, Stack]:
    """The design to fit. Its rows come by transition, then in input order."""
    sample = design.sample
    transitions = transitions_of(list(opened), rows)
    plan = layout(sample, transitions, shared, only, shared_baseline)
    counts = np.array([len(own) for own in opened.values()])
    widths = [len(term.columns) for term in plan.terms]
    check_size(int(counts.sum()), [*(t.label for t in plan.terms), "the transitions"], [*widths, 4])
    row = np.concatenate(list(opened.values()))
    transition = np.repeat(np.arange(len(opened)), counts)
    event = rows.target[row] == transitions.target[transition]
    strata, lookup = _strata(sample.strata, plan, row, transition)
    quadratics, varying = _special_terms(sample, plan, row, transition)
    model = replace(
        rows_of(sample, row),
        x=StackedMatrix(np.array(sample.x.rows(0, len(sample.stop))), row, transition, plan),
        names=plan.names,
        terms=plan.terms,
        event=event,
        strata=strata,
        quadratics=quadratics,
        varying=varying,
    )
    recipe = replace(design.recipe, groups=tuple(each.groups.labels for each in model.frailties))
    source = design.source
    source = Source(source.table, row if source.rows is None else source.rows[row])
    at_risk, events = (
        np.bincount(transition, w).astype(np.int64) for w in (model.copies, model.copies * event)
    )
    cohort = _cohort(sample, rows)
    stack = Stack(plan, rows.states, len(sample.names), cohort, lookup, at_risk, events)
    return Design(model, recipe, source), stack


def rows_of(sample: Sample, row: Ints) -> Sample:
    """These rows of the sample. Its columns and strata are left for the caller to replace."""
    by_row: dict[str, Any] = {
        key: values[row]
        for key in ("stop", "event", "start", "offset", "weights", "frequencies", "index")
        if (values := getattr(sample, key)) is not None
    }
    cluster = None if sample.cluster is None else in_use(sample.cluster, row)
    frailties = tuple(replace(each, groups=in_use(each.groups, row)) for each in sample.frailties)
    return replace(sample, cluster=cluster, frailties=frailties, **by_row)


def _special_terms(
    sample: Sample, plan: Layout, row: Ints, transition: Ints
) -> tuple[tuple[Quadratic, ...], tuple[TimeTerm, ...]]:
    """A penalty for each copy of a ridge or spline, and values for each copy of a tt() term."""
    penalties = {sample.terms[each.term].columns.start: each for each in sample.quadratics}
    functions = {each.column: each.values for each in sample.varying}
    quadratics, varying = [], []
    for place, term in enumerate(plan.terms):
        reads = plan.column[:, term.columns.start]
        if (column := int(reads.max())) in penalties:
            quadratics.append(replace(penalties[column], term=place))
        elif column in functions:
            values = partial(values_of, functions[column], row, (reads == column)[transition])
            varying.append(TimeTerm(term.label, term.columns.start, values))
    return tuple(quadratics), tuple(varying)


def values_of(
    values: Callable[..., Floats], row: Ints, acts: Bools | None, own: Ints, *times: Any
) -> Floats:
    """A tt() term for the rows `row[own]`; 0 in those on which it does not act."""
    found = values(row[own], *times)
    return found if acts is None else np.where(acts[own], found, 0.0)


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


def in_use(groups: Groups, row: Ints) -> Groups:
    used, codes = np.unique(groups.codes[row], return_inverse=True)
    return Groups(groups.name, codes, groups.labels[used])


def _strata(own: Groups | None, plan: Layout, row: Ints, transition: Ints) -> tuple[Groups, Ints]:
    names = [plan.sharing(b) for b in range(plan.baseline.max() + 1)]
    cell, width = plan.baseline[transition], 1 if own is None else len(own.labels)
    if own is not None:
        cell = cell * width + own.codes[row]
        names = [f"{name}; {text}" for name in names for text in level_texts(own.labels)]
    used = np.bincount(cell, minlength=len(names)) > 0
    lookup = np.where(used, np.cumsum(used) - 1, -1)
    return Groups("transition", lookup[cell], pd.Index(names)[used]), lookup.reshape(-1, width)
