"""The result of `survfit` and of `CoxFit.survfit`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax._curves import smoothing, summaries
from coxjax._curves.record import CurveSet, StepSet
from coxjax._display import Printable, Printout, Table, counted, listed, number
from coxjax._inference.times import as_time, as_times
from coxjax._options import as_finite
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
        return smoothing.smoothed_hazard(self._record, wanted, bandwidth)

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
        from coxjax._plots.curves import draw

        return draw(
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
        return Printout(record.title, [Table(header, rows), more, list(record.notes)])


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
