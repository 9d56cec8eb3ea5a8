"""Predictions and contrasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from tests import knobs


def test_linear_predictor_is_uncentred_and_follows_the_rows(lung, monkeypatch):
    knobs.set_limits(monkeypatch, predicted_cells=100)
    lung.index = [f"p{i % 50}" for i in range(len(lung))]
    fit = cj.coxph("Surv(time, status) ~ age + wt.loss + offset(sex / 2)", lung)
    want = lung[["age", "wt.loss"]] @ fit.coef + lung["sex"] / 2
    pd.testing.assert_series_equal(fit.predict(lung), want.rename("lp"))
    pd.testing.assert_series_equal(fit.predict(), want.dropna().rename("lp"))
    assert_allclose(fit.predict(lung, kind="risk"), np.exp(want))
    assert_allclose(fit.contrast(lung, lung.iloc[[1]])["estimate"], want - want.iloc[1], atol=1e-12)
    assert fit.predict(lung.iloc[:0]).empty


def test_prediction_from_arrays(lung):
    x = lung[["age", "sex"]].to_numpy(float)
    fit = cj.coxph_arrays(x, lung["time"], lung["status"])
    assert_allclose(fit.predict(x[:4]), x[:4] @ fit.coef)


def test_bad_kind(lung_fit):
    with pytest.raises(ValueError, match="kind must be 'lp' or 'risk'"):
        lung_fit.predict(kind="hazard")


def test_contrast_equals_a_refit_with_another_reference_level(veteran):
    formula = "Surv(time, status) ~ celltype + karno"
    levels = ["large", "adeno", "smallcell", "squamous"]
    new = pd.DataFrame({"celltype": [*levels, None], "karno": 60})
    got = cj.coxph(formula, veteran).contrast(new, new.iloc[[0]])
    refit = cj.coxph(formula, veteran.assign(celltype=pd.Categorical(veteran["celltype"], levels)))
    want = pd.concat([refit.coef, refit.se, refit.confint()], axis=1)
    assert_allclose(got.iloc[1:4], want.iloc[:3], atol=1e-7)
    assert (got.iloc[0] == 0).all()
    assert got.iloc[4].isna().all()


def test_bad_reference(lung, lung_fit):
    with pytest.raises(cj.DataError, match="exactly one row, .* but it has 2"):
        lung_fit.contrast(lung, lung.iloc[:2])
    with pytest.raises(cj.DataError, match="reference has a missing value"):
        lung_fit.contrast(lung, lung.iloc[:1].assign(age=np.nan))


@pytest.mark.parametrize("unit", [1e-9, 12, 1e9])
def test_contrast_respects_collinearity(lung, lung_fit, unit):
    lung["copy"] = (lung["age"] + 3) * unit
    fit = cj.coxph("Surv(time, status) ~ age + copy + sex + ph.ecog", lung)
    reference = lung.iloc[[0]]
    assert_allclose(fit.predict(lung), lung_fit.predict(lung), atol=1e-7)
    assert_allclose(fit.contrast(lung, reference), lung_fit.contrast(lung, reference), atol=1e-7)
    assert fit.contrast(reference.assign(age=40), reference).isna().all(axis=None)


def test_contrast_of_an_effect_lost_to_strata_is_unknown(lung):
    fit = cj.coxph("Surv(time, status) ~ age + sex + strata(sex)", lung)
    got = fit.contrast({"age": [61, 61], "sex": [1, 2]}, {"age": [60], "sex": [1]})
    assert_allclose(got[["estimate", "se"]], [[fit.coef["age"], fit.se["age"]], [np.nan, np.nan]])
