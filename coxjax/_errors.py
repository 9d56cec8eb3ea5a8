"""The errors and the warning that users catch, and the pieces of their messages."""

import difflib
import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from coxjax._typing import Bools

# For each optional package: what needs it, and the extra that installs it.
_EXTRAS = {
    "matplotlib": ("Plots need matplotlib", "plot"),
    "openpyxl": ("Excel files need openpyxl", "excel"),
    "pyarrow": ("Parquet files need pyarrow", "parquet"),
    "pyreadstat": ("This SAS, SPSS or Stata file needs pyreadstat", "readstat"),
    "sklearn": ("coxjax.sklearn needs scikit-learn", "sklearn"),
    "xlrd": ("Excel's .xls files need xlrd", "excel"),
}
_said: ContextVar[set[str] | None] = ContextVar("said", default=None)
_LISTED = 5


class DataError(ValueError):
    """The data cannot be analysed as given. The message names the column, rows and remedy."""

    __module__ = "coxjax"


class FormulaError(ValueError):
    """The formula cannot be read, or names something that does not exist."""

    __module__ = "coxjax"


class ConvergenceWarning(UserWarning):
    """A fit ended, but some of its numbers should not be trusted."""

    __module__ = "coxjax"


class MissingExtraError(ImportError):
    """An optional package cannot be imported. The message says which extra installs it."""


def import_extra(module: str) -> Any:
    """An optional package or one of its modules, or an error that says how to get it."""
    package = module.partition(".")[0]
    need, extra = _EXTRAS[package]
    try:
        import_module(package)
        return import_module(module)
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == package
        cause = "" if absent else f", which could not be imported ({error})"
        raise MissingExtraError(
            f'{need}{cause}. Install it with: pip install "coxjax[{extra}]"', name=package
        ) from error


@contextmanager
def warning_once(said: set[str]) -> Iterator[None]:
    """For data read in batches: each call of `warn` speaks once of each `subject` that it names.

    The examples that follow the subject differ between batches. `said` is the record, and grows.
    """
    token = _said.set(said)
    try:
        yield
    finally:
        _said.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    if (said := _said.get()) is not None and frame and (caller := frame.f_back):
        key = f"{caller.f_code.co_name}:{caller.f_lineno}:{message.split('`')[:2]}"
        if key in said:
            return
        said.add(key)
    while frame is not None and frame.f_globals.get("__name__", "").startswith("coxjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Any) -> str:
    """The first few of some values."""
    first = values[:_LISTED]
    shown = ", ".join(map(repr, first.tolist() if hasattr(first, "tolist") else first))
    return shown + (f" and {len(values) - _LISTED:,} more" if len(values) > _LISTED else "")


def rows_named(index: pd.Index, where: Bools) -> str:
    """The first few of the marked rows, by their labels."""
    return ("row " if np.count_nonzero(where) == 1 else "rows ") + listing(index[where])


def suggestion(name: str, known: Sequence[str]) -> str:
    by_lower = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(name[:100].lower(), by_lower, n=1)
    return f" Did you mean `{by_lower[close[0]]}`?" if close else ""


def unknown_column(name: str, columns: Sequence[str]) -> str:
    hint = suggestion(name, columns) or (f" It has {listing(columns)}." if columns else "")
    return f"The data has no column `{name}`.{hint}"
