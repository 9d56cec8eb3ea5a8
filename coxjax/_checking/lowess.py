"""The weighted mean of residuals along a covariate."""

import numpy as np

from coxjax._typing import Floats

_BINS = 2000
_POINTS = 150
_FEWEST_VALUES = 4  # that a window spans


def lowess(x: Floats, y: Floats, weight: Floats, span: float) -> tuple[Floats, Floats]:
    """Local lines with tricube weights, at some of the values of x, in rising order.

    Each window holds the nearest `span` of the weight. There are no robust iterations: under heavy
    censoring they would discard the events as outliers.
    """
    x, y, weight = condensed(x, y, weight)
    by_rank = np.linspace(0, len(x) - 1, _POINTS).round().astype(int)
    at = x[np.union1d(by_rank, np.searchsorted(x[:-1], np.linspace(x[0], x[-1], _POINTS)))]
    offset = x - at[:, None]
    u = offset / _reach(np.abs(offset), weight, span)[:, None]
    near = weight * (1 - np.minimum(np.abs(u), 1) ** 3) ** 3
    near /= near.sum(axis=1, keepdims=True)
    centre = (near * u).sum(axis=1)
    u = np.where(near > 0, u - centre[:, None], 0)
    spread = (near * u**2).sum(axis=1)
    slope = (near * u) @ y / np.where(spread > 0, spread, np.inf)
    return at, near @ y - slope * centre


def condensed(x: Floats, y: Floats, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """The distinct values of x, each with its mean of y and its weight.

    Very many values are pooled in bins that are narrow both in rank and in x.
    """
    values = np.unique(x)
    edges = values
    if len(values) > 2 * _BINS:
        by_rank = values[:: len(values) // _BINS]
        edges = np.union1d(by_rank, np.linspace(values[0], values[-1], _BINS))
    bins = np.searchsorted(edges, x, side="right") - 1
    total = np.bincount(bins, weight, len(edges))
    used = total > 0
    beyond, mean = (
        np.bincount(bins, weight * v, len(edges))[used] / total[used] for v in (x - edges[bins], y)
    )
    return edges[used] + beyond, mean, total[used].astype(np.float64)


def _reach(distance: Floats, weight: Floats, span: float) -> Floats:
    """The half-width of each window.

    No value counts for more than a quarter of one. Otherwise a heap, such as a dose of 0, would
    fill the windows of its neighbours, and the smooth would run through their single points.
    """
    counted = weight / weight.sum()
    for _ in range(50):
        counted = np.minimum(counted, span / _FEWEST_VALUES)
        counted /= counted.sum()
    order = np.argsort(distance, axis=1, kind="stable")
    last = (np.cumsum(counted[order], axis=1) < span - 1e-9).sum(axis=1)
    last = np.minimum(np.maximum(last, _FEWEST_VALUES - 1), len(weight) - 1)
    rows = np.arange(len(distance))
    return np.asarray(distance[rows, order[rows, last]])
