"""Linear predictors, relative risks, and log hazard ratios between covariate patterns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from coxjax._design.sample import Matrix
from coxjax._errors import DataError
from coxjax._inference.coefficients import wald_limits
from coxjax._inference.estimability import estimable, variances
from coxjax._inference.model import Model
from coxjax._options import check_choice
from coxjax._typing import Floats

_CHUNK_CELLS = 1 << 18  # 2 MB of the design at a time


def predict(model: Model, newdata: object, kind: str) -> pd.Series:
    """x·coef + offset, not centred, or its exponential; for the fitted rows if no others."""
    check_choice("kind", kind, ("lp", "risk"))
    coef = model.estimate.coef
    if newdata is None:
        values, index = model.likelihood.linear_predictor(coef), model.sample.index
    else:
        new = model.recipe.encode(newdata)
        values, index = np.empty(new.x.shape[0]), new.index
        for rows, x in _chunks(new.x):
            values[rows] = x @ coef
        if new.offset is not None:
            values += new.offset
        values[~new.complete] = np.nan
    if kind == "risk":
        with np.errstate(over="ignore"):
            values = np.exp(values)
    return pd.Series(values, index=index.copy(), name=kind, copy=True)


def contrast(model: Model, newdata: object, reference: object) -> pd.DataFrame:
    """The log hazard ratio of each row against the reference, with 95% Wald limits."""
    base = model.recipe.encode(reference)
    if base.x.shape[0] != 1:
        raise DataError(
            f"reference must have exactly one row, but it has {base.x.shape[0]:,}. "
            "Select one, as in data.iloc[[0]]."
        )
    if not base.complete[0]:
        raise DataError("reference has a missing value. Give it every variable of the model.")
    new = model.recipe.encode(newdata)
    origin = base.x.rows(0, 1)
    estimate, se = np.empty((2, new.x.shape[0]))
    for rows, x in _chunks(new.x):
        change = x - origin
        # Reading a redundant coefficient as 0 would report "no effect" of what was not estimated.
        known = new.complete[rows] & estimable(model.estimate, change)
        estimate[rows] = np.where(known, change @ model.estimate.coef, np.nan)
        se[rows] = np.where(known, np.sqrt(variances(change, model.cov)), np.nan)
    if new.offset is not None and base.offset is not None:
        estimate += new.offset - base.offset[0]
    lower, upper = wald_limits(estimate, se, 0.95)
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=new.index.copy())


def _chunks(x: Matrix) -> Iterator[tuple[slice, Floats]]:
    n_rows, n_columns = x.shape
    step = max(_CHUNK_CELLS // max(n_columns, 1), 1)
    for lo in range(0, n_rows, step):
        hi = min(lo + step, n_rows)
        yield slice(lo, hi), x.rows(lo, hi)
