"""Clouds of residuals that stay legible at any size, and names for their extreme points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxjax._checking.points import Covariate
from coxjax._display import counted
from coxjax._plots import style
from coxjax._plots.effect import name_points
from coxjax._tables.factors import level_text
from coxjax._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CROWD = 5000  # more points than this are pooled
_CELLS = 260, 180
_JITTER = 0.2  # of the distance between levels
_MARKED = "#D55E00"
_LONGEST_NAME = 24


def place(ax: Axes, covariate: Covariate, own: bool, noun: str) -> Floats:
    """Name the horizontal axis, and return the points' places on it. Levels are spread out."""
    x, name = covariate.values, covariate.name
    if missing := np.count_nonzero(np.isnan(x)):
        name += f" (missing in {counted(int(missing), noun)})"
    ax.set_xlabel(style.literal(name, 60))
    if covariate.levels is None:
        return x
    name_points(ax, covariate.levels, None, own)
    # Multiples of the golden ratio fill an interval evenly, and are the same every time.
    return x + _JITTER * (2 * (np.arange(len(x)) * 0.6180339887498949 % 1) - 1)


def cloud(ax: Axes, x: Floats, y: Floats, weight: Floats | None = None) -> None:
    """A dot for each point. A crowd has one for each occupied cell of a grid, darker where fuller.

    Unlike a sample of the points, that loses no outlier.
    """
    known = ~np.isnan(x + y)
    x, y = x[known], y[known]
    if len(x) <= CROWD:
        size, alpha = (12, 0.55) if len(x) <= 1000 else (6, 0.35)
        ax.scatter(x, y, size, color="0.35", alpha=alpha, linewidths=0)
        return
    across = np.log(x) if ax.get_xscale() == "log" else x
    cell = _cell(across, _CELLS[0]) * _CELLS[1] + _cell(y, _CELLS[1])
    mass = np.bincount(cell, None if weight is None else weight[known])
    member = np.empty(len(mass), np.int64)
    member[cell] = np.arange(len(cell))
    cells = np.argsort(mass, kind="stable")[np.count_nonzero(mass == 0) :]
    fullness = np.log(mass[cells] / mass[cells[0]])
    grey = 0.72 - 0.5 * fullness / max(fullness[-1], 2)
    shown = member[cells]
    ax.scatter(x[shown], y[shown], 5, np.tile(grey[:, None], 3), linewidths=0, rasterized=True)


def _cell(values: Floats, count: int) -> Any:
    return ((values - values.min()) / (np.ptp(values) or 1) * (count - 1)).astype(np.int64)


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color="0.1", linewidth=0.6, zorder=2.1)


def name_extremes(ax: Axes, x: Floats, y: Floats, index: pd.Index, count: int) -> None:
    """Mark the `count` points furthest from 0, and write their labels where they do not collide."""
    size = np.where(np.isnan(x + y), -1, np.abs(y))
    count = min(count, int(np.count_nonzero(size > 0)))
    if not count:
        return
    top = np.flatnonzero(size >= np.partition(size, -count)[-count])
    top = top[np.argsort(-size[top], kind="stable")[:count]]
    ax.plot(x[top], y[top], "o", color=_MARKED, markersize=4, zorder=3)
    ax.margins(y=0.1)
    ax.get_xlim()  # settles any pending autoscaling
    em, room = style.small_font(), np.array(style.size(ax))
    spots = (ax.transData - ax.transAxes).transform(np.column_stack([x[top], y[top]])) * room
    taken = [np.array([spot - 2, spot + 2]) for spot in spots]
    for row, spot in zip(top, spots, strict=True):
        text = _text(index[int(row)])
        shift, box = _free_place(spot, np.array([0.64 * em * len(text), em]), room, taken)
        taken.append(box)
        leader = {"arrowstyle": "-", "color": style.GUIDE, "linewidth": 0.5, "shrinkA": 0}
        ax.annotate(
            style.literal(text),
            (x[row], y[row]),
            tuple(shift),
            textcoords="offset points",
            ha="left" if shift[0] > 0 else "right",
            va="center",
            fontsize=em,
            arrowprops=leader if abs(shift[1]) > em / 2 else None,
        ).set_in_layout(False)


def _text(label: object) -> str:
    text = ", ".join(map(level_text, label if isinstance(label, tuple) else (label,)))
    half = _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"


def _free_place(
    spot: Floats, size: Floats, room: Floats, taken: list[Floats]
) -> tuple[Floats, Floats]:
    """The nearest shift that keeps a label in the Axes and off the boxes `taken`, with its box."""
    boxes, options = np.array(taken), []
    outward = 1 if spot[1] > room[1] / 2 else -1
    for lines in (0, 1, -1, 2, -2, 3, -3, 4, -4):
        for side in (1, -1):
            shift = np.array([side * (8.0 if lines else 4.0), outward * 1.15 * size[1] * lines])
            low = spot + shift - size * [side < 0, 0.5]
            clashes = ((low < boxes[:, 1]) & (low + size > boxes[:, 0])).all(axis=1).sum()
            outside = (low < 0).any() or (low + size > room).any()
            options.append((clashes + 2 * outside, shift, np.array([low, low + size])))
    return min(options, key=lambda option: option[0])[1:]
