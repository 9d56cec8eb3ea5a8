"""Survival curves with bands, censoring marks and the numbers at risk.

They may be laid over expected survival, or over what a Cox model predicts for the same rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax._analyses.curves.agreement import Agreement, agreement
from coxjax._analyses.curves.record import CurveSet
from coxjax._display import listed
from coxjax._fitted.record import Fitted
from coxjax._fitted.times import are_durations, as_time, fitted_in_days
from coxjax._options import as_finite, as_level, as_switch, check_choice
from coxjax._reports.plots import panel, style
from coxjax._reports.plots.panel import Trace
from coxjax._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_MAX_NAMED = 12  # more curves than this cannot be told apart by their pens
_MAX_CURVES = 10_000
_MAX_BANDS, _MAX_ROWS, _MAX_MARKS = 4, 8, 400  # beyond which they are drawn only on request
_SYMBOLS = "os^DvPX*"
_MAX_GROUPS = len(_SYMBOLS)  # each has a symbol and a colour of its own
_OBSERVED: dict[str, Any] = {"linewidth": 1.2, "markersize": 3.5}


def draw_curves(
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
    """Draw the curves, with the options that `Curves.plot` describes."""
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
        shown = panel.hazard_traces(record, bands, bandwidth)
    else:
        shown = panel.traces(record, kind, bands)

    own, ax = ax is None, style.axes(ax)
    observed = _observed(record) and kind not in ("log-log", "hazard")
    if marks is None:
        marks = observed and _few_marks(record)
    if at_risk is None:
        at_risk = (
            observed and len(record) <= _MAX_ROWS and (own or panel.table_fits(ax, len(record)))
        )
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
    style.fit_in_figure(ax)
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
        trace = whole.take(panel.visible(whole, 500 if count <= 500 else 150, kind == "log-log"))
        points = trace.time, trace.value
        paths.append(np.column_stack(points if kind == "hazard" else panel.corners(*points)))
    alpha = float(np.clip(8 / np.sqrt(count), 0.15, 1))
    ax.add_collection(LineCollection(paths, colors=colours, linewidths=0.7, alpha=alpha))
    ax.plot([], [])  # carries the sticky edges
    shown = np.linspace(0, count - 1, 5).round().astype(int)
    return [Line2D([], [], color=colours[k], label=style.legend_label(names[k])) for k in shown]


def draw_expected(
    record: CurveSet,
    expected: pd.DataFrame,
    ax: Axes | None,
    labels: Sequence[str] | None,
    options: dict[str, Any],
) -> Axes:
    """Colour tells the groups apart, and dashes the expected from the observed."""
    if len(record) > _MAX_GROUPS:
        raise ValueError(f"This plot takes at most {_MAX_GROUPS} groups, not {len(record):,}.")
    parts = _paired(record, expected)
    if labels is None and list(record.labels) == ["all"]:
        labels = ["Observed"]
    own, before = ax is None, 0 if ax is None else len(getattr(ax, "lines", ()))
    first = style.named_curves(ax) if ax is not None and before else 0
    ax = draw_curves(record, ax, labels=labels, legend=False, **options)
    drawn = {line.get_gid(): line for line in ax.lines[before:]}
    lines = [drawn[style.curve_id(first + k)] for k in range(len(record))]
    for line in lines:
        line.set_linestyle("-")
    pen: dict[str, Any] = {"linestyle": (0, (4, 2)), "linewidth": 1.2}
    for part, line in zip(parts, lines, strict=False):
        colour = line.get_color() if len(parts) > 1 else "0.25"
        ax.plot(part["time"].to_numpy(), part["survival"].to_numpy(), color=colour, **pen)
    ax.plot([], [], color="0.25", label="Expected", **pen)
    style.legend(ax, own=own)
    style.fit_in_figure(ax)
    return ax


def _paired(record: CurveSet, expected: pd.DataFrame) -> list[pd.DataFrame]:
    """The expected curve of each observed one, by name; or the one curve that serves for all."""
    if not (
        isinstance(expected, pd.DataFrame)
        and len(expected)
        and {"curve", "time", "survival"} <= set(expected.columns)
    ):
        raise ValueError("expected must come from expected_survival(): curve, time and survival.")
    ordered = expected.sort_values("time", kind="stable")
    parts = {str(name): part for name, part in ordered.groupby("curve", observed=True)}
    names = [str(label) for label in record.labels]
    if list(parts) == ["all"] or len(parts) == len(names) == 1:
        return list(parts.values())
    if set(parts) != set(names):
        raise ValueError(
            f"The observed curves are {listed(names)}, but the expected ones are "
            f"{listed(list(parts))}. Group both by the same column, or leave out `by`."
        )
    return [parts[name] for name in names]


def draw_agreement(
    model: Fitted,
    by: str | ArrayLike | None,
    ax: Axes | None,
    *,
    kind: str,
    bands: bool,
    level: float,
    at_risk: bool | None,
    legend: bool,
    labels: Sequence[str] | None,
    colors: Sequence[Any] | None,
    ticks: ArrayLike | None,
) -> Axes:
    """Draw each group's Kaplan-Meier curve over the mean of its rows' predicted curves."""
    check_choice("kind", kind, ("survival", "events", "log-log"))
    shaded, named = bool(as_switch("bands", bands)), as_switch("legend", legend) is not False
    at_risk = as_switch("at_risk", at_risk)
    times = panel.as_ticks(ticks, kind, fitted_in_days(model.recipe))
    groups = None if by is None else model.source.groups(by, "by")
    count = 1 if groups is None else len(groups.labels)
    if groups is not None and count > _MAX_GROUPS:
        raise ValueError(
            f"`{groups.name}` has {count:,} values, but the plot takes at most {_MAX_GROUPS} "
            "groups. Group it first, as in by=pd.qcut(data[column], 4)."
        )
    given, colours = style.one_each("labels", labels, count, "group"), style.colours(colors, count)
    found = agreement(model, groups, as_level(level))
    record, names = found.observed, given or list(found.observed.labels)
    traces = panel.traces(record, kind, shaded)

    own, ax = ax is None, style.axes(ax)
    panel.scale_axes(ax, kind, record.time_label)
    lines = panel.draw_named(ax, traces, names, colours, kind, marks=False)
    for group, line in enumerate(lines):
        line.set(**_OBSERVED)
        if groups is None and labels is None:
            line.set_label("_observed")
        pen = _broad(line.get_color())
        (model_line,) = ax.plot(*_predicted(found, group, kind), drawstyle="steps-post", **pen)
        if count > 1:  # a shared symbol pairs the two lines where colour cannot
            for each in (line, model_line):
                places = _spaced(each.get_xdata(), (group + 1) / (count + 1), kind)
                each.set(marker=_SYMBOLS[group], markevery=places, markeredgecolor=line.get_color())
    panel.frame_axes(ax, kind, traces, times)
    if at_risk or (at_risk is None and kind != "log-log" and (own or panel.table_fits(ax, count))):
        panel.add_table(ax, record, names, lines, own)
    if named:
        style.legend(ax, _keys(lines[0].get_color() if count == 1 else "0.25"), own=own)
    style.fit_in_figure(ax)
    return ax


def _predicted(found: Agreement, group: int, kind: str) -> tuple[Floats, Floats]:
    """The model's curve over the group's follow-up."""
    record = found.observed
    end = record.time[record.edges[group + 1] - 1]
    within = found.time <= end
    survival = np.append(1.0, found.predicted[group, within])
    time = np.concatenate([[record.origin[group]], found.time[within], [end]])
    value = panel.rescaled(np.append(survival, survival[-1]), kind)
    shown = time > (0 if kind == "log-log" else -np.inf)
    return time[shown], np.where(np.isinf(value), np.nan, value)[shown]


def _broad(colour: Any) -> dict[str, Any]:
    """The pen of a model's curve: pale, beneath the observed one, and with hollow symbols."""
    pale = style.matplotlib().colors.to_rgba(colour, 0.4)
    pen = {"color": pale, "linewidth": 3.2, "linestyle": "-", "zorder": 1.9}
    return pen | {"markersize": 5.5, "markerfacecolor": "white", "markeredgewidth": 0.9}


def _spaced(time: ArrayLike, phase: float, kind: str) -> list[int]:
    """The points at which a line carries its symbol; `phase` keeps the groups' symbols apart."""
    place = np.log(time) if kind == "log-log" else np.asarray(time)
    if not len(place):
        return []
    wanted = place[0] + (place[-1] - place[0]) * (np.arange(4) + phase) / 4
    return np.unique(np.searchsorted(place, wanted, side="right") - 1).tolist()


def _keys(colour: Any) -> list[Line2D]:
    from matplotlib.lines import Line2D

    return [
        Line2D([], [], color=colour, label="Kaplan-Meier", **_OBSERVED),
        Line2D([], [], label="Cox model", **_broad(colour)),
    ]
