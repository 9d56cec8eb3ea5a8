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
def test_the_fit(data, term, options):
    got, want = both(data, term, **options)
    for name in ("coef", "cov", "loglik"):
        assert_allclose(getattr(got, name), getattr(want, name), rtol=1e-6)


@pytest.mark.parametrize("firth", [False, True])
def test_influence_and_replicates(data, firth):
    got, want = both(data, cluster="id", firth=firth)
    assert_allclose(got.residuals("dfbeta"), want.residuals("dfbeta", by="id"), atol=1e-8)
    assert_allclose(got.bootstrap(4, seed=2).coefs, want.bootstrap(4, seed=2).coefs, rtol=1e-5)
    assert_allclose(got.jackknife("g").coefs, want.jackknife("g").coefs, rtol=1e-5)
