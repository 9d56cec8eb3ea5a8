"""Half precision, batch statistics and JAX's strict promotion."""

from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import coxjax as cj

N = 66
rng = np.random.default_rng(0)
X = np.c_[np.arange(N) / 32 - 1, rng.normal(size=N)].astype(np.float32)
TIME, EVENT = rng.integers(1, 12, N), rng.random(N) < 0.7
DATA = {"x": X, "time": TIME, "event": EVENT}


def linear(p, x):
    return x @ p


@contextmanager
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.mark.parametrize(("dtype", "closed"), [(jnp.bfloat16, False), (jnp.float16, True)])
def test_half_precision_gradients_survive_many_batches(dtype, closed):
    n, random = 30_000, np.random.default_rng(1)
    x = np.asarray(jnp.asarray(random.normal(size=(n, 2)), dtype), float)
    time = random.exponential(np.exp(-x @ [0.7, -0.4]))
    risk, half = cj.risk_sets(time, np.ones(n, bool)), jnp.asarray(x, dtype)

    def loss(p):
        apply = (lambda _, x: x @ p) if closed else linear
        return cj.cohort_loss(apply, None if closed else p, half, risk, batch_size=4)

    got = jax.jit(jax.grad(loss))(jnp.zeros(2, dtype))
    late_first = x[np.argsort(-time)]  # at 0, the score compares each row with its risk set's mean
    want = (late_first.cumsum(0) / np.arange(1, n + 1)[:, None] - late_first).mean(0)
    assert got.dtype == dtype
    np.testing.assert_allclose(np.asarray(got, float), want, rtol=0.01)


def test_steps_too_small_for_half_precision_add_up():
    def trained(dtype):
        def apply(p, x):
            assert p.dtype == dtype
            return x.astype(dtype) @ p

        start = jnp.ones(2, dtype)
        return cj.train(apply, start, DATA, optax.adam(1e-3), epochs=300, micro_batch_size=8).params

    half, single = trained(jnp.bfloat16), trained(jnp.float32)
    assert half.dtype == jnp.bfloat16 and (single < 0.8).all()
    np.testing.assert_allclose(np.asarray(half, float), single, atol=0.01)


@pytest.mark.parametrize(
    "run",
    [
        lambda f: cj.train(f, jnp.ones(2), DATA, optax.sgd(0.1), epochs=1, batch_size=32),
        lambda f: cj.train(
            f, jnp.ones(2), DATA, optax.sgd(0.1), epochs=1, batch_size=32, micro_batch_size=10,
            validation=jax.tree.map(lambda column: column[:23], DATA),
        ),
        lambda f: cj.cohort_loss(f, jnp.ones(2), X, cj.risk_sets(TIME, EVENT, mask=TIME > 6)),
        lambda f: jax.jit(lambda risk: cj.cohort_loss(f, jnp.ones(2), X, risk, batch_size=20))(
            cj.risk_sets(TIME, EVENT, mask=TIME > 6)
        ),
    ],
)  # fmt: skip
def test_the_model_sees_distinct_real_rows(run):
    batches = []

    def apply(p, x):
        jax.debug.callback(lambda rows: batches.append(np.asarray(rows).tolist()), x[:, 0])
        return x @ p

    run(apply)
    jax.effects_barrier()
    assert all(len(set(rows)) == len(rows) for rows in batches)
    assert set().union(*batches) == set(X[:, 0].tolist())


KINDS = {  # the types of eta, time, start, event, strata, weights and mask
    "plain": ("f4", "i4", None, "?", None, None, None),
    "whole": ("bfloat16", "i2", "f4", "i4", "i1", "i4", "?"),
    "real": ("f4", "f4", "i4", "f4", "f4", "bfloat16", "i4"),
    "flags": ("i4", "u1", "i2", "u1", "?", "?", "f4"),
    "double": ("f8", "f8", "f4", "?", "i8", "f4", "?"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_losses_do_not_mind_strict_promotion(kind):
    rows = np.arange(N)
    values = 3 * X[:, 1], TIME, TIME - 4, EVENT, rows % 2, rows % 3, rows % 7 > 0
    names = "eta", "time", "start", "event", "strata", "weights", "mask"
    given = {
        name: value.astype(jnp.dtype(dtype))
        for name, value, dtype in zip(names, values, KINDS[kind], strict=True)
        if dtype
    }

    time = given.pop("time")
    with jax.enable_x64(kind == "double"), strict():
        got = jax.jit(cj.cox_loss)(time=time, **given)
        # Promotion fails while tracing, so the other mixtures of traced and concrete need not run.
        assert jax.eval_shape(lambda rest: cj.cox_loss(time=time, **rest), given).dtype == got.dtype
        assert jax.eval_shape(lambda time: cj.cox_loss(time=time, **given), time).dtype == got.dtype
    want = cj.cox_loss(time=TIME, **{name: value.astype("f4") for name, value in given.items()})
    assert float(got) == pytest.approx(float(want), rel=1e-5)


@pytest.mark.parametrize("x64", [False, True])
def test_derivatives_can_be_traced_under_strict_promotion(x64):
    def results(p, weights):
        risk = cj.risk_sets(TIME, EVENT, start=TIME - 5.5, weights=weights)
        solved = cj.solve(X, risk, offset=weights, penalty=lambda b: b @ b)
        running = cj.cumlogsumexp(X @ p, starts=EVENT)
        parts = cj.cohort_loss(linear, p, X, risk, batch_size=10), solved, running
        return sum(part.sum().astype(float) for part in parts)

    with jax.enable_x64(x64), strict():
        slopes = jax.eval_shape(jax.grad(results, (0, 1)), X[0], np.ones(N))
    assert [slope.dtype for slope in slopes] == ["f4", "f8" if x64 else "f4"]


def test_training_and_standard_errors_do_not_mind_strict_promotion():
    fit = cj.coxph_arrays(X, TIME, EVENT)
    with strict():
        coef = cj.train(linear, jnp.zeros(2), DATA, optax.adam(0.02), epochs=200).params
        se = cj.parameter_covariance(lambda p: X @ p, coef, cj.risk_sets(TIME, EVENT)).se
    np.testing.assert_allclose(coef, fit.coef, atol=1e-3)
    np.testing.assert_allclose(se, fit.se, rtol=1e-3)


def test_a_large_cohort_does_not_mind_strict_promotion():
    n = 20_000
    with strict():
        loglik = cj.partial_loglik(jnp.zeros(n), cj.risk_sets(np.arange(n) // 2, np.ones(n, int)))
    assert float(loglik) == pytest.approx(-np.log(np.arange(1, n + 1)).sum(), rel=1e-5)
