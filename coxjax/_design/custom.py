"""Calling the functions that a user passes in `functions={...}`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coxjax._design.call import Call
from coxjax._design.column import Column, any_of
from coxjax._design.convert import as_array, read_column
from coxjax._design.factors import look_up
from coxjax._design.plan import FRAILTIES, QUADRATICS
from coxjax._typing import Ints

Functions: TypeAlias = Mapping[str, Callable[..., Any]]

_RESERVED = {"Surv", "strata", "offset", "cluster", "tt", *QUADRATICS, *FRAILTIES}
_PROBE_ROWS = 100


def checked_functions(functions: Functions | None) -> Functions:
    if functions is None:
        return {}
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise ValueError("`functions` must be a dict from names to functions.")
    if reserved := sorted(_RESERVED & set(functions)):
        raise ValueError(f"`functions` cannot redefine {', '.join(reserved)}.")
    return dict(functions)


def call_custom(function: Callable[..., Any], call: Call) -> Column:
    """Apply a function to the rows where all its arguments have values."""
    columns = [column for column in call.arguments.values() if not column.constant]
    if not columns or any(column.kind == "basis" for column in columns):
        raise call.error("needs one or more single columns among its arguments")
    n = len(columns[0].values)
    rows = np.flatnonzero(~np.logical_or.reduce([column.undefined() for column in columns]))
    result = _apply(function, call, rows)
    if (call.learning or call.everywhere is not None) and len(rows) > 1:
        # x - x.mean() would be centred afresh on new data, and predict wrongly without a sign.
        some = min(len(rows) // 2, _PROBE_ROWS)
        if not _same(_apply(function, call, rows[:some]), result[:some]):
            raise call.error(
                "gives a row a value that depends on the other rows, so it cannot be applied to "
                "new data. Compute it as a column of the data instead"
            )
    missing = any_of(column.missing for column in columns)
    if result.ndim == 2:
        if result.dtype.kind not in "biuf":
            raise call.error("returned a matrix that is not of numbers")
        matrix = np.full((n, result.shape[1]), np.nan)
        matrix[rows] = result
        return Column("basis", matrix, missing, pd.RangeIndex(1, result.shape[1] + 1).astype(str))
    column = read_column(result, call.node.text)
    values = np.full(n, -1 if column.coded else np.nan)
    values[rows] = column.values
    return replace(column, values=values, missing=missing, finite=False)


def _apply(function: Callable[..., Any], call: Call, rows: Ints) -> NDArray[Any]:
    values = [_argument(call, key, rows) for key in call.arguments]
    tagged = list(zip(call.node.tags, values, strict=True))
    try:
        returned = function(*(v for tag, v in tagged if not tag), **{t: v for t, v in tagged if t})
    except Exception as error:
        raise call.error(f"failed with {type(error).__name__}: {error}") from error
    result = as_array(returned, call.node.text)
    if result.ndim not in (1, 2) or len(result) != len(rows) or result.shape[1:] == (0,):
        raise call.error(f"returned shape {result.shape} for {len(rows)} rows")
    return result


def _argument(call: Call, key: str, rows: Ints) -> Any:
    column = call[key]
    if column.constant:
        values = [int(v) if isinstance(v, float) and v % 1 == 0 else v for v in call.constants(key)]
        return values[0] if len(values) == 1 else np.array(values)
    if column.coded:
        return look_up(column.levels.to_numpy(object), column.values[rows], None)
    return column.values[rows].astype(bool if column.kind == "logical" else np.float64)


def _same(a: NDArray[Any], b: NDArray[Any]) -> bool:
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":
        size = np.abs(b[np.isfinite(b)]).max(initial=0)
        return bool(np.allclose(a, b, rtol=1e-6, atol=1e-9 * size, equal_nan=True))
    return pd.DataFrame(a).astype(object).equals(pd.DataFrame(b).astype(object))
