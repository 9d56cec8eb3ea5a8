"""Survival curves without a model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coxjax._curves.estimators import ESTIMATORS, estimate
from coxjax._curves.intervals import CONF_TYPES
from coxjax._curves.record import CurveSet
from coxjax._design import Sample, grouped_sample
from coxjax._display import dropped, listed
from coxjax._errors import warn
from coxjax._formulas.plan import read_plan
from coxjax._inference.options import uses_sandwich
from coxjax._inference.times import read_in_days
from coxjax._interface.curves import Curves
from coxjax._interface.printout import cluster_lines
from coxjax._options import as_level, as_switch, check_choice
from coxjax._tables.frames import as_table


def survfit(
    formula: str,
    data: object,
    *,
    estimator: str = "kaplan-meier",
    conf_type: str = "log",
    level: float = 0.95,
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    id: str | ArrayLike | None = None,
    robust: bool | None = None,
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    subset: str | ArrayLike | None = None,
) -> Curves:
    """Estimate a survival curve for each combination of the variables on the formula's right.

    Args:
        formula: `"Surv(time, event) ~ ..."` or `"Surv(start, stop, event) ~ ..."`; `~ 1` for one
            curve.
        data: A pandas or polars frame, an Arrow table or a dict of columns.
        estimator: `"kaplan-meier"`; `"nelson-aalen"`, for exp(-cumhaz); or `"fleming-harrington"`,
            which is the same with tied events taken one at a time.
        conf_type: The scale on which limits are symmetric: `"plain"`, `"log"`, `"log-log"` or
            `"logit"`.
        level: The confidence level.
        weights: Sampling weights: a column name, or one value per row.
        frequencies: How many times each row occurs, given in the same way.
        cluster: Groups of correlated rows, given in the same way.
        id: The subject of each row, given in the same way. A subject's rows must not overlap.
            Subjects are the clusters unless others are given.
        robust: Whether errors come from the infinitesimal jackknife; by default, when there is a
            cluster, an id or a weight that is not whole.
        missing: `"drop"` leaves incomplete rows out and counts them; `"raise"` refuses them.
        subset: The rows to use: a condition such as `"age > 45"`, or one boolean per row.
        functions: Further functions that the formula may call, by name.

    Raises:
        DataError: The data cannot be analysed as given.
        FormulaError: The formula cannot be read, or names an unknown column.
        ValueError: An option is bad.

    Warns:
        UserWarning: With delayed entry, a curve falls to 0 before some of its rows have entered.

    Example:
        >>> import coxjax as cj
        >>> curves = cj.survfit("Surv(time, status) ~ sex", cj.datasets.load("lung"))
        >>> curves.quantile(0.5)["time"].tolist()
        [270.0, 426.0]
    """
    check_choice("estimator", estimator, ESTIMATORS)
    check_choice("conf_type", conf_type, CONF_TYPES)
    level, robust = as_level(level), as_switch("robust", robust)
    plan = read_plan(formula, as_table(data).names, quiet=True)
    by_subject = id is not None and cluster is None and plan.cluster is None
    grouped = grouped_sample(
        formula,
        data,
        weights=weights,
        frequencies=frequencies,
        cluster=id if by_subject else cluster,
        missing=missing,
        functions=functions,
        subset=subset,
        strata_as_groups=True,
    )
    sample = grouped.sample
    subjects = sample.cluster if by_subject else None
    if id is not None and not by_subject:
        subjects = grouped.source.groups(id, "id")
    robust = uses_sandwich(robust, sample)
    record = estimate(
        sample,
        grouped.groups,
        subjects,
        estimator=estimator,
        robust=robust,
        conf_type=conf_type,
        level=level,
        time_label=plan.response.stop.label,
    )
    record = replace(
        record, in_days=read_in_days(plan.response.stop, grouped.source.table.unread())
    )
    doubts = _doubts(record)
    for doubt in doubts:
        warn(doubt, UserWarning)
    notes = [" ".join(formula.split()), *_description(record, sample, robust)]
    return Curves(replace(record, notes=(*notes, *(f"Warning: {doubt}" for doubt in doubts))))


def _description(record: CurveSet, sample: Sample, robust: bool) -> list[str]:
    lines = [f"Limits are on the {record.conf_type} scale."]
    if sample.n_dropped:
        lines.append(dropped(sample.n_dropped))
    if sample.weights is not None:
        as_counts = "" if robust else "; the standard errors take the weights as counts"
        lines.append(f"Events and numbers at risk are weighted, and n is not{as_counts}.")
    lines += cluster_lines(sample.cluster, robust)
    if robust and len(lone := np.unique(record.curve[np.isnan(record.cumhaz_se)])):
        lines.append(f"One cluster gives no standard error: {listed(list(record.labels[lone]))}.")
    return [*lines, *sample.notes]


def _doubts(record: CurveSet) -> list[str]:
    """Say if a curve is at 0 while its follow-up goes on."""
    zero = np.flatnonzero(record.survival == 0)
    early = zero[(record.n_risk[zero] == record.n_event[zero]) & ~np.isin(zero + 1, record.edges)]
    if not len(early):
        return []
    names = listed(list(record.labels[np.unique(record.curve[early])]))
    return [
        f"Survival falls to 0 at time {record.time[early[0]]:g}, before all rows have entered, and "
        f"stays there whatever happens to them (curve {names}). Start follow-up later, when more "
        "are at risk."
    ]
