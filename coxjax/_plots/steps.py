"""Step functions as they are drawn: on a plot's scale, and without detail too fine to see."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from coxjax._curves.record import CurveSet
from coxjax._inference.distributions import critical_value
from coxjax._plots import style
from coxjax._typing import Bools, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARK_CELLS = 250


class Trace(NamedTuple):
    """One curve. The limits are None if they were not asked for."""

    time: Floats
    value: Floats
    limits: Floats | None  # (2, times)
    censored: Bools

    def take(self, keep: Ints | Bools) -> Trace:
        limits = None if self.limits is None else self.limits[:, keep]
        return Trace(self.time[keep], self.value[keep], limits, self.censored[keep])


def trace(record: CurveSet, curve: int, kind: str, bands: bool) -> Trace:
    """A curve from its origin to the end of its follow-up, on the scale of `kind`."""
    part = record.entries(curve)
    if kind == "cumhaz":
        values = [record.cumhaz[part], *(_cumhaz_limits(record, part) if bands else ())]
    else:
        values = [record.survival[part], *(x[part] for x in (record.limits if bands else ()))]
    start = np.full(len(values), 0.0 if kind == "cumhaz" else 1.0)
    table = np.column_stack([start, np.array(values)])
    time = np.append(record.origin[curve], record.time[part])
    if np.isnan(table[0, 1:2]).any():  # an unknown curve has no known start either
        table[:] = np.nan
    if kind == "events":
        table = 1 - table
    elif kind == "log-log":
        with np.errstate(divide="ignore"):
            table = np.log(-np.log(table))
        table[0, np.isinf(table[0])] = np.nan
    censored = np.append(False, record.n_censor[part] > 0)
    whole = Trace(time, table[0], table[1:] if bands else None, censored)
    if kind != "log-log":
        return whole
    return whole.take((time > 0) & np.logical_or.accumulate(~np.isnan(table[0])))


def _cumhaz_limits(record: CurveSet, part: slice) -> tuple[Floats, Floats]:
    """Symmetric about log H, or about H itself if the survival limits are plain."""
    hazard, reach = record.cumhaz[part], critical_value(record.level) * record.cumhaz_se[part]
    if record.conf_type == "plain":
        return np.maximum(hazard - reach, 0.0), hazard + reach
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        factor = np.exp(reach / np.where(hazard > 0, hazard, np.inf))
        return hazard / factor, hazard * factor


def visible(curve: Trace, cells: int, log_time: bool = False) -> Ints:
    """The points at which a curve or a limit enters a new cell of a grid laid over it.

    Steps through these points stay within one cell of the whole curve.
    """
    if len(curve.time) <= 2 * cells:
        return np.arange(len(curve.time))
    keep = np.zeros(len(curve.time), bool)
    keep[[0, -1]] = True
    time = np.log(curve.time) if log_time else curve.time
    for values in (time, curve.value, *(() if curve.limits is None else curve.limits)):
        finite = np.isfinite(values)
        if finite.any() and (span := np.ptp(values[finite])):
            values = np.floor((values - values[finite].min()) / span * cells)
        values = np.where(finite, values, -1)
        keep[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(keep)


def corners(time: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The vertices of right-continuous steps. A step that precedes a NaN is kept whole."""
    return time.repeat(2)[1:], values.repeat(2, axis=-1)[..., :-1]


def draw_band(ax: Axes, curve: Trace, colour: Any, steps: bool = True) -> None:
    """Shade between the limits. An infinite limit runs off the plot without stretching it."""
    assert curve.limits is not None
    time, limits = corners(curve.time, curve.limits) if steps else (curve.time, curve.limits)
    known = np.isfinite(limits)
    if not known.any():
        return
    far = 100 * (np.abs(limits[known]).max() + 1)
    before = ax.dataLim.frozen()
    lower, upper = limits.clip(-far, far)
    ax.fill_between(time, lower, upper, color=colour, alpha=style.BAND_ALPHA, linewidth=0)
    ax.dataLim.set(before)
    ax.update_datalim(np.column_stack([np.tile(time, 2), limits.ravel()])[known.ravel()])


def draw_marks(ax: Axes, curve: Trace, colour: Any, log_time: bool = False) -> None:
    """A tick on the curve at each censoring time, but not several on one spot."""
    marks = curve._replace(limits=None).take(curve.censored & ~np.isnan(curve.value))
    marks = marks.take(visible(marks, _MARK_CELLS, log_time))
    if len(marks.time):
        ax.plot(marks.time, marks.value, "|", color=colour, markersize=5.5, markeredgewidth=0.9)
