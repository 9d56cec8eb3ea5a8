"""Reading back what a plot shows."""

import numpy as np
from matplotlib.text import Text


def step_lines(ax):
    return [line for line in ax.lines if line.get_drawstyle() == "steps-post"]


def height(line, times):
    """The value of a step line at these times."""
    return np.asarray(line.get_ydata())[np.searchsorted(line.get_xdata(), times, "right") - 1]


def risk_table(ax):
    """The printed counts, by the time under which they stand."""
    (table,) = [artist for artist in ax.artists if hasattr(artist, "parts")]
    columns = {}
    for part in table.parts():
        if isinstance(part, Text) and part.get_horizontalalignment() == "center":
            time = ax.transData.inverted().transform(part.get_position())[0]
            columns.setdefault(round(time, 6), []).append(part.get_text())
    return columns


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
