"""Which coefficients an influence plot is about, and each row's largest pull on them."""

from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.messages import listing, suggestion
from coxjax._design.variable import same_text
from coxjax._inference.model import Model


def coefficients_named(model: Model, name: Any) -> list[int]:
    """The finite coefficients among one, those of a term, or with None all."""
    sample = model.sample
    known = {term.label: term.columns for term in sample.terms}
    known |= {label: range(j, j + 1) for j, label in enumerate(sample.names)}
    if name is None:
        columns = range(len(sample.names))
    elif not isinstance(name, str):
        raise ValueError(f"name must be a coefficient or a term, not {type(name).__name__}.")
    elif matches := [label for label in known if same_text(label, name)]:
        columns = known[name if name in known else matches[0]]
    else:
        hint = suggestion(name, list(known)) or (f" It has {listing([*known])}." if known else "")
        raise ValueError(f"The model has no coefficient or term `{name}`.{hint}")
    if not (found := finite(model, columns)):
        subject = "The model" if name is None else f"`{name}`"
        raise ValueError(f"{subject} has no finite coefficient for a row to influence.")
    return found


def finite(model: Model, columns: range) -> list[int]:
    """Those of the coefficients that are neither redundant nor infinite."""
    lost = model.estimate.redundant | model.estimate.infinite
    return [j for j in columns if not lost[j]]


def largest(influence: Any, columns: list[int]) -> pd.Series:
    """In each row of a frame, the value furthest from 0 among these columns."""
    values = influence.to_numpy()
    values = values if len(columns) == values.shape[1] else values[:, columns]
    high, low = values.max(axis=1), values.min(axis=1)
    return pd.Series(np.where(high >= -low, high, low), index=influence.index)
