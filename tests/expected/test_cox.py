"""Expected survival and events with a Cox fit as the reference."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from tests.knobs import set_limits

R = json.loads((Path(__file__).parents[1] / "reference/mortality.json").read_text())
TIMES = [30, 365, 1000, 2000, 3500]
FOLLOWED = [("hakulinen", "possible"), ("conditional", "time")]


@pytest.fixture(scope="module")
def liver():
    pbc = cj.datasets.load("pbc")
    pbc["possible"] = np.where(pbc["bili"] > 2, 1200, 4000)
    fit = cj.coxph("Surv(time, status == 2) ~ age + log(bili) + edema", pbc[pbc["id"] <= 312])
    return fit, pbc[pbc["id"] > 312]


@pytest.fixture(scope="module")
def stratified():
    data = cj.datasets.load("veteran")
    formula = "Surv(time, status) ~ karno + age + strata(celltype)"
    return cj.coxph(formula, data, ties="breslow"), data


def test_ederer_agrees_with_r(liver):
    fit, cohort = liver
    got = cj.expected_survival(cohort, fit, TIMES, by="edema")
    assert_allclose(got["survival"], R["ederer"], rtol=1e-7)
    assert list(got["curve"].unique()) == ["edema=0", "edema=0.5"]


@pytest.mark.parametrize(("method", "followup"), FOLLOWED)
def test_followed_curves_agree_with_r(liver, method, followup):
    fit, cohort = liver
    got = cj.expected_survival(cohort, fit, TIMES, method=method, followup=followup)
    assert_allclose(got["survival"], R[method], rtol=1e-7)


def test_a_cohort_of_one_has_that_rows_curve_and_error(liver):
    fit, cohort = liver
    got = cj.expected_survival(cohort[:3], fit, [0, *TIMES], by="id")
    want = fit.survfit(cohort[:3]).at([0, *TIMES])
    columns = ["survival", "se", "lower", "upper"]
    assert_allclose(got[columns], want[columns], rtol=1e-9, atol=1e-14)


def test_ederers_error_is_the_delta_method(stratified, monkeypatch):
    set_limits(monkeypatch, expected_tile=7)
    fit, data = stratified
    x, time, event = data[["karno", "age"]].to_numpy(float), *data[["time", "status"]].to_numpy().T
    stratum, coef = pd.factorize(data["celltype"])[0], fit.coef.to_numpy()
    deaths = np.flatnonzero((event == 1) & (time <= 100))
    same = stratum[deaths, None] == stratum

    def jumps(b):
        return 1 / ((same & (time >= time[deaths, None])) @ np.exp(x @ b))

    def mean(b, jump):
        return np.exp(-np.exp(x @ b) * (jump @ same))[::2].mean()

    slope = [mean(b, jumps(b)).imag / 1e-30 for b in coef + 1e-30j * np.eye(2)]
    pulls = [mean(coef, j).imag / 1e-30 for j in jumps(coef) * (1 + 1e-30j * np.eye(len(deaths)))]
    se = np.sqrt(slope @ fit.cov.to_numpy() @ slope + np.sum(np.square(pulls)))
    got = cj.expected_survival(data[::2], fit, [100])
    assert_allclose(got.loc[0, ["survival", "se"]].tolist(), [mean(coef, jumps(coef)), se])


@pytest.mark.parametrize("method", ["hakulinen", "conditional"])
def test_strata_share_one_average(stratified, method, monkeypatch):
    set_limits(monkeypatch, expected_tile=200)
    fit, data = stratified
    days = np.arange(151)
    hazard = -np.log(fit.predict_survival(data, days).to_numpy())
    weight = data["time"].to_numpy()[:, None] >= days[1:]
    weight = weight * (np.exp(-hazard[:, :-1]) if method == "hakulinen" else 1)
    want = np.exp(-np.cumsum(np.average(np.diff(hazard), axis=0, weights=weight)))
    twice = pd.concat([data, data]).sample(frac=1, random_state=0)
    got = cj.expected_survival(twice, fit, days[:0:-1], method=method, followup="time")
    assert_allclose(got["survival"], want[::-1])


def test_incomplete_rows(liver):
    fit, cohort = liver
    holed = cohort[:9].assign(age=cohort["age"][1:9], time=cohort["time"][:8])
    options = {"method": "conditional", "followup": "time"}
    got = cj.expected_survival(holed, fit, [365], **options)
    assert got.equals(cj.expected_survival(cohort[1:8], fit, [365], **options))
    assert got.attrs["n_dropped"] == 2
    events = cj.expected_events(holed, fit, followup="time")
    assert events.isna().tolist() == [True, *[False] * 7, True]
    assert_allclose(events[1:8], fit.predict(cohort[1:8], kind="expected"))


def test_going_past_the_data(liver):
    fit, cohort = liver
    with pytest.warns(UserWarning, match="fit's follow-up ends"):
        cj.expected_survival(cohort, fit, [9000])
    with pytest.raises(cj.DataError, match="negative or infinite in rows"):
        cj.expected_events(cohort.assign(time=-1), fit, followup="time")


def test_too_much_work_is_refused(liver, monkeypatch):
    set_limits(monkeypatch, expected_pairs=100)
    with pytest.raises(ValueError, match="too much work"):
        cj.expected_survival(liver[1], liver[0], TIMES, method="hakulinen", followup="possible")


def test_a_frailty_fit_gives_the_curve_and_says_why_it_has_no_error():
    kidney = cj.datasets.load("kidney")
    fit = cj.coxph("Surv(time, status) ~ sex + frailty(id, theta=0.5)", kidney)
    cohort = kidney[::2]
    with pytest.warns(UserWarning, match="cannot allow for frailties"):
        got = cj.expected_survival(cohort, fit, [30, 150])
    assert_allclose(got["survival"], fit.predict_survival(cohort, [30, 150]).mean())
    assert got[["se", "lower", "upper"]].isna().all(axis=None)
