"""Which rows make up each curve from a Cox fit, and over which of the data's times."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax._curves.cox_rows import Rows, per_row
from coxjax._errors import DataError, listing, rows_named
from coxjax._inference.hazard import entries_through
from coxjax._inference.times import tied
from coxjax._tables.factors import as_factor
from coxjax._typing import Bools, Floats, Ints


class Grid(NamedTuple):
    """The times at which the fitted rows end, by stratum and then rising."""

    stratum: Ints
    time: Floats


@dataclass(frozen=True)
class Grouping:
    """Curve k is made of the rows `order[bounds[k]:bounds[k + 1]]`, from early to late."""

    labels: pd.Index
    order: Ints
    bounds: Ints

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Combine the rows' values within each curve."""
        return np.asarray(operation.reduceat(values[self.order], self.bounds[:-1]))


def by_row(index: pd.Index) -> Grouping:
    """A curve for each row, under its label, or under its position if labels repeat."""
    labels = index.to_flat_index().rename(None) if index.is_unique else pd.RangeIndex(len(index))
    return Grouping(labels, np.arange(len(index)), np.arange(len(index) + 1))


def by_path(newdata: object, rows: Rows, id: object) -> Grouping:
    """A curve for each value of `id`, in sorted order."""
    assert rows.start is not None and rows.stop is not None
    name, column = per_row(newdata, rows.index, id, "id")
    factor = as_factor(column, name)
    if (undefined := factor.undefined()).any():
        raise DataError(
            f"`{name}` is missing or infinite in {rows_named(rows.index, undefined)}. "
            "Say which path each row belongs to."
        )
    codes, labels = factor.values, factor.levels
    order = np.lexsort((rows.start, codes))
    known = order[~np.isnan(rows.eta[order])]
    earlier, later = known[:-1], known[1:]
    same = codes[earlier] == codes[later]
    overlaps = np.zeros(len(codes), bool)
    if len(known):
        start, stop = np.split(tied(np.concatenate([rows.start[known], rows.stop[known]])), 2)
        overlaps[later] = same & (start[1:] < stop[:-1])
    if overlaps.any():
        raise DataError(
            f"The intervals of `{name}` {listing(labels[np.unique(codes[overlaps])])} overlap, in "
            f"{rows_named(rows.index, overlaps)}. A path has one row at any time: correct the "
            "times, or give each path its own id."
        )
    given = np.broadcast_to(0.0 if rows.given is None else rows.given, len(codes))
    if (same & (given[earlier] != given[later])).any():
        raise DataError(f"`given` varies within a value of `{name}`. Give each path one time.")
    return Grouping(labels, order, np.searchsorted(codes[order], np.arange(len(labels) + 1)))


def begins(rows: Rows) -> Floats | None:
    """When each row starts to count, unless that is from the outset."""
    if rows.start is not None:
        return rows.start if rows.given is None else np.maximum(rows.start, rows.given)
    return None if rows.given is None else np.broadcast_to(rows.given, len(rows.eta))


def ranges(grid: Grid, span: tuple[float, float], rows: Rows) -> tuple[Ints, Ints]:
    """The positions `lo:hi` in the grid at which each row holds."""

    def through(times: Floats | None, otherwise: Ints) -> Ints:
        if times is None:
            return np.searchsorted(grid.stratum, otherwise)
        return entries_through(grid, span, rows.stratum, np.nan_to_num(times))

    lo = through(begins(rows), rows.stratum)
    return lo, np.maximum(through(rows.stop, rows.stratum + 1), lo)


def blank(grouping: Grouping, unknown: Bools, lo: Ints, hi: Ints) -> tuple[Ints, Ints]:
    """The ranges in the order of the curves, with a single entry for each unknown curve."""
    kept = ~unknown.repeat(np.diff(grouping.bounds))
    lo, hi = lo[grouping.order] * kept, hi[grouping.order] * kept
    hi[grouping.bounds[:-1][unknown]] = 1
    return lo, hi
