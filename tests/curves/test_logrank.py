import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from tests.knobs import set_limits

R = json.loads((Path(__file__).parents[1] / "reference" / "logrank.json").read_text())
LUNG = cj.datasets.load("lung")
ECOG = "Surv(time, status) ~ ph.ecog"
INTERVALS = "Surv(start, stop, event) ~ g + strata(s)"


def simulated(seed, n=150):
    rng = np.random.default_rng(seed)
    start = rng.integers(0, 4, n) * rng.integers(0, 2, n)
    columns = {"start": start, "stop": start + rng.integers(1, 12, n), "f": rng.integers(0, 4, n)}
    columns |= {name: rng.integers(0, k, n) for name, k in (("event", 2), ("g", 4), ("s", 3))}
    return pd.DataFrame(columns)


def by_loop(data, weight):
    """Observed minus expected, and its covariance, from one table for each event time."""
    u, v = np.zeros(4), np.zeros((4, 4))
    for _, rows in data.groupby("s"):
        survival = 1.0
        for t in np.unique(rows.stop[rows.event == 1]):
            risk = np.bincount(rows.g[(rows.start < t) & (t <= rows.stop)], minlength=4)
            events = np.bincount(rows.g[(rows.stop == t) & (rows.event == 1)], minlength=4)
            n, d = risk.sum(), events.sum()
            w, share = weight(survival, n), risk / n
            u += w * (events - d * share)
            v += w**2 * d * (n - d) / max(n - 1, 1) * (np.diag(share) - np.outer(share, share))
            survival *= 1 - d / n
    return u, v


@pytest.mark.parametrize("case", R, ids=lambda case: case["formula"])
def test_values_are_r_s(case):
    test = cj.logrank(case["formula"], cj.datasets.load(case["data"]), rho=case["rho"])
    assert (test.statistic, test.p) == pytest.approx((case["statistic"], case["p"]), rel=1e-9)
    for column in ("n", "observed", "expected"):
        np.testing.assert_allclose(test.table[column], case[column], rtol=1e-10)
    np.testing.assert_allclose(test.table["ratio"], np.divide(case["observed"], case["expected"]))
    np.testing.assert_allclose(test.cov, case["cov"], rtol=1e-9)


@pytest.mark.parametrize("block", [4, 28, 2**21])
@pytest.mark.parametrize(
    ("options", "weight"),
    [
        ({}, lambda s, n: 1),
        ({"rho": 1.5}, lambda s, n: s**1.5),
        ({"weighting": "gehan-breslow"}, lambda s, n: n),
    ],
)
def test_intervals_counts_and_trend_match_a_loop(monkeypatch, block, options, weight):
    set_limits(monkeypatch, at_risk_block=block)
    data = simulated(block)
    u, v = by_loop(data.loc[data.index.repeat(data.f)].reset_index(), weight)
    test = cj.logrank(INTERVALS, data, frequencies="f", **options)
    assert (test.statistic, test.df) == (
        pytest.approx(u[1:] @ np.linalg.solve(v[1:, 1:], u[1:])),
        3,
    )
    assert test.table["n"].tolist() == data.groupby("g").f.sum().tolist()
    s = np.array([0, 1, 5, 6])
    trend = cj.logrank(INTERVALS, data, frequencies="f", trend=True, scores=s + 1e12, **options)
    z = s @ u / np.sqrt(s @ v @ s)
    assert (trend.z, trend.statistic, trend.df) == pytest.approx((z, z**2, 1))


def test_order_units_and_splitting_change_nothing():
    data = simulated(1)
    middle = (data.start + data.stop) / 2
    split = pd.concat([data.assign(stop=middle, event=0), data.assign(start=middle)])
    split = split.assign(start=split.start * 0.1, stop=split.stop / 10).sample(
        frac=1, random_state=1
    )
    whole, parts = (cj.logrank(INTERVALS, rows, rho=1) for rows in (data, split))
    assert parts.statistic == pytest.approx(whole.statistic, rel=1e-12)


def test_a_group_that_is_never_at_risk_costs_a_degree_of_freedom():
    early = pd.DataFrame({"time": [1], "status": [1], "ph.ecog": [-1]})
    test, without = cj.logrank(ECOG, pd.concat([LUNG, early])), cj.logrank(ECOG, LUNG)
    assert (test.statistic, test.df) == (pytest.approx(without.statistic), 3)
    assert np.isnan(test.table["ratio"].iloc[0]) and "3 df, not 4" in repr(test)


def test_groups_that_share_no_stratum_give_the_sum_of_separate_tests():
    data = simulated(2).assign(s=lambda rows: rows.g % 2)
    parts = [cj.logrank(INTERVALS, rows).statistic for _, rows in data.groupby("s")]
    test = cj.logrank(INTERVALS, data)
    assert (test.statistic, test.df) == (pytest.approx(sum(parts)), 2)
    for trend in (False, True):
        empty = cj.logrank(INTERVALS, data.assign(s=data.g), trend=trend)
        assert (empty.statistic, empty.df) == (0, 0) and np.isnan(empty.p)


def test_default_scores_follow_the_variable():
    data = simulated(3)
    names = ["none", "low", "mid", "high"]
    data["dose"], data["text"] = data.g**2, np.take(names, data.g)
    data["grade"] = pd.Categorical(data.text, names)

    def scores(variable, given=None):
        test = cj.logrank(f"Surv(stop, event) ~ {variable}", data, trend=True, scores=given)
        return test.table["score"].tolist()

    assert scores("dose") == [0, 1, 4, 9] and scores("grade") == [1, 2, 3, 4]
    assert scores("text", dict(zip(names, range(4), strict=True))) == [3, 1, 2, 0]
    assert scores("g", pd.Series([5, 6, 7, 8], [3, 2, 1, 0])) == [8, 7, 6, 5]
    for variable in ("text", "g + s"):
        with pytest.raises(ValueError, match="no order"):
            scores(variable)


def test_a_pooled_curve_that_ends_early_is_reported():
    data = simulated(4).assign(s=0)
    data.loc[0, ["start", "stop", "event"]] = -2, -1, 1
    with pytest.warns(UserWarning, match="reaches 0"):
        assert cj.logrank(INTERVALS, data, rho=1).df == 0
    with pytest.raises(cj.DataError, match="infinite"):
        cj.logrank(INTERVALS, data, rho=-1)


def test_the_result_prints_pickles_and_hands_out_copies():
    test = pickle.loads(pickle.dumps(cj.logrank(ECOG, LUNG)))
    table, cov = test.table, test.cov
    table.iloc[0, 1] = cov.iloc[0, 0] = -1
    assert test.table.iloc[0, 1] == 37 and test.cov.iloc[0, 0] > 0
    assert isinstance(test, cj.Test) and test.n_dropped == 1
    assert "Chi-squared = 21.96 on 3 df" in repr(test) and "ph.ecog=3" in test._repr_html_()
    assert test != cj.logrank(ECOG, LUNG, rho=1)


@pytest.mark.parametrize(
    ("right", "options", "error", "message"),
    [
        ("1", {}, cj.FormulaError, "needs groups"),
        ("strata(sex)", {}, cj.FormulaError, "needs groups"),
        ("sex + cluster(inst)", {}, cj.FormulaError, "cluster"),
        ("sex + offset(age)", {}, cj.FormulaError, "offset"),
        ("sex * ph.ecog", {}, cj.FormulaError, r"sex \+ ph.ecog"),
        ("ns(age, 2)", {}, cj.FormulaError, "several columns"),
        ("I(age > 0)", {}, cj.DataError, "two or more"),
        ("sex", {"frequencies": 2 - LUNG.status}, cj.DataError, "no events"),
        ("ph.ecog", {"missing": "raise"}, cj.DataError, "missing"),
        ("sex", {"rho": np.nan}, ValueError, "finite"),
        ("sex", {"rho": -500}, ValueError, "unequal"),
        ("sex", {"rho": 1, "weighting": "gehan-breslow"}, ValueError, "only one"),
        ("sex", {"scores": [1, 2]}, ValueError, "trend=True"),
        ("sex", {"trend": True, "scores": [1, 2, 3]}, ValueError, "one number"),
        ("sex", {"trend": True, "scores": [1, 1]}, ValueError, "equal"),
        ("sex", {"trend": True, "scores": {1: 0}}, ValueError, "no entry for 2"),
    ],
)
def test_refusals(right, options, error, message):
    with pytest.raises(error, match=message):
        cj.logrank(f"Surv(time, status == 2) ~ {right}", LUNG, **options)


def test_too_many_groups_are_refused():
    with pytest.raises(cj.DataError, match="limit is 1,000"):
        cj.logrank("Surv(t) ~ t", {"t": np.arange(1001)})


def test_strata_can_be_groups_in_formula_order():
    curves = cj.survfit("Surv(time) ~ strata(sex) + status", LUNG).quantile()["curve"]
    assert curves[:2].tolist() == ["sex=1, status=1", "sex=1, status=2"]
    assert len(curves) == 4


@pytest.mark.parametrize("response", ["start, stop, event", "stop, event"])
@pytest.mark.parametrize("unit", [1, 0.25])
def test_a_small_weight_outlasts_large_ones(response, unit):
    data = simulated(5)
    data[["start", "stop"]] *= unit
    weights = 10 ** np.random.default_rng(5).uniform(-100, 100, len(data))
    formula = f"Surv({response}) ~ g"
    for options, amounts in (({"weights": weights}, weights), ({}, np.ones(len(data)))):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # one huge event takes a curve to 0
            curves = cj.survfit(formula, data, robust=False, **options)
        for table in (curves.table, curves.at(np.unique(data.stop) - unit / 2)):
            time, group = table[["time"]].to_numpy(), table[["curve"]].to_numpy()
            at_risk = (group == [f"g={g}" for g in data.g]) & (time <= data.stop.values)
            at_risk &= ("start" not in response) | (data.start.values < time)
            np.testing.assert_allclose(table.n_risk, at_risk @ amounts, rtol=1e-14)


@pytest.mark.parametrize("options", [{}, {"weighting": "gehan-breslow"}, {"trend": True}])
def test_a_group_that_expects_under_one_event_warns(options):
    data = {"t": np.arange(1, 201), "e": np.arange(200) % 3 == 0, "g": 1 * (np.arange(200) == 0)}
    with pytest.warns(UserWarning, match=r"expected number of events is under 1 for g=1 \(0.005\)"):
        cj.logrank("Surv(t, e) ~ g", data, **options)


@pytest.mark.filterwarnings("error")
def test_a_trend_that_rests_on_large_groups_does_not_warn():
    assert cj.logrank(ECOG, LUNG, trend=True).table["expected"].min() < 1
