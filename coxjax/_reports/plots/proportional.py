"""Effects over time: β(t) with its residuals, and the score process among simulated ones."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from coxjax import _display
from coxjax._analyses.checking.process import Process
from coxjax._analyses.checking.proportional import axis, curve
from coxjax._analyses.checking.scales import Scale
from coxjax._fitted.coefficients import coefficients_named
from coxjax._fitted.distributions import critical_value, p_statement
from coxjax._fitted.record import Fitted
from coxjax._options import as_switch
from coxjax._reports.plots import style
from coxjax._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 2000
_LABEL_WIDTH = 32


def draw_coefficient(
    model: Fitted,
    scale: Scale,
    name: str,
    ax: Axes | None,
    *,
    df: int,
    level: float,
    residuals: bool,
) -> Axes:
    """The smooth and its band use every event, however few of the residuals are drawn."""
    z, shown = critical_value(level), as_switch("residuals", residuals) is not False
    found = curve(model, scale, name, df)
    ax = style.axes(ax)
    notes = []
    if shown:
        count = len(found.x)
        some = np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)
        size = 11 if count < 500 else 5
        ax.scatter(found.x[some], found.residuals[some], size, "0.35", alpha=0.45, linewidths=0)
        if len(some) < count:
            notes.append(f"{len(some):,} of {count:,} residuals shown")
    if model.sandwich is not None:
        notes.append("band not robust")
    ax.axhline(found.constant, color="black", linewidth=0.9, linestyle=(0, (4, 2)))
    lower, upper = found.smooth - z * found.se, found.smooth + z * found.se
    ax.fill_between(found.grid, lower, upper, color=style.INK, alpha=0.25, linewidth=0)
    ax.plot(found.grid, found.smooth, color=style.INK, linewidth=2)
    low, high = ax.get_ylim()
    if low < 0 < high:
        ax.axhline(0, color=style.GUIDE, linewidth=0.6, zorder=0)
    label = style.literal(name, _LABEL_WIDTH)
    beta = r"$\beta(t)$" if style.matplotlib().rcParams["text.usetex"] else "β(t)"
    ax.set_ylabel(f"Relative effect of {label}" if found.relative else f"{beta} for {label}")
    _label_times(ax, scale, found.x)
    _annotate(ax, "; ".join(notes))
    return ax


def draw_process(model: Fitted, process: Process, name: str, ax: Axes | None) -> Axes:
    """Time is on the rank scale, along which the paths vary about evenly."""
    (j,) = coefficients_named(model, name, terms=False)
    p = float(process.table["p"].iloc[j])
    if np.isnan(p):
        raise ValueError(f"{name!r} varies at too few event times to have a score process.")
    ax = style.axes(ax)
    positions = axis(process.scale)[0]
    x = np.append(positions[0], positions[process.read])
    simulated = np.pad(process.simulated[:, :, j].T, ((1, 0), (0, 0)))
    others = ax.plot(x, simulated, drawstyle="steps-post", color="0.72", linewidth=0.6)
    others[0].set_label("Simulated")
    observed = np.append(0, process.observed[:, j])
    ax.plot(x, observed, drawstyle="steps-post", color=style.INK, linewidth=2, label="Observed")
    ax.axhline(0, color=style.GUIDE, linewidth=0.6, zorder=0)
    ax.set_ylabel(f"Standardised score for {style.literal(name, _LABEL_WIDTH)}")
    ax.legend(loc="best", frameon=False, fontsize=style.small_font())
    _label_times(ax, process.scale, positions)
    _annotate(ax, f"{p_statement(p)} from {_display.counted(process.simulations, 'path')}")
    return ax


def _annotate(ax: Axes, text: str) -> None:
    if text:
        ax.set_title(text, loc="right", fontsize=style.small_font(), color="0.35")


def _label_times(ax: Axes, scale: Scale, drawn: Floats) -> None:
    """Put round times at about even distances along the `drawn` part of the transformed axis."""
    positions, linear = axis(scale)
    ax.set_xlabel("Time" if linear else f"Time ({scale.name})")
    if linear:
        return
    count = int(np.clip(style.size(ax)[0] / (5 * style.small_font()), 3, 8))
    even = np.linspace(float(drawn[0]), float(drawn[-1]), 3 * count - 1)
    edges = np.interp(even, positions, scale.time)
    times = np.unique([_roundest(*edges[3 * i : 3 * i + 2]) for i in range(count)])
    at = np.log(times) if scale.kind == "log" else np.interp(times, scale.time, positions)
    ax.set_xticks(at, [f"{time + 0.0:,.12g}" for time in times])


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits in a range."""
    if high <= low:
        return low
    steps: Floats = np.outer(10.0 ** (np.ceil(np.log10(high - low)) - np.arange(-3, 3)), [1, 0.5])
    candidates = np.round((low + high) / 2 / steps.ravel()) * steps.ravel()
    return float(candidates[np.argmax((low <= candidates) & (candidates <= high))])
