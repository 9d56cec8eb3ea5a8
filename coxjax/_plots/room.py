"""Keeping what surrounds an Axes inside the figure and out of the next panel."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from coxjax._plots.style import small_font

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox


class _Inset:
    """Places an Axes within its usual position, by margins in inches.

    Simply moving the Axes would be undone by `tight_layout`, which would then cut the table off.
    """

    def __init__(self, ax: Axes) -> None:
        self.margins = np.zeros((2, 2))  # added to the lower left and the upper right corner
        self.get_subplotspec = ax.get_subplotspec  # tight_layout asks the locator for it

    def __call__(self, ax: Any, renderer: Any) -> Bbox:
        box = ax.get_position(original=True)
        shift = self.margins * ax.figure.dpi / ax.figure.bbox.size
        taken = np.abs(shift).sum(axis=0)
        shift *= np.minimum(1, 0.85 * np.array(box.size) / np.maximum(taken, 1e-9))
        return type(box)(box.get_points() + shift)


def make_room(ax: Axes) -> None:
    """Shrink the Axes until its labels and tables fit, unless a layout engine will see to that."""
    figure: Any = ax.figure
    engine, inset = figure.figure.get_layout_engine(), ax.get_axes_locator()
    if engine is not None and type(engine).__name__ != "PlaceHolderLayoutEngine":
        return
    if inset is None:
        inset = _Inset(ax)
    if not isinstance(inset, _Inset):  # the user has placed it
        return
    cell = _cell(ax).get_points()
    for _ in range(3):  # ticks and their labels change with the size
        needed = ax.get_tightbbox()
        assert needed is not None
        inward = (cell - needed.get_points()).clip([[0], [-np.inf]], [[np.inf], [0]])
        if np.abs(inward).max() < 0.5:
            break
        inset.margins += inward / figure.dpi
        ax.set_axes_locator(inset)
        ax.apply_aspect(inset(ax, None))


def _cell(ax: Axes) -> Bbox:
    """The pixels that a panel may use: the gaps to its left and below are for its labels."""
    figure, spec = ax.figure, ax.get_subplotspec()
    em = small_font() * figure.dpi / 72
    cell = figure.bbox.padded(-em / 3)
    if spec is None:
        return cell
    (left, bottom), (right, top) = cell.get_points()
    for part in (spec.get_topmost_subplotspec(), spec):
        _, tops, _, rights = part.get_gridspec().get_grid_positions(figure)  # type: ignore[arg-type]
        rows, columns, point = part.rowspan, part.colspan, figure.transSubfigure.transform
        if not part.is_first_col():
            left = point((rights[columns.start - 1], 0))[0] + 1.5 * em
        if not part.is_last_col():
            right = point((rights[columns.stop - 1], 0))[0] + em
        if not part.is_last_row():
            bottom = point((0, tops[rows.stop]))[1] + 2.5 * em  # leaves room for a title
    return type(cell)([[left, bottom], [right, top]])
