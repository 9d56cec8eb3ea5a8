"""Reading the values of a saved model, none of which is trusted."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from coxjax._errors import DataError
from coxjax._typing import Bools, Floats, Ints

Word = TypeVar("Word", bound=str)

_LARGEST = 2**62


def damaged(cause: str) -> DataError:
    return DataError(f"The file is damaged: {cause}. Use another copy, or save the model again.")


class Fields:
    """A JSON object. Each getter checks a type and a shape, and names the field if they fail.

    A field that is null is the same as one left out. None in a shape stands for any length.
    """

    def __init__(self, record: object, place: str) -> None:
        if not isinstance(record, dict):
            raise damaged(f"`{place or 'header'}` is missing or not valid")
        self._record: dict[str, Any] = record
        self._place = place

    def _name(self, key: str) -> str:
        return f"{self._place}.{key}" if self._place else key

    def error(self, key: str) -> DataError:
        return damaged(f"`{self._name(key)}` is missing or not valid")

    def require(self, condition: object, key: str) -> None:
        if not condition:
            raise self.error(key)

    def has(self, key: str) -> bool:
        return self._record.get(key) is not None

    def _typed(self, key: str, *types: type) -> Any:
        value = self._record.get(key)
        self.require(type(value) in types, key)
        return value

    def text(self, key: str) -> str:
        return str(self._typed(key, str))

    def choice(self, key: str, words: Sequence[Word]) -> Word:
        self.require(self.text(key) in words, key)
        return words[words.index(self.text(key))]

    def flag(self, key: str) -> bool:
        return bool(self._typed(key, bool))

    def whole(self, key: str, low: int = 0, high: int = _LARGEST) -> int:
        value = int(self._typed(key, int))
        self.require(low <= value <= high, key)
        return value

    def number(self, key: str) -> float:
        value = self._typed(key, float, int)
        self.require(isinstance(value, float) or abs(value) <= _LARGEST, key)
        return float(value)

    def items(self, key: str, length: int | None = None) -> list[Any]:
        """A list whose entries the caller must check."""
        values: list[Any] = self._typed(key, list)
        self.require(length in (None, len(values)), key)
        return values

    def texts(self, key: str, length: int | None = None) -> tuple[str, ...]:
        values = self.items(key, length)
        self.require(all(type(value) is str for value in values), key)
        return tuple(values)

    def part(self, key: str) -> "Fields":
        return Fields(self._record.get(key), self._name(key))

    def parts(self, key: str, length: int | None = None) -> list["Fields"]:
        name = self._name(key)
        return [Fields(item, f"{name}[{i}]") for i, item in enumerate(self.items(key, length))]

    def _array(self, key: str, kind: str, shape: tuple[int | None, ...]) -> NDArray[Any]:
        values: NDArray[Any] = self._typed(key, np.ndarray)
        self.require(values.dtype.kind == kind and values.ndim == len(shape), key)
        self.require(all(n in (None, m) for n, m in zip(shape, values.shape, strict=True)), key)
        return values

    def floats(self, key: str, *shape: int | None, finite: bool = False) -> Floats:
        values = self._array(key, "f", shape)
        self.require(not finite or np.isfinite(values).all(), key)
        return values

    def ints(self, key: str, *shape: int | None, below: int = _LARGEST) -> Ints:
        """Whole numbers from 0 up to, but not including, `below`."""
        values = self._array(key, "i", shape)
        self.require(((values >= 0) & (values < below)).all(), key)
        return values

    def bools(self, key: str, *shape: int | None) -> Bools:
        return self._array(key, "b", shape)
