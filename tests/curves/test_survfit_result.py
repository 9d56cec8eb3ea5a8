"""The printout of curves, their immutability, and what `survfit` refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest

import coxjax as cj

FORMULA = "Surv(time, status) ~ sex"


def test_printout_has_medians_and_the_readings_of_the_data(lung):
    lines = repr(cj.survfit(FORMULA, lung)).splitlines()
    assert lines[0] == "Kaplan-Meier survival curves"
    assert lines[3].split() == ["sex=1", "138", "112", "270", "212", "310"]
    text = repr(cj.survfit(FORMULA, lung, cluster="inst"))
    assert "1 row dropped" in text
    assert "18 clusters (inst)" in text
    assert "coded 1/2" in text


def test_printout_is_short_and_escaped(lung):
    curves = cj.survfit("Surv(time, status) ~ g", lung.assign(g="<b>" + lung["age"].astype(str)))
    assert "and 12 more curves" in repr(curves)
    assert "<b>" not in curves._repr_html_()


def test_curves_are_immutable_and_survive_pickle(lung):
    curves = cj.survfit(FORMULA, lung, cluster="inst")
    copy = pickle.loads(pickle.dumps(curves))
    table = curves.table
    table.iloc[:, 1:] = 0.0
    table.iloc[0, 0] = "changed"
    lung.loc[:, "time"] = 1
    pd.testing.assert_frame_equal(curves.table, copy.table)
    pd.testing.assert_frame_equal(curves.restricted_mean(500), copy.restricted_mean(500))


def test_data_without_events_give_a_flat_curve():
    for robust in (False, True):
        curves = cj.survfit("Surv(t, e) ~ 1", {"t": [1, 2], "e": [0, 0]}, robust=robust)
        assert curves.restricted_mean(2)[["mean", "se"]].to_numpy().tolist() == [[2, 0]]
        assert np.isnan(curves.quantile()["time"]).all()
        assert (curves.smoothed_hazard()["hazard"] == 0).all()


def test_a_curve_of_one_cluster_has_no_error(lung):
    curves = cj.survfit(FORMULA, lung, cluster=np.where(lung["sex"] == 1, lung["age"], 0))
    assert curves.at(300)["se"].isna().tolist() == [False, True]
    assert curves.restricted_mean(300)["se"].isna().tolist() == [False, True]
    assert "no standard error: sex=2" in repr(curves)


def test_falling_to_zero_before_others_enter_warns():
    data = {"a": [0, 5, 5], "b": [2, 8, 9], "e": [1, 1, 0]}
    with pytest.warns(UserWarning, match="falls to 0 at time 2"):
        curves = cj.survfit("Surv(a, b, e) ~ 1", data)
    assert "Warning" in repr(curves)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(a, b, e) ~ 1", {"id": [1, 1, 2]}),
        ("Surv(a, b, e) ~ cluster(b)", {"id": [1, 1, 2]}),
        ("Surv(b, e) ~ 1", {"id": [1, 2, 1]}),
        ("Surv(a, b, e) ~ 1", {"id": [1, 2, 3], "frequencies": [2, 1, 1]}),
    ],
)
def test_a_subject_cannot_be_at_risk_twice(formula, options):
    with pytest.raises(cj.DataError, match=r"twice at once in rows? 0"):
        cj.survfit(formula, {"a": [0, 1, 5], "b": [2, 8, 9], "e": [1, 1, 0]}, **options)


@pytest.mark.parametrize("option", ["estimator", "conf_type", "level", "robust", "missing"])
def test_bad_options_are_named(lung, option):
    with pytest.raises(ValueError, match=option):
        cj.survfit(FORMULA, lung, **{option: "other"})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda curves: curves.at([1, np.nan]), "times"),
        (lambda curves: curves.at([[1, 2]]), "flat list"),
        (lambda curves: curves.quantile(50), "between 0 and 1"),
        (lambda curves: curves.restricted_mean(0), "tau must come after 0"),
        (lambda curves: curves.restricted_mean([1, 2]), "single number"),
        (lambda curves: curves.restricted_mean_difference(9, reference=2), "'sex=1', 'sex=2'"),
        (lambda curves: curves.smoothed_hazard(bandwidth=0), "positive"),
        (lambda curves: curves.mean_events(), "id="),
    ],
)
def test_bad_requests_are_refused(lung, call, message):
    with pytest.raises(ValueError, match=message):
        call(cj.survfit(FORMULA, lung))


def test_a_quantile_limit_is_the_first_crossing_of_a_band_that_rises_again():
    time, event = [3, 6, 6, 6, 7, 8, 8, 10, 10, 10, 11, 12], [1, 1, 0, 0, 1, 1, 1, 1, 0, 1, 1, 1]
    curves = cj.survfit("Surv(time, event) ~ 1", {"time": time, "event": event})
    upper = curves.at([8, 10, 11])["upper"]
    assert upper[1] < upper[2] < 0.9 < upper[0]
    assert curves.quantile(0.1)["upper"].item() == 10
