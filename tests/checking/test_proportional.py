"""Tests of proportional hazards, against R, slow formulas and invariances."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from tests import knobs

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/proportional.json").read_text())
FORMULA = "Surv(time, status) ~ trt + celltype + karno + age"


@pytest.fixture(scope="module")
def fit():
    return cj.coxph(FORMULA, cj.datasets.load("veteran"))


def events(fit, data):
    """Event times and Schoenfeld residuals."""
    residuals = fit.residuals("schoenfeld")
    return data.loc[residuals.index, "time"].to_numpy(float), residuals.to_numpy()


@pytest.mark.parametrize("name", REFERENCE)
def test_score_tests_match_r(name):
    case = REFERENCE[name]
    data = cj.datasets.load(case["data"])
    weights = 0.4 + np.arange(1, len(data) + 1) % 5 / 3 if case["weighted"] else None
    fit = cj.coxph(case["formula"], data, ties=case["ties"], weights=weights, robust=False)
    for by in ("term", "coef"):
        for transform, want in case[by].items():
            assert_allclose(fit.ph_test(transform, by).table, want, rtol=1e-6)
    assert_allclose(fit.ph_test(lambda t: t > np.median(t)).table, case["late"], rtol=1e-6)


def with_slopes(fit, data, names, **options):
    """On rows split at every event time: the model with each x·log t added, at slopes of 0."""
    times = np.unique(data["time"][data["status"] == 1])
    rows = cj.split_followup(data, times, stop="time", event="status")
    g = np.log(rows["stop"]) - np.average(np.log(data["time"]), weights=data["status"])
    rows = rows.assign(**{f"g_{name}": rows[name] * g for name in names})
    formula = f"Surv(start, stop, event) ~ {' + '.join([*names, *(f'g_{x}' for x in names)])}"
    return rows, cj.coxph(formula, rows, init=[*fit.coef, *0 * fit.coef], max_iter=0, **options)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("unit", ["row", "pair"])
def test_the_robust_test_is_that_of_the_added_columns(veteran, ties, unit):
    row = np.arange(len(veteran))
    data, names = veteran.assign(row=row, pair=row // 2, w=0.3 + row % 4), ["karno", "age"]
    options = {"ties": ties, "weights": "w"}
    cluster = None if unit == "row" else unit
    fit = cj.coxph("Surv(time, status) ~ karno + age", data, cluster=cluster, **options)
    rows, wide = with_slopes(fit, data, names, robust=False, **options)
    scores = wide.residuals("score").mul(rows["w"], axis=0).groupby(rows[unit]).sum().to_numpy()
    information = np.linalg.inv(wide.cov)
    w = scores[:, 2:] - scores[:, :2] @ np.linalg.solve(information[:2, :2], information[:2, 2:])
    u, variance = w.sum(0), w.T @ w
    want = [*u**2 / variance.diagonal(), u @ np.linalg.solve(variance, u)]
    assert_allclose(fit.ph_test("log").table["statistic"], want, rtol=1e-6)
    scaled = cj.coxph(fit.formula, data, cluster=cluster, ties=ties, weights=1000.1 * data["w"])
    for method in ("score", "average"):
        got, want = (each.ph_test(method=method).table for each in (scaled, fit))
        assert_allclose(got, want, rtol=1e-6)


def test_a_penalised_test_follows_its_formulas(veteran):
    ridge = "ridge(karno, age, theta = 5000, scale = FALSE)"
    fit = cj.coxph(f"Surv(time, status) ~ trt + {ridge}", veteran)
    _, wide = with_slopes(fit, veteran, ["trt", "karno", "age"])
    information, u = np.linalg.inv(wide.cov), wide.score.to_numpy()[3:]
    penalty, cross = np.diag([0, 5000, 5000]), information[:3, 3:]
    variance = information[3:, 3:] - cross.T @ np.linalg.solve(information[:3, :3] + penalty, cross)
    bread = variance + penalty * np.log(veteran.query("status == 1")["time"]).var(ddof=0)
    want = []
    for own in ([0], [1, 2], [0, 1, 2]):
        inverse = np.linalg.inv(bread[np.ix_(own, own)])
        shares = np.linalg.eigvals(inverse @ variance[np.ix_(own, own)]).real
        scale = shares.sum() / (shares**2).sum()
        want.append([u[own] @ inverse @ u[own] * scale, shares.sum() * scale])
    assert_allclose(fit.ph_test("log").table[["statistic", "df"]], want, rtol=1e-6)
    formula = "Surv(time, status) ~ trt + karno + age"
    same = cj.coxph(formula, veteran, penalty=lambda b: 2500 * (b[1:] ** 2).sum())
    for method in ("score", "average"):
        got, want = (each.ph_test(by="coef", method=method).table for each in (same, fit))
        assert_allclose(got, want, rtol=1e-6)


def test_a_vanishing_penalty_changes_nothing(fit, veteran):
    slight = cj.coxph(FORMULA.replace("age", "ridge(age, theta = 1e-9)"), veteran)
    for options in ({}, {"robust": True}, {"method": "average"}):
        assert_allclose(slight.ph_test(**options).table, fit.ph_test(**options).table, rtol=1e-6)


def test_frailties_are_held_at_their_estimates(veteran, ax):
    right = "trt + karno + frailty(celltype, theta = 0.5, dist = 'gaussian')"
    fit = cj.coxph(f"Surv(time, status) ~ {right}", veteran)
    data = veteran.assign(effect=fit.frailties[veteran["celltype"]].to_numpy())
    held = cj.coxph("Surv(time, status) ~ trt + karno + offset(effect)", data)
    for method in ("score", "average"):
        got, want = (each.ph_test(method=method) for each in (fit, held))
        assert_allclose(got.table, want.table, rtol=1e-5)
    first, second = (test.plot("trt", ax).collections[-1].get_paths()[0] for test in (got, want))
    assert_allclose(first.vertices, second.vertices, atol=1e-6)
    assert "not tested" in repr(got)
    with pytest.raises(ValueError, match="frailty"):
        fit.score_process()


def test_the_curve_of_a_lone_ridge_is_scaled_as_a_free_one_would_be(veteran, ax):
    fit = cj.coxph("Surv(time, status) ~ ridge(karno, theta = 100)", veteran)
    free = cj.coxph("Surv(time, status) ~ karno", veteran, init=[*fit.coef], max_iter=0)
    want = free.residuals("scaled_schoenfeld")["karno"]
    y = fit.ph_test().plot("ridge(karno)", ax).collections[0].get_offsets()[:, 1]
    assert_allclose(y, want - want.mean() + fit.coef.item(), atol=1e-9)


def test_average_variance_test_follows_its_formulas(fit, veteran):
    time, s = events(fit, veteran)
    cov, d = fit.cov.to_numpy(), len(time)
    rank = pd.Series(time).rank().to_numpy()
    g = rank - rank.mean()
    slopes, variance = d * cov @ (g @ s) / (g @ g), d * cov / (g @ g)
    table = fit.ph_test("rank", method="average").table
    assert list(table.index) == [*fit.coef.index, "GLOBAL"]
    whole = slopes @ np.linalg.solve(variance, slopes)
    assert_allclose(table["statistic"], [*slopes**2 / variance.diagonal(), whole])
    assert_allclose(table["rho"].iloc[:-1], np.corrcoef(g, (s @ cov).T)[0, 1:])
    term = fit.ph_test("rank", "term", "average").table.loc["celltype"]
    assert_allclose(
        term["statistic"], slopes[1:4] @ np.linalg.solve(variance[1:4, 1:4], slopes[1:4])
    )
    assert term["df"] == 3
    assert np.isnan(term["rho"])


@pytest.mark.parametrize("method", ["score", "average"])
def test_frequencies_are_repeated_rows(veteran, method):
    data = veteran.assign(k=1 + np.arange(len(veteran)) % 2)
    counted = cj.coxph(FORMULA, data, frequencies="k")
    repeated = cj.coxph(FORMULA, data.loc[data.index.repeat(data["k"])].reset_index())
    for transform in ("km", "rank"):
        got, want = (f.ph_test(transform, method=method).table for f in (counted, repeated))
        assert_allclose(got, want, rtol=1e-6)
    got, want = (f.ph_test(method=method, robust=True).table for f in (counted, repeated))
    assert_allclose(got, want, rtol=1e-6)
    got, want = (f.score_process(1).observed for f in (counted, repeated))
    assert_allclose(got, want, atol=1e-7)


def test_order_splitting_and_units_do_not_matter(fit, veteran):
    data = veteran.assign(start=0.0, time=veteran["time"] * 1e6, karno=veteran["karno"] * 1e-7)
    cut = data[:60]
    parts = [
        cut.assign(time=cut["time"] / 2, status=0),
        cut.assign(start=cut["time"] / 2),
        data[60:],
    ]
    split = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    other = cj.coxph(FORMULA.replace("(time", "(start, time"), split)
    for transform in ("km", "log", "identity"):
        assert_allclose(other.ph_test(transform).table, fit.ph_test(transform).table, rtol=1e-6)
    want = fit.ph_test("identity").table
    for moved in (lambda t: 1e12 - t, lambda t: t * 1e300):
        assert_allclose(fit.ph_test(moved).table, want, rtol=1e-8)


def test_redundant_and_infinite_coefficients_are_left_out(fit, veteran):
    data = veteran.assign(twice=2 * veteran["age"])
    test = cj.coxph(FORMULA + " + twice", data).ph_test()
    assert_allclose(test.table.drop("twice"), fit.ph_test().table, rtol=1e-6)
    assert_allclose(test.table.loc["twice"], [np.nan, 0, np.nan])
    assert "redundant: twice" in repr(test)

    data["safe"] = 1 - data["status"]
    with pytest.warns(cj.ConvergenceWarning):
        infinite = cj.coxph(FORMULA + " + safe", data)
    limit = cj.coxph(FORMULA, data[data["safe"] == 0])
    for method in ("score", "average"):
        got, want = (f.ph_test("log", method=method).table for f in (infinite, limit))
        assert_allclose(got.drop("safe"), want, rtol=1e-4)
    got, want = (f.score_process(1).table["statistic"] for f in (infinite, limit))
    assert_allclose(got.drop("safe"), want, rtol=1e-4)
    assert np.isnan(got["safe"])
    with pytest.raises(ValueError, match="infinite"):
        infinite.ph_test().plot("safe")


def test_a_slope_that_the_data_cannot_show_has_no_df(veteran):
    data = veteran.assign(early=(veteran["time"] < 50) * veteran["diagtime"] % 2)
    data["group"] = data["time"] < 50
    fit = cj.coxph("Surv(time, status) ~ early + karno + strata(group)", data)
    test = fit.ph_test(lambda t: t > 100)
    assert list(test.table["df"]) == [0, 1, 1]
    assert_allclose(test.table.loc["GLOBAL"], test.table.loc["karno"])
    assert "cannot be estimated" in repr(test)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "sqrt"}, "transform must be 'km'"),
        ({"transform": lambda t: t > 1e4}, "constant"),
        ({"transform": lambda t: 1.0}, "one real number for each"),
        ({"transform": lambda t: np.log(t - 1)}, "-inf at time 1"),
        ({"transform": lambda t: np.arange(len(t))}, "equal times"),
        ({"transform": lambda t: 1 if t > 5 else 0}, "NumPy array"),
        ({"by": "row"}, "by must be"),
        ({"method": "wald"}, "method must be"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.ph_test(**options)


def test_unsuitable_fits_are_refused(veteran):
    with pytest.raises(cj.DataError, match="event at time 0"):
        cj.coxph("Surv(time - 1, status) ~ age", veteran).ph_test("log")
    with pytest.raises(cj.DataError, match="at one time"):
        cj.coxph("Surv(time, time == 8) ~ age", veteran).ph_test()
    with pytest.raises(ValueError, match="no finite coefficient"):
        cj.coxph("Surv(time, status) ~ 1", veteran).ph_test()
    with pytest.raises(ValueError, match="penalised"):
        cj.coxph("Surv(time, status) ~ ridge(age, theta=1)", veteran).score_process()
    with pytest.raises(ValueError, match="not converged"):
        cj.coxph(FORMULA, veteran, max_iter=0).ph_test()
    with pytest.raises(ValueError, match="sampling weights"):
        cj.coxph(FORMULA, veteran, weights="trt").score_process()


def test_clustering_is_disclosed_or_refused(fit, veteran):
    clustered = cj.coxph(FORMULA, veteran, cluster=np.arange(len(veteran)) // 2)
    assert_allclose(clustered.ph_test(robust=False).table, fit.ph_test().table)
    assert "ignore the clustering" in repr(clustered.ph_test(robust=False))
    assert "Robust variance: 69 clusters" in repr(clustered.ph_test())
    with pytest.warns(cj.ConvergenceWarning, match="singular"):
        few = cj.coxph(FORMULA, veteran, cluster=np.arange(len(veteran)) % 3).ph_test()
    assert list(few.table["p"].isna()) == [False, True, False, False, True]
    assert "so few clusters" in repr(few) and "too few units" in repr(few)
    with pytest.raises(ValueError, match="clustered"):
        clustered.score_process()


def test_results_are_immutable_and_pickle(fit):
    for result in (fit.ph_test(lambda t: t**0.5), fit.score_process(20)):
        before, table = repr(result), result.table
        table.iloc[0, 0] = -1.0
        assert repr(result) == before == repr(pickle.loads(pickle.dumps(result)))
        assert "GLOBAL" in result._repr_html_()


def test_supremum_test_matches_a_direct_simulation(veteran):
    names = ["trt", "karno", "age", "diagtime"]
    veteran = veteran.assign(time=veteran["time"] + np.arange(len(veteran)) % 50 / 50)
    fit = cj.coxph("Surv(time, status) ~ " + " + ".join(names), veteran, ties="breslow")
    time, s = events(fit, veteran)
    s, x = s * fit.se.to_numpy(), veteran[names].to_numpy(float)
    risks = np.exp(x @ fit.coef.to_numpy()) * (veteran["time"].to_numpy() >= time[:, None])
    variances = [np.cov((x * fit.se.to_numpy()).T, aweights=r, ddof=0) for r in risks]
    upto = (time <= np.unique(time)[:, None]).astype(float)
    information = np.tensordot(upto, variances, axes=1)
    draws = np.random.default_rng(1).standard_normal((200, len(s)))
    paths = upto @ (draws[:, :, None] * s)
    paths -= np.einsum("tij,bj->bti", information @ np.linalg.inv(information[-1]), paths[:, -1])

    def suprema(u):
        return np.concatenate([np.abs(u), np.abs(u).sum(-1, keepdims=True)], -1).max(-2)

    result = fit.score_process(200, seed=1)
    assert_allclose(result.observed, upto @ s, atol=1e-10)
    assert_allclose(result.table["statistic"], suprema(upto @ s))
    assert_allclose(result.table["p"], (1 + (suprema(paths) >= suprema(upto @ s)).sum(0)) / 201)


def test_a_coarser_reading_keeps_the_path_and_about_the_p_value(fit, monkeypatch):
    full = fit.score_process(2000, seed=1)
    knobs.set_limits(monkeypatch, process_times=12)
    coarse = fit.score_process(2000, seed=1)
    assert len(coarse.observed) == 12
    assert_allclose(coarse.observed, full.observed.loc[coarse.observed.index], atol=1e-12)
    assert coarse.table.loc["karno", "p"] < 0.01
    assert coarse.table.loc["trt", "p"] > 0.1
    assert "read at 12 of" in repr(coarse)


def test_the_reported_seed_repeats_the_simulation(fit):
    first = fit.score_process(50)
    assert first.table.equals(fit.score_process(50, seed=first.seed).table)
    with pytest.raises(ValueError, match="1 or more"):
        fit.score_process(0)


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_a_straight_smooth_is_the_average_variance_line(fit, veteran, ax):
    test = fit.ph_test("log", method="average")
    test.plot("karno", ax, df=2, level=0.9)
    x, y = ax.collections[0].get_offsets().data.T
    assert_allclose(x, np.log(events(fit, veteran)[0]))
    assert_allclose(y, fit.residuals("scaled_schoenfeld")["karno"])
    grid, smooth = ax.lines[1].get_data()
    assert_allclose(smooth, np.polyval(np.polyfit(x, y, 1), grid))
    leverage = 1 / len(x) + (x[0] - x.mean()) ** 2 / (len(x) * x.var())
    band = ax.collections[1].get_paths()[0].vertices
    half = np.ptp(band[band[:, 0] == grid[0], 1]) / 2
    assert_allclose(half, 1.6448536 * fit.se["karno"] * np.sqrt(len(x) * leverage), rtol=1e-6)
    times = [float(label.get_text().replace(",", "")) for label in ax.get_xticklabels()]
    assert_allclose(ax.get_xticks(), np.log(times))


def test_a_term_is_drawn_as_a_multiple_of_its_effect(fit, ax):
    fit.ph_test(lambda t: t > 60).plot("celltype", ax)
    assert_allclose(ax.collections[0].get_offsets()[:, 1].mean(), 1)
    assert ax.get_xlabel() == "Time"
    with pytest.raises(ValueError, match="Choose from 'trt', 'celltype"):
        fit.ph_test().plot("GLOBAL", ax)


def test_paths_are_drawn_from_zero_to_zero(fit, ax):
    result = fit.score_process(40, seed=0)
    result.plot("karno", ax)
    paths = np.array([line.get_ydata() for line in ax.lines[:31]])
    assert_allclose(paths[:, [0, -1]], 0, atol=1e-4)
    assert_allclose(paths[-1, 1:], result.observed["karno"])
