"""Coefficients as pictures: a forest plot, the effect of one term, and an elastic net's path."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxjax._display import listed
from coxjax._errors import warn
from coxjax._fitted.coefficients import summary
from coxjax._fitted.contrast import EffectCurve, Levels, effect
from coxjax._fitted.distributions import wald_limits
from coxjax._fitted.options import positions
from coxjax._fitted.record import Effects, Fitted
from coxjax._fitted.terms import curved, joint_p
from coxjax._options import as_level, as_switch
from coxjax._reports.plots import style
from coxjax._tables.factors import level_texts, number_text
from coxjax._typing import Bools, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from coxjax._penalties.net.path import Path

_MAX_ROWS = 200
_REACH = 1e3  # the axis stretches no further than this from 1 for one extreme row
_GAP = 1.2  # between columns, in font sizes
_UNFINISHED = " (the fit has not converged)"
_MAX_LEVELS = 200
_NAMED_GROUPS = 30
_BARRED_GROUPS = 200
_DRAWN_GROUPS = 4000
_LARGEST_LOG = 200.0  # matplotlib's log axis overflows near the largest floats
_RUG_HEIGHT = 0.03  # of the Axes
_COUNTS = 7  # labels along the top


def draw_forest(
    model: Fitted,
    ax: Axes | None,
    *,
    level: float,
    names: Sequence[str] | None,
    labels: Mapping[str, str] | None,
    figures: bool,
) -> Axes:
    """Draw each ratio with its Wald limits on a log axis, as `plot_forest` describes."""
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
    style.fit_in_figure(ax)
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


def draw_effect(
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
    if isinstance(found, EffectCurve):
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


def _frame_ratios(
    ax: Axes, estimate: Floats, se: Floats, level: float
) -> tuple[Floats, Floats, Floats]:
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


def _curve(ax: Axes, found: EffectCurve, level: float, rug: bool) -> str:
    """Like `_levels` and `_frailties`, this returns what the ratios are relative to."""
    colour = _line(ax, found.x, *_frame_ratios(ax, found.estimate, found.se, level))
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
    colour = _points(ax, x, *_frame_ratios(ax, found.estimate, found.se, level))
    _mark_reference(ax, found.reference, colour)
    for at in x[np.isnan(found.estimate)]:
        font: dict[str, Any] = {"color": style.GUIDE, "fontsize": style.small_font()}
        ax.text(at, 1, " no finite estimate", rotation=90, ha="center", va="bottom", **font)
    counts = [f"n = {count:,.0f}" for count in found.counts] if rug else None
    style.name_points(ax, found.labels, counts, own)
    ax.set_xlabel(style.literal(found.name, 60))
    return _against(found.name, found.labels[found.reference])


def _frailties(ax: Axes, effects: Effects, level: float, own: bool) -> str:
    groups, count = effects.frailty.groups, len(effects.values)
    ranks = np.unique(np.linspace(0, count - 1, _DRAWN_GROUPS).round()).astype(int)
    order = np.argsort(effects.values, kind="stable")[ranks]
    ratios = _frame_ratios(ax, effects.values[order], np.sqrt(effects.variances[order]), level)
    name = f"{groups.name}, ranked by frailty"
    if count <= _NAMED_GROUPS:
        _points(ax, ranks.astype(float), *ratios)
        style.name_points(ax, level_texts(groups.labels[order]).tolist(), None, own)
    else:
        (_points if count <= _BARRED_GROUPS else _line)(ax, ranks + 1.0, *ratios)
        ax.margins(x=0.02)
        name = f"Rank of frailty, among {count:,} groups ({groups.name})"
    ax.set_xlabel(style.literal(name, 60))
    return "a frailty of 1"


def draw_path(path: Path, names: Sequence[str], ax: Axes | None, named: int) -> Axes:
    """One line for each coefficient that leaves 0. The first to leave have a pen and a name."""
    own, ax = ax is None, style.axes(ax)
    from matplotlib.collections import LineCollection

    order = np.argsort(-path.lambdas, kind="stable")
    lambdas, coefs = path.lambdas[order], path.coefs[order]
    moving = np.flatnonzero(coefs.any(axis=0))
    entry = (coefs[:, moving] != 0).argmax(axis=0)
    moving = moving[np.lexsort((-np.abs(coefs[entry, moving]), entry))]
    marker = "o" if len(lambdas) == 1 else None
    ax.set_xscale("log")
    ax.axhline(0, color=style.GUIDE, linewidth=0.8)
    others = [np.column_stack([lambdas, coefs[:, j]]) for j in moving[named:]]
    ax.add_collection(LineCollection(others, colors="0.78", linewidths=0.6, zorder=1))
    for i, j in enumerate(moving[:named]):
        label = style.legend_label(names[j])
        ax.plot(lambdas, coefs[:, j], label=label, marker=marker, **style.pen(i))
    ax.set_ylabel("Coefficient")
    _frame_path(ax, path)
    style.legend(ax, own=own)
    return ax


def draw_validation(path: Path, ax: Axes | None) -> Axes:
    """The cross-validated likelihood, in a band of one standard error."""
    assert path.validation is not None
    own, ax = ax is None, style.axes(ax)
    order = np.argsort(path.lambdas)
    lambdas, loglik, se = (
        values[order] for values in (path.lambdas, path.validation.loglik, path.validation.se)
    )
    ax.set_xscale("log")
    ax.fill_between(
        lambdas, loglik - se, loglik + se, color=style.INK, alpha=style.BAND_ALPHA, linewidth=0
    )
    ax.plot(lambdas, loglik, color=style.INK, marker="o", markersize=2.5)
    ax.set_ylabel("Cross-validated log likelihood")
    _frame_path(ax, path)
    style.legend(ax, own=own)
    return ax


def _frame_path(ax: Axes, path: Path) -> None:
    """λ falls from left to right. The chosen values are marked, and the models' sizes on top."""
    if path.validation is not None:
        marks = zip(path.chosen(), ("best", "1se"), ("--", ":"), strict=True)
        for i, label, dashes in marks:
            ax.axvline(path.lambdas[i], color=style.GUIDE, linestyle=dashes, lw=1, label=label)
    ax.autoscale_view()
    ax.xaxis.set_inverted(True)
    style.log_ticks(ax)
    ax.set_xlabel("Lambda")
    logs = np.log(path.lambdas)
    spaced = np.linspace(logs.min(), logs.max(), _COUNTS)
    shown = np.unique(np.abs(logs - spaced[:, None]).argmin(axis=1))
    top = ax.secondary_xaxis("top")
    counts = [f"{count:,}" for count in np.count_nonzero(path.coefs[shown], axis=1)]
    top.set_xticks(path.lambdas[shown], counts, fontsize=style.small_font())
    top.set_xticks([], minor=True)
    top.set_xlabel("Nonzero coefficients", fontsize=style.small_font())
