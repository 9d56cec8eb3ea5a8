"""The coefficients as users see them: labelled, NaN where redundant, and with Wald limits."""

import numpy as np
import pandas as pd

from coxjax._inference.distributions import wald_columns, wald_limits
from coxjax._inference.fitted import Fitted
from coxjax._typing import Floats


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
