"""Finding the term or the coefficients that a user names."""

from collections.abc import Sequence

import numpy as np

from coxjax._design.recipe import same_text
from coxjax._errors import listing, suggestion
from coxjax._inference.fitted import Fitted
from coxjax._typing import Ints


def place_of(name: object, labels: Sequence[str], problem: str) -> int:
    """The label that is `name`, or else differs only in spaces and quotes. `problem` if none."""
    if isinstance(name, str):
        if name in labels:
            return labels.index(name)
        for place, label in enumerate(labels):
            if same_text(label, name):
                return place
    choices = f" Choose from {listing(labels)}." if labels else ""
    raise ValueError(problem + (suggestion(str(name), labels) or choices))


def finite_among(model: Fitted, columns: range) -> Ints:
    """Those of the coefficients that are neither redundant nor infinite."""
    own = np.array(columns, np.int64)
    return own[model.finite[own]]


def coefficients_named(model: Fitted, name: object, *, terms: bool = True) -> Ints:
    """The finite coefficients that go by a name: one or, with `terms`, all those of a term."""
    sample = model.sample
    known = {term.label: term.columns for term in sample.terms if terms or len(term.columns) == 1}
    known |= {label: range(j, j + 1) for j, label in enumerate(sample.names)}
    labels, kind = list(known), "coefficient or term" if terms else "coefficient"
    label = labels[place_of(name, labels, f"The model has no {kind} `{name}`.")]
    if not len(own := finite_among(model, known[label])):
        raise ValueError(f"`{name}` has no finite coefficient: it is redundant or infinite.")
    return own
