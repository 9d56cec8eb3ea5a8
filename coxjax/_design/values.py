"""The numbers that knots and scales are learnt from, held at once or read a run at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from coxjax._typing import Bools, Floats, Ints

Run: TypeAlias = tuple[Floats, Floats | None]  # values, and how often each counts (None for once)

_HISTOGRAM_BITS = 20
_MAGNITUDE = np.int64(2**63 - 1)


def ordered_bits(x: Floats) -> Ints:
    """Integers that are equal, and in order, exactly as the numbers are."""
    return _flip_negative((x + 0.0).view(np.int64))


def _flip_negative(bits: Ints) -> Ints:
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@dataclass(frozen=True)
class Values:
    """Every statistic is exact, and needs the memory of one run."""

    runs: Callable[[], Iterable[Run]]
    held: bool = False  # whether they are one run, in memory

    def where(self, keep: Callable[[Floats], Bools]) -> "Values":
        def runs() -> Iterator[Run]:
            for x, counts in self.runs():
                kept = keep(x)
                yield x[kept], None if counts is None else counts[kept]

        return Values(list(runs()).copy, held=True) if self.held else Values(runs)

    def between(self, low: float, high: float) -> "Values":
        return self.where(lambda x: (x >= low) & (x <= high))

    @cached_property
    def _extent(self) -> tuple[float, float, float]:
        low, high, count = np.inf, -np.inf, 0.0
        for x, counts in self.runs():
            low, high = x.min(initial=low), x.max(initial=high)
            count += len(x) if counts is None else counts.sum()
        return float(low), float(high), float(count)

    @property
    def low(self) -> float:
        return self._extent[0]

    @property
    def high(self) -> float:
        return self._extent[1]

    @property
    def count(self) -> float:
        return self._extent[2]

    def total(self, term: Callable[[Floats], Floats]) -> np.float64:
        sums = [(term(x) if n is None else n * term(x)).sum() for x, n in self.runs()]
        return np.float64(np.sum(sums))

    def mean(self, term: Callable[[Floats], Floats] = np.asarray) -> float:
        return float(self.total(term) / self.count)

    def variance(self) -> float:
        """With divisor n − 1."""
        with np.errstate(all="ignore"):
            mean = self.mean(lambda x: x - self.low)  # so that a constant has no variance at all
            squares = self.mean(lambda x: (x - self.low - mean) ** 2)
            return squares * self.count / max(self.count - 1, 1)

    def shares(self, values: Floats) -> Floats:
        """The share of the rows that hold each of a few values."""
        found = np.zeros(len(values))
        for x, counts in self.runs():
            found += [np.sum(x == v) if counts is None else counts[x == v].sum() for v in values]
        return found / self.count

    def different(self, enough: int) -> Floats:
        """The values that differ, in order: all of them, or at least `enough`."""
        seen = np.empty(0)
        for x, _ in self.runs():
            for part in np.split(x, [10 * enough]):  # the first few usually settle it
                seen = pd.unique(np.concatenate([seen, part]))
                if len(seen) >= enough:
                    return np.sort(seen)
        return np.sort(seen)

    def distinct(self, enough: int) -> int:
        """How many values differ, counted no further than `enough`."""
        return min(len(self.different(enough)), enough)

    def quantiles(self, shares: Floats, read: Callable[[Floats], Floats] = np.asarray) -> Floats:
        """R's default quantiles, each value repeated as often as it counts.

        They are rounded as R's are, since the last bit decides the group of a value at a cut.
        """
        place = 1 + shares * (self.count - 1)
        around = self.ranked(np.concatenate([np.floor(place), np.ceil(place)]) - 1)
        (low, high), part = np.split(read(around), 2), place % 1
        return np.where(low == high, low, (1 - part) * low + part * high)

    def ranked(self, places: Floats) -> Floats:
        """The values at these places, from 0, in sorted order."""
        if not self.held:
            return self._select(places) if len(places) else np.empty(0)
        ((x, counts),) = self.runs()
        if counts is None:
            return np.partition(x, places.astype(np.intp))[places.astype(np.intp)]
        order = np.argsort(x)
        ends = np.cumsum(counts[order])
        return np.asarray(x[order[np.searchsorted(ends, places, "right")]])

    def _select(self, places: Floats) -> Floats:
        """Radix selection: each pass counts the next bits of the values that share those found."""
        left, unknown = places.astype(float), 63
        negative = self.total(lambda x: (x < 0).astype(float)) if self.low < 0 else 0.0
        found = np.where(left < negative, -1, 0).astype(np.int64)
        left[left >= negative] -= negative
        while unknown:
            prefixes, own = np.unique(found, return_inverse=True)
            bits = min(unknown, _HISTOGRAM_BITS - len(prefixes).bit_length())
            histogram = np.zeros((len(prefixes), 1 << bits))
            for x, counts in self.runs():
                keys = ordered_bits(x)
                at = np.searchsorted(prefixes[:-1], keys >> unknown)
                shared = prefixes[at] == keys >> unknown
                digits = (keys[shared] >> (unknown - bits)) & ((1 << bits) - 1)
                cells = (at[shared] << bits) + digits
                np.add.at(histogram.reshape(-1), cells, 1.0 if counts is None else counts[shared])
            ends = np.cumsum(histogram, axis=1)
            for i, row in enumerate(own):
                digit = np.searchsorted(ends[row], left[i], "right")
                left[i] -= ends[row, digit] - histogram[row, digit]
                found[i] = (found[i] << bits) + digit
            unknown -= bits
        return _flip_negative(found).view(np.float64)
