"""Coefficients that only a penalty keeps finite, and whose sandwich is therefore far too small.

A group without events has next to no score, so the sandwich takes it for well measured.
"""

from dataclasses import replace

import numpy as np

from coxjax._engine.fitting import climb, equal_risks, redundant_columns, starting_point
from coxjax._engine.newton import Metric
from coxjax._engine.objective import Objective
from coxjax._inference.capabilities import Can
from coxjax._inference.fitted import Fitted
from coxjax._typing import Bools

_SMALL = 0.5  # a robust variance under this share of H⁻¹IH⁻¹, which estimates the same, is suspect
_EVENTS = 3  # for each column tried: enough columns order any events, which says nothing of one
_MAX_ITER = 100


def with_separation(model: Fitted, objective: Objective) -> Fitted:
    """A robust, penalised model with `separated` filled in, from the likelihood of its rows."""
    penalised = model.penalised
    assert penalised is not None and model.sandwich is not None
    if not model.max_iter:
        return model
    if penalised.firth:
        separated = _infinite(objective, ~model.estimate.redundant)
    else:
        separated = _among_shrunk(model, objective)
    return replace(model, penalised=replace(penalised, separated=separated))


def _among_shrunk(model: Fitted, objective: Objective) -> Bools:
    """Only a sandwich that looks too small is worth a fit without the penalty."""
    assert model.penalised is not None
    sample, candidates = model.sample, model.finite
    for quadratic in sample.quadratics:
        if quadratic.kind == "pspline":  # a basis function without events leans on its neighbours
            candidates[sample.terms[quadratic.term].columns] = False
    with np.errstate(all="ignore"):
        share = model.cov.diagonal() / (model.penalised.cov2.diagonal() * objective.unit)
    suspect = candidates & (share < _SMALL)
    if not suspect.any() or not (candidates & model.shrunk).any():
        return np.zeros_like(suspect)
    events = np.count_nonzero(sample.event) if model.can(Can.ROWS) else model.n_events
    worst_first = np.flatnonzero(candidates)[np.argsort(share[candidates])]
    candidates[worst_first[max(events // _EVENTS, 1) :]] = False
    return suspect & _infinite(objective, candidates)


def _infinite(objective: Objective, free: Bools) -> Bools:
    """What is infinite without a penalty, with the columns that are not `free` left out."""
    equal, free = equal_risks(objective), free.copy()
    assert equal.information is not None and equal.squares is not None
    free[free] = ~redundant_columns(equal.information[np.ix_(free, free)], equal.squares[free])
    start = starting_point(objective, equal, np.zeros(objective.width))
    return climb(objective, start, Metric(equal.information, free), _MAX_ITER).infinite
