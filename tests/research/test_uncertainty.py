"""`parameter_covariance` against coxph and likelihoods written from the definition."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import coxjax as cj

D = cj.datasets.load("veteran")
X = D[["karno", "age"]].to_numpy(float)
TIME, EVENT = D["time"].to_numpy(float), D["status"].to_numpy()
FORMULA = "Surv(time, status) ~ karno + age"


def test_identified_parameters_equal_coxph_and_the_rest_are_named():
    fit = cj.coxph(FORMULA, D)
    params = {"w": fit.coef.to_numpy()[:1], "a": 2.0, "b": fit.coef.iloc[1] / 2.0001, "bias": 1.0}
    got = cj.parameter_covariance(
        lambda p: p["w"] * X[:, 0] + p["a"] * p["b"] * X[:, 1] + p["bias"],
        params,
        cj.risk_sets(TIME, EVENT),
    )
    np.testing.assert_allclose(got.se["w"], np.sqrt(fit.cov.iloc[0, 0]), rtol=1e-5)
    assert list(got.cov.index) == ["a", "b", "bias", "w[0]"]
    assert got.summary()["se"][:3].isna().all() and "a, b, bias." in repr(got)


def test_excess_relative_risk():
    dose = ((100 - X[:, 0]) / 50) ** 3

    def misfit(b):
        r = 1 + b * dose
        return -(EVENT * np.log(r / ((TIME[:, None] <= TIME) @ r))).sum()

    b = minimize_scalar(misfit, bounds=(0, 100)).x
    h = 1e-3 * b
    want = h / np.sqrt(misfit(b - h) - 2 * misfit(b) + misfit(b + h))
    risk = cj.risk_sets(TIME, EVENT)
    got = cj.parameter_covariance(lambda b: jnp.log1p(b * dose), b, risk, ties="breslow")
    np.testing.assert_allclose(got.se, want, rtol=1e-4)


def test_fractional_weights_give_the_sandwich():
    w = 0.5 + np.arange(len(D)) % 4 / 2
    fit = cj.coxph(FORMULA, D.assign(w=w), weights="w", ties="breslow", robust=False)
    b, bread = fit.coef.to_numpy(), fit.cov.to_numpy()
    share = (TIME[:, None] <= TIME) * np.exp(X @ b)
    share /= (share @ w)[:, None]
    mean = share * w @ X
    scores = EVENT[:, None] * (X - mean)
    scores -= np.einsum("t,ti,tij->ij", w * EVENT, share, X - mean[:, None])
    dfbeta = w[:, None] * scores @ bread
    risk = cj.risk_sets(TIME, EVENT, weights=w)
    got = cj.parameter_covariance(lambda b: X @ b, b, risk, ties="breslow")
    np.testing.assert_allclose(got.cov, dfbeta.T @ dfbeta, rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "b", "message"), [(X[:, 0], 0.0, "not at a maximum"), (1.0 - EVENT, -15.0, "infinite")]
)
def test_warns_away_from_a_finite_maximum(x, b, message):
    with pytest.warns(cj.ConvergenceWarning, match=message):
        cj.parameter_covariance(lambda b: b * x, b, cj.risk_sets(TIME, EVENT))


def test_too_many_parameters_are_refused():
    with pytest.raises(cj.DataError, match="2,000"):
        cj.parameter_covariance(jnp.sum, np.zeros(2001), cj.risk_sets(TIME, EVENT))


def test_a_parameter_that_saturates_on_its_way_to_infinity_warns(veteran):
    risk, dose = (
        cj.risk_sets(veteran["time"], veteran["status"]),
        1 - veteran["karno"].to_numpy() / 100,
    )
    with pytest.warns(cj.ConvergenceWarning, match="infinite"):
        cj.parameter_covariance(lambda slope: jnp.log1p(slope * dose), np.array(2000.0), risk)
