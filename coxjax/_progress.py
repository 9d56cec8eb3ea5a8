"""A progress bar that stays out of the way of short jobs and of logs."""

import sys
from importlib.util import find_spec
from time import monotonic
from typing import Any, Self

_PATIENCE = 1.0  # seconds before a bar that nobody asked for appears


class Progress:
    """Counts the steps of a loop, on standard error. Use it in a `with` statement.

    `show=True` always draws the bar and `False` never does. With `None` it appears in a terminal
    or notebook once the job has run for a second, so a short job does not even import tqdm.
    """

    def __init__(
        self, label: str, *, unit: str, total: int | None = None, show: bool | None = None
    ) -> None:
        self._options = {"desc": label, "unit": f" {unit}", "total": total, "leave": bool(show)}
        self._count = 0
        self._bar: Any = None
        self._due: float | None = None
        if show or (show is None and (_in_terminal() or _in_notebook())):
            self._due = monotonic() + (0.0 if show else _PATIENCE)

    def __enter__(self) -> Self:
        self._open_if_due()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1, *, status: str = "") -> None:
        """Record finished steps, with a few words on where the job stands."""
        self._count += steps
        if self._bar is None:
            self._open_if_due(status)
        else:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(steps)

    def _open_if_due(self, status: str = "") -> None:
        if self._due is None or monotonic() < self._due:
            return
        # Without ipywidgets, tqdm.auto warns in a notebook before falling back on text.
        if _in_notebook() and find_spec("ipywidgets"):
            from tqdm.auto import tqdm as widget_bar

            bar: Any = widget_bar
        else:
            from tqdm import tqdm

            bar = tqdm
        self._bar = bar(initial=self._count, postfix=status, **self._options)


def _in_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # no standard error, or a closed one
        return False


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
