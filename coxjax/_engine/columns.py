"""A model matrix of very many columns, of which a search works on a growing few."""

from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from coxjax._engine.compiling import aligned_zeros, bucket, kernel, padded
from coxjax._engine.likelihood import Expansion, Layout
from coxjax._engine.matrix import ModelMatrix
from coxjax._engine.threads import each
from coxjax._typing import Floats, Ints

_PANEL = 256  # columns multiplied at a time


class _HeldColumns(NamedTuple):
    x: Array  # by position

    @property
    def columns(self) -> int:
        return self.x.shape[1]

    def times(self, coef: Array) -> Array:
        return self.x @ coef

    def transposed(self, values: Array) -> Array:
        return (values.T @ self.x).T


@kernel()
def _chosen(held: _HeldColumns, columns: Array) -> _HeldColumns:
    return _HeldColumns(held.x[:, columns])


class ColumnMajor(ModelMatrix):
    """`x` has a row for each column, over the sample's rows. Call the methods in float64.

    An accelerator, or several devices, get it once, sorted by position, and only the results of
    products come back. One CPU device shares the host's memory, so there BLAS multiplies `x` as it
    is: that needs no compilation, no padding, and no second copy of a row that leaves the risk set.
    """

    def __init__(self, x: Floats, reach: Floats, layout: Layout) -> None:
        self.x = self._room = x
        self.reach, self.placement, self._dense = reach, layout.matrix.placement, layout.matrix
        self._row = layout.rows.row % x.shape[1]
        self._leaving = np.flatnonzero(layout.rows.row >= x.shape[1])
        self._on_host = not (self.placement.accelerator or self.placement.several)

    @cached_property
    def held(self) -> _HeldColumns:
        return _HeldColumns(self.placement.by_rows(self._placed(self.x.T)))

    @property
    def length(self) -> int:
        return self._dense.length

    def chosen(self, columns: Ints, earlier: Self | None = None) -> Self:
        """A matrix of these columns. It takes the place of an `earlier` choice of their first."""
        other, count = copy(self), len(columns)
        known = 0 if earlier is None else earlier.width
        room: Floats = self.x[:0] if earlier is None else earlier._room
        if count > len(room):
            filled, room = room[:known], np.empty((min(4 * count, self.width), self.x.shape[1]))
            room[:known] = filled
        self.x.take(columns[known:], axis=0, out=room[known:count], mode="clip")
        other.x, other._room, other.reach = room[:count], room, self.reach[columns]
        if not self._on_host:
            other.held = _chosen(self.held, padded(columns, min(bucket(count, 32), self.width)))
        return other

    def times(  # type: ignore[override]
        self, coef: Floats, count: int | None = None, offset: Array | None = None
    ) -> Floats | Array:
        if count is not None or not self._on_host:
            return super().times(coef, count, offset)
        eta = self._placed(coef @ self.x)
        return eta if offset is None else np.add(eta, np.asarray(offset), out=eta)

    def transposed(self, values: Floats | Array) -> Floats:
        return self.x @ self._by_row(values) if self._on_host else super().transposed(values)

    def information(self, expansion: Expansion, known: Floats) -> Floats:
        """X′HX, given that of the first columns."""
        first, width = len(known), self.width
        whole = np.empty((width, width))
        whole[:first, :first] = known
        for lo in range(first, width, _PANEL):
            hi = min(lo + _PANEL, width)
            if self._on_host:
                panel: Floats = self._images(expansion, self.x[lo:hi]) @ self.x[:hi].T
            else:
                panel = expansion.between(self, np.eye(width, hi - lo, -lo))[:hi].T
            whole[lo:hi, :hi], whole[:hi, lo:hi] = panel, panel.T
        return whole

    def _images(self, expansion: Expansion, vectors: Floats) -> Floats:
        """H times each row of `vectors`."""
        count, rows = vectors.shape
        width = 32 if rows <= 2**16 else 4  # one shape, so that it compiles once
        images = np.empty((count, rows))

        def multiply(lo: int) -> None:
            batch, size = np.zeros((rows, width)), min(width, count - lo)
            batch[:, :size] = vectors[lo : lo + size].T
            images[lo : lo + size] = self._by_row(expansion.times(self._placed(batch)))[:, :size].T

        each(multiply, range(0, count, width))
        return images

    def _placed(self, values: Floats) -> Floats:
        """The values of the sample's rows, by position."""
        placed = aligned_zeros((self.length, *values.shape[1:]))
        values.take(self._row, axis=0, out=placed[: len(self._row)], mode="clip")
        return placed

    def _by_row(self, values: Floats | Array) -> Floats:
        """For each of the sample's rows, the sum of the values at its positions."""
        given = np.asarray(values)
        sums = given.take(self._dense.position, axis=0)
        if len(self._leaving):
            sums[self._row[self._leaving]] += given[self._leaving]
        return sums
