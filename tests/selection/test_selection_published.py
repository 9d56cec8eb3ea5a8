"""A worked example of selection in SAS's PHREG, as printed in course notes on model building.

The data are Klein and Moeschberger's bone marrow transplants (tests/data/NOTICE), with relapse as
the event, Breslow's ties, and the disease groups forced in. SAS stops iterating at a relative
gradient of 1e-8, which leaves up to 5e-4 in a coefficient of the larger models.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj

GROUPS = ["g1", "g2"]
TERMS = ["z1", "z2", "z3", "z4", "z5", "z6", "z7", "z8", "z91", "z92", "z93", "z10"]


def figures(text):
    return np.array(text.split(), dtype=float)


def assert_printed(values, text, early_stop=0.0):
    """Within half a unit of each last digit. `nan` marks a figure that was not legible."""
    for value, word in zip(np.atleast_1d(values), text.split(), strict=True):
        if word != "nan":
            half = 0.5 * 10.0 ** -len(word.partition(".")[2])
            assert value == pytest.approx(float(word), abs=half + early_stop)


@pytest.fixture(scope="module")
def bmt():
    data = pd.read_csv(Path(__file__).parents[1] / "data" / "bmt.csv")
    groups = {f"g{k - 1}": 1 * (data.group == k) for k in (2, 3)}
    return data.assign(**groups, **{f"z9{k}": 1 * (data.z9 == k) for k in (1, 2, 3)})


def fit_of(terms, bmt):
    return cj.coxph(f"Surv(t2, d2) ~ {' + '.join(GROUPS + terms)}", bmt, ties="breslow")


@pytest.fixture(scope="module")
def full(bmt):
    return fit_of(TERMS, bmt)


def test_score_tests_before_the_first_step(full):
    result = cj.stepwise(full, direction="forward", enter=1e-9, force=GROUPS)
    assert list(result.left_out.index) == TERMS
    scores = "0.0099 0.0580 2.0354 0.8051 0.8466 0.0231 2.6081 11.2959 0.2108 0.1297 0.5913 0.8084"
    assert_printed(result.left_out.statistic, scores, early_stop=2e-4)
    assert_printed(result.residual_test.statistic, "19.1425", early_stop=2e-4)
    assert result.residual_test.df == 11


@pytest.mark.parametrize("direction", ["forward", "both"])
def test_one_term_enters(full, direction):
    result = cj.stepwise(full, direction=direction, force=GROUPS)
    assert list(result.steps.term) == ["z8"]
    scores = "0.6505 0.0024 0.7547 0.9355 0.4415 0.0071 2.5716 0.0330 0.0003 1.1483 0.7865"
    assert_printed(result.left_out.statistic, scores)
    assert_printed(result.residual_test.statistic, "7.7833")
    assert result.residual_test.df == 10
    fit = result.fit
    assert_printed(fit.coef, "-1.53927 -0.22154 1.31812")
    assert_printed(fit.se, "0.51812 0.48465 0.41855")
    assert_printed([-2 * fit.loglik_init, -2 * fit.loglik], "380.487 353.210")
    assert_printed([fit.aic, fit.bic, fit.n_events], "359.210 364.423 42")
    assert_printed(fit.tests.statistic, "27.2772 24.4659 27.8146")


def test_the_full_model(full):
    assert np.isnan(full.coef["z10"])
    coef = """-1.97737 -0.49615 0.04161 -0.03104 -0.30270 0.39950 0.14540 -0.07759 -0.0009995
        1.44166 0.63995 0.51117 0.86387"""
    se = """0.60510 0.53394 0.03170 0.02816 0.35289 0.37151 0.38000 0.36061 0.0007768 0.44917
        0.57090 0.76634 0.59507"""
    assert_allclose(full.coef[:-1], figures(coef), rtol=1e-3)
    assert_allclose(full.se[:-1], figures(se), rtol=2e-4)


def test_the_model_after_the_first_removal(full):
    result = cj.stepwise(full, direction="backward", stay=0.8, force=GROUPS)
    assert list(result.steps.term) == ["z10", "z6"]
    coef = """-1.96479 -0.48874 0.04197 -0.03203 -0.28731 0.40862 0.11851 -0.0009920 1.45514
        0.64716 0.51320 0.86823"""
    se = """0.60164 0.53240 0.03163 0.02772 0.34564 0.36893 0.35856 0.0007736 0.44548 0.56998
        0.76571 0.59393"""
    assert_allclose(result.fit.coef, figures(coef), rtol=1e-3)
    assert_allclose(result.fit.se, figures(se), rtol=2e-4)


def test_backward_elimination(full):
    result = cj.stepwise(full, direction="backward", stay=0.1, force=GROUPS)
    steps = result.steps
    assert " ".join(steps.term) == "z10 z6 z5 z92 z3 z91 z4 z93 z2 z1 z7"
    assert list(steps.test) == ["redundant"] + ["wald"] * 10
    wald = "0.0463 0.1092 0.6167 0.6233 0.5974 0.7501 1.0015 1.2315 0.3947 2.4189"
    assert_printed(steps.statistic.iloc[1:], wald, early_stop=8e-4)
    assert result.formula == "Surv(t2, d2) ~ g1 + g2 + z8"


def test_best_subsets(bmt):
    table = cj.best_subsets(fit_of(TERMS[:-1], bmt), best=4, force=GROUPS).table
    scores = """16.4771
        27.8146 19.5130 18.4199 17.3021  30.9681 29.2600 28.6084 28.4205
        31.8900 31.6531 31.3819 31.3151  32.5001 32.4470 32.4034 32.0224
        33.0644 32.9565 32.8969 32.6351  33.4602 33.2658 33.1314 nan
        33.6562 33.5729 33.4994 33.4965  33.7837 33.7755 33.7660 33.7142
        nan 33.9245 33.8610 33.8210  nan nan nan 33.8841
        34.1454"""
    assert_printed(table.statistic, scores)
    assert table.terms[1] == ("z8",)
    assert list(table.df) == list(table["size"] + 2)
