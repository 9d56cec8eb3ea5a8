"""Data whose likelihood has no maximum, by construction, and near neighbours that have one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj

FORMULA = "Surv(time, event) ~ x + z"


def separated(n, kind="dies first", rare=1):
    rng = np.random.default_rng(n)
    row = np.arange(n)
    frame = pd.DataFrame({"time": row + 1.0, "event": rng.random(n) < 0.7, "start": 0.0})
    frame["z"] = rng.normal(size=n) - 2 * row / n
    frame.loc[: rare - 1, "event"] = True
    if kind == "no events":
        frame.loc[n - rare :, "event"] = False
        return frame.assign(x=1.0 * (row >= n - rare))
    return frame.assign(x=1.0 * (row < rare) if kind == "dies first" else 1e3 * (row >= rare))


def infinite(fit):
    with pytest.warns(cj.ConvergenceWarning, match="Infinite coefficient: `?x"):
        found = fit()
    assert not found.converged
    return list(found.infinite)


@pytest.mark.parametrize("kind", ["dies first", "no events", "reference dies first"])
@pytest.mark.parametrize("rare", [1, 3])
def test_the_verdict_does_not_depend_on_the_number_of_rows(kind, rare):
    for n in range(20, 256, 13):
        assert infinite(lambda n=n: cj.coxph(FORMULA, separated(n, kind, rare))) == ["x"]


def test_a_large_fit_with_few_information_matrices():
    assert infinite(lambda: cj.coxph(FORMULA, separated(30_000))) == ["x"]


@pytest.mark.parametrize(("kind", "start"), [("dies first", 70), ("no events", -70)])
def test_a_start_where_the_likelihood_is_flat(kind, start):
    assert infinite(lambda: cj.coxph(FORMULA, separated(200, kind), init=[start, 0])) == ["x"]


def test_the_other_coefficient_is_that_of_the_limit():
    frame = separated(200)
    with pytest.warns(cj.ConvergenceWarning):
        fit = cj.coxph(FORMULA, frame)
    assert_allclose(fit.coef["z"], cj.coxph("Surv(time, event) ~ z", frame[1:]).coef["z"], 1e-8)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(start, time, event) ~ x + z",
        "Surv(time, event) ~ x + ridge(z, theta = 1)",
        "Surv(time, event) ~ x + tt(z * t)",
    ],
)
def test_other_models(formula):
    assert infinite(lambda: cj.coxph(formula, separated(150))) == ["x"]


def test_a_fine_gray_fit():
    frame = separated(150)
    frame["state"] = np.where(frame["event"], "a", np.where(frame["z"] > 0, "b", "censor"))
    assert infinite(lambda: cj.finegray("Surv(time, state) ~ x + z", frame, cause="a")) == ["x"]


@pytest.mark.parametrize("n", [90, 700])
def test_a_streamed_fit(tmp_path, n):
    pytest.importorskip("pyarrow")
    separated(n).to_parquet(tmp_path / "rows.parquet")
    assert infinite(lambda: cj.coxph(FORMULA, cj.scan_parquet(tmp_path))) == ["x"]


def test_a_robust_ridge_says_that_only_the_penalty_keeps_it_finite():
    for n in range(40, 256, 30):
        with pytest.warns(cj.ConvergenceWarning, match="only the penalty keeps finite"):
            cj.coxph("Surv(time, event) ~ ridge(x, theta = 1) + z", separated(n), robust=True)


def test_a_replicate_that_loses_the_one_late_exposed_row_fails():
    frame = separated(120, rare=2)
    frame.loc[60, "x"] = 1
    counts = np.ones((6, len(frame)), int)
    counts[::2, 60], counts[np.arange(6), 70 + np.arange(6)] = 0, 2
    with pytest.warns(cj.ConvergenceWarning):
        coefs = cj.coxph(FORMULA, frame).bootstrap(counts=counts).coefs
    assert list(coefs["x"].isna()) == [True, False] * 3


@pytest.mark.parametrize("outlier", [1e3, 1e7])
def test_an_outlier_that_the_fit_leaves_without_risk_is_no_separation(outlier):
    frame = separated(200).assign(x=lambda f: f["z"] ** 2)
    frame.loc[199, ["z", "event"]] = -outlier, False
    fit, without = cj.coxph(FORMULA, frame), cj.coxph(FORMULA, frame[:199])
    assert fit.converged
    assert_allclose(fit.coef, without.coef, rtol=1e-6)


@pytest.mark.parametrize("extra", ["", " + ridge(z, theta = 0)"])
def test_a_given_coefficient_of_a_constant_column_acts_on_new_rows(tmp_path, extra):
    frame, init = separated(40, rare=9).assign(female=0), [0.3, -0.5, 0.0][: 2 + bool(extra)]
    fit = cj.coxph("Surv(time, event) ~ x + female" + extra, frame, init=init, max_iter=0)
    fit.save(tmp_path / "model.cox")
    new = pd.DataFrame({"x": 1.0, "female": [0, 1], "z": 0.0})
    for model in (fit, cj.load(tmp_path / "model.cox")):
        assert_allclose(model.coef, init)
        assert_allclose(model.predict(new), [0.3, -0.2])
        assert_allclose(model.contrast(new[1:], new[:1])["estimate"], -0.5)
        male, female = np.asarray(model.predict_survival(new, [10]))[:, 0]
        assert_allclose(female, male ** np.exp(-0.5))
