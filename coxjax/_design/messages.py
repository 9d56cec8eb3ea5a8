"""Pieces of error messages."""

import difflib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from coxjax._typing import Bools

_SHOWN = 5


def listing(values: Any) -> str:
    """The first few of some values."""
    first = values[:_SHOWN]
    shown = ", ".join(map(repr, first.tolist() if hasattr(first, "tolist") else first))
    return shown + (f" and {len(values) - _SHOWN:,} more" if len(values) > _SHOWN else "")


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
