"""Residuals, expected events and the sandwich: against R, repeated rows and closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from coxjax._fitted.times import log_range_sums

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/variance.json").read_text())
FORMULA = "Surv(time, status) ~ karno + age"
SUMMABLE = ["martingale", "deviance", "cox_snell", "score", "dfbeta", "dfbetas"]


def close(got, want, name=""):
    assert_allclose(np.squeeze(np.asarray(got)), np.squeeze(want), 1e-6, 1e-9, err_msg=name)


@pytest.mark.parametrize("case", REFERENCE.values(), ids=REFERENCE)
def test_against_r(case):
    data = cj.datasets.load(case["data"])
    i = np.arange(1, len(data) + 1)
    options = {"weights": 0.4 + i % 5 / 3 if case["weighted"] else None, "ties": case["ties"]}
    fit = cj.coxph(case["formula"], data, cluster=case["cluster"], robust=True, **options)
    close(fit.cov, case["cov"])
    close(fit.model_cov, case["model_cov"])
    close(fit.tests["statistic"][["wald", "robust_score"]], [case["wald"], case["robust_score"]])
    close(fit.predict(data, "expected").iloc[::13], case["expected"])
    for kind, want in case["summed"].items():
        close(fit.residuals(kind, by=i % 7), want, kind)
    for kind, want in case["residuals"].items():
        close(fit.residuals(kind).iloc[::13], want, kind)


@pytest.mark.parametrize("cluster", [None, "diagtime"])
def test_counts_equal_repeated_rows(veteran, cluster):
    rng = np.random.default_rng(0)
    data = veteran.assign(k=rng.integers(0, 4, 137), w=rng.uniform(0.5, 2, 137))
    counted = cj.coxph(FORMULA, data, weights="w", frequencies="k", cluster=cluster)
    repeated = cj.coxph(FORMULA, data.loc[data.index.repeat(data.k)], weights="w", cluster=cluster)
    close(counted.cov, repeated.cov)
    close(counted.tests, repeated.tests)
    for kind in [*SUMMABLE, "partial"]:
        want = repeated.residuals(kind)
        close(counted.residuals(kind).loc[want.index], want, kind)
    for kind in SUMMABLE:
        close(counted.residuals(kind, "celltype"), repeated.residuals(kind, "celltype"), kind)
    for kind in ["schoenfeld", "scaled_schoenfeld"]:
        pd.testing.assert_frame_equal(counted.residuals(kind), repeated.residuals(kind))


def test_grouped_deviance_is_poisson(veteran):
    fit = cj.coxph(FORMULA, veteran)
    observed = veteran.groupby("celltype", observed=True)["status"].sum()
    expected = fit.predict(kind="expected").groupby(veteran["celltype"], observed=True).sum()
    want = 2 * (observed * np.log(observed / expected) - observed + expected)
    close(fit.residuals("deviance", by="celltype") ** 2, want)


def test_redundant_column_changes_nothing_else(veteran):
    plain = cj.coxph(FORMULA, veteran, robust=True)
    wide = cj.coxph(FORMULA + " + I(2 * age)", veteran, robust=True)
    close(wide.se, [*plain.se, np.nan])
    close(wide.tests, plain.tests)
    for kind in ["dfbeta", "dfbetas", "scaled_schoenfeld"]:
        close(wide.residuals(kind), plain.residuals(kind).assign(extra=np.nan), kind)
    with pytest.raises(ValueError, match="redundant"):
        wide.pool(["age", "I(2 * age)"])


def test_no_covariates(veteran):
    fit = cj.coxph("Surv(time, status) ~ 1", veteran, cluster="celltype")
    assert "4 clusters" in repr(fit)
    assert fit.residuals("dfbetas", by="trt").shape == (2, 0)
    assert fit.residuals("partial").shape == (137, 0)
    assert fit.residuals("scaled_schoenfeld").shape == (128, 0)
    close(fit.residuals().sum(), 0)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_sandwich_ignores_the_scale_of_the_weights(veteran, scale):
    fit = cj.coxph(FORMULA, veteran, weights=np.full(137, scale), robust=True)
    close(fit.cov, cj.coxph(FORMULA, veteran, robust=True).cov)


def test_too_few_clusters(veteran):
    with pytest.raises(cj.DataError, match="one cluster"):
        cj.coxph(FORMULA, veteran, cluster=np.ones(137))
    with pytest.warns(cj.ConvergenceWarning, match="2 clusters cannot support 2 coefficients"):
        fit = cj.coxph(FORMULA, veteran, cluster="trt")
    assert "singular" in repr(fit)
    assert fit.tests["p"].isna().tolist() == [False, True, False, True]
    assert np.isnan(fit.wald_test(["karno", "age"]).p)
    close(fit.wald_test(["age"]).p, fit.summary()["p"]["age"])
    with pytest.raises(ValueError, match="singular"):
        fit.pool(["karno", "age"])


def test_vanishing_variance_is_not_reported(veteran):
    """A cluster that alone determines a coefficient has a score of 0 at the estimate."""
    formula = "Surv(time, status) ~ karno + I(age * (celltype == 'large')) + strata(celltype)"
    with pytest.warns(cj.ConvergenceWarning, match="too few of the 4 clusters"):
        cj.coxph(formula, veteran, cluster="celltype")
    with pytest.warns(cj.ConvergenceWarning, match="singular"):
        fit = cj.coxph(formula.replace("karno + ", ""), veteran, cluster="celltype")
    assert fit.se.isna().all()


def test_printout_has_both_errors(veteran):
    fit = cj.coxph(FORMULA, veteran, cluster="celltype")
    errors = f"{fit.se['age']:.4g}", f"{np.sqrt(fit.model_cov['age']['age']):.4g}"
    for text in ["4 clusters (celltype)", "robust se", "Robust score", *errors]:
        assert text in repr(fit)


def test_pool_of_two(veteran):
    fit = cj.coxph(FORMULA, veteran, robust=True)
    (a, c), (_, b) = fit.cov.to_numpy()
    weights, variance = np.array([b - c, a - c]) / (a + b - 2 * c), (a * b - c**2) / (a + b - 2 * c)
    pooled = fit.pool(["age", "karno"], level=0.9)
    close(pooled.weights, weights[::-1])
    close([pooled.estimate, pooled.se**2], [weights @ fit.coef, variance])
    close(pooled.upper - pooled.lower, 2 * 1.644853627 * pooled.se)
    close(pooled.test.p, fit.wald_test(weights).p)
    assert "lower 90%" in repr(pooled)
    for names in [[], ["age", "age"], ["weight"]]:
        with pytest.raises(ValueError, match="names"):
            fit.pool(names)


@pytest.mark.parametrize(("kind", "by"), [("raw", None), ("schoenfeld", "trt"), ("partial", "trt")])
def test_bad_request(veteran, kind, by):
    with pytest.raises(ValueError, match=kind):
        cj.coxph(FORMULA, veteran).residuals(kind, by)


def test_expected_events_far_from_zero_and_at_rounded_times(veteran):
    want = cj.coxph(FORMULA, veteran, ties="breslow").predict(kind="expected")
    moved = veteran.assign(karno=veteran["karno"] + 1e6, time=veteran["time"] / 10)
    fit = cj.coxph(FORMULA, moved, ties="breslow")
    new = moved.assign(time=moved["time"] * (1 - 1e-14))
    new.loc[0, "time"], want[0] = np.nan, np.nan
    close(fit.predict(new, "expected"), want)
    assert fit.predict(new.iloc[:1], "expected").isna().all()
    assert fit.predict(moved.assign(time=0.0999), "expected").eq(0).all()


@pytest.mark.parametrize("size", [1, 2, 37, 64])
def test_range_sums_lose_nothing_to_their_neighbours(size):
    logs = np.random.default_rng(size).normal(0, 500, size)
    lo, hi = np.triu_indices(size + 1)
    want = [np.logaddexp.reduce(logs[a:b]) for a, b in zip(lo, hi, strict=True)]
    assert_allclose(log_range_sums(logs, lo, hi), want, rtol=1e-13)


def test_a_coefficient_that_only_the_penalty_decides_is_named(veteran):
    formula = "Surv(time, status) ~ ridge(trt, karno, theta = 1) + strata(trt)"
    with pytest.warns(cj.ConvergenceWarning, match=r"vanishes for ridge\(trt\), which"):
        fit = cj.coxph(formula, veteran, robust=True)
    assert list(fit.se.isna()) == [True, False]
    with pytest.warns(cj.ConvergenceWarning, match=r"ridge\(trt\), so these errors are NaN"):
        assert fit.survfit(veteran[:1]).at(100)["se"].isna().all()
    with pytest.warns(cj.ConvergenceWarning, match=r"ridge\(trt\), so these errors are NaN"):
        assert cj.expected_survival(veteran, fit, [100])["se"].isna().all()
