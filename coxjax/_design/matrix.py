"""Design matrices whose columns are made a run of rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from coxjax._typing import Bools, Floats, Ints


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
class Indicators:
    """A factor, as one column for each of the levels `first`, `first + 1`, and so on."""

    codes: Ints
    first: int
    width: int

    def rows(self, lo: int, hi: int) -> NDArray[Any]:
        levels = np.arange(self.first, self.first + self.width)
        indicators: Bools = levels[:, None] == self.codes[lo:hi]
        return indicators.T


Part: TypeAlias = Numbers | Indicators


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
