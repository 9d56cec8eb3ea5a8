"""A function call in a formula, as the function sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from coxjax._design.column import Column
from coxjax._design.syntax import Node
from coxjax._design.values import Values
from coxjax._errors import DataError, FormulaError
from coxjax._typing import Floats

State = TypeVar("State")

# Marks what is learnt before incomplete rows are dropped: a level's number or label, or a median,
# must not shift because another column has gaps.
NUMBERING = "levels of "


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
        if self[name].constant:
            return Values(lambda: [(x, None)], held=True)
        if self.everywhere is None:
            return Values(lambda: [(x, self.frequencies)], held=True)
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
