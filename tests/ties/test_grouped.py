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


def test_one_early_event_is_infinite_even_where_a_step_lands_on_the_flat():
    for seed in range(20):
        d = simulated(40, 3, seed)
        d["first"] = d.index == (d["event"] & (d["k"] == 1)).idxmax()
        with pytest.warns(cj.ConvergenceWarning, match="Infinite coefficient: first"):
            assert not cj.grouped("Surv(k, event) ~ first + x", d).converged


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


def test_an_unknown_link_is_refused():
    with pytest.raises(ValueError, match="link must be"):
        cj.grouped("Surv(k, event) ~ x", simulated(100, 5), link="probit")


def test_too_many_pairs_are_refused():
    time = np.arange(50_000)
    with pytest.raises(cj.DataError, match="the limit is 1,000,000,000"):
        cj.grouped("Surv(time, event) ~ x", {"time": time, "event": time >= 0, "x": time % 2})
    with pytest.raises(cj.DataError, match="The limits are 300"):
        cj.grouped("Surv(k, event) ~ x", simulated(900, 900), firth=True)


class Regression:
    """Binary regression on person-periods, with the intercepts as its first columns."""

    def __init__(self, d, link, columns, *, strata=(), groups=None, fatal=False):
        long = by_period(d)
        share = long.groupby([*strata, "k"])["event"].transform("mean")
        self.long = long = long[((share > 0) & ((share < 1) | fatal)).to_numpy()]
        cell = long.groupby([*strata, "k"]).ngroup().to_numpy()
        parts = [np.eye(cell.max() + 1)[cell], *(long.eval(column) for column in columns)]
        parts += [] if groups is None else [pd.get_dummies(long[groups], dtype=float)]
        self.x, self.y, self.link = np.column_stack(parts), long["event"].to_numpy(), link
        self.weight = np.asarray(long.get("w", 1.0)) * np.ones(len(long))
        self.size = cell.max() + 1 + len(columns)
        self.own = slice(cell.max() + 1, self.size)

    def at(self, coef):
        """The log likelihood, the rows' scores and the observed information, also if complex."""
        u, y = np.exp(self.x @ coef), self.y
        if self.link == "logit":
            value, slope, bend = np.log(u**y / (1 + u)), y - u / (1 + u), u / (1 + u) ** 2
        else:
            pull = u / np.expm1(u)
            value, slope = np.where(y, np.log(-np.expm1(-u)), -u), np.where(y, pull, -u)
            bend = np.where(y, pull * (pull + u - 1), u)
        x = self.weight[:, None] * self.x
        return self.weight @ value, slope[:, None] * x, x.T * bend @ self.x

    def corrected(self, coef):
        loglik, _, information = self.at(coef)
        return loglik + np.log(np.linalg.det(information)) / 2

    def slope(self, coef):
        return 1e20 * np.imag([self.corrected(coef + h) for h in 1e-20j * np.eye(len(coef))])

    def fit(self, stiffness=(), firth=False, held=None):
        """`stiffness` is a ridge on the last columns. `held` fixes the last coefficient."""
        count = self.x.shape[1]
        coef, ridge = np.zeros(count), np.diag(np.pad(stiffness, (count - len(stiffness), 0)))
        coef[-1], free = held or 0, slice(None if held is None else -1)
        for _ in range(20):
            _, scores, information = self.at(coef)
            score, bend = scores.sum(0) - ridge @ coef, information + ridge
            if firth:
                score = self.slope(coef)
                bend = 1e6 * (score - [self.slope(coef + h) for h in 1e-6 * np.eye(count)])
            coef[free] += np.clip(np.linalg.solve(bend[free, free], score[free]), -1, 1)
        self.coef, self.cov = coef, np.linalg.inv(information + ridge)
        self.moves = pd.DataFrame(scores @ self.cov, self.long.index)
        return self

    def sandwich(self, cluster=None):
        moves = self.moves.groupby(self.long[cluster] if cluster else self.long.index).sum()
        return moves.to_numpy().T @ moves.to_numpy()

    def check(self, fit, cov, rtol=1e-7):
        baseline = fit.baseline_hazard().query("hazard < 1")
        assert_allclose([*baseline["intercept"], *fit.coef], self.coef[: self.size], rtol, rtol)
        assert_allclose([*baseline["se"], *fit.se], np.sqrt(np.diag(cov))[: self.size], rtol)
        assert_allclose(fit.model_cov, self.cov[self.own, self.own], 10 * rtol)
        assert_allclose(fit.loglik, self.at(self.coef)[0], rtol)


@pytest.fixture(scope="module")
def clustered():
    d, rng = simulated(300, 5, seed=3), np.random.default_rng(4)
    d["c"] = np.argsort(np.argsort(d["k"] + 4 * rng.normal(size=300))) // 25
    return d.assign(x=d["x"] + 3, w=rng.uniform(0.1, 2, 300))


@pytest.mark.parametrize("link", LINKS)
def test_sampling_weights_and_clusters_give_the_sandwich(link):
    d = simulated(500, 20).assign(w=np.linspace(0.01, 0.2, 500), c=np.arange(500) % 40)
    formula = "Surv(entry, k, event) ~ x + z + strata(g)"
    want = Regression(d, link, ["x", "z"], strata=["g"]).fit()
    want.check(cj.grouped(formula, d, link=link, weights="w"), want.sandwich())
    want.check(cj.grouped(formula, d, link=link, weights="w", robust=False), want.cov)
    fit = cj.grouped(formula + " + cluster(c)", d, link=link, weights="w")
    want.check(fit, want.sandwich("c"))
    assert "40 clusters" in repr(fit)


def test_copies_are_units_and_a_lone_cluster_gives_no_error():
    d = simulated(120, 5).assign(count=1 + np.arange(120) % 3, c=np.arange(120) % 9)
    fit = cj.grouped("Surv(k, event) ~ x", d, frequencies="count", robust=True)
    again = cj.grouped("Surv(k, event) ~ x", d.loc[d.index.repeat(d["count"])], robust=True)
    assert_allclose(fit.baseline_hazard()["se"], again.baseline_hazard()["se"])
    fit = cj.grouped("Surv(k, event) ~ x + strata(g)", d, cluster=d["c"].where(d["g"] > 0, -1))
    table = fit.baseline_hazard().query("hazard < 1")
    assert table["se"].isna().equals(table["curve"] == "g=0")


@pytest.mark.parametrize("link", LINKS)
def test_a_ridge_and_the_users_penalty(clustered, link):
    want = Regression(clustered, link, ["x", "z"]).fit([5.0])
    options = {"link": link, "weights": "w"}
    ridge = "Surv(entry, k, event) ~ x + ridge(z, theta=5, scale=FALSE)"
    want.check(cj.grouped(ridge, clustered, cluster="c", **options), want.sandwich("c"), 1e-6)
    options |= {"robust": False, "penalty": lambda b: 2.5 * b[1] ** 2}
    want.check(cj.grouped("Surv(entry, k, event) ~ x + z", clustered, **options), want.cov, 1e-6)


def test_a_spline_meets_its_degrees_of_freedom_and_stiffens_to_a_line(clustered):
    fit = cj.grouped("Surv(k, event) ~ z + pspline(x, df=3)", clustered)
    assert fit.terms["df"].iloc[1] == pytest.approx(3, abs=1e-3) and len(fit.knots) == 1
    stiff = cj.grouped("Surv(k, event) ~ z + pspline(x, theta=0.99999999)", clustered)
    line = cj.grouped("Surv(k, event) ~ z + x", clustered)
    found = stiff.contrast({"x": [3.5]}, {"x": [2.5]}).iloc[0]
    assert_allclose(found[["estimate", "se"]], [line.coef["x"], line.se["x"]], rtol=1e-4)


@pytest.mark.parametrize("link", LINKS)
def test_a_gaussian_frailty_is_a_ridge_on_the_groups(clustered, link):
    d = clustered.drop(columns="w")
    formula = "Surv(entry, k, event) ~ x + z + frailty(c, dist='gaussian', {})"
    fit = cj.grouped(formula.format("method='reml'"), d, link=link)
    theta = fit.terms["theta"].iloc[-1]
    want = Regression(d, link, ["x", "z"], groups="c").fit([1 / theta] * 12)
    want.check(fit, want.cov, 1e-6)
    effects, variances = want.coef[-12:], np.diag(want.cov)[-12:]
    assert_allclose([fit.frailties, fit.frailty_se**2], [effects, variances], atol=1e-6)
    assert theta == pytest.approx(np.mean(effects**2 + variances), rel=1e-4)


def test_a_sparse_frailty_keeps_the_diagonal_of_the_profile(clustered):
    d = clustered.drop(columns="w")
    term = "frailty(c, dist='gaussian', theta=0.2, sparse=TRUE)"
    fit = cj.grouped(f"Surv(entry, k, event) ~ {term}", d)
    want = Regression(d, "cloglog", [], groups="c").fit([5.0] * 12)
    assert_allclose(fit.frailty_se**-2, np.diag(np.linalg.inv(want.cov[-12:, -12:])), rtol=1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_a_time_term_has_its_value_in_each_interval(clustered, link):
    formula = "Surv(entry, k, event) ~ x + tt(x * t) + strata(z)"
    want = Regression(clustered, link, ["x", "x * k"], strata=["z"]).fit()
    want.check(cj.grouped(formula, clustered, link=link, weights="w"), want.sandwich())


@pytest.mark.parametrize("link", LINKS)
def test_firths_correction_is_that_of_the_whole_regression(link):
    d = simulated(50, 4, seed=1)
    d["z"] *= ~d["event"]  # separated
    d.loc[0, ["k", "event", "z"]] = 5, True, 0  # and nobody survives the last interval
    formula, options = "Surv(entry, k, event) ~ x + z", {"link": link, "firth": True}
    want = Regression(d, link, ["x", "z"], fatal=True).fit(firth=True)
    fit = cj.grouped(formula, d, **options)
    want.check(fit, want.cov, 1e-5)
    with pytest.warns(cj.ConvergenceWarning, match="not valid for z"):
        want.check(cj.grouped(formula, d, robust=True, **options), want.sandwich(), 1e-5)
    top, upper = want.corrected(want.coef), fit.confint(0.95, "profile", names="z").iloc[0, 1]
    fall = top - want.corrected(want.fit(firth=True, held=upper).coef)
    assert 2 * fall == pytest.approx(3.841459, rel=1e-4)


def test_init_tests_and_replicates(clustered):
    d, formula = clustered.drop(columns="w")[:60], "Surv(entry, k, event) ~ x + z"
    fit, want = cj.grouped(formula, d), Regression(d, "cloglog", ["x", "z"]).fit()
    assert fit.wald_test(["z"]).statistic == pytest.approx(want.coef[-1] ** 2 / want.cov[-1, -1])
    again = cj.grouped(formula, d, init=fit.coef, max_iter=0)
    assert_allclose([again.loglik_init, *again.se], [fit.loglik, *fit.se])

    counts = np.random.default_rng(0).multinomial(60, np.full(60, 1 / 60), 2)
    refits = [Regression(d.assign(w=c)[c > 0], "cloglog", ["x", "z"]).fit() for c in counts]
    assert_allclose(fit.bootstrap(counts=counts).coefs, [r.coef[-2:] for r in refits], rtol=1e-7)
    refits = [Regression(d[d["g"] != g], "cloglog", ["x", "z"]).fit() for g in range(3)]
    assert_allclose(fit.jackknife("g").coefs, [r.coef[-2:] for r in refits], rtol=1e-7)
    moved = fit.coef - fit.jackknife(kind="infinitesimal").coefs
    assert_allclose(moved.T @ moved, want.sandwich()[-2:, -2:], rtol=1e-7)


@pytest.mark.parametrize("terms", ["x + cluster(c)", "x + frailty(c)", "half(x) + tt(x * t)"])
def test_a_loaded_fit_keeps_its_variance(clustered, terms, tmp_path):
    own = {"half": lambda x: x / 2}
    fit = cj.grouped(f"Surv(k, event) ~ {terms}", clustered, link="logit", functions=own)
    fit.save(tmp_path / "fit")
    loaded = cj.load(tmp_path / "fit")
    assert repr(loaded) == repr(fit) and loaded.link == "logit"
    pd.testing.assert_frame_equal(loaded.baseline_hazard(), fit.baseline_hazard())
    pd.testing.assert_frame_equal(loaded.terms, fit.terms)


def test_a_file_without_the_formulas_terms_prints_and_is_saved_again(tmp_path):
    old = cj.load(Path(__file__).parents[1] / "saving" / "version1" / "kinds" / "grouped.coxjax")
    old.save(tmp_path / "fit")
    assert repr(cj.load(tmp_path / "fit")) == repr(old) and "Strata: 2" in repr(old)
    with pytest.raises(ValueError, match="Fit the model again"):
        _ = old.terms
