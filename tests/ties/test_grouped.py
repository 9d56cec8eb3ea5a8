"""Grouped times, against R's glm and a binary regression on person-period rows."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj

R = json.loads((Path(__file__).parents[1] / "reference" / "grouped.json").read_text())
LINKS = ["cloglog", "logit"]


def simulated(n, intervals, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.normal(size=n), "z": rng.integers(2, size=n)})
    time = rng.exponential(intervals / 2, n) / np.exp(0.6 * d["x"] - 0.4 * d["z"])
    d["k"] = np.minimum(np.ceil(time), intervals)
    d["event"] = (time < intervals) & (rng.random(n) < 0.8)
    d["entry"] = np.floor(rng.random(n) ** 2 * d["k"])
    d["g"] = rng.integers(3, size=n)
    return d


def by_period(d):
    long = d.loc[d.index.repeat((d["k"] - d["entry"]).astype(int))]
    stop = long["entry"] + long.groupby(level=0).cumcount() + 1
    return long.assign(entry=stop - 1, event=long["event"] & (stop == long["k"]), k=stop)


@pytest.mark.parametrize("link", LINKS)
def test_entry_strata_offset_and_weights_match_glm(lung, link):
    d = lung.assign(k=np.ceil(lung["time"] / 120), w=1 + lung["age"] % 3, o=lung["time"] % 2 / 4)
    d["entry"] = np.minimum(d["age"] % 4, d["k"] - 1)
    formula = "Surv(entry, k, status) ~ age + ph.ecog + strata(sex) + offset(o)"
    fit = cj.grouped(formula, d, link=link, weights="w")
    baseline = fit.baseline_hazard().query("hazard < 1")
    assert_allclose([*baseline["intercept"], *fit.coef], R[link]["coef"], rtol=1e-6)
    assert_allclose(fit.loglik, R[link]["loglik"], rtol=1e-11)
    if link == "logit":  # glm has the expected information, which here is the observed one
        assert_allclose([*baseline["se"], *fit.se], R[link]["se"], rtol=1e-6)
    assert (fit.n, fit.n_dropped, fit.converged) == (227, 1, True)


def test_cloglog_over_many_tiles_has_zero_score_and_the_observed_information():
    d = simulated(700, 50)
    fit = cj.grouped("Surv(entry, k, event) ~ x + z + strata(g)", d)
    long = by_period(d)
    share = long.groupby(["g", "k"])["event"].transform("mean")
    long = long[((share > 0) & (share < 1)).to_numpy()]
    cell = long.groupby(["g", "k"]).ngroup().to_numpy()
    x, y = np.column_stack([np.eye(cell.max() + 1)[cell], long[["x", "z"]]]), long["event"]
    baseline = fit.baseline_hazard().query("hazard < 1")
    u = np.exp(x @ [*baseline["intercept"], *fit.coef])
    pull = u / np.expm1(u)
    assert_allclose(fit.loglik, np.where(y, np.log(-np.expm1(-u)), -u).sum(), rtol=1e-12)
    assert_allclose(np.where(y, pull, -u) @ x, 0, atol=1e-7)
    cov = np.linalg.inv(x.T * np.where(y, pull * (pull + u - 1), u) @ x)
    assert_allclose(fit.cov, cov[-2:, -2:], rtol=1e-8)
    assert_allclose(baseline["se"], np.sqrt(np.diag(cov)[:-2]), rtol=1e-8)


@pytest.mark.parametrize("link", LINKS)
def test_splitting_order_counts_and_units_change_nothing(link):
    d = simulated(120, 6).assign(count=np.arange(120) % 3)
    formula = "Surv(entry, k, event) ~ x + z"
    fit = cj.grouped(formula, d, link=link, frequencies="count")
    repeated = d.loc[d.index.repeat(d["count"])].reset_index(drop=True)
    other = by_period(repeated).sample(frac=1, random_state=1)
    other = other.assign(x=1e4 * other["x"] + 1e9, k=other["k"] / 10, entry=other["entry"] / 10)
    again = cj.grouped(formula, other, link=link)
    assert_allclose(again.coef * [1e4, 1], fit.coef, rtol=1e-7)
    assert_allclose(again.se * [1e4, 1], fit.se, rtol=1e-7)
    assert_allclose(again.loglik, fit.loglik, rtol=1e-10)
    assert (fit.n, fit.n_events) == (len(repeated), repeated["event"].sum())


@pytest.mark.parametrize("link", LINKS)
def test_without_covariates_the_baseline_is_kaplan_meier(veteran, link):
    d = veteran.assign(k=np.ceil(veteran["time"] / 60))
    fit = cj.grouped("Surv(k, status) ~ strata(trt)", d, link=link)
    curves = cj.survfit("Surv(k, status) ~ trt", d).table.query("n_event > 0")
    columns = ["time", "n_risk", "n_event", "survival"]
    assert_allclose(fit.baseline_hazard()[columns], curves[columns], atol=1e-10)
    assert fit.baseline_hazard()["curve"].tolist() == curves["curve"].tolist()
    assert "nobody survives 2" in repr(fit)


@pytest.mark.parametrize("link", LINKS)
def test_redundant_and_infinite_coefficients(link):
    d = simulated(150, 6).assign(twice=lambda d: 2 * d["x"] + 1)
    plain = cj.grouped("Surv(k, event) ~ x + strata(g)", d, link=link)
    fit = cj.grouped("Surv(k, event) ~ x + twice + g + strata(g)", d, link=link)
    assert_allclose(fit.coef, [plain.coef["x"], np.nan, np.nan])
    assert fit.cov["twice"].isna().all() and "Not estimated: twice, g" in repr(fit)

    d["spared"] = ~d["event"] & (d["z"] == 1)
    with pytest.warns(cj.ConvergenceWarning, match="Infinite coefficient: spared"):
        fit = cj.grouped("Surv(k, event) ~ x + spared", d, link=link)
    rest = cj.grouped("Surv(k, event) ~ x", d[~d["spared"]], link=link)
    assert_allclose(fit.coef["x"], rest.coef["x"], rtol=1e-6)
    assert not fit.converged and "-> 0" in repr(fit)

    with pytest.warns(cj.ConvergenceWarning, match="Infinite coefficient: early"):
        cj.grouped("Surv(k, all) ~ early", d.assign(all=1, early=d["z"] / 2 - d["k"]), link=link)
    with pytest.warns(cj.ConvergenceWarning, match="did not converge in 1 iteration"):
        cj.grouped("Surv(k, event) ~ x", d, link=link, max_iter=1)


@pytest.mark.parametrize("link", LINKS)
def test_whole_blocks_of_tied_events_count(link):
    d = pd.DataFrame({"k": [1, 1, 2, 2, 2, 2], "event": [1, 1, 1, 1, 0, 0], "x": [0, 1] * 3})
    d["count"] = [600, 900, 700, 300, 20, 50]
    fit = cj.grouped("Surv(k, event) ~ x", d, link=link, frequencies="count")
    again = cj.grouped("Surv(k, event) ~ x", d.loc[d.index.repeat(d["count"])], link=link)
    assert_allclose([*again.coef, *again.se, again.loglik], [*fit.coef, *fit.se, fit.loglik])


def test_when_nobody_survives_nothing_is_estimated():
    fit = cj.grouped("Surv(k, event) ~ x", {"k": [1, 1, 1], "event": [1, 1, 1], "x": [1, 2, 4]})
    assert fit.loglik == 0 and fit.coef.isna().all()
    assert fit.baseline_hazard()["hazard"].tolist() == [1]


def test_the_result_names_its_ratio_and_hands_out_copies():
    fit = cj.grouped("Surv(k, event) ~ x", simulated(100, 5), link="logit")
    assert_allclose(fit.summary(0.9)[["lower", "upper"]], np.exp(fit.confint(0.9)))
    assert_allclose(fit.summary()["odds_ratio"], np.exp(fit.coef))
    assert "odds ratio" in repr(fit) and "odds ratio" in fit._repr_html_()
    table = fit.baseline_hazard()
    table["hazard"] = 0.0
    assert (fit.baseline_hazard()["hazard"] > 0).all()
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("ridge(x, theta=1)", {}, "no penalties"),
        ("pspline(x)", {}, "no penalties"),
        ("x + frailty(g)", {}, "no penalties or frailties"),
        ("x + cluster(g)", {}, "no robust variance"),
        ("z + tt(x * t)", {}, "tt"),
        ("x", {"weights": np.full(100, 0.5)}, "not whole"),
        ("x", {"link": "probit"}, "link must be"),
        ("x", {"max_iter": 0}, "1 or more"),
    ],
)
def test_what_is_not_supported_is_refused(terms, options, message):
    with pytest.raises(ValueError, match=message):
        cj.grouped(f"Surv(k, event) ~ {terms}", simulated(100, 5), **options)


def test_too_many_pairs_are_refused():
    time = np.arange(50_000)
    with pytest.raises(cj.DataError, match="the limit is 1,000,000,000"):
        cj.grouped("Surv(time, event) ~ x", {"time": time, "event": time >= 0, "x": time % 2})
