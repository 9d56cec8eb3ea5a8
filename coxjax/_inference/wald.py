"""Wald tests, and the tests of the whole model."""

import math

import numpy as np
import pandas as pd

from coxjax._inference.capabilities import Can
from coxjax._inference.distributions import Test, chi_squared_test, quadratic_form, usable
from coxjax._inference.fitted import Fitted
from coxjax._inference.hypotheses import read_hypothesis
from coxjax._inference.terms import effective_p, wald_statistic


def wald_test(model: Fitted, hypothesis: object, value: object) -> Test:
    """Test `hypothesis @ coef = value`, on as many degrees of freedom as it has rank."""
    from scipy.linalg import qr, solve_triangular

    matrix, target = read_hypothesis(model, hypothesis, value)
    kept = np.flatnonzero(~model.estimate.redundant)
    if model.singular and model.sandwich is not None:
        rows = np.zeros((len(matrix), len(model.cov)))
        rows[:, kept] = matrix
        if not model.sandwich.covers(rows):
            return chi_squared_test(math.nan, len(matrix))
    used = matrix.any(axis=0)
    matrix, kept = matrix[:, used], kept[used]
    cov = model.cov[np.ix_(kept, kept)]
    if not usable(cov):
        return chi_squared_test(math.nan, len(matrix))
    # L V L' squares any disparity in the covariates' units. So measure each coefficient in its
    # standard errors, and restate the hypothesis in orthonormal rows. Householder QR keeps the
    # small entries accurate when the largest rows come first.
    se = np.sqrt(cov.diagonal())
    scaled = (matrix * se).T
    order = np.argsort(-np.abs(scaled).max(axis=1))
    sorted_basis, triangle, pivots = qr(scaled[order], mode="economic", pivoting=True)
    basis = sorted_basis[np.argsort(order)]
    gap = (model.estimate.coef[kept] / se) @ basis
    gap -= solve_triangular(triangle, target[pivots], trans="T")
    statistic = quadratic_form(gap, basis.T @ (cov / se / se[:, None]) @ basis)
    return chi_squared_test(statistic, len(matrix))


def global_tests(model: Fitted) -> pd.DataFrame:
    """Likelihood-ratio, Wald and score tests that the coefficients equal their starting values."""
    estimate, gain = model.estimate, model.penalties.firth_gain
    if not model.can(Can.GLOBAL_SCORE):
        return _penalised_tests(model)
    kept = ~estimate.redundant
    moved = (estimate.coef - estimate.init)[kept]
    statistics = {
        "likelihood_ratio": 2 * (estimate.loglik - estimate.loglik_init if gain is None else gain),
        "wald": quadratic_form(moved, model.cov[np.ix_(kept, kept)]),
        "score": model.totals.score_statistic,
    }
    if model.singular:
        statistics["wald"] = statistics["robust_score"] = math.nan
    elif model.sandwich is not None:
        statistics["robust_score"] = model.totals.robust_score_statistic
    tests = [chi_squared_test(statistic, model.df) for statistic in statistics.values()]
    return _table([(test.statistic, test.df, test.p) for test in tests], list(statistics))


def _penalised_tests(model: Fitted) -> pd.DataFrame:
    """On the effective df. A score test knows nothing of the penalty, so there is none.

    Nor is there a Wald test beside frailties, as the coefficients are then only part of the model.
    """
    estimate, df = model.estimate, model.effective_df
    statistics = {"likelihood_ratio": max(2 * (estimate.loglik - estimate.loglik_init), 0)}
    if not model.sample.frailties:
        kept = np.flatnonzero(~estimate.redundant)
        statistics["wald"] = wald_statistic(model, kept, (estimate.coef - estimate.init)[kept])
    rows = [(value, df, effective_p(value, df)) for value in statistics.values()]
    return _table(rows, list(statistics))


def _table(rows: list[tuple[float, float, float]], names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows, index=names, columns=["statistic", "df", "p"], dtype=np.float64)
