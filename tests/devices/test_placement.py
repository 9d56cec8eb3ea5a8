"""`device=`, and batches on an accelerator or on several devices."""

import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import coxjax as cj
from coxjax._engine import devices

FORMULA = "Surv(time, status) ~ age + sex"
FOUR_DEVICES = f"""
import jax, numpy as np, pytest, coxjax as cj
from coxjax._engine.devices import placed
lung, four = cj.datasets.load("lung"), jax.devices()
fit = cj.coxph({FORMULA!r}, lung, device=four[2])
last = fit._model.objective.running_sums
with placed(fit._placement):
    assert last.at(fit.coef.values).state.replay(0).expected.devices() == {{four[2]}}
for run in (lambda **on: fit.bootstrap(301, seed=1, **on), fit.jackknife):
    np.testing.assert_allclose(run(device=four).coefs, run().coefs, rtol=1e-9, atol=1e-13)
net = lambda **on: cj.coxnet({FORMULA!r}, lung, n_lambdas=4, folds=2, seed=1, **on)
shared, alone = net(device=four), net()
np.testing.assert_allclose(shared.coefs, alone.coefs, atol=1e-9)
np.testing.assert_allclose(shared.table["cv_loglik"], alone.table["cv_loglik"], rtol=1e-9)
"""


@pytest.mark.parametrize("function", [cj.coxph, cj.coxnet, cj.grouped])
def test_bad_devices(function, lung):
    cases = [("abacus", "not available"), (0, "must be"), ([], "must be")]
    for device, message in [*cases, (jax.devices()[:1] * 2, "twice")]:
        with pytest.raises(ValueError, match=message):
            function(FORMULA, lung, device=device)


def test_an_unpickled_fit_runs_on_the_default_device(lung):
    fit = cj.coxph(FORMULA, lung, device="cpu")
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).residuals(), fit.residuals())


def test_wide_batches_give_the_same_numbers(lung, lung_fit, monkeypatch):
    candidates = np.random.default_rng(0).normal(size=(len(lung), 70))

    def run():
        screened = cj.screen(FORMULA, lung, candidates)["coef"]
        return np.append(lung_fit.bootstrap(100, seed=0).coefs, screened)

    expected = run()
    monkeypatch.setattr(devices, "_ALL_ACCELERATORS", True)
    np.testing.assert_allclose(run(), expected, rtol=1e-9, atol=1e-13)


def test_replicates_on_four_devices():
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", FOUR_DEVICES], env=env, check=True, timeout=120)
