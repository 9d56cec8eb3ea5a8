"""Ticks in plain figures for a logarithmic axis. Importing this module loads matplotlib."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, Locator, MaxNLocator, NullLocator

from coxjax._typing import Floats


def _figure(value: float) -> str:
    return f"{value:.12g}" if value < 1e6 else f"{value:.6g}"


def _candidates(low: float, high: float) -> Iterator[Floats]:
    """Sets of round numbers, from dense to sparse."""
    if high < 3 * low:
        for bins in (8, 6, 4, 3, 2):
            yield np.asarray(MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(low, high))
    powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for steps in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3]):
        yield np.outer(10**powers, steps).ravel()
    for stride in (1, 2, 3, 5, 10, 20, 50, 100):
        yield 10 ** powers[powers % stride == 0]


class _RoundLocator(Locator):
    """The densest set of round numbers whose labels do not touch."""

    def __call__(self) -> Sequence[float]:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())
        if not 0 < low < high:
            return []
        ax = self.axis.axes
        em = self.axis.majorTicks[0].label1.get_fontsize()
        level = self.axis is ax.xaxis
        length = ax.bbox.width if level else ax.bbox.height
        ems_per_log = length * 72 / ax.figure.dpi / float(em) / np.log(high / low)
        for ticks in _candidates(low, high):
            ticks = ticks[(ticks >= low) & (ticks <= high)]
            half = np.array([0.32 * len(_figure(tick)) if level else 0.5 for tick in ticks])
            if (np.diff(np.log(ticks)) * ems_per_log > half[1:] + half[:-1] + 1.2).all():
                break
        return list(ticks)


class _PlainFormatter(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return _figure(x)


def use_plain_ticks(axis: Axis) -> None:
    """Label a log axis 0.5, 1, 2 and not in powers of ten."""
    axis.set_major_locator(_RoundLocator())
    axis.set_major_formatter(_PlainFormatter())
    axis.set_minor_locator(NullLocator())
