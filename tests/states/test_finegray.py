"""Fine-Gray fits against R, and against a Cox fit to rows expanded the slow way."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import coxjax as cj

R = json.loads((Path(__file__).parents[1] / "reference" / "finegray.json").read_text())
NEW = pd.DataFrame({"age": [60, 80], "sex": ["F", "M"]})
PLAIN, DELAYED = "Surv(time, state) ~ age + sex", "Surv(entry, time, state) ~ age + sex"


@pytest.fixture(scope="module")
def d():
    d = cj.datasets.load("mgus2")
    d = d.query("id % 31 == 0 or (pstat == 1 and id % 6 == 0)").reset_index(drop=True)
    time = np.ceil(d["ptime"] / 6)
    return d.assign(
        state=np.select([d["pstat"] == 1, d["death"] == 1], ["pcm", "death"], "censor"),
        time=time,
        w=0.5 + d["id"] % 7 / 4,
        entry=np.minimum((d["id"] % 5) * (d["id"] % 11), time - 1),
        site=d["id"] % 23,
    )


@pytest.fixture(scope="module")
def fit(d):
    return cj.finegray(PLAIN, d, cause="pcm")


def split(d, change):
    long = d["time"] - d["entry"] > 3
    early = d[long].assign(time=d["entry"] + 2, state="censor", age=d["age"] + change)
    return pd.concat([early, d.assign(entry=d["entry"] + 2 * long)], ignore_index=True)


CASES = {
    "efron": (PLAIN, {}),
    "breslow": (PLAIN, {"cause": "death", "ties": "breslow"}),
    "weighted": (PLAIN, {"weights": "w", "cluster": "site"}),
    "strata": ("Surv(time, state) ~ age + strata(sex)", {}),
    "delayed": (DELAYED, {"id": "id"}),
    "split": (DELAYED, {"id": "id"}),
}


@pytest.mark.parametrize("case", CASES)
def test_against_r(d, case):
    (formula, options), want = CASES[case], R[case]
    fit = cj.finegray(formula, split(d, -5) if case == "split" else d, **{"cause": "pcm"} | options)
    assert_allclose(fit.coef, want["coef"], rtol=1e-7)
    assert_allclose(fit.se, want["se"], rtol=1e-7)
    assert_allclose([fit.loglik_init, fit.loglik], want["loglik"], rtol=1e-9)
    assert_allclose(fit.tests.loc[["score", "robust_score"], "statistic"], want["score"], rtol=1e-7)
    found = fit.cumulative_incidence(NEW, [5, 20, 35])
    assert_allclose(found["incidence"], want["incidence"], rtol=1e-6)
    assert_allclose(found["se"], want["incidence_se"], rtol=1e-6)
    assert (found["lower"] <= found["incidence"]).all()
    assert (found["upper"] >= found["incidence"]).all()
    quick = 1 - fit.predict_survival(NEW, [5, 20, 35]).to_numpy().ravel()
    assert_allclose(quick, want["incidence"], rtol=1e-6)


def expanded(d):
    """A row for each subject, and one for each event time after a competing event."""
    time, entry, ended = d["time"].to_numpy(), d["entry"].to_numpy(), d["state"] != "censor"

    def observed(t):
        u = np.unique([*time, *entry])[:, None]
        u = u[(u > entry.min()) & (u < t)][:, None]
        stayed = ((entry < u) & (u <= time) & ~((time == u) & ended.to_numpy())).sum(1)
        return np.prod(((entry <= u) & (u < time)).sum(1) / stayed)

    chance = {t: observed(t) for t in np.unique(time[time <= time[d["state"] == "pcm"].max()])}
    rows = [d.assign(start=entry, event=d["state"] == "pcm", weight=1.0)]
    for t in np.unique(time[d["state"] == "pcm"]):
        gone = d[(d["state"] == "death") & (time < t)]
        weight = chance[t] / gone["time"].map(chance)
        rows.append(gone.assign(start=t - 0.5, time=t, event=False, weight=weight))
    return pd.concat(rows, ignore_index=True)


def both(d, right, **options):
    """With late entry, strata and weights: a Fine-Gray fit, and Cox's to the expanded rows."""
    long = pd.concat([expanded(part) for _, part in d.groupby("sex")], ignore_index=True)
    right, weights = f"{right} + strata(sex)", long["weight"] * long["w"]
    formula = f"Surv(entry, time, state) ~ {right}"
    fit = cj.finegray(formula, d, cause="pcm", id="id", weights="w", **options)
    formula = f"Surv(start, time, event) ~ {right}"
    return fit, cj.coxph(formula, long, weights=weights, cluster="id", **options)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("age + ridge(site, w, theta = 9, scale = FALSE)", {}),
        ("pspline(age, df = 2.5)", {}),
        ("age + site", {"penalty": lambda b: 300 * (b[0] - b[1]) ** 2}),
        ("age + site", {"firth": True}),
        ("age + frailty(site %% 5, theta = 0.5)", {"robust": False}),
        ("age + frailty(site %% 5, df = 2, dist = 'gaussian')", {"robust": False}),
    ],
)
def test_penalised_fits_are_those_of_the_expanded_rows(d, right, options, tmp_path):
    fit, slow = both(d, right, **options)
    assert_allclose(fit.coef, slow.coef, rtol=1e-5)
    assert_allclose(fit.cov, slow.cov, rtol=1e-5)
    assert_allclose(fit.terms, slow.terms, rtol=1e-5)
    assert_allclose(fit.frailties, slow.frailties, rtol=1e-5)
    assert_allclose(fit.ph_test("log").table, slow.ph_test("log").table, rtol=1e-4)
    fit.save(tmp_path / "fit")
    loaded, new = cj.load(tmp_path / "fit"), d.head(3)
    assert str(loaded) == str(fit)
    assert ("model-based" in str(fit)) == ("frailty" in right)
    want = slow.survfit(new).at([9, 20])
    for each in (fit, loaded):
        found = each.cumulative_incidence(new, [9, 20])
        assert_allclose(found["incidence"], 1 - want["survival"], rtol=1e-5)
        assert_allclose(found["se"], want["se"], rtol=1e-5)


def test_functions_of_time_are_those_of_the_expanded_rows(d, tmp_path):
    fit, slow = both(d, "age + tt(age * log(t))")
    assert_allclose(fit.summary(), slow.summary(), rtol=1e-6)
    fit.save(tmp_path / "fit")
    for each in (fit, cj.load(tmp_path / "fit")):
        assert str(each) == str(fit)
        with pytest.raises(ValueError, match="changes with time"):
            each.cumulative_incidence(NEW)


def test_checks_of_proportional_hazards_are_those_of_the_expanded_rows(d):
    fit, slow = both(d, "age + site")
    for kind in ("schoenfeld", "scaled_schoenfeld"):
        assert_allclose(fit.residuals(kind), slow.residuals(kind), rtol=1e-6)
    for options in ({}, {"robust": False}, {"method": "average"}):
        got, want = (each.ph_test("identity", **options).table for each in (fit, slow))
        assert_allclose(got, want, rtol=1e-6)


def test_a_frailty_makes_the_variance_model_based_and_says_so(d):
    formula = f"{PLAIN} + frailty(site, theta = 0.4)"
    fit = cj.finegray(formula, d, cause="pcm", id="id")
    assert "The variance is model-based" in str(fit)
    assert_allclose(fit.se, cj.finegray(formula, d, cause="pcm", robust=False).se)
    for options in ({"robust": True}, {"cluster": "site"}):
        with pytest.raises(ValueError, match="no robust variance"):
            cj.finegray(formula, d, cause="pcm", **options)


@pytest.mark.parametrize(
    "right",
    [
        "age",
        "ridge(age, theta = 99, scale = FALSE)",
        "tt(age * t)",
        "age + frailty(site %% 3, theta = 1)",
    ],
)
def test_replicates_are_fits_to_the_drawn_rows(d, right):
    def coef(rows):
        rows = rows.assign(id=np.arange(len(rows)))
        return cj.finegray(formula, rows, **options).coef

    formula = f"Surv(entry, time, state) ~ {right} + strata(sex)"
    options = {"cause": "pcm", "id": "id", "weights": "w", "robust": False}
    fit = cj.finegray(formula, d, **options)
    counts = 1 + np.random.default_rng(0).poisson(0.7, (2, len(d)))
    counts[:, 3] = 0
    want = [coef(d.loc[d.index.repeat(each)]) for each in counts]
    assert_allclose(fit.bootstrap(counts=counts).coefs, want, rtol=1e-6)
    parts = d["id"] // 6 % 8
    want = [coef(d[parts != k]) for k in range(8)]
    assert_allclose(fit.jackknife(cluster=parts).coefs, want, rtol=1e-6)


def test_residuals_and_baseline_are_those_of_the_expanded_rows(d):
    d = d[d["time"] > 12].assign(x=d["entry"], entry=-1)
    right, long = "age + x + offset(w)", expanded(d)
    fit = cj.finegray(f"Surv(time, state) ~ {right}", d, cause="pcm", cluster="site")
    slow = cj.coxph(f"Surv(start, time, event) ~ {right}", long, weights="weight", cluster="site")
    assert_allclose(fit.cov, slow.cov, rtol=1e-7)
    assert_allclose(fit.residuals("dfbeta"), slow.residuals("dfbeta", by="id"), atol=1e-9)
    assert_allclose(fit.residuals(), (slow.residuals() * long["weight"]).groupby(long["id"]).sum())
    assert_allclose(fit.baseline_hazard()["cumhaz"], slow.baseline_hazard()["cumhaz"], rtol=1e-7)
    assert_allclose(fit.predict(), slow.predict(d), rtol=1e-7)


def test_order_units_splitting_and_counts_change_nothing(d, fit):
    shuffled = d.sample(frac=1, random_state=1).assign(time=d["time"] * 0.1)
    pieces = split(d.assign(entry=0), 0)
    for other in (
        cj.finegray(PLAIN, shuffled, cause="pcm"),
        cj.finegray(DELAYED, pieces, cause="pcm", id="id"),
        pickle.loads(pickle.dumps(fit)),
    ):
        assert_allclose(other.tests, fit.tests, rtol=1e-8)
    few = d.assign(count=d["id"] // 6 % 3)
    counted = cj.finegray(PLAIN, few, cause="pcm", frequencies="count")
    repeated = cj.finegray(PLAIN, few.loc[few.index.repeat(few["count"])], cause="pcm")
    assert_allclose(counted.summary(), repeated.summary(), rtol=1e-8)
    assert_allclose(counted.ph_test().table, repeated.ph_test().table, rtol=1e-7)
    formula = "Surv(time, state) ~ ridge(age, theta = 1) + tt(w * t)"
    counted = cj.finegray(formula, few, cause="pcm", frequencies="count")
    repeated = cj.finegray(formula, few.loc[few.index.repeat(few["count"])], cause="pcm")
    assert_allclose(counted.summary(), repeated.summary(), rtol=1e-7)


def test_without_censoring_a_competing_event_never_leaves():
    """Large enough for quasi-Newton steps and several runs of rows."""
    rng, n = np.random.default_rng(3), 26_000
    x = rng.normal(size=(n, 8))
    time = np.ceil(5 * rng.exponential(np.exp(x[:, 0] / 2)))
    event = rng.random(n) < 0.5
    d = pd.DataFrame(x, columns=list("abcdefgh")).assign(time=time, state=2 - event)
    fit = cj.finegray("Surv(time, state) ~ .", d, cause=1, censored=None, ties="breslow")
    risk, scores, information = np.exp(x @ fit.coef), np.zeros_like(x), 0
    for t in np.unique(time[event]):
        dies, share = event & (time == t), risk * ((time >= t) | ~event)
        expected = dies.sum() * share / share.sum()
        centred = x - share @ x / share.sum()
        scores += (dies - expected)[:, None] * centred
        information += centred.T @ (expected[:, None] * centred)
    influence = scores @ np.linalg.inv(information)
    assert_allclose(influence.sum(0), 0, atol=1e-9)
    assert_allclose(fit.se, np.linalg.norm(influence, axis=0), rtol=1e-6)


def test_redundant_and_infinite_coefficients(d, fit):
    d = d.assign(twice=2 * d["age"], safe=(d["state"] == "death") & (d["id"] % 5 == 0))
    assert_allclose(cj.finegray(f"{PLAIN} + twice", d, cause="pcm").se, [*fit.se, np.nan])
    with pytest.warns(cj.ConvergenceWarning, match="Infinite"):
        assert len(cj.finegray(f"{PLAIN} + safe", d, cause="pcm").infinite) == 1
    d["order"] = np.where(d["state"] == "pcm", -d["ptime"] - d["id"] / 1e4, -1e3 - d["id"])
    with pytest.warns(cj.ConvergenceWarning, match="Infinite"):
        ordered = cj.finegray("Surv(ptime + id / 1e4, state) ~ order", d, cause="pcm")
    assert list(ordered.infinite) == ["order"]


def test_printout(d, fit):
    assert "Fine-Gray" in str(fit)
    assert f"Cause: pcm; {(d['state'] == 'death').sum()} competing events" in str(fit)


@pytest.mark.parametrize(
    "member",
    [
        lambda fit, d: fit.bootstrap(5, kind="bayesian"),
        lambda fit, d: fit.concordance(),
        lambda fit, d: fit.concordance(d),
        lambda fit, d: fit.score_process(),
        lambda fit, d: fit.predict(d, "expected"),
        lambda fit, d: fit.survfit(NEW, given=3),
        lambda fit, d: fit.survfit(NEW, id=[1, 1]),
        lambda fit, d: fit.survfit(NEW, estimator="kalbfleisch-prentice"),
        lambda fit, d: fit.predict_survival(None, [9], given=3),
    ],
)
def test_what_would_ignore_the_weights_is_refused(d, fit, member):
    with pytest.raises(ValueError, match="Fine-Gray"):
        member(fit, d)


def test_bad_input(d):
    for cause in ("relapse", "censor", "initial"):
        with pytest.raises(cj.DataError, match="never occurs"):
            cj.finegray(PLAIN, d, cause=cause)
    rows = {"a": [0, 2, 4], "b": [2, 3, 6], "state": ["death", "censor", "pcm"], "x": [1, 2, 0]}
    with pytest.raises(cj.DataError, match="after its first event"):
        cj.finegray("Surv(a, b, state) ~ x", rows, cause="pcm", id=[1, 1, 2])
    with pytest.raises(cj.DataError, match="nobody is left"):
        cj.finegray("Surv(a, b, state) ~ x", rows, cause="pcm", id=[1, 2, 3])


def test_a_subject_has_no_gaps_and_no_copies(d):
    rows = split(d, 0)
    rows.loc[0, "time"] -= 1
    with pytest.raises(cj.DataError, match=r"after a gap.*Except in finegray"):
        cj.finegray(DELAYED, rows, cause="pcm", id="id")
    with pytest.raises(cj.DataError, match="at risk twice"):
        cj.finegray(PLAIN, d, cause="pcm", id="id", frequencies=np.full(len(d), 2))


def test_incomplete_rows_leave_the_censoring_curve(d):
    holed = d.assign(age=d["age"].mask(d["id"] % 20 == 0))
    fit = cj.finegray(PLAIN, holed, cause="pcm")
    assert_allclose(fit.coef, cj.finegray(PLAIN, holed.dropna(subset="age"), cause="pcm").coef)
    assert "left out of the censoring curve" in str(fit)


@pytest.mark.parametrize("stray", ["", "Censored", "censor "])
def test_a_second_mark_for_censoring_is_pointed_out(d, stray):
    d = d.assign(state=d["state"].mask(d.index == 0, stray))
    with pytest.warns(UserWarning, match="taken as a state"):
        cj.finegray(PLAIN, d, cause="pcm")
    with pytest.warns(UserWarning, match="taken as a state"):
        cj.state_probabilities("Surv(time, state) ~ 1", d)


def test_the_plot_does_not_call_it_survival(fit):
    assert fit.survfit(NEW).plot(Figure().subplots()).get_ylabel() == "1 − cumulative incidence"
