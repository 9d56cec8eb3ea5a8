"""Survival curves with bands, censoring marks and the numbers at risk."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from coxjax._curves.record import CurveSet
from coxjax._inference.times import are_durations, as_time
from coxjax._options import as_finite, as_switch, check_choice
from coxjax._plots import panel, steps, style
from coxjax._plots.room import make_room
from coxjax._plots.steps import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_MAX_NAMED = 12  # more curves than this cannot be told apart by their pens
_MAX_CURVES = 10_000
_MAX_BANDS, _MAX_ROWS, _MAX_MARKS = 4, 8, 400  # beyond which they are drawn only on request


def draw(
    record: CurveSet,
    ax: Axes | None = None,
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
) -> Axes:
    """Draw the curves on `ax`, or on a new figure, and return the Axes.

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
    check_choice("kind", kind, panel.KINDS)
    bands, marks = as_switch("bands", bands), as_switch("marks", marks)
    at_risk, legend = as_switch("at_risk", at_risk), as_switch("legend", legend)
    if are_durations(bandwidth):
        bandwidth = as_time("bandwidth", bandwidth, record.in_days)
    _check_request(record, kind, bands, marks, at_risk, bandwidth)
    names = style.one_each("labels", labels, len(record), "curve") or list(record.labels)
    colours = style.colours(colors, len(record))
    times = panel.as_ticks(ticks, kind, record.in_days)
    if bands is None:
        bands = len(record) <= _MAX_BANDS and kind != "log-log"
    if kind == "hazard":
        shown = steps.hazard_traces(record, bands, bandwidth)
    else:
        shown = panel.traces(record, kind, bands)

    own, ax = ax is None, style.axes(ax)
    observed = _observed(record) and kind not in ("log-log", "hazard")
    if marks is None:
        marks = observed and _few_marks(record)
    if at_risk is None:
        at_risk = observed and len(record) <= _MAX_ROWS and (own or panel.has_room(ax, len(record)))
    if record.subdistribution and kind == "survival":
        ax.set_ylabel(ax.get_ylabel() or "1 − cumulative incidence")
    panel.scale_axes(ax, kind, record.time_label)
    if len(record) <= _MAX_NAMED:
        lines = panel.draw_named(ax, shown, names, colours, kind, marks)
        samples, title = [], None
    else:
        lines, samples = [], _draw_crowd(ax, shown, names, colours, kind)
        title = f"{len(samples)} of {len(record):,} curves"
    panel.frame_axes(ax, kind, shown, times)
    if at_risk:
        panel.add_table(ax, record, names, lines, own)
    if legend or (legend is None and (labels is not None or samples or style.named_curves(ax) > 1)):
        style.legend(ax, samples, title=title, own=own)
    make_room(ax)
    return ax


def _check_request(
    record: CurveSet,
    kind: str,
    bands: bool | None,
    marks: bool | None,
    at_risk: bool | None,
    bandwidth: float | None,
) -> None:
    if not 0 < len(record) <= _MAX_CURVES:
        raise ValueError(f"A plot takes 1 to {_MAX_CURVES:,} curves, not {len(record):,}.")
    if len(record) > _MAX_NAMED and (bands or marks or at_risk):
        raise ValueError(
            f"bands, marks and at_risk take at most {_MAX_NAMED} curves, but there are "
            f"{len(record):,}. Leave them out, or plot fewer curves."
        )
    if bandwidth is not None and kind != "hazard":
        raise ValueError(f"bandwidth applies only to kind='hazard', not to {kind!r}.")
    if bandwidth is not None and not (
        (width := as_finite("bandwidth", bandwidth)).ndim == 0 and width > 0
    ):
        raise ValueError(f"bandwidth must be a positive number, not {bandwidth!r}.")
    if bands and kind == "hazard" and record.hazard_errors is None:
        raise ValueError("The smoothed hazard of these curves has no limits. Leave bands out.")
    if marks and kind == "hazard":
        raise ValueError("A smoothed hazard has no censoring marks. Leave marks out.")


def _observed(record: CurveSet) -> bool:
    """Whether each curve follows rows of its own, as a model's curves do not."""
    return not record.modelled and bool((record.pool >= 0).all())


def _few_marks(record: CurveSet) -> bool:
    censored = np.bincount(record.curve, record.n_censor > 0, len(record))
    return len(record) <= _MAX_ROWS and censored.max() <= _MAX_MARKS


def _draw_crowd(
    ax: Axes,
    traces: Sequence[Trace],
    names: Sequence[object],
    colours: Sequence[Any] | None,
    kind: str,
) -> list[Line2D]:
    """Thin lines from dark to light in the curves' order; returns keys for a few of them."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    count, paths = len(traces), []
    if colours is None:
        colours = list(style.matplotlib().colormaps["viridis"](np.linspace(0, 0.88, count)))
    for whole in traces:
        trace = whole.take(steps.visible(whole, 500 if count <= 500 else 150, kind == "log-log"))
        points = trace.time, trace.value
        paths.append(np.column_stack(points if kind == "hazard" else steps.corners(*points)))
    alpha = float(np.clip(8 / np.sqrt(count), 0.15, 1))
    ax.add_collection(LineCollection(paths, colors=colours, linewidths=0.7, alpha=alpha))
    ax.plot([], [])  # carries the sticky edges
    shown = np.linspace(0, count - 1, 5).round().astype(int)
    return [Line2D([], [], color=colours[k], label=style.legend_label(names[k])) for k in shown]
