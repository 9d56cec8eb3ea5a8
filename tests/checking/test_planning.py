"""Planning a trial, against printed tables, closed forms and simulation."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import coxjax as cj

TRIAL = {"accrual": 24, "followup": 12}


def test_events_match_therneau_and_grambsch():
    ratios = [1.15, 1.25, 1.5, 1.75, 2]
    assert [round(cj.events_needed(r)) for r in ratios] == [1607, 631, 191, 100, 65]
    assert round(cj.events_needed(1.5, power=0.9, sides=1)) == 208


def test_power_inverts_events():
    options = {"alpha": 0.01, "allocation": 0.25, "sides": 1}
    events = cj.events_needed(1.4, power=0.85, **options)
    assert_allclose(cj.power_for_events(1 / 1.4, events=events, **options), 0.85)
    assert_allclose(events, cj.events_needed(1.4, power=0.85, alpha=0.02) * 4 / 3)


@pytest.mark.parametrize(("accrual", "followup"), [(24, 12), (0, 12), (24, 0)])
def test_exponential_survival_has_a_closed_form(accrual, followup):
    def chance(rate):
        total = rate - math.log(0.9) / 12
        spread = -math.expm1(-total * accrual) / (total * accrual) if accrual else 1
        return rate / total * (1 - math.exp(-total * followup) * spread)

    rate = math.log(2) / 10
    want = cj.events_needed(0.7, allocation=0.6) / (0.4 * chance(rate) + 0.6 * chance(0.7 * rate))
    options = {"accrual": accrual, "followup": followup, "dropout": (12, 0.1), "allocation": 0.6}
    for control in {"median": 10}, {"survival": (20, 0.25)}, {"survival": lambda t: 2 ** (-t / 10)}:
        assert_allclose(cj.subjects_needed(0.7, **control, **options), want, rtol=1e-7)


def test_a_curve_is_used_step_by_step():
    curve = cj.survfit("Surv(time, event) ~ 1", {"time": [6, 30, 40, 50], "event": [1, 1, 1, 0]})
    control, treated = 1 / 4 + 1 / 4 / 4, (1 - 9 / 16) + (9 / 16 - 1 / 4) / 4
    want = cj.events_needed(2) / ((control + treated) / 2)
    assert_allclose(cj.subjects_needed(2, survival=curve, **TRIAL), want)
    with pytest.raises(ValueError, match="ends at time 50"):
        cj.subjects_needed(2, survival=curve, accrual=40, followup=12)


def test_simulated_trials_have_the_events_and_the_power():
    size = cj.subjects_needed(
        0.7, survival=lambda t: math.exp(-((t / 20) ** 1.5)), dropout=(12, 0.1), **TRIAL
    )
    rng, shape = np.random.default_rng(7), (2000, round(size))
    arm = np.broadcast_to(np.arange(shape[1]) % 2, shape)
    time = 20 * (rng.exponential(size=shape) / 0.7**arm) ** (1 / 1.5)
    end = np.minimum(rng.uniform(12, 36, shape), rng.exponential(-12 / math.log(0.9), shape))
    order = np.argsort(-np.minimum(time, end))
    event, arm = (np.take_along_axis(v, order, 1) for v in (time < end, arm))
    share = arm.cumsum(1) / np.arange(1, shape[1] + 1)
    z = (event * (arm - share)).sum(1) / np.sqrt((event * share * (1 - share)).sum(1))
    assert_allclose(event.sum(1).mean(), cj.events_needed(0.7), rtol=0.005)
    assert_allclose((z < -1.96).mean(), 0.8, atol=0.025)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hazard_ratio": 1}, "differ from 1"),
        ({"hazard_ratio": math.nan}, "hazard_ratio must be"),
        ({"power": 80}, "power must lie"),
        ({"power": 0.01}, "power must exceed"),
        ({"alpha": "0.05"}, "alpha must lie"),
        ({"allocation": 1}, "allocation must lie"),
        ({"sides": True}, "sides must be"),
        ({"accrual": -1}, "accrual must be"),
        ({"accrual": 0, "followup": 0}, "both 0"),
        ({"dropout": 0.1}, "dropout must be a pair"),
        ({"median": 3}, "either median or survival"),
        ({"survival": None}, "either median or survival"),
        ({"survival": (0.5, 12)}, "survival must be a pair"),
        ({"survival": lambda t: t / 100}, "1 at time 0"),
        ({"survival": lambda t: 1}, "no events"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cj.subjects_needed(**{"hazard_ratio": 0.7, "survival": (12, 0.5), **TRIAL, **options})
