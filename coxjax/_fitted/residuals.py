"""Residuals of a fitted model, by row or summed within groups."""

import numpy as np
import pandas as pd

from coxjax._errors import DataError
from coxjax._fitted.capabilities import Can
from coxjax._fitted.coefficients import coefficients
from coxjax._fitted.joint import adjusted_scores
from coxjax._fitted.record import Fitted, effects_of
from coxjax._limits import within_memory
from coxjax._options import check_choice
from coxjax._tables.factors import Groups
from coxjax._typing import Floats

_OF_COUNTS = ("martingale", "deviance", "cox_snell")
_OF_SCORES = ("score", "dfbeta", "dfbetas")
_OF_EVENTS = ("schoenfeld", "scaled_schoenfeld")
_MOST_REPEATED_CELLS = 10**8


def residuals(model: Fitted, kind: str, by: object) -> pd.Series | pd.DataFrame:
    """A row's residual is that of one of its copies; a group's sum counts every copy."""
    check_choice("kind", kind, (*_OF_COUNTS, *_OF_SCORES, *_OF_EVENTS, "partial"))
    if by is not None and kind not in _OF_COUNTS + _OF_SCORES:
        raise ValueError(
            f"The {kind} residuals cannot be summed within groups. Leave out by, or ask for "
            "martingale or score residuals."
        )
    if kind in _OF_EVENTS:
        return _schoenfeld(model, scaled=kind == "scaled_schoenfeld")
    if kind == "partial":
        return _partial(model)
    model.require(Can.EXPECTED_EVENTS if kind in _OF_COUNTS else Can.SCORES)
    groups = None if by is None else model.source.groups(by, "by")
    index = model.sample.index.copy() if groups is None else groups.labels.rename(groups.name)
    if kind in _OF_COUNTS:
        return pd.Series(_of_counts(model, kind, groups), index=index, name=kind)
    values = _of_scores(model, kind, groups)
    return pd.DataFrame(values, index=index, columns=model.labels(), copy=False)


def _of_counts(model: Fitted, kind: str, groups: Groups | None) -> Floats:
    sample = model.sample
    observed = sample.event.astype(np.float64)
    expected = model.expected_events()
    if groups is not None:
        copies = 1.0 if sample.frequencies is None else sample.frequencies
        observed = np.bincount(groups.codes, observed * copies).astype(np.float64)
        expected = np.bincount(groups.codes, expected * copies).astype(np.float64)
    if kind == "cox_snell":
        return expected
    if kind == "martingale":
        return observed - expected
    from scipy.special import kl_div

    # Half the Poisson deviance, which unlike its 0/1 form holds for several events in a group.
    half = np.maximum(kl_div(observed, expected), 0)
    return np.asarray(np.sign(observed - expected) * np.sqrt(2 * half))


def _of_scores(model: Fitted, kind: str, groups: Groups | None) -> Floats:
    sample, estimate = model.sample, model.estimate
    if not sample.names:
        return np.empty((len(sample.stop if groups is None else groups.labels), 0))
    # As in R, influence carries the sampling weight and the score residual does not.
    weights = sample.weights if kind == "score" else None
    codes = None if groups is None or weights is not None else groups.codes
    scores = model.weighted_scores(codes) if kind == "score" else adjusted_scores(model, codes)
    if codes is None:
        if weights is not None:
            scores /= weights[:, None]
        if groups is not None:
            scores = np.column_stack([np.bincount(groups.codes, column) for column in scores.T])
        elif sample.frequencies is not None:
            scores /= sample.frequencies[:, None]
    if kind == "score":
        return scores
    scale = np.sqrt(estimate.cov.diagonal()) if kind == "dfbetas" else 1.0
    influence = scores @ (estimate.cov / np.where(estimate.redundant, 1.0, scale))
    influence[:, estimate.redundant] = np.nan
    return influence


def _schoenfeld(model: Fitted, scaled: bool) -> pd.DataFrame:
    sample, estimate = model.sample, model.estimate
    cells = model.n_events * (len(sample.names) + 1)
    most = within_memory(_MOST_REPEATED_CELLS, 16)
    if sample.frequencies is not None and cells > most:
        raise DataError(
            f"The frequencies stand for {model.n_events:,} events, and a Schoenfeld residual for "
            f"each would take more than {most:,} values. Use score residuals."
        )
    rows, values = model.sums(Can.SCHOENFELD).running_sums.schoenfeld(estimate.coef)
    if scaled:
        values = values @ (model.n_events * estimate.cov)
        values += coefficients(model)
    if sample.frequencies is not None:
        copies = sample.frequencies[rows].astype(np.int64)
        rows, values = rows.repeat(copies), values.repeat(copies, axis=0)
    return pd.DataFrame(values, index=sample.index[rows], columns=model.labels(), copy=False)


def _partial(model: Fitted) -> pd.DataFrame:
    """The martingale residual plus each term's centred part of the linear predictor."""
    model.require(Can.EXPECTED_EVENTS)
    sample = model.sample
    martingale = _of_counts(model, "martingale", None)
    values = np.tile(martingale, (len(sample.terms), 1))
    for total, term in zip(values, sample.terms, strict=True):
        for j in term.columns:
            x = fitted_column(model, j)
            total += (x - column_centre(model, x)) * model.estimate.coef[j]
    labels = pd.Index([term.label for term in sample.terms], dtype=str)
    for effects in reversed(effects_of(model)):
        frailty = effects.frailty
        own = martingale + effects.values[frailty.groups.codes]
        values = np.insert(values, frailty.place, own, axis=0)
        labels = labels.insert(frailty.place, frailty.label)
    return pd.DataFrame(values.T, index=sample.index.copy(), columns=labels, copy=False)


def fitted_column(model: Fitted, j: int) -> Floats:
    """One column of the design, from the engine's copy and in the order of the input."""
    columns, strata = model.sums(Can.RISK_SCORES).matrix, model.sample.strata
    centre = 0 if strata is None or len(columns.centres) == 1 else strata.codes
    return np.asarray(columns.x[:, j][columns.position] + columns.centres[centre, j])


def column_centre(model: Fitted, x: Floats) -> float:
    """Where R measures a fitted column from: 0 if it holds only -1, 0 and 1, or else its mean.

    With (start, stop] rows, the mean ignores sampling weights.
    """
    if np.isin(x, (-1, 0, 1)).all():
        return 0.0
    sample = model.sample
    weights = sample.case_weights if sample.start is None else sample.frequencies
    return float(np.average(x, weights=weights))
