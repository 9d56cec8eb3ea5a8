"""Concordance against R, against every pair written out, and on bad input."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kendalltau

import coxjax as cj
from tests.knobs import set_limits

R = json.loads((Path(__file__).parents[1] / "reference/accuracy.json").read_text())


def numbers(result):
    return [result.estimate, result.se, *result.pairs]


def draw(seed, n=70):
    rng = np.random.default_rng(seed)
    time = rng.integers(1, 12, n).astype(float)
    return pd.DataFrame(
        {
            "score": rng.integers(0, 4 if seed % 2 else 1000, n),
            "time": time,
            "event": rng.random(n) < 0.6,
            "start": time - rng.integers(1, 8, n),
            "strata": rng.integers(0, 3, n),
            "weights": rng.uniform(0.1, 3, n),
            "cluster": rng.integers(0, 15, n),
        }
    )


def every_pair(d, tau):
    x, t, e, s, g, w, cluster = (d[name].to_numpy() for name in d)
    outlives = (t > t[:, None]) | ((t == t[:, None]) & ~e)
    comparable = (e & (t <= tau))[:, None] & outlives & (s < t[:, None]) & (g == g[:, None])
    weight, sign = comparable * np.outer(w, w), np.sign(x[:, None] - x)
    estimate = (weight * (sign + 1) / 2).sum() / weight.sum()
    pull = weight * ((sign + 1) / 2 - estimate) / weight.sum()
    se = np.linalg.norm(np.bincount(cluster, pull.sum(0) + pull.sum(1)))
    return [estimate, se, *(weight[sign == k].sum() for k in (1, -1, 0))]


@pytest.mark.parametrize("name", R["scores"])
def test_scores_match_r(name):
    case = R["scores"][name]
    d = cj.datasets.load(case["data"])
    result = cj.concordance(
        d[case["score"]],
        d[case["time"]],
        d["status"],
        weights=0.4 + np.arange(1, len(d) + 1) % 5 / 3 if case["weighted"] else None,
        method=case["method"],
        tau=case["tau"],
        **{key: d[case[key]] for key in ("start", "strata", "cluster") if case[key]},
    )
    expected = [case["estimate"], case["se"], *case["pairs"]]
    if case["start"] and case["tau"]:
        # For (start, stop] rows R also counts the tied events after the limit.
        late = d[(d["status"] == 1) & (d[case["time"]] > case["tau"])][case["time"]].value_counts()
        expected[5] -= (late * (late - 1) / 2).sum()
    assert_allclose(numbers(result), expected, rtol=1e-10)


@pytest.mark.parametrize("name", R["fits"])
def test_fits_match_r(name):
    case = R["fits"][name]
    d = cj.datasets.load(case["data"])
    fitted, new = (d[::2], d[1::2]) if case["held_out"] else (d, None)
    result = cj.coxph(case["formula"], fitted).concordance(new, method=case["method"])
    assert_allclose(numbers(result), [case["estimate"], case["se"], *case["pairs"]], rtol=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_matches_every_pair(seed, monkeypatch):
    set_limits(monkeypatch, cached_pairs=16 if seed < 3 else 1024)
    d = draw(seed, 60 + seed)
    assert_allclose(numbers(cj.concordance(**d, tau=8))[:5], every_pair(d, 8), atol=1e-11)


def test_without_censoring_it_is_kendalls_tau():
    rng = np.random.default_rng(0)
    score = rng.normal(size=40_000)
    time = rng.exponential(np.exp(-score)).argsort().argsort()
    estimate = cj.concordance(score, time, np.ones(len(time))).estimate
    assert_allclose(2 * estimate - 1, -kendalltau(score, time).statistic, rtol=1e-12)


@pytest.mark.parametrize("method", ["harrell", "uno"])
@pytest.mark.parametrize(
    "unused", [["start"], ["start", "cluster"], ["start", "cluster", "weights"]]
)
def test_frequencies_repeat_rows_in_any_order(method, unused):
    d = draw(1).drop(columns=unused)
    counts = np.arange(len(d)) % 4
    repeated = d.loc[d.index.repeat(counts)].sample(frac=1, random_state=0)
    assert_allclose(
        numbers(cj.concordance(**d, frequencies=counts, method=method)),
        numbers(cj.concordance(**repeated, method=method)),
    )


def test_splitting_rows_and_changing_units_changes_nothing():
    d = draw(2)
    middle = (d["start"] + d["time"]) / 2
    split = pd.concat([d.assign(time=middle, event=False), d.assign(start=middle)])
    split = split.assign(time=split["time"] * 0.1, start=split["start"] / 10)
    split["weights"] *= 1e-200
    expected = numbers(cj.concordance(**d, tau=7))[:2]
    assert_allclose(numbers(cj.concordance(**split, tau=0.7))[:2], expected)


def test_equal_covariates_tie_wherever_they_stand():
    rng = np.random.default_rng(3)
    pattern = rng.integers(0, 12, 251)
    d = pd.DataFrame(rng.normal(size=(12, 5))[pattern], columns=list("abcde"))
    d = d.assign(time=rng.exponential(size=251), event=1)
    fit = cj.coxph("Surv(time, event) ~ ns(a, 3) + b + c + d + e", d)
    equal = sum(k * (k - 1) / 2 for k in np.bincount(pattern))
    assert fit.concordance().pairs["tied_score"] == equal
    assert fit.concordance(d).pairs["tied_score"] == equal


def test_new_rows_take_weights_and_the_fits_cluster_column():
    d = draw(4)
    fit = cj.coxph("Surv(start, time, event) ~ score", d, weights="weights", cluster="cluster")
    assert_allclose(numbers(fit.concordance(d, weights="weights")), numbers(fit.concordance()))
    alone = fit.concordance(cluster=np.arange(len(d))).se
    assert_allclose(alone, cj.concordance(**d.drop(columns=["cluster", "strata"])).se)
    with pytest.raises(cj.DataError, match="has clusters"):
        fit.concordance(d.drop(columns="cluster"))
    with pytest.raises(ValueError, match="rows of newdata"):
        fit.concordance(weights="weights")


def test_array_fits_take_new_rows_as_a_dict():
    d = draw(5)
    fit = cj.coxph_arrays(d[["score"]], d["time"], d["event"])
    new = {"x": d[["score"]], "time": d["time"], "event": d["event"]}
    assert numbers(fit.concordance(new)) == numbers(fit.concordance())


def test_what_cannot_be_estimated_is_nan():
    apart = cj.concordance(
        [1, 2, 3, 4], [1, 5, 6, 7], [1, 0, 0, 0], start=[0, 2, 3, 4], weights=[1, 0.1, 0.2, 0.7]
    )
    assert np.isnan([apart.estimate, apart.se]).all()
    assert "No pair can be compared" in repr(apart)
    assert np.isnan(cj.concordance([1, 3, 2], [1, 2, 3], [1, 1, 1], cluster=[0, 0, 0]).se)


def test_result_prints_and_pickles():
    result = cj.concordance([3, 1, 2, 0, None], [1, 2, 3, 4, 5], [2, 2, 1, 2, 2])
    assert result.pairs.tolist() == [4, 1, 0, 0, 0]
    assert pickle.loads(pickle.dumps(result)) == result
    for part in ("Harrell's concordance = 0.8000", "discordant", "1 row dropped", "coded 1/2"):
        assert part in repr(result)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"score": ["a", "b", "c"]}, cj.DataError, "`score` holds text"),
        ({"score": [1, np.inf, 2]}, cj.DataError, "score.*row 1"),
        ({"score": [1, None, 2], "missing": "raise"}, cj.DataError, "score.*row 1"),
        ({"score": np.ones((3, 2))}, cj.DataError, "one value per row"),
        ({"time": pd.Series([1, 2, 3], index=[2, 1, 0])}, cj.DataError, "another order"),
        ({"event": [0, 1, 2]}, cj.DataError, "which value is the event"),
        ({"event": [0, 0, 0]}, cj.DataError, "no events"),
        ({"start": [0, 2 - 1e-15, 0]}, cj.DataError, "only by rounding .*first: 1"),
        ({"tau": 0.5}, cj.DataError, "later tau"),
        ({"tau": np.nan}, ValueError, "tau must"),
        ({"method": "somers"}, ValueError, "method must"),
        ({"method": "uno", "start": [0, 0, 0]}, ValueError, "not available"),
    ],
)
def test_bad_input(change, error, message):
    given = {"score": pd.Series([3, 1, 2]), "time": [1, 2, 3], "event": [1, 1, 0]}
    with pytest.raises(error, match=message):
        cj.concordance(**given | change)
