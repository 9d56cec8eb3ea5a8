"""How a Parquet file's types are understood, whether it is read whole or scanned."""

import json
from contextlib import suppress
from typing import Any

from coxjax._design.labelled import CODES
from coxjax._errors import import_extra


def open_parquet(source: Any, **options: Any) -> Any:
    # In nanoseconds, Spark's and Impala's timestamps would wrap round after the year 2262.
    pq = import_extra("pyarrow.parquet")
    return pq.ParquetFile(source, coerce_int96_timestamp_unit="us", **options)


def has_no_order(file: Any, field: Any) -> bool:
    """Whether a column is a polars Categorical, whose dictionary lists values as they appear."""
    if not import_extra("pyarrow").types.is_dictionary(field.type) or field.type.ordered:
        return False
    marks = b" ".join(field.metadata or {})
    by_polars = (file.metadata.created_by or "").startswith("Polars")
    is_enum = b"ENUM" in marks or b"ENUM" in (field.metadata or {}).values()
    return b"_PL_CATEGORICAL" in marks or (by_polars and not is_enum)


def as_text(kind: Any) -> Any:
    """The type of text for plain bytes, in which older writers store it. Others stay."""
    pa = import_extra("pyarrow")
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, as_text(kind.value_type), kind.ordered)
    is_bytes = kind in (pa.binary(), pa.large_binary(), pa.binary_view())
    return pa.large_string() if is_bytes else kind


def noted_codes(schema: Any) -> dict[str, dict[str, float]]:
    """The codes of labelled columns, which pandas saves with a frame's `attrs`."""
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        noted = json.loads(schema.metadata[b"PANDAS_ATTRS"])[CODES]
        return {name: {k: float(v) for k, v in own.items()} for name, own in noted.items()}
    return {}
