"""The formulas of docs/methods.md, written out as they stand there, give the package's numbers."""

import itertools
import math
import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import gammaln

import coxjax as cj
from coxjax import _engine
from coxjax._core.exact import RULES

FORMULA = "Surv(time, event) ~ a + b"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(4), 24
    columns = {"a": rng.normal(size=n), "b": rng.normal(size=n), "w": rng.integers(1, 4, n)}
    columns |= {"time": rng.integers(1, 8, n), "event": rng.random(n) < 0.6, "g": np.arange(n) % 4}
    data = pd.DataFrame(columns)
    data.loc[0, ["time", "event"]] = 9, False  # someone survives every event
    return data


def event_times(data, eta, w):
    x, r = data[["a", "b"]].to_numpy(), np.exp(eta)
    for t in np.unique(data.time[data.event]):
        risk, dead = (data.time >= t).to_numpy(), ((data.time == t) & data.event).to_numpy()
        total = (w * r)[risk].sum()
        yield SimpleNamespace(
            risk=risk,
            dead=dead,
            d=dead.sum(),
            share=np.arange(dead.sum()) / dead.sum(),
            W=w[dead].sum(),
            T=total,
            D=(w * r)[dead].sum(),
            mean=(w * r * risk) @ x / total,
        )


def loglik(data, eta, w, ties="efron"):
    return (w * data.event * eta).sum() - sum(
        s.W * (np.log(s.T) + (ties == "efron") * np.log(1 - s.D / s.T * s.share).mean())
        for s in event_times(data, eta, w)
    )


def predictor(data, fit):
    return data[["a", "b"]].to_numpy() @ fit.coef.to_numpy()


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_likelihood_baseline_and_expected_events(data, ties):
    fit = cj.coxph(FORMULA, data, ties=ties, weights="w")
    eta, w, efron = predictor(data, fit), data.w.to_numpy(), ties == "efron"
    assert_allclose(fit.loglik, loglik(data, eta, w, ties))
    jumps, expected = [], 0
    for s in event_times(data, eta, w):
        terms = s.W / s.d / (s.T - efron * s.D * s.share)
        jumps.append(terms.sum())
        expected += np.exp(eta) * (s.risk * terms.sum() - efron * s.dead * (terms @ s.share))
    assert_allclose(fit.baseline_hazard().cumhaz, np.cumsum(jumps))
    martingale = data.event - expected
    assert_allclose(fit.residuals(), martingale)
    deviance = np.sign(martingale) * np.sqrt(-2 * (martingale + data.event * np.log(expected)))
    assert_allclose(fit.residuals("deviance"), deviance)


@pytest.mark.parametrize("ties", ["discrete", "marginal"])
def test_exact_rules(data, ties):
    fit = cj.coxph(FORMULA, data, ties=ties)
    r = np.exp(predictor(data, fit))

    def chance(s):
        if ties == "discrete":
            return r[s.dead].prod() / sum(map(math.prod, itertools.combinations(r[s.risk], s.d)))
        ratios = r[s.dead] / (s.T - s.D)
        return quad(lambda u: np.exp(-u) * (1 - np.exp(-u * ratios)).prod(), 0, 80, epsabs=0)[0]

    chances = [chance(s) for s in event_times(data, np.log(r), np.ones(len(r)))]
    assert_allclose(fit.loglik, np.log(chances).sum())


def test_scores_sandwich_and_curve(data):
    fit = cj.coxph(FORMULA, data, ties="breslow", weights="w", cluster="g")
    x, eta, w = data[["a", "b"]].to_numpy(), predictor(data, fit), data.w.to_numpy()
    each = list(event_times(data, eta, w))
    scores = sum((x - s.mean) * (s.dead - s.risk * np.exp(eta) * s.W / s.T)[:, None] for s in each)
    assert_allclose(fit.residuals("score"), scores)
    dfbeta = w[:, None] * scores @ np.linalg.inv(fit.information)
    assert_allclose(fit.residuals("dfbeta"), dfbeta)
    sums = pd.DataFrame(dfbeta).groupby(data.g).sum().to_numpy()
    assert_allclose(fit.cov, sums.T @ sums)

    r, q = np.exp(eta[0]), sum((x[0] - s.mean) * s.W / s.T for s in each)
    survival = np.exp(-r * sum(s.W / s.T for s in each))
    variance = r**2 * (sum(s.W / s.T**2 for s in each) + q @ fit.cov.to_numpy() @ q)
    end = fit.survfit(data[:1]).at(9).iloc[0]
    assert_allclose([end.survival, end.se], [survival, survival * np.sqrt(variance)])


def test_tests_and_schoenfeld_residuals(data):
    fit, null = (cj.coxph(FORMULA, data, ties="breslow", max_iter=k) for k in (100, 0))
    statistics = {
        "likelihood_ratio": 2 * (fit.loglik - null.loglik),
        "wald": fit.coef @ np.linalg.solve(fit.cov, fit.coef),
        "score": null.score @ np.linalg.solve(null.information, null.score),
    }
    assert_allclose(fit.tests.statistic[list(statistics)], list(statistics.values()))
    events = data.event.sum()
    assert_allclose([fit.aic, fit.bic], -2 * fit.loglik + 2 * np.array([2, np.log(events)]))
    x, each = (
        data[["a", "b"]].to_numpy(),
        event_times(data, predictor(data, fit), np.ones(len(data))),
    )
    plain = np.concatenate([x[s.dead] - s.mean for s in each])
    assert_allclose(fit.residuals("schoenfeld"), plain)
    scaled = fit.coef.to_numpy() + events * plain @ np.linalg.inv(fit.information)
    assert_allclose(fit.residuals("scaled_schoenfeld"), scaled)


def test_gamma_frailty(data):
    fit, nu = cj.coxph(FORMULA + " + frailty(g, theta = 0.5)", data), 2
    u, m = fit.frailties.to_numpy(), data.groupby("g").event.sum().to_numpy()
    peak = loglik(data, predictor(data, fit) + u[data.g], np.ones(len(data)))
    peak -= nu * (np.exp(u) - 1 - u).sum()
    rest = m + nu * np.log(nu) - (nu + m) * np.log(nu + m) + gammaln(nu + m) - gammaln(nu)
    assert_allclose(fit.integrated_loglik, peak + rest.sum())


def test_logrank(data):
    member, excess, cov = np.eye(4)[data.g], 0, 0
    for s in event_times(data, np.zeros(len(data)), np.ones(len(data))):
        shares, weight = member[s.risk].mean(0), s.T
        excess += weight * (member[s.dead].sum(0) - s.d * shares)
        spread = np.diag(shares) - np.outer(shares, shares)
        cov += weight**2 * s.d * (s.T - s.d) / (s.T - 1) * spread
    test = cj.logrank("Surv(time, event) ~ g", data, weighting="gehan-breslow")
    assert_allclose(test.statistic, excess @ np.linalg.pinv(cov, 1e-10) @ excess)


def test_the_tie_rule_that_the_manual_adds(data, monkeypatch):
    """It equals a fit with a stratum for each event, which holds that event and the survivors."""
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
    namespace = {"jax": jax}
    exec(re.search(r"```py\n(def pairwise.*?)```", page, re.DOTALL)[1], namespace)
    monkeypatch.setitem(RULES, "pairwise", namespace["pairwise"])
    monkeypatch.setattr(_engine, "EXACT_TIES", tuple(RULES))
    fit = cj.coxph(FORMULA, data, ties="pairwise", frequencies="w")

    rows, sets = data.loc[data.index.repeat(data.w)].reset_index(drop=True), []
    for i, t in rows.time[rows.event].items():
        own = rows.index == i
        members = own | (rows.time > t) | ((rows.time == t) & ~rows.event)
        sets.append(rows.assign(time=1, event=own, g=i)[members])
    same = cj.coxph(FORMULA + " + strata(g)", pd.concat(sets))
    assert_allclose(fit.coef, same.coef, 1e-6)
    assert_allclose(fit.cov, same.cov, 1e-6)
