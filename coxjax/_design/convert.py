"""Turn one column of any supported library or dtype into a `Column`."""

import re
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coxjax._design.column import Column, Kind, all_finite, any_of, as_written
from coxjax._design.messages import listing
from coxjax._errors import DataError

EXACT_INTEGERS = 2**53
UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # what pandas calls one in a Parquet file

_NUMBERS = {"integer", "floating", "mixed-integer-float", "integer-na", "decimal", "empty"}
_TIMES = {"date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"}


ONLY_COXPH_STREAMS = (
    "Only coxph(formula, data) reads a scan of files. Here the rows must be in memory: load the "
    "columns that you need, as with pd.read_parquet(path, columns=[...])."
)


class OnDisk:
    """Data that stay in their files, and so are neither a table nor an array."""


def library(value: object) -> str:
    """The package that defines the value's type, so that optional ones are never imported."""
    return type(value).__module__.partition(".")[0]


def as_array(values: Any, label: str) -> NDArray[Any]:
    """A NumPy array of the values, with masked entries missing and mixed lists left mixed."""
    if isinstance(values, OnDisk):
        raise DataError(ONLY_COXPH_STREAMS)
    try:
        if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
            wide = values.dtype if values.dtype.kind == "f" else object
            return np.where(values.mask, np.nan, values.data.astype(wide))
        array = np.asarray(values)
        if array.dtype.kind in "USf" and isinstance(values, list | tuple):
            return np.array(values, dtype=object)
        if array.dtype.kind == "V" and array.dtype.names is None:  # JAX's bfloat16 and the like
            return array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise DataError(f"`{label}` cannot be read as an array: {error}") from error
    return array


def as_vector(values: Any, label: str) -> Any:
    """The values as something one-dimensional that `read_column` takes."""
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return values
    columnar = library(values) in ("polars", "pyarrow")
    if columnar and type(values).__name__.endswith(("Series", "Array")):
        return values
    array = None if isinstance(values, Mapping | Set) else as_array(values, label)
    if array is None or array.ndim == 0 or array.shape[1:] not in ((), (1,)):
        found = f"shape {array.shape}" if array is not None and array.ndim else repr(values)[:40]
        raise DataError(f"`{label}` must have one value per row, not {found}.")
    return array[:, 0] if array.ndim == 2 else array


def read_column(values: Any, label: str, *, finite: bool = False) -> Column:
    """Read a vector, without copying plain numbers. `finite` skips the search for NaN."""
    if library(values) == "polars":
        values = _from_polars(values)
    elif library(values) == "pyarrow":
        values = pd.arrays.ArrowExtensionArray(values)  # type: ignore[attr-defined]
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        values = pd.Series(values).array.__arrow_array__().to_pandas()  # type: ignore[attr-defined]
        dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith(("string", "large_string")):
        # pandas cannot compute on Arrow's string views.
        texts = pd.Series(values).array.__arrow_array__().cast("large_string")  # type: ignore[attr-defined]
        return _factorised("text", pd.Series(pd.arrays.ArrowExtensionArray(texts)))  # type: ignore[attr-defined]
    if isinstance(dtype, pd.CategoricalDtype):
        categorical = pd.Categorical(values)
        return _coded("factor", categorical.codes, categorical.categories)
    if isinstance(dtype, np.dtype | pd.SparseDtype):
        array = np.asarray(values)
        if array.dtype.kind in "biuf":
            return _numbers(array, finite)
        if array.dtype.kind in "cVS":
            raise DataError(f"`{label}` has dtype {dtype}. Convert it to real numbers or text.")
        values = array if array.dtype.kind in "mM" else array.astype(object, copy=False)
    elif dtype.kind in "biuf":
        return _nullable(pd.Series(values))
    if values.dtype.kind in "mM":
        return _factorised("label", pd.Series(values))
    if isinstance(dtype, pd.StringDtype):
        return _factorised("text", pd.Series(values))
    return _objects(np.asarray(values, dtype=object), label)


def _from_polars(series: Any) -> Any:
    name = str(series.dtype.base_type())
    if name == "Enum":
        codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, series.dtype.categories.to_list())
    if name in ("Int128", "UInt128") or (name in ("Int64", "UInt64") and series.null_count()):
        wide = series.drop_nulls()
        if len(wide) and max(wide.max(), -wide.min()) > EXACT_INTEGERS:
            return np.array(series.to_list(), dtype=object)
        series = series.cast(float)
    return as_vector(series.to_numpy(), series.name)


def _numbers(values: NDArray[Any], finite: bool = False) -> Column:
    finite = finite or all_finite(values)
    missing = None if finite else any_of([np.isnan(values)])
    kind: Kind = "logical" if values.dtype.kind == "b" else "number"
    return Column(kind, values, missing, finite=finite)


def _nullable(series: pd.Series) -> Column:
    kind = series.dtype.kind
    if kind != "f" and not series.hasnans:
        return _numbers(series.to_numpy({"b": bool, "i": np.int64, "u": np.uint64}[kind]))
    single = getattr(series.dtype, "numpy_dtype", None) == np.dtype(np.float32)
    values = series.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    if kind in "iu" and np.any(np.abs(values) >= EXACT_INTEGERS):
        return _factorised("label", series)  # as floats, distinct identifiers would merge
    return Column("logical" if kind == "b" else "number", values, any_of([np.isnan(values)]))


def _objects(values: NDArray[Any], label: str) -> Column:
    try:
        missing = pd.isna(values)
        present = values[~missing]
        found = pd.api.types.infer_dtype(present)
        if found == "string":
            return _factorised("text", values)
        if found in _TIMES or found == "interval":
            return _factorised("factor" if found == "interval" else "label", values)
        if found in _NUMBERS or found == "boolean":
            numbers = np.full(len(values), np.nan)
            numbers[~missing] = present.astype(np.float64)
            if found == "integer" and np.any(np.abs(numbers) >= EXACT_INTEGERS):
                return _factorised("label", values)
            kind: Kind = "logical" if found == "boolean" else "number"
            return Column(kind, numbers, any_of([np.isnan(numbers)]))
    except (TypeError, ValueError, ArithmeticError) as error:
        raise DataError(f"`{label}` cannot be read as numbers or text: {error}") from error
    examples = list({type(value): value for value in present[::-1]}.values())
    raise DataError(
        f"`{label}` must hold only numbers or only text, but has {listing(examples)}. "
        "Convert it with pd.to_numeric or astype('string')."
    )


def _factorised(kind: Kind, values: Any) -> Column:
    codes, levels = pd.factorize(values, sort=True)
    return _coded(kind, codes, pd.Index(levels.tolist()))


def _coded(kind: Kind, codes: NDArray[Any], levels: pd.Index) -> Column:
    if levels.dtype == np.float32:
        levels = pd.Index(as_written(levels.to_numpy()))
    return Column(kind, codes, any_of([codes < 0]), levels)
