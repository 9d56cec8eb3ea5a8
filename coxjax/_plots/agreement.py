"""Kaplan-Meier curves against those that a Cox model predicts for the same rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from coxjax._curves.agreement import Agreement, compare
from coxjax._inference.fitted import Fitted
from coxjax._inference.times import fitted_in_days
from coxjax._options import as_level, as_switch, check_choice
from coxjax._plots import panel, steps, style
from coxjax._plots.room import make_room
from coxjax._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_SYMBOLS = "os^DvPX*"
_MAX_GROUPS = len(_SYMBOLS)
_OBSERVED: dict[str, Any] = {"linewidth": 1.2, "markersize": 3.5}


def draw(
    model: Fitted,
    by: str | ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    kind: str = "survival",
    bands: bool = False,
    level: float = 0.95,
    at_risk: bool | None = None,
    legend: bool = True,
    labels: Sequence[str] | None = None,
    colors: Sequence[Any] | None = None,
    ticks: ArrayLike | None = None,
) -> Axes:
    """Draw each group's Kaplan-Meier curve over the mean of its rows' predicted curves.

    Args:
        by: The groups: a column name, or one value per input row. None makes one group.
        kind: `"survival"`, `"events"` or `"log-log"`, as in `Curves.plot`.
        bands: Whether to shade the pointwise limits of Kaplan-Meier, at confidence `level`.
        at_risk, legend, labels, colors, ticks: As in `Curves.plot`.
    """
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
    found = compare(model, groups, as_level(level))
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
    if at_risk or (at_risk is None and kind != "log-log" and (own or panel.has_room(ax, count))):
        panel.add_table(ax, record, names, lines, own)
    if named:
        style.legend(ax, _keys(lines[0].get_color() if count == 1 else "0.25"), own=own)
    make_room(ax)
    return ax


def _predicted(found: Agreement, group: int, kind: str) -> tuple[Floats, Floats]:
    """The model's curve over the group's follow-up."""
    record = found.observed
    end = record.time[record.edges[group + 1] - 1]
    within = found.time <= end
    survival = np.append(1.0, found.predicted[group, within])
    time = np.concatenate([[record.origin[group]], found.time[within], [end]])
    value = steps.rescaled(np.append(survival, survival[-1]), kind)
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
