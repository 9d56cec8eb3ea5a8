"""The errors and the warning that users catch."""

import inspect
import warnings


class DataError(ValueError):
    """The data cannot be analysed as given. The message names the column, rows and remedy."""

    __module__ = "coxjax"


class FormulaError(ValueError):
    """The formula cannot be read, or names something that does not exist."""

    __module__ = "coxjax"


class ConvergenceWarning(UserWarning):
    """A fit ended, but some of its numbers should not be trusted."""

    __module__ = "coxjax"


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("coxjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
