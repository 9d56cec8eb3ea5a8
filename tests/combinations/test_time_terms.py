"""A tt() term with each other feature is the same model on rows split at every event time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(8), 45
    stop = rng.integers(2, 9, n)
    columns = {"start": (stop - 1) * (rng.random(n) < 0.3) // 2, "stop": stop, "id": np.arange(n)}
    columns |= {"event": rng.random(n) < 0.6, "x": rng.normal(size=n), "z": rng.normal(size=n)}
    return pd.DataFrame(columns | {"g": np.arange(n) % 5, "site": np.arange(n) % 2})


def both(data, term="", **options):
    rows = data.loc[data.index.repeat(data["stop"] - data["start"])]
    rows = rows.assign(t=rows["start"] + rows.groupby("id").cumcount() + 1)
    formula = "Surv({}) ~ {} + strata(site) + " + (term or "x")
    whole = cj.coxph(formula.format("start, stop, event", "tt(z * log(t))"), data, **options)
    response = "t - 1, t, event & t == stop"
    return whole, cj.coxph(formula.format(response, "I(z * log(t))"), rows, **options)


@pytest.mark.parametrize(
    ("term", "options"),
    [
        ("ridge(x, theta = 4, scale = FALSE)", {"cluster": "g"}),
        ("", {"penalty": lambda b: 20 * (b**4).sum()}),
        ("", {"firth": True, "cluster": "id"}),
        ("", {"ties": "discrete"}),
        ("", {"ties": "marginal", "firth": True}),
        ("x + frailty(g, theta = 0.4)", {}),
        ("x + frailty(g, dist = 'gaussian', df = 2)", {"ties": "breslow"}),
    ],
)
def test_the_fit(data, term, options, tmp_path):
    got, want = both(data, term, **options)
    for name in ("coef", "cov", "loglik", "aic", "tests", "terms", "frailties"):
        assert_allclose(getattr(got, name), getattr(want, name), rtol=1e-6, atol=1e-9)
    got.save(tmp_path / "model.coxjax")
    loaded = cj.load(tmp_path / "model.coxjax")
    assert str(loaded) == str(got)
    for fit in (got, loaded):
        for refused in (fit.predict, fit.residuals, fit.survfit, fit.concordance, fit.ph_test):
            with pytest.raises(ValueError, match="no single risk score"):
                refused()


@pytest.mark.parametrize("firth", [False, True])
def test_influence_and_replicates(data, firth):
    got, want = both(data, cluster="id", firth=firth)
    assert_allclose(got.residuals("dfbeta"), want.residuals("dfbeta", by="id"), atol=1e-8)
    assert_allclose(got.bootstrap(4, seed=2).coefs, want.bootstrap(4, seed=2).coefs, rtol=1e-5)
    assert_allclose(got.jackknife("g").coefs, want.jackknife("g").coefs, rtol=1e-5)


def test_influence_and_the_test_of_a_frailty(data):
    got, want = both(data, "x + frailty(g, theta = 0.4)")
    assert_allclose(got.residuals("dfbeta"), want.residuals("dfbeta", by="id"), atol=1e-8)
    first, second = (fit.jackknife("g", kind="infinitesimal").coefs for fit in (got, want))
    assert_allclose(first, second, rtol=1e-6)
    assert_allclose(got.frailty_test(), want.frailty_test(), rtol=1e-4, atol=1e-6)


def test_likelihood_ratios_and_selection(data):
    got, want = both(data, "x + I(x^2)")
    assert_allclose(cj.drop1(got), cj.drop1(want), rtol=1e-6)
    assert_allclose(got.confint(method="profile"), want.confint(method="profile"), rtol=1e-5)
    first, second = cj.best_subsets(got), cj.best_subsets(want)
    assert_allclose(first.table["statistic"], second.table["statistic"], rtol=1e-6)
    for row in range(3):  # each term alone
        assert_allclose(first.refit(row).coef, second.refit(row).coef, rtol=1e-6)
        assert ("tt" in first.refit(row).formula) == ("log" in second.refit(row).formula)
    later = cj.coxph("Surv(start, stop, event) ~ I(x^2) + tt(z * log(t)) + strata(site)", data)
    chosen = cj.stepwise(later, force="tt(z * log(t))", enter=1e-9).fit
    alone = cj.coxph(chosen.formula, data)
    assert_allclose(chosen.coef, alone.coef, rtol=1e-6)
    assert list(chosen.coef.index) == ["tt(z * log(t))"]
