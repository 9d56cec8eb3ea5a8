"""A forest plot: hazard ratios with their limits, and the figures beside them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxjax._display import listed
from coxjax._errors import warn
from coxjax._inference.coefficients import summary
from coxjax._inference.fitted import Fitted
from coxjax._inference.options import positions
from coxjax._inference.terms import curved, joint_p
from coxjax._options import as_level, as_switch
from coxjax._plots import style
from coxjax._plots.room import make_room
from coxjax._typing import Bools, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ROWS = 200
_REACH = 1e3  # the axis stretches no further than this from 1 for one extreme row
_GAP = 1.2  # between columns, in font sizes
_UNFINISHED = " (the fit has not converged)"


def draw(
    model: Fitted,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    figures: bool = True,
) -> Axes:
    """Draw each hazard ratio with its Wald limits on a log axis, and return the Axes.

    A redundant or infinite coefficient gets words in place of an interval. An arrow shows that
    an interval goes on beyond the axis. A spline or polynomial gets one row, with its joint test.

    Args:
        level: The confidence level.
        names: The coefficients to show, from the top down; by default all.
        labels: Other names for some of the coefficients.
        figures: Whether to print the ratios, limits and p-values at the right.
    """
    level, show_figures = as_level(level), as_switch("figures", figures) is not False
    curves, renamed = curved(model), _checked_labels(labels)
    known = [*model.sample.names, *(label for label in curves if label not in model.sample.names)]
    positions("labels", list(renamed), known)
    rows = _chosen(model, names, known, curves, renamed)
    whole = {k: curves[name] for k, name in enumerate(rows) if name in curves}
    table = summary(model, level).reindex(rows)
    table.iloc[list(whole)] = np.nan
    infinite = (
        np.isin(rows, model.names(model.estimate.infinite)) & table["coef"].notna().to_numpy()
    )
    texts = [style.literal(renamed.get(name, name), 36) for name in rows]
    lines = max(text.count("\n") for text in texts) + 1
    own, ax = ax is None, style.axes(ax, 3.2, 0.85 + (0.12 + 0.15 * lines) * len(rows))
    size = style.small_font() / 0.9
    if not own:
        size = float(np.clip(style.size(ax)[1] / (1.25 * lines * (len(rows) + 1)), 4, 0.9 * size))

    _draw_intervals(ax, table, infinite)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.set_yticks(range(len(rows)), texts, fontsize=size)
    ax.tick_params(axis="y", length=0, pad=6)
    ax.spines["left"].set_visible(False)
    unfinished = "" if model.estimate.converged or model.estimate.infinite.any() else _UNFINISHED
    ax.set_xlabel(ax.get_xlabel() or model.words.ratio.capitalize() + unfinished)
    cells = _cells(table, infinite)
    for row, columns in whole.items():
        cells[row] = ("a curve: no one ratio", _p_text(joint_p(model, columns)))
    if show_figures:
        initials = model.words.initials
        width = _draw_columns(ax, [f"{initials} ({100 * level:g}% CI)", "p"], cells, size)
    else:
        width = 0.0
        for row in np.flatnonzero(infinite | table["coef"].isna()).tolist():
            _write(ax, cells[row][0], row, size, 0.5, 0, ha="center", backgroundcolor="white")
    if own:
        style.grow(ax, width + style.text_width(ax, texts, size))
    make_room(ax)
    return ax


def _chosen(
    model: Fitted,
    names: Sequence[str] | None,
    known: list[str],
    curves: Mapping[str, list[int]],
    renamed: Mapping[str, str],
) -> list[str]:
    """The coefficients and curves to show. A curve is taken apart only for one who names a part."""
    every = model.sample.names
    curve = {every[j]: label for label, columns in curves.items() for j in columns}
    if names is None:
        apart = {curve[name] for name in renamed if name in curve}
        shown = (x if curve.get(x) in apart else curve.get(x, x) for x in every)
        wanted = list(dict.fromkeys(shown))
    else:
        given = [names] if isinstance(names, str) else list(names)
        wanted = [known[place] for place in positions("names", given, known)]
    if parts := [name for name in wanted if curve.get(name, name) != name]:
        warn(
            f"The ratios of {listed(parts, 5)} are not effects: each coefficient is only a part of "
            f"a curve. Name the whole, as in {curve[parts[0]]!r}, and draw it with plot_effect.",
            UserWarning,
        )
    if not wanted:
        raise ValueError("A forest plot needs at least one coefficient.")
    if len(wanted) > _MAX_ROWS:
        raise ValueError(
            f"A forest plot takes at most {_MAX_ROWS} coefficients, not {len(wanted):,}. "
            "Choose some with names=[...]."
        )
    return wanted


def _checked_labels(labels: Mapping[str, str] | None) -> Mapping[str, str]:
    if not isinstance(labels, Mapping | None):
        raise ValueError("labels must map coefficients to new names, as in {'age': 'Age (years)'}.")
    return labels or {}


def _span(ratio: Floats, lower: Floats, upper: Floats) -> tuple[float, float]:
    """The axis takes in 1 and every interval, except what would squeeze the others to nothing."""
    ends = np.concatenate([ratio, lower, upper])
    logs = np.log(ends[(ends >= 1 / _REACH) & (ends <= _REACH)])
    if not len(logs):
        logs = np.log(ends[~np.isnan(ends)].clip(1e-30, 1e30))
    low, high = logs.min(initial=0), logs.max(initial=0)
    margin = 0.07 * (high - low) or np.log(2)
    return float(np.exp(low - margin)), float(np.exp(high + margin))


def _draw_intervals(ax: Axes, table: pd.DataFrame, infinite: Bools) -> None:
    row, coef = np.arange(len(table)), table["coef"].to_numpy()
    ratio, lower, upper = (
        np.where(infinite, np.nan, table[name]) for name in ("hazard_ratio", "lower", "upper")
    )
    ax.set_xscale("log")
    style.log_ticks(ax)
    if ax.get_autoscalex_on():
        ax.set_xlim(_span(ratio, lower, upper))
    left, right = sorted(ax.get_xlim())
    ax.axvline(1, color=style.GUIDE, linewidth=0.8, linestyle=(0, (4, 2)), zorder=1)
    known = ~np.isnan(lower)
    begin, end = (limit[known].clip(1e-100, 1e100) for limit in (lower, upper))
    ax.hlines(row[known], begin, end, color=style.INK, linewidth=1.4)
    inside = (ratio > 0) & (ratio < np.inf)
    ax.plot(ratio[inside], row[inside], "s", color=style.INK, markersize=5)
    for marker, edge, beyond, side in (
        ("<", left, np.fmin(lower, ratio) < left, coef < 0),
        (">", right, np.fmax(upper, ratio) > right, coef > 0),
    ):
        for flagged, fill in ((beyond, style.INK), (infinite & side, "white")):
            if flagged.any():
                pen: dict[str, Any] = {"color": style.INK, "markerfacecolor": fill}
                ax.plot(np.full(flagged.sum(), edge), row[flagged], marker, clip_on=False, **pen)


def _ratio_text(value: float, decimals: int) -> str:
    if np.isinf(value) or value == 0:
        return ">1e308" if value else "<1e-308"
    if not 1e-3 <= value < 1e5:
        return f"{value:.1e}"
    if value < 0.1:
        return f"{value:#.{decimals}g}"
    return f"{value:,.{max(decimals - max(int(np.log10(value)), 0), 0)}f}"


def _interval_text(ratio: float, lower: float, upper: float) -> str:
    """Two decimals, or as many more as tell the three figures from each other and from 1."""
    if np.isnan(lower):
        return f"{_ratio_text(ratio, 2)} (no limits)"
    for decimals in range(2, 13):
        texts = [_ratio_text(value, decimals) for value in (ratio, lower, upper)]
        if len(set(texts)) == 3 and _ratio_text(1, decimals) not in texts[1:]:
            break
    joint = " to " if "e" in texts[1] + texts[2] else "–"
    return f"{texts[0]} ({texts[1]}{joint}{texts[2]})"


def _p_text(p: float) -> str:
    if np.isnan(p):
        return ""
    return "<0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"


def _cells(table: pd.DataFrame, infinite: Bools) -> list[tuple[str, str]]:
    cells = []
    columns = table[["coef", "hazard_ratio", "lower", "upper", "p"]].to_numpy()
    for (coef, ratio, lower, upper, p), unbounded in zip(columns, infinite, strict=True):
        if np.isnan(coef):
            cells.append(("redundant", ""))
        elif unbounded:
            cells.append((f"tends to {'infinity' if coef > 0 else '0'}", ""))
        else:
            cells.append((_interval_text(ratio, lower, upper), _p_text(p)))
    return cells


def _draw_columns(ax: Axes, header: list[str], cells: list[tuple[str, str]], size: float) -> float:
    """Print the columns to the right of the Axes, and return their width in points."""
    offset = 0.0
    for column, (title, align) in enumerate(zip(header, ("left", "right"), strict=True)):
        texts = [style.literal(row[column]) for row in cells]
        width = max(
            style.text_width(ax, texts, size), 1.15 * style.text_width(ax, [title], size)
        )  # the title is bold
        offset += _GAP * size + width
        place = offset - width if align == "left" else offset
        for row, text in enumerate(texts):
            _write(ax, text, row, size, 1, place, ha=align)
        ax.annotate(
            style.literal(title),
            (1, 1),
            (place, 0),
            xycoords="axes fraction",
            textcoords="offset points",
            ha=align,
            va="bottom",
            fontsize=size,
            fontweight="bold",
        )
    return offset


def _write(ax: Axes, text: str, row: Any, size: float, x: float, shift: float, **more: Any) -> None:
    where: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    ax.annotate(text, (x, row), (shift, 0), va="center_baseline", fontsize=size, **where, **more)
