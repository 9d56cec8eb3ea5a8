"""Follow-up as (start, stop] rows, and what happens to their columns when a row is cut."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from coxjax._histories.clock import Clock
from coxjax._inference.times import ranked
from coxjax._typing import Floats, Ints

_DIRECT_RANGE = 2**24  # whole numbers this close together serve as their own ranks


@dataclass(frozen=True)
class Rows:
    """Rows that do not overlap, in order of subject and then time."""

    clock: Clock
    id: str | None  # None if every input row was a subject of its own
    ids: pd.Index
    subject: Ints  # positions in `ids`
    start: Floats
    stop: Floats
    columns: pd.DataFrame  # all but the two times
    events: Mapping[str, Any]  # the columns that describe a row's end, each with its "no event"
    names: tuple[str, str]  # of the two times in the output
    entry: str | None  # the input column that gave the starts
    moved: bool = False  # whether the times count from another origin than the columns do

    @property
    def taken(self) -> list[Any]:
        return [*self.columns, *self.names]

    def entries(self) -> Floats:
        """Each subject's first start."""
        return self.start[np.diff(self.subject, prepend=-1) > 0]

    def cut(self, parent: Ints, start: Floats) -> "Rows":
        """Pieces of the rows `parent`, which begin at `start`. An event stays with the last."""
        last = np.append(parent[1:] != parent[:-1], True)
        stop = np.where(last, self.stop[parent], np.roll(start, -1))
        columns = self.columns.take(parent)
        columns.index = pd.RangeIndex(len(parent))
        for name, censored in self.events.items():
            status = self.columns[name]
            # An unknown status stays unknown throughout, so that a fit drops what it did before.
            keep = last | status.isna().to_numpy()[parent]
            columns[name] = gathered(status, np.where(keep, parent, -1), censored, "censored")
        return replace(self, subject=self.subject[parent], start=start, stop=stop, columns=columns)

    def adding(self, new: Mapping[str, Any]) -> "Rows":
        columns = self.columns.copy(deep=False)
        for name, values in new.items():
            columns[name] = values
        return replace(self, columns=columns)

    def frame(self) -> pd.DataFrame:
        """A new table: the id, the times, then the other columns."""
        table = self.columns.copy()
        lead = int(self.id is not None)
        table.insert(lead, self.names[0], self.clock.write(self.start))
        table.insert(lead + 1, self.names[1], self.clock.write(self.stop))
        return table


def ranks(*times: Floats) -> list[Ints]:
    """Integers from 0 in the order of the times, equal where a fit would tie the times."""
    joined = np.concatenate(times)
    low = joined.min()
    if joined.max() - low < _DIRECT_RANGE and (np.floor(joined) == joined).all():
        rank = (joined - low).astype(np.int64)
    else:
        rank = ranked(joined)[1]
    return np.split(rank, np.cumsum([len(part) for part in times[:-1]]))


def gathered(values: pd.Series, positions: Ints, fill: Any, option: str) -> pd.Series:
    """The values at some positions, with `fill` at position -1, in their dtype if it allows."""
    if fill is None or (pd.api.types.is_scalar(fill) and pd.isna(fill)):
        if values.dtype == bool and (positions < 0).any():
            values = values.astype("boolean")
        return pd.Series(values.array.take(positions, allow_fill=True))
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if fill not in dtype.categories:
            values = values.cat.set_categories([fill, *dtype.categories])
    elif not pd.api.types.is_scalar(fill) or not alike(values, pd.Series([fill])):
        raise ValueError(f"{option} must be a value like those of `{values.name}`, not {fill!r}.")
    try:
        extra = pd.Series([fill]).astype(values.dtype)
        fits = bool(extra.iloc[0] == fill)
    except (TypeError, ValueError):
        fits = False
    extra = extra if fits else pd.Series([fill])
    pool = pd.concat([values, extra], ignore_index=True) if len(values) else extra
    return pd.Series(pool.array.take(positions))


def _family(values: pd.Series) -> type | None:
    """Text, numbers or something else, by the first known value."""
    known = values.notna().to_numpy()
    if not known.any():
        return None
    first = values.iloc[int(known.argmax())]
    if isinstance(first, str):
        return str
    return Number if isinstance(first, Number | np.bool_) else object


def alike(one: pd.Series, other: pd.Series) -> bool:
    """Whether the values of the two can share a column."""
    return len({_family(one), _family(other)} - {None}) <= 1


def no_event(values: pd.Series) -> Any:
    """The usual mark of a censored row in a column like this one."""
    return "censor" if _family(values) is str else 0
