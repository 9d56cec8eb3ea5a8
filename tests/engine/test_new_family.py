"""A family and a penalty, written as someone outside the engine would, get all its features."""

import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import coxjax as cj
from coxjax._design import from_formula
from coxjax._engine import AutodiffFamily, Penalty
from coxjax._engine.devices import as_placement, placed
from coxjax._fitted.options import Options
from coxjax._interface.fitting import fit_design


class Exponential(AutodiffFamily):
    """A constant hazard in each stratum, whose rate is profiled out."""

    relative = poisson = True

    def lay_out(self, sample, rows):
        exposure = sample.stop if sample.start is None else sample.stop - sample.start
        return rows.place(exposure), rows.event, rows.event_time, np.zeros(len(rows.stratum))

    def loglik(self, eta, weight, outcome):
        exposure, event, stratum, zeros = outcome
        events = zeros.at[stratum].add(weight * event)
        expected = zeros.at[stratum].add(weight * exposure * jnp.exp(eta))
        return (weight * event) @ eta + events @ (jnp.log(events / expected) - 1)


def exponential(formula, data, *, device=None, robust=None, penalty=None, firth=False, **columns):
    options = Options("breslow", robust, 100, False, penalty, firth)
    with placed(as_placement(device)):
        design = from_formula(formula, data, **columns)
        return cj.CoxFit(fit_design(design, options, None, family=Exponential()))


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(4), 150
    x, z, g = rng.normal(size=n), rng.normal(size=n), np.arange(n) % 10
    time = rng.exponential(np.exp(-0.5 * x - rng.normal(size=10)[g] / 2))
    rows = {"time": time, "event": rng.random(n) < 0.8, "x": x, "z": z, "g": g}
    return pd.DataFrame(rows | {"site": rng.integers(0, 2, n), "w": rng.uniform(0.5, 2, n)})


def poisson(data, x, weight=1.0, stiffness=0.0):
    """Poisson regression with its intercepts as columns: the estimate, H⁻¹ and the rows' scores."""
    coef, stiffness = np.zeros(x.shape[1]), np.eye(x.shape[1]) * stiffness
    weight = np.asarray(weight) * np.ones(len(x))
    for _ in range(40):
        mean = data["time"].to_numpy() * np.exp(x @ coef)
        scores = (weight * (data["event"].to_numpy() - mean))[:, None] * x
        cov = np.linalg.inv(x.T @ ((weight * mean)[:, None] * x) + stiffness)
        coef += cov @ (scores.sum(0) - stiffness @ coef)
    return coef, cov, scores


def columns(data, *groups):
    return np.column_stack([data[["x", "z"]], *(pd.get_dummies(g, dtype=float) for g in groups)])


def test_it_is_short_and_is_the_manuals():
    source = inspect.getsource(Exponential)
    assert len(source.splitlines()) <= 40
    assert source in (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")


def test_strata_weights_and_the_sandwich(data):
    fit = exponential("Surv(time, event) ~ x + z + strata(site)", data, weights="w", cluster="g")
    coef, cov, scores = poisson(data, columns(data, data["site"]), data["w"])
    influence = pd.DataFrame(scores @ cov).groupby(data["g"]).sum().to_numpy()[:, :2]
    assert_allclose(fit.coef, coef[:2], rtol=1e-10)
    assert_allclose(fit.model_cov, cov[:2, :2], rtol=1e-9)
    assert_allclose(fit.cov, influence.T @ influence, rtol=1e-9)


def test_a_ridge_and_a_frailty(data):
    terms = "ridge(z, theta = 7, scale = FALSE) + frailty(g, dist = 'gaussian', theta = 0.25)"
    fit = exponential(f"Surv(time, event) ~ x + {terms}", data)
    coef, cov, _ = poisson(data, columns(data, 0 * data["g"], data["g"]), 1, [0, 7, 0] + [4] * 10)
    assert_allclose(fit.coef, coef[:2], rtol=1e-7)
    assert_allclose(fit.cov, cov[:2, :2], rtol=1e-6)
    assert_allclose(np.ravel(fit.frailties), coef[3:], atol=1e-7)


def test_a_gamma_frailty_maximises_the_negative_binomial_likelihood(data):
    from scipy.special import gammaln

    def minus_loglik(values):
        eta, shape = values[0] + values[1] * data["x"], np.exp(-values[2])
        sums = data.assign(mean=data["time"] * np.exp(eta)).groupby("g")[["event", "mean"]].sum()
        d, mean = sums.to_numpy(float).T
        groups = gammaln(shape + d) - gammaln(shape) - (shape + d) * np.log(shape + mean)
        return -(eta[data["event"]].sum() + np.sum(groups + shape * np.log(shape)))

    want = minimize(minus_loglik, np.zeros(3), method="BFGS", jac="3-point").x
    fit = exponential("Surv(time, event) ~ x + frailty(g)", data)
    assert_allclose([fit.coef["x"], fit.terms["theta"].iloc[-1]], [want[1], np.exp(want[2])], 1e-4)


def test_a_spline_meets_its_degrees_of_freedom_and_stiffens_to_a_line(data):
    curved = exponential("Surv(time, event) ~ x + pspline(z, df = 3)", data)
    assert curved.terms["df"].iloc[1] == pytest.approx(3, abs=1e-3)
    stiff = exponential("Surv(time, event) ~ x + pspline(z, theta = 0.99999999)", data)
    assert_allclose(stiff.coef["x"], poisson(data, columns(data, 0 * data["g"]))[0][0], rtol=1e-5)


def test_the_bootstrap(data):
    counts = np.random.default_rng(0).multinomial(len(data), np.ones(len(data)) / len(data), 3)
    found = exponential("Surv(time, event) ~ x + z", data).bootstrap(counts=counts).coefs
    want = [poisson(data, columns(data, 0 * data["g"]), count)[0][:2] for count in counts]
    assert_allclose(found, want, rtol=1e-8)


def test_firths_correction(data):
    outcome = data["time"].to_numpy(), data["event"].to_numpy(), np.zeros(len(data), int)
    fit, x = exponential("Surv(time, event) ~ x + z", data, firth=True), columns(data)

    def loglik(coef):
        return Exponential().loglik(x @ coef, jnp.ones(len(x)), (*outcome, jnp.zeros(1)))

    def corrected(coef):
        return loglik(coef) + jnp.linalg.slogdet(-jax.hessian(loglik)(coef))[1] / 2

    with jax.enable_x64(True):
        assert_allclose(jax.jit(jax.grad(corrected))(fit.coef.to_numpy()), 0, atol=1e-6)


def test_what_rests_on_risk_sets_is_refused(data):
    fit = exponential("Surv(time, event) ~ x", data)
    for analysis in (fit.ph_test, fit.baseline_hazard):
        with pytest.raises(ValueError, match="not available"):
            analysis()


class Fused(Penalty):
    """Draws each coefficient towards the next."""

    steady = True

    def slope(self, coef):
        gradient = self.curvature(coef) @ coef
        return gradient @ coef / 2, gradient

    def curvature(self, coef):
        differences = np.diff(np.eye(len(coef)), axis=0)
        return 30 * differences.T @ differences


def test_a_new_penalty_serves_any_family(data):
    fit = exponential("Surv(time, event) ~ x + z", data, penalty=Fused())
    at = exponential("Surv(time, event) ~ x + z", data, penalty=lambda b: 15 * (b[0] - b[1]) ** 2)
    assert_allclose(fit.coef, at.coef, rtol=1e-8)
    assert_allclose(fit.score, 30 * (fit.coef["x"] - fit.coef["z"]) * np.array([1, -1]), rtol=1e-7)
