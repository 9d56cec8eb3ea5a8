"""Probabilities of being in each state: as lines with bands, or stacked."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxjax._analyses.histories.states import INITIAL
from coxjax._analyses.states.record import StateSet
from coxjax._errors import listing
from coxjax._options import as_switch, check_choice
from coxjax._reports.plots import panel, style
from coxjax._reports.plots.panel import Trace
from coxjax._tables.factors import level_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_CURVES, _MAX_BANDS = 8, 4


def draw(
    record: StateSet,
    ax: Axes | None,
    kind: str,
    states: Any,
    curves: Any,
    bands: bool | None,
    legend: bool | None,
    colors: Sequence[Any] | None,
) -> Axes:
    """Draw the chosen states of the chosen curves, and return the Axes."""
    check_choice("kind", kind, ("lines", "stacked"))
    bands, legend = as_switch("bands", bands), as_switch("legend", legend)
    groups, shown = (
        _places("curves", curves, record.labels),
        _places("states", states, record.states),
    )
    if states is None and len(shown) > 1 and record.states[0] == INITIAL:
        shown = shown[1:] + [0] * (kind == "stacked")
    most = 1 if kind == "stacked" else _MAX_CURVES
    if not 0 < len(groups) <= most:
        raise ValueError(
            f"kind={kind!r} draws at most {most} of the {len(groups):,} curves. Choose from "
            f"{listing(record.labels)} with `curves`."
        )
    if bands and kind == "stacked":
        raise ValueError("A stacked plot has no limits. Leave bands out, or use kind='lines'.")
    by_curve = len(shown) == 1
    colours = style.colours(colors, len(groups if by_curve else shown))

    own, ax = ax is None, style.axes(ax)
    ax.set_xlabel(ax.get_xlabel() or style.literal(record.time_label, 60))
    ax.set_ylabel(ax.get_ylabel() or "Probability of being in the state")
    if kind == "stacked":
        _stack(ax, record, groups[0], shown, colours)
    else:
        bands = len(groups) * len(shown) <= _MAX_BANDS if bands is None else bands
        _lines(ax, record, groups, shown, colours, bands)
    if legend is not False:
        named = len(groups) == 1 < len(record)
        title = style.literal(record.labels[groups[0]], 30) if named else None
        if kind == "stacked":
            handles = ax.get_legend_handles_labels()[0][::-1]
            place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            size = style.small_font()
            place |= {"fontsize": size, "title_fontsize": size, "alignment": "left"}
            ax.legend(handles=handles, title=title, frameon=False, **place)
        else:
            style.legend(ax, title=title, own=own)
    style.fit_in_figure(ax)
    return ax


def _places(option: str, wanted: Any, labels: pd.Index) -> list[int]:
    if wanted is None:
        return list(range(len(labels)))
    texts = [level_text(label) for label in labels]
    single = isinstance(wanted, str) or not isinstance(wanted, Iterable) or str(wanted) in texts
    names = [level_text(name) for name in ([wanted] if single else wanted)]
    if not names or len({*names}) < len(names) or not {*names} <= {*texts}:
        raise ValueError(
            f"{option} must name some of {listing(labels)}, each once, not {wanted!r}."
        )
    return [k for name in names for k, text in enumerate(texts) if text == name]


def _path(record: StateSet, curve: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A curve from its origin or, with delayed entry, from the first entry."""
    time, probability, se = record.path(curve)
    if (seen := record.observed) is not None:
        first = seen.at_risk.edges[seen.pool[curve][seen.pool[curve] >= 0]]
        if not seen.at_risk.weight[first].any():
            time[0] = seen.at_risk.time[first].min()
    return time, probability, se


def _lines(
    ax: Axes,
    record: StateSet,
    groups: list[int],
    shown: list[int],
    colours: list[Any] | None,
    bands: bool,
) -> None:
    """Colours tell the states apart and dashes the curves, unless only one of the two varies."""
    first = style.named_curves(ax)
    traces: list[Trace] = []
    for (j, state), (i, curve) in product(enumerate(shown), enumerate(groups)):
        time, probability, se = _path(record, curve)
        limits = np.array(record.limits(probability[:, state], se[:, state])) if bands else None
        trace = Trace(time, probability[:, state], limits, np.zeros(len(time), bool))
        trace = trace.take(panel.visible(trace, panel.CELLS))
        hue, dash = i if len(shown) == 1 else j, j if len(groups) == 1 else i
        colour = style.pen(first + hue)["color"] if colours is None else colours[hue]
        name = level_text(record.states[state])
        name += f", {record.labels[curve]}" if len(groups) > 1 else ""
        ax.plot(
            trace.time,
            trace.value,
            color=colour,
            linestyle=style.pen(first + dash)["linestyle"],
            drawstyle="steps-post",
            label=style.legend_label(name),
            gid=style.curve_id(first + len(traces)),
        )
        if bands:
            panel.draw_band(ax, trace, colour)
        traces.append(trace)
    panel.frame_axes(ax, "events", traces, None)


def _stack(
    ax: Axes, record: StateSet, curve: int, shown: list[int], colours: list[Any] | None
) -> None:
    time, probability, _ = _path(record, curve)
    levels = np.cumsum([0 * time, *probability.T[shown]], axis=0)
    keep = panel.visible(Trace(time, levels[0], levels[1:], np.zeros(len(time), bool)), panel.CELLS)
    time, levels = panel.corners(time[keep], levels[:, keep])
    for j, state in enumerate(record.states[shown]):
        colour = "0.88" if state == INITIAL else style.pen(j)["color"]
        area = ax.fill_between(
            time,
            levels[j],
            levels[j + 1],
            facecolor=colour if colours is None else colours[j],
            linewidth=0,
            label=style.legend_label(level_text(state)),
        )
        area.sticky_edges.x.extend([time[0], time[-1]])
        area.sticky_edges.y.extend([0.0, 1.0])
    ax.autoscale_view()
