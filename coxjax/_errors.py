"""The errors and the warning that users catch."""


class DataError(ValueError):
    """The data cannot be analysed as given. The message names the column, rows and remedy."""

    __module__ = "coxjax"


class FormulaError(ValueError):
    """The formula cannot be read, or names something that does not exist."""

    __module__ = "coxjax"


class ConvergenceWarning(UserWarning):
    """A fit ended, but some of its numbers should not be trusted."""

    __module__ = "coxjax"
