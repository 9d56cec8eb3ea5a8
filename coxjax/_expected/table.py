"""A population's death rates, by age, calendar year and categories such as sex."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxjax import _display
from coxjax._typing import Floats

YEAR = 365.25  # days


@dataclass(frozen=True, repr=False, eq=False)
class RateTable(_display.Printable):
    """Death rates that are constant within cells of age, calendar year and any categories.

    Get one from `coxjax.datasets.rate_table` or `RateTable.from_life_table`. The last age and
    the last year are carried forward.
    """

    _rates: Floats  # per day: combinations of the categories (first slowest) × ages × years
    _ages: Floats  # where each cell begins, in years
    _years: Floats | None  # likewise; None if the rates do not change with the calendar
    _categories: tuple[tuple[str, tuple[Any, ...]], ...]  # each one's name and levels
    _on_birthday: bool  # whether the year advances on the birthday, and not on 1 January
    _credit: str = ""

    @staticmethod
    def from_life_table(
        data: Any,
        *,
        probability: str | None = None,
        rate: str | None = None,
        age: str = "age",
        year: str | None = None,
        by: str | Sequence[str] = (),
        span: str | None = None,
        year_changes: str = "birthday",
    ) -> "RateTable":
        """A rate table from a life table with a row for every combination of age, year and `by`.

        Args:
            probability: The column of probabilities of dying (qx), or else
            rate: the column of deaths per person-year (mx).
            age: The column of ages, in years, at which the rows begin.
            year: The column of calendar years in which the rows begin, if there is one.
            by: Columns of categories, such as sex.
            span: Whether a probability covers one "year" or the row's whole age "interval".
                Needed only if the ages are not one year apart.
            year_changes: A subject moves to the next year's rates on their "birthday", or in
                "january".
        """
        from coxjax._expected.table_reading import read_life_table

        parts = read_life_table(data, probability, rate, age, year, by, span, year_changes)
        return RateTable(*parts, year_changes == "birthday")

    @property
    def dimensions(self) -> tuple[str, ...]:
        """What must be known of a subject: the keys of `match=`."""
        calendar = () if self._years is None else ("year",)
        return ("age", *(name for name, _ in self._categories), *calendar)

    @property
    def table(self) -> pd.DataFrame:
        """A row per cell: its categories, first `age` and `year`, and `rate` per person-year."""
        axes: dict[str, Any] = {name: list(levels) for name, levels in self._categories}
        axes["age"] = self._ages
        if self._years is not None:
            axes["year"] = self._years.astype(np.int64)
        cells = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return cells.to_frame(index=False).assign(rate=self._rates.ravel() * YEAR)

    def _printout(self) -> _display.Printout:
        lines = [f"age: {self._ages[0]:g} to {self._ages[-1]:g} years; subjects' ages are in days"]
        lines += [f"{name}: {_display.listed(levels)}" for name, levels in self._categories]
        if self._years is not None:
            when = "the birthday" if self._on_birthday else "1 January"
            lines.append(
                f"year: {self._years[0]:g} to {self._years[-1]:g}, advancing on {when}; "
                "subjects' entries are dates"
            )
        title = f"Rate table of {_display.counted(self._rates.size, 'cell')}"
        return _display.Printout(title, [lines, [self._credit] if self._credit else []])
