"""Formulas as R users write them: R's design, kept for new rows, saving and scans."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import coxjax as cj
from coxjax._design import from_formula
from coxjax._streaming.design import scan_design
from tests.knobs import set_limits

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "pasted.json").read_text())
DATA = pd.DataFrame(REFERENCE["data"])
LEFT = "Surv(time, status) ~ "
# One of each thing that is learnt, or whose levels a batch alone may not show.
LEARNT = (
    "(age > median(age)) + I((x - mean(x))/sd(x)) + ifelse(is.na(loss), min(loss, na.rm = T), loss)"
    " + cut(z, quantile(z, 0:3/3), include.lowest = TRUE) + ordered(k) + x:as.integer(factor(b))"
    " + interaction(a, b) + rcs(nodes, 3) + addNA(ifelse(flag, 'y', NA)) + g"
)


def matrix(x):
    return x.rows(0, x.shape[0])


def design(right, data=DATA, **options):
    return matrix(from_formula(LEFT + right, data, **options).sample.x)


@pytest.fixture
def scanned(tmp_path, monkeypatch):
    set_limits(monkeypatch, scan_rows=50)

    def scanned(right, data=DATA, **options):
        data.to_parquet(tmp_path / "rows.parquet")
        found = scan_design(LEFT + right, cj.scan_parquet(tmp_path / "rows.parquet"), **options)
        return np.vstack([chunk.x for chunk in found.chunks()])

    return scanned


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case[0])
def test_design_is_rs(case):
    right, names, digest, strata = case
    found = from_formula(LEFT + right, DATA)
    sample, x = found.sample, matrix(found.sample.x)
    np.testing.assert_allclose(np.sin(np.arange(1, len(x) + 1)) @ x, digest, rtol=1e-9, atol=1e-9)
    assert (len(sample.strata.labels) if sample.strata else 0) == strata
    if not re.match(r"rcs\(\w+\(", right):  # rms names the columns of rcs(log(z)) after z
        plain = [name.replace("splines::", "").replace(" Inf]", "Inf]") for name in names]
        assert list(sample.names) == plain
    new = found.recipe.encode(DATA.loc[sample.index[:3]])
    np.testing.assert_allclose(matrix(new.x), x[:3], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    ("right", "remedy"),
    [
        ("I(loss > median(loss))", "na.rm = TRUE"),
        ("cut(age, quantile(age))", "include.lowest = TRUE"),
        ("cut(k, quantile(k, 0:10/10))", "unique()"),
        ("I(x > quantile(x, 0.5, type = 6))", "type = 7"),
        ("I(x > quantile(x, 50))", "from 0 to 1"),
        ("I(x > quantile(x)[2])", "quantile(x, 0.25)"),
        ("max(x, 0)", "pmax()"),
        ("median(x)", "a constant"),
        ("d$age", "not d$age"),
        ("x + (1 | k)", "frailty(k)"),
        ("x + age > 60", "inside I()"),
        ("!flag + x", "inside I()"),
        ("C(a, Treatment('q'))", "relevel("),
        ("C(a, base = 2)", "relevel("),
        ("factor(g, exclude = NULL)", "addNA("),
        ("strata(g, na.group = TRUE)", "addNA("),
        ("factor(k, ordered = TRUE)", "ordered(x)"),
        ("x:ordered(k)", "factor()"),
        ("strata(ordered(k))", "factor()"),
        ("as.Date(ns(x, 2))", "several columns"),
        ("xor(x > 1, z > 1)", "!="),
        ("rowSums(cbind(x, z))", "I(a + b + c)"),
        ("poly(x, z, degree = 2)", "+ a:b"),
        ("scored(k)", "factor(x)"),
        ("rcs(x, 3) %ia% b", "a:b"),
        ("ntile(x, 4)", "quantile("),
        ("as.numeric(as.Date(seen))", "format = "),
        ("as.Date(age, '%Y')", "as.character(age)"),
        ("difftime(exit, age)", "needs dates"),
        ("cut(x, seq(0, 1, -1))", "`by`"),
    ],
)
def test_refusal_gives_the_spelling(right, remedy):
    with pytest.raises((cj.FormulaError, cj.DataError), match=re.escape(remedy)):
        design(right)


def test_statistics_are_saved(tmp_path):
    fit = cj.coxph(LEFT + LEARNT, DATA)
    fit.save(tmp_path / "fit")
    new = DATA.dropna(subset="g")
    expected = design(LEARNT) @ np.asarray(fit.coef)
    np.testing.assert_allclose(cj.load(tmp_path / "fit").predict(new[:5]), expected[:5])


def test_statistics_of_a_scan_are_exact(scanned):
    np.testing.assert_allclose(scanned(LEARNT), design(LEARNT), rtol=1e-12, atol=1e-12)


def test_statistics_count_frequencies(scanned):
    right = "I(x - median(x)) + I(z/sd(z)) + I(age - mean(age)) + rcs(pmax(x, 4), 4)"
    repeated = design(right, DATA.loc[DATA.index.repeat(DATA.k)])
    for build in (design, scanned):
        found = build(right, frequencies="k").repeat(DATA.k[DATA.k > 0], axis=0)
        np.testing.assert_allclose(found, repeated, atol=1e-12)


def test_statistic_in_a_function_of_time():
    terms = [f"x + tt(x * (t > {cut}))" for cut in ("median(time)", DATA.time.median())]
    learnt, written = (cj.coxph(LEFT + term, DATA).coef for term in terms)
    np.testing.assert_allclose(learnt, written)


@pytest.mark.filterwarnings("ignore:.*knots in place of")
def test_rcs_knots_are_those_of_rms():
    for repeats, count, knots in REFERENCE["knots"]:
        if knots is not None:
            x = np.repeat(np.arange(1, len(repeats) + 1), repeats)
            data = {"t": np.ones(len(x)), "x": x}
            (found,) = from_formula(f"Surv(t) ~ rcs(x, {count})", data).recipe.learnt.values()
            np.testing.assert_allclose(found, knots, rtol=1e-10)


def test_rcs_says_when_ties_cost_a_knot():
    with pytest.warns(UserWarning, match=r"has 4 knots in place of 5.*c\(1, 2, 3, 4\)"):
        assert design("rcs(pmin(nodes, 5), 5)").shape[1] == 3


FLOAT32 = (
    "I(dose > 0.1) + I(0.3 >= dose) + (dose == 0.7) + I(dose %in% c(0.1, 0.3)) + factor(dose)"
    " + cut(dose, c(0, 0.1, 0.7, 1), right = FALSE) + floor(10 * dose) + I(pmin(dose, 0.5) > 0.3)"
    " + I(dose * 10 > 1) + I(dose >= median(dose, TRUE)) + round(dose / 2, 1)"
)


def test_float32_is_compared_as_written(scanned):
    wide = DATA[["time", "status"]].assign(dose=np.array([0, 0.1, 0.3, 0.7, np.nan] * 24))
    narrow = wide.astype({"dose": "float32"})
    expected = from_formula(LEFT + FLOAT32, wide)
    x = matrix(expected.sample.x)
    frames = [narrow, wide.astype({"dose": "Float32"}), pl.from_pandas(narrow), pa.table(narrow)]
    for frame in [*frames, wide.astype({"dose": "float32[pyarrow]"})]:
        found = from_formula(LEFT + FLOAT32, frame)
        assert found.sample.names == expected.sample.names
        np.testing.assert_array_equal(matrix(found.sample.x), x)
    np.testing.assert_array_equal(matrix(found.recipe.encode(wide.dropna()).x), x)
    np.testing.assert_array_equal(matrix(expected.recipe.encode(narrow.dropna()).x), x)
    np.testing.assert_array_equal(scanned(FLOAT32, narrow), x)
    widened = from_formula(LEFT + "factor(dose)", narrow.astype(float))
    np.testing.assert_array_equal(
        matrix(widened.recipe.encode(narrow.dropna()).x), matrix(widened.sample.x)
    )


def test_numbers_may_come_as_categories():
    found = from_formula(LEFT + "factor(k) + flag", DATA)
    new = DATA.astype({"k": pd.CategoricalDtype([3, 2, 1, 0]), "flag": "category"})
    np.testing.assert_array_equal(matrix(found.recipe.encode(new).x), matrix(found.sample.x))


@pytest.mark.parametrize("power", ["age^2", "age**2", "log(age)^2", "(age - mean(age))^2"])
def test_power_outside_i_warns(power):
    with pytest.warns(UserWarning, match=r"write I\(.*\^2\)") as said:
        cj.coxph(LEFT + f"x + {power}", DATA)
    assert len(said) == 1


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(a == 's')", "looks for 's', which `a` never is. Its values are 'p', 'q', 'r'"),
        ("I(a %in% c('p', 's'))", "looks for 's',"),
        ("x + ifelse(0 != sex, z, 0)", "looks for 0, which `sex` never is. Its values are 1, 2"),
    ],
)
def test_absent_level_warns_once(right, message, scanned):
    for build in (design, scanned):
        with pytest.warns(UserWarning, match=re.escape(message)) as said:
            build(right + " + loss + scale(z)")
        assert len(said) == 1


def test_absent_level_in_a_subset_warns(scanned):
    for build in (design, scanned):
        with pytest.warns(UserWarning, match="looks for 's'"):
            build("x", subset="a != 's'", weights="k")


def test_absent_status_warns():
    with pytest.warns(UserWarning, match="looks for 'alive'"):
        cj.coxph("Surv(time, b != 'alive') ~ x", DATA)


def test_level_that_occurs_anywhere_is_no_mistake(scanned):
    data = DATA.assign(a=DATA.a.where(DATA.index != DATA.loss.isna().idxmax(), "rare"))
    right = "I(a %in% c('p', 'rare')) + loss + I(x == 99) + I(k %in% 2:9)"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        scanned(right, data)
        from_formula(LEFT + right, data).recipe.encode(data[data.a == "q"])


@pytest.mark.parametrize("never", ["9999-12-31", "9999-12-31 23:59:59", None])
def test_open_ended_dates(never):
    data = {"a": ["2020-01-01"] * 3, "b": ["2020-01-03", never, "2020-01-09"]}
    for end in ("b", "as.Date(b)"):
        found = from_formula(f"Surv(pmin({end}, '2020-01-31', na.rm = TRUE) - a) ~ 1", data)
        assert found.sample.stop.tolist() == [2, 30, 8]


def test_selected_formula_keeps_its_brackets():
    found = cj.stepwise(cj.coxph(LEFT + "(z > 5) + (x > 5)", DATA), force=["z > 5", "x > 5"])
    assert "~ (z > 5) + (x > 5)" in found.formula


def test_an_own_function_may_be_called_ordered():
    fit = cj.coxph(LEFT + "ordered(x)", DATA, functions={"ordered": np.square})
    assert list(fit.coef.index) == ["ordered(x)"]
    np.testing.assert_allclose(fit.coef, cj.coxph(LEFT + "I(x^2)", DATA).coef)


def test_new_categories_may_spell_the_fitted_numbers(lung):
    fit = cj.coxph("Surv(time, status) ~ factor(ph.ecog)", lung)
    spelt = fit.predict({"ph.ecog": pd.Categorical(["2", "0", "1"])})
    assert spelt.tolist() == fit.predict({"ph.ecog": [2, 0, 1]}).tolist()
    with pytest.raises(cj.DataError, match="held numbers"):
        fit.predict({"ph.ecog": pd.Categorical(["2", "poor"])})
