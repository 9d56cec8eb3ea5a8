"""Numbers that a penalised fit cannot stand behind are flagged or withheld."""

import numpy as np
import pytest

import coxjax as cj

KIDNEY = cj.datasets.load("kidney")
LEFT = "Surv(time, status) ~ "


def test_the_sandwich_of_a_coefficient_that_only_firth_keeps_finite_warns():
    data = KIDNEY.assign(spared=1 - KIDNEY["status"])
    with pytest.warns(cj.ConvergenceWarning, match="not valid for spared,"):
        fit = cj.coxph(LEFT + "age + spared", data, firth=True, cluster="id")
    assert fit.converged and "not valid" in str(fit)
    assert fit.se["spared"] ** 2 < fit.model_cov.loc["spared", "spared"] / 4
    assert "not valid" not in str(cj.coxph(LEFT + "age + sex", data, firth=True, cluster="id"))


def test_fractional_weights_with_a_frailty_warn():
    with pytest.warns(UserWarning, match="count as copies"):
        cj.coxph(LEFT + "sex + frailty(id, theta = 1)", KIDNEY, weights=KIDNEY["age"] / 40)


def test_what_needs_a_maximum_is_withheld_without_iterations():
    fit = cj.coxph(LEFT + "sex + frailty(id, theta = 1)", KIDNEY, max_iter=0)
    assert np.isnan(fit.integrated_loglik) and "Integrated log likelihood: NaN" in str(fit)
    with pytest.raises(ValueError, match="AIC cannot choose"):
        cj.coxph(LEFT + "pspline(age, df = 0)", KIDNEY, max_iter=0)
