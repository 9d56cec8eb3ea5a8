"""`solve` against coxph and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import coxjax as cj

D = cj.datasets.load("veteran")
X = D[["karno", "age", "trt"]].to_numpy(float)
TIME, EVENT = D["time"].to_numpy(float), D["status"].to_numpy()


def test_equals_coxph_in_any_units():
    want = cj.coxph("Surv(time, status) ~ karno + age + trt", D).coef
    units = np.array([1e-8, 1e8, 1])
    got = cj.solve(X * units + [0, 0, 1e9], cj.risk_sets(TIME, EVENT))
    assert got.dtype == jnp.float32
    np.testing.assert_allclose(got * units, want, rtol=1e-4)


@pytest.mark.parametrize("column", [-TIME, 1 - EVENT, X[:, 0] / 3 - X[:, 1], 0 * TIME + 0.1])
def test_no_unique_maximum_is_nan(column):
    assert np.isnan(cj.solve(np.c_[X[:, :2], column], cj.risk_sets(TIME, EVENT))).all()


def test_no_events_is_nan():
    assert np.isnan(cj.solve(X, cj.risk_sets(TIME, 0 * EVENT))).all()


def test_masked_rows_are_inert():
    mask = np.arange(len(X)) % 5 > 0
    risk = cj.risk_sets(TIME, EVENT, mask=mask)
    f = jax.value_and_grad(lambda x, o: cj.solve(x, risk, offset=o)[0], (0, 1))
    value, (dx, do) = f(np.where(mask[:, None], X, np.nan), np.where(mask, 0, np.nan))
    want = cj.coxph("Surv(time, status) ~ karno + age + trt", D[mask]).coef.iloc[0]
    np.testing.assert_allclose(value, want, rtol=1e-4)
    assert np.isfinite(dx).all() and not dx[~mask].any() and not do[~mask].any()


def test_second_derivative_through_a_penalty_that_is_not_convex():
    with jax.enable_x64(True):
        risk = cj.risk_sets(TIME, EVENT)

        def f(s):
            return cj.solve(X, risk, penalty=lambda b: s * jnp.cos(5 * b).sum())[2]

        low, mid, high = jax.vmap(f)(3 + jnp.array([-1e-3, 0, 1e-3]))
        np.testing.assert_allclose(jax.hessian(f)(3.0), (low - 2 * mid + high) / 1e-6, rtol=1e-4)


def test_gradient_descent_tunes_a_ridge():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 20))
    time = rng.exponential(np.exp(-x @ rng.normal(0, 0.2, 20)))
    risk = cj.risk_sets(time[:60], np.ones(60))

    @jax.jit
    @jax.value_and_grad
    def held_out(log):
        coef = cj.solve(x[:60], risk, penalty=lambda b: jnp.exp(log) / 2 * (b**2).sum())
        return cj.cox_loss(x[60:] @ coef, time[60:], np.ones(140))

    log = np.float32(0)
    for _ in range(100):
        log = np.float32(log - 5 * held_out(log)[1])
    best = min(held_out(s)[0] for s in np.linspace(0, 7, 30, dtype=np.float32))
    assert held_out(log)[0] < best + 1e-4 < held_out(np.float32(0))[0]


def test_wrong_shapes_are_refused():
    risk = cj.risk_sets(TIME, EVENT)
    with pytest.raises(cj.DataError, match="shape"):
        cj.solve(X[1:], risk)
    with pytest.raises(ValueError, match="scalar"):
        cj.solve(X, risk, penalty=lambda b: b**2)
