"""The accelerator's route, run on the CPU against the CPU's route and the slow oracle."""

import pickle

import jax
import numpy as np
import pytest

import coxjax as cj
from coxjax._design import from_arrays
from coxjax._engine import Cox, devices, objective_for
from coxjax._engine.backends import blocks, sharded, stacked
from tests import knobs, oracle

COEF = np.array([0.3, -0.5, 0.2])
LUNG = "Surv(time, status) ~ age + sex"


@pytest.fixture
def accelerator(monkeypatch):
    """Switches to the accelerator's route, with small data cut into 8 blocks at random."""

    def shape(event_time, columns, *_):
        cuts = (
            np.random.default_rng(len(event_time)).choice(len(event_time) - 1, 7, replace=False) + 1
        )
        return blocks.small_shape(len(event_time), columns)._replace(
            starts=np.append(0, np.sort(cuts))
        )

    def switch():
        knobs.as_on_an_accelerator(monkeypatch)
        monkeypatch.setattr(blocks, "stacked_shape", shape)

    return switch


def build(data, ties="efron"):
    return objective_for(from_arrays(**data).sample, ties)


def check(model, data, rtol=1e-10):
    point, want = (
        model.with_information(model.at(COEF)),
        oracle.evaluate(COEF, **data, ties=model.family.ties),
    )
    for name in ("loglik", "score", "information"):
        np.testing.assert_allclose(getattr(point, name), getattr(want, name), rtol=rtol, atol=rtol)
    return point.state


def same_fit(got, want, rtol=1e-9):
    for name in ("coef", "cov", "loglik"):
        np.testing.assert_allclose(getattr(got, name), getattr(want, name), rtol=rtol, atol=1e-13)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("features", [(), ("strata",), oracle.FEATURES], ids="-".join)
@pytest.mark.parametrize("seed", range(4))
def test_ties_and_strata_may_cross_any_edge(accelerator, seed, features, ties):
    accelerator()
    data = oracle.awkward(seed, *features, n=30 + 25 * seed)
    assert len(check(build(data, ties), data).blocks.parts) == 8


def test_a_fit_and_its_analyses_equal_the_cpus(accelerator):
    data = oracle.awkward(1, "start", "strata", "weights", "offset", n=100)
    want = cj.coxph_arrays(**data, robust=True)
    accelerator()
    got = cj.coxph_arrays(**data, robust=True)
    assert isinstance(got._model.objective.backend, stacked.Devices)
    for fit in (got, pickle.loads(pickle.dumps(got))):
        same_fit(fit, want)
        np.testing.assert_allclose(fit.residuals(), want.residuals(), atol=1e-9)
        np.testing.assert_allclose(fit.tests, want.tests, rtol=1e-9)


def test_an_evaluation_is_one_call_and_the_columns_move_once(accelerator, monkeypatch):
    accelerator()
    model, calls = build(oracle.awkward(0)), []
    other = model.with_family(Cox("breslow"))
    first, second = (each.running_sums.blocks.parts.stack for each in (model, other))
    assert first.blocks.x is second.blocks.x
    call = type(sharded._evaluate).__call__
    monkeypatch.setattr(
        type(sharded._evaluate), "__call__", lambda *a: calls.append(a[0]) or call(*a)
    )
    other.with_information(other.at(COEF))
    assert calls == [sharded._evaluate, sharded._curve]


@pytest.mark.parametrize("offset", [50, 900])
def test_overflow_and_lost_digits_move_to_the_stable_form(accelerator, offset):
    accelerator()
    data = oracle.awkward(3, "start")
    data["offset"] = offset * (np.arange(60) == np.argmax(data["start"]))
    assert check(build(data), data, rtol=1e-8).blocks.shifted


@pytest.mark.parametrize("count", [1, 3, 8])
@pytest.mark.parametrize("length", [1, 9, 4096, 4097, 100_003])
@pytest.mark.parametrize("memory", [1e7, 1e10])
def test_the_blocks_hold_every_row_and_event_time(length, count, memory):
    event_time = np.cumsum(np.random.default_rng(0).random(length) < np.linspace(0, 1, length))
    shape = blocks.stacked_shape(event_time, 20, count, memory)
    ends = np.append(shape.starts[1:], length)
    assert shape.starts[0] == 0
    assert 0 < (ends - shape.starts).min() <= (ends - shape.starts).max() <= shape.rows
    assert (event_time[ends - 1] - event_time[shape.starts]).max() < shape.event_times
    if length > 4096:
        assert len(ends) == count if memory > 1e9 else len(ends) % count == 0
        assert memory > 1e9 or shape.rows < 5000


def test_data_beyond_the_devices_memory_are_refused(accelerator, monkeypatch, lung):
    accelerator()
    monkeypatch.setattr(devices.Placement, "memory_budget", lambda self: 1e4)
    with pytest.raises(cj.DataError, match=r"on each device.*scan_parquet"):
        cj.coxph(LUNG, lung)


def simulated(noise=1.0, scale=1.0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 5))
    x[:, 1], x[:, 2] = x[:, 1] > 0, 0.3 * x[:, 0] + noise * x[:, 2]
    time = np.ceil(100 * rng.exponential(np.exp(-0.3 * x[:, :2].sum(1))))
    return x * scale, time, rng.random(4000) < 0.7


def test_mixed_precision_rounds_but_stays_within_1e_6():
    got, want = (cj.coxph_arrays(*simulated(), precision=p) for p in ("mixed", "double"))
    np.testing.assert_allclose(got.coef, want.coef, rtol=1e-9)
    np.testing.assert_allclose(got.loglik, want.loglik, rtol=1e-12)
    assert 1e-11 < np.abs((got.cov - want.cov) / np.outer(want.se, want.se)).max().max() < 1e-6
    np.testing.assert_allclose(got.tests["statistic"], want.tests["statistic"], rtol=1e-6)


@pytest.mark.parametrize("hard", [{"noise": 1e-4}, {"scale": 1e25}, {"scale": 1e-22}], ids=str)
def test_mixed_precision_gives_way_where_float32_would_show(hard):
    with pytest.warns(UserWarning, match="gave way to float64"):
        got = cj.coxph_arrays(*simulated(**hard), precision="mixed")
    np.testing.assert_allclose(got.se, cj.coxph_arrays(*simulated(**hard)).se, rtol=1e-7)


def test_mixed_precision_gives_way_without_room_to_whiten(monkeypatch):
    monkeypatch.setattr(stacked.Devices, "_has_room_for_a_copy", lambda *_: False)
    with pytest.warns(UserWarning, match="no room"):
        cj.coxph_arrays(*simulated(0.01), precision="mixed")


@pytest.mark.filterwarnings("error")
def test_whitened_columns_cross_the_edges_of_blocks(accelerator):
    accelerator()
    data = oracle.awkward(1, *oracle.FEATURES, n=55)
    data["x"] = data["x"] + 10 * data["x"][:, :1]
    got, want = (cj.coxph_arrays(**data, robust=False, precision=p) for p in ("mixed", "double"))
    np.testing.assert_allclose(got.se**2, want.se**2, rtol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0.5, 0.2, 0.1, 0.05, 0.002])
def test_mixed_precision_stays_within_1e_6_as_columns_grow_alike(noise):
    got, want = (cj.coxph_arrays(*simulated(noise), precision=p) for p in ("mixed", "double"))
    np.testing.assert_allclose(got.se**2, want.se**2, rtol=1e-6)


def test_mixed_precision_finds_a_redundant_column():
    with pytest.warns(UserWarning, match="redundant"):
        fit = cj.coxph_arrays(*simulated(noise=0), precision="mixed")
    assert fit.coef.isna().tolist() == [False, False, True, False, False]


@pytest.mark.parametrize(
    ("term", "options", "what"),
    [
        ("", {"firth": True}, "firth"),
        ("", {"ties": "discrete"}, "tied events"),
        ("+ frailty(inst)", {}, "frailty"),
        ("+ tt(age * t)", {}, "tt"),
    ],
)
def test_mixed_precision_is_refused_where_it_would_be_ignored(lung, term, options, what):
    with pytest.raises(ValueError, match=f"'mixed' is not available with {what}"):
        cj.coxph(LUNG + term, lung, precision="mixed", **options)


@pytest.mark.parametrize("options", [{"precision": "single"}, {"device": "abacus"}, {"device": 0}])
def test_bad_options_are_named(lung, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cj.coxph(LUNG, lung, **options)


def test_a_device_may_be_named_in_any_way(lung):
    cpu, want = jax.devices("cpu")[0], cj.coxph(LUNG, lung)
    for device in ("cpu", cpu, [cpu], jax.sharding.Mesh([cpu], ("any",))):
        same_fit(cj.coxph(LUNG, lung, device=device), want)
