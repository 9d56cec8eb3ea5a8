"""Wald tests and limits."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from coxjax._fitted.distributions import chi_squared_test, two_sided_p


def assert_same(test, other):
    assert test.df == other.df
    assert_allclose([test.statistic, test.p], [other.statistic, other.p], rtol=1e-6)


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_matches_the_textbook_formula(lung_fit, rows):
    rng = np.random.default_rng(rows)
    matrix, value = rng.normal(size=(rows, 3)), rng.normal(size=rows)
    gap = matrix @ lung_fit.coef.to_numpy() - value
    want = gap @ np.linalg.solve(matrix @ lung_fit.cov.to_numpy() @ matrix.T, gap)
    test = lung_fit.wald_test(matrix, value)
    assert_allclose([test.statistic, test.df], [want, rows])


def test_one_name_is_the_summarys_test(lung_fit):
    test, row = lung_fit.wald_test("sex"), lung_fit.summary().loc["sex"]
    assert_allclose([test.statistic, test.df, test.p], [row["z"] ** 2, 1, row["p"]])
    assert repr(test) == f"Chi-squared = {test.statistic:.2f} on 1 df, p = {test.p:.2e}"


def test_ways_to_write_a_hypothesis(lung_fit):
    want = lung_fit.wald_test([[0, 0, 1], [1, 0, 0]], [0.3, 0.0])
    frame = pd.DataFrame({"ph.ecog": [1, 0], "age": [0, 1]})
    for hypothesis in (["ph.ecog", "age"], lung_fit.coef.index[[2, 0]], frame):
        assert_same(lung_fit.wald_test(hypothesis, [0.3, 0.0]), want)
    assert_same(lung_fit.wald_test({"ph.ecog": 1, "sex": 1}), lung_fit.wald_test([0, 1, 1]))


def test_implied_rows_add_nothing(lung_fit):
    pairs = [[1, -1, 0], [0, 1, -1], [1, 0, -1], [0, 0, 0]]
    assert_same(lung_fit.wald_test(pairs, [1, 2, 3, 0]), lung_fit.wald_test(pairs[:2], [1, 2]))
    assert_same(lung_fit.wald_test(["sex", "sex"]), lung_fit.wald_test(["sex"]))


def test_units_do_not_matter(lung, lung_fit):
    fit = cj.coxph("Surv(time, status) ~ I(age / 1e9) + I(sex * 1e9) + ph.ecog", lung)
    matrix = np.array([[1.0, -1, 0], [1, 0, -1]])
    assert_same(fit.wald_test(matrix * [1e-9, 1e9, 1]), lung_fit.wald_test(matrix))
    assert_same(lung_fit.wald_test(matrix * [[1e-12], [1e12]]), lung_fit.wald_test(matrix))
    # Any three independent rows say that every coefficient is zero.
    assert_same(fit.wald_test([[1, 1, 1], *matrix]), lung_fit.wald_test(np.eye(3)))


@pytest.mark.parametrize(
    ("hypothesis", "value", "message"),
    [
        (["weight"], 0, "'weight'.*age, sex, ph.ecog"),
        ([], 0, "empty"),
        ([[1, 0]], 0, "needs 3 columns"),
        ([0, 0, 0], 0, "all zeros"),
        ([1, np.nan, 0], 0, "finite"),
        (["age", 1], 0, "real numbers"),
        (None, 0, "list of names"),
        (["age"], [0, 1], "value must be one number"),
        (["age"], np.inf, "value must be finite"),
        (["age", "age"], [0, 1], "contradicts"),
        (["age", "sex"], pd.Series({"sex": 1, "age": 0}), "same order"),
    ],
)
def test_bad_hypothesis(lung_fit, hypothesis, value, message):
    with pytest.raises(ValueError, match=message):
        lung_fit.wald_test(hypothesis, value)


def test_redundant_column(lung, lung_fit):
    lung["both"] = lung["age"] + 10 * lung["sex"]
    fit = cj.coxph("Surv(time, status) ~ age + sex + both + ph.ecog", lung)
    assert fit.summary().loc["both"].isna().all()
    assert fit.cov["both"].isna().all()
    assert fit.cov.loc["both"].isna().all()
    assert_allclose(fit.summary().drop("both"), lung_fit.summary(), rtol=1e-6)
    assert_allclose(fit.tests, lung_fit.tests, rtol=1e-6)
    assert_allclose([fit.aic, fit.bic], [lung_fit.aic, lung_fit.bic])
    assert_same(fit.wald_test(["sex", "both"]), lung_fit.wald_test(["sex"]))
    assert_same(fit.wald_test([0, 1, 10, 0]), lung_fit.wald_test(["sex"]))
    for hypothesis, value in [(["both"], 0), (["sex", "both"], 1), ([0, 1, -1, 0], 0)]:
        with pytest.raises(ValueError, match=r"redundant columns \(both\)"):
            fit.wald_test(hypothesis, value)


def test_limits_invert_the_test(lung_fit):
    for limit in lung_fit.confint(level=0.8).loc["age"]:
        assert_allclose(lung_fit.wald_test(["age"], limit).p, 0.2)


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "0.95", None])
def test_bad_level(lung_fit, level):
    for method in (lung_fit.summary, lung_fit.confint):
        with pytest.raises(ValueError, match="level must lie between 0 and 1"):
            method(level=level)


def test_bad_method(lung_fit):
    with pytest.raises(ValueError, match="method must be 'wald'"):
        lung_fit.confint(method="likelihood")


def test_tiny_p_values_keep_their_digits():
    assert_allclose(chi_squared_test(1200, 2).p, math.exp(-600), rtol=1e-10)
    assert_allclose(two_sided_p(np.array([-30.0])), math.erfc(30 / math.sqrt(2)), rtol=1e-10)
