"""Options are honoured or refused, and doubtful fits say so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj

FORMULA = "Surv(time, status) ~ age + sex"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ties": "exact"}, "discrete.*marginal"),
        ({"firth": True, "penalty": sum}, "firth=True cannot be combined with"),
        ({"ties": "marginal", "robust": True}, "marginal rule cannot be combined with a robust"),
        ({"ties": "Efron"}, "ties must be 'efron'"),
        ({"ties": ["efron"]}, "ties must be"),
        ({"max_iter": -1}, "max_iter"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"max_iter": True}, "max_iter"),
        ({"robust": "no"}, "robust must be"),
        ({"progress": 1}, "progress must be"),
        ({"missing": "ignore"}, "missing"),
        ({"init": [0.0]}, "init needs 2 values.*age, sex"),
        ({"init": [[0.0, 0.0]]}, "init needs 2 values"),
        ({"init": [0.0, np.nan]}, "init must be finite"),
        ({"init": ["0", "1"]}, "init must hold only real numbers"),
        ({"init": [0, 1j]}, "init must hold only real numbers"),
        ({"init": {"age": 0.0}}, "no value for sex"),
        ({"init": {"age": 0.0, "gender": 0.0}}, "'gender'.*age, sex"),
        ({"init": pd.Series([0, 0, 1], ["age", "sex", "sex"])}, "init needs 2 values"),
    ],
)
def test_bad_option(lung, options, message):
    with pytest.raises(ValueError, match=message):
        cj.coxph(FORMULA, lung, **options)


def test_cluster_term_is_not_ignored(lung):
    assert "18 clusters (inst)" in repr(cj.coxph(FORMULA + " + cluster(inst)", lung))
    assert "ignore the clusters" in repr(cj.coxph(FORMULA + " + cluster(inst)", lung, robust=False))


@pytest.mark.parametrize(
    "init",
    [
        (0.01, -0.5),
        pd.Series([0.01, -0.5]),
        {"sex": -0.5, "age": 0.01},
        pd.Series({"sex": -0.5, "age": 0.01}),
    ],
)
def test_init_by_position_or_name(lung, init):
    assert_allclose(cj.coxph(FORMULA, lung, init=init, max_iter=0).coef, [0.01, -0.5])


def test_tests_are_of_init(lung):
    init = [0.01, -0.2]
    fit, start = (cj.coxph(FORMULA, lung, init=init, max_iter=k) for k in (50, 0))
    statistics = [
        2 * (fit.loglik - start.loglik),
        (fit.coef - init) @ fit.information @ (fit.coef - init),
        start.score @ start.cov @ start.score,
    ]
    assert_allclose(fit.tests["statistic"], statistics)


def test_running_out_of_iterations_warns_at_the_callers_line(lung):
    with pytest.warns(cj.ConvergenceWarning, match="1 iteration,.*Raise max_iter") as caught:
        fit = cj.coxph(FORMULA, lung, max_iter=1)
    assert [warning.filename for warning in caught] == [__file__]
    assert (fit.converged, fit.iterations, fit.infinite) == (False, 1, [])
    assert "did not converge" in repr(fit)


def test_infinite_coefficient_warns_once(lung):
    lung["spared"] = (lung["status"] == 1) & (lung["age"] < 60)
    x = lung[["age", "spared"]].to_numpy(float)
    with pytest.warns(cj.ConvergenceWarning, match="Infinite coefficient: spared") as caught:
        fit = cj.coxph_arrays(x, lung["time"], lung["status"], names=["age", "spared"])
    assert [warning.filename for warning in caught] == [__file__]
    assert (fit.converged, fit.infinite) == (False, ["spared"])
    assert "Infinite coefficient: spared" in repr(fit)
    assert "-> 0" in repr(fit)
    # In the limit the spared rows carry no risk, as if they were absent.
    without = cj.coxph("Surv(time, status) ~ age", lung[~lung["spared"]])
    assert_allclose(fit.coef["age"], without.coef["age"], rtol=1e-4)


def test_functions_reach_the_formula(lung):
    fit = cj.coxph(
        "Surv(time, status) ~ half(age) + sex", lung, functions={"half": lambda v: v / 2}
    )
    assert_allclose(fit.coef, cj.coxph(FORMULA, lung).coef * [2, 1])


def test_progress_is_drawn_only_on_request(lung, capsys):
    cj.coxph(FORMULA, lung)
    assert capsys.readouterr() == ("", "")
    fit = cj.coxph(FORMULA, lung, progress=True)
    assert f"{fit.iterations} iterations" in capsys.readouterr().err
