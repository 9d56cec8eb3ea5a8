"""Residuals, predictions and curves of penalised fits, against R and slow computations."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import coxjax as cj
from tests import knobs

R = json.loads((Path(__file__).parents[1] / "reference" / "penalised_uses.json").read_text())
KIDNEY = cj.datasets.load("kidney")
NEW = {"age": [45, 60], "sex": [2, 1]}


def on_kidney(terms):
    return cj.coxph(f"Surv(time, status) ~ {terms}", KIDNEY)


@pytest.fixture(scope="module")
def gamma():
    return cj.coxph(R["gamma"]["formula"], KIDNEY)


@pytest.mark.parametrize("name", R)
def test_as_r(name):
    r, fit = R[name], cj.coxph(R[name]["formula"], KIDNEY)
    for kind in ("martingale", "deviance", "score", "dfbeta", "schoenfeld"):
        assert_allclose(fit.residuals(kind).iloc[:6], r[kind], atol=1e-6, err_msg=kind)
    new = KIDNEY.iloc[r["rows"]]
    curves = fit.survfit(new).at(r["times"])
    assert_allclose(curves[["survival", "se"]].T, [r["survival"], r["se"]], atol=1e-6)
    assert_allclose(fit.predict_survival(new, r["times"]).stack(), curves["survival"])
    assert_allclose(fit.contrast(new, new[:1]).iloc[1, :2], r["contrast"], atol=1e-6)
    for found in (fit.concordance(), fit.concordance(KIDNEY)):
        assert_allclose([found.estimate, found.se], r["concordance"], atol=1e-6)
    assert_allclose(fit.predict(KIDNEY), fit.predict())


def test_a_new_group_has_no_effect_and_an_unseen_label_warns(gamma):
    fixed, effect = pd.DataFrame(NEW) @ gamma.coef, gamma.frailties[21]
    assert_allclose(gamma.predict(NEW), fixed)
    assert_allclose(gamma.predict(NEW | {"id": [21, None]}), fixed + np.array([effect, np.nan]))
    slip = NEW | {"id": [21, 210]}
    with pytest.warns(UserWarning, match="has not seen, in row 1"):
        assert gamma.predict(slip)[1] == pytest.approx(fixed[1])
    for use in (gamma.survfit, lambda new: gamma.contrast(new, KIDNEY[:1])):
        with pytest.warns(UserWarning, match="has not seen"):
            use(slip)
    base = gamma.baseline_hazard()
    at_zero = gamma.survfit({"age": [0], "sex": [0]})
    assert_allclose(at_zero.at(base["time"])["cumhaz"], base["cumhaz"])
    assert "frailty 1" in str(at_zero)


def test_partial_residuals_have_a_column_for_the_frailty():
    fit = on_kidney("age + frailty(id, theta=0.5) + sex")
    partial = fit.residuals("partial")
    assert list(partial) == list(fit.terms.index)
    assert_allclose(partial.iloc[:, 1] - fit.residuals(), fit.frailties[KIDNEY["id"]])


def test_a_frailty_of_no_variance_changes_nothing():
    fit, plain = on_kidney("age + sex + frailty(id, theta=0)"), on_kidney("age + sex")
    assert_allclose(fit.residuals("dfbeta"), plain.residuals("dfbeta"), atol=1e-8)
    curves = fit.survfit(NEW, new_group="marginal")
    pd.testing.assert_frame_equal(curves.table, plain.survfit(NEW).table)


@pytest.mark.parametrize("other", ["gamma", "gaussian"])
def test_marginal_curves_average_over_the_unknown_frailties(other):
    fit = on_kidney(f"age + sex + frailty(id, theta=2) + frailty(disease, dist='{other}', theta=1)")
    law = stats.loggamma(1) if other == "gamma" else stats.norm()

    def marginal(new):
        found = fit.survfit(new, new_group="marginal").at([20, 400])
        quick = fit.predict_survival(new, [20, 400], new_group="marginal")
        assert_allclose(quick.stack(), found["survival"])
        return found, fit.survfit(new).at([20, 400])

    def mean(function):
        return integrate.quad_vec(lambda b: function(np.exp(b)) * law.pdf(b), -40, 10)[0]

    found, typical = marginal(NEW | {"disease": ["GN", "AN"]})
    hazard = typical["cumhaz"].to_numpy()
    assert_allclose(found["survival"], (1 + 2 * hazard) ** -0.5)
    assert_allclose(found["se"], (1 + 2 * hazard) ** -1.5 * typical["cumhaz_se"])
    found, typical = marginal(NEW | {"id": [1, 21]})
    hazard = typical["cumhaz"].to_numpy()
    assert_allclose(found["survival"], mean(lambda z: np.exp(-z * hazard)))
    slope = mean(lambda z: z * np.exp(-z * hazard))
    assert_allclose(found["se"], slope * typical["cumhaz_se"], rtol=1e-5)
    found, typical = marginal(NEW)
    hazard = typical["cumhaz"].to_numpy()
    assert_allclose(found["survival"], mean(lambda z: (1 + 2 * z * hazard) ** -0.5))
    pd.testing.assert_frame_equal(*marginal(KIDNEY[:2]))


def test_the_area_of_one_step_has_that_step_s_error(gamma):
    curves = pickle.loads(pickle.dumps(gamma.survfit(NEW, new_group="marginal")))
    assert_allclose(curves.restricted_mean(3)["se"], curves.at(2)["se"])  # the first event is at 2


def test_marginal_is_refused_where_it_has_no_meaning(gamma):
    with pytest.raises(ValueError, match="has none"):
        on_kidney("age + sex").survfit(NEW, new_group="marginal")
    with pytest.raises(ValueError, match="does not go with given"):
        gamma.predict_survival(NEW, 100, given=10, new_group="marginal")


def test_the_method_for_many_groups_agrees_with_the_exact_one(gamma, monkeypatch):
    new = KIDNEY.iloc[[2, 40]]

    def results():
        curves = gamma.survfit(new).table["cumhaz_se"]
        return curves, gamma.contrast(new, new[:1]), gamma.residuals("dfbeta")

    exact = results()
    knobs.frailty_curves_by_products(monkeypatch)
    found = results()
    assert_allclose(found[0], exact[0], rtol=2e-3)
    assert_allclose(found[1], exact[1], atol=1e-7)
    assert_allclose(found[2], exact[2], atol=1e-7)
    knobs.frailty_curves_by_products(monkeypatch, directions=3)
    with pytest.warns(cj.ConvergenceWarning, match="fewer curves"):
        assert gamma.survfit(new).table["se"].isna().all()


def test_a_gaussian_frailty_is_a_ridge_on_indicators():
    cgd = cj.datasets.load("cgd")
    centres = pd.get_dummies(pd.factorize(cgd["center"])[0] % 5, prefix="c", dtype=float)
    data = cgd.assign(g=centres.to_numpy().argmax(1), w=1 + cgd["id"] % 3, **centres)
    common = "Surv(tstart, tstop, status) ~ age + strata(sex) + offset(height / 100) + "
    frailty = cj.coxph(common + "frailty(g, dist='gaussian', theta=0.5)", data, weights="w")
    ridge = cj.coxph(common + f"ridge({', '.join(centres)}, theta=2, scale=F)", data, weights="w")
    new = data.iloc[[0, 50, 120]]
    for use in (
        lambda fit: fit.residuals("dfbetas", by="id")["age"],
        lambda fit: fit.contrast(new, new[:1]),
        lambda fit: fit.predict(new, "expected"),
        lambda fit: fit.survfit(new, given=50).restricted_mean(300),
        lambda fit: fit.survfit(data[:6], id="id", estimator="breslow").table,
    ):
        assert_allclose(use(frailty), use(ridge), atol=1e-6)


@pytest.mark.parametrize("term", ["frailty(id, theta=1)", "ridge(frail, age, theta=9)"])
def test_a_redundant_column_beside_a_penalty(term):
    data = KIDNEY.assign(twice=2 * KIDNEY["sex"])
    fit = cj.coxph(f"Surv(time, status) ~ sex + twice + {term}", data)
    new = data.iloc[[0, 2, 2]].assign(twice=[2, 4, 3])
    expected = on_kidney(f"sex + {term}").contrast(new, new[:1])
    found = fit.contrast(new, new[:1])
    assert_allclose(found[:2], expected[:2], atol=1e-7)
    assert found.iloc[2].isna().all()


def test_a_spline_that_repeats_a_linear_term_is_estimable():
    fit, alone = on_kidney("age + pspline(age, theta=0.6)"), on_kidney("pspline(age, theta=0.6)")
    assert_allclose(fit.contrast(KIDNEY, KIDNEY[:1]), alone.contrast(KIDNEY, KIDNEY[:1]), atol=1e-6)


@pytest.mark.parametrize("term", ["ridge(age, theta=1)", "pspline(age)", "frailty(id)"])
def test_many_models_refuse_penalties(term):
    formula = f"Surv(time, status) ~ {term}"
    with pytest.raises(cj.FormulaError, match="no penalised terms"):
        cj.coxph_by(formula, KIDNEY, "sex")
    with pytest.raises(cj.FormulaError, match="no penalised terms"):
        cj.screen(formula, KIDNEY, ["sex"])
