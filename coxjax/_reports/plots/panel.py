"""The parts of a plot of curves against time: its step functions, axes, lines and table.

Steps are drawn on the plot's scale, and without detail too fine to see.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coxjax._analyses.curves.record import CurveSet, log_limits
from coxjax._analyses.curves.summaries import smoothed_hazard
from coxjax._fitted.distributions import wald_limits
from coxjax._fitted.times import as_times
from coxjax._reports.plots import style
from coxjax._typing import Bools, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

CELLS = 2000  # across the plot: finer than print resolves
_MARK_CELLS = 250
_VALUE_LABELS = {
    "survival": "Survival probability",
    "events": "Cumulative probability of the event",
    "cumhaz": "Cumulative hazard",
    "log-log": "log(−log survival)",
    "hazard": "Hazard rate",
}
KINDS = tuple(_VALUE_LABELS)
_LONGEST_NAME = 17  # in font sizes, beside the table of a figure that can grow


class Trace(NamedTuple):
    """One curve. The limits are None if they were not asked for."""

    time: Floats
    value: Floats
    limits: Floats | None  # (2, times)
    censored: Bools

    def take(self, keep: Ints | Bools) -> Trace:
        limits = None if self.limits is None else self.limits[:, keep]
        return Trace(self.time[keep], self.value[keep], limits, self.censored[keep])


def _trace(record: CurveSet, curve: int, kind: str, bands: bool) -> Trace:
    """A curve from its origin to the end of its follow-up, on the scale of `kind`."""
    part = record.entries(curve)
    if kind == "cumhaz":
        values = [record.cumhaz[part], *(_cumhaz_limits(record, part) if bands else ())]
    else:
        values = [record.survival[part], *(x[part] for x in (record.limits if bands else ()))]
    start = np.full(len(values), 0.0 if kind == "cumhaz" else 1.0)
    table = np.column_stack([start, np.array(values)])
    time = np.append(_beginning(record, curve), record.time[part])
    if np.isnan(table[0, 1:2]).any():  # an unknown curve has no known start either
        table[:] = np.nan
    table = rescaled(table, kind)
    table[0, np.isinf(table[0])] = np.nan
    censored = np.append(False, record.n_censor[part] > 0)
    whole = Trace(time, table[0], table[1:] if bands else None, censored)
    if kind != "log-log":
        return whole
    return whole.take((time > 0) & np.logical_or.accumulate(~np.isnan(table[0])))


def _beginning(record: CurveSet, curve: int) -> float:
    """The origin, or with delayed entry the first entry: nothing was observed before it."""
    origin, risk, pool = record.origin[curve], record.at_risk, record.pool[curve]
    late = pool >= 0 and risk.weight[risk.edges[pool]] == 0
    return float(max(origin, risk.time[risk.edges[pool]]) if late else origin)


def rescaled(values: Floats, kind: str) -> Floats:
    """Survival on the scale of `kind`. A cumulative hazard stays as it is."""
    if kind == "log-log":
        with np.errstate(divide="ignore"):
            return np.log(-np.log(values))
    return 1 - values if kind == "events" else values


def hazard_traces(record: CurveSet, bands: bool, bandwidth: float | None) -> list[Trace]:
    """The smoothed hazard of each curve."""
    frame = smoothed_hazard(record, None, bandwidth)
    table = frame[["time", "hazard", "lower", "upper"]].to_numpy().reshape(len(record), -1, 4)
    unmarked = np.zeros(table.shape[1], bool)
    return [Trace(x[:, 0], x[:, 1], x[:, 2:].T if bands else None, unmarked) for x in table]


def _cumhaz_limits(record: CurveSet, part: slice) -> tuple[Floats, Floats]:
    """Symmetric about log H, or about H itself if the survival limits are plain."""
    hazard, se = record.cumhaz[part], record.cumhaz_se[part]
    if record.conf_type == "plain":
        lower, upper = wald_limits(hazard, se, record.level)
        return np.maximum(lower, 0.0), upper
    with np.errstate(invalid="ignore"):  # an infinite hazard has no limits
        limits = log_limits(hazard, se, record.level)
    return limits["lower"], limits["upper"]


def visible(curve: Trace, cells: int, log_time: bool = False) -> Ints:
    """The points at which a curve or a limit enters a new cell of a grid laid over it.

    Steps through these points stay within one cell of the whole curve.
    """
    if len(curve.time) <= 2 * cells:
        return np.arange(len(curve.time))
    keep = np.zeros(len(curve.time), bool)
    keep[[0, -1]] = True
    time = np.log(curve.time) if log_time else curve.time
    for values in (time, curve.value, *(() if curve.limits is None else curve.limits)):
        finite = np.isfinite(values)
        if finite.any() and (span := np.ptp(values[finite])):
            values = np.floor((values - values[finite].min()) / span * cells)
        values = np.where(finite, values, -1)
        keep[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(keep)


def corners(time: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The vertices of right-continuous steps. A step that precedes a NaN is kept whole."""
    return time.repeat(2)[1:], values.repeat(2, axis=-1)[..., :-1]


def draw_band(ax: Axes, curve: Trace, colour: Any, steps: bool = True) -> None:
    """Shade between the limits. A vast limit runs off the plot without stretching it."""
    assert curve.limits is not None
    time, limits = corners(curve.time, curve.limits) if steps else (curve.time, curve.limits)
    known = np.isfinite(limits)
    if not known.any():
        return
    # Near a hazard of 0 a limit on the log scale can be vast, and would flatten the curves.
    if not steps:
        known &= limits <= 3 * np.nanmax(curve.value)
    far = 100 * np.abs(limits[known]).max(initial=0) or 1.0
    before = ax.dataLim.frozen()
    lower, upper = limits.clip(-far, far)
    ax.fill_between(time, lower, upper, color=colour, alpha=style.BAND_ALPHA, linewidth=0)
    ax.dataLim.set(before)
    ax.update_datalim(np.column_stack([np.tile(time, 2), limits.ravel()])[known.ravel()])


def _draw_marks(ax: Axes, curve: Trace, colour: Any, log_time: bool = False) -> None:
    """A tick on the curve at each censoring time, but not several on one spot."""
    marks = curve._replace(limits=None).take(curve.censored & ~np.isnan(curve.value))
    marks = marks.take(visible(marks, _MARK_CELLS, log_time))
    if len(marks.time):
        ax.plot(marks.time, marks.value, "|", color=colour, markersize=5.5, markeredgewidth=0.9)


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
    traces = [_trace(record, curve, kind, bands) for curve in range(len(record))]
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
        trace = whole.take(visible(whole, CELLS, kind == "log-log"))
        lines += ax.plot(trace.time, trace.value, label=style.legend_label(name), **pen)
        if trace.limits is not None:
            draw_band(ax, trace, pen["color"], stepped)
        if marks:
            _draw_marks(ax, whole, pen["color"], kind == "log-log")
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


def table_fits(ax: Axes, rows: int) -> bool:
    """Whether a table of numbers at risk would leave most of the Axes' height to the curves."""
    return style.ROW_HEIGHT * style.small_font() * (rows + 1.5) < 0.45 * style.size(ax)[1]


def add_table(
    ax: Axes, record: CurveSet, names: Sequence[object], lines: Sequence[Line2D], own: bool
) -> None:
    """Put the numbers at risk under the axis; `own` lets the figure grow for them."""
    from coxjax._reports.plots import risk_table

    rows = [risk_table.Row(style.literal(x), line) for x, line in zip(names, lines, strict=True)]
    em = style.small_font()
    width = style.text_width(ax, [row.name for row in rows], em)
    named = width <= (_LONGEST_NAME * em if own else 0.25 * style.size(ax)[0])
    risk_table.add_rows(ax, record, rows, named)
    if own:
        style.grow(ax, width * (named and len(rows) > 1), style.ROW_HEIGHT * em * (len(rows) + 0.5))
