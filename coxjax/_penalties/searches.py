"""Searches along the logarithm of one variance, where every value costs a fit."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

Curve = Callable[[float], float]

_SPACING = 1.0  # a direction's df is a logistic curve in the logarithm, so no peak is narrower
_HOPELESS = 50.0  # a fall in the criterion that no later peak makes good
_LEVEL = 1e-8  # differences in the criterion below this are the inner solver's


def root(
    curve: Curve, start: float, span: tuple[float, float], width: float = 0, height: float = 0
) -> tuple[float, bool]:
    """Where a curve falls through 0, to within `width` across or `height` up; and whether it does.

    Secant steps need few values from a good start, and no bracket until they overshoot. A
    curve with a `height` is taken to have a slope of about 1, which sizes the first step.
    """
    left, right = -math.inf, math.inf
    place, value, stride = start, curve(start), 1.0
    fall, gap = 0.0, math.inf
    for count in range(100):
        if math.isnan(value):
            return place, False
        left, right = (place, right) if value > 0 else (left, place)
        step = value / fall if fall > 0 else math.copysign(stride, value)
        close = (abs(step) < width and gap < 0.1) or right - left < max(width, 1e-12)
        if abs(value) <= height or close:
            return place, True
        bracketed = math.isfinite(right - left)
        if count == 0:
            step = math.copysign(min(abs(value), 1) if height else 0.25, value)
        elif not bracketed and (abs(step) > stride or (count > 2 and abs(step) > gap / 2)):
            step, stride = math.copysign(stride, value), 2 * stride
        trial = min(max(place + step, span[0]), span[1])
        if bracketed and (not left < trial < right or (count > 8 and abs(step) > gap / 2)):
            trial = (left + right) / 2
        if trial == place:
            return place, False
        after = curve(trial)
        fall, gap = (value - after) / (trial - place), abs(trial - place)
        place, value = trial, after
    return place, False


def highest(
    curve: Curve, start: float, span: tuple[float, float], scan: bool
) -> tuple[float, bool]:
    """Where a curve has its highest peak, perhaps the span's lower end; and whether it has one.

    A rise that lasts to the upper end is no peak: it is how the criterion behaves when the
    coefficients run away, taking their information and their degrees of freedom with them.
    """
    from scipy.optimize import minimize_scalar

    @cache
    def height(place: float) -> float:
        value = curve(place)
        return value if math.isfinite(value) else -math.inf

    grid = np.linspace(*span, max(math.ceil((span[1] - span[0]) / _SPACING), 2) + 1)
    here, nearest = height(start), int(np.abs(grid - start).argmin())
    peaks = _peaks(height, grid) if scan else _climb(height, grid, nearest)
    if not peaks:
        return max(grid[-1], start, key=height), False
    places = [float(grid[k]) for k in peaks]
    for k in filter(None, peaks):
        top = height(grid[k])
        found = minimize_scalar(
            lambda place, top=top: min(top - height(place), _HOPELESS),
            bounds=(grid[k - 1], grid[k + 1]),
            method="bounded",
            options={"xatol": 1e-4},
        )
        places.append(float(found.x))
    best = max(places, key=height)
    if peaks[0] == 0 and height(grid[0]) > height(best) - 10 * _LEVEL:
        return span[0], True
    stays = abs(best - start) < _SPACING and here > height(best) - _LEVEL
    return start if stays else best, True


def _peaks(height: Curve, grid: np.ndarray) -> list[int]:
    """The grid's peaks that could turn out to be the highest, from the lower end up."""
    values: list[float] = []
    for place in grid:
        values.append(height(place))
        if values[-1] < max(values) - _HOPELESS:
            break
    last = len(values) - 1 - (values[-1] == -math.inf)  # a climb into a failed fit is no peak
    peaks = [
        k
        for k in range(last)
        if (k == 0 or values[k] > values[k - 1])
        and values[k] >= values[k + 1]
        and values[k] > min(values[k + 1 : last + 1]) + 1e3 * _LEVEL
    ]
    top = max((values[k] for k in peaks), default=0.0)
    return [k for k in peaks if values[k] > top - 1]


def _climb(height: Curve, grid: np.ndarray, k: int) -> list[int]:
    """The peak that lies uphill of a place in the grid."""
    while True:
        higher = max(range(max(k - 1, 0), min(k + 2, len(grid))), key=lambda i: height(grid[i]))
        if height(grid[higher]) <= height(grid[k]):
            return [k] if k < len(grid) - 1 and math.isfinite(height(grid[k])) else []
        k = higher
