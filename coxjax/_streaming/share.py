"""The processes that share a fit, as seen from one of them."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from coxjax._typing import Floats, Ints

T = TypeVar("T")

_ROUND = 2**22  # values that one round of `deal` brings to a member


class Team:
    """A process on its own. `distributed.joined` gives a team of several.

    All members must make the same exchanges in the same order, and from one thread.
    """

    rank = 0
    size = 1

    def collect(self, value: T) -> list[T]:
        """Every member's value, in order of rank.

        A value is a small array, number or string, or a tuple of them. Lengths may differ.
        """
        return [value]

    def gather(self, values: ArrayLike) -> np.ndarray:
        """Every member's array, of one shape, along a new first axis."""
        return np.stack(self.collect(np.asarray(values)))

    def total(self, values: ArrayLike) -> np.ndarray:
        """The sum over the members. All add in one order, so all get the same bits."""
        return np.asarray(self.gather(values).sum(0))

    def in_turn(self, work: Callable[[int], Floats | None], count: int) -> Iterator[Floats | None]:
        """`work` of each number below `count`, in order. The members take one each per round."""
        for first in range(0, count, self.size):
            own = work(first + self.rank) if first + self.rank < count else None
            results = self.collect((own is not None, np.empty(0) if own is None else own))
            yield from (result if found else None for found, result in results[: count - first])

    def deal(self, batches: Iterable[tuple[Ints, Floats]]) -> Iterator[tuple[Ints, Floats]]:
        """Pass (keys, rows of values) round, so that all rows with one key reach one member."""
        pieces = (
            (keys[lo : lo + step], values[lo : lo + step])
            for keys, values in batches
            for step in [max(_ROUND // self.size // (values.shape[1] + 1), 1)]
            for lo in range(0, len(keys), step)
        )
        nothing = np.zeros(0, np.int64), np.zeros((0, 0))
        while offered := [o for o in self.collect(next(pieces, nothing)) if len(o[0])]:
            keys, values = map(np.concatenate, zip(*offered, strict=True))
            scrambled = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
            mine = scrambled % np.uint64(self.size) == self.rank
            if mine.any():
                yield keys[mine], values[mine]


ALONE = Team()
