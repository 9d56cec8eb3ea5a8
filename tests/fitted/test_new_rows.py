"""Standard errors and terms of predictions, single rows, contrasts in part, and knots."""

import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import coxjax as cj

FROM_R = json.loads((Path(__file__).parents[1] / "reference" / "prediction.json").read_text())
LUNG = cj.datasets.load("lung")


def fitted(terms, **options):
    return cj.coxph(f"Surv(time, status) ~ {terms}", LUNG, **options)


@pytest.mark.parametrize("case", FROM_R, ids=lambda case: case["formula"])
def test_predictions_and_errors_are_those_of_r(case):
    d = cj.datasets.load(case["data"])
    weights = 1 + np.arange(1, len(d) + 1) % 3 if case["weighted"] else None
    fit = cj.coxph(case["formula"], d, ties=case["ties"], weights=weights)
    for rows, newdata in (("fitted", None), ("new", d.head(6))):
        for kind, want in case[rows].items():
            late = kind == "expected" and case["data"] == "heart"
            with pytest.warns(UserWarning, match="given=start") if late else nullcontext():
                got = fit.predict(newdata, kind, se=True)
            for key in ("estimate", "se"):
                assert_allclose(got[key].head(6), want[key], 1e-6, 1e-9, err_msg=f"{rows} {kind}")
            assert_allclose(got["estimate"], fit.predict(newdata, kind))


def test_the_error_of_a_risk_is_by_the_delta_method():
    fit, new = fitted("age"), {"age": [60, None]}
    risk = np.exp(60 * fit.coef["age"])
    want = [[risk, risk * 60 * fit.se["age"]], [np.nan] * 2]
    assert_allclose(fit.predict(new, "risk", se=True), want)
    assert fit.predict(new, "terms", se=True).iloc[1].isna().all()
    expected = fit.predict(new | {"time": 1, "status": 1}, "expected", se=True)
    assert_allclose(expected, [[0, 0], [np.nan] * 2])


def test_frailties_in_errors_terms_and_pairs():
    fit = fitted("age + frailty(inst, theta = 0.3) + sex")
    new = pd.DataFrame({"age": [50, 60, 70], "sex": [1, 2, 1], "inst": [1, 3, 12]})
    against_zero = fit.contrast(new, {"age": 0, "sex": 0})
    assert_allclose(fit.predict(new, se=True), against_zero[["estimate", "se"]])
    terms = fit.predict(new, "terms")
    assert_allclose(terms.iloc[:, 1], fit.frailties[[1, 3, 12]])
    assert np.ptp(terms.sum(axis=1) - fit.predict(new)) < 1e-12
    one_by_one = [fit.contrast(new.iloc[i], new.iloc[2 - i]) for i in range(3)]
    assert_allclose(fit.contrast(new, new[::-1]), pd.concat(one_by_one), atol=1e-12)
    with pytest.raises(ValueError, match="survfit"):
        fit.predict(kind="expected", se=True)


def test_one_row_as_a_series_or_plain_values():
    d = LUNG.assign(arm=np.resize(["a", "b", "c"], len(LUNG)), old=LUNG["age"] > 65)
    formula = "Surv(time, status) ~ age + arm + old + strata(sex)"
    fit, path = cj.coxph(formula, d), cj.coxnet(formula, d, lambdas=[0.01])
    states = cj.coxph_states(formula, d, censored=1)
    for ask in (
        fit.predict,
        lambda new: fit.predict(new, "expected"),
        lambda new: fit.predict_survival(new, [900], given="time"),
        lambda new: fit.survfit(new).at(300)["survival"],
        lambda new: path.predict(new, at=0.01),
        lambda new: states.state_probabilities(new).at(300)["probability"],
    ):
        for row in (d.iloc[4], d.iloc[4].to_dict()):
            assert_allclose(ask(row), ask(d.iloc[[4]]))
    assert fit.predict(d.iloc[4]).index.tolist() == [d.index[4]]
    with pytest.raises(cj.DataError, match="to_frame"):
        fit.predict(d["age"])


@pytest.mark.parametrize("names", [["age"], ["age", "sex"]])
def test_one_row_for_a_fit_to_arrays(names):
    fit = cj.coxph_arrays(LUNG[names], LUNG["time"], LUNG["status"])
    for row in (LUNG.iloc[4], LUNG[names].iloc[4].to_dict()):
        assert_allclose(fit.predict(row), fit.predict().iloc[[4]])
    assert fit.formula is None and fit.knots == {}


@pytest.mark.parametrize(
    "terms",
    [
        "ns(age, 3) + factor(sex) * log(ph.karno) + offset(ph.ecog / 9)",
        "ridge(age, ph.karno, theta = 1) + sex:ph.ecog",
    ],
)
def test_variables_that_cancel_may_be_left_out(terms):
    fit, rest = fitted(terms), {"sex": 2, "ph.karno": 80, "ph.ecog": 1}
    want = fit.contrast({"age": [50, 70]} | rest, {"age": 60} | rest)
    for some in ({}, {"sex": 2}):
        assert_frame_equal(fit.contrast({"age": [50, 70]} | some, {"age": 60} | some), want)


def test_variables_that_do_not_cancel_are_needed():
    fit = fitted("age * sex + ph.karno")
    with pytest.raises(cj.FormulaError, match="`sex` does not cancel"):
        fit.contrast({"age": 50}, {"age": 60})
    with pytest.raises(cj.FormulaError, match="Did you mean `Age`"):
        fit.contrast({"Age": 50, "ph.karno": 80}, {"Age": 60, "ph.karno": 80})
    with pytest.raises(cj.FormulaError, match="no column `age`"):
        fit.contrast({"years": 50}, {"years": 60})
    with pytest.warns(UserWarning, match="no variable 'years'"):
        fit.contrast({"years": 50, "ph.karno": 80}, {"years": 60, "ph.karno": 70})


def test_a_reference_is_paired_row_by_row():
    fit = fitted("age * sex")
    got = fit.contrast({"age": [50, 70, 60], "sex": 2}, {"age": [50, 70, None], "sex": 1})
    rows = np.array([[0, 1, 50], [0, 1, 70], [np.nan] * 3])
    assert_allclose(got["estimate"], rows @ fit.coef)
    assert_allclose(got["se"] ** 2, np.diag(rows @ fit.cov.to_numpy() @ rows.T))
    with pytest.raises(cj.DataError, match="one for each of the 3"):
        fit.contrast(LUNG.head(3), LUNG.head(2))


def test_the_formula_and_knots_survive_saving(tmp_path):
    terms = "ns(age, 3) + rcs(wt.loss, c(0, 5, 20)) + pspline(meal.cal, theta = 0.5, nterm = 4)"
    fit, d = fitted(terms), LUNG.dropna(subset=["wt.loss", "meal.cal"])
    fit.save(tmp_path / "fit")
    want = [
        np.quantile(d["age"], [0, 1 / 3, 2 / 3, 1]),
        [0, 5, 20],
        np.linspace(d["meal.cal"].min(), d["meal.cal"].max(), 5),
    ]
    for each in (fit, cj.load(tmp_path / "fit")):
        assert each.formula == f"Surv(time, status) ~ {terms}"
        assert list(each.knots) == terms.split(" + ")
        for got, knots in zip(each.knots.values(), want, strict=True):
            assert_allclose(got, knots)
