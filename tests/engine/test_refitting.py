import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from coxjax._engine import Refitter, Units, maximise
from coxjax._engine.newton import Metric
from coxjax._engine.replicates import RankProof
from tests import oracle
from tests.engine.test_likelihood import build, stabilise


def refit(data, counts, ties="efron", as_weight=False, stable=False, **options):
    likelihood, n = build(data, ties), len(data["time"])
    if stable:
        stabilise(likelihood)
    estimate = maximise(likelihood, init=None, max_iter=100)
    refitter = Refitter(likelihood, estimate, Units(np.arange(n), np.full(n, as_weight), **options))
    batches = refitter.run(counts.__getitem__, len(counts), 8)
    return map(np.concatenate, zip(*batches, strict=True))


def sample(seed, *features):
    data = oracle.awkward(seed, *features, n=100)
    for name in {"weights", "frequencies"} & set(features):
        data[name] += 1
    return data, np.random.default_rng(seed).poisson(1, (11, 100))


@pytest.mark.parametrize(
    ("ties", "stable"), [("efron", False), ("breslow", False), ("efron", True)]
)
@pytest.mark.parametrize("features", [(), oracle.FEATURES], ids=len)
def test_a_replicate_is_a_fit_to_the_repeated_rows(monkeypatch, features, ties, stable):
    monkeypatch.delattr(Refitter, "_alone")  # the batch must manage by itself
    data, counts = sample(0, *features)
    coefs, converged = refit(data, counts, ties, stable=stable)
    assert converged.all()
    for coef, count in zip(coefs, counts * data.get("frequencies", 1), strict=True):
        want = oracle.maximise(**data | {"frequencies": count}, ties=ties)
        np.testing.assert_allclose(coef, want, atol=3e-8)


def test_counts_as_weights_and_as_new_frequencies():
    data, counts = sample(1, "frequencies")
    coefs, _ = refit(data, counts[:1], as_weight=True)
    np.testing.assert_allclose(coefs[0], oracle.maximise(**data, weights=counts[0]), atol=3e-8)
    coefs, _ = refit(data, counts[:1], replace_frequencies=True)
    want = oracle.maximise(**data | {"frequencies": counts[0]})
    np.testing.assert_allclose(coefs[0], want, atol=3e-8)


def test_replicates_without_a_finite_maximum_are_flagged():
    data, _ = sample(2)
    middling = (data["time"] > 2) & (data["time"] < 9)
    dies, lives = np.argmax(middling & data["event"]), np.argmax(middling & ~data["event"])
    data["x"][:, 1] = np.isin(np.arange(100), [dies, lives])
    counts = np.ones((5, 100))
    counts[1, dies] = 0  # the level has no event
    counts[2, [dies, lives]] = 0  # the level is gone
    counts[3, data["event"]] = 0
    counts[4, lives] = 1e4  # far from the estimate, but finite
    coefs, converged = refit(data, counts)
    assert converged.tolist() == [True, False, False, False, True]
    assert np.isnan(coefs[1:4]).all()
    np.testing.assert_allclose(coefs[4], oracle.maximise(**data, frequencies=counts[4]), atol=1e-7)


def test_rows_of_different_periods_do_not_prove_a_column_determined():
    row = np.arange(24)
    data = pd.DataFrame({"start": row % 3, "stop": row % 3 + 1, "event": row % 4 == 0})
    data["x"] = data.start + (row == 1)  # only this row differs from the rest of its period
    likelihood = cj.coxph("Surv(start, stop, event) ~ x", data, max_iter=0)._model.objective
    proof = RankProof(likelihood, Metric(np.eye(1), np.ones(1, bool)), likelihood.rows.row)
    assert proof.holds(np.ones(24))
    assert not proof.holds(1 * (row != 1))
