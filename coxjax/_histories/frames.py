"""The tables that builders read and write, and the subjects in them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from coxjax._errors import DataError, rows_named
from coxjax._tables.columns import library
from coxjax._tables.frames import as_table
from coxjax._typing import Ints


def as_frame(data: Any) -> pd.DataFrame:
    """Any supported table as a pandas frame, which may share its values with the input."""
    table = as_table(data)
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    columns = {name: _as_series(table.raw(name)).set_axis(table.index) for name in table.names}
    return pd.DataFrame(columns, copy=False)


def _as_series(values: Any) -> pd.Series:
    if library(values) == "polars":
        return _from_polars(values)
    if library(values) == "pyarrow":
        if str(values.type).startswith(("int", "uint", "bool")) and values.null_count:
            return pd.Series(pd.array(values.to_pylist()))  # as floats, large ids would merge
        return values.to_pandas(date_as_object=False)
    series = pd.Series(values)
    return series.infer_objects() if isinstance(values, np.ndarray) else series


def _from_polars(values: Any) -> pd.Series:
    """Without pyarrow, which polars' own conversion needs."""
    dtype = values.dtype
    name = str(dtype.base_type())
    if name in ("Enum", "Categorical"):
        levels = dtype.categories.to_list() if name == "Enum" else None
        return pd.Series(pd.Categorical(values.cast(str).to_numpy(), levels))
    if (dtype.is_integer() or name == "Boolean") and values.null_count():
        return pd.Series(pd.array(values.to_list()))
    if dtype.is_nested() or name.endswith("128"):
        return pd.Series(values.to_list())
    series = pd.Series(values.to_numpy())
    zone = getattr(dtype, "time_zone", None)
    return series if zone is None else series.dt.tz_localize("UTC").dt.tz_convert(zone)


def column(frame: pd.DataFrame, name: Any, argument: str) -> pd.Series:
    """The one column that an argument names."""
    if not isinstance(name, str):
        raise ValueError(f"{argument} must be the name of a column, not {type(name).__name__}.")
    return as_table(frame).raw(name)


def subject_codes(ids: pd.Series, label: str) -> tuple[Ints, pd.Index]:
    """Each row's subject as a position among the sorted ids, and those ids."""
    try:
        codes, levels = pd.factorize(ids, sort=True)
    except TypeError as error:
        raise DataError(f"`{label}` must hold only numbers or only text: {error}") from error
    if (codes < 0).any():
        raise DataError(
            f"`{label}` is missing in {rows_named(ids.index, codes < 0)}. Give every row its "
            "subject, or drop these rows."
        )
    return codes.astype(np.int64, copy=False), pd.Index(levels)


def check_free(taken: Iterable[object], names: Iterable[str]) -> None:
    """Refuse to write a new column over one of the user's, or over another new one."""
    seen = set(map(str, taken))
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"The name of a new column must be text, not {name!r}.")
        if name in seen:
            raise DataError(
                f"The new column `{name}` would replace one of that name. Choose another name, "
                "or rename or drop the column."
            )
        seen.add(name)
