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


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("age + ridge(spared, theta = 0.1)", {}),
        ("age + ridge(spared, theta = 0.1)", {"weights": np.full(len(KIDNEY), 50.0)}),
        ("pspline(age) + ridge(spared, sex, theta = 0.1)", {}),
        ("age + spared", {"penalty": lambda b: 0.05 * b[1] ** 2}),
    ],
)
def test_so_does_that_of_one_that_only_a_penalty_keeps_finite(right, options):
    data = KIDNEY.assign(spared=1 - KIDNEY["status"])
    with pytest.warns(cj.ConvergenceWarning, match=r"for (ridge\()?spared\)?, which only the pen"):
        fit = cj.coxph(LEFT + right, data, cluster="id", **options)
    assert fit.converged and "not valid" in str(fit)


def test_a_spline_or_a_wide_ridge_is_not_taken_for_separation():
    data = KIDNEY.assign(age=KIDNEY["age"] + 60 * (1 - KIDNEY["status"]))  # no events among the old
    assert "not valid" not in str(cj.coxph(LEFT + "pspline(age)", data, cluster="id"))
    noise = {f"x{j}": x for j, x in enumerate(np.random.default_rng(0).normal(size=(60, 76)))}
    formula = LEFT + f"ridge({', '.join(noise)}, theta = 1)"
    assert "not valid" not in str(cj.coxph(formula, KIDNEY.assign(**noise), robust=True))


def test_fractional_weights_with_a_frailty_warn():
    with pytest.warns(UserWarning, match="count as copies"):
        cj.coxph(LEFT + "sex + frailty(id, theta = 1)", KIDNEY, weights=KIDNEY["age"] / 40)


def test_what_needs_a_maximum_is_withheld_without_iterations():
    fit = cj.coxph(LEFT + "sex + frailty(id, theta = 1)", KIDNEY, max_iter=0)
    assert np.isnan(fit.integrated_loglik) and "Integrated log likelihood: NaN" in str(fit)
    with pytest.raises(ValueError, match="AIC cannot choose"):
        cj.coxph(LEFT + "pspline(age, df = 0)", KIDNEY, max_iter=0)
