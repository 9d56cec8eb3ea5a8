"""Find and read the DATA argument."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from coxjax import datasets
from coxjax._cli.reading import parquet
from coxjax._errors import DataError
from coxjax._files.options import NO_OPTIONS, ReadOptions
from coxjax._files.read import read_file
from coxjax._files.roles import Needs, formula_needs
from coxjax._interface.scan import scan_parquet
from coxjax._saving.container import is_saved
from coxjax._streaming.scan import ParquetScan


def read_data(
    source: str, formula: str, *others: str | None, options: ReadOptions = NO_OPTIONS
) -> pd.DataFrame:
    """The file, or else the bundled data set, that `source` names.

    Only the columns that the formula uses and those named in `others` are read from a file, so a
    fault elsewhere does no harm. The rest are there but empty. Rows of text are labelled by
    line number.
    """
    return read_columns(source, formula_needs(formula, others), options)


def read_columns(source: str, needs: Needs, options: ReadOptions) -> pd.DataFrame:
    """As `read_data`, for any choice of columns."""
    if _is_bundled(source):
        options.allow("a bundled data set")
        return datasets.load(source)
    if parquet.names_parquet(source):
        options.allow("a Parquet file")
        scan = scan_parquet([source])
        return parquet.load(scan, list(needs.choose(scan.columns)))
    if not Path(source).exists():
        raise DataError(
            f"There is no file or bundled data set {source!r}. "
            f"The bundled data sets are: {', '.join(datasets.names())}."
        )
    if is_saved(Path(source)):
        raise DataError(f"{source!r} is a saved model, not data. Check the order of the arguments.")
    return read_file(source, options, needs)


def _is_bundled(source: str) -> bool:
    return source in datasets.names() and not Path(source).is_file()


def read_or_scan(
    sources: Sequence[str],
    formula: str,
    *others: str | None,
    stream: bool | None,
    scratch: str | None,
    options: ReadOptions = NO_OPTIONS,
) -> pd.DataFrame | ParquetScan:
    """As `read_data`, but Parquet files may be several, and stay on disk if they are large."""
    if scratch is not None:
        if stream is False:
            raise ValueError("--scratch is for a streamed fit. Leave out --no-stream or --scratch.")
        stream = True
    other = [name for name in sources if _is_bundled(name) or not parquet.names_parquet(name)]
    if other and len(sources) > 1:
        raise DataError(
            f"Only Parquet files can be joined, and {other[0]!r} is not one. If it is part of the "
            "formula, put the whole formula in quotes."
        )
    if other and stream:
        raise DataError(f"Only Parquet files can be streamed, and {other[0]!r} is not one.")
    if other:
        return read_data(other[0], formula, *others, options=options)
    options.allow("a Parquet file")
    scan = scan_parquet(sources, scratch=scratch)
    columns = parquet.used_columns(scan, formula, others)
    if stream is None and parquet.is_large(scan, columns):
        print(
            f"coxjax: streaming {scan.n_rows:,} rows; --no-stream loads them instead.",
            file=sys.stderr,
        )
        return scan
    return scan if stream else parquet.load(scan, columns)


@contextmanager
def rows_as_lines(data: pd.DataFrame | ParquetScan) -> Iterator[None]:
    """Where an error names rows that came from a file, say that they are its line numbers."""
    try:
        yield
    except DataError as error:
        from_text = isinstance(data, pd.DataFrame) and data.index.name == "line"
        if from_text and re.search(r"\brows? \d", str(error)):
            raise DataError(f"{error} (Rows are numbered as the file's lines.)") from None
        raise
