import jax
import numpy as np
import pytest

from coxjax._core.likelihood import loglik, weighted_gram
from coxjax._design import from_arrays
from coxjax._engine import objective_for
from coxjax._engine.backends.blocks import whole_block
from tests import knobs, oracle

COEF = np.array([0.4, -0.7, 0.2])
MIXES = [(), ("strata",), ("start",), ("weights", "frequencies"), oracle.FEATURES]


def build(data, ties="efron"):
    return objective_for(from_arrays(**data).sample, ties)


def stabilise(model):
    """A point whose risks overflow moves it, for good, to the form that is always right."""
    assert model.at(np.full(model.width, 300.0)).state.blocks.shifted


def check(model, data, coef=COEF, rtol=1e-10):
    point, want = (
        model.with_information(model.at(coef)),
        oracle.evaluate(coef, **data, ties=model.family.ties),
    )
    np.testing.assert_allclose(point.loglik, want.loglik, rtol=rtol)
    np.testing.assert_allclose(point.score, want.score, rtol=rtol, atol=rtol)
    np.testing.assert_allclose(point.information, want.information, rtol=rtol, atol=rtol)
    return point.state


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("features", MIXES, ids="-".join)
@pytest.mark.parametrize("seed", range(4))
def test_ties_and_strata_may_cross_any_block_edge(monkeypatch, seed, features, ties):
    knobs.blocks_of(monkeypatch, 8)
    data = oracle.awkward(seed, *features, n=40 + 50 * seed)
    point = check(build(data, ties), data)
    assert len(point.blocks.parts) > 3


@pytest.mark.parametrize("features", MIXES, ids="-".join)
def test_the_information_is_the_hessian_of_the_plain_likelihood(features):
    data = oracle.awkward(1, *features)
    model = build(data)
    (block,) = whole_block(model.rows, model.matrix, model.rows.deaths > 1).parts
    with jax.enable_x64(True):
        hessian = jax.hessian(lambda b: loglik(block.x[:, :3] @ b + block.offset, block.sets))(COEF)
    point = model.with_information(model.at(COEF))
    np.testing.assert_allclose(point.information, -np.array(hessian), rtol=1e-10)


@pytest.mark.parametrize("features", [("strata",), ("start", "strata", "weights")], ids="-".join)
def test_risks_beyond_the_range_of_exp(features):
    data = oracle.awkward(2, *features)
    data["offset"] = 900.0 * (data["time"] % 3 - 1)
    assert check(build(data), data).blocks.shifted


@pytest.mark.parametrize("size", [8, 256])
@pytest.mark.parametrize("offset", [5, 15, 20, 30, 50])
def test_a_huge_risk_that_leaves_does_not_spoil_earlier_times(monkeypatch, offset, size):
    knobs.blocks_of(monkeypatch, size)
    data = oracle.awkward(3, "start")
    data["offset"] = offset * (np.arange(60) == np.argmax(data["start"]))
    check(build(data), data, rtol=1e-8)


@pytest.mark.parametrize("alone", [False, True])
def test_blocks_of_the_real_size(monkeypatch, alone):
    knobs.several_blocks_from(monkeypatch, 2**15 * alone)
    data = oracle.awkward(5, *oracle.FEATURES, n=9000)
    data["frequencies"] = np.minimum(data["frequencies"], 1)
    assert (len(check(build(data), data).blocks.parts) == 1) == alone


@pytest.mark.parametrize("features", MIXES, ids="-".join)
def test_a_pass_kept_after_a_tiny_step_gives_the_same_information(monkeypatch, features):
    knobs.blocks_of(monkeypatch, 8)
    data = oracle.awkward(0, *features, n=90)
    model = build(data)
    model.at(0 * COEF)
    assert model.at(COEF + 1e-8).state.kept is None
    assert check(model, data).kept is not None


@pytest.mark.parametrize("p", [20, 97, 250])
def test_a_gram_matrix_by_tiles_and_strips(p):
    rng = np.random.default_rng(p)
    x, weight = rng.normal(size=(4096, p)), rng.normal(size=4096)
    with jax.enable_x64(True):
        got = jax.jit(weighted_gram)(x, weight)
    np.testing.assert_allclose(got, np.einsum("i,ij,ik->jk", weight, x, x), rtol=0, atol=1e-10)
