"""Every kind of result survives pickle, also into a process that has not enabled float64."""

import copy
import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import coxjax as cj
from coxjax._display import Printable

PROMISED = Path(__file__).parents[1] / "public_surface.txt"
FORMULA, STATES = "Surv(time, status) ~ age + sex", "Surv(time, state) ~ age + sex"


def answers(result):
    """The printout and every public attribute, with all their digits."""
    found = {"printout": repr(result)}
    for name in dir(result):
        if not name.startswith("_") and not callable(value := getattr(result, name)):
            if isinstance(value, pd.DataFrame | pd.Series):
                value = value.to_csv()
            found[name] = repr(value.tolist() if hasattr(value, "tolist") else value)
    return found


@pytest.fixture(scope="module")
def results():
    lung = cj.datasets.load("lung").assign(id=np.arange(228))
    lung["state"] = np.where(lung["status"] == 1, "censor", np.where(lung["id"] % 3, "a", "b"))
    lung = lung[:100]
    fit, states = cj.coxph(FORMULA, lung), cj.coxph_states(STATES, lung)
    time, event, times = lung["time"], lung["status"] == 2, [200, 400]
    found = [
        fit,
        states,
        cj.finegray(STATES, lung, cause="a"),
        cj.coxnet(FORMULA, lung, lambdas=[0.1, 0.01]),
        cj.grouped("Surv(time %/% 91 + 1, status) ~ age + sex", lung),
        cj.stepwise(fit),
        cj.best_subsets(fit),
        cj.survfit("Surv(time, status) ~ sex", lung),
        cj.logrank("Surv(time, status) ~ sex", lung),
        cj.concordance(lung["age"], time, event),
        cj.brier_score(np.full((100, 2), 0.4), time, event, times),
        cj.time_dependent_auc(lung["age"], time, event, times),
        cj.relative_death_rate(event, time / 400, by=lung["sex"]),
        cj.event_history(lung, id="id", stop="time").split([100]),
        cj.check_history(lung, id="id", start=None, stop="time"),
        cj.RateTable.from_life_table(pd.DataFrame({"age": [0, 1], "mx": 0.1}), rate="mx"),
        fit.jackknife(),
        fit.ph_test(),
        fit.score_process(20),
        fit.pool(["age", "sex"]),
        fit.wald_test(["age"]),
        fit.survfit(lung[:2]),
        states.state_probabilities(lung[:2]),
    ]
    x = lung[["age", "sex"]].to_numpy(float)
    rows = {"time": time.to_numpy(), "event": event.to_numpy()}
    with jax.enable_x64(True):
        adam, risk = optax.adam(1e-3), cj.risk_sets(**rows)
        found.append(cj.train(lambda b, x: x @ b, np.zeros(2), {"x": x} | rows, adam, epochs=1))
        found.append(cj.parameter_covariance(lambda b: x @ b, fit.coef.to_numpy(), risk))
    return found


def test_every_kind_of_result_is_tried(results):
    def kinds(parent):
        for kind in parent.__subclasses__():
            yield kind
            yield from kinds(kind)

    ours = {kind for kind in kinds(Printable) if kind.__module__.startswith("coxjax")}
    assert {kind for kind in ours if kind.__name__[0] != "_"} == {*map(type, results)}


def test_results_have_only_the_promised_members(results):
    promised = {line.partition("(")[0] for line in PROMISED.read_text("utf-8").splitlines()}
    for result in results:
        for name in (name for name in dir(result) if not name.startswith("_")):
            assert {f"{kind.__name__}.{name}" for kind in type(result).__mro__} & promised, name


def test_a_deep_copy_answers_alike(results):
    for result in results:
        assert answers(copy.deepcopy(result)) == answers(result)


def test_a_new_process_answers_alike(results):
    expected = [answers(result) for result in results]
    program = (
        f"import pickle, sys, pandas as pd\n{inspect.getsource(answers)}\n"
        "pickle.dump([answers(each) for each in pickle.load(sys.stdin.buffer)], sys.stdout.buffer)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], input=pickle.dumps(results), capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    assert pickle.loads(done.stdout) == expected
