"""Survival curves without a model, and the result that `CoxFit.survfit` shares with them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax._analyses.curves import summaries
from coxjax._analyses.curves.estimators import ESTIMATORS, estimate
from coxjax._analyses.curves.record import CONF_TYPES, CurveSet, StepSet
from coxjax._design import Sample, grouped_sample
from coxjax._display import Cells, Printable, Printout, counted, dropped, listed, number
from coxjax._errors import warn
from coxjax._fitted.options import uses_sandwich
from coxjax._fitted.times import as_time, as_times, read_in_days
from coxjax._formulas.plan import read_plan
from coxjax._interface.printout import cluster_lines
from coxjax._options import as_finite, as_level, as_switch, check_choice
from coxjax._tables.frames import as_table
from coxjax._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRINTED_CURVES = 30


@dataclass(frozen=True, eq=False, repr=False)
class Curves(Printable):
    """One or more survival curves with pointwise limits. Print it for the medians.

    Every DataFrame that it hands out is new, and names the curve in its `curve` column.
    """

    _record: CurveSet

    @property
    def table(self) -> pd.DataFrame:
        """A row for each time at which a curve has an event or a censoring.

        The columns are `curve, time, n_risk, n_event, n_censor, survival, se, lower, upper, cumhaz,
        cumhaz_se`. The counts are weighted, and `se` is the standard error of `survival`.
        """
        return summaries.table(self._record)

    def at(self, times: ArrayLike) -> pd.DataFrame:
        """Each curve at these times, in the order given.

        A curve is already down at an event time, and keeps its last value after follow-up ends.
        `n_risk` counts those at risk at the time asked for, so it shows when that has happened.
        At a curve's first entry time, such as 0 for (0, stop] rows, it counts those who enter.
        """
        return summaries.values_at(self._record, read_times(self._record, times))

    def quantile(self, probs: ArrayLike = 0.5) -> pd.DataFrame:
        """The `time` by which a fraction `p` has had the event, with `lower` and `upper` limits.

        These are the times at which the curve and its limits first fall to 1 - p: NaN if they never
        do, and the middle of the flat stretch if they rest on it.
        """
        values = as_vector("probs", probs)
        if ((values < 0) | (values > 1)).any():
            raise ValueError(f"probs must lie between 0 and 1, such as 0.5, not {probs!r}.")
        return summaries.quantiles(self._record, values)

    def restricted_mean(self, tau: float) -> pd.DataFrame:
        """The area under each curve up to `tau`, as `mean`, with its `se`.

        A curve that ends before `tau` is carried forward at its last value, with a warning.
        """
        return summaries.restricted_means(self._record, as_time("tau", tau, self._record.in_days))

    def restricted_mean_difference(
        self, tau: float, reference: Hashable | None = None
    ) -> pd.DataFrame:
        """Each other curve's restricted mean minus that of the curve labelled `reference`.

        The reference is by default the first curve. The columns are `curve, difference, se, lower,
        upper, z, p`. The errors allow for clusters that have rows in both curves.
        """
        labels = self._record.labels
        if len(labels) < 2:
            raise ValueError("A difference needs at least two curves, but there is only one.")
        places = [0] if reference is None else [k for k, x in enumerate(labels) if x == reference]
        if len(places) != 1:
            raise ValueError(
                f"reference must be the label of exactly one curve, not {reference!r}. "
                f"The labels are {listed([repr(label) for label in labels])}."
            )
        end = as_time("tau", tau, self._record.in_days)
        return summaries.restricted_mean_differences(self._record, end, places[0])

    def mean_events(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """The mean number of recurrent events per subject so far, at `times` or those of `table`.

        The columns are `curve, time, n_risk, mean, se, lower, upper`. The mean is `cumhaz`, and its
        limits are on the log scale. It needs curves from `survfit` with `id` or `cluster`.
        """
        if not self._record.clustered:
            raise ValueError(
                "The error of a mean number of events must allow for repeats within a subject. "
                "Make the curves with `cj.survfit(..., id=...)`, and leave `robust` on."
            )
        wanted = None if times is None else read_times(self._record, times)
        return summaries.mean_events(self._record, wanted)

    def smoothed_hazard(
        self, times: ArrayLike | None = None, *, bandwidth: float | None = None
    ) -> pd.DataFrame:
        """The hazard rate, by Epanechnikov's kernel with a correction at both ends of follow-up.

        The columns are `curve, time, hazard, se, lower, upper, bandwidth`. The limits are on the
        log scale and ignore the bias of smoothing. Curves from a Cox fit have NaN for the errors.

        Args:
            times: By default 101 for each curve, up to the last time with `n_risk` of 10.
            bandwidth: How far the kernel reaches on each side, in units of time. By default half
                that span, divided by the fifth root of the number of event times.
        """
        if bandwidth is not None:
            bandwidth = as_time("bandwidth", bandwidth, self._record.in_days)
            if bandwidth <= 0:
                raise ValueError(f"bandwidth must be positive, not {bandwidth:g}.")
        wanted = None if times is None else read_times(self._record, times)
        return summaries.smoothed_hazard(self._record, wanted, bandwidth)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "survival",
        bands: bool | None = None,
        marks: bool | None = None,
        at_risk: bool | None = None,
        legend: bool | None = None,
        labels: Sequence[str] | None = None,
        colors: Sequence[Any] | None = None,
        ticks: ArrayLike | None = None,
        bandwidth: float | None = None,
    ) -> "Axes":
        """Draw the curves on `ax`, or on a new figure, and return the Axes. It needs matplotlib.

        Args:
            kind: `"survival"`; `"events"`, one minus survival; `"cumhaz"`; `"log-log"`, against log
                time, where proportional hazards make curves parallel; or the smoothed `"hazard"`.
            bands: Whether to shade the pointwise limits. None, here and in the next three, leaves
                out what would crowd the plot.
            marks: Whether to mark censoring times.
            at_risk: Whether to print the numbers at risk under the ticks.
            legend: Whether to name the curves.
            labels: A name for each curve.
            colors: A matplotlib colour for each curve.
            ticks: The times at which to put ticks and numbers at risk.
            bandwidth: The half-width of the hazard's kernel, in units of time.
        """
        from coxjax._reports.plots.curves import draw_curves

        return draw_curves(
            self._record,
            ax,
            kind=kind,
            bands=bands,
            marks=marks,
            at_risk=at_risk,
            legend=legend,
            labels=labels,
            colors=colors,
            ticks=ticks,
            bandwidth=bandwidth,
        )

    def _printout(self) -> Printout:
        record = self._record
        medians = summaries.quantiles(record, np.array([0.5]))[["time", "lower", "upper"]]
        events = np.bincount(record.curve, record.n_event, len(record))
        numbers = np.column_stack([record.n, events, medians])[:_PRINTED_CURVES]
        rows = [
            [str(label), *map(figure, row)]
            for label, row in zip(record.labels, numbers, strict=False)
        ]
        percent = f"{100 * record.level:g}%"
        header = [
            "",
            "n",
            "weighted " * record.weighted + "events",
            "median",
            f"lower {percent}",
            f"upper {percent}",
        ]
        hidden = len(record) - len(rows)
        more = [f"... and {counted(hidden, 'more curve')}."] if hidden else []
        return Printout(record.title, [Cells(header, rows), more, list(record.notes)])


def figure(value: float) -> str:
    """Whole numbers in full, and others to at least four digits."""
    if value % 1 == 0 and abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:,.1f}" if 1e3 <= abs(value) < 1e15 else number(value)


def as_vector(option: str, value: object) -> Floats:
    values = np.atleast_1d(as_finite(option, value))
    if values.ndim != 1:
        raise ValueError(f"{option} must be a number or a flat list, not of shape {values.shape}.")
    return values


def read_times(record: StepSet, times: object) -> Floats:
    return as_vector("times", as_times("times", times, record.in_days))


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
