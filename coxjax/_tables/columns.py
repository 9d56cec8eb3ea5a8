"""The one kind of value that formulas compute with, and how any library's vector becomes one."""

from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coxjax._errors import DataError, FormulaError, listing
from coxjax._typing import Bools, Floats, Ints

Kind: TypeAlias = Literal["number", "logical", "text", "factor", "label", "basis"]

_NO_LEVELS = pd.Index([])

KIND_NAMES: dict[Kind, str] = {
    "number": "numbers",
    "logical": "true/false values",
    "text": "text",
    "factor": "categories",
    "label": "dates, durations or integers past 2^53",
    "basis": "several columns",
}
EXACT_INTEGERS = 2**53
_NUMBERS = {"integer", "floating", "mixed-integer-float", "integer-na", "decimal", "empty"}
_TIMES = {"date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"}


class Label(str):
    """A level with the code under which its file stored it."""

    code: float


def conversion(levels: pd.Index) -> str:
    """How to get numbers from a column with these levels."""
    if any(isinstance(level, Label) for level in levels[:1]):
        return "For the codes in its file, put the column in as.numeric()"
    return "Convert it with pd.to_numeric"


@dataclass(frozen=True)
class Column:
    """One value per row, or a constant of the formula.

    Text, factors and labels (values that can only group rows) are codes into `levels`. A row
    without a value holds NaN, or the code -1. It is `missing` if the input was, and is then
    dropped; if not, a transformation failed there, which is an error.
    """

    kind: Kind
    values: NDArray[Any]  # in the input's own dtype and memory: never written to
    missing: Bools | None = None
    levels: pd.Index = field(default_factory=lambda: _NO_LEVELS)  # or a basis's column names
    expand: Callable[[Floats], Floats] | None = None  # makes a basis from a run of `values`
    constant: bool = False
    finite: bool = False  # known to hold no NaN or infinity
    widened: bool = False  # computed in float64 from values that have only float32's precision

    @property
    def single(self) -> bool:
        """Whether the values have only float32's precision, in which 0.1 is 0.100000001."""
        return self.widened or self.values.dtype == np.float32

    @property
    def coded(self) -> bool:
        return self.kind in ("text", "factor", "label")

    def take(self, rows: Ints | None) -> "Column":
        if rows is None:
            return self
        missing = None if self.missing is None else self.missing[rows]
        return replace(self, values=self.values[rows], missing=any_of([missing]))

    def floats(self, label: str) -> Floats:
        """The values as numbers; `label` names them if they are not."""
        if self.kind == "basis":
            hint = " Write factor() in place of ordered()." * (".L" in self.levels)
            raise FormulaError(f"`{label}` gives several columns where one is needed.{hint}")
        if self.kind == "label":
            raise DataError(
                f"`{label}` holds {KIND_NAMES['label']}, which have no exact value as plain "
                "numbers. Subtract one date from another, write as.numeric() for a number of "
                "days, or use factor() to treat them as categories."
            )
        if self.coded:
            raise DataError(
                f"`{label}` holds {KIND_NAMES[self.kind]} where numbers are needed. "
                f"{conversion(self.levels)}, or compare it with one of its values by ==."
            )
        return np.asarray(self.values, dtype=np.float64)

    def undefined(self) -> Bools:
        """The rows without a value, for either reason."""
        return self.values < 0 if self.coded else np.isnan(self.values)


def to_single(values: NDArray[Any]) -> Floats:
    """The numbers as a float32 column would hold them, except that whole ones stay exact."""
    with np.errstate(over="ignore"):
        return np.where(values == np.rint(values), values, values.astype(np.float32))


def as_written(values: NDArray[Any]) -> Floats:
    """The shortest decimals that these float32 numbers stand for."""
    written = values.astype(np.float64)
    parts = written != np.rint(written)
    different, places = np.unique(values[parts].astype(np.float32), return_inverse=True)
    written[parts] = different.astype(str).astype(np.float64)[places]
    return written


def as_precise_as(result: Column, *inputs: Column) -> Column:
    """Mark a choice or a multiple of float32 values as having no more precision than they have."""
    return replace(result, widened=are_single(*inputs))


def are_single(*columns: Column) -> bool:
    """Whether those that are not constants, of which there must be one, are all float32."""
    return {column.single for column in columns if not column.constant} == {True}


def any_of(masks: Iterable[Bools | None]) -> Bools | None:
    """The union of some masks, or None if it is empty."""
    union = None
    for mask in masks:
        if mask is not None:
            union = mask if union is None else union | mask
    return union if union is not None and union.any() else None


def all_finite(values: NDArray[Any]) -> bool:
    """True proves that all are finite, in one pass; False may also mean the sum overflowed."""
    with np.errstate(all="ignore"):
        return values.dtype.kind != "f" or bool(np.isfinite(values.sum()))


def derived(kind: Kind, values: NDArray[Any], *inputs: Column) -> Column:
    """A result that is missing wherever one of its inputs is."""
    missing = any_of(column.missing for column in inputs)
    if missing is not None:
        missing = np.broadcast_to(missing, values.shape)
        values = np.where(missing, np.nan, values)
    return Column(kind, values, missing, constant=all(column.constant for column in inputs))


class OnDisk:
    """Data that stay in their files, and so are neither a table nor an array."""


def refuse_on_disk(data: object) -> None:
    if isinstance(data, OnDisk):
        raise DataError(
            "Only coxph(formula, data) reads a scan of files. Here the rows must be in memory: "
            "load the columns that you need, as with pd.read_parquet(path, columns=[...])."
        )


def library(value: object) -> str:
    """The package that defines the value's type, so that optional ones are never imported."""
    return type(value).__module__.partition(".")[0]


def as_array(values: Any, label: str) -> NDArray[Any]:
    """A NumPy array of the values, with masked entries missing and mixed lists left mixed."""
    refuse_on_disk(values)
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
