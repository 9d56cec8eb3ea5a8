import numpy as np
import pytest

from tests import knobs, oracle
from tests.engine.test_likelihood import COEF, build, stabilise

MIXES = [("strata", "weights"), ("start", "strata", "offset", "weights")]


def prepare(monkeypatch, features, ties, layout):
    if layout == "blocks":
        knobs.blocks_of(monkeypatch, 8)
    data = oracle.awkward(1, *features)
    data["weights"] += 0.1
    likelihood = build(data, ties)
    if layout == "stable":
        stabilise(likelihood)
    return data, likelihood


@pytest.mark.parametrize("layout", ["blocks", "stable"])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("features", MIXES, ids="-".join)
def test_residuals_are_derivatives_of_the_likelihood(monkeypatch, features, ties, layout):
    data, likelihood = prepare(monkeypatch, features, ties, layout)
    weights, eta = data["weights"], data["x"] @ COEF

    def score(step):
        return oracle.evaluate(COEF, **data | {"weights": weights * (1 + step)}, ties=ties).score

    want = np.array([(score(h) - score(-h)) / 2e-5 for h in 1e-5 * np.eye(60)])
    np.testing.assert_allclose(likelihood.scores(COEF), want, atol=1e-8)
    pairs = likelihood.scores(COEF, np.arange(60) // 2)
    np.testing.assert_allclose(pairs, want[::2] + want[1::2], atol=1e-8)

    martingale = oracle.evaluate(eta, **data | {"x": np.eye(60)}, ties=ties).score / weights
    got = data["event"] - likelihood.running_sums.expected_events(COEF) / weights
    np.testing.assert_allclose(got, martingale, atol=1e-11)

    rows, residuals = likelihood.running_sums.schoenfeld(COEF)
    np.testing.assert_allclose(weights[rows] @ residuals, score(0))
    order = np.lexsort((data["time"], data["strata"]))
    np.testing.assert_array_equal(rows, order[data["event"][order]])


@pytest.mark.parametrize("layout", ["blocks", "stable"])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("features", MIXES, ids="-".join)
def test_the_baseline_follows_its_definition(monkeypatch, features, ties, layout):
    data, likelihood = prepare(monkeypatch, features, ties, layout)
    got = likelihood.running_sums.baseline(COEF, with_mean=True)
    x, time, event, strata, weights = map(data.get, ("x", "time", "event", "strata", "weights"))
    risk = weights * np.exp(x @ COEF + data.get("offset", 0))
    event_times = sorted(set(zip(strata[event], time[event], strict=True)))
    assert got.time.tolist() == [t for _, t in event_times]
    for i, (stratum, t) in enumerate(event_times):
        at_risk = (strata == stratum) & (data.get("start", -1) < t) & (t <= time)
        dies = at_risk & event & (time == t)
        gone = np.arange(dies.sum()) / dies.sum() * (ties == "efron")
        risks = risk * (at_risk - gone[:, None] * dies)
        jumps = weights[dies].mean() / risks.sum(1)
        np.testing.assert_allclose(np.exp(got.log_total[i]), risks[0].sum())
        np.testing.assert_allclose(np.exp(got.log_jump[i]), jumps.sum())
        variance = (jumps / risks.sum(1)).sum()
        np.testing.assert_allclose(got.relative_variance[i], variance / jumps.sum() ** 2)
        mean = (jumps / risks.sum(1)) @ risks @ x / jumps.sum()
        np.testing.assert_allclose(got.mean[i], mean, atol=1e-11)
