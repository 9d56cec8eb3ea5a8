"""Covariates that only some transitions use: a row that lacks one stays in the others."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coxjax._design import Design, Source
from coxjax._design.build import read_quadratics
from coxjax._design.matrix import TermMatrix, build_matrix
from coxjax._design.rows import all_incomplete, find_gaps, read_strata
from coxjax._design.sample import TimeTerm
from coxjax._display import counted
from coxjax._errors import warn
from coxjax._formulas.calls import Call
from coxjax._formulas.coding import describe, learn_coding
from coxjax._formulas.evaluate import Scope
from coxjax._formulas.plan import Plan, has_columns, read_plan
from coxjax._formulas.syntax import Node
from coxjax._states.cox import in_use, open_rows, rows_of, transitions_of, values_of
from coxjax._states.cox_layout import restrictions
from coxjax._states.response import Reading, StateRows, state_design
from coxjax._tables.columns import Column, any_of
from coxjax._tables.frames import Table
from coxjax._typing import Bools, Ints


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
    opened = open_rows(design.sample, rows)
    if not optional:
        return design, rows, opened

    sample, recipe, n = design.sample, design.recipe, len(rows.current)
    scope = Scope(table, design.source.rows, recipe.functions, frequencies=sample.frequencies)
    scope.learnt = dict(recipe.learnt)
    gaps = {x.text: gap for x in optional if (gap := scope.missing(x)) is not None}
    transitions = transitions_of(list(opened), rows)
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
    subjects = None if rows.subjects is None else in_use(rows.subjects, kept)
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
    sample = replace(
        rows_of(sample, kept),
        x=TermMatrix((len(kept), len(names)), tuple(parts)),
        names=names,
        terms=terms,
        strata=strata,
        n_dropped=sample.n_dropped + len(sample.stop) - len(kept),
        quadratics=read_quadratics(coding, learner),
        varying=tuple(
            TimeTerm(x.label, column[x.label], partial(values_of, x.values, kept, None))
            for x in sample.varying
        ),
    )
    labels = None if strata is None else strata.labels
    recipe = replace(recipe, plan=plan, coding=coding, kinds=kinds, learnt=learnt, strata=labels)
    return Design(sample, recipe, Source(design.source.table, places))
