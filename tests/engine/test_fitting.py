import numpy as np
import pytest

from coxjax._design import from_arrays
from coxjax._engine import maximise, objective_for
from tests import knobs, oracle


def fit(data, init=None, max_iter=100):
    likelihood = objective_for(from_arrays(**data).sample, "efron")
    return maximise(likelihood, init=init, max_iter=max_iter)


def with_column(data, *columns):
    return data | {"x": np.column_stack([data["x"], *columns])}


def large(seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(20_000, 10))
    time = np.ceil(rng.exponential(200 * np.exp(-x @ np.linspace(-0.5, 0.5, 10))))
    return {"x": x, "time": time, "event": rng.random(len(x)) < 0.7}


def test_one_iteration_is_one_newton_step_and_is_not_called_converged():
    data = oracle.awkward(0, "strata")
    start, estimate = oracle.evaluate(np.zeros(3), **data), fit(data, max_iter=1)
    np.testing.assert_allclose(estimate.coef, np.linalg.solve(start.information, start.score))
    assert (estimate.iterations, estimate.converged) == (1, False)


@pytest.mark.parametrize("shift", [30, -80, 700])
def test_an_offset_that_a_coefficient_must_undo(shift):
    data = oracle.awkward(1)
    estimate = fit(data | {"offset": shift * data["x"][:, 1]})
    assert estimate.converged
    np.testing.assert_allclose(
        np.add(estimate.coef, [0, shift, 0]), oracle.maximise(**data), rtol=1e-7
    )


@pytest.mark.parametrize("outlier", [1e4, 1e8])
def test_an_outlier_is_not_mistaken_for_an_infinite_coefficient(outlier):
    data = oracle.awkward(2)
    row = np.argmax(data["time"] * ~data["event"])
    want = oracle.maximise(**oracle.take(data, np.arange(60) != row))
    data["x"][row, 0] = -outlier * np.sign(want[0])  # its risk is 0 at the maximum
    estimate = fit(data)
    assert estimate.converged
    np.testing.assert_allclose(estimate.coef, want, rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["level", "reference", "sum", "ordered"])
def test_infinite_coefficients_are_named(kind, seed):
    data = oracle.awkward(seed)
    rng = np.random.default_rng(seed)
    safe = ~data["event"] & (rng.random(60) < 0.5)
    half, noise = rng.random(60) < 0.5, rng.normal(size=60)
    columns = {
        "level": [safe],
        "reference": [~safe & half, ~safe & ~half],
        "sum": [noise, 1e3 * (safe - noise)],
        "ordered": [-data["time"]],
    }[kind]
    estimate = fit(with_column(data, *columns))
    assert not estimate.converged
    assert estimate.infinite.tolist() == [False] * 3 + [True] * len(columns)
    if kind == "level":
        want = oracle.maximise(**oracle.take(data, ~safe))
        np.testing.assert_allclose(estimate.coef[:3], want, rtol=1e-7)


@pytest.mark.parametrize("n", [10, 60, 200])
def test_a_covariate_that_ranks_untied_times_perfectly(n):
    time = np.random.default_rng(n).exponential(size=n)
    assert fit({"x": -time[:, None], "time": time, "event": np.ones(n)}).infinite.all()


def test_nearly_collinear_columns_are_neither_redundant_nor_infinite():
    data = oracle.awkward(3)
    noise = np.random.default_rng(0).normal(size=60)
    estimate = fit(with_column(data, data["x"][:, 0] + 1e-4 * noise))
    assert estimate.converged and not estimate.redundant.any()
    want = oracle.maximise(**with_column(data, noise))
    np.testing.assert_allclose(estimate.coef[3] * 1e-4, want[3], rtol=1e-6)


def test_a_start_on_a_redundant_column_keeps_its_likelihood():
    data = oracle.awkward(4)
    data, init = with_column(data, 2 * data["x"][:, 0] + 1), np.array([0.1, 0.2, 0.3, 0.4])
    estimate = fit(data, init, max_iter=0)
    assert estimate.redundant.tolist() == [False, False, False, True]
    np.testing.assert_allclose(estimate.loglik, oracle.evaluate(init, **data).loglik)


@pytest.mark.parametrize("extra", ["none", "rare", "collinear", "time", "infinite"])
def test_few_hessians_reach_the_answer_of_exact_newton(monkeypatch, extra):
    data = large()
    late = data["time"] > 100
    if extra == "time":  # varies among the rows, but not within any risk set
        data["start"] = 100.0 * late
    column = {
        "none": data["x"][:, 0] ** 2,
        "rare": np.arange(len(late)) % 2000 == 0,
        "collinear": data["x"][:, :3].sum(1),
        "time": late,
        "infinite": ~data["event"] & (data["x"][:, 0] > 1),
    }[extra]
    data = with_column(data, column)
    quick = fit(data)
    knobs.quasi_newton_from(monkeypatch, np.inf)
    exact = fit(data)
    assert quick.redundant[-1] == exact.redundant[-1] == (extra in ("collinear", "time"))
    assert quick.infinite[-1] == exact.infinite[-1] == (extra == "infinite")
    finite = ~exact.infinite
    np.testing.assert_allclose(quick.coef[finite], exact.coef[finite], rtol=1e-9)
    np.testing.assert_allclose(np.diag(quick.cov)[finite], np.diag(exact.cov)[finite], rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sampled", [True, False])  # a streamed fit starts without a sample
def test_the_one_last_information_is_that_at_the_estimate(monkeypatch, seed, sampled):
    data = large(seed)
    data = with_column(data, data["x"][:, 0] > 1.5)
    likelihood, passes = objective_for(from_arrays(**data).sample, "efron"), []
    inner = likelihood.backend.curvature
    monkeypatch.setattr(likelihood.backend, "in_memory", sampled)
    monkeypatch.setattr(likelihood.backend, "curvature", lambda p: passes.append(p) or inner(p))
    estimate = maximise(likelihood, init=None, max_iter=100)
    assert sum(point.coef.any() for point in passes) == 1
    want = fit(data, estimate.coef, max_iter=0).cov
    se = np.sqrt(np.diag(want))
    assert np.abs((estimate.cov - want) / np.outer(se, se)).max() < 5e-10


def test_an_outlier_outside_the_sampled_rows_does_not_end_the_search_early(monkeypatch):
    data = large()
    data["x"][np.flatnonzero(~data["event"])[5], 0] = 1e9
    quick = fit(data)
    knobs.quasi_newton_from(monkeypatch, np.inf)
    np.testing.assert_allclose(np.diag(quick.cov), np.diag(fit(data).cov), rtol=1e-6)


@pytest.mark.parametrize("features", [("strata",), ("strata", "start")], ids="-".join)
def test_a_column_that_differs_hugely_between_strata_keeps_its_digits(features):
    data = oracle.awkward(5, *features)
    data["x"] = np.round(data["x"] * 64) / 64
    shifted = data | {"x": data["x"] + np.outer(data["strata"], [2.0**30, 0, 0])}
    want, got = fit(data), fit(shifted)
    np.testing.assert_allclose(got.cov, want.cov, rtol=1e-9)
    likelihood = objective_for(from_arrays(**shifted).sample, "efron")
    np.testing.assert_allclose(likelihood.linear_predictor(got.coef), shifted["x"] @ want.coef)
