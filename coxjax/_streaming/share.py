"""The processes that share a fit, as seen from one of them."""

from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

T = TypeVar("T")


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

    def part(self, count: int) -> range:
        """This member's run of `count` items."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)


ALONE = Team()
