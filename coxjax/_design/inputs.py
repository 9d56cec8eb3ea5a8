"""Lay the arguments of the array interface out as a table, so that one set of rules serves both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coxjax._design.convert import as_array, as_vector, library
from coxjax._design.messages import unknown_column
from coxjax._design.table import Table, as_table, from_vectors, is_frame
from coxjax._errors import DataError, FormulaError

ROLES = ("start", "time", "event", "strata", "offset")


@dataclass(frozen=True)
class Covariates:
    """The argument `x`, column by column."""

    vectors: list[Any]
    names: list[str] | None  # None if it has none of its own
    n: int
    index: pd.Index | None = None
    matrix: NDArray[Any] | None = None  # the whole of it, if it is a numeric array


def read_covariates(x: Any, width: int | None = None) -> Covariates:
    """Split `x` without copying it. Where a `width` above 1 is expected, a vector is one row."""
    if is_frame(x):
        table = as_table(x)
        vectors = [table.fetch(i) for i in range(len(table.names))]
        named = table.names != [str(i) for i in range(len(vectors))]
        index = table.index if table.labelled else None
        return Covariates(vectors, table.names if named else None, len(table.index), index)
    if isinstance(x, pd.Series) and width not in (None, 1):
        return read_covariates(x.to_frame().T.infer_objects())
    if isinstance(x, pd.Series | pd.Categorical) or library(x) in ("polars", "pyarrow"):
        name = getattr(x, "name", None)
        vector = as_vector(x, "x")
        return Covariates([vector], [name] if name and isinstance(name, str) else None, len(vector))
    array = as_array(x, "x")
    if array.ndim not in (1, 2):
        raise DataError(
            "`x` must be a dense array of one or two dimensions or a data frame, not "
            f"{type(x).__name__} of shape {array.shape}."
        )
    if array.dtype.kind == "U":
        raise DataError("`x` is an array of text. Convert it to numbers, or pass a data frame.")
    if array.ndim == 1:
        array = array[:, None] if width in (None, 1) else array[None]
    if array.dtype == bool:
        array = array.view(np.uint8)  # a matrix holds numbers, and its columns keep their names
    matrix = array if array.dtype.kind in "iuf" else None
    return Covariates(list(array.T), None, len(array), matrix=matrix)


def array_table(x: Covariates, names: Sequence[str], others: Mapping[str, Any]) -> Table:
    """The covariates under `names`, beside the other per-row arguments."""
    table = from_vectors([*names, *others], [*x.vectors, *others.values()])
    if not table.names:
        return Table([], table.fetch, x.n, x.index)
    return table


@dataclass(frozen=True)
class ArrayLayout:
    """Where the arguments of an array fit stand in its table."""

    names: tuple[str, ...]
    named: bool  # whether the caller chose the names, so that frames are matched by them
    keys: Mapping[str, str]  # the table's column for each of the ROLES that the fit had

    def table(self, newdata: Any, needed: Sequence[str]) -> Table:
        """New rows as a table; `needed` lists the roles that must come with them."""
        split = isinstance(newdata, Mapping) and "x" in newdata and {*newdata} <= {"x", *ROLES}
        split = split and not ({*newdata} == {*self.names} and len(self.names) > 1)
        given = {k: v for k, v in newdata.items() if v is not None} if split else {"x": newdata}
        if "offset" in given and "offset" not in self.keys:
            raise DataError("The new data has an offset, but the model was fitted without one.")
        needed = [role for role in needed if role in self.keys]
        if absent := [role for role in needed if role not in given]:
            entries = ", ".join(f'"{role}": ...' for role in ("x", *needed))
            raise DataError(
                f"The model was fitted with `{absent[0]}`, so the new data needs it too. "
                f"Pass a dict: {{{entries}}}."
            )
        x = read_covariates(given.get("x"), len(self.names))
        others = {self.keys[role]: given[role] for role in needed}
        if x.names is not None and (self.named or {*self.names} <= {*x.names}):
            wanted = {*self.names}
            kept = [i for i, name in enumerate(x.names) if name in wanted]
            if absent := sorted(wanted - {*x.names}):
                raise FormulaError(unknown_column(absent[0], x.names))
            chosen = Covariates([x.vectors[i] for i in kept], None, x.n, x.index)
            return array_table(chosen, [x.names[i] for i in kept], others)
        if len(x.vectors) != len(self.names):
            raise DataError(
                f"The new data has {len(x.vectors)} columns, but the fit had {len(self.names)}."
            )
        return array_table(x, self.names, others)
