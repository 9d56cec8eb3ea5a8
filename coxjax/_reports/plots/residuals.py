"""Residuals as pictures: functional form, overall fit, outliers, influence, and all on one page."""

from __future__ import annotations

import textwrap
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxjax._analyses.checking.proportional import Drift, drift
from coxjax._analyses.checking.residuals import (
    Covariate,
    Points,
    ResidualHazard,
    condensed,
    lowess,
    residual_hazard,
)
from coxjax._analyses.curves import cox_baseline
from coxjax._design import Term
from coxjax._display import counted
from coxjax._errors import DataError, listing
from coxjax._fitted.coefficients import coefficients_named, finite_among, place_of
from coxjax._fitted.distributions import p_statement
from coxjax._fitted.record import Fitted
from coxjax._fitted.residuals import residuals
from coxjax._options import as_count, as_switch, check_choice, real_or_nan
from coxjax._reports.plots import proportional, style
from coxjax._tables.factors import level_text
from coxjax._typing import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SPAN = 2 / 3
_FEW_VALUES = 6  # so many get a mean each, and no smooth
_MAX_LABELS = 50
_FEW_AT_RISK = 10
_STEPS = 2000
_TAIL = 0.002  # the share of a crowd that may lie below the Axes
_CROWD = 5000  # more points than this are pooled
_CELLS = 260, 180
_JITTER = 0.2  # of the distance between levels
_MARKED = "#D55E00"
_LONGEST_NAME = 24
_USUAL_TERMS, _MAX_TERMS = 6, 20
_PANEL = 3.5, 2.5  # inches, for a font of 10 points
_LETTERS_PER_PANEL = 48


def martingale(
    model: Fitted, against: Any, ax: Axes | None, *, by: Any, span: float, log: bool, points: bool
) -> Axes:
    if not 0 < real_or_nan(span) <= 1:
        raise ValueError(f"span must be above 0 and at most 1, such as 0.5, not {span!r}.")
    log, points = bool(as_switch("log", log)), as_switch("points", points) is not False
    units = Points.of(model, by)
    covariate = units.covariate(against)
    if log and (covariate.levels is not None or (covariate.values <= 0).any()):
        raise DataError(f"log=True needs positive numbers, and `{covariate.name}` has others.")
    y, weight = residuals(model, "martingale", by).to_numpy(), units.weights()
    _warn_of_doubt(model)
    own, ax = ax is None, style.axes(ax, 5.5, 3.8)
    if log:
        ax.set_xscale("log")
        style.log_ticks(ax)
    _draw_martingale(ax, covariate, y, weight, units.noun, span=span, points=points, own=own)
    return ax


def _draw_martingale(
    ax: Axes,
    covariate: Covariate,
    y: Floats,
    weight: Floats,
    noun: str,
    *,
    span: float = _SPAN,
    points: bool = True,
    own: bool = False,
) -> None:
    """The residuals with their smooth, which is taken in log x if the axis is logarithmic."""
    known, log = ~np.isnan(covariate.values), ax.get_xscale() == "log"
    x = covariate.values[known]
    values = pd.unique(x)
    if covariate.levels is None and len(values) <= 2 and not log:
        values = np.sort(values)
        codes = np.where(known, covariate.values > values[0], np.nan)
        covariate = replace(covariate, values=codes, levels=[level_text(v) for v in values])
        x = codes[known]
    places = _place(ax, covariate, own, noun)
    if points:
        _cloud(ax, places, _without_tail(ax, np.where(known, y, np.nan), noun), weight)
    index = style.named_curves(ax)
    pen: dict[str, Any] = style.pen(index) | {"linewidth": 2, "gid": style.curve_id(index)}
    if covariate.levels is not None or len(values) <= _FEW_VALUES:
        at, mean, _ = condensed(x, y[known], weight[known])
        pen |= {"marker": "D", "markeredgecolor": "white", "markersize": 7}
        pen |= {} if covariate.levels is None else {"linestyle": "none"}
    else:
        at, mean = lowess(np.log(x) if log else x, y[known], weight[known], span)
        at = np.exp(at) if log else at
        pen["path_effects"] = _halo()
    ax.plot(at, mean, **pen)
    _zero_line(ax)
    ax.set_ylabel("Martingale residual")


def _halo() -> list[Any]:
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=3.6, foreground="white")]


def _without_tail(ax: Axes, y: Floats, noun: str) -> Floats:
    """In a crowd the lowest residuals would flatten the smooth, so they are counted, not drawn."""
    if np.count_nonzero(~np.isnan(y)) <= _CROWD:
        return y
    floor = min(np.floor(np.nanquantile(y, _TAIL)), -2)
    if count := np.count_nonzero(y < floor):
        note = f"not drawn: {counted(int(count), noun)} below −{-floor:g}"
        font: dict[str, Any] = {"color": "0.35", "fontsize": style.small_font()}
        ax.text(0.99, 0.01, note, transform=ax.transAxes, ha="right", va="bottom", **font)
        ax.update_datalim(np.array([[1, floor - 0.1 * (np.nanmax(y) - floor)]]), updatex=False)
    return np.where(y < floor, np.nan, y)


def cox_snell(model: Fitted, ax: Axes | None) -> Axes:
    found = residual_hazard(model)
    _warn_of_doubt(model)
    ax = style.axes(ax, 4.4, 4.2)
    _draw_cox_snell(ax, found)
    return ax


def _draw_cox_snell(ax: Axes, found: ResidualHazard) -> None:
    """The steps are pale from the point after which few rows are ever at risk."""
    x, y = np.append(0.0, found.residual), np.append(0.0, found.cumhaz)
    firm = np.flatnonzero(np.append(True, found.at_risk >= _FEW_AT_RISK))[-1]
    moved = np.diff(np.floor(_STEPS * (x + y) / (x[-1] + y[-1]))) > 0
    kept = np.union1d(np.flatnonzero(np.append(True, moved) | np.append(moved, True)), [firm])
    kept = kept if len(x) > _STEPS else np.arange(len(x))
    index = style.named_curves(ax)
    pen: dict[str, Any] = style.pen(index) | {"drawstyle": "steps-post", "linewidth": 1.6}
    head, tail = kept[kept <= firm], kept[kept >= firm]
    ax.plot(x[head], y[head], gid=style.curve_id(index), **pen)
    ax.plot(x[tail], y[tail], alpha=0.35, **pen)
    ax.axline((0, 0), slope=1, color=style.GUIDE, linewidth=0.8, zorder=1)
    end = 1.04 * max(ax.dataLim.max)
    ax.set(xlim=(0, end), ylim=(0, end))
    ax.set(xlabel="Cox-Snell residuals", ylabel="Their cumulative hazard")


def deviance(model: Fitted, against: Any, ax: Axes | None, *, by: Any, extremes: int) -> Axes:
    count, units = _as_extremes(extremes), Points.of(model, by)
    found = residuals(model, "deviance", by)
    covariate = _deviance_axis(units) if against is None else units.covariate(against)
    _warn_of_doubt(model)
    own, ax = ax is None, style.axes(ax, 5.5, 3.8)
    _draw_with_extremes(ax, covariate, found, "Deviance residual", count, units.noun, own)
    return ax


def _deviance_axis(units: Points) -> Covariate:
    """The linear predictor, unless it is the same for all."""
    predictor = units.predictor()
    return predictor if np.ptp(predictor.values) > 0 else units.positions()


def dfbeta(
    model: Fitted, name: Any, ax: Axes | None, *, against: Any, by: Any, kind: str, extremes: int
) -> Axes:
    check_choice("kind", kind, ("dfbetas", "dfbeta"))
    count, units = _as_extremes(extremes), Points.of(model, by)
    columns = np.flatnonzero(model.finite) if name is None else coefficients_named(model, name)
    if not len(columns):
        raise ValueError("The model has no finite coefficient for a row to influence.")
    if kind == "dfbeta" and len(columns) > 1:
        raise ValueError(
            'Coefficients have different units, so kind="dfbeta" takes only one. Name it, or use '
            'kind="dfbetas".'
        )
    covariate = units.positions() if against is None else units.covariate(against)
    found = _largest(residuals(model, kind, by), columns)
    _warn_of_doubt(model)
    own, ax = ax is None, style.axes(ax, 5.5, 3.8)
    subject = model.sample.names[columns[0]] if len(columns) == 1 else name or "any coefficient"
    label = f"{'Largest ' * (len(columns) > 1)}{kind} for {subject}"
    _draw_with_extremes(ax, covariate, found, label, count, units.noun, own)
    return ax


def _largest(influence: Any, columns: Ints) -> pd.Series:
    """In each row of a frame, the value furthest from 0 among these columns."""
    values = influence.to_numpy()
    values = values if len(columns) == values.shape[1] else values[:, columns]
    high, low = values.max(axis=1), values.min(axis=1)
    return pd.Series(np.where(high >= -low, high, low), index=influence.index)


def _draw_with_extremes(
    ax: Axes, covariate: Covariate, found: Any, label: str, count: int, noun: str, own: bool = False
) -> None:
    """A Series of residuals, with the labels of the `count` largest."""
    x, y = _place(ax, covariate, own, noun), found.to_numpy()
    _cloud(ax, x, y)
    _zero_line(ax)
    ax.set_ylabel(style.literal(label, 36))
    _name_extremes(ax, x, y, found.index, count)


def _as_extremes(value: object) -> int:
    count = as_count("extremes", value)
    if count > _MAX_LABELS:
        raise ValueError(
            f"extremes must be at most {_MAX_LABELS}, not {count:,}. For a longer list, sort "
            "fit.residuals(...)."
        )
    return count


def _warn_of_doubt(model: Fitted) -> None:
    cox_baseline.warn_of_doubt(model, "So do its residuals.")


def _place(ax: Axes, covariate: Covariate, own: bool, noun: str) -> Floats:
    """Name the horizontal axis, and return the points' places on it. Levels are spread out."""
    x, name = covariate.values, covariate.name
    if missing := np.count_nonzero(np.isnan(x)):
        name += f" (missing in {counted(int(missing), noun)})"
    ax.set_xlabel(style.literal(name, 60))
    if covariate.levels is None:
        return x
    style.name_points(ax, covariate.levels, None, own)
    # Multiples of the golden ratio fill an interval evenly, and are the same every time.
    return x + _JITTER * (2 * (np.arange(len(x)) * 0.6180339887498949 % 1) - 1)


def _cloud(ax: Axes, x: Floats, y: Floats, weight: Floats | None = None) -> None:
    """A dot for each point. A crowd has one for each occupied cell of a grid, darker where fuller.

    Unlike a sample of the points, that loses no outlier.
    """
    known = ~np.isnan(x + y)
    x, y = x[known], y[known]
    if len(x) <= _CROWD:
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


def _zero_line(ax: Axes) -> None:
    ax.axhline(0, color="0.1", linewidth=0.6, zorder=2.1)


def _name_extremes(ax: Axes, x: Floats, y: Floats, index: pd.Index, count: int) -> None:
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
    em, space = style.small_font(), np.array(style.size(ax))
    spots = (ax.transData - ax.transAxes).transform(np.column_stack([x[top], y[top]])) * space
    taken = [np.array([spot - 2, spot + 2]) for spot in spots]
    for row, spot in zip(top, spots, strict=True):
        text = _text(index[int(row)])
        shift, box = _free_place(spot, np.array([0.64 * em * len(text), em]), space, taken)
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
    spot: Floats, size: Floats, space: Floats, taken: list[Floats]
) -> tuple[Floats, Floats]:
    """The nearest shift that keeps a label in the Axes and off the boxes `taken`, with its box."""
    boxes, options = np.array(taken), []
    outward = 1 if spot[1] > space[1] / 2 else -1
    for lines in (0, 1, -1, 2, -2, 3, -3, 4, -4):
        for side in (1, -1):
            shift = np.array([side * (8.0 if lines else 4.0), outward * 1.15 * size[1] * lines])
            low = spot + shift - size * [side < 0, 0.5]
            clashes = ((low < boxes[:, 1]) & (low + size > boxes[:, 0])).all(axis=1).sum()
            outside = (low < 0).any() or (low + size > space).any()
            options.append((clashes + 2 * outside, shift, np.array([low, low + size])))
    return min(options, key=lambda option: option[0])[1:]


def draw_overview(model: Fitted, terms: Any, *, by: Any, extremes: int) -> Figure:
    """A row for the whole fit, then one for each term. Notes say what is left out, and why."""
    count, units, rows = _as_extremes(extremes), Points.of(model, by), Points(model, None)
    chosen, notes = _chosen(model, terms)
    hazard, deviances = residual_hazard(model), residuals(model, "deviance", by)
    martingales, weight = residuals(model, "martingale", None).to_numpy(), rows.weights()
    influence = residuals(model, "dfbetas", by) if chosen else None
    covariates = [rows.of_term(term) for term in chosen]
    tests = None
    try:
        tests = drift(model, "km", "term", "score", robust=False) if chosen else None
    except ValueError as refusal:
        notes.append(str(refusal))
    _warn_of_doubt(model)

    width = 2 if tests is None else 3
    figure, grid = _grid(1 + len(chosen), width)
    _draw_cox_snell(grid[0, 0], hazard)
    _title(grid[0, 0], "Overall fit")
    axis, places = _deviance_axis(units), units.positions()
    _draw_with_extremes(grid[0, 1], axis, deviances, "Deviance residual", count, units.noun)
    _title(grid[0, 1], "Outliers")
    if tests is not None:
        pulls = _largest(influence, np.flatnonzero(model.finite))
        _draw_with_extremes(grid[0, 2], places, pulls, "Largest dfbetas", count, units.noun)
        _title(grid[0, 2], "Influence on any coefficient")

    for panels, term, covariate in zip(grid[1:], chosen, covariates, strict=True):
        _draw_martingale(panels[0], covariate, martingales, weight, "row")
        _title(panels[0], f"Form of {term.label}")
        if tests is not None:
            _over_time(model, tests, term, panels[1])
        columns = finite_among(model, term.columns)
        label = "Largest dfbetas" if len(columns) > 1 else "dfbetas"
        _draw_with_extremes(
            panels[-1], places, _largest(influence, columns), label, count, units.noun
        )
        _title(panels[-1], f"Influence on {term.label}")
    if notes:
        lines = textwrap.wrap(" ".join(notes), _LETTERS_PER_PANEL * width)
        text = "\n".join(map(style.literal, lines))
        figure.supxlabel(text, x=0.01, ha="left", fontsize=style.small_font(), color="0.35")
    return figure


def _chosen(model: Fitted, terms: Any) -> tuple[list[Term], list[str]]:
    """The terms to draw, and notes on the others."""
    every = model.sample.terms
    if terms is None:
        usable = [term for term in every if model.finite[term.columns].any()]
        notes = []
        if lost := [term.label for term in every if term not in usable]:
            notes.append(f"Not drawn, having no finite coefficient: {listing(lost)}.")
        if len(usable) > _USUAL_TERMS:
            notes.append(
                f"The first {_USUAL_TERMS} of {len(usable):,} terms. Choose others with terms=."
            )
        return usable[:_USUAL_TERMS], notes
    wanted = [terms] if isinstance(terms, str) or not np.iterable(terms) else list(terms)
    if len(wanted) > _MAX_TERMS or not all(isinstance(name, str) for name in wanted):
        raise ValueError(f"terms must list the labels of at most {_MAX_TERMS} terms.")
    chosen, labels = [], [term.label for term in every]
    for name in wanted:
        term = every[place_of(name, labels, f"The model has no term `{name}`.")]
        if not model.finite[term.columns].any():
            raise ValueError(f"`{name}` has no finite coefficient, so there is nothing to check.")
        chosen.append(term)
    return chosen, []


def _grid(rows: int, columns: int) -> tuple[Figure, Any]:
    scale = style.matplotlib().rcParams["font.size"] / 10
    from matplotlib import pyplot

    size = scale * _PANEL[0] * columns, scale * (_PANEL[1] * rows + 0.3)
    figure, grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False)
    # The panels begin near their final size, for which ticks and labels are placed.
    figure.subplots_adjust(0.08, 0.2 / rows, 0.99, 1 - 0.12 / rows, 0.3, 0.45)
    figure.set_layout_engine("constrained", w_pad=0.08, h_pad=0.08)
    for ax in grid.flat:
        style.axes(ax)
    return figure, grid


def _title(ax: Axes, text: str) -> None:
    ax.set_title(style.literal(text, 36), loc="left", fontsize="medium", fontweight="bold")


def _over_time(model: Fitted, tests: Drift, term: Term, ax: Axes) -> None:
    """β(t) without its residuals, whose spread would flatten it in so small a panel."""
    try:
        proportional.draw_coefficient(
            model, tests.scale, term.label, ax, df=4, level=0.95, residuals=False
        )
    except ValueError as refusal:
        ax.set_axis_off()
        ax.text(0.5, 0.5, style.literal(refusal, 32), ha="center", va="center", color="0.35")
        return
    ax.set_ylabel(ax.get_ylabel() if len(term.columns) == 1 else "Relative effect")
    _title(ax, "Over time")
    p = float(tests.table["p"].iloc[model.sample.terms.index(term)])
    if model.sandwich is None and model.sample.weights is None and not np.isnan(p):
        text = p_statement(p)
        ax.set_title(style.literal(text), loc="right", fontsize=style.small_font(), color="0.35")
