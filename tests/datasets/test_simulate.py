import tracemalloc

import numpy as np
import pandas as pd
import pytest

from coxjax.datasets import simulate


def test_the_seed_fixes_the_data():
    pd.testing.assert_frame_equal(simulate(50, 3, seed=4).frame(), simulate(50, 3, seed=4).frame())
    assert not np.array_equal(simulate(50, 3, seed=4).time, simulate(50, 3, seed=5).time)


def test_columns_and_share_of_events():
    data = simulate(50_000, 20, seed=1)
    np.testing.assert_allclose(data.x[:, :10].std(axis=0), 1, atol=0.02)
    np.testing.assert_allclose(data.x[:, 10:].mean(axis=0), 0.38, atol=0.01)
    assert set(np.unique(data.x[:, 10:])) == {0, 1}
    assert 0.5 < data.event.mean() < 0.7


@pytest.mark.parametrize("delayed_entry", [False, True])
def test_martingale_residuals_at_the_true_coefficients_are_noise(delayed_entry):
    data = simulate(50_000, 6, seed=2, delayed_entry=delayed_entry)
    followup = data.time - data.start if delayed_entry else data.time
    expected = followup * np.exp(data.x @ data.coef.to_numpy()) / 1000
    z = (data.event - expected) @ data.x / np.sqrt(expected @ data.x**2)
    assert np.abs(z).max() < 4


def test_ties_round_the_same_rows_up():
    plain, tied = simulate(500, 4), simulate(500, 4, tied=True)
    np.testing.assert_array_equal(tied.time, np.ceil(plain.time))
    np.testing.assert_array_equal(tied.event, plain.event)


def test_options_keep_the_covariates_and_fill_the_frame():
    data = simulate(600, 2, tied=True, delayed_entry=True, strata=3, clusters=50)
    frame = data.frame()
    assert list(frame) == ["start", "time", "event", "stratum", "cluster", "x1", "x2"]
    np.testing.assert_array_equal(frame[["x1", "x2"]], simulate(600, 2).x)
    assert (frame["start"] < frame["time"]).all() and (frame["start"] % 1 == 0).all()
    assert set(np.bincount(data.strata)) == {200} and set(np.bincount(data.cluster)) == {12}


@pytest.mark.parametrize("variance", [0, 0.5])
def test_clusters_share_a_frailty_of_the_stated_variance(variance):
    data = simulate(200_000, 2, clusters=1000, frailty_variance=variance)
    expected = data.time * np.exp(data.x @ data.coef.to_numpy()) / 1000
    frailty = np.bincount(data.cluster, data.event) / np.bincount(data.cluster, expected)
    assert frailty.var() == pytest.approx(variance, abs=0.1)


def test_memory_stays_near_the_size_of_the_result():
    tracemalloc.start()
    data = simulate(200_000, 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * data.x.nbytes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be an integer"),
        ({"p": 2.5}, "p must be an integer"),
        ({"strata": 11}, "more than the 10 rows"),
        ({"clusters": True}, "clusters must be an integer"),
        ({"frailty_variance": 1}, "needs clusters"),
        ({"clusters": 2, "frailty_variance": -1}, "at least 0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(**{"n": 10, "p": 2} | options)
