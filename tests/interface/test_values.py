"""Fits against closed forms, the definition, and R."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from tests import oracle

R = json.loads((Path(__file__).parents[1] / "reference" / "fit.json").read_text())

# Two deaths at once, one from each group, and one survivor with x = 0. With r = exp(coef),
# Breslow's likelihood is r / (r + 2)^2 and Efron's is r / ((r + 2) (r + 3) / 2).
TIED = {"x": [[1.0], [0.0], [0.0]], "time": [1, 1, 2], "event": [1, 1, 0]}
CLOSED_FORMS = {
    "breslow": lambda r: (np.log(r / (r + 2) ** 2), 1 - 2 * r / (r + 2), 4 * r / (r + 2) ** 2),
    "efron": lambda r: (
        np.log(2 * r / ((r + 2) * (r + 3))),
        1 - r / (r + 2) - r / (r + 3),
        2 * r / (r + 2) ** 2 + 3 * r / (r + 3) ** 2,
    ),
}


@pytest.mark.parametrize("ties", CLOSED_FORMS)
@pytest.mark.parametrize("coef", [0.0, -1.3, 2.0])
def test_oracle_matches_closed_form(ties, coef):
    loglik, score, information = oracle.evaluate([coef], **TIED, ties=ties)
    assert_allclose([loglik, score[0], information[0, 0]], CLOSED_FORMS[ties](np.exp(coef)))


@pytest.mark.parametrize("ties", CLOSED_FORMS)
@pytest.mark.parametrize("coef", [0.0, -1.3, 2.0])
def test_evaluation_matches_closed_form(ties, coef):
    fit = cj.coxph_arrays(**TIED, ties=ties, init=[coef], max_iter=0)
    loglik, score, information = CLOSED_FORMS[ties](np.exp(coef))
    assert_allclose([fit.loglik, fit.loglik_init], loglik)
    assert_allclose([fit.coef, fit.score, fit.se], [[coef], [score], [information**-0.5]])
    assert_allclose(fit.information, information)
    assert_allclose(fit.tests["statistic"], [0, 0, score**2 / information], atol=1e-12)
    assert (fit.iterations, fit.converged) == (0, False)


@pytest.mark.parametrize(("ties", "ratio"), [("breslow", 2), ("efron", np.sqrt(6))])
def test_maximum_matches_closed_form(ties, ratio):
    fit = cj.coxph_arrays(**TIED, ties=ties)
    assert fit.converged
    assert_allclose(fit.summary()["hazard_ratio"], ratio)


def test_null_likelihood_counts_the_orderings():
    fit = cj.coxph("Surv(t, d) ~ 1", {"t": [4, 2, 5, 1, 3], "d": [1] * 5})
    assert_allclose([fit.loglik, fit.aic, fit.bic], np.log(120) * np.array([-1, 2, 2]))
    assert fit.summary().shape == (0, 7)
    assert (fit.tests[["statistic", "df"]] == 0).all(axis=None)
    assert fit.tests["p"].isna().all()
    assert list(fit.predict()) == [0] * 5
    assert list(fit.predict({"t": [1, 2]})) == [0, 0]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize(
    "features", [(), *[(name,) for name in oracle.FEATURES], oracle.FEATURES], ids="+".join
)
def test_fit_matches_the_definition(features, ties):
    data = oracle.awkward(len("".join(features)), *features)
    fit = cj.coxph_arrays(**data, ties=ties, robust=False)
    coef = oracle.maximise(**data, ties=ties)
    best, null = (oracle.evaluate(b, **data, ties=ties) for b in (coef, 0 * coef))
    assert_allclose(fit.coef, coef, atol=1e-7)
    assert_allclose([fit.loglik, fit.loglik_init], [best.loglik, null.loglik], rtol=1e-10)
    assert_allclose(fit.cov, np.linalg.inv(best.information), atol=1e-8)
    statistics = [
        2 * (best.loglik - null.loglik),
        coef @ best.information @ coef,
        null.score @ np.linalg.solve(null.information, null.score),
    ]
    assert_allclose(fit.tests["statistic"], statistics, rtol=1e-6)


def test_huge_offsets_match_the_definition():
    data = oracle.awkward(3, "start", "offset")
    data["offset"][np.flatnonzero(data["time"] - data["start"] == 1)[0]] = 800
    coef = [0.2, -0.4, 0.1]
    fit = cj.coxph_arrays(**data, init=coef, max_iter=0)
    want = oracle.evaluate(coef, **data)
    assert_allclose(fit.loglik, want.loglik, rtol=1e-10)
    assert_allclose(fit.score, want.score, atol=1e-8)
    assert_allclose(fit.information, want.information, atol=1e-8)


@pytest.mark.parametrize("name", R)
def test_fit_matches_r(name):
    want = R[name]
    data = cj.datasets.load(want["data"])
    fit = cj.coxph(want["formula"], data, ties=want["ties"], weights=want["weights"])
    se = np.sqrt(np.diag(want["cov"]))
    assert [fit.n, fit.n_events, fit.n_dropped] == want["counts"]
    assert_allclose(fit.coef / se, want["coef"] / se, atol=1e-6)
    assert_allclose(fit.cov / np.outer(se, se), want["cov"] / np.outer(se, se), atol=1e-6)
    assert_allclose([fit.loglik_init, fit.loglik], want["loglik"], rtol=1e-10)
    assert_allclose([fit.aic, fit.bic], [want["aic"], want["bic"]], rtol=1e-10)
    assert_allclose(fit.tests, want["tests"], rtol=1e-5)
    summary = fit.summary(level=0.9)
    assert_allclose(summary["p"], want["p"], rtol=1e-5)
    assert_allclose(summary[["lower", "upper"]], want["ratio_limits_90"], rtol=1e-6)
    lp = fit.predict().to_numpy()
    assert_allclose(lp[1:8] - lp[0], want["lp_from_first"], atol=1e-6)
