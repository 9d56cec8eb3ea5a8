"""The tables that builders read and write: their subjects, their times and their new columns."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from coxjax._analyses.histories.clock import Clock
from coxjax._errors import DataError, rows_named
from coxjax._limits import memory_bytes
from coxjax._tables.columns import library
from coxjax._tables.frames import as_table
from coxjax._typing import Floats, Ints

Names: TypeAlias = Mapping[str, str] | None
_WORK_COLUMNS = 12  # the new columns, and the index arrays that make them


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


def times_by_row(frame: pd.DataFrame, clock: Clock, value: Any, option: str) -> Floats:
    """An option that is a column of times, or one time for all rows."""
    if isinstance(value, str) and (
        value in frame or clock.kind != "dates" or not value[:1].isdigit()
    ):
        return clock.read(column(frame, value, option), value, required=True)
    if pd.api.types.is_list_like(value):
        raise ValueError(f"{option} must be the name of a column, or one time for all rows.")
    return np.full(len(frame), clock.points(value, option)[0])


def zero_start(frame: pd.DataFrame, clock: Clock) -> Floats:
    """The start of follow-up where none is given."""
    if clock.kind == "dates":
        raise DataError(
            f"`{clock.source}` holds dates, so follow-up cannot start at 0. Name the column of "
            "entry dates with start=."
        )
    return np.zeros(len(frame))


def repeated(counts: Ints, width: int, remedy: str) -> tuple[Ints, Ints]:
    """Each position repeated `counts` times, and the number of each copy, from 0."""
    total = counts.sum(dtype=np.float64)
    needed = 8 * total * (width + _WORK_COLUMNS)
    if needed > (available := memory_bytes()):
        raise DataError(
            f"This layout has {total:,.0f} rows, which need {needed / 1e9:,.1f} GB: the limit is "
            f"this machine's {available / 1e9:,.1f} GB of memory. {remedy}"
        )
    source = np.repeat(np.arange(len(counts)), counts)
    return source, np.arange(len(source)) - (np.cumsum(counts) - counts)[source]


def passed_on(frame: pd.DataFrame, id: str | None, *used: Any) -> pd.DataFrame:
    """The id and the covariates. The `used` times and status would be wrong for the new rows."""
    used_up = [name for name in used if isinstance(name, str) and name in frame]
    roles = used_up + ([] if id is None else [id])
    if len(set(roles)) < len(roles):
        raise ValueError("The id, start, stop and status must be different columns.")
    rest = np.flatnonzero(~frame.columns.isin(roles))
    return frame.iloc[:, rest if id is None else np.append(list(frame.columns).index(id), rest)]


def new_names(taken: Iterable[Any], made: Sequence[str], names: Names) -> dict[str, str]:
    """The name of each new column, none of which may be `taken`."""
    names = {} if names is None else names
    if not isinstance(names, Mapping) or any(role not in made for role in names):
        raise ValueError(
            f"names must be a dict that renames some of {list(made)}, as in "
            f"{{'stop': 'day'}}, not {names!r}."
        )
    chosen, taken = {role: names.get(role, role) for role in made}, list(taken)
    for role, name in chosen.items():
        if name in taken:
            raise DataError(
                f"The data has a column `{name}` already. Pass it as an argument if it is a time "
                "or the status, drop it, or call the new one something else, as in "
                f"names={{'{role}': 'new_{role}'}}."
            )
    check_free(taken, chosen.values())
    return chosen


def assemble(
    kept: pd.DataFrame, id: str | None, rows: Ints, names: dict[str, str], new: dict[str, Any]
) -> pd.DataFrame:
    """The id, the response, the other columns `passed_on`, and then the other new ones."""
    old, lead = kept.take(rows).reset_index(drop=True), int(id is not None)
    added = pd.DataFrame({names[role]: values for role, values in new.items()})
    parts = old.iloc[:, :lead], added.iloc[:, :3], old.iloc[:, lead:], added.iloc[:, 3:]
    return pd.concat(parts, axis=1)


def written(clock: Clock, times: Floats, zero: Floats | None) -> Any:
    """Times of the kind that was read, or as numbers since `zero`."""
    return clock.write(times) if zero is None else clock.elapsed(times - zero)
