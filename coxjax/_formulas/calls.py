"""A call in a formula as its function sees it, and the statistics that a fit learns from a column.

Knots, scales and statistics such as median(age) are learnt once, from values that are held at once
or read a run at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax._errors import DataError, FormulaError
from coxjax._formulas.syntax import Node
from coxjax._tables.columns import Column, as_written
from coxjax._typing import Bools, Floats, Ints

CountedValues: TypeAlias = tuple[Floats, Floats | None]  # with how often each counts (None: once)

_HISTOGRAM_BITS = 20
_MAGNITUDE = np.int64(2**63 - 1)
State = TypeVar("State")
# Marks what is learnt before incomplete rows are dropped: a level's number or label, or a median,
# must not shift because another column has gaps.
NUMBERING = "levels of "


def ordered_bits(x: Floats) -> Ints:
    """Integers that are equal, and in order, exactly as the numbers are."""
    return _flip_negative((x + 0.0).view(np.int64))


def _flip_negative(bits: Ints) -> Ints:
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@dataclass(frozen=True)
class Values:
    """Every statistic is exact, and needs the memory of one run."""

    runs: Callable[[], Iterable[CountedValues]]
    held: bool = False  # whether they are one run, in memory

    def where(self, keep: Callable[[Floats], Bools]) -> "Values":
        def runs() -> Iterator[CountedValues]:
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


@dataclass(frozen=True)
class Call:
    """Evaluated arguments by parameter name, and what the fit learnt about this call."""

    node: Node
    arguments: dict[str, Column]
    labels: dict[str, str]
    learnt: dict[str, Any]
    learning: bool
    frequencies: Floats | None = None  # of the rows, while learning
    # Where the rows are only some of the data: the values of an argument over all of it.
    everywhere: Callable[[str], Values] | None = None

    def __contains__(self, name: str) -> bool:
        return name in self.arguments

    def __getitem__(self, name: str) -> Column:
        if name not in self:
            raise self.error(f"needs the argument `{name}`")
        return self.arguments[name]

    def error(self, problem: str) -> FormulaError:
        return FormulaError(f"`{self.node.text}` {problem}.")

    def data_error(self, problem: str) -> DataError:
        return DataError(f"`{self.node.text}` {problem}.")

    def check_finite(self, values: ArrayLike) -> None:
        if not np.isfinite(values).all():
            raise self.data_error("has values too large to compute with. Rescale them")

    def learn(self, compute: Callable[[], State], mark: str = "") -> State:
        """Knots, scales or levels: computed when fitting, as plain data, and recalled after."""
        key = mark + self.node.text
        if self.learning and key not in self.learnt:
            self.learnt[key] = compute()
        state: State = self.learnt[key]
        return state

    @property
    def unnamed(self) -> list[str]:
        """The keys of the arguments that a function with any number of them was given."""
        keys = [key for key in self.arguments if key.isdigit()]
        if not keys:
            raise self.error("needs one or more columns")
        return keys

    def per_row(self, name: str) -> Column:
        if self[name].constant:
            raise self.error(f"needs a column for `{name}`")
        return self[name]

    def floats(self, name: str) -> Floats:
        return self[name].floats(self.labels[name])

    def all_values(self, name: str) -> Values:
        """The values of an argument over all the data, with NaN for those that are missing."""
        x = self.floats(name)
        if self[name].constant or self.everywhere is None:
            counts = None if self[name].constant else self.frequencies
            return Values(lambda: [(x, counts)], held=True)
        return self.everywhere(name)

    def values(self, name: str) -> Values:
        """The finite values of an argument, over all the data."""
        return self.all_values(name).where(np.isfinite)

    def observed(self) -> Values:
        """The values of `x`, which knots and scales are learnt from."""
        x = self.values("x")
        if not x.low < x.high:
            raise self.data_error("needs at least two different finite values")
        return x

    def constants(self, name: str) -> list[Any]:
        column = self[name]
        if not column.constant or column.kind == "basis" or column.undefined().any():
            raise self.error(f"needs fixed values without NA for `{name}`")
        if column.kind == "logical":
            return [bool(value) for value in column.values]
        return list((column.levels[column.values] if column.coded else column.values).tolist())

    def numbers(self, name: str, *, infinite: bool = False) -> list[float]:
        values = self.constants(name)
        if self[name].kind != "number" or not (infinite or np.isfinite(values).all()):
            raise self.error(f"needs finite numbers for `{name}`")
        return values

    def number(self, name: str) -> float:
        values = self.numbers(name)
        if len(values) != 1:
            raise self.error(f"needs one number for `{name}`")
        return values[0]

    def text(self, name: str, default: str) -> str:
        values = self.constants(name) if name in self else [default]
        if len(values) != 1 or not isinstance(values[0], str):
            raise self.error(f"needs text in quotes for `{name}`")
        return values[0]

    def choice(self, name: str, words: Sequence[str]) -> str:
        """One of some words, which as in R may be cut short."""
        given = self.constants(name) if self[name].kind == "text" else []
        found = [word for word in words if len(given) == 1 and word.startswith(given[0])]
        if len(found) != 1:
            listed = ", ".join(f'"{word}"' for word in words)
            raise self.error(f"needs one of {listed} for `{name}`")
        return found[0]

    def whole(self, name: str, default: int, low: int, high: int) -> int:
        values = self.numbers(name) if name in self else [default]
        if len(values) != 1 or values[0] % 1 or not low <= values[0] <= high:
            raise self.error(f"needs a whole number from {low} to {high} for `{name}`")
        return int(values[0])

    def flag(self, name: str, default: bool) -> bool:
        values = self.constants(name) if name in self else [default]
        if values not in ([True], [False]):
            raise self.error(f"needs TRUE or FALSE for `{name}`")
        return bool(values[0])


@dataclass(frozen=True)
class Function:
    """An entry of the whitelist. Without `parameters` it takes any number of unnamed arguments."""

    apply: Callable[[Call], Column]
    parameters: tuple[str, ...] = ()
    variadic: bool = False  # takes unnamed arguments, and its `parameters` only by name


def statistic_key(node: Node) -> str:
    """As in R, a statistic is taken before incomplete rows go, unless its values then change."""
    rescaled = any(part.calls("scale", "cut") for part in node.walk())
    return node.text if rescaled else NUMBERING + node.text


def fixed_numbers(values: ArrayLike) -> Column:
    return Column("number", np.array(values, np.float64), constant=True)


def _statistic(compute: Callable[[Call, Values], ArrayLike], call: Call) -> Column:
    def learn() -> list[float]:
        if call.node.value in ("min", "max") and len(call.node.unnamed) > 1:
            raise call.error(
                f"takes one column. For a value in each row, write p{call.node.value}()"
            )
        every = call.all_values("x")
        if not call.flag("na.rm", False) and every.total(np.isnan):
            raise call.data_error(
                f"has no value, as `{call.labels['x']}` is missing in some rows. Add na.rm = TRUE"
            )
        x = every.where(lambda values: ~np.isnan(values))
        found = np.atleast_1d(compute(call, x) if x.count else np.nan)
        if np.isnan(found).any():
            raise call.data_error(f"has no value, as `{call.labels['x']}` has too few finite ones")
        return [float(value) for value in found]

    return fixed_numbers(call.learn(learn, statistic_key(call.node).removesuffix(call.node.text)))


def _read(call: Call, values: ArrayLike) -> Floats:
    """Values of `x`, so that a cut at one of them suits new data of either precision."""
    return as_written(np.asarray(values)) if call["x"].single else np.asarray(values)


def _at(shares: ArrayLike, call: Call, x: Values) -> Floats:
    return x.quantiles(np.asarray(shares), partial(_read, call))


def _quantile(call: Call, x: Values) -> Floats:
    call.flag("names", True)  # the values have none either way
    if call.whole("type", 7, 1, 9) != 7:
        raise call.error("has only R's default, type = 7. For another, write out the numbers")
    shares = np.array(call.numbers("probs") if "probs" in call else [0, 0.25, 0.5, 0.75, 1])
    if not (np.abs(shares - 0.5) <= 0.5 + 1e-14).all():
        raise call.error("needs `probs` from 0 to 1")
    return _at(shares.clip(0, 1), call, x)


def _mean(call: Call, x: Values) -> float:
    rough = x.mean()
    return rough + x.mean(lambda values: values - rough)  # a value at the mean is not above it


def _variance(call: Call, x: Values) -> float:
    return x.variance() if x.count > 1 else np.nan


def _statistic_of(compute: Callable[[Call, Values], ArrayLike], *parameters: str) -> Function:
    return Function(partial(_statistic, compute), parameters or ("x", "na.rm"))


STATISTICS = {
    "median": _statistic_of(partial(_at, [0.5])),
    "quantile": _statistic_of(_quantile, "x", "probs", "na.rm", "names", "type"),
    "IQR": _statistic_of(lambda call, x: np.diff(_at([0.25, 0.75], call, x))),
    "mean": _statistic_of(_mean),
    "var": _statistic_of(_variance),
    "sd": _statistic_of(lambda call, x: np.sqrt(_variance(call, x))),
    "min": _statistic_of(lambda call, x: _read(call, [x.low])),
    "max": _statistic_of(lambda call, x: _read(call, [x.high])),
    "range": _statistic_of(lambda call, x: _read(call, [x.low, x.high])),
}
