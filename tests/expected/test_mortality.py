"""Relative death rates, person-years tables and the plot of observed against expected."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.stats import poisson

import coxjax as cj

R = json.loads((Path(__file__).parents[1] / "reference/mortality.json").read_text())


@pytest.fixture(scope="module")
def heart():
    d = cj.datasets.load("jasa").query("futime > 0")
    entry, birth = pd.to_datetime(d["accept.dt"]), pd.to_datetime(d["birth.dt"])
    return d.assign(age=(entry - birth).dt.days, sex="male", year=entry)


def test_ratio_limits_and_test():
    got = cj.relative_death_rate([1, 0, 1, 0, 1, None], [0.2, 0.5, 0.1, 0.3, 0.4, 9], level=0.9)
    assert_allclose([got.estimate, got.statistic, got.p], [2, 1.5, math.erfc(math.sqrt(0.75))])
    assert_allclose([poisson.sf(2, 1.5 * got.lower), poisson.cdf(3, 1.5 * got.upper)], 0.05)
    assert "1 row dropped" in repr(pickle.loads(pickle.dumps(got)))


def test_groups_and_no_events():
    arm = pd.Series(["b", "<a>", "b"], name="arm")
    got = cj.relative_death_rate([True, False, True], [1, 2, 3], by=arm)
    assert_allclose(got.table["ratio"], [0, 0.5])
    assert_allclose(got.table.loc["arm=<a>", ["lower", "upper"]], [0, -math.log(0.025) / 2])
    assert "<a>" not in got._repr_html_()


@pytest.mark.parametrize(
    ("observed", "expected", "message"),
    [
        ([0.2, 0.5], [1, 0], "whole number"),
        ([1, 0], [1, -1], "row 1"),
        ([1, 0], [0, 0], "adds up to 0"),
        ([1, 0], [1], "1 values"),
        (pd.Series([1, 0]), pd.Series([1, 2], [1, 0]), "another order"),
    ],
)
def test_bad_counts(observed, expected, message):
    with pytest.raises(cj.DataError, match=message):
        cj.relative_death_rate(observed, expected)


def test_a_status_of_one_and_two_warns(lung):
    with pytest.warns(UserWarning, match="status == 2"):
        cj.relative_death_rate(lung["status"], np.ones(len(lung)))


@pytest.mark.parametrize(("unit", "days"), [("days", 1), ("years", 365.25)])
def test_person_years_agree_with_r(heart, unit, days):
    got = cj.person_years(
        heart.assign(attained=heart["age"] / days),
        followup=heart["futime"] / days,
        event="fustat",
        by="surgery",
        periods=np.array([30, 365]) / days,
        cuts={"attained": np.array([40, 50]) * 365.25 / days, "year": ["1971-01-01"]},
        reference=cj.datasets.rate_table("us"),
        unit=unit,
    )
    for column, want in R["table"].items():
        assert_allclose(got[column], want, rtol=1e-9, err_msg=column)
    assert list(got["attained"].unique()) == ["up to 40 years", "40 to 50 years", "over 50 years"]


def test_edges_by_hand():
    data = {"t": [0, 0.1 + 0.2, 1, np.nan], "dead": [2, 2, 1, 2], "g": list("aabb")}
    got = cj.person_years(data, followup="t", event="dead", by=["g"], periods=[0.3], unit="years")
    want = [[2, 0.3, 2, 2 / 0.3], [1, 0.3, 0, 0], [1, 0.7, 0, 0]]
    assert_allclose(got[["n", "person_years", "observed", "rate"]], want)
    assert got["g"].tolist() == list("abb")
    assert got.attrs["n_dropped"] == 1


def test_periods_against_a_fit(lung, lung_fit):
    data = lung.dropna(subset="ph.ecog")
    got = cj.person_years(data, followup="time", event="status", periods=[180], reference=lung_fit)
    early = lung_fit.predict(data.assign(time=data["time"].clip(upper=180)), kind="expected").sum()
    assert_allclose(got["expected"], [early, lung_fit.predict(data, kind="expected").sum() - early])
    assert got["observed"].sum() == lung_fit.n_events


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cuts": {"age.years": [40, 50]}}, "looks like age in years"),
        ({"cuts": {"age.years": [14610]}}, "looks like age in years"),
        ({"cuts": {"age": [40, 50]}}, "look like years"),
        ({"cuts": {"calendar": [1970]}}, "calendar years"),
        ({"cuts": {"year": [1970]}}, "holds numbers"),
        ({"periods": [5, 5]}, "above the one before"),
        ({"event": "futime"}, "which value is the event"),
        ({"by": "n"}, "two columns named `n`"),
        ({"match": {}}, "needs one as the reference"),
    ],
)
def test_bad_tables(heart, options, message):
    more = {"age.years": heart["age"] / 365.25, "calendar": heart["year"].dt.year, "n": 1}
    with pytest.raises(ValueError, match=message):
        cj.person_years(heart.assign(**more), followup="futime", **options)


def test_plot_pairs_curves_by_name(lung):
    curves = cj.survfit("Surv(time, status) ~ sex", lung)
    expected = pd.DataFrame(
        {"curve": ["sex=2", "sex=1"] * 2, "time": [9, 9, 0, 0], "survival": [0.8, 0.7, 1, 1]}
    )
    ax = cj.plot_expected(curves, expected)
    pyplot.close(ax.figure)
    colours = {line.get_label(): line.get_color() for line in ax.lines}
    drawn = {line.get_color(): line.get_ydata().tolist() for line in ax.lines[-3:-1]}
    assert drawn == {colours["sex=1"]: [1, 0.7], colours["sex=2"]: [1, 0.8]}
    with pytest.raises(ValueError, match="same column"):
        cj.plot_expected(curves, expected.replace("sex=2", "arm=2"))
