"""Ridge and spline fits, their tuning, and a user's own penalty."""

import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from coxjax._formulas.penalised import Tuning
from coxjax._penalties.tuning import Smoothing, highest, tune
from tests import knobs

R = json.loads((Path(__file__).parents[1] / "reference" / "framework.json").read_text())
VETERAN, OVARIAN = cj.datasets.load("veteran"), cj.datasets.load("ovarian")
MIXED = "trt + pspline(karno, theta = 0.7, nterm = 3) + prior + diagtime"


def fit(right, data=VETERAN, **options):
    return cj.coxph(f"Surv(time, status) ~ {right}", data, **options)


def counting(**options):
    heart = cj.datasets.load("heart")
    right = "transplant + pspline(age, theta = 0.4, nterm = 4) + strata(surgery)"
    weights = 1 + heart["id"] % 3
    return cj.coxph(f"Surv(start, stop, event) ~ {right}", heart, weights=weights, **options)


@pytest.mark.parametrize("name", ["mixed", "counting"])
def test_agrees_with_r(name):
    got, want = fit(MIXED) if name == "mixed" else counting(ties="breslow"), R[name]
    for member in ("coef", "se", "se2", "loglik", "aic"):
        assert_allclose(getattr(got, member), want[member], rtol=1e-6)
    assert_allclose(got.terms["df"], want["df"][: len(got.terms)], rtol=1e-6)
    table = np.array(want["table"], float)
    assert_allclose(got.spline_tests, table[1:3], rtol=1e-6)
    assert_allclose(got.terms.iloc[0][["statistic", "p"]], table[0, [3, 5]], rtol=1e-6)


def test_a_ridge_beside_a_spline_meets_its_conditions():
    got = fit("pspline(karno, theta = 0.75, nterm = 3) + ridge(age, prior, theta = 20)")
    differences, bend = np.diff(np.eye(6), 2, axis=0)[:, 1:], np.zeros((7, 7))
    bend[:5, :5] = 3 * differences.T @ differences
    bend[5:, 5:] = np.diag(20 * VETERAN[["age", "prior"]].var())
    assert_allclose(got.score, bend @ got.coef, atol=1e-7)
    assert_allclose(got.cov, np.linalg.inv(got.information + bend), rtol=1e-8)


def test_the_printout_collapses_a_spline_and_has_no_score_test():
    got = fit(MIXED)
    assert "nonlinear" in repr(got) and "ps(karno)" not in repr(got)
    assert list(got.tests.index) == ["likelihood_ratio", "wald"]
    assert_allclose(got.tests["df"], got.terms["df"].sum())


def test_terms_of_a_plain_fit_are_its_wald_tests():
    got = fit("celltype + karno + I(2 * karno)")
    test = got.wald_test(list(got.coef.index[:3]))
    assert_allclose(got.terms.loc["celltype"], [3, np.nan, test.statistic, test.p])
    assert_allclose(got.terms.iloc[2], [0, np.nan, np.nan, np.nan])
    assert_allclose(got.se2, got.se)
    assert got.spline_tests.empty


def test_frequencies_are_repeated_rows():
    counts, right = 1 + np.arange(60) % 3, "pspline(karno, df = 0, nterm = 4, caic = TRUE)"
    rows = VETERAN.iloc[:60]
    repeated = fit(right, rows.loc[rows.index.repeat(counts)])
    assert_allclose(fit(right, rows, frequencies=counts).terms, repeated.terms, rtol=1e-3)


@pytest.mark.parametrize("rehearsed", [False, True])
def test_several_df_targets_are_met_together(rehearsed, monkeypatch):
    knobs.rehearse_tuning(monkeypatch, rehearsed)
    right = "pspline(karno, nterm = 3, {}) + ridge(age, diagtime, prior, {})"
    got = fit(right.format("df = 2.5", "df = 1.2"))
    assert_allclose(got.terms["df"], [2.5, 1.2], atol=1e-4)
    again = fit(right.format(*(f"theta = {theta!r}" for theta in got.terms["theta"])))
    assert_allclose(got.coef, again.coef, atol=1e-7)


@pytest.mark.parametrize("rehearsed", [False, True])
def test_aic_beats_every_theta_on_a_grid(rehearsed, monkeypatch):
    knobs.rehearse_tuning(monkeypatch, rehearsed)
    grid = [fit(f"pspline(age, nterm = 5, theta = {t})").aic for t in (0.01, 0.1, 0.4, 0.8, 0.999)]
    assert fit("pspline(age, nterm = 5, df = 0)").aic <= min(grid)


def test_the_search_finds_the_higher_of_two_peaks_and_no_peak_in_a_rise():
    def two(z):
        return np.exp(-((z + 3) ** 2)) + 1.2 * np.exp(-((z - 4.4) ** 2))

    assert highest(two, -3.0, (-10, 10), True) == (pytest.approx(4.4, abs=1e-3), True)
    assert highest(lambda z: -np.exp(z), 0.0, (-30, 3), True) == (-30, True)
    assert not highest(lambda z: -np.exp(-z), 0.0, (-3, 30), True)[1]


def test_a_target_out_of_reach_warns():
    with pytest.warns(cj.ConvergenceWarning, match="No theta gives"):
        got = fit("ridge(age, I(2 * age), I(3 * age), df = 2)")
    assert not got.converged and "No theta gives" in repr(got)


def test_an_estimating_equation_may_choose_zero():
    class Solution:
        def __init__(self, variances):
            self.equation = lambda j: [0.3 - variances[0] + variances[1], -1 - variances[1]][j]

    parameters = [Smoothing(name, Tuning("ml"), 1.0, vanishes=True) for name in "ab"]
    variances, _, failures = tune(parameters, Solution, 100)
    assert list(variances) == [pytest.approx(0.3, rel=1e-5), 0] and not failures


def test_a_stiff_spline_is_a_line():
    got, line = fit("pspline(karno, nterm = 4, theta = 0.99999999999999)"), fit("karno")
    slope = got.spline_tests.iloc[0]
    assert_allclose([slope["coef"], slope["se"]], [line.coef.iloc[0], line.se.iloc[0]], rtol=1e-5)


def test_a_ridge_separates_collinear_columns_but_free_ones_stay_redundant():
    got = fit("trt + I(2 * trt) + ridge(karno, I(1 * karno), theta = 800, scale = FALSE)")
    one = fit("trt + ridge(karno, theta = 400, scale = FALSE)").coef.to_numpy()
    assert_allclose(got.coef, [one[0], np.nan, one[1] / 2, one[1] / 2], rtol=1e-7)


def test_more_columns_than_rows():
    x = np.random.default_rng(0).normal(size=(6, 8))
    data = pd.DataFrame(x).add_prefix("x").assign(time=np.arange(6), status=1)
    got = fit(f"ridge({', '.join(data.columns[:8])}, theta = 2, scale = FALSE)", data)
    assert_allclose(got.score, 2 * got.coef, atol=1e-9)


def test_a_free_infinite_coefficient_is_still_found():
    with pytest.warns(cj.ConvergenceWarning, match="Infinite coefficient: fustat"):
        got = cj.coxph("Surv(futime, fustat) ~ fustat + ridge(age, rx, df = 1)", OVARIAN)
    assert np.isnan(got.terms.loc["fustat", "p"]) and got.terms.loc["fustat", "df"] == 1
    assert cj.coxph("Surv(futime, fustat) ~ ridge(fustat, theta = 0.01)", OVARIAN).converged


def test_the_sandwich_and_its_tests_ignore_the_scale_of_the_weights():
    weights, right = 0.5 + np.arange(137) % 4 / 3, "trt + pspline(karno, df = 2.5, nterm = 4)"
    got, scaled = fit(right, weights=weights), fit(right, weights=100.1 * weights)
    influence = weights[:, None] * got.residuals("score").to_numpy() @ got.model_cov.to_numpy()
    assert_allclose(got.cov, influence.T @ influence, rtol=1e-7)
    assert_allclose(got.terms["p"], scaled.terms["p"], rtol=1e-3)
    assert_allclose(got.spline_tests["p"], scaled.spline_tests["p"], rtol=1e-3)


def test_a_penalty_that_is_not_convex_meets_its_conditions():
    got = fit("trt + karno", penalty=lambda b: jnp.log1p(400 * b**2).sum())
    b = got.coef.to_numpy()
    assert_allclose(got.score, 800 * b / (1 + 400 * b**2), atol=1e-7)
    bend = np.diag(800 * (1 - 400 * b**2) / (1 + 400 * b**2) ** 2)
    assert_allclose(got.cov, np.linalg.inv(got.information + bend), rtol=1e-8)
    assert_allclose(pickle.loads(pickle.dumps(got)).terms, got.terms)


def test_a_penalty_is_read_afresh_for_each_fit():
    theta = [0.0]

    def penalty(b):
        return theta[0] / 2 * b @ b

    x, time, event = VETERAN[["trt", "age"]], VETERAN["time"], VETERAN["status"]
    for theta[0] in (1.0, 50.0):
        got = cj.coxph_arrays(x, time, event, penalty=penalty)
        assert_allclose(got.cov, fit(f"ridge(trt, age, theta = {theta[0]}, scale = FALSE)").cov)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (3.0, "must be a function"),
        (lambda b: b**2, "one number"),
        (lambda b: None, "one number"),
        (lambda b: b[5] ** 2, "out of bounds"),
        (lambda b: np.linalg.norm(b), "jax.numpy"),
        (lambda b: jnp.log(b[0]), "is -inf"),
        (lambda b: jnp.sqrt(b @ b), "no finite derivatives"),
        (lambda b: -100 * b[0] ** 2, "not concave"),
    ],
)
def test_a_bad_penalty_is_refused(penalty, message):
    with pytest.raises(ValueError, match=message):
        fit("trt + karno", penalty=penalty, max_iter=3)


def test_a_corner_is_not_taken_for_a_maximum():
    with pytest.warns(cj.ConvergenceWarning, match="coxnet"):
        assert not fit("trt + karno", penalty=lambda b: jnp.sqrt(b**2 + 1e-40).sum()).converged
