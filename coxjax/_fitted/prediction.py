"""Linear predictors and their terms, risks and expected events, with their standard errors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from coxjax._design import Matrix, NewRows, Recipe
from coxjax._design.matrix import ArrayMatrix
from coxjax._engine import Baseline
from coxjax._errors import rows_named, warn
from coxjax._fitted.capabilities import Can
from coxjax._fitted.coefficients import variances
from coxjax._fitted.joint import difference_variances, joint_of
from coxjax._fitted.record import Fitted, effects_of, fitted_groups, row_effects, warn_if_unseen
from coxjax._fitted.residuals import column_centre, fitted_column
from coxjax._fitted.times import (
    entry_ranges,
    fitted_baseline,
    fitted_range,
    log_cumulative_hazard,
    log_range_sums,
)
from coxjax._options import check_choice
from coxjax._typing import Floats, Ints

_CHUNK_CELLS = 1 << 18  # 2 MB of the design at a time


def prediction(model: Fitted, newdata: object, kind: str, se: bool) -> pd.Series | pd.DataFrame:
    """As `predict`, but also by term, and with standard errors."""
    check_choice("kind", kind, ("lp", "risk", "expected", "terms"))
    if kind == "terms":
        return _by_term(model, newdata, se)
    if not se:
        return predict(model, newdata, kind)
    if expected := kind == "expected":
        model.require(Can.NEW_EXPECTED, Can.EXPECTED_ERRORS)
    estimate = predict(model, newdata, kind).to_numpy()
    if newdata is None:
        new = _fitted_rows(model)
    else:
        new = model.recipe.encode(newdata, strata=expected, response=expected)
    if expected:
        errors = _expected_errors(model, new)
    else:
        errors = np.sqrt(predictor_variances(model, new.x, new.groups, _no_groups(new)))
        errors *= estimate if kind == "risk" else 1
    errors[~new.complete] = np.nan
    return pd.DataFrame({"estimate": estimate, "se": errors}, new.index.copy())


def predict(model: Fitted, newdata: object, kind: str) -> pd.Series:
    """One value for each new row, or for the fitted rows if there are no others."""
    check_choice("kind", kind, ("lp", "risk", "expected"))
    expected = kind == "expected"
    if newdata is not None:
        model.require(Can.NEW_EXPECTED if expected else Can.RISK_SCORES)  # before any row is read
        new, values = scored(model, newdata, strata=expected, response=expected)
        index = new.index
        if expected:
            values = _expected_events(model, new, values)
    elif expected:
        values, index = model.expected_events(), model.sample.index
    else:
        values, index = fitted_predictor(model), model.sample.index
    if kind == "risk":
        with np.errstate(over="ignore"):
            values = np.exp(values)
    return pd.Series(values, index=index.copy(), name=kind, copy=True)


def fitted_predictor(model: Fitted) -> Floats:
    """The linear predictor of the fitted rows."""
    return model.sums(Can.RISK_SCORES).linear_predictor(model.estimate.coef)


def scored(
    model: Fitted,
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


def _expected_events(model: Fitted, new: NewRows, eta: Floats) -> Floats:
    """Either factor of exp(eta) * hazard may overflow alone, so they meet as logs."""
    assert new.stop is not None
    known = new.complete
    logs = eta.copy()
    logs[known] += log_cumulative_hazard(
        fitted_baseline(model, model.ties, Can.NEW_EXPECTED),
        fitted_range(model),
        None if new.strata is None else new.strata[known],
        new.stop[known],
        None if new.start is None else new.start[known],
    )
    with np.errstate(over="ignore"):
        return np.exp(logs)


def _fitted_rows(model: Fitted) -> NewRows:
    model.require(Can.RISK_SCORES, Can.ROWS)
    sample, x = model.sample, model.columns()
    strata = None if sample.strata is None else sample.strata.codes
    response = sample.start, sample.stop, sample.event
    complete = np.ones(len(x), dtype=bool)
    return NewRows(
        ArrayMatrix(x),
        sample.offset,
        complete,
        sample.index,
        strata,
        *response,
        fitted_groups(model),
    )


def _no_groups(new: NewRows) -> list[Ints]:
    return [np.array([-1])] * len(new.groups)


def predictor_variances(
    model: Fitted, x: Matrix, groups: Sequence[Ints], origin: Sequence[Ints]
) -> Floats:
    """The variance of x·coef, plus the effects of `groups` less those of `origin`."""
    differ = any((codes != own).any() for codes, own in zip(groups, origin, strict=True))
    joint = joint_of(model) if differ else None
    result = np.empty(x.shape[0])
    for rows, part in chunks(x):
        if joint:
            own = joint.indicators([codes[rows] for codes in groups])
            base = joint.indicators([codes[rows] if len(codes) > 1 else codes for codes in origin])
            part = part - (own @ joint.slopes - base @ joint.slopes)
        result[rows] = variances(part, model.cov)
    return result + difference_variances(joint, groups, origin) if joint else result


def _expected_errors(model: Fitted, new: NewRows) -> Floats:
    """As R's: from the variance of the cumulative hazard at the stop, less that at the start."""
    assert new.stop is not None
    base, known = fitted_baseline(model, model.ties, Can.NEW_EXPECTED, with_mean=True), new.complete
    strata = np.zeros(known.sum(), np.int64) if new.strata is None else new.strata[known]
    start = None if new.start is None else new.start[known]
    first, lo, hi = ends = np.zeros((3, len(known)), np.int64)
    first[known] = np.searchsorted(base.stratum, strata)
    ends[1:, known] = entry_ranges(base, fitted_range(model), strata, new.stop[known], start)
    errors = _hazard_errors(model, base, new, first, hi)
    if (late := first < lo).any():
        warn(
            f"Events precede the start of {rows_named(new.index, late)}. As in R, `se` there is "
            "from the variance at the stop less that at the start, which is usually too large. For "
            "the error of the hazard over the interval itself, use survfit(newdata, given=start).",
            UserWarning,
        )
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(errors**2 - _hazard_errors(model, base, new, first, lo) ** 2)
    return errors


def _hazard_errors(model: Fitted, base: Baseline, new: NewRows, lo: Ints, hi: Ints) -> Floats:
    """Tsiatis's, over the entries `lo:hi`: from the baseline's jumps, and from the coefficients."""
    assert base.mean is not None
    ranges, place = np.unique(lo * (width := len(base.time) + 1) + hi, return_inverse=True)
    lo, hi = np.divmod(ranges, width)
    total = log_range_sums(base.log_jump, lo, hi)

    def mean_of(logs: Floats, power: int = 1) -> Floats:
        sums = log_range_sums(power * base.log_jump + logs, lo, hi)
        return np.exp(sums - power * np.where(lo < hi, total, 0))

    least = base.mean.min(axis=0)  # so that the sums are of positive numbers
    means = np.tile(least, (len(lo), 1))
    with np.errstate(divide="ignore", over="ignore"):
        for j, column in enumerate(base.mean.T):
            means[:, j] += mean_of(np.log(column - least[j]))
        relative = mean_of(np.log(base.relative_variance), 2)[place]
        for rows, x in chunks(new.x):
            relative[rows] += variances(x - means[place[rows]], model.cov)
        eta = linear_predictor(new, model.estimate.coef)
        return np.asarray(np.exp(eta + total[place]) * np.sqrt(relative))


def _by_term(model: Fitted, newdata: object, se: bool) -> pd.DataFrame:
    """Each term's part of the predictor, measured from where `column_centre` says."""
    terms, coef = model.sample.terms, model.estimate.coef
    centres = np.array([column_centre(model, fitted_column(model, j)) for j in range(len(coef))])
    new = _fitted_rows(model) if newdata is None else scored(model, newdata)[0]
    values, errors = np.zeros((2, len(new.index), len(terms)))
    for rows, x in chunks(new.x):
        for k, term in enumerate(terms):
            part = x[:, term.columns] - centres[term.columns]
            values[rows, k] = part @ coef[term.columns]
            errors[rows, k] = variances(part, model.cov[np.ix_(term.columns, term.columns)])
    labels = [term.label for term in terms]
    for k, effects in reversed(list(enumerate(effects_of(model)))):
        only = [codes if i == k else np.full_like(codes, -1) for i, codes in enumerate(new.groups)]
        nothing, place = ArrayMatrix(np.broadcast_to(0.0, new.x.shape)), effects.frailty.place
        variance = predictor_variances(model, nothing, only, _no_groups(new)) if se else 0
        values = np.insert(values, place, row_effects(model, only), axis=1)
        errors = np.insert(errors, place, variance, axis=1)
        labels.insert(place, effects.frailty.label)
    values[~new.complete] = errors[~new.complete] = np.nan
    estimate, error = (
        pd.DataFrame(table, new.index.copy(), pd.Index(labels, dtype=str))
        for table in (values, np.sqrt(errors))
    )
    return pd.concat({"estimate": estimate, "se": error}, axis=1) if se else estimate


def chunks(x: Matrix) -> Iterator[tuple[slice, Floats]]:
    """A design a run of rows at a time, with the place of each run."""
    n_rows, n_columns = x.shape
    step = max(_CHUNK_CELLS // max(n_columns, 1), 1)
    for lo in range(0, n_rows, step):
        hi = min(lo + step, n_rows)
        yield slice(lo, hi), x.rows(lo, hi)
