"""A multi-state model: the stacked Cox model, and what its strata and coefficients stand for."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from coxjax._analyses.states.stacking import MOST_STATES, Cohort, StackedMatrix, Stacking
from coxjax._analyses.states.transitions import ONE, ZERO, TransitionDesign, Transitions
from coxjax._design.sample import TimeTerm
from coxjax._fitted.record import Fitted
from coxjax._formulas.evaluate import Functions
from coxjax._reports.saving.container import Fields, read_labels, read_values, write_labels
from coxjax._reports.saving.curves import ABSENT
from coxjax._reports.saving.model import read_model, write_model
from coxjax._tables.factors import level_texts


def write_states(model: Fitted, stack: Stacking, curves: bool) -> dict[str, Any]:
    layout, cohort, strata = stack.layout, stack.cohort, model.sample.strata
    assert strata is not None
    column = layout.column
    return {
        "model": write_model(model, curves),
        "states": write_labels(stack.states.tolist()),
        "transitions": {
            "from": layout.transitions.origin,
            "to": layout.transitions.target,
            "baseline": layout.baseline,
            "columns": np.select([column == ZERO, column == ONE], [0, 1], column + 2),
            "rows": stack.at_risk,
            "events": stack.events,
        },
        "stacked_strata": {"labels": write_labels(strata.labels), "lookup": stack.stratum + 1},
        "cohort": {
            "n": cohort.n,
            "subjects": cohort.subjects,
            "strata": cohort.strata_name,
            "first_states": cohort.first_states,
            "first_times": cohort.first,
            "last_times": cohort.last,
        },
    }


def read_states(fields: Fields, functions: Functions) -> tuple[Fitted, Stacking]:
    stacked, moves = fields.part("stacked_strata"), fields.part("transitions")
    strata = read_labels(stacked.part("labels"))
    states = pd.Index(read_values(fields.part("states")), dtype=object, tupleize_cols=False)
    stacked.require(strata.inferred_type == "string", "labels")
    fields.require(len(states) <= MOST_STATES, "states")
    model = read_model(fields.part("model"), functions, stacked=strata)
    recipe, sample = model.recipe, model.sample
    fields.require(model.words.likelihood == "partial" and recipe.formula is not None, "model")

    origin = moves.ints("from", None, below=len(states))
    count, columns = len(origin), sum(recipe.coding.widths())
    target = moves.ints("to", count, below=len(states))
    moves.require(count and (np.diff(origin * len(states) + target) > 0).all(), "to")
    width = 1 if recipe.strata is None else len(recipe.strata)
    lookup = stacked.ints("lookup", None, width, below=len(strata) + 1) - 1
    codes = moves.ints("columns", count, len(sample.names), below=columns + 2)
    layout = TransitionDesign(
        transitions=Transitions(tuple(level_texts(states)), origin, target),
        names=sample.names,
        terms=sample.terms,
        column=np.select([codes == 0, codes == 1], [ZERO, ONE], codes - 2),
        baseline=moves.ints("baseline", count, below=len(lookup)),
    )
    cohort = _cohort(fields.part("cohort"), len(states), width)
    at_risk, events = moves.ints("rows", count), moves.ints("events", count)
    starts = np.cumsum([0, *recipe.coding.widths()])
    timed = {starts[k] for k, ((x, _), *_) in enumerate(recipe.coding.terms) if x.calls("tt")}
    varying = tuple(
        TimeTerm(term.label, term.columns.start, ABSENT)
        for term in sample.terms
        if timed.intersection(layout.column[:, term.columns].flat)
    )
    sample = replace(sample, x=StackedMatrix(ABSENT, ABSENT, ABSENT, layout), varying=varying)
    stack = Stacking(layout, states, columns, cohort, lookup, at_risk, events)
    return replace(model, sample=sample), stack


def _cohort(fields: Fields, states: int, strata: int) -> Cohort:
    firsts = fields.ints("first_states", states)
    fields.require(firsts.any(), "first_states")
    return Cohort(
        n=fields.whole("n", 1, 10**308),
        subjects=fields.whole("subjects", 1) if fields.has("subjects") else None,
        strata_name=fields.text("strata") if fields.has("strata") else None,
        first_states=firsts,
        first=fields.floats("first_times", strata, finite=True),
        last=fields.floats("last_times", strata, finite=True),
    )
