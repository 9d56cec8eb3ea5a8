"""Design matrices whose columns are made a run of rows at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coxjax._errors import DataError, rows_named
from coxjax._formulas.coding import Coding
from coxjax._formulas.evaluate import Scope
from coxjax._formulas.syntax import Node
from coxjax._tables.factors import known_codes
from coxjax._tables.snapshots import WatchedVectors, is_small
from coxjax._typing import Bools, Floats, Ints

_CHECK_CELLS = 1 << 20


class Matrix(Protocol):
    """A design matrix that is read a run of rows at a time, so it is never held twice."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def rows(self, lo: int, hi: int) -> Floats:
        """Rows `lo:hi`, in either memory order. May be a view of the input: never write to it."""


@dataclass(frozen=True)
class Numbers:
    """A numeric variable: a column or matrix of any dtype, or the input of a basis."""

    values: NDArray[Any]
    width: int = 1
    take: Ints | None = None  # the rows of `values` that are in use
    expand: Callable[[Floats], Floats] | None = None

    def rows(self, lo: int, hi: int) -> NDArray[Any]:
        values = self.values[lo:hi] if self.take is None else self.values[self.take[lo:hi]]
        if self.expand is not None:
            return self.expand(values)
        return values[:, None] if values.ndim == 1 else values


@dataclass(frozen=True)
class FactorColumns:
    """A factor, as one column for each of the levels `first`, `first + 1`, and so on."""

    codes: Ints
    first: int
    width: int

    def rows(self, lo: int, hi: int) -> NDArray[Any]:
        levels = np.arange(self.first, self.first + self.width)
        indicators: Bools = levels[:, None] == self.codes[lo:hi]
        return indicators.T


Part: TypeAlias = Numbers | FactorColumns


@dataclass(frozen=True)
class TermMatrix:
    """Each term is the row-wise product of its parts, the first part varying fastest."""

    shape: tuple[int, int]
    terms: tuple[tuple[Part, ...], ...]
    blank: Bools | None = None  # rows that read as NaN

    def rows(self, lo: int, hi: int) -> Floats:
        lo, hi, _ = slice(lo, hi).indices(self.shape[0])
        n = max(hi - lo, 0)
        out = np.empty((n, self.shape[1]), order="F")
        at = 0
        with np.errstate(all="ignore"):  # blank rows may hold anything
            for first, *others in self.terms:
                block = first.rows(lo, hi)
                for part in others:
                    pairs = part.rows(lo, hi).T[:, None], block.T[None]
                    width = part.width * block.shape[1]
                    block = np.multiply(*pairs, dtype=np.float64).reshape(width, n).T
                out[:, at : at + block.shape[1]] = block
                at += block.shape[1]
        if self.blank is not None:
            out[self.blank[lo:hi]] = np.nan
        return out


@dataclass(frozen=True)
class ArrayMatrix:
    """A matrix that the caller already holds. Runs of float64 rows are views of it."""

    values: NDArray[Any]
    take: Ints | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values if self.take is None else self.take), self.values.shape[1]

    def rows(self, lo: int, hi: int) -> Floats:
        values = self.values[lo:hi] if self.take is None else self.values[self.take[lo:hi]]
        return np.asarray(values, dtype=np.float64)


def build_matrix(coding: Coding, scope: Scope, blank: Bools | None = None) -> TermMatrix:
    """The design matrix over the scope's rows, checked to be finite outside the `blank` ones."""
    numbers: dict[str, Numbers] = {}
    codes: dict[str, Ints] = {}
    for node in {node.text: node for term in coding.terms for node, _ in term}.values():
        if node.text in coding.levels:
            column, levels = scope.checked(node, blank), coding.levels[node.text]
            codes[node.text] = known_codes(column, levels, node.label, scope.index, blank)
        else:
            numbers[node.text] = _numbers(node, coding.width(node, 0), scope, blank)

    def part(node: Node, skipped: int) -> Part:
        if node.text in numbers:
            return numbers[node.text]
        return FactorColumns(codes[node.text], skipped, coding.width(node, skipped))

    terms = tuple(tuple(part(*variable) for variable in term) for term in coding.terms)
    for label, parts in zip(coding.labels(), terms, strict=True):
        _refuse_overflow(label, [p for p in parts if isinstance(p, Numbers)], scope.index, blank)
    return TermMatrix((len(scope.index), sum(coding.widths())), terms, blank)


def _numbers(node: Node, width: int, scope: Scope, blank: Bools | None) -> Numbers:
    if node.calls("tt"):
        return Numbers(np.broadcast_to(np.nan, len(scope.index)))
    whole = scope.in_place(node)
    if whole is not None:
        if not whole.finite:
            bad = np.isinf(whole.values)
            bad = bad if scope.rows is None else bad[scope.rows]
            scope.refuse_undefined(node, bad if blank is None else bad & ~blank)
        return Numbers(whole.values, take=scope.rows)
    column = scope.checked(node, blank)
    if column.kind != "basis":
        return Numbers(column.floats(node.label))
    if len(column.levels) != width:
        raise DataError(f"`{node.label}` gives {len(column.levels)} columns; the fit had {width}.")
    return Numbers(column.values, width, expand=column.expand)


def _refuse_overflow(
    label: str, parts: Sequence[Numbers], index: pd.Index, blank: Bools | None
) -> None:
    """Finite inputs can still overflow in a product or a power. Their extremes show whether."""
    if not len(index) or (len(parts) < 2 and all(part.expand is None for part in parts)):
        return
    bound = 1.0
    with np.errstate(all="ignore"):
        for part in parts:
            ends = np.array([f.reduce(part.values, axis=None) for f in (np.fmin, np.fmax)], float)
            bound *= np.abs(ends if part.expand is None else part.expand(ends)).max()
    if bound < 1e300:
        return
    matrix = TermMatrix((len(index), math.prod(part.width for part in parts)), (tuple(parts),))
    step = _CHECK_CELLS // matrix.shape[1]
    runs = (matrix.rows(lo, lo + step) for lo in range(0, len(index), step))
    bad = np.concatenate([~np.isfinite(run).all(axis=1) for run in runs])
    bad = bad if blank is None else bad & ~blank
    if bad.any():
        raise DataError(f"`{label}` overflows in {rows_named(index, bad)}. Rescale its columns.")


def kept_matrix(x: Matrix) -> Matrix:
    """A formula's design that has the values of now, or else refuses to be read."""
    if is_small(*x.shape):
        return ArrayMatrix(np.array(x.rows(0, x.shape[0])))
    assert isinstance(x, TermMatrix)
    shared = [part.values for term in x.terms for part in term if isinstance(part, Numbers)]
    vectors = [vector for values in shared for vector in np.atleast_2d(values.T)]
    return _WatchedMatrix(x, x.shape, WatchedVectors(vectors, x.shape))


@dataclass(frozen=True)
class _WatchedMatrix:
    matrix: Matrix
    shape: tuple[int, int]
    variables: WatchedVectors

    def rows(self, lo: int, hi: int) -> Floats:
        # Every pass begins at the first row.
        if not lo and not self.variables.unchanged():
            raise DataError(
                "The covariates have been overwritten since the fit, which shares large data "
                "instead of copying it. Fit again, or fit a copy of the data."
            )
        return self.matrix.rows(lo, hi)
