"""Many Cox models in one call: one for each group, or one for each candidate column."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax import _design
from coxjax._design.sample import as_groups
from coxjax._engine.devices import DeviceOption, as_placement, placed
from coxjax._engine.many import Fits, fit_candidates, fit_groups
from coxjax._errors import ConvergenceWarning, DataError, FormulaError, listing, rows_named, warn
from coxjax._fitted.distributions import wald_columns
from coxjax._fitted.options import Options, robust_by_default
from coxjax._options import as_level
from coxjax._progress import Progress
from coxjax._tables.columns import Column
from coxjax._tables.frames import Subset, Table, check_aligned, from_vectors, read_covariates
from coxjax._typing import Bools, Floats, Ints


def coxph_by(
    formula: str,
    data: object,
    by: str | ArrayLike,
    *,
    ties: str = "efron",
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    robust: bool | None = None,
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    level: float = 0.95,
    device: DeviceOption = None,
    progress: bool | None = None,
    subset: str | ArrayLike | None = None,
) -> pd.DataFrame:
    """Fit the same Cox model separately to each group of rows.

    Spline knots and factor levels come from all the data, so a term means the same in every group.
    `by` is a column name or one value per row, `level` is that of the limits, and the other options
    are those of `coxph`. The variance is model-based: a `cluster()` term, or weights that are not
    whole numbers, need `robust=False`.

    Returns:
        A row for each group and coefficient: `group, term, coef, hazard_ratio, se, z, p, lower,
        upper, n, n_events, loglik, converged`. The limits are those of the hazard ratio.

    Warns:
        ConvergenceWarning: Once, for all the groups with no events, a redundant column or an
            infinite coefficient. They have `converged` False, and NaN for what has no estimate.
    """
    options = Options.checked(ties=ties, robust=robust, max_iter=0, progress=progress)
    as_level(level)
    placement = as_placement(device, only_one="coxph_by")
    design = _design.from_formula(
        formula, data, weights=weights, frequencies=frequencies, missing=missing,
        functions=functions, subset=subset,
    )  # fmt: skip
    sample, table, rows = design.sample, design.source.table, design.source.rows
    _refuse_unsupported("coxph_by", design, options.robust)
    if not (p := len(sample.names)):
        raise FormulaError("The formula has no covariate to estimate in each group. Add one.")
    name, column = table.per_row(by, "by")
    if missing == "raise":
        _refuse_missing(name, column.take(rows).undefined(), sample.index)
    known = np.flatnonzero(~column.undefined())
    if not len(known):
        raise DataError(f"`{name}` is missing in every row. Give the rows their groups.")
    groups = as_groups(name, column.take(known), table.index[known])
    labels, count = groups.labels, len(groups.labels)
    codes = np.full(len(table.index), count)
    codes[known] = groups.codes
    codes = codes if rows is None else codes[rows]

    with (
        placed(placement),
        Progress("Fitting", unit="groups", total=count, show=options.progress) as bar,
    ):
        fits = fit_groups(sample, options.ties, codes, count, bar.advance)
    _blank_without_reference(fits, sample, codes)
    totals = [np.bincount(codes, each, count + 1)[:count] for each in _counts(sample).T]
    n, events = np.array(totals, float)
    redundant = np.asarray(fits.redundant.any(1))
    _warn("groups", labels, fits, events, redundant)
    models = _model_columns(fits, n, events, redundant)
    return pd.DataFrame(
        {"group": labels.repeat(p), "term": list(sample.names) * count}
        | wald_columns(fits.coef.ravel(), fits.se.ravel(), level)
        | {key: values.repeat(p) for key, values in models.items()}
    )


def screen(
    formula: str,
    data: object,
    candidates: Sequence[str] | ArrayLike | pd.DataFrame,
    *,
    ties: str = "efron",
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    robust: bool | None = None,
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    level: float = 0.95,
    device: DeviceOption = None,
    progress: bool | None = None,
    subset: str | ArrayLike | None = None,
) -> pd.DataFrame:
    """Fit one Cox model for each candidate column, added to the formula's adjusters (or `~ 1`).

    `candidates` is a list of numeric columns of `data`, or a frame or matrix with one row per row
    of `data`. Each model leaves out the rows where its own candidate is missing, but knots and
    levels come from all the data. The options are those of `coxph_by`.

    Returns:
        A row for each candidate: `candidate, coef, hazard_ratio, se, z, p, lower, upper, n,
        n_events, loglik, converged`, then `lr_statistic, lr_p`, the likelihood-ratio test against
        the adjusters alone on the same rows. No p-value is adjusted for multiple testing.

    Warns:
        ConvergenceWarning: Once, for all the models with no events, a redundant candidate or an
            infinite coefficient. They have `converged` False, and NaN for what has no estimate.
    """
    from scipy.special import chdtrc

    options = Options.checked(ties=ties, robust=robust, max_iter=0, progress=progress)
    as_level(level)
    placement = as_placement(device, only_one="screen")
    design = _design.from_formula(
        formula, data, weights=weights, frequencies=frequencies, missing=missing,
        functions=functions, subset=subset,
    )  # fmt: skip
    sample = design.sample
    _refuse_unsupported("screen", design, options.robust)
    names, columns = _read_candidates(candidates, design.source.table)

    def column(j: int) -> Floats:
        return columns[j].take(design.source.rows).floats(names[j])

    counts, totals = _counts(sample), np.empty((len(names), 2))
    incomplete = np.empty(len(names), bool)
    for j, name in enumerate(names):
        values = column(j)
        if (infinite := np.isinf(values)).any():
            raise DataError(
                f"`{name}` is infinite in {rows_named(sample.index, infinite)}. "
                "Correct these values, or make them NaN to leave the rows out."
            )
        gaps = np.isnan(values)
        if missing == "raise":
            _refuse_missing(name, gaps, sample.index)
        incomplete[j], totals[j] = gaps.any(), ~gaps @ counts

    with (
        placed(placement),
        Progress("Screening", unit="candidates", total=len(names), show=options.progress) as bar,
    ):
        fits, null = fit_candidates(sample, options.ties, column, incomplete, bar.advance)
    redundant = fits.redundant[:, -1]
    _warn("candidates", names, fits, totals[:, 1], redundant)
    statistic = np.where(redundant, np.nan, np.maximum(2 * (fits.loglik - null), 0))
    return pd.DataFrame(
        {"candidate": names}
        | wald_columns(fits.coef[:, -1], fits.se[:, -1], level)
        | _model_columns(fits, totals[:, 0], totals[:, 1], redundant)
        | {"lr_statistic": statistic, "lr_p": chdtrc(1, statistic)}
    )


def _read_candidates(candidates: Any, table: Table) -> tuple[list[str], list[Column]]:
    candidates = [candidates] if isinstance(candidates, str) else candidates
    listed = isinstance(candidates, list | tuple | pd.Index | pd.Series | np.ndarray)
    if listed and all(isinstance(name, str) for name in candidates):
        names = [str(name) for name in candidates]
    else:
        x = read_covariates(candidates)
        names = x.names or [f"x{i}" for i in range(len(x.vectors))]
        whole = table.whole if isinstance(table, Subset) else table
        index = whole.index if whole.labelled else None
        for vector in x.vectors[:1]:
            check_aligned(vector, "candidates", len(whole.index), index)
        given = from_vectors(names, x.vectors)
        table = Subset(given, table.rows) if isinstance(table, Subset) else given
    if not names:
        raise ValueError("`candidates` is empty. Give at least one column.")
    return names, [table.column(name) for name in names]


def _refuse_unsupported(function: str, design: _design.Design, robust: bool | None) -> None:
    if terms := design.recipe.plan.penalised:
        raise FormulaError(
            f"{function} fits no penalised terms, such as `{terms[0].text}`. Call coxph for each "
            "model, or use an unpenalised term: ns() for a spline, strata() for a frailty."
        )
    if robust or (robust is None and robust_by_default(design.sample)):
        raise ValueError(
            "robust=True, a cluster and weights that are not whole numbers each call for the "
            "robust (sandwich) variance, which coxph_by and screen do not give. Pass robust=False "
            "for the model-based variance, which takes rows as independent and weights as counts."
        )


def _refuse_missing(name: str, gaps: Bools, index: pd.Index) -> None:
    if gaps.any():
        raise DataError(
            f"Values are missing: `{name}` in {rows_named(index, gaps)}. Fill them in, or pass "
            'missing="drop" to leave these rows out.'
        )


def _blank_without_reference(fits: Fits, sample: _design.Sample, codes: Ints) -> None:
    """A group that lacks a factor's first level would compare the rest with another one."""
    if not fits.redundant.any():
        return
    x = sample.x.rows(0, len(codes))
    for term in sample.terms:
        others = np.bincount(codes, x[:, term.columns].sum(1) != 1, len(fits.coef) + 1)
        # Its interactions change their meaning too, and so do the terms that it modifies.
        within = [other.variables for other in sample.terms if other.variables >= term.variables]
        touched = {*within, *(variables - term.variables for variables in within)}
        columns = [j for other in sample.terms if other.variables in touched for j in other.columns]
        blank = np.ix_(others[:-1] == 0, columns)
        fits.coef[blank] = fits.se[blank] = np.nan


def _counts(sample: _design.Sample) -> Floats:
    """How many rows, and how many events, each row stands for."""
    copies = sample.copies
    return np.column_stack([copies, copies * sample.event])


def _model_columns(fits: Fits, n: Floats, events: Floats, redundant: Bools) -> dict[str, Any]:
    counts = {"n": n.astype(np.int64), "n_events": events.astype(np.int64)}
    return counts | {"loglik": fits.loglik, "converged": fits.converged & ~redundant}


def _warn(what: str, labels: Any, fits: Fits, events: Floats, redundant: Bools) -> None:
    infinite = fits.infinite.any(1)
    causes = {
        "no events": events == 0,
        "a constant or collinear column": redundant,
        "an infinite coefficient": infinite,
        "no convergence": ~fits.converged & ~infinite & (events > 0),
    }
    found = [
        f"{cause} ({listing(pd.Index(labels)[at])})" for cause, at in causes.items() if at.any()
    ]
    if found:
        warn(
            f"{np.count_nonzero(~fits.converged | redundant):,} of {len(labels):,} {what} have no "
            f"full estimate: {'; '.join(found)}. Their rows have `converged` False, and NaN for "
            "what cannot be estimated. Fit one with coxph to see more.",
            ConvergenceWarning,
        )
