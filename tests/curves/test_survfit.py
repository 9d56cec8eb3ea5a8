"""Curves without a model, against R, closed forms and numerical derivatives."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj

CASES = json.loads((Path(__file__).parents[1] / "reference" / "curves.json").read_text())
ESTIMATORS = ["kaplan-meier", "nelson-aalen", "fleming-harrington"]
FORMULA = "Surv(start, stop, event) ~ g"
ESTIMATES = ["survival", "se", "lower", "upper", "cumhaz", "cumhaz_se"]


def cohort(n=60, groups=2, seed=0):
    """Ties, late entries, weights, counts, and clusters that span the groups."""
    rng = np.random.default_rng(seed)
    start = rng.integers(0, 4, n) * rng.integers(0, 2, n)
    return pd.DataFrame(
        {
            "start": start,
            "stop": start + rng.integers(1, 12, n),
            "event": rng.random(n) < 0.6,
            "g": np.arange(n) % groups,
            "c": rng.integers(0, 12, n),
            "w": rng.uniform(0.3, 3, n),
            "k": rng.integers(0, 4, n),
        }
    )


def close(got, want, **options):
    assert_allclose(np.array(got, float), np.array(want, float), **{"rtol": 1e-9} | options)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["data"])
def test_matches_r(case):
    data = cj.datasets.load(case["data"])
    k = np.arange(1, len(data) + 1) % 5
    weights = {"none": None, "whole": 1 + k, "fractional": 0.4 + k / 3}[case["weights"]]
    curves = cj.survfit(case["formula"], data, weights=weights, **case["options"])
    assert len(curves.table) == case["size"]
    for name, want in case["table"].items():
        close(curves.table[name].iloc[case["rows"]], want, atol=1e-12, err_msg=name)
    means = curves.restricted_mean(case["tau"])
    close(means["mean"], case["mean"])
    if case["mean_se"] is not None:
        close(means["se"], case["mean_se"])
    if case["quantiles"] is not None:
        got = curves.quantile([0.25, 0.5])[["time", "lower", "upper"]]
        close(got.T, list(case["quantiles"].values()))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_robust_errors_are_derivatives_in_the_weights_of_clusters(estimator):
    data, times = cohort(), [1, 2.5, 5, 9]

    def summaries(weights):
        curves = cj.survfit(FORMULA, data, estimator=estimator, weights=weights, cluster="c")
        pairs = [
            curves.at(times)[["survival", "se"]],
            curves.mean_events(times)[["mean", "se"]],
            curves.restricted_mean(8.5)[["mean", "se"]],
            curves.restricted_mean_difference(8.5)[["difference", "se"]],
            curves.smoothed_hazard(times, bandwidth=4)[["hazard", "se"]].iloc[[1, 2, 3, 5, 6, 7]],
        ]
        return np.concatenate(pairs).T

    steps = [1e-5 * data["w"] * (data["c"] == c) for c in range(12)]
    slopes = [(summaries(data["w"] + s)[0] - summaries(data["w"] - s)[0]) / 2e-5 for s in steps]
    close(summaries(data["w"])[1], np.linalg.norm(slopes, axis=0), rtol=1e-6, atol=1e-9)


def test_jackknife_of_a_large_sample_is_greenwoods_to_the_last_row():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"t": rng.exponential(size=100_000), "e": rng.random(100_000) < 0.7})
    data.loc[data["t"].idxmax(), "e"] = False
    robust = cj.survfit("Surv(t, e) ~ 1", data, weights=np.full(len(data), 0.3))
    plain = cj.survfit("Surv(t, e) ~ 1", data)
    close(robust.table["se"], plain.table["se"], rtol=1e-7)
    close(robust.restricted_mean(3)["se"], plain.restricted_mean(3)["se"])


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"weights": "w", "cluster": "c"}])
def test_frequencies_equal_repeated_rows_in_any_order(estimator, options):
    data = cohort()
    repeated = data.loc[data.index.repeat(data["k"])].sample(frac=1, random_state=0)
    counted = cj.survfit(FORMULA, data, estimator=estimator, frequencies="k", **options)
    spelled = cj.survfit(FORMULA, repeated, estimator=estimator, **options)
    pd.testing.assert_frame_equal(counted.table, spelled.table, rtol=1e-9)
    differences = [curves.restricted_mean_difference(9) for curves in (counted, spelled)]
    pd.testing.assert_frame_equal(*differences, rtol=1e-9)


@pytest.mark.parametrize("formula", ["Surv(t, event) ~ 1", "Surv(t, event) ~ g"])
@pytest.mark.parametrize("frequencies", [None, "k"])
def test_merging_heavily_tied_rows_changes_nothing(formula, frequencies):
    data = cohort(40_000, groups=3).eval("t = 0.1 * stop - 0.1 * start")
    options = {"estimator": "fleming-harrington", "frequencies": frequencies}
    merged = cj.survfit(formula, data, **options)
    unmerged = cj.survfit(formula, data, weights=np.ones(len(data)), **options)
    pd.testing.assert_frame_equal(merged.table, unmerged.table, rtol=1e-12)
    assert merged.table["time"].nunique() == 11


@pytest.mark.parametrize("deaths", [2, 32, 33, 500, 100_000])
@pytest.mark.parametrize("survivors", [0, 7, 10**12])
def test_split_ties_of_any_size(deaths, survivors):
    data = {"t": [1, 2], "e": [1, 0], "k": [deaths, survivors]}
    curves = cj.survfit("Surv(t, e) ~ 1", data, estimator="fleming-harrington", frequencies="k")
    terms = 1 / (survivors + np.arange(1.0, deaths + 1))
    want = [[terms.sum(), np.linalg.norm(terms)]]
    close(curves.at(1)[["cumhaz", "cumhaz_se"]], want, rtol=1e-12)


@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "c"}])
def test_a_curve_among_many_equals_the_curve_alone(options):
    data = cohort(1500, groups=50)
    many = cj.survfit(FORMULA, data, **options)
    alone = cj.survfit(FORMULA, data[data["g"] == 31], **options)
    for read in [
        lambda curves: curves.table,
        lambda curves: curves.at([0, 3.5, 7, 99]),
        lambda curves: curves.quantile([0.2, 0.5]),
        lambda curves: curves.restricted_mean(9),
        lambda curves: curves.smoothed_hazard(),
    ]:
        got = read(many).query("curve == 'g=31'").reset_index(drop=True)
        pd.testing.assert_frame_equal(got, read(alone), rtol=1e-9)


def test_splitting_a_subjects_row_changes_nothing():
    data = cohort().assign(who=np.arange(60))
    cut = data["start"] + 0.5
    pieces = pd.concat([data.assign(start=cut), data.assign(stop=cut, event=False)])
    whole, split = (cj.survfit(FORMULA, d, id="who", weights="w") for d in (data, pieces))
    columns = ["n_risk", *ESTIMATES]
    close(split.at(np.arange(12))[columns], whole.at(np.arange(12))[columns], atol=1e-12)
    close(split.table["n_censor"].sum(), whole.table["n_censor"].sum())


def test_at_counts_those_at_risk_between_entries_and_ties_rounded_times():
    data, times = cohort(), np.arange(-1, 16, 0.5)
    scaled = data.assign(start=data["start"] * 0.1, stop=data["stop"] * 0.1)
    got = cj.survfit(FORMULA, scaled, weights="w").at(times / 10)
    want = [
        rows["w"][
            ((rows["start"] < t) | (rows["start"] == t) & (t == 0)) & (t <= rows["stop"])
        ].sum()
        for _, rows in data.groupby("g")
        for t in times
    ]
    close(got["n_risk"], want)
    close(got[ESTIMATES], cj.survfit(FORMULA, data, weights="w").at(times)[ESTIMATES])


def test_edges_of_the_curve():
    data = {"t": [1, 2, 3], "e": [0, 1, 1]}
    got = cj.survfit("Surv(t, e) ~ 1", data, conf_type="log-log").at([0, 1, 3, 9])
    nan = np.nan
    want = [[1, 0, 1, 1], [1, 0, nan, nan], [0, nan, nan, nan], [0, nan, nan, nan]]
    close(got[["survival", "se", "lower", "upper"]], want)
    assert cj.survfit("Surv(t, e) ~ 1", data).at([]).empty


def test_quantiles_of_complete_data_are_sample_quantiles():
    time, probs = np.arange(1.0, 21) ** 2, [0.1, 0.25, 0.33, 0.5, 1]
    curves = cj.survfit("Surv(t, e) ~ 1", {"t": time, "e": np.ones(20)})
    close(curves.quantile(probs)["time"], np.quantile(time, probs, method="averaged_inverted_cdf"))


def test_difference_of_complete_samples_is_a_z_test():
    a, b = np.array([1.0, 4, 6, 9]), np.array([2.0, 3, 10, 12, 13])
    data = {"t": [*a, *b], "e": [1] * 9, "g": list("aaaabbbbb")}
    got = cj.survfit("Surv(t, e) ~ g", data).restricted_mean_difference(20, reference="g=b")
    difference, se = a.mean() - b.mean(), np.sqrt(a.var() / 4 + b.var() / 5)
    assert got["curve"].tolist() == ["g=a"]
    want = [[difference, se, difference + 1.959963985 * se, difference / se]]
    close(got[["difference", "se", "upper", "z"]], want, rtol=1e-8)


def test_mean_events_under_equal_follow_up_is_the_mean_count():
    counts = np.array([0, 3, 1, 0, 5, 2])
    rows = [
        (who, j, j + 1 if j < count else 10, j < count)
        for who, count in enumerate(counts)
        for j in range(count + 1)
    ]
    data = pd.DataFrame(rows, columns=["who", "start", "stop", "event"])
    curves = cj.survfit("Surv(start, stop, event) ~ 1", data, estimator="nelson-aalen", id="who")
    close(curves.mean_events().iloc[-1][["mean", "se"]], [counts.mean(), counts.std() / 6**0.5])


def test_smoothed_hazard_inside_is_the_kernel_sum(lung):
    curves = cj.survfit("Surv(time, status) ~ 1", lung)
    table = curves.table
    kernel = 0.75 * np.maximum(1 - ((table["time"] - 300) / 100) ** 2, 0) / 100
    jumps = table["n_event"] / table["n_risk"]
    want = [[kernel @ jumps, np.sqrt(kernel**2 @ (jumps / table["n_risk"]))]]
    close(curves.smoothed_hazard(300, bandwidth=100)[["hazard", "se"]], want)


@pytest.mark.parametrize("entry", [0, 50])
@pytest.mark.parametrize("bandwidth", [None, 0.3, 5])
def test_smoothing_recovers_a_linear_hazard_up_to_both_edges(entry, bandwidth):
    exposure = -np.log1p(-(np.arange(20_000) + 0.5) / 20_000)
    time = np.sqrt(1 + 2 * exposure) - 1  # the hazard is 1 + t
    data = {"a": np.full(20_000, entry), "b": entry + np.minimum(time, 1), "e": time < 1}
    got = cj.survfit("Surv(a, b, e) ~ 1", data).smoothed_hazard(bandwidth=bandwidth)
    close(got["time"], entry + np.linspace(0, 1, 101))
    close(got["hazard"], 1 + got["time"] - entry, rtol=5e-3)


def test_no_hazard_is_given_where_nobody_is_at_risk():
    data = {"a": [0, 0, 10, 10], "b": [2, 4, 12, 14], "e": [1, 0, 1, 0]}
    curves = cj.survfit("Surv(a, b, e) ~ 1", data)
    got = curves.smoothed_hazard([-1, 2, 3.5, 7, 12, 15], bandwidth=1)
    close(got["hazard"], [np.nan, 0.375, np.nan, np.nan, 0.375, np.nan])
