"""The parts of a plot of curves against time: its axes, its lines and its table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from coxjax._curves.record import CurveSet
from coxjax._inference.times import as_times
from coxjax._plots import steps, style
from coxjax._plots.steps import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_VALUE_LABELS = {
    "survival": "Survival probability",
    "events": "Cumulative probability of the event",
    "cumhaz": "Cumulative hazard",
    "log-log": "log(−log survival)",
    "hazard": "Hazard rate",
}
KINDS = tuple(_VALUE_LABELS)
_LONGEST_NAME = 17  # in font sizes, beside the table of a figure that can grow


def as_ticks(ticks: ArrayLike | None, kind: str, in_days: bool) -> list[float] | None:
    """The option `ticks`, checked and sorted."""
    if ticks is None:
        return None
    times = as_times("ticks", ticks, in_days)
    if times.ndim != 1 or not len(times):
        raise ValueError(f"ticks must be a flat list of times, not {ticks!r}.")
    if kind == "log-log" and times.min() <= 0:
        raise ValueError("ticks must be positive: kind='log-log' has a logarithmic time axis.")
    return list(np.unique(times))


def traces(record: CurveSet, kind: str, bands: bool) -> list[Trace]:
    """Each curve as steps on the scale of `kind`."""
    traces = [steps.trace(record, curve, kind, bands) for curve in range(len(record))]
    if kind == "log-log" and not any(np.isfinite(trace.value).any() for trace in traces):
        raise ValueError("kind='log-log' needs a survival between 0 and 1 at some positive time.")
    return traces


def scale_axes(ax: Axes, kind: str, time_label: str) -> None:
    """Name the axes, unless the user has, and make time logarithmic if `kind` needs it."""
    ax.set_xlabel(ax.get_xlabel() or style.literal(time_label, 60))
    ax.set_ylabel(ax.get_ylabel() or _VALUE_LABELS[kind])
    if kind == "log-log":
        ax.set_xscale("log")


def draw_named(
    ax: Axes,
    traces: Sequence[Trace],
    names: Sequence[object],
    colours: Sequence[Any] | None,
    kind: str,
    marks: bool,
) -> list[Line2D]:
    """Give each curve its own pen, carrying on from the curves that the Axes already has."""
    lines, first, stepped = [], style.named_curves(ax), kind != "hazard"
    for k, (whole, name) in enumerate(zip(traces, names, strict=True)):
        pen = style.pen(first + k) | ({} if colours is None else {"color": colours[k]})
        pen |= {
            "drawstyle": "steps-post" if stepped else "default",
            "gid": style.curve_id(first + k),
        }
        trace = whole.take(steps.visible(whole, steps.CELLS, kind == "log-log"))
        lines += ax.plot(trace.time, trace.value, label=style.legend_label(name), **pen)
        if trace.limits is not None:
            steps.draw_band(ax, trace, pen["color"], stepped)
        if marks:
            steps.draw_marks(ax, whole, pen["color"], kind == "log-log")
    return lines


def frame_axes(ax: Axes, kind: str, shown: Sequence[Trace], ticks: list[float] | None) -> None:
    """Begin at the curves' origin and at zero. Limits that the user has set are kept."""
    if kind != "log-log":
        starts = [trace.time[0] for trace in shown if np.isfinite(trace.time[0])]
        edges = ax.lines[-1].sticky_edges
        edges.x.extend(sorted([*starts, *(ticks or ())])[:1])
        edges.y.append(0.0)
        ax.update_datalim([(0, 0)], updatex=False)
    if kind == "survival" and ax.get_autoscaley_on():
        ax.set_ylim(0, 1.02)
    if ticks is not None:
        ax.update_datalim([(tick, 0) for tick in ticks], updatey=False)
    ax.autoscale_view()
    if kind == "log-log":
        style.log_ticks(ax)
    if ticks is not None:
        ax.set_xticks(ticks)


def has_room(ax: Axes, rows: int) -> bool:
    """Whether a table of numbers at risk would leave most of the Axes' height to the curves."""
    return style.ROW_HEIGHT * style.small_font() * (rows + 1.5) < 0.45 * style.size(ax)[1]


def add_table(
    ax: Axes, record: CurveSet, names: Sequence[object], lines: Sequence[Line2D], own: bool
) -> None:
    """Put the numbers at risk under the axis; `own` lets the figure grow for them."""
    from coxjax._plots import risk_table

    rows = [risk_table.Row(style.literal(x), line) for x, line in zip(names, lines, strict=True)]
    em = style.small_font()
    width = style.text_width(ax, [row.name for row in rows], em)
    named = width <= (_LONGEST_NAME * em if own else 0.25 * style.size(ax)[0])
    risk_table.add_rows(ax, record, rows, named)
    if own:
        style.grow(ax, width * (named and len(rows) > 1), style.ROW_HEIGHT * em * (len(rows) + 0.5))
