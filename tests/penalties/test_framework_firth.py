"""Firth's correction, against differences of a slow likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

import coxjax as cj
from tests import oracle


@pytest.fixture(scope="module")
def data():
    """Tied, weighted and repeated (start, stop] rows in strata, with an eventless group."""
    rng, n = np.random.default_rng(3), 40
    x = np.column_stack([rng.normal(size=n), np.arange(n) < 8])
    time = rng.integers(3, 8, n)
    return {
        "x": x,
        "time": time,
        "event": (rng.random(n) < 0.7) & (x[:, 1] == 0),
        "start": time - rng.integers(1, 6, n),
        "strata": np.arange(n) % 2,
        "offset": rng.normal(size=n) / 3,
        "weights": rng.uniform(0.5, 1.5, n),
        "frequencies": rng.integers(1, 5, n),
    }


def objective(coef, data):
    found = oracle.evaluate(coef, **data)
    return found.loglik + np.linalg.slogdet(found.information)[1] / 2


def gradient(coef, data):
    steps = 1e-4 * np.eye(len(coef))
    return np.array([objective(coef + h, data) - objective(coef - h, data) for h in steps]) / 2e-4


def test_the_estimate_is_the_maximum(data):
    fit = cj.coxph_arrays(**data, firth=True, robust=False)
    coef = fit.coef.to_numpy()
    assert fit.converged and not fit.infinite
    assert_allclose(gradient(coef, data), 0, atol=1e-6)
    assert_allclose(fit.cov, np.linalg.inv(oracle.evaluate(coef, **data).information), rtol=1e-8)
    ratio = 2 * (objective(coef, data) - objective(0 * coef, data))
    assert fit.tests.loc["likelihood_ratio", "statistic"] == pytest.approx(ratio)


def test_a_coefficient_can_be_held_fixed(data):
    fit = cj.coxph_arrays(**data, firth=True, robust=False)
    held = fit.confint(method="profile").iloc[1, 1]
    best = minimize_scalar(lambda first: -objective(np.array([first, held]), data), (0, 0.1))
    fall = objective(fit.coef.to_numpy(), data) + best.fun
    assert 2 * fall == pytest.approx(chi2.ppf(0.95, 1), rel=1e-6)


def test_two_deaths_give_log_three():
    rows = np.array([[1.0], [0.0]]), [1, 2], [1, 1]
    with pytest.warns(cj.ConvergenceWarning, match="firth=True"):
        cj.coxph_arrays(*rows)
    assert cj.coxph_arrays(*rows, firth=True).coef.iloc[0] == pytest.approx(np.log(3), abs=1e-9)


def test_other_penalties_and_other_values_are_refused(veteran):
    with pytest.raises(ValueError, match="cannot be combined"):
        cj.coxph("Surv(time, status) ~ pspline(age)", veteran, firth=True)
    with pytest.raises(ValueError, match="True or False"):
        cj.coxph("Surv(time, status) ~ age", veteran, firth="yes")
