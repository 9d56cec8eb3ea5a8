"""The file that `--plot` writes."""

import io
from pathlib import Path
from typing import Any

from coxjax._files.writing import write_whole
from coxjax._plots.style import matplotlib

_SUFFIXES = (".pdf", ".svg", ".png")
_DOTS_PER_INCH = 300


def check(path: Path) -> None:
    """Refuse, before any work is done, a plot that could not be drawn."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--plot {str(path)!r} must end in one of {', '.join(_SUFFIXES)}.")
    matplotlib()


def write(path: Path, curves: Any) -> None:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # needs no display
    figure = curves.plot().figure
    try:
        figure.savefig(buffer := io.BytesIO(), format=path.suffix[1:].lower(), dpi=_DOTS_PER_INCH)
    finally:
        pyplot.close(figure)
    write_whole(path, buffer.getvalue())
