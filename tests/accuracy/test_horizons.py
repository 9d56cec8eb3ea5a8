"""The Brier score and the AUC against scikit-survival, their definitions, and on bad input."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj

SKSURV = json.loads((Path(__file__).parents[1] / "reference/accuracy_sksurv.json").read_text())
BOTH = pytest.mark.parametrize("judge", [cj.brier_score, cj.time_dependent_auc])
TIMES = np.array([7.0, 2.0, 4.5])


def numbers(result):
    return [*result.estimate, result.integrated]


def draw(seed, n=60):
    rng = np.random.default_rng(seed)
    survival = rng.random((n, len(TIMES))).round(1)
    return survival, rng.integers(1, 12, n), rng.random(n) < 0.6, rng.uniform(0.1, 3, n)


def uncensored(t, time, event, w):
    chance = 1.0
    for u in np.unique(time[time <= t]):
        censored = w[(time == u) & ~event].sum()
        chance *= 1 - censored / (censored + w[time > u].sum()) if censored else 1
    return chance


@pytest.mark.parametrize("name", SKSURV)
def test_matches_scikit_survival(name):
    case = SKSURV[name]
    survival, outcome = np.array(case["survival"]), (case["time"], case["event"], case["times"])
    training = case["training"] and tuple(case["training"])
    results = {
        "brier": cj.brier_score(survival, *outcome, training=training),
        "auc": cj.time_dependent_auc(case["score"], *outcome, training=training),
        "varying_auc": cj.time_dependent_auc(1 - survival, *outcome, training=training),
    }
    for key, result in results.items():
        assert_allclose(numbers(result), np.hstack(case[key]), rtol=1e-12)


@pytest.mark.parametrize("trained", [False, True])
def test_matches_the_definitions(trained):
    survival, time, event, w = draw(0)
    source = draw(1)[1:] if trained else (time, event, w)
    options = {"weights": w, "training": source if trained else None}
    brier = cj.brier_score(survival, time, event, TIMES, **options).estimate
    auc = cj.time_dependent_auc(survival, time, event, TIMES, **options).estimate
    for s, t in zip(survival.T, TIMES, strict=True):
        case = w * (event & (time <= t)) / [uncensored(u - 0.5, *source) for u in time]
        control = w * (time > t) / uncensored(t, *source)
        assert_allclose(brier[t], (case * s**2 + control * (1 - s) ** 2).sum() / w.sum())
        wins = (np.sign(s[:, None] - s) + 1) / 2
        assert_allclose(auc[t], np.average(wins, weights=np.outer(case, control)))


def test_kaplan_meier_scores_its_own_variance_in_spite_of_ties():
    _, time, event, _ = draw(2)
    falls = {u: (event & (time == u)).sum() / (time >= u).sum() for u in np.unique(time)}
    curve = np.array([np.prod([1 - h for u, h in falls.items() if u <= t]) for t in TIMES])
    result = cj.brier_score(np.tile(curve, (len(time), 1)), time, event, TIMES)
    assert_allclose(result.estimate, curve * (1 - curve))


@BOTH
def test_frequencies_units_and_the_order_of_times(judge):
    survival, time, event, _ = draw(3)
    counts = np.arange(len(time)) % 3
    rows = np.repeat(np.arange(len(time)), counts)[::-1]
    counted = judge(survival, time, event, TIMES, frequencies=counts)
    repeated = judge(survival[rows, ::-1], time[rows] * 0.1, event[rows], TIMES[::-1] / 10)
    assert_allclose(numbers(counted), [*repeated.estimate[::-1], repeated.integrated])
    assert pickle.loads(pickle.dumps(counted)) == counted


def test_a_fits_predictions_feed_in_and_incomplete_rows_drop(lung, lung_fit):
    times, complete = [180, 365], lung.dropna(subset="ph.ecog")
    results = [
        cj.brier_score(lung_fit.predict_survival(d, times), d["time"], d["status"], times)
        for d in (lung, complete)
    ]
    assert_allclose(*map(numbers, results))
    assert "1 row dropped" in repr(results[0])


@BOTH
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"times": [1, 4]}, cj.DataError, "uncensored is 0.*ends at 4"),
        ({"times": [1, 4], "event": [1, 0, 1, 1]}, cj.DataError, "no controls"),
        ({"training": ([1, 2], [1, 0])}, cj.DataError, "in `training` ends at 2"),
        ({"training": ([1, -2], [1, 0])}, cj.DataError, "In `training`.*negative"),
        ({"training": [1, 2]}, ValueError, "must be a tuple"),
        ({"times": [1, 2, 3]}, cj.DataError, "2 columns, but `times` has 3"),
        ({"times": [1, 1]}, ValueError, "repeats 1"),
        ({"times": [1, np.nan]}, ValueError, "finite"),
        ({"times": []}, ValueError, "one time or a list"),
        ({"values": np.full((4, 2), np.inf)}, cj.DataError, "rows 0, 1"),
        ({"values": pd.DataFrame(0.5, range(4), [3, 1])}, cj.DataError, "are for the times"),
        ({"values": pd.DataFrame(0.5, [3, 2, 1, 0], [1, 3])}, cj.DataError, "another order"),
    ],
)
def test_bad_input(judge, change, error, message):
    given = {"time": pd.Series([1, 2, 3, 4]), "event": [1, 0, 1, 0], "times": [1, 3]} | change
    with pytest.raises(error, match=message):
        judge(given.pop("values", np.full((4, 2), 0.5)), **given)


def test_only_the_auc_needs_cases_and_only_brier_needs_probabilities():
    outcome = [1, 2, 3], [1, 1, 0]
    assert cj.brier_score([0.5] * 3, *outcome, 0.5).integrated == 0.25
    with pytest.raises(cj.DataError, match="no cases"):
        cj.time_dependent_auc([3, 2, 1], *outcome, 0.5)
    with pytest.raises(cj.DataError, match="must hold probabilities"):
        cj.brier_score([3, 2, 1], *outcome, 1)


def test_one_column_of_predictions_must_be_for_the_time_judged():
    column, outcome = pd.Series(0.5, range(4), name=1.0), ([1, 2, 3, 4], [1, 0, 1, 0])
    assert cj.brier_score(column, *outcome, 1).integrated == pytest.approx(0.25)
    with pytest.raises(cj.DataError, match="are for the times"):
        cj.brier_score(column, *outcome, 3)
