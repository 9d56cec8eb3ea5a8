"""State probabilities for given covariates, from a Cox model of each transition.

At an event time the probabilities p become p·exp(A), where A holds the hazards' jumps off its
diagonal and has rows that sum to 0. Errors in p are carried forward by the same matrices.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._analyses.curves import cox_baseline
from coxjax._analyses.curves.cox import error_directions, frailty_notes
from coxjax._analyses.curves.cox_rows import Patterns, by_row, warn_if_inestimable
from coxjax._analyses.curves.record import CONF_TYPES
from coxjax._analyses.histories.states import INITIAL
from coxjax._analyses.states.record import StateSet
from coxjax._analyses.states.response import state_code
from coxjax._analyses.states.scans import recurrence, sandwiched
from coxjax._analyses.states.stacking import StackedMatrix, Stacking
from coxjax._design import NewRows
from coxjax._display import listed
from coxjax._errors import ConvergenceWarning, DataError, listing, rows_named, warn
from coxjax._fitted.record import Fitted, row_effects, warn_if_unseen
from coxjax._fitted.times import as_times, entries_through, fitted_in_days, fitted_range
from coxjax._limits import memory_bytes
from coxjax._options import as_level, check_choice
from coxjax._typing import Bools, Floats, Ints

_CHUNK_CELLS = 1 << 18
_DEGREE = 12  # of the Taylor series, which is exact to rounding for a norm of 1/4
_LARGEST_JUMP = 1e8  # beyond this, squaring a matrix exponential loses half its digits
_NO_ERRORS = (
    "The errors of these curves rest on too many frailty groups to be found, or to have been "
    "saved. Standard errors and limits are NaN: ask the original fit for fewer curves at once."
)
_CELL_BYTES = 128  # for one probability, with its limits and its row in the table


class Jumps(NamedTuple):
    """One entry for each transition at each of its baseline's event times, by `step`."""

    step: Ints  # the event time, counted from 0 without gaps
    origin: Ints
    target: Ints
    size: Floats
    source: Ints  # the baseline's jump. Transitions that share one share its error
    variance: Floats  # of log(size), for known coefficients
    slope: Callable[[slice], Floats]  # of log(size), in parameters whose errors are standard normal


def predicted(
    model: Fitted,
    stack: Stacking,
    newdata: object,
    state: object,
    given: object,
    estimator: str | None,
    conf_type: str,
    level: float,
) -> StateSet:
    """A set of curves for each new row. An incomplete row has one entry, which is NaN."""
    check_choice("conf_type", conf_type, CONF_TYPES)
    if estimator is not None:
        check_choice("estimator", estimator, ("breslow", "efron"))
    estimator = cox_baseline.chosen_estimator(model, estimator)
    level, first, when = as_level(level), _starting_state(stack, state), _given(model, given)
    new = _new_rows(model, stack, newdata)
    n, states = len(new.index), stack.states
    own = np.zeros(n, np.int64) if new.strata is None else np.maximum(new.strata, 0)
    origin, end = stack.cohort.first.copy(), stack.cohort.last
    if when is not None:
        if (late := new.complete & (when >= end[own])).any():
            raise DataError(
                f"given={when:g} is not before the end of follow-up ({end[own][late][0]:g}), so "
                f"nothing can be predicted for {rows_named(new.index, late)}. Use an earlier time."
            )
        origin[:] = when
    base = cox_baseline.hazard(model, estimator, with_mean=True)
    strata = stack.stratum[stack.layout.baseline][:, own].T  # rows by transitions
    lo, hi = _entries(model, base, strata, when)
    if (needed := int((hi - lo).sum()) * len(states) * _CELL_BYTES) > memory_bytes():
        raise DataError(
            f"The curves of {n:,} rows need about {needed / 1e9:,.0f} GB, more than this machine "
            "has. Predict for fewer rows at a time."
        )
    rows, start = _stacked_rows(model, stack, new, strata), np.eye(len(states))[first]
    mean, x, has_errors = error_directions(model, base, estimator, rows)
    x, eta = x.T.reshape(*strata.shape, len(x)), rows.eta.reshape(strata.shape)
    times, blank = [], np.full((1, len(states)), np.nan)
    probability, se = [], []
    for i in range(n):
        time, p, error = np.full(1, origin[own[i]]), blank, blank
        if new.complete[i]:
            time, jumps = _jumps(stack, base, mean.T, new, i, x[i], eta[i], lo[i], hi[i])
            p, error = _flow(start, jumps, len(mean))
            if not len(time) or time[-1] < end[own[i]]:  # the curves last as long as follow-up
                last = (p[-1], error[-1]) if len(time) else (start, 0 * start)
                time = np.append(time, end[own[i]])
                p, error = np.vstack([p, last[0]]), np.vstack([error, last[1]])
        times.append(time)
        probability.append(p)
        se.append(error)

    warn_if_inestimable(model, base, rows, lo.ravel(), hi.ravel())
    reached = np.array([p.max(axis=0) > 0 for p in probability]) | (start > 0)
    _warn_if_never_at_risk(stack, new, (strata < 0) & reached[:, stack.layout.transitions.origin])
    notes = [f"Everyone is in the state {states[first]} at first."]
    if when is not None:
        notes = [f"Conditional on being in the state {states[first]} at time {when:g}."]
    notes += frailty_notes(model, rows, False)
    lost = None if has_errors else _NO_ERRORS
    if doubt := cox_baseline.doubt(model) or lost or cox_baseline.doubt_of_errors(model):
        notes.append(f"Warning: {doubt}")
        warn(doubt, ConvergenceWarning)
    return StateSet(
        labels=by_row(new.index).labels,
        states=states.copy(),
        edges=np.cumsum([0, *map(len, times)]),
        time=np.concatenate(times),
        probability=np.concatenate(probability),
        se=np.concatenate(se) * (1 if has_errors else np.nan),
        initial=np.where(new.complete[:, None], start, np.nan),
        origin=origin[own],
        conf_type=conf_type,
        level=level,
        time_label=model.recipe.plan.response.stop.label,
        title=f"State probabilities from a multi-state Cox model ({estimator.title()})",
        notes=tuple(notes),
        in_days=fitted_in_days(model.recipe),
    )


def _starting_state(stack: Stacking, state: object) -> int:
    states, transitions = stack.states, stack.layout.transitions
    if state is not None:
        if not np.isscalar(state) or (code := state_code(states, state)) < 0:
            raise ValueError(f"state must be one of {listing(states)}, not {state!r}.")
        return code
    counts = stack.cohort.first_states
    seen = np.flatnonzero(counts)
    if len(seen) == 1:
        return int(seen[0])
    if (code := state_code(states, INITIAL)) in seen:
        return code
    never_entered = np.setdiff1d(transitions.origin, transitions.target)
    if len(never_entered) != 1:
        raise ValueError(
            f"Subjects' first rows in use are in several states: {listing(states[seen])}. Say "
            f"which the curves start in, as in state={states[int(counts.argmax())]!r}."
        )
    return int(never_entered[0])


def _given(model: Fitted, given: object) -> float | None:
    if given is None:
        return None
    if (time := as_times("given", given, fitted_in_days(model.recipe))).ndim:
        raise ValueError("given must be a single time. Make a call for each.")
    return float(time)


def _new_rows(model: Fitted, stack: Stacking, newdata: object) -> NewRows:
    if newdata is None:
        if stack.columns or model.sample.offset is not None or model.recipe.strata is not None:
            raise ValueError(
                "A model with covariates, strata or an offset needs newdata: a row for each set "
                "of curves."
            )
        newdata = pd.DataFrame(index=["all"])
    new = model.recipe.encode(newdata, strata=True)
    if not len(new.index):
        raise DataError("The new data has no rows.")
    warn_if_unseen(model, newdata, new)
    return new


def _stacked_rows(model: Fitted, stack: Stacking, new: NewRows, strata: Ints) -> Patterns:
    """A row of the model for each new row and transition, given its stratum in each."""
    row, transition = np.indices(strata.shape).reshape(2, -1)
    x = StackedMatrix(new.x.rows(0, len(strata)), row, transition, stack.layout)
    groups = tuple(codes[row] for codes in new.groups)
    eta = x.rows(0, len(row)) @ model.estimate.coef + row_effects(model, groups)
    eta = np.where(new.complete[row], eta + (0 if new.offset is None else new.offset[row]), np.nan)
    return Patterns(new.index[row], eta, strata.ravel().clip(0), x, None, groups=groups)


def _entries(
    model: Fitted, base: _engine.Baseline, strata: Ints, given: float | None
) -> tuple[Ints, Ints]:
    """The range of the baseline's entries after `given`, for each code; empty for -1."""
    assert model.sample.strata is not None
    codes = np.arange(len(model.sample.strata.labels))
    lo, hi = np.searchsorted(base.stratum, codes), np.searchsorted(base.stratum, codes + 1)
    if given is not None:
        lo = entries_through(base, fitted_range(model), codes, np.full(len(codes), given))
    return np.append(lo, 0)[strata], np.append(hi, 0)[strata]


def _jumps(
    stack: Stacking,
    base: _engine.Baseline,
    mean: Floats,
    new: NewRows,
    row: int,
    x: Floats,
    eta: Floats,
    lo: Ints,
    hi: Ints,
) -> tuple[Floats, Jumps]:
    """The event times of one row's transitions, and the jumps of its hazards at them.

    `x`, by transition, and `mean`, by entry, are along directions whose errors are independent.
    """
    transitions = stack.layout.transitions
    every = np.arange(len(transitions))
    entry = np.concatenate([np.arange(a, b) for a, b in zip(lo, hi, strict=True)])
    order = np.argsort(base.time[entry], kind="stable")
    entry, transition = entry[order], np.repeat(every, hi - lo)[order]
    time, step = np.unique(base.time[entry], return_inverse=True)
    log_size = base.log_jump[entry] + eta[transition]
    if not (log_size < np.log(_LARGEST_JUMP)).all():
        raise DataError(
            f"The hazard of {transitions.labels[transition[log_size.argmax()]]} in "
            f"{rows_named(new.index, np.arange(len(new.index)) == row)} of the new data is over "
            f"{_LARGEST_JUMP:g} at one event time. Check the units of its covariates."
        )
    return time, Jumps(
        step=step,
        origin=transitions.origin[transition],
        target=transitions.target[transition],
        size=np.exp(log_size),
        source=entry,
        variance=base.relative_variance[entry],
        slope=lambda part: x[transition[part]] - mean[entry[part]],
    )


def _warn_if_never_at_risk(stack: Stacking, new: NewRows, unknown: Bools) -> None:
    unknown = unknown & new.complete[:, None]
    if unknown.any():
        labels = [stack.layout.transitions.labels[k] for k in np.flatnonzero(unknown.any(axis=0))]
        warn(
            f"In the stratum of {rows_named(new.index, unknown.sum(1) > 0)} nobody was ever at "
            f"risk of {listed(labels)}, so that hazard is taken as 0. Use coarser strata.",
            UserWarning,
        )


def _flow(start: Floats, jumps: Jumps, width: int) -> tuple[Floats, Floats]:
    """The probabilities after each step and their standard errors, both steps by states."""
    states = len(start)
    steps = int(jumps.step[-1]) + 1 if len(jumps.step) else 0
    probability, variance = np.empty((2, steps, states))
    p, spread, gradient = start[:, None], np.zeros((states, states)), np.zeros((states, width))
    room = max(_CHUNK_CELLS // (states * (4 * states + width)), 1)
    first_entry = np.searchsorted(jumps.step, np.arange(steps + 1))
    lo = 0
    while lo < steps:
        hi = max(int(np.searchsorted(first_entry, first_entry[lo] + room, "right")) - 1, lo + 1)
        part, begins = slice(first_entry[lo], first_entry[hi]), first_entry[lo:hi] - first_entry[lo]
        step = jumps.step[part] - lo
        moves, changes = _exponentials(jumps, part, begins, states)

        ps = recurrence(p, moves, np.zeros((hi - lo, states, 1)), _on_columns)
        shift = changes @ np.concatenate([p[None], ps[:-1]])[step]  # of p, per unit of log(size)
        _, first, source = np.unique(jumps.source[part], return_index=True, return_inverse=True)
        joint = np.zeros((len(first), states, 1))
        np.add.at(joint, source, shift)
        noise = np.zeros((hi - lo, states, states))
        weight = jumps.variance[part][first, None, None]
        np.add.at(noise, step[first], weight * joint * joint.swapaxes(1, 2))
        spreads = recurrence(spread, moves, noise, sandwiched)
        pull = np.add.reduceat(shift * jumps.slope(part)[:, None], begins)
        gradients = recurrence(gradient, moves, pull, _on_columns)

        probability[lo:hi] = ps[..., 0]
        variance[lo:hi] = spreads.diagonal(axis1=1, axis2=2) + (gradients**2).sum(2)
        p, spread, gradient, lo = ps[-1], spreads[-1], gradients[-1], hi
    return probability.clip(0, 1), np.sqrt(np.maximum(variance, 0))


def _exponentials(jumps: Jumps, part: slice, begins: Ints, states: int) -> tuple[Floats, Floats]:
    """exp(A) for each step, and its transpose's derivative in the log of each jump.

    The series is scaled and squared here because SciPy takes a batch one matrix at a time.
    """
    step = jumps.step[part] - jumps.step[part.start]
    size, origin, entry = jumps.size[part], jumps.origin[part], np.arange(len(step))
    halvings = np.maximum(np.frexp(8 * np.add.reduceat(size, begins))[1], 0)[step]
    own = np.zeros((len(step), states, states))
    own[entry, jumps.target[part], origin] = np.ldexp(size, -halvings)
    own[entry, origin, origin] -= np.ldexp(size, -halvings)
    whole, identity = np.add.reduceat(own, begins)[step], np.eye(states)
    value, change = identity + whole / _DEGREE, own / _DEGREE
    for k in range(_DEGREE - 1, 0, -1):
        value, change = identity + whole @ value / k, (own @ value + whole @ change) / k
    for done in range(halvings.max()):
        at = np.flatnonzero(halvings > done)
        v, c = value[at], change[at]
        value[at], change[at] = v @ v, v @ c + c @ v
    return value[begins].swapaxes(1, 2), change


def _on_columns(columns: Floats, matrix: Floats) -> Floats:
    """Each column carried forward as a row vector of probabilities would be."""
    return matrix.swapaxes(-1, -2) @ columns
