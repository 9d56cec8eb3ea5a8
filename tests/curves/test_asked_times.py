"""Times that users ask about: the origin, durations, and those past the end of follow-up."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import coxjax as cj

LUNG = cj.datasets.load("lung")
LUNG["state"] = np.where(LUNG["status"] == 1, "censor", np.where(LUNG["age"] > 65, "a", "b"))
LUNG["span"] = pd.to_timedelta(LUNG["time"], unit="D")
LUNG["entry"] = pd.Timestamp("2001-02-03")
LUNG["exit"] = LUNG["entry"] + LUNG["span"]


def test_those_who_enter_at_the_origin_are_at_risk_there():
    heart = cj.datasets.load("heart")  # the counts are those of R's summary.survfit
    curves = cj.survfit("Surv(start, stop, event) ~ surgery", heart, id="id")
    assert curves.at([0, 100])["n_risk"].tolist() == [87, 38, 16, 12]
    fit = cj.coxph("Surv(start, stop, event) ~ age", heart)
    assert fit.survfit({"age": [0]}).at([0, 100])["n_risk"].tolist() == [103, 50]
    rows = {"a": [0, 2, 0], "b": [2, 5, 4], "to": ["ill", "dead", "censor"], "id": [1, 1, 2]}
    at = cj.state_probabilities("Surv(a, b, to) ~ 1", rows, id="id").at([0, 2, 3])
    assert at["n_risk"].tolist() == [2, 0, 0, 2, 0, 0, 1, 0, 1]


@pytest.mark.parametrize(
    ("time", "duration"),
    [
        ("span", lambda days: pd.Timedelta(days=days)),
        ("exit - entry", lambda days: np.timedelta64(24 * days, "h")),
        ("pmin(span, 900)", lambda days: datetime.timedelta(days=days)),
    ],
)
def test_durations_are_read_as_the_days_that_they_are(time, duration):
    curves = cj.survfit(f"Surv({time}, status) ~ sex", LUNG)
    fit, new = cj.coxph(f"Surv({time}, status) ~ age", LUNG), LUNG.head(2)
    states = cj.state_probabilities(f"Surv({time}, state) ~ 1", LUNG)
    moves = cj.coxph_states(f"Surv({time}, state) ~ sex", LUNG)
    for ask in (
        lambda t: curves.at([t(0), t(310)]),
        lambda t: curves.restricted_mean_difference(t(365)),
        lambda t: curves.smoothed_hazard(t(200), bandwidth=t(90)),
        lambda t: fit.survfit(new, given=t(30)).restricted_mean(t(365)),
        lambda t: fit.predict_survival(new, pd.Series([t(90), t(310)]), given=[t(5), t(11)]),
        lambda t: fit.concordance(tau=t(200)).pairs.to_frame(),
        lambda t: cj.expected_survival(new, fit, t(99), method="hakulinen", followup=[t(200)] * 2),
        lambda t: states.time_in_state(t(365)),
        lambda t: moves.state_probabilities(new, given=t(30)).at(t(310)),
    ):
        assert_frame_equal(ask(duration), ask(float))


def test_predictions_are_judged_at_durations():
    outcome, year = (LUNG["span"], LUNG["status"]), pd.Timedelta(days=365)
    for judge in (cj.time_dependent_auc, cj.brier_score):
        got, want = (judge(LUNG["age"] / 100, *outcome, t).estimate for t in (year, 365))
        assert_allclose(got, want)
    got, want = (cj.concordance(LUNG["age"], *outcome, tau=t).estimate for t in (year, 365))
    assert got == want


@pytest.mark.parametrize("time", ["time", "(exit - entry) / 365.25"])
def test_a_duration_is_refused_where_the_unit_is_unknown(time):
    with pytest.raises(ValueError, match="unit is not known"):
        cj.survfit(f"Surv({time}, status) ~ 1", LUNG).at(pd.Timedelta(days=2))


def test_an_area_past_follow_up_warns_unless_the_curve_has_ended():
    curves = cj.survfit("Surv(time, status) ~ sex", LUNG)
    for area in (curves.restricted_mean, curves.restricted_mean_difference):
        with pytest.warns(UserWarning, match=r"tau=1000 .*\(curve sex=2\).* at most 965\."):
            area(1000)
    for area in (
        cj.coxph("Surv(time, status) ~ 1", LUNG).survfit().restricted_mean,
        cj.state_probabilities("Surv(time, state) ~ 1", LUNG).time_in_state,
    ):
        with pytest.warns(UserWarning, match="at most 1022"):
            area(1023)
    dead = LUNG.query("status == 2")
    with warnings.catch_warnings(action="error"):
        curves.restricted_mean(965)
        cj.state_probabilities("Surv(time, state) ~ 1", dead, censored=None).time_in_state(3000)
        mean = cj.survfit("Surv(time, status) ~ 1", dead.assign(status=1)).restricted_mean(3000)
    assert_allclose(mean["mean"], dead["time"].mean())


def test_float32_times_are_met_at_their_decimals():
    double = LUNG.assign(t=np.ceil(LUNG["time"] / 100) / 10)
    times = [0.1, 0.3, 0.5 - 1e-9, 0.7]

    def answers(d):
        fit = cj.coxph("Surv(t, status) ~ age", d)
        return [
            cj.survfit("Surv(t, status) ~ sex", d).at(times)[["n_risk", "survival"]],
            cj.state_probabilities("Surv(t, state) ~ 1", d).at(times)["probability"],
            fit.predict_survival(d[:3], times),
            fit.predict_survival(d[:3], 0.6, given=0.2),
            fit.survfit(d[:3], given=0.2).at([0.3, 0.6])["survival"],
            fit.concordance(tau=0.3).estimate,
        ]

    for found, expected in zip(answers(double.astype({"t": "f4"})), answers(double), strict=True):
        assert_allclose(found, expected, rtol=1e-9)
