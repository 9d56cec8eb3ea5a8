"""What a formula may say, and what is refused."""

import re

import numpy as np
import pandas as pd
import pytest

from coxjax import DataError, FormulaError, coxnet, coxph
from coxjax._design import from_formula
from tests.knobs import set_limits


def fit(right, data, **options):
    return coxph(f"Surv(time, status) ~ {right}", data, **options)


def sample(right, data, **options):
    return from_formula(f"Surv(time, status) ~ {right}", data, **options).sample


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("Age", "Did you mean `age`"),
        (". - agee", "Did you mean `age`"),
        ("I(age * __import__('math').pi)", "not Python code"),
        ("eval('1')", "cannot call `eval`"),
        ("np.log(age)", "Did you mean `log`"),
        ("age[0]", "character 25"),
        ("`age", "unclosed"),
        ("age +", "found its end"),
        ("dose + age > 60", "inside I()"),
        ("age / 10", "inside I()"),
        ("I(1 < age < 3)", "between two comparisons"),
        ("I(site == c(1, 2))", "%in%"),
        ("I(2)", "constant"),
        ("ns(age, dof = 3)", "takes only"),
        ("log(ns(age, 2))", "several columns"),
        ("log(tt(age * t))", "only be a term of its own in coxph"),
        ("frailty.t(site)", "not supported"),
        ("age * cluster(site)", "interaction"),
        ("age - offset(age)", "offset(-x)"),
        ("strata(site, na.group = TRUE)", "no options"),
        ("relevel(factor(site + 1), ref = 2)", "ambiguous"),
        pytest.param("(" * 5000 + "age" + ")" * 5000, "limit of 50", id="brackets"),
        pytest.param("I(" + "-" * 5000 + "age)", "limit of 50", id="signs"),
        pytest.param("age + " * 100_000 + "age", "500,000 characters", id="length"),
        pytest.param("*".join(f"log(age + {i})" for i in range(40)), "20,000 terms", id="terms"),
    ],
)
def test_refused(frame, right, message):
    with pytest.raises(FormulaError, match=re.escape(message)):
        fit(right, frame)


@pytest.mark.parametrize(
    "formula", ["time ~ age", "Surv(time, status)", "Surv(time, status, type='left') ~ 1", None]
)
def test_response_is_required(frame, formula):
    with pytest.raises(FormulaError):
        coxph(formula, frame)


def test_only_coxph_follows_a_term_through_time(frame):
    with pytest.raises(FormulaError, match="only be a term of its own in coxph"):
        coxnet("Surv(time, status) ~ tt(age * t)", frame)


def test_named_and_computed_response(frame):
    got = from_formula("Surv(event = arm == 'a', time = time / 2) ~ 1", frame).sample
    np.testing.assert_array_equal(got.stop, frame.time / 2)
    np.testing.assert_array_equal(got.event, frame.arm == "a")
    assert got.x.rows(0, 6).shape == (6, 0)


def test_a_flat_sum_of_thousands():
    x = np.random.default_rng(0).normal(size=(3, 2000))
    names = [f"v{i}" for i in range(2000)]
    data = dict(zip(names, x.T, strict=True), time=[1, 2, 3], status=[1, 1, 0])
    total = " + ".join(names)
    got = sample(f"{total} + I({total})", data).x.rows(0, 3)
    np.testing.assert_allclose(got, np.column_stack([x, x.sum(axis=1)]))


def test_names(frame):
    data = frame.assign(**{"loss (lb)": frame.age, "armb": frame.age, "one": "only"})
    got = sample("`loss (lb)` + log(`loss (lb)`) + one + I(age*5L)", data)
    assert got.names == ("loss (lb)", "log(`loss (lb)`)", "oneonly", "I(age * 5)")
    assert sample("arm + armb", data).names == ("arm[b]", "arm[c]", "armb")


@pytest.mark.parametrize(
    ("right", "dropped"),
    [
        ("I(dose > 2)", 1),
        ("I(dose %in% c(1, 2))", 1),
        ("pmin(dose, 2)", 1),
        ("I(dose > 2 | age > 60)", 0),
        ("I(dose > 2 & age > 60)", 1),
        ("is.na(dose) + ifelse(is.na(dose), 0, dose)", 0),
        ("ifelse(age > 60, NA, age)", 3),
        ("ifelse(age > 60, log(age - 60), 0)", 0),
        (". - dose", 0),
    ],
)
def test_missing_values_propagate(frame, right, dropped):
    got = sample(right, frame)
    assert (got.n_dropped, len(got.index)) == (dropped, 6 - dropped)


@pytest.mark.parametrize(
    "term",
    [
        "log(age - 45)",
        "I(log(age - 45) > 1)",
        "I(1/(age - 43))",
        "cut(age, c(45, 60, 80))",
        "ns(sqrt(age - 45), 2)",
        "strata(sqrt(age - 45))",
        "offset(log(age - 43))",
    ],
)
def test_a_failed_transformation_is_an_error(frame, term):
    with pytest.raises(DataError, match="undefined in row 13, where `age` is 43"):
        fit(term, frame)


@pytest.mark.parametrize("right", ["big:I(big)", "poly(big, 2, raw = TRUE)"])
def test_overflow_is_an_error(frame, right):
    with pytest.raises(DataError, match="overflows"):
        fit(right, frame.assign(big=frame.age * 1e200))


def test_own_functions(frame):
    functions = {"over": lambda x, by: x > by, "pair": lambda x: np.column_stack([x, x**2])}
    got = sample("over(dose, by = 2) + pair(age)", frame, functions=functions)
    used = frame.dropna()
    assert got.names == ("over(dose, by = 2)TRUE", "pair(age)1", "pair(age)2")
    np.testing.assert_array_equal(got.x.rows(0, 5).T, [used.dose > 2, used.age, used.age**2])
    with pytest.raises(FormulaError, match="depends on the other rows"):
        fit("centre(age)", frame, functions={"centre": lambda x: x - x.mean()})


def test_too_many_levels_are_refused():
    n = 20_000
    data = pd.DataFrame({"time": np.ones(n), "status": 1, "id": np.arange(n)})
    with pytest.raises(DataError, match=r"limit is 10,000. `factor\(id\)`"):
        fit("factor(id)", data)


def test_rows_count_towards_the_memory_limit(monkeypatch):
    set_limits(monkeypatch, design_memory=1e7)
    data = pd.DataFrame({"time": np.ones(20_000), "status": 1, "g": np.arange(20_000) % 100})
    with pytest.raises(DataError, match=r"memory. `factor\(g\)`"):
        fit("factor(g)", data)
