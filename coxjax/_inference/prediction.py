"""Linear predictors, risks, expected events, and log hazard ratios between covariate patterns."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from coxjax._design import Matrix, NewRows, Recipe
from coxjax._engine import SubdistributionLikelihood
from coxjax._errors import DataError
from coxjax._inference.distributions import wald_limits
from coxjax._inference.estimability import estimable, variances
from coxjax._inference.hazard import fitted_baseline, fitted_range, log_cumulative_hazard
from coxjax._inference.joint import Joint, difference_variances, joint_of
from coxjax._inference.model import Model
from coxjax._inference.random_effects import row_effects, warn_if_unseen
from coxjax._options import check_choice
from coxjax._typing import Floats

_CHUNK_CELLS = 1 << 18  # 2 MB of the design at a time


def predict(model: Model, newdata: object, kind: str) -> pd.Series:
    """One value for each new row, or for the fitted rows if there are no others."""
    check_choice("kind", kind, ("lp", "risk", "expected"))
    coef, expected = model.estimate.coef, kind == "expected"
    if newdata is not None:
        if expected and model.subdistribution is not None:  # before its states are read as events
            raise ValueError(SubdistributionLikelihood.unlike_plain)
        new, values = scored(model, newdata, strata=expected, response=expected)
        index = new.index
        if expected:
            values = _expected_events(model, new, values)
    elif expected:
        values, index = model.expected_events(), model.sample.index
    elif model.subdistribution is not None:
        values, index = model.subdistribution.linear_predictor(coef), model.sample.index
    else:
        values, index = fitted_predictor(model), model.sample.index
    if kind == "risk":
        with np.errstate(over="ignore"):
            values = np.exp(values)
    return pd.Series(values, index=index.copy(), name=kind, copy=True)


def fitted_predictor(model: Model) -> Floats:
    """The linear predictor of the fitted rows."""
    return model.plain.linear_predictor(model.estimate.coef)


def scored(
    model: Model,
    newdata: object,
    *,
    strata: bool = False,
    response: bool = False,
    event: bool = True,
) -> tuple[NewRows, Floats]:
    """New rows as `Recipe.encode` gives them, and their linear predictor.

    Every prediction for new rows starts here. Without `event`, the response is only its times.
    """
    recipe = model.recipe if event else _without_event(model.recipe)
    new = recipe.encode(newdata, strata=strata, response=response)
    warn_if_unseen(model, newdata, new)
    return new, linear_predictor(new, model.estimate.coef) + row_effects(model, new.groups)


def _without_event(recipe: Recipe) -> Recipe:
    plan, arrays = recipe.plan, recipe.arrays
    if arrays is not None:
        arrays = replace(arrays, keys={k: v for k, v in arrays.keys.items() if k != "event"})
    plan = replace(plan, response=replace(plan.response, event=None))
    return replace(recipe, plan=plan, arrays=arrays)


def linear_predictor(new: NewRows, coef: Floats) -> Floats:
    """x·coef + offset, not centred; NaN for an incomplete row."""
    values = np.empty(new.x.shape[0])
    for rows, x in chunks(new.x):
        values[rows] = x @ coef
    if new.offset is not None:
        values += new.offset
    values[~new.complete] = np.nan
    return values


def _expected_events(model: Model, new: NewRows, eta: Floats) -> Floats:
    """Either factor of exp(eta) * hazard may overflow alone, so they meet as logs."""
    assert new.stop is not None
    known = new.complete
    logs = eta.copy()
    logs[known] += log_cumulative_hazard(
        fitted_baseline(model, model.ties),
        fitted_range(model),
        None if new.strata is None else new.strata[known],
        new.stop[known],
        None if new.start is None else new.start[known],
    )
    with np.errstate(over="ignore"):
        return np.exp(logs)


def contrast(model: Model, newdata: object, reference: object) -> pd.DataFrame:
    """The log hazard ratio of each row against the reference, with 95% Wald limits."""
    base = model.recipe.encode(reference)
    if base.x.shape[0] != 1:
        raise DataError(
            f"reference must have exactly one row, but it has {base.x.shape[0]:,}. "
            "Select one, as in data.iloc[[0]]."
        )
    if not base.complete[0]:
        raise DataError("reference has a missing value. Give it every variable of the model.")
    new = model.recipe.encode(newdata)
    warn_if_unseen(model, reference, base, "reference")
    warn_if_unseen(model, newdata, new)
    origin, joint = base.x.rows(0, 1), _differing_effects(model, new, base)
    estimate, variance = np.empty((2, new.x.shape[0]))
    for rows, x in chunks(new.x):
        change = x - origin
        # Reading a redundant coefficient as 0 would report "no effect" of what was not estimated.
        known = new.complete[rows] & estimable(model, change)
        estimate[rows] = np.where(known, change @ model.estimate.coef, np.nan)
        if joint:
            own = joint.indicators([codes[rows] for codes in new.groups])
            change -= own @ joint.slopes - joint.indicators(base.groups) @ joint.slopes
        variance[rows] = np.where(known, variances(change, model.cov), np.nan)
    if joint:
        estimate += row_effects(model, new.groups) - row_effects(model, base.groups)
        variance += difference_variances(joint, new.groups, base.groups)
    se = np.sqrt(variance)
    if new.offset is not None and base.offset is not None:
        estimate += new.offset - base.offset[0]
    lower, upper = wald_limits(estimate, se, 0.95)
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=new.index.copy())


def _differing_effects(model: Model, new: NewRows, base: NewRows) -> Joint | None:
    """None if every row shares the reference's groups, whose effects then cancel."""
    pairs = zip(new.groups, base.groups, strict=True)
    return joint_of(model) if any((codes != own).any() for codes, own in pairs) else None


def chunks(x: Matrix) -> Iterator[tuple[slice, Floats]]:
    """A design a run of rows at a time, with the place of each run."""
    n_rows, n_columns = x.shape
    step = max(_CHUNK_CELLS // max(n_columns, 1), 1)
    for lo in range(0, n_rows, step):
        hi = min(lo + step, n_rows)
        yield slice(lo, hi), x.rows(lo, hi)
