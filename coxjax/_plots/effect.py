"""The hazard ratio along one variable, and ranked frailties."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from coxjax._inference.distributions import wald_limits
from coxjax._inference.effect import Curve, Levels, effect
from coxjax._inference.fitted import Fitted
from coxjax._inference.penalised import Effects
from coxjax._options import as_level, as_switch
from coxjax._plots import style
from coxjax._tables.factors import level_texts, number_text
from coxjax._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LEVELS = 200
_NAMED_GROUPS = 30
_BARRED_GROUPS = 200
_DRAWN_GROUPS = 4000
_LARGEST_LOG = 200.0  # matplotlib's log axis overflows near the largest floats
_RUG_HEIGHT = 0.03  # of the Axes


def draw(
    model: Fitted, term: str, ax: Axes | None, *, reference: Any, level: float, rug: bool
) -> Axes:
    level, rug = as_level(level), as_switch("rug", rug) is not False
    found = effect(model, term, reference)
    if isinstance(found, Levels) and len(found.labels) > _MAX_LEVELS:
        raise ValueError(
            f"`{found.name}` has {len(found.labels):,} levels, but the plot takes at most "
            f"{_MAX_LEVELS}. Merge some, or choose coefficients with plot_forest(names=...)."
        )
    own, ax = ax is None, style.axes(ax, 5.5, 3.8)
    ax.set_yscale("log")
    style.log_ticks(ax, vertical=True)
    if isinstance(found, Curve):
        baseline = _curve(ax, found, level, rug)
    elif isinstance(found, Levels):
        baseline = _levels(ax, found, level, rug, own)
    else:
        baseline = _frailties(ax, found, level, own)
    lines = f"{model.words.ratio.capitalize()} ({100 * level:g}% CI)", f"relative to {baseline}"
    ax.set_ylabel("\n".join(style.literal(line, 36) for line in lines))
    ax.axhline(1, color=style.GUIDE, linewidth=0.8, zorder=1)
    return ax


def _ratio(logs: Any) -> Floats:
    return np.asarray(np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)))


def _frame(ax: Axes, estimate: Floats, se: Floats, level: float) -> tuple[Floats, Floats, Floats]:
    """Set the vertical range, and return the ratios with their limits.

    Limits that flare where data are few run off the Axes, so that they do not flatten the rest.
    """
    lower, upper = wald_limits(estimate, se, level)
    low, high = min(float(np.nanmin(estimate)), 0), max(float(np.nanmax(estimate)), 0)
    reach = max(high - low, 2 * float(np.nanmedian(upper - lower)), 1)
    low = float(np.clip(np.nanmin(lower), low - reach, -0.01))
    high = float(np.clip(np.nanmax(upper), 0.01, high + reach))
    ends = _ratio([low - 0.08 * (high - low), high + 0.04 * (high - low)])
    if ax.has_data():
        ends = np.array([min(ends[0], ax.get_ylim()[0]), max(ends[1], ax.get_ylim()[1])])
    ax.set_ylim(*ends)
    return _ratio(estimate), _ratio(lower), _ratio(upper)


def _line(ax: Axes, x: Floats, ratio: Floats, lower: Floats, upper: Floats) -> Any:
    """A curve in the next pen, with its band. Returns its colour."""
    index = style.named_curves(ax)
    pen = style.pen(index)
    ax.plot(x, ratio, linewidth=1.6, gid=style.curve_id(index), **pen)
    ax.fill_between(x, lower, upper, color=pen["color"], alpha=style.BAND_ALPHA, linewidth=0)
    return pen["color"]


def _points(ax: Axes, x: Floats, ratio: Floats, lower: Floats, upper: Floats) -> Any:
    """As `_line`, with a point and a bar for each value."""
    index, crowded = style.named_curves(ax), len(x) > _NAMED_GROUPS
    colour = style.pen(index)["color"]
    ax.plot(x, ratio, "o", color=colour, markersize=3 if crowded else 5, gid=style.curve_id(index))
    ax.vlines(x, lower, upper, color=colour, linewidth=1.2, alpha=0.4 if crowded else 1)
    return colour


def _mark_reference(ax: Axes, x: float, colour: Any) -> None:
    ax.plot([x], [1], "o", color=colour, markerfacecolor="white", markersize=5.5, zorder=3)


def _against(name: str, value: str) -> str:
    """The reference, with the variable's name if that is short."""
    return f"{name} = {value}" if len(name + value) <= 20 else value


def _curve(ax: Axes, found: Curve, level: float, rug: bool) -> str:
    """Like `_levels` and `_frailties`, this returns what the ratios are relative to."""
    colour = _line(ax, found.x, *_frame(ax, found.estimate, found.se, level))
    _mark_reference(ax, found.reference, colour)
    if rug:
        pen: dict[str, Any] = {"color": "0.2", "alpha": 0.5, "linewidth": 0.6}
        ax.vlines(found.rug, 0, _RUG_HEIGHT, transform=ax.get_xaxis_transform(), **pen)
    ax.margins(x=0.02)
    # Four figures, and more where the values differ only in their later ones.
    figures = 4 + int(np.log10(max(abs(found.reference) / float(np.ptp(found.x)), 1)))
    shown = number_text(float(f"{found.reference:.{figures}g}"))
    ax.set_xlabel(style.literal(found.name, 60))
    return _against(found.name, shown)


def _levels(ax: Axes, found: Levels, level: float, rug: bool, own: bool) -> str:
    x = np.arange(len(found.labels), dtype=float)
    colour = _points(ax, x, *_frame(ax, found.estimate, found.se, level))
    _mark_reference(ax, found.reference, colour)
    for at in x[np.isnan(found.estimate)]:
        font: dict[str, Any] = {"color": style.GUIDE, "fontsize": style.small_font()}
        ax.text(at, 1, " no finite estimate", rotation=90, ha="center", va="bottom", **font)
    counts = [f"n = {count:,.0f}" for count in found.counts] if rug else None
    name_points(ax, found.labels, counts, own)
    ax.set_xlabel(style.literal(found.name, 60))
    return _against(found.name, found.labels[found.reference])


def _frailties(ax: Axes, effects: Effects, level: float, own: bool) -> str:
    groups, count = effects.frailty.groups, len(effects.values)
    ranks = np.unique(np.linspace(0, count - 1, _DRAWN_GROUPS).round()).astype(int)
    order = np.argsort(effects.values, kind="stable")[ranks]
    ratios = _frame(ax, effects.values[order], np.sqrt(effects.variances[order]), level)
    name = f"{groups.name}, ranked by frailty"
    if count <= _NAMED_GROUPS:
        _points(ax, ranks.astype(float), *ratios)
        name_points(ax, level_texts(groups.labels[order]).tolist(), None, own)
    else:
        (_points if count <= _BARRED_GROUPS else _line)(ax, ranks + 1.0, *ratios)
        ax.margins(x=0.02)
        name = f"Rank of frailty, among {count:,} groups ({groups.name})"
    ax.set_xlabel(style.literal(name, 60))
    return "a frailty of 1"


def name_points(ax: Axes, labels: Sequence[str], notes: Sequence[str] | None, own: bool) -> None:
    """Name the points at 0, 1, …: level if the names fit side by side, else upright."""
    size, count = style.small_font(), len(labels)
    texts = [style.literal(label, 30) for label in labels]
    if own:
        style.grow(ax, width=max(1.5 * size * count - style.size(ax)[0], 0))
    room = style.size(ax)[0] / count - 0.6 * size
    upright = style.text_width(ax, [*texts, *(notes or ())], size) > room
    if notes is not None:
        pattern = "{} ({})" if upright else "{}\n{}"
        texts = [pattern.format(*pair) for pair in zip(texts, notes, strict=True)]
    if own and upright:
        style.grow(ax, height=style.text_width(ax, texts, size))
    ax.set_xticks(range(count), texts, fontsize=size, rotation=90 * upright)
    ax.set_xlim(-0.6, count - 0.4)
