"""The coefficients as users see and name them, and the combinations that the data determine."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from coxjax._design.recipe import same_text
from coxjax._errors import listing, suggestion
from coxjax._fitted.distributions import wald_columns, wald_limits
from coxjax._fitted.record import Fitted
from coxjax._typing import Bools, Floats, Ints

_TOLERANCE = 1e-5  # in standard deviations of the redundant column


def coefficients(model: Fitted) -> Floats:
    """The estimates, NaN where redundant and not given."""
    return np.where(model.estimate.unknown, np.nan, model.estimate.coef)


def standard_errors(model: Fitted) -> Floats:
    """From the reported covariance, NaN where redundant."""
    return np.sqrt(np.where(model.estimate.redundant, np.nan, model.cov.diagonal()))


def sampling_errors(model: Fitted) -> Floats:
    """From H⁻¹IH⁻¹, which without a penalty is the inverse information; NaN where redundant."""
    cov = model.penalties.cov2
    return np.sqrt(np.where(model.estimate.redundant, np.nan, np.maximum(cov.diagonal(), 0)))


def labelled_vector(model: Fitted, values: Floats, name: str) -> pd.Series:
    """A copy of one value per coefficient."""
    return pd.Series(values, index=model.labels(), name=name, copy=True)


def labelled_matrix(model: Fitted, values: Floats) -> pd.DataFrame:
    """A copy of one value per pair of coefficients."""
    return pd.DataFrame(values, index=model.labels(), columns=model.labels(), copy=True)


def labelled_covariance(model: Fitted, cov: Floats) -> pd.DataFrame:
    """A copy of a covariance, with rows and columns of NaN where redundant."""
    redundant = model.estimate.redundant
    return labelled_matrix(model, np.where(redundant[:, None] | redundant, np.nan, cov))


def confidence_limits(model: Fitted, level: float) -> pd.DataFrame:
    """Wald limits on the scale of the coefficients."""
    lower, upper = wald_limits(coefficients(model), standard_errors(model), level)
    return pd.DataFrame({"lower": lower, "upper": upper}, index=model.labels())


def summary(model: Fitted, level: float) -> pd.DataFrame:
    """Each coefficient with its hazard ratio, its test against zero and the ratio's limits."""
    columns = wald_columns(coefficients(model), standard_errors(model), level)
    return pd.DataFrame(columns, index=model.labels())


def aic(model: Fitted) -> float:
    """Akaike's criterion."""
    return float(-2 * model.estimate.loglik + 2 * model.effective_df)


def bic(model: Fitted) -> float:
    """Schwarz's criterion. Information grows with the events, so they are the sample size."""
    return float(-2 * model.estimate.loglik + np.log(model.n_events) * model.effective_df)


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


def estimable(model: Fitted, rows: Floats) -> Bools:
    """Whether each `row @ coef` is the same whichever of the collinear columns is left out.

    Within risk sets a redundant column is a fixed combination of the others, which regressing
    it on them through the information recovers. A row is estimable if it obeys that relation.
    """
    lost = model.estimate.unknown
    if not lost.any():
        return np.ones(len(rows), dtype=bool)
    kept = ~model.estimate.redundant
    information, cov = _determining(model)
    cross, own = information[np.ix_(kept, lost)], information.diagonal()[lost]
    slopes = cov @ cross
    # The information about a constant column is rounding error, which the others do not explain.
    collinear = np.abs(own - (cross * slopes).sum(axis=0)) < 0.5 * own
    others = rows[:, kept]
    gap = rows[:, lost] - others @ np.where(collinear, slopes, 0.0)
    # By Cauchy-Schwarz the implied value is at most this, which makes the comparison unit-free.
    reach = np.sqrt(np.outer(variances(others, cov), np.where(collinear, own, 0.0)))
    return np.asarray((np.abs(gap) <= _TOLERANCE * reach).all(axis=1))


def _determining(model: Fitted) -> tuple[Floats, Floats]:
    """A matrix that vanishes only where nothing determines the coefficients; its kept inverse.

    A penalty determines whatever it acts on, however strong it is, so each is scaled to the data.
    """
    estimate, sample = model.estimate, model.sample
    kept = np.ix_(~estimate.redundant, ~estimate.redundant)
    total = estimate.information.copy()
    for quadratic in sample.quadratics:
        columns = sample.terms[quadratic.term].columns
        if model.shrunk[columns].any() and (size := quadratic.matrix.trace()):
            block = np.ix_(columns, columns)
            total[block] += quadratic.matrix * (total[block].trace() / size or 1)
    if model.penalties.curvature is not None:
        total += model.penalties.curvature
    scale = np.sqrt(np.abs(np.outer(total[kept].diagonal(), total[kept].diagonal())))
    scale[scale == 0] = 1
    return total, np.linalg.pinv(total[kept] / scale, hermitian=True) / scale


def variances(rows: Floats, cov: Floats) -> Floats:
    """The variance of each `row @ coef`."""
    return np.asarray(np.maximum(np.einsum("ij,ij->i", rows @ cov, rows), 0.0))
