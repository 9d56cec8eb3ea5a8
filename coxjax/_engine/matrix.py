"""Model matrices: X·b and X′r, computed where the backend has put the rows.

Values are held *by position* among the sorted rows, and padded with zeros. Each kind of matrix has
a pytree of its arrays on the devices, whose two pure methods any kernel may call.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._core.sums import add_at, take
from coxjax._design.matrix import Matrix
from coxjax._design.sample import Sample
from coxjax._engine.compiling import aligned_zeros, bucket, kernel, padded
from coxjax._engine.devices import Placement, current, double_precision
from coxjax._engine.rows import SortedRows
from coxjax._engine.threads import each
from coxjax._tables.factors import Groups
from coxjax._typing import Floats, Ints

_FOLD = 64
_CHUNK = 2**17  # values read at a time, so that they stay in cache


class Held(Protocol):
    """A matrix on the devices, with padded columns. Either argument may have a second axis."""

    @property
    def columns(self) -> int: ...
    def times(self, coef: Array) -> Array: ...
    def transposed(self, values: Array) -> Array: ...


@kernel()
def times(held: Held, coef: Array, offset: Array | None = None) -> Array:
    """X·coef, plus any offset."""
    return held.times(coef) if offset is None else held.times(coef) + offset


@kernel()
def transposed(held: Held, values: Array) -> Array:
    """X′·values."""
    return held.transposed(values)


class ModelMatrix(ABC):
    """What the engine needs of the columns of a model."""

    reach: Floats  # no value in a column is larger
    placement: Placement

    @property
    @abstractmethod
    def held(self) -> Held:
        """The arrays on the devices. They move there once."""

    @property
    @abstractmethod
    def length(self) -> int:
        """The number of positions, with the padding."""

    @property
    def width(self) -> int:
        return len(self.reach)

    @property
    def used(self) -> Ints:
        """Which of the held columns are not padding."""
        return np.arange(self.width)

    def widened(self, coef: Floats, count: int | None = None) -> Floats:
        """Coefficients as `held` takes them: one vector, or a matrix padded to `count` of them."""
        if count is None:
            wide = aligned_zeros((self.held.columns,))
            wide[self.used] = coef
        else:
            wide = aligned_zeros((self.held.columns, count))
            wide[self.used, : coef.shape[1]] = coef
        return wide

    @double_precision()
    def times(self, coef: Floats, count: int | None = None, offset: Array | None = None) -> Array:
        """X·coef by position, left on the devices. See `widened` for `count`."""
        return times(self.held, self.widened(coef, count), offset)

    @double_precision()
    def transposed(self, values: Floats | Array) -> Floats:
        """X′·values, for values by position."""
        return np.asarray(transposed(self.held, values))[self.used]

    def __getstate__(self) -> dict[str, Any]:
        """Without the devices' arrays, which JAX would read back in single precision."""
        return {k: v for k, v in vars(self).items() if k not in ("held", "held_offset")}


class _HeldDense(NamedTuple):
    x: Array

    @property
    def columns(self) -> int:
        return self.x.shape[1]

    def times(self, coef: Array) -> Array:
        return self.x @ coef

    def transposed(self, values: Array) -> Array:
        return (values.T @ self.x).T


@dataclass(eq=False)
class Dense(ModelMatrix):
    """The engine's one copy of the design, with the offset: centred, sorted and padded."""

    x: Floats
    offset: Floats
    has_offset: bool
    centres: Floats  # what was subtracted from x: one row for all the strata, or one for each
    offset_centre: float
    reach: Floats
    position: Ints  # the first of each of the sample's rows
    placement: Placement
    fixed: bool = True  # whether each of the sample's rows has one value in each column

    @cached_property
    def held(self) -> _HeldDense:
        return _HeldDense(self.placement.by_rows(self.x))

    @cached_property
    def held_offset(self) -> Array:
        return self.placement.by_rows(self.offset)

    @property
    def length(self) -> int:
        return len(self.x)

    def with_offset(self, extra: Floats) -> Self:
        """The same columns, with these values by position added to the offset."""
        other = copy(self)
        other.offset, other.has_offset = padded(self.offset, self.length), True
        other.offset[: len(extra)] += extra
        if "held" in vars(self):
            other.held = self.held
        return other


class _HeldIndicators(NamedTuple):
    codes: list[Array]
    like: Array  # empty, with a row for each column

    @property
    def columns(self) -> int:
        return len(self.like)

    def times(self, coef: Array) -> Array:
        first, *others = (take(coef, code) for code in self.codes)
        return sum(others, first)

    def transposed(self, values: Array) -> Array:
        sums = jnp.zeros((self.columns, *values.shape[1:]), values.dtype)
        for code in self.codes:
            sums = add_at(sums, code, values)
        return sums


class Indicators(ModelMatrix):
    """A column for each group of some partitions of the rows. It holds only their codes."""

    def __init__(self, partitions: Sequence[Groups], rows: SortedRows, beside: Dense) -> None:
        edges = np.cumsum([0] + [len(groups.labels) for groups in partitions]).tolist()
        self.spans = [slice(*pair) for pair in pairwise(edges)]  # of each partition's columns
        self.reach, self.placement = np.ones(edges[-1]), beside.placement
        self.codes = [
            padded(rows.place(groups.codes.astype(np.int32) + span.start), beside.length, np.int32)
            for groups, span in zip(partitions, self.spans, strict=True)
        ]

    @cached_property
    def held(self) -> _HeldIndicators:
        like = np.zeros((bucket(self.width, 256), 0))
        return _HeldIndicators(*self.placement.everywhere((self.codes, like)))

    @property
    def length(self) -> int:
        return len(self.codes[0])

    def sums(self, values: Floats | Array) -> Floats:
        """`transposed` of one vector, on the host, which for a single use spares a compilation."""
        return np.sum([np.bincount(code, values, self.width) for code in self.codes], axis=0)


class _HeldSideBySide(NamedTuple):
    left: Held
    right: Held

    @property
    def columns(self) -> int:
        return self.left.columns + self.right.columns

    def times(self, coef: Array) -> Array:
        edge = self.left.columns
        return self.left.times(coef[:edge]) + self.right.times(coef[edge:])

    def transposed(self, values: Array) -> Array:
        return jnp.concatenate([part.transposed(values) for part in self])


class SideBySide(ModelMatrix):
    """The columns of one matrix, and then those of another."""

    def __init__(self, left: ModelMatrix, right: ModelMatrix) -> None:
        self.left, self.right, self.placement = left, right, left.placement
        self.reach = np.append(left.reach, right.reach)

    @property
    def held(self) -> _HeldSideBySide:
        return _HeldSideBySide(self.left.held, self.right.held)

    @property
    def length(self) -> int:
        return self.left.length

    @cached_property
    def used(self) -> Ints:
        return np.append(self.left.used, self.left.held.columns + self.right.used)


def middle(values: Floats) -> Floats:
    """A median that is one of the values, so that constants and rare indicators centre to 0."""
    return np.partition(values, len(values) // 2, axis=0)[len(values) // 2]


def _centre(x: Matrix) -> Floats:
    n, run = x.shape[0], 128
    if n <= 8 * run:
        return middle(x.rows(0, n))
    starts = np.linspace(0, n - run, 8).astype(int)
    return middle(np.concatenate([x.rows(lo, lo + run) for lo in starts]))


def largest(chunk: Floats) -> Floats:
    """The largest magnitude in each column, leaving `chunk` spoilt."""
    np.abs(chunk, out=chunk)
    if (whole := len(chunk) // _FOLD * _FOLD) and chunk.size:  # NumPy is slow over short rows
        folded = chunk[:whole].reshape(-1, _FOLD * chunk.shape[1]).max(0)
        chunk = np.concatenate([folded.reshape(_FOLD, -1), chunk[whole:]])
    return chunk.max(0)


def spread_within(x: Floats, stratum: Ints, pairs: int) -> Floats:
    """Each column's largest step over about so many pairs of neighbours that share a stratum."""
    at = np.arange(0, len(stratum) - 1, max(len(stratum) // pairs, 1))
    at = at[stratum[at] == stratum[at + 1]]
    return np.abs(x[at] - x[at + 1]).max(0, initial=0)


def between_strata(spread: Floats, reach: Floats) -> Ints:
    """The columns that vary far more between strata than within them.

    Only the variation within strata tells, and it would be lost when such a column is squared.
    Variation as small as the column's own rounding is not real, and is left to be lost.
    """
    return np.flatnonzero((spread < 1e-2 * reach) & (spread > 1e-12 * reach))


def _centre_within_strata(x: Floats, stratum: Ints, reach: Floats) -> Floats:
    """Centre, in place, the columns that vary mostly between strata."""
    columns = between_strata(spread_within(x, stratum, 4096), reach)
    if not len(columns):
        return np.zeros((1, len(reach)))
    begins = np.flatnonzero(np.diff(stratum, prepend=-1))
    middles = (begins + np.append(begins[1:], len(stratum))) // 2
    centres = np.zeros((int(stratum[-1]) + 1, len(reach)))
    for j in columns:
        centres[stratum[begins], j] = x[middles, j]
        x[:, j] -= centres[stratum, j]
        reach[j] = np.abs(x[:, j]).max()
    return centres


def matrix_length(positions: int, placement: Placement) -> int:
    """One of a few padded lengths, so that few are compiled, which the devices can share evenly."""
    length = bucket(positions, 256, 8)
    return length + -length % len(placement.devices)


def sort_columns(
    sample: Sample, ordered: SortedRows, length: int, width: int, centred: bool = True
) -> Dense:
    """Read the design once, in order, and put each row straight into its sorted place."""
    n, p = sample.x.shape
    leaves = len(ordered.row) > n
    position = np.full(2 * n, -1) if leaves else np.empty(n, np.int64)
    position[ordered.row] = np.arange(len(ordered.row))
    x, centre = aligned_zeros((length, width)), _centre(sample.x) if centred else np.zeros(p)
    whole_row = np.dtype((np.void, 8 * width))  # moves a row as one item
    target = x.view(whole_row)[:, 0]
    step = max(_CHUNK // width // _FOLD, 1) * _FOLD
    centres_folded = np.tile(centre, _FOLD)

    def place(lo: int) -> Floats:
        hi = min(lo + step, n)
        chunk = np.zeros((hi - lo, width)) if width > p else np.empty((hi - lo, width))
        values = sample.x.rows(lo, hi)
        if width == p and values.flags.c_contiguous and hi - lo == step:
            folded = (-1, _FOLD * p)  # NumPy is slow over short rows
            np.subtract(values.reshape(folded), centres_folded, out=chunk.reshape(folded))
        else:
            np.subtract(values, centre, out=chunk[:, :p])
        rows = chunk.view(whole_row)[:, 0]
        target.put(position[lo:hi], rows, mode="clip")
        if leaves:
            again = position[n + lo : n + hi]
            keep = slice(None) if again.min() >= 0 else again >= 0
            target.put(again[keep], rows[keep], mode="clip")
        return largest(chunk)[:p]

    reach = np.max(each(place, range(0, n, step)), axis=0)
    centres = centre[None]
    if centred and sample.strata is not None:
        sizes = np.bincount(ordered.place(sample.strata.codes) if leaves else sample.strata.codes)
        stratum = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        centres = centres + _centre_within_strata(x[: len(stratum), :p], stratum, reach)
    offset, offset_centre = aligned_zeros((length,)), 0.0
    if sample.offset is not None:
        offset_centre = float(middle(sample.offset[:: max(n // 1024, 1)])) if centred else 0.0
        offset[: len(ordered.row)] = ordered.place(sample.offset) - offset_centre
    has_offset = sample.offset is not None
    return Dense(x, offset, has_offset, centres, offset_centre, reach, position[:n], current())
