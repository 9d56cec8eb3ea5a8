"""Observed survival curves, with the expected ones laid over them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from coxjax._curves.record import CurveSet
from coxjax._display import listed
from coxjax._plots import curves, style
from coxjax._plots.room import make_room

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_GROUPS = 8  # one colour each


def draw(
    record: CurveSet,
    expected: pd.DataFrame,
    ax: Axes | None,
    labels: Sequence[str] | None,
    options: dict[str, Any],
) -> Axes:
    """Colour tells the groups apart, and dashes the expected from the observed."""
    if len(record) > _MAX_GROUPS:
        raise ValueError(f"This plot takes at most {_MAX_GROUPS} groups, not {len(record):,}.")
    parts = _paired(record, expected)
    if labels is None and list(record.labels) == ["all"]:
        labels = ["Observed"]
    own, before = ax is None, 0 if ax is None else len(getattr(ax, "lines", ()))
    first = style.named_curves(ax) if ax is not None and before else 0
    ax = curves.draw(record, ax, labels=labels, legend=False, **options)
    drawn = {line.get_gid(): line for line in ax.lines[before:]}
    lines = [drawn[style.curve_id(first + k)] for k in range(len(record))]
    for line in lines:
        line.set_linestyle("-")
    pen: dict[str, Any] = {"linestyle": (0, (4, 2)), "linewidth": 1.2}
    for part, line in zip(parts, lines, strict=False):
        colour = line.get_color() if len(parts) > 1 else "0.25"
        ax.plot(part["time"].to_numpy(), part["survival"].to_numpy(), color=colour, **pen)
    ax.plot([], [], color="0.25", label="Expected", **pen)
    style.legend(ax, own=own)
    make_room(ax)
    return ax


def _paired(record: CurveSet, expected: pd.DataFrame) -> list[pd.DataFrame]:
    """The expected curve of each observed one, by name; or the one curve that serves for all."""
    if not (
        isinstance(expected, pd.DataFrame)
        and len(expected)
        and {"curve", "time", "survival"} <= set(expected.columns)
    ):
        raise ValueError("expected must come from expected_survival(): curve, time and survival.")
    ordered = expected.sort_values("time", kind="stable")
    parts = {str(name): part for name, part in ordered.groupby("curve", observed=True)}
    names = [str(label) for label in record.labels]
    if list(parts) == ["all"] or len(parts) == len(names) == 1:
        return list(parts.values())
    if set(parts) != set(names):
        raise ValueError(
            f"The observed curves are {listed(names)}, but the expected ones are "
            f"{listed(list(parts))}. Group both by the same column, or leave out `by`."
        )
    return [parts[name] for name in names]
