"""Residuals as pictures: functional form, overall fit, outliers and influence."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxjax._checking.cox_snell import ResidualHazard, residual_hazard
from coxjax._checking.lowess import condensed, lowess
from coxjax._checking.points import Covariate, Points
from coxjax._curves import cox_baseline
from coxjax._display import counted
from coxjax._errors import DataError
from coxjax._inference.fitted import Fitted
from coxjax._inference.labels import coefficients_named
from coxjax._inference.residuals import residuals
from coxjax._options import as_count, as_switch, check_choice, real_or_nan
from coxjax._plots import scatter, style
from coxjax._tables.factors import level_text
from coxjax._typing import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SPAN = 2 / 3
_FEW_VALUES = 6  # so many get a mean each, and no smooth
_MAX_LABELS = 50
_FEW_AT_RISK = 10
_STEPS = 2000
_TAIL = 0.002  # the share of a crowd that may lie below the Axes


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
    warn_of_doubt(model)
    own, ax = ax is None, style.axes(ax, 5.5, 3.8)
    if log:
        ax.set_xscale("log")
        style.log_ticks(ax)
    draw_martingale(ax, covariate, y, weight, units.noun, span=span, points=points, own=own)
    return ax


def draw_martingale(
    ax: Axes,
    covariate: Covariate,
    y: Floats,
    weight: Floats,
    noun: str,
    *,
    span: float = SPAN,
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
    places = scatter.place(ax, covariate, own, noun)
    if points:
        scatter.cloud(ax, places, _without_tail(ax, np.where(known, y, np.nan), noun), weight)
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
    scatter.zero_line(ax)
    ax.set_ylabel("Martingale residual")


def _halo() -> list[Any]:
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=3.6, foreground="white")]


def _without_tail(ax: Axes, y: Floats, noun: str) -> Floats:
    """In a crowd the lowest residuals would flatten the smooth, so they are counted, not drawn."""
    if np.count_nonzero(~np.isnan(y)) <= scatter.CROWD:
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
    warn_of_doubt(model)
    ax = style.axes(ax, 4.4, 4.2)
    draw_cox_snell(ax, found)
    return ax


def draw_cox_snell(ax: Axes, found: ResidualHazard) -> None:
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
    count, units = as_extremes(extremes), Points.of(model, by)
    found = residuals(model, "deviance", by)
    covariate = deviance_axis(units) if against is None else units.covariate(against)
    warn_of_doubt(model)
    own, ax = ax is None, style.axes(ax, 5.5, 3.8)
    draw_named(ax, covariate, found, "Deviance residual", count, units.noun, own)
    return ax


def deviance_axis(units: Points) -> Covariate:
    """The linear predictor, unless it is the same for all."""
    predictor = units.predictor()
    return predictor if np.ptp(predictor.values) > 0 else units.positions()


def dfbeta(
    model: Fitted, name: Any, ax: Axes | None, *, against: Any, by: Any, kind: str, extremes: int
) -> Axes:
    check_choice("kind", kind, ("dfbetas", "dfbeta"))
    count, units = as_extremes(extremes), Points.of(model, by)
    columns = np.flatnonzero(model.finite) if name is None else coefficients_named(model, name)
    if not len(columns):
        raise ValueError("The model has no finite coefficient for a row to influence.")
    if kind == "dfbeta" and len(columns) > 1:
        raise ValueError(
            'Coefficients have different units, so kind="dfbeta" takes only one. Name it, or use '
            'kind="dfbetas".'
        )
    covariate = units.positions() if against is None else units.covariate(against)
    found = largest(residuals(model, kind, by), columns)
    warn_of_doubt(model)
    own, ax = ax is None, style.axes(ax, 5.5, 3.8)
    subject = model.sample.names[columns[0]] if len(columns) == 1 else name or "any coefficient"
    label = f"{'Largest ' * (len(columns) > 1)}{kind} for {subject}"
    draw_named(ax, covariate, found, label, count, units.noun, own)
    return ax


def largest(influence: Any, columns: Ints) -> pd.Series:
    """In each row of a frame, the value furthest from 0 among these columns."""
    values = influence.to_numpy()
    values = values if len(columns) == values.shape[1] else values[:, columns]
    high, low = values.max(axis=1), values.min(axis=1)
    return pd.Series(np.where(high >= -low, high, low), index=influence.index)


def draw_named(
    ax: Axes, covariate: Covariate, found: Any, label: str, count: int, noun: str, own: bool = False
) -> None:
    """A Series of residuals, with the labels of the `count` largest."""
    x, y = scatter.place(ax, covariate, own, noun), found.to_numpy()
    scatter.cloud(ax, x, y)
    scatter.zero_line(ax)
    ax.set_ylabel(style.literal(label, 36))
    scatter.name_extremes(ax, x, y, found.index, count)


def as_extremes(value: object) -> int:
    count = as_count("extremes", value)
    if count > _MAX_LABELS:
        raise ValueError(
            f"extremes must be at most {_MAX_LABELS}, not {count:,}. For a longer list, sort "
            "fit.residuals(...)."
        )
    return count


def warn_of_doubt(model: Fitted) -> None:
    cox_baseline.warn_of_doubt(model, "So do its residuals.")
