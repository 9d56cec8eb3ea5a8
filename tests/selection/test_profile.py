"""Profile limits, against closed forms and a slow likelihood maximised by SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

import coxjax as cj
from tests import knobs, oracle

FALL = chi2.ppf(0.95, 1) / 2


def falls(objective, coef, limits):
    """How far an objective of two coefficients is below its top, along the profile of the first."""

    def best(value):
        return -minimize_scalar(lambda other: -objective(np.array([value, other])), (0, 0.1)).fun

    return [objective(np.asarray(coef)) - best(value) for value in limits]


@pytest.mark.parametrize("features", [(), oracle.FEATURES], ids=["plain", "everything"])
def test_the_likelihood_falls_by_the_critical_value(features):
    data = oracle.awkward(1, *features, n=40, p=2)
    fit = cj.coxph_arrays(**data, robust=False)
    limits = fit.confint(0.9, "profile").iloc[0]
    assert limits["lower"] < fit.coef.iloc[0] < limits["upper"]
    got = falls(lambda coef: oracle.evaluate(coef, **data).loglik, fit.coef, limits)
    assert_allclose(got, chi2.ppf(0.9, 1) / 2, rtol=1e-6)


def test_firth_profiles_its_penalised_likelihood():
    data = oracle.awkward(2, n=30, p=2)
    data["x"][:, 0] = data["event"]
    fit = cj.coxph_arrays(**data, firth=True)

    def penalised(coef):
        here = oracle.evaluate(coef, **data)
        return here.loglik + np.linalg.slogdet(here.information)[1] / 2

    limits = fit.confint(method="profile").iloc[0]
    assert limits["lower"] < fit.coef.iloc[0] < limits["upper"]
    assert_allclose(falls(penalised, fit.coef, limits), FALL, rtol=1e-6)


@pytest.mark.parametrize("unit", [1.0, -1e-6, 1e6])
def test_an_infinite_coefficient_has_one_limit(unit):
    """One death beside one survivor has the likelihood 1 / (1 + exp(-b))."""
    with pytest.warns(cj.ConvergenceWarning):
        fit = cj.coxph_arrays([[unit], [0.0]], [1.0, 2.0], [1, 0])
    want = np.sort(np.array([-np.log(np.expm1(FALL)), np.inf]) / unit)
    assert_allclose(fit.confint(method="profile").iloc[0], want, rtol=1e-6)


def test_limits_beside_an_infinite_coefficient_are_those_of_the_limiting_model(veteran):
    veteran["lost"] = (1 - veteran["status"]) * (veteran["age"] - 55)  # varies only off the limit
    with pytest.warns(cj.ConvergenceWarning):
        fit = cj.coxph("Surv(time, status) ~ karno + I(status) + lost", veteran)
    deaths = cj.coxph("Surv(time, status) ~ karno", veteran[veteran["status"] == 1])
    limits = fit.confint(method="profile")
    assert_allclose(limits.iloc[:1], deaths.confint(method="profile"), rtol=1e-6)
    assert np.isfinite(limits.iloc[1, 0]) and limits.iloc[1, 1] == np.inf
    assert list(limits.loc["lost"]) == [-np.inf, np.inf]


def test_a_redundant_coefficient_is_nan_and_changes_nothing(lung, lung_fit):
    fit = cj.coxph("Surv(time, status) ~ age + I(12 * age) + sex + ph.ecog", lung)
    limits = fit.confint(method="profile")
    assert limits.iloc[1].isna().all()
    assert_allclose(limits.dropna(), lung_fit.confint(method="profile"), rtol=1e-6)


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_names_choose_the_rows(lung_fit, method):
    every = lung_fit.confint(method=method)
    assert lung_fit.confint(method=method, names=["sex", "age"]).equals(every.loc[["sex", "age"]])
    assert lung_fit.confint(method=method, names="sex").equals(every.loc[["sex"]])
    with pytest.raises(ValueError, match="'height'"):
        lung_fit.confint(method=method, names=["height"])


def test_a_limit_takes_few_refits(lung_fit, monkeypatch):
    calls = []
    knobs.alter_refits(monkeypatch, lambda estimate, _: calls.append(1) or estimate)
    lung_fit.confint(method="profile")
    assert 6 <= len(calls) <= 18


def test_refits_that_fail_leave_nan_with_a_warning(lung_fit, monkeypatch):
    knobs.alter_refits(monkeypatch, lambda estimate, _: replace(estimate, converged=False))
    with pytest.warns(cj.ConvergenceWarning, match="limit of sex is NaN"):
        assert lung_fit.confint(method="profile", names="sex").isna().all(axis=None)
