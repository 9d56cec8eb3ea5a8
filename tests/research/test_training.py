"""Training against `coxph`, and the promises of the loop around it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import coxjax as cj

N = 90
rng = np.random.default_rng(1)
X = rng.normal(size=(N, 2))
TIME = np.ceil(8 * rng.exponential(np.exp(-X @ [0.8, -0.5])))
DATA = {"x": X, "time": TIME, "event": rng.random(N) < 0.8}
FULL = DATA | {
    "start": TIME - rng.integers(1, 15, N),
    "strata": np.arange(N) % 2,
    "weights": rng.uniform(0.5, 2, N),
}
ZERO = np.zeros(2)


def linear(params, x):
    return x @ params


def loss_of(params, data):
    return cj.cox_loss(data["x"] @ params, data["time"], data["event"])


@pytest.mark.parametrize(
    ("optimizer", "wide", "options", "error"),
    [
        (optax.lbfgs(), True, {}, 1e-7),
        (optax.lbfgs(), False, {"micro_batch_size": 32}, 1e-3),
        (optax.adam(0.05), False, {"ties": "breslow"}, 1e-4),
    ],
)
def test_a_linear_model_reaches_coxph_and_stays_there(optimizer, wide, options, error):
    with jax.enable_x64(wide):
        trained = cj.train(linear, ZERO, FULL, optimizer, epochs=300, **options)
    fit = cj.coxph_arrays(**FULL, robust=False, ties=options.get("ties", "efron"))
    np.testing.assert_allclose(trained.params, fit.coef, atol=error)
    assert trained.params.dtype == (np.float64 if wide else np.float32)
    assert (trained.best_epoch, trained.stopped_early) == (300, False)


def test_a_penalty_is_added_to_the_mean_loss_and_float32_stays_float32():
    with jax.enable_x64(True):
        start = ZERO.astype(np.float32)
        trained = cj.train(linear, start, DATA, optax.lbfgs(), epochs=20, penalty=lambda b: b @ b)
    value, slope = jax.value_and_grad(lambda b: loss_of(b, DATA) + b @ b)(trained.params)
    assert trained.params.dtype == np.float32
    assert abs(slope).max() < 1e-3
    assert trained.history["loss"][20] == pytest.approx(float(value), rel=1e-5)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()])
def test_mini_batches_compile_once(optimizer):
    traces = []

    def apply(params, x):
        traces.append(len(x))
        return params["a"] * x[:, 0]

    steps = []
    counting = optax.stateless(lambda updates, _: steps.append(1) or updates)
    cj.train(apply, {"a": 0.0}, DATA, optax.chain(optimizer, counting), epochs=3, batch_size=32)
    assert set(traces) == {32}
    assert len(steps) == 1


def test_an_epoch_uses_each_row_once():
    seen = []

    def apply(params, x, key):
        if key is not None:
            jax.debug.callback(lambda rows: seen.extend(rows.tolist()), x, ordered=True)
        return params[x]

    data = {"x": np.arange(N), "time": np.ones(N), "event": np.ones(N, bool)}
    start = np.linspace(-1, 1, N)
    trained = cj.train(apply, start, data, optax.sgd(1.0), epochs=1, batch_size=32, ties="breslow")
    assert sorted(seen[:N]) == list(range(N)) != seen[:N]
    expected = start.copy()
    for rows in np.split(seen[:N], [32, 64]):
        expected[rows] -= np.exp(start[rows]) / np.exp(start[rows]).sum() - 1 / len(rows)
    np.testing.assert_allclose(trained.params, expected, atol=1e-6)


def test_mini_batches_keep_close_times_apart_and_ignore_masked_rows():
    def run(data):
        return cj.train(linear, ZERO, data, optax.sgd(0.1), epochs=2, batch_size=32)

    close = FULL | {key: 1e9 + FULL[key] for key in ("time", "start")}
    padded = {k: np.concatenate([np.full_like(v[:3], np.nan, float), v]) for k, v in close.items()}
    expected = run(FULL).params
    np.testing.assert_array_equal(run(padded | {"mask": np.arange(N + 3) > 2}).params, expected)


def test_early_stopping_returns_the_best_epoch():
    held = DATA | {"x": X * 3}  # best at a third of the way
    trained = cj.train(linear, ZERO, DATA, optax.sgd(0.1), validation=held, patience=3)
    losses = trained.history["validation_loss"]
    assert trained.stopped_early
    assert 1 < trained.best_epoch == losses.idxmin() == len(losses) - 3
    assert losses.min() == pytest.approx(float(loss_of(trained.params, held)), rel=1e-5)
    assert "Stopped after 3 epochs" in repr(trained)
    assert "validation_loss" in trained._repr_html_()
    history = trained.history
    history.iloc[0] = 0
    assert trained.history.iloc[0].all()
    with pytest.raises(AttributeError):
        trained.best_epoch = 1


def test_a_non_finite_loss_stops_with_the_last_good_parameters():
    def penalty(b):
        return jnp.where(b[0] > 0.3, jnp.nan, 0)

    with pytest.warns(cj.ConvergenceWarning, match="not finite"):
        trained = cj.train(linear, ZERO, DATA, optax.sgd(0.1), penalty=penalty)
    assert trained.stopped_early
    assert 0 < trained.params[0] <= 0.3
    assert trained.history["loss"].iloc[-1] == pytest.approx(float(loss_of(trained.params, DATA)))
    with pytest.warns(cj.ConvergenceWarning, match="epoch 1,"):
        trained = cj.train(linear, ZERO + 1, DATA, optax.sgd(0.1), penalty=penalty)
    assert trained.params.tolist() == [1, 1]
    assert "the initial ones" in repr(trained)


def test_zero_over_zero_at_a_minimum_is_not_divergence():
    normalised = optax.stateless(lambda g, _: -g / jnp.linalg.norm(g))
    trained = cj.train(linear, ZERO + 1, DATA | {"x": 0 * X}, normalised, epochs=2)
    assert trained.params.tolist() == [1, 1]
    assert not trained.stopped_early


def test_dropout_gets_fresh_keys_in_training_and_none_in_scoring(capsys):
    draws = set()

    def apply(params, x, key=None):
        if key is not None:
            jax.debug.callback(lambda u: draws.add(float(u)), jax.random.uniform(key))
            x = 2 * x * jax.random.bernoulli(key, 0.5, x.shape)
        return x @ params

    trained = cj.train(
        apply, ZERO, DATA, optax.sgd(0.1), epochs=4, micro_batch_size=32, progress=True
    )
    assert len(draws) == 4 * 3
    assert trained.history["loss"][4] == pytest.approx(float(loss_of(trained.params, DATA)))
    assert "4/4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"data": DATA | {"weight": TIME}}, cj.DataError, "unknown keys: 'weight'"),
        ({"data": {"x": X}}, cj.DataError, "lacks time, event"),
        ({"data": (X, TIME)}, cj.DataError, "must be a dict"),
        ({"data": DATA | {"x": X[1:]}}, cj.DataError, "90 rows"),
        ({"data": DATA | {"event": np.zeros(N)}}, cj.DataError, "no row in use has an event"),
        ({"data": DATA | {"start": TIME}}, cj.DataError, "start must be less"),
        ({"validation": DATA | {"x": X * np.nan}}, cj.DataError, "validation: x must be finite"),
        ({"params": np.zeros(2, int)}, cj.DataError, "floating-point"),
        ({"patience": 2}, ValueError, "validation"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"optimizer": optax.adam}, ValueError, "optimizer"),
    ],
)
def test_bad_input_is_refused(change, error, message):
    with pytest.raises(error, match=message):
        cj.train(linear, **{"params": ZERO, "data": DATA, "optimizer": optax.sgd(0.1)} | change)
