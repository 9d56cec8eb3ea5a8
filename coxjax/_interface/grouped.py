"""Fitting a model to times that are grouped into intervals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax import _design
from coxjax._curves.cox_baseline import stratum_labels
from coxjax._design.sample import Sample
from coxjax._display import listed
from coxjax._engine import discrete_time
from coxjax._engine.devices import DeviceOption, as_placement, placed
from coxjax._errors import ConvergenceWarning, DataError, FormulaError, warn
from coxjax._interface.fitting import counting_steps
from coxjax._interface.grouped_fit import GroupedFit, IntervalCounts, doubts
from coxjax._options import as_count, as_switch, check_choice
from coxjax._typing import Floats


def grouped(
    formula: str,
    data: object,
    *,
    link: str = "cloglog",
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    max_iter: int = 100,
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    device: DeviceOption = None,
    progress: bool | None = None,
    subset: str | ArrayLike | None = None,
) -> GroupedFit:
    """Fit link(hazard in interval k) = intercept_k + x′β by maximum likelihood.

    Each distinct time names an interval. A row that is censored at k has survived interval k.

    Args:
        formula: `"Surv(interval, event) ~ ..."` or `"Surv(start, interval, event) ~ ..."`. It may
            have `strata()`, each with its own intercepts, and `offset()`.
        data: A pandas or polars frame, an Arrow table or a dict of columns.
        link: `"cloglog"` for proportional hazards (Prentice and Gloeckler), or `"logit"` for
            proportional odds of an event in each interval.
        weights: Whole numbers that multiply each row's log likelihood: a column name, or one
            value per row. Sampling weights are refused, as there is no robust variance.
        frequencies: How many times each row occurs, given in the same way.
        max_iter: The most iterations to take, 1 or more.
        missing: `"drop"` leaves incomplete rows out and counts them; `"raise"` refuses them.
        subset: The rows to use: a condition such as `"age > 45"`, or one boolean per row.
        functions: Further functions that the formula may call, by name.
        device: Where to compute: a platform's name or one of `jax.devices()`.
        progress: Whether to draw a progress bar; by default, for a long fit in a terminal or
            notebook.

    Raises:
        DataError: The data cannot be fitted as given, or make more than 1e9 pairs of a row and an
            interval in which it is at risk.
        FormulaError: The formula cannot be read, or has a penalised, frailty, tt or cluster term.
        ValueError: An option is bad.

    Warns:
        ConvergenceWarning: A coefficient is infinite, or the solver did not converge.

    Example:
        >>> import coxjax as cj
        >>> lung = cj.datasets.load("lung")
        >>> lung["quarter"] = lung["time"] // 91 + 1
        >>> cj.grouped("Surv(quarter, status) ~ age + sex", lung).coef.round(2).to_dict()
        {'age': 0.02, 'sex': -0.54}
    """
    check_choice("link", link, tuple(discrete_time.LINKS))
    max_iter = as_count("max_iter", max_iter, least=1)
    show = as_switch("progress", progress)
    placement = as_placement(device, only_one="grouped")
    design = _design.from_formula(
        formula,
        data,
        weights=weights,
        frequencies=frequencies,
        missing=missing,
        functions=functions,
        subset=subset,
    )
    sample = design.sample
    _refuse_unsupported(sample)
    with placed(placement), counting_steps(show) as on_step:
        likelihood = discrete_time.GroupedLikelihood(sample, link)
        estimate, point = discrete_time.maximise(likelihood, max_iter, on_step)
    intercepts, se = likelihood.baseline(point, estimate.cov)
    counts = sample.copies
    baseline = _baseline(stratum_labels(design), link, likelihood.intervals, intercepts, se)
    fit = GroupedFit(
        formula=formula,
        link=link,
        n=round(counts.sum()),
        n_events=round(counts[sample.event].sum()),
        n_dropped=int(sample.n_dropped),
        _names=sample.names,
        _estimate=estimate,
        _baseline=baseline,
        _intervals=IntervalCounts.of(baseline),
        _notes=_notes(sample),
    )
    for message in doubts(estimate, sample.names):
        warn(message, ConvergenceWarning)
    return fit


def _refuse_unsupported(sample: Sample) -> None:
    if labels := sample.penalised_labels:
        raise FormulaError(
            f"grouped fits no penalties or frailties, so it cannot take {listed(labels)}. Use "
            "ns() for a curve and strata() for groups, or use coxph."
        )
    if sample.varying:
        raise FormulaError(
            f"grouped cannot take {sample.varying[0].label}. Split each row at the intervals and "
            "give the covariate's value in each, as Surv(start, stop, event), or use coxph."
        )
    if sample.cluster is not None:
        raise FormulaError(
            f"grouped has no robust variance, so it cannot take cluster({sample.cluster.name}). "
            "Rows that split one subject's time up to a single event need no cluster. For "
            "correlated events, use coxph."
        )
    if sample.weights is not None and (fractional := sample.weights % 1 != 0).any():
        raise DataError(
            f"The weights are not whole numbers in rows {listed(sample.index[fractional], 5)}. "
            "Sampling weights need a robust variance, which grouped does not have. Use coxph."
        )


def _notes(sample: Sample) -> tuple[str, ...]:
    notes = []
    if sample.strata is not None:
        notes.append(f"Strata: {len(sample.strata.labels):,} ({sample.strata.name})")
    if sample.weights is not None:
        notes.append("Rows are weighted; the standard errors are model-based.")
    return (*notes, *sample.notes)


def _baseline(
    labels: pd.Index, link: str, intervals: discrete_time.Intervals, intercepts: Floats, se: Floats
) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        spent = np.logaddexp(0, intercepts) if link == "logit" else np.exp(intercepts)
    columns = {
        "time": intervals.time,
        "n_risk": intervals.at_risk,
        "n_event": intervals.events,
        "intercept": intercepts,
        "se": se,
        "hazard": -np.expm1(-spent),
        "survival": np.exp(-spent),
    }
    order = np.lexsort((intervals.time, intervals.stratum))
    table = pd.DataFrame({name: values[order] for name, values in columns.items()})
    stratum = intervals.stratum[order]
    table["survival"] = table["survival"].groupby(stratum).cumprod()
    table.insert(0, "curve", labels.take(stratum))
    return table
