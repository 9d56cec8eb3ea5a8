"""Frailty fits, against R and against the likelihood with its indicator columns written out."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import coxjax as cj
from tests import knobs, oracle

R = json.loads((Path(__file__).parents[1] / "reference" / "frailty.json").read_text())
KIDNEY = cj.datasets.load("kidney")


def on_kidney(terms, data=KIDNEY, **options):
    return cj.coxph(f"Surv(time, status) ~ {terms}", data, **options)


@pytest.fixture(scope="module")
def gamma():
    return on_kidney("age + sex + frailty(id)")


def written_out(fit, rows, groupings, gammas):
    """The oracle's likelihood at a fit, the penalised gradient, and the penalty's curvature."""
    indicators = [codes[:, None] == np.unique(codes) for codes in groupings]
    sizes, effects = [z.shape[1] for z in indicators], fit.frailties.to_numpy()
    columns = np.hstack([rows["x"], *indicators])
    found = oracle.evaluate(np.append(fit.coef, effects), **rows | {"x": columns})
    theta, is_gamma = np.repeat(fit.terms["theta"].dropna(), sizes), np.repeat(gammas, sizes)
    none = np.zeros(len(fit.coef))
    slope = np.append(none, np.where(is_gamma, np.expm1(effects), effects) / theta)
    return found, found.score - slope, np.diag(np.append(none, np.exp(effects * is_gamma) / theta))


def on_kidney_written_out(fit, is_gamma):
    rows = {"x": KIDNEY[["age", "sex"]], "time": KIDNEY["time"], "event": KIDNEY["status"]}
    return written_out(fit, rows, [KIDNEY["id"].to_numpy()], [is_gamma])


def awkward(seed, terms, *features, step=0.0):
    """A fit to awkward rows with two crossed groupings. `step` parts early and late risks."""
    rows = oracle.awkward(seed, *features, "offset", n=90, p=2)
    rows["offset"] = rows["offset"] + step * (rows["time"] < 4)
    used = rows.get("weights", 1) * rows.get("frequencies", 1) * rows["time"] > 0
    rows, rng = oracle.take(rows, used), np.random.default_rng(seed)
    g, h = rng.integers(9, size=used.sum()), rng.integers(4, size=used.sum())
    data = {name: v for name, v in rows.items() if name != "x"} | {"g": g, "h": h}
    data |= {"a": rows["x"][:, 0], "b": rows["x"][:, 1]}
    formula = f"Surv({'start, ' * ('start' in rows)}time, event) ~ a + b + offset(offset) + {terms}"
    options = {name: name for name in ("weights", "frequencies") if name in rows}
    formula += " + strata(strata)" * ("strata" in rows)
    return cj.coxph(formula, data, robust=False, **options), rows, g, h


@pytest.mark.parametrize("want", R, ids=lambda want: want["formula"])
def test_a_given_theta_gives_rs_fit(want):
    fit = cj.coxph(want["formula"], KIDNEY)
    got = {"coef": fit.coef, "se": fit.se, "se2": fit.se2, "df": fit.terms["df"]}
    got |= {"frailties": fit.frailties, "variances": fit.frailty_se**2, "loglik": fit.loglik}
    got |= {"wald": fit.terms["statistic"].iloc[-1], "integrated": fit.integrated_loglik}
    for name, value in got.items():
        if want[name] is not None:
            assert_allclose(value, want[name], rtol=2e-5, atol=1e-5, err_msg=name)
    assert ("diagonal" in str(fit)) == ("TRUE" in want["formula"])


@pytest.mark.parametrize(
    ("features", "step"),
    [(oracle.FEATURES, 0), (("start",), 40), (("strata", "weights"), 400)],
    ids=["everything", "subtraction fails", "overflow"],
)
@pytest.mark.parametrize("sparse", [False, True])
def test_two_terms_match_their_indicator_columns(features, step, sparse):
    terms = f"frailty(g, theta=0.6, sparse={sparse}) + frailty(h, dist='gaussian', theta=0.2)"
    terms = terms.replace("True", "TRUE").replace("False", "FALSE")
    fit, rows, g, h = awkward(3, terms, *features, step=step)
    found, gradient, penalty = written_out(fit, rows, [g, h], [True, False])
    assert_allclose(gradient, 0, atol=1e-7)
    assert_allclose(fit.loglik, found.loglik)
    information, own = found.information.copy(), slice(2, 11)
    if sparse:
        information[own, own] = np.diag(information[own, own].diagonal())
    cov = np.linalg.inv(information + penalty)
    cov2 = cov @ information @ cov
    assert_allclose(fit.cov, cov[:2, :2], rtol=1e-7)
    assert_allclose(fit.se2**2, cov2.diagonal()[:2], rtol=1e-7)
    assert_allclose(fit.frailty_se**2, cov.diagonal()[2:], rtol=1e-7)
    df = np.trace(np.linalg.solve(cov[11:, 11:], cov2[11:, 11:]))
    assert_allclose(fit.terms["df"].iloc[-1], df, rtol=1e-7)
    assert list(fit.frailties["h"].index) == [0, 1, 2, 3]


def test_many_groups_keep_the_coefficients_variance_exact(gamma, monkeypatch):
    knobs.sparse_frailties_from(monkeypatch, 10)
    fit = on_kidney("age + sex + frailty(id)")
    assert_allclose(fit.cov, gamma.cov, rtol=1e-7)
    assert_allclose(fit.se2, gamma.se2, rtol=1e-7)
    assert_allclose(fit.frailty_se, gamma.frailty_se, rtol=0.05)
    assert "sparse" in str(fit) and "sparse" not in str(gamma)


@pytest.mark.parametrize("nu", [0.01, 1, 29, 31, 500])
def test_the_gamma_integral_is_the_textbooks(nu):
    group = np.repeat(np.arange(4), [3, 3, 5, 42])
    status = np.r_[0, 0, 0, 1, 0, 0, 1, 1, 1, 0, 0, 0, 0, np.ones(40)]
    weights = np.where(np.arange(53) == 6, 0.5, 1)
    data = {"time": np.arange(53) * 17 % 53 + 1, "status": status, "g": group}
    formula = f"Surv(time, status) ~ frailty(g, theta = {1 / nu!r})"
    fit = cj.coxph(formula, data, weights=weights, robust=False)
    events, w = np.array([0, 1, 2.5, 40]), fit.frailties.to_numpy()
    terms = events + nu * np.log(nu) - (nu + events) * np.log(nu + events)
    terms += special.gammaln(nu + events) - special.gammaln(nu)
    penalised = fit.loglik - nu * np.sum(np.expm1(w) - w)
    assert_allclose(fit.integrated_loglik - penalised, terms.sum(), rtol=1e-9)


def test_gamma_theta_is_the_peak_and_its_limits_are_on_the_profile(gamma):
    def at(theta):
        return on_kidney(f"age + sex + frailty(id, theta={theta:.12f})").integrated_loglik

    (row,) = pickle.loads(pickle.dumps(gamma)).frailty_test(level=0.9).itertuples()
    assert_allclose([row.peak, row.tau], [row.theta, row.theta / (row.theta + 2)], rtol=1e-5)
    assert abs(at(row.theta + 1e-4) - at(row.theta - 1e-4)) < 1e-8
    falls = [2 * (gamma.integrated_loglik - at(limit)) for limit in (row.lower, row.upper)]
    assert_allclose(falls, stats.chi2.ppf(0.9, 1), rtol=1e-5)
    statistic = 2 * (gamma.integrated_loglik - on_kidney("age + sex").loglik)
    assert_allclose([row.statistic, row.p], [statistic, stats.chi2.sf(statistic, 1) / 2])


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_gaussian_theta_solves_its_equation(method):
    fit = on_kidney(f"age + sex + frailty(id, dist='gaussian', method='{method}')")
    found, _, penalty = on_kidney_written_out(fit, False)
    whole, theta, w = found.information + penalty, fit.terms["theta"].iloc[-1], fit.frailties
    cov = np.linalg.inv(whole)[2:, 2:] if method == "reml" else np.linalg.inv(whole[2:, 2:])
    assert_allclose(np.mean(w**2 + cov.diagonal()), theta, rtol=1e-6)
    laplace = found.loglik - (w @ w / theta + np.linalg.slogdet(theta * whole[2:, 2:])[1]) / 2
    assert_allclose(fit.integrated_loglik, laplace)


def test_theta_can_be_exactly_zero():
    fit, plain = on_kidney("age + sex + disease + frailty(id)"), on_kidney("age + sex + disease")
    assert fit.terms["theta"].iloc[-1] == 0 and not fit.frailties.any()
    assert_allclose(fit.cov, plain.cov, rtol=1e-7)
    assert_allclose(fit.integrated_loglik, plain.loglik)
    (row,) = fit.frailty_test().itertuples()
    assert (row.lower, row.statistic, row.p) == (0, 0, 1) and 0 < row.upper < 1


def test_a_second_term_that_vanishes_changes_nothing(gamma):
    fit = on_kidney("frailty(disease) + age + frailty(id) + sex")
    assert list(fit.terms.index) == ["frailty(disease)", "age", "frailty(id)", "sex"]
    assert not fit.frailties["disease"].any()
    assert_allclose(fit.frailties["id"], gamma.frailties, atol=1e-5)
    assert_allclose(fit.integrated_loglik, gamma.integrated_loglik)


def test_frequencies_are_repeated_rows_in_any_order():
    counts = np.arange(len(KIDNEY)) % 3
    repeated = KIDNEY.loc[KIDNEY.index.repeat(counts)].sample(frac=1, random_state=0)
    a, b = on_kidney("frailty(id)", frequencies=counts), on_kidney("frailty(id)", repeated)
    pd.testing.assert_frame_equal(a.terms, b.terms, rtol=1e-5)
    assert_allclose(a.integrated_loglik, b.integrated_loglik)


def test_df_targets_are_met_beside_each_other():
    fit = on_kidney("ridge(age, sex, df=0.8) + frailty(id, df=7)")
    assert_allclose(fit.terms["df"], [0.8, 7], atol=1e-4)


@pytest.mark.parametrize("dist", ["gamma", "gaussian"])
def test_a_huge_theta_converges(dist):
    fit = on_kidney(f"age + sex + frailty(id, dist='{dist}', theta=1000)")
    assert_allclose(on_kidney_written_out(fit, dist == "gamma")[1], 0, atol=1e-7)


def test_redundant_and_infinite_coefficients_are_reported():
    data = KIDNEY.assign(twice=2 * KIDNEY["age"], died=KIDNEY["status"])
    with pytest.warns(cj.ConvergenceWarning, match="Infinite coefficient: died"):
        fit = on_kidney("age + twice + died + sex + frailty(id, theta=0.5)", data)
    limit = on_kidney("age + sex + frailty(id, theta=0.5)", data[data["died"] == 1])
    assert np.isnan(fit.coef["twice"]) and not fit.converged
    assert_allclose(fit.coef[["age", "sex"]], limit.coef, rtol=1e-6)
    assert_allclose(fit.se[["age", "sex"]], limit.se, rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age + frailty(id) + strata(id)", "strata absorb"),
        ("frailty(id, sparse=TRUE) + frailty(disease, sparse=TRUE)", "Only one"),
        ("age + sex + frailty(id, theta=100, sparse=TRUE)", "no valid variance"),
    ],
)
def test_what_has_no_answer_is_refused(terms, message):
    with pytest.raises(cj.DataError, match=message):
        on_kidney(terms)


def test_a_full_information_too_large_is_refused():
    data = {"time": np.arange(1, 4001), "status": np.ones(4000), "id": np.arange(4000)}
    with pytest.raises(cj.DataError, match="4,000 groups"):
        on_kidney("frailty(id, sparse=FALSE)", data)


def test_a_plain_fit_has_no_frailties(lung_fit):
    assert lung_fit.frailties.empty and lung_fit.integrated_loglik is None
    with pytest.raises(ValueError, match="has none"):
        lung_fit.frailty_test()
