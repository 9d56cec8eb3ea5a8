"""The numbers at risk under a time axis. Importing this module loads matplotlib."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import Bbox, IdentityTransform

from coxjax._analyses.curves.record import CurveSet
from coxjax._analyses.curves.summaries import numbers_at_risk
from coxjax._reports.plots import style
from coxjax._typing import Floats

_KEY_LENGTH = 2.2  # in font sizes, as is the next
_GAP = 0.6


class Row(NamedTuple):
    """A curve's name, ready to show, and its line."""

    name: str
    line: Line2D


def _count_text(count: float) -> str:
    if np.isnan(count):
        return ""
    return f"{count:,.0f}" if count >= 100 else f"{count:.3g}"  # weights make fractions


class RiskTable(Artist):
    """Lays itself out whenever it is drawn, so it follows later changes of ticks and limits."""

    def __init__(self, ax: Axes) -> None:
        super().__init__()
        self._ax, self._size = ax, style.small_font()
        self._font = Text(fontsize=self._size)  # keeps the style in force now
        self._records: list[CurveSet] = []
        self._rows: list[Row] = []
        self._cells: dict[tuple[float, ...], list[list[str]]] = {}
        self._named = True
        self.set_clip_on(False)
        ax.add_artist(self)

    def extend(self, record: CurveSet, rows: list[Row], named: bool) -> None:
        """Add a row for each curve. Unless all are `named`, only keys lead to the legend."""
        self._named &= named
        self._records.append(record)
        self._rows += rows
        self._cells.clear()

    def parts(self, renderer: Any = None) -> list[Artist]:
        """The texts and keys, placed in pixels."""
        ax, em = self._ax, self._size * self._ax.figure.dpi / 72
        axis = ax.xaxis.get_tightbbox(renderer)
        top = min(ax.bbox.y0, np.inf if axis is None else axis.y0) - 0.9 * em
        heights = top - style.ROW_HEIGHT * em * np.arange(1, len(self._rows) + 1)
        columns = self._columns(heights, renderer, em)
        cells = [cell for column in columns for cell in column]
        edge = min([ax.bbox.x0, *(cell.get_window_extent(renderer).x0 for cell in cells)])
        weighted = [record.weighted for record in self._records]
        heading = "Weighted number at risk" if all(weighted) else "Number at risk"
        if any(weighted) and not all(weighted):
            heading += " (weighted for some curves)"
        title = self._text(edge, top, heading, "left")
        title.set_fontweight("bold")
        return [title, *cells, *self._names(edge - 1.5 * _GAP * em, heights, em)]

    def _columns(self, heights: Floats, renderer: Any, em: float) -> list[list[Text]]:
        """A column under each tick, or under every second or third if they would collide."""
        ax = self._ax
        ticks = np.sort(ax.get_xticks())
        places = ax.get_xaxis_transform().transform(np.column_stack([ticks, 0 * ticks]))[:, 0]
        shown = (places > ax.bbox.x0 - 0.01) & (places < ax.bbox.x1 + 0.01)
        if not shown.any():
            return []
        if (key := tuple(ticks[shown])) not in self._cells:
            table = np.vstack([numbers_at_risk(record, ticks[shown]) for record in self._records])
            self._cells = {key: [list(map(_count_text, column)) for column in table.T]}
        columns = [
            [self._text(x, y, cell, "center") for y, cell in zip(heights, column, strict=True)]
            for x, column in zip(places[shown], self._cells[key], strict=True)
        ]
        half = np.array([max(c.get_window_extent(renderer).width for c in x) / 2 for x in columns])
        for step in range(1, len(columns)):
            gaps = np.abs(np.diff(places[shown][::step])) - half[::step][1:] - half[::step][:-1]
            if gaps.min() > _GAP * em:
                return columns[::step]
        return columns[:1]

    def _names(self, right: float, heights: Floats, em: float) -> list[Artist]:
        if style.named_curves(self._ax) == 1:
            return []
        left = right - _KEY_LENGTH * em
        keys, names = [], []
        for y, (name, line) in zip(heights, self._rows, strict=True):
            key = Line2D(np.linspace(left, right, 3), [y] * 3, markevery=[1])
            key.update_from(line)
            key.set(transform=IdentityTransform(), clip_on=False, figure=self._ax.figure)
            keys.append(key)
            names.append(self._text(left - _GAP * em, y, name, "right"))
        return [*keys, *(names if self._named else ())]

    def _text(self, x: float, y: float, words: str, align: str) -> Text:
        text = Text(x, y, words)
        text.update_from(self._font)
        text.set(transform=IdentityTransform(), figure=self._ax.figure)
        text.set(horizontalalignment=align, verticalalignment="center_baseline")
        return text

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        return Bbox.union([part.get_window_extent(renderer) for part in self.parts(renderer)])

    def draw(self, renderer: Any) -> None:
        if self.get_visible():
            for part in self.parts(renderer):
                part.draw(renderer)
        self.stale = False


def add_rows(ax: Axes, record: CurveSet, rows: list[Row], named: bool) -> None:
    """Start the Axes' table, or lengthen the one that an earlier plot gave it."""
    tables = [artist for artist in ax.artists if isinstance(artist, RiskTable)]
    (tables[0] if tables else RiskTable(ax)).extend(record, rows, named)
