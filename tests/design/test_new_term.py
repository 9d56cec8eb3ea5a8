"""A penalised term is one entry in the table of functions, whatever its matrix."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from coxjax._formulas.functions import FUNCTIONS
from coxjax._formulas.penalised import penalised_term

LEFT = "Surv(time, status) ~ d + "
STEPS = np.diff(np.eye(3), axis=0)


def fused(call):
    steps = np.diff(np.eye(len(call.unnamed)), axis=0)
    return steps.T @ steps + call.number("shrink") * np.eye(len(call.unnamed))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(FUNCTIONS, "fused", penalised_term(fused, "shrink"))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(200, 4))
    time = rng.exponential(np.exp(-x @ [0.2, 0.6, 0.1, -0.4]))
    return dict(zip("dabc", x.T, strict=True), time=time, status=rng.random(200) < 0.8)


@pytest.mark.parametrize("shrink", [0, 0.5])
@pytest.mark.parametrize("choice", ["theta = 40", "df = 1.6", 'method = "aic"'])
def test_the_fit_is_that_of_the_same_penalty_as_a_function(data, shrink, choice):
    fit = cj.coxph(f"{LEFT}fused(a, b, c, shrink = {shrink}, {choice})", data)
    theta, df = fit.terms[["theta", "df"]].iloc[1]
    matrix = theta * (STEPS.T @ STEPS + shrink * np.eye(3))
    same = cj.coxph(f"{LEFT}a + b + c", data, penalty=lambda b: jnp.dot(b[1:], matrix @ b[1:]) / 2)
    assert list(fit.coef.index) == ["d", "fused(a)", "fused(b)", "fused(c)"]
    assert_allclose(fit.coef, same.coef, atol=1e-7)
    assert_allclose(fit.cov, same.cov, rtol=1e-6)
    assert theta == 40 or "theta" not in choice
    assert df == pytest.approx(1.6, abs=1e-4) or "df" not in choice


def test_a_stiff_penalty_leaves_one_common_coefficient(data):
    fit = cj.coxph(f"{LEFT}fused(a, b, c, shrink = 0, theta = 1e20)", data)
    common = cj.coxph(f"{LEFT}I(a + b + c)", data)
    assert_allclose(fit.coef, common.coef.to_numpy()[[0, 1, 1, 1]], atol=1e-6)


def test_the_term_is_saved_streamed_and_contrasted(data, tmp_path):
    formula = f"{LEFT}fused(a, b, c, shrink = 0, df = 2)"
    fit = cj.coxph(formula, data)
    fit.save(tmp_path / "model")
    assert_allclose(cj.load(tmp_path / "model").predict(data), fit.predict(data))
    pd.DataFrame(data).to_parquet(tmp_path / "data.parquet")
    assert_allclose(cj.coxph(formula, cj.scan_parquet(tmp_path)).coef, fit.coef, atol=1e-6)
    contrast = fit.contrast({"b": [1.0]}, {"b": [0.0]})
    assert contrast.iloc[0, 0] == pytest.approx(fit.coef["fused(b)"])


@pytest.mark.parametrize(
    ("matrix", "message"),
    [(np.eye(3), "a row for each"), (np.tri(2), "symmetric"), (1 - np.eye(2), "negative")],
)
def test_a_matrix_that_is_no_penalty_is_refused(data, monkeypatch, matrix, message):
    monkeypatch.setitem(FUNCTIONS, "odd", penalised_term(lambda call: matrix))
    with pytest.raises(cj.FormulaError, match=message):
        cj.coxph(f"{LEFT}odd(a, b, theta = 1)", data)


def test_the_term_keeps_its_penalty_and_its_name(data):
    with pytest.raises(cj.FormulaError, match="must stand on its own"):
        cj.coxph(f"{LEFT}c:fused(a, b, shrink = 1, df = 1)", data)
    with pytest.raises(ValueError, match="cannot redefine fused"):
        cj.coxph(f"{LEFT}a", data, functions={"fused": np.log})
