"""Reading a linear hypothesis, and reducing it to independent, testable rows."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from coxjax._display import counted, listed
from coxjax._inference.estimability import estimable
from coxjax._inference.fitted import Fitted
from coxjax._inference.options import positions
from coxjax._options import as_finite
from coxjax._typing import Floats

_RANK_TOLERANCE = 1e-10
_VALUE_TOLERANCE = 1e-8


def read_hypothesis(model: Fitted, hypothesis: object, value: object) -> tuple[Floats, Floats]:
    """`matrix @ coef = target`, in independent rows over the columns that are not redundant."""
    if isinstance(hypothesis, Iterator):
        hypothesis = list(hypothesis)
    matrix = _matrix(hypothesis, model.sample.names)
    target = _target(value, hypothesis, len(matrix))
    redundant = model.estimate.redundant
    involved = matrix[:, redundant].any(axis=1)
    # That a redundant coefficient is zero holds by construction: it adds no degree of freedom.
    vacuous = ~matrix[:, ~redundant].any(axis=1) & (target == 0)
    untestable = involved if vacuous.all() else involved & ~vacuous
    if untestable.any():
        untestable = untestable & ~estimable(model, matrix)
    if untestable.any():
        names = model.names(redundant & matrix[untestable].any(axis=0))
        raise ValueError(
            f"The hypothesis depends on redundant columns ({listed(names)}), whose coefficients "
            "the data do not determine. Leave them out of the hypothesis or of the model."
        )
    if not matrix.any():
        raise ValueError("The hypothesis is all zeros, so it tests nothing.")
    return _independent_rows(matrix[:, ~redundant], target)


def _as_names(hypothesis: object) -> list[str] | None:
    """The hypothesis as a list of names, if that is what it is."""
    if isinstance(hypothesis, str):
        return [hypothesis]
    if isinstance(hypothesis, Mapping | pd.DataFrame) or not np.iterable(hypothesis):
        return None
    items = list(hypothesis)
    return items if all(isinstance(item, str) for item in items) else None


def _matrix(hypothesis: object, names: Sequence[str]) -> Floats:
    """One row per restriction. Labelled input is matched by name, never by position."""
    if isinstance(hypothesis, Mapping):
        hypothesis = pd.Series(hypothesis)
    if (wanted := _as_names(hypothesis)) is not None:
        if not wanted:
            raise ValueError("The hypothesis is empty. Name at least one coefficient.")
        matrix = np.zeros((len(wanted), len(names)))
        matrix[np.arange(len(wanted)), positions("hypothesis", wanted, names)] = 1.0
        return matrix
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    given = np.atleast_2d(as_finite("A hypothesis that is not a list of names", hypothesis))
    if isinstance(hypothesis, pd.DataFrame) and not isinstance(hypothesis.columns, pd.RangeIndex):
        if hypothesis.columns.has_duplicates:
            raise ValueError("The hypothesis has two columns for one coefficient. Keep one.")
        matrix = np.zeros((len(given), len(names)))
        matrix[:, positions("hypothesis", hypothesis.columns, names)] = given
        return matrix
    if given.ndim != 2 or given.shape[1] != len(names):
        raise ValueError(
            f"A contrast matrix needs {counted(len(names), 'column')}, one per coefficient "
            f"({listed(names)}), but the hypothesis has shape {given.shape}."
        )
    return given


def _target(value: object, hypothesis: object, n_rows: int) -> Floats:
    """One value per row. A Series labelled by name must be in the order of the rows."""
    target = as_finite("value", value)
    if target.shape not in ((), (n_rows,)):
        raise ValueError(
            f"value must be one number, or one for each of the hypothesis's "
            f"{counted(n_rows, 'row')}, but it has shape {target.shape}."
        )
    if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
        labels = _as_names(hypothesis.index if isinstance(hypothesis, pd.DataFrame) else hypothesis)
        if labels is not None and labels != list(value.index):
            raise ValueError(
                f"value is labelled {listed(list(value.index))}, but the hypothesis is about "
                f"{listed(labels)}. Give them in the same order."
            )
    return np.broadcast_to(target, (n_rows,))


def _independent_rows(matrix: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Drop the rows that the others imply, and refuse those that they contradict."""
    from scipy.linalg import qr, solve_triangular

    # Equilibrated, the rank depends neither on the covariates' units nor on the rows' scales.
    balanced = matrix / _largest(matrix, axis=0)
    row_scale = _largest(balanced, axis=1)
    _, triangle, order = qr((balanced / row_scale[:, None]).T, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _RANK_TOLERANCE)
    basis, implied = order[:rank], order[rank:]
    if len(implied):
        scaled = target / row_scale
        mixture = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
        gap = scaled[implied] - scaled[basis] @ mixture
        if (np.abs(gap) > _VALUE_TOLERANCE * np.abs(scaled).max()).any():
            raise ValueError(
                "The hypothesis contradicts itself: some of its rows are combinations of the "
                "others, but their values are not. Remove those rows or correct value."
            )
    return matrix[basis], target[basis]


def _largest(matrix: Floats, axis: int) -> Floats:
    largest = np.abs(matrix).max(axis=axis)
    return np.where(largest > 0, largest, 1.0)
