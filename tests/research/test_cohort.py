"""The micro-batched loss against the one-shot loss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import coxjax as cj

N = 53
rng = np.random.default_rng(0)
X = {"z": rng.normal(size=(N, 3)), "dose": rng.uniform(1, 2, N)}
TIME, EVENT = rng.integers(1, 12, N), rng.random(N) < 0.7
PARAMS = {"w": rng.normal(size=(3, 4)), "v": rng.normal(size=4), "b": np.array(0.3)}


def network(p, x):
    return jnp.tanh(x["z"] @ p["w"]) @ p["v"] + p["b"] * jnp.log(x["dose"])


def assert_same(actual, expected):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize(
    ("size", "options"), [(1, {}), (10, {"ties": "breslow", "reduction": "sum"}), (4096, {})]
)
def test_value_and_gradients_equal_the_one_shot_ones(size, options):
    weights = np.arange(N) % 4 / 2  # some are 0, and have a derivative too
    outcome = {"time": TIME, "event": EVENT, "start": TIME - 4, "strata": np.arange(N) % 2}

    def batched(p, x, w):
        risk = cj.risk_sets(**outcome, weights=w)
        return cj.cohort_loss(network, p, x, risk, batch_size=size, **options)

    def whole(p, x, w):
        return cj.cox_loss(network(p, x), **outcome, weights=w, **options)

    with jax.enable_x64(True):
        both = (jax.jit(jax.value_and_grad(f, (0, 1, 2))) for f in (batched, whole))
        assert_same(*(f(PARAMS, X, weights) for f in both))


def test_masked_rows_do_not_poison_the_gradient():
    mask = np.arange(N) % 4 != 0  # the first row and the last
    x = jax.tree.map(np.copy, X)
    x["z"][[0, 52]], x["z"][4, 0], x["dose"][8] = np.nan, np.inf, 0
    batched = jax.jit(
        jax.value_and_grad(lambda p, r: cj.cohort_loss(network, p, x, r, batch_size=10))
    )
    whole = jax.value_and_grad(lambda p: cj.cox_loss(network(p, X), TIME, EVENT, mask=mask))
    with jax.enable_x64(True):
        assert_same(batched(PARAMS, cj.risk_sets(TIME, EVENT, mask=mask)), jax.jit(whole)(PARAMS))
        nothing = batched(PARAMS, cj.risk_sets(TIME, EVENT, mask=np.zeros(N, bool)))
    assert not any(leaf.any() for leaf in jax.tree.leaves(nothing))


def test_memory_holds_neither_all_activations_nor_a_copy_of_x():
    n, width = 10_001, 256
    risk = cj.risk_sets(np.arange(n), np.ones(n, bool))
    w, x = (jax.ShapeDtypeStruct((rows, width), jnp.float32) for rows in (width, n))

    def apply(w, x):
        return jnp.tanh(jnp.tanh(x @ w) @ w).sum(1)

    def scratch(f):
        return jax.jit(jax.grad(f)).lower(w, x).compile().memory_analysis().temp_size_in_bytes

    layer = 4 * n * width
    assert scratch(lambda w, x: cj.partial_loglik(apply(w, x), risk)) > layer
    assert scratch(lambda w, x: cj.cohort_loss(apply, w, x, risk, batch_size=64)) < layer / 4


def test_bad_input_is_refused():
    risk = cj.risk_sets(TIME, EVENT)
    with pytest.raises(cj.DataError, match=r"x\['dose'\] must be an array with 53 rows"):
        cj.cohort_loss(network, PARAMS, X | {"dose": X["dose"][1:]}, risk)
    with pytest.raises(cj.DataError, match="result of apply must have one value per row"):
        cj.cohort_loss(lambda p, x: x["z"], PARAMS, X, risk)
    with pytest.raises(ValueError, match="batch_size must be an integer, 1 or more"):
        cj.cohort_loss(network, PARAMS, X, risk, batch_size=0)
    with pytest.raises(ValueError, match="risk_sets"):
        cj.cohort_loss(network, PARAMS, X, TIME)


def test_a_masked_row_where_the_model_has_no_derivative():
    x = np.array([[1, 2], [0.5, 1], [2, -1], [0, 0]])
    risk = cj.risk_sets([1, 2, 3, 4], [1, 1, 1, 0], mask=x.any(1))

    def norm(w, x):
        return jnp.linalg.norm(x @ w, axis=1)

    got = jax.jit(jax.grad(lambda w: cj.cohort_loss(norm, w, x, risk, batch_size=2)))(jnp.eye(2))
    want = jax.jit(jax.grad(lambda w: cj.cox_loss(norm(w, x[:3]), [1, 2, 3], [1, 1, 1])))(
        jnp.eye(2)
    )
    np.testing.assert_allclose(got, want, rtol=1e-5)
