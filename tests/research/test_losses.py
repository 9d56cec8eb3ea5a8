import jax
import jax.numpy as jnp
import numpy as np
import pytest

import coxjax as cj
from tests import knobs, oracle

MIXES = [(), ("strata", "weights"), ("start", "strata", "weights")]


def rows(seed, *features, n=60):
    data = oracle.awkward(seed, *features, n=n)
    return data.pop("x")[:, 0], data


def wanted(eta, data, ties="efron"):
    """The summed loss, its gradient and its Hessian, by giving every row a coefficient."""
    got = oracle.evaluate(eta, np.eye(len(eta)), **data, ties=ties)
    return -got.loglik, -got.score, got.information


@jax.jit
def traced(eta, data):
    return jax.value_and_grad(lambda eta: cj.cox_loss(eta, **data, reduction="sum"))(eta)


@pytest.mark.parametrize("features", MIXES, ids="-".join)
def test_value_and_gradient_follow_the_definition_in_any_row_order(features):
    for seed in range(20):
        eta, data = rows(seed, *features)
        order = np.random.default_rng(seed).permutation(60)
        value, gradient, _ = wanted(eta, data)
        with jax.enable_x64(True):
            got = traced(eta[order], oracle.take(data, order))
        np.testing.assert_allclose(got[0], value, rtol=1e-11)
        np.testing.assert_allclose(got[1], gradient[order], atol=1e-10)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("features", MIXES[1:], ids="-".join)
def test_the_hessian_on_risk_sets_trimmed_to_the_data(monkeypatch, features, ties):
    knobs.trim_risk_sets_from(monkeypatch, 0)
    eta, data = rows(1, *features)
    with jax.enable_x64(True):
        risk = cj.risk_sets(**data)
        got = jax.jit(jax.hessian(lambda eta: -cj.partial_loglik(eta, risk, ties=ties)))(eta)
    assert len(risk.events) < 30
    np.testing.assert_allclose(got, wanted(eta, data, ties)[2], atol=1e-10)


@pytest.mark.parametrize("features", MIXES[1:], ids="-".join)
def test_float32_with_huge_predictors_masked_nan_and_no_events(features):
    eta, data = rows(2, *features)
    eta = (eta + 200 * (np.arange(60) % 3 - 1)).astype("f4")
    mask = np.arange(60) % 4 > 0
    value, gradient, _ = wanted(eta[mask], oracle.take(data, mask))
    spoilt = {name: np.where(mask, values, np.nan) for name, values in data.items()}
    got = traced(np.where(mask, eta, np.nan), spoilt | {"mask": mask})
    np.testing.assert_allclose(got[0], value, rtol=1e-5)
    np.testing.assert_allclose(got[1][mask], gradient, atol=1e-4)
    assert not got[1][~mask].any()
    for nothing in ({"mask": mask & False}, {"mask": mask, "event": np.zeros(60)}):
        value, gradient = traced(np.where(mask, eta, np.nan), spoilt | nothing)
        assert value == 0 and not gradient.any()


def test_the_gradient_in_the_weights_under_vmap():
    eta, data = rows(3, "weights")
    weights, change = data.pop("weights") + 0.1, 1e-5 * np.eye(60)[:8]
    loss = lambda w: wanted(eta, data | {"weights": w})[0] / (w @ data["event"])  # noqa: E731
    want = [(loss(weights + h) - loss(weights - h)) / 2e-5 for h in change]
    with jax.enable_x64(True):
        slope = jax.grad(lambda w: cj.cox_loss(eta, **data, weights=w))
        got = jax.jit(jax.vmap(slope))(np.stack([weights, 2 * weights]))
    np.testing.assert_allclose(got[0, :8], want, atol=1e-8)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_computed_in_float32(dtype):
    eta, data = rows(4)
    eta = jnp.asarray(40 * eta, dtype)
    value, gradient = traced(eta, data)
    assert (value.dtype, gradient.dtype) == (jnp.float32, dtype)
    np.testing.assert_allclose(value, wanted(np.float64(eta), data)[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("time_type", "start_type", "through_jit"),
    [("f8", "f8", ""), ("i8", "f8", ""), ("i4", "i4", "time start"), ("i4", "f8", "time"),
     ("f8", "i4", "start"), ("i8", "i4", "start")],
)  # fmt: skip
def test_large_times_are_never_rounded_to_float32(time_type, start_type, through_jit):
    eta, data = rows(5, "start")
    value = wanted(eta, data)[0]
    data["time"] = (data["time"] + 1.7e9).astype(time_type)
    data["start"] = (data["start"] + 1.7e9).astype(start_type)
    passed = {name: data.pop(name) for name in through_jit.split()}
    got = jax.jit(lambda passed: cj.cox_loss(eta, **data, **passed, reduction="sum"))(passed)
    np.testing.assert_allclose(got, value, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "value"), [("event", 2), ("time", np.nan), ("weights", -1), ("start", 99)]
)
def test_a_broken_row_is_refused_or_if_traced_gives_nan(name, value):
    eta, data = rows(6, "start", "strata", "weights")
    data = {key: values.astype(float) for key, values in data.items()}
    data[name][17] = value
    with pytest.raises(cj.DataError, match=f"{name}.*rows 17"):
        cj.cox_loss(eta, **data)
    assert np.isnan(traced(eta.astype("f4"), data | {"mask": np.ones(60, bool)})[0])


@pytest.mark.parametrize("name", ["eta", "event", "start", "strata", "weights", "mask"])
@pytest.mark.parametrize("shape", [(), (1,), (3,), (1, 4), (4, 2)])
def test_a_wrong_shape_is_an_error_at_trace_time(name, shape):
    given = {"eta": np.zeros(4), "time": np.arange(4), "event": np.ones(4), name: np.ones(shape)}
    with pytest.raises(cj.DataError, match=name):
        jax.eval_shape(lambda given: cj.cox_loss(**given), given)


def test_one_row_and_all_rows_tied():
    assert cj.cox_loss([3.0], [1.0], [1]) == 0
    np.testing.assert_allclose(cj.cox_loss([0.0] * 3, [-0.0, 0, 0], [1] * 3), np.log(6) / 3, 1e-6)


def test_cumlogsumexp_keeps_the_shape_and_refuses_indices():
    x = np.array([[100.0], [101.0], [-100.0]], "f4")
    got = cj.cumlogsumexp(x, starts=np.array([True, False, True]))
    np.testing.assert_allclose(got, [[100], [np.logaddexp(100, 101)], [-100]], rtol=1e-6)
    with pytest.raises(cj.DataError, match="boolean"):
        cj.cumlogsumexp(x, starts=np.array([0, 1, 2]))


def test_cumlogsumexp_forgets_infinity_and_nan_at_a_restart():
    got = cj.cumlogsumexp(jnp.array([0, np.inf, np.nan, 1, 1]), starts=np.isin(range(5), [2, 3]))
    np.testing.assert_allclose(got, [0, np.inf, np.nan, 1, 1 + np.log(2)], rtol=1e-6)


def test_a_long_float32_sum_of_equal_terms_does_not_drift():
    x = np.arange(10**6) % 2 - 1.0
    np.testing.assert_allclose(cj.cumlogsumexp(x)[-1], np.log(np.exp(x).sum()), rtol=2e-7)


def test_float32_when_a_large_tie_is_its_whole_risk_set():
    i = np.arange(20_000)
    data = {"time": np.where(i < 3, i + 0.5, 5), "event": i >= 0, "start": i % 4 * 1.0}
    want = cj.coxph_arrays(i // 4 % 2, **data, init=[1], max_iter=0).loglik
    np.testing.assert_allclose(cj.cox_loss(i // 4 % 2, **data, reduction="sum"), -want, rtol=1e-3)
