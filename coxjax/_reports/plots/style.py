"""What all plots share: loading matplotlib, colours and dashes, users' text, legends, margins.

Nothing here touches `rcParams`. Sizes follow the user's font size, so a style sheet still works.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from coxjax._errors import import_extra

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend
    from matplotlib.transforms import Bbox

# Okabe and Ito's colours, with grey for their yellow, which is lost on white. The first three also
# differ much in lightness.
_COLOURS = ("#0072B2", "#E69F00", "#000000", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#777777")
_DASHES = (
    (),
    (4, 1.3),
    (1, 1.1),
    (5, 1.2, 1, 1.2),
    (9, 1.6),
    (2.2, 1.2),
    (4, 1, 1, 1, 1, 1),
    (1, 1, 1, 3),
)
INK = _COLOURS[0]
GUIDE = "0.55"  # reference lines, and text that qualifies other text
BAND_ALPHA = 0.17
ROW_HEIGHT = 1.35  # of a table, in font sizes
_LONGEST_LINE = 30
_CURVE = "coxjax-curve"
_TEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


_TEX |= {"<": r"\textless{}", ">": r"\textgreater{}"} | {c: "\\" + c for c in "#$%&_{}"}


def matplotlib() -> Any:
    """The package, or an error that says how to get it."""
    return import_extra("matplotlib")


def axes(ax: Axes | None, width: float = 6.0, height: float = 4.0) -> Axes:
    """The user's Axes, or a new figure's; the size is in inches for a font of 10 points."""
    scale = matplotlib().rcParams["font.size"] / 10
    if ax is None:
        from matplotlib import pyplot

        figure, ax = pyplot.subplots(figsize=(width * scale, height * scale))
        figure.set_layout_engine("constrained", w_pad=0.08, h_pad=0.08)
    elif not isinstance(ax, import_module("matplotlib.axes").Axes):
        raise ValueError(f"ax must be one matplotlib Axes or None, not {type(ax).__name__}.")
    assert ax is not None
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def pen(index: int) -> dict[str, Any]:
    """The line properties of a plot's `index`-th curve, which survive printing in grey."""
    dashes = _DASHES[(index + index // len(_COLOURS)) % len(_DASHES)]
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": (0, dashes) if dashes else "-"}


def curve_id(index: int) -> str:
    """The gid of a named curve, by which a later plot on the same Axes counts it."""
    return f"{_CURVE}-{index}"


def named_curves(ax: Axes) -> int:
    """How many curves with a pen of their own the Axes holds."""
    return sum(str(line.get_gid()).startswith(_CURVE) for line in ax.lines)


def one_each(option: str, values: Any, count: int, noun: str) -> list[Any] | None:
    """An option that holds one value per curve or group. A lone string serves for one."""
    if values is None:
        return None
    single = isinstance(values, str | Mapping) or not isinstance(values, Iterable)
    given = [values] if single else list(values)
    if len(given) != count or isinstance(values, Mapping):
        raise ValueError(f"{option} must be a list with one entry per {noun}, so {count:,} in all.")
    return given


def colours(values: Any, count: int) -> list[Any] | None:
    """The option `colors`, checked before anything is drawn."""
    given = one_each("colors", values, count, "curve")
    for colour in given or ():
        if not matplotlib().colors.is_color_like(colour):
            raise ValueError(f"colors holds {colour!r}, which is not a matplotlib colour.")
    return given


def log_ticks(ax: Axes, *, vertical: bool = False) -> None:
    """Label a logarithmic axis in plain figures."""
    from coxjax._reports.plots.log_axis import use_plain_ticks

    use_plain_ticks(ax.yaxis if vertical else ax.xaxis)


def small_font() -> float:
    """The size of tables and legends, in points."""
    return 0.9 * float(matplotlib().rcParams["font.size"])


def literal(value: object, width: int | None = None) -> str:
    """Users' text in the form that matplotlib shows as it is, wrapped at `width` characters."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
    if width is not None and len(text) > width:
        text = textwrap.fill(text, width, break_on_hyphens=False)
    settings = matplotlib().rcParams
    if settings["text.usetex"]:
        return "".join(_TEX.get(c, c) for c in text)
    return text.replace("$", r"\$") if settings["text.parse_math"] else text


def legend_label(value: object) -> str:
    """A label for an artist. Legends skip one that begins with `_`, so a space goes before it."""
    return re.sub("^(?=_|$)", " ", literal(value, _LONGEST_LINE))


def text_width(ax: Axes, texts: Sequence[str], size: float) -> float:
    """The width of the widest text, in points."""
    probe = ax.text(0, 0, "\n".join(texts), fontsize=size, transform=ax.transAxes)
    width = probe.get_window_extent().width
    probe.remove()
    return float(width * 72 / ax.figure.dpi)


def size(ax: Axes) -> tuple[float, float]:
    """The width and height of the Axes, in points."""
    return ax.bbox.width * 72 / ax.figure.dpi, ax.bbox.height * 72 / ax.figure.dpi


def grow(ax: Axes, width: float = 0.0, height: float = 0.0) -> None:
    """Enlarge a figure that `axes` made, by so many points."""
    figure: Any = ax.figure
    figure.set_size_inches(figure.get_size_inches() + np.array([width, height]) / 72)


def legend(ax: Axes, extra: Sequence[Artist] = (), *, title: str | None = None, own: bool) -> None:
    """List the labelled artists where they hide no curve; `own` lets the figure grow for that."""
    handles = [*ax.get_legend_handles_labels()[0], *extra]
    if not handles:
        return
    options: dict[str, Any] = {"handles": handles, "title": title, "alignment": "left"}
    options |= {"fontsize": small_font(), "title_fontsize": small_font(), "handlelength": 2.8}
    options |= {"edgecolor": "none", "framealpha": 0.8, "labelspacing": 0.35}
    for corner in ("upper right", "lower left", "upper left", "lower right"):
        box = ax.legend(loc=corner, **options)
        if not _hides_data(ax, box):
            box.set_frame_on(False)
            break
    else:
        extent = box.get_window_extent()
        if own or extent.width < 0.45 * ax.bbox.width:
            box = ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **options)
            if own:
                spare = max(extent.height - ax.bbox.height, 0)
                grow(ax, extent.width * 72 / ax.figure.dpi, spare * 72 / ax.figure.dpi)
        else:
            box = ax.legend(loc="best", **options)
    for text in box.get_texts():
        text.set_text(re.sub("^ (?=_)", "", text.get_text()))


def _hides_data(ax: Axes, box: Legend) -> bool:
    ax.get_xlim()  # settles any pending autoscaling
    extent = box.get_window_extent()
    paths = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
    for collection in ax.collections:
        paths += map(collection.get_transform().transform_path, collection.get_paths())
    return not ax.bbox.contains(*extent.min) or any(
        len(path) > 1 and path.intersects_bbox(extent, filled=False) for path in paths
    )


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


def fit_in_figure(ax: Axes) -> None:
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


def name_points(ax: Axes, labels: Sequence[str], notes: Sequence[str] | None, own: bool) -> None:
    """Name the points at 0, 1, …: level if the names fit side by side, else upright."""
    em, count = small_font(), len(labels)
    texts = [literal(label, 30) for label in labels]
    if own:
        grow(ax, width=max(1.5 * em * count - size(ax)[0], 0))
    space = size(ax)[0] / count - 0.6 * em
    upright = text_width(ax, [*texts, *(notes or ())], em) > space
    if notes is not None:
        pattern = "{} ({})" if upright else "{}\n{}"
        texts = [pattern.format(*pair) for pair in zip(texts, notes, strict=True)]
    if own and upright:
        grow(ax, height=text_width(ax, texts, em))
    ax.set_xticks(range(count), texts, fontsize=em, rotation=90 * upright)
    ax.set_xlim(-0.6, count - 0.4)
