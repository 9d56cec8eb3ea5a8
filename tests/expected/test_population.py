import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import coxjax as cj

R = json.loads((Path(__file__).parents[1] / "reference" / "expected.json").read_text())
US = cj.datasets.rate_table("us")
from_life_table = cj.RateTable.from_life_table


@pytest.fixture(scope="module")
def cohort():
    d = cj.datasets.load("mgus2").query("id % 5 == 0")
    january = pd.to_datetime((d["dxyr"] + 20 * (d["id"] % 2)).astype(str) + "-01-01")
    return pd.DataFrame(
        {
            "age": 365 * d["age"] + 7 * d["id"] % 365,
            "sex": np.where(d["sex"] == "M", "male", "female"),
            "year": january + pd.to_timedelta(d["id"] % 365, unit="D"),
            "seen": 30.4 * d["futime"],
        }
    )


def curve(data, times, method="ederer", table=US, **options):
    followup = None if method == "ederer" else "seen"
    out = cj.expected_survival(data, table, times, method=method, followup=followup, **options)
    return out["survival"].to_numpy()


def events(data, table=US, **options):
    return cj.expected_events(data, table, followup="seen", **options)


def test_printed_man_of_45():
    """Therneau and Grambsch, section 10.1."""
    entry = pd.Timestamp("1967-07-04")
    man = {"age": [entry - pd.Timestamp("1922-03-10")], "year": [entry]}
    got = curve(man, [1461, 2922], match={"sex": "male"})
    assert_allclose(got, [0.97102, 0.93325], atol=5e-6)


@pytest.mark.parametrize("method", ["ederer", "hakulinen", "conditional"])
def test_curves_match_r_whatever_the_order_and_other_times(cohort, method):
    assert_allclose(curve(cohort, R["times"], method, by="sex"), R[method], rtol=1e-10)
    times = [*R["times"][::-1], 0, *range(5, 7000, 50)]
    dense = curve(cohort.sample(frac=1, random_state=1), times, method, by="sex").reshape(2, -1)
    assert_allclose(dense[:, 4::-1].ravel(), R[method], rtol=1e-10)
    assert (dense[:, 5] == 1).all()


def test_events_match_r(cohort):
    got = events(cohort)
    assert_allclose(got, R["events"], rtol=1e-11)
    assert got.index.equals(cohort.index)


def test_many_subjects_equal_few_repeated(cohort):
    many = pd.concat([cohort] * 125)
    assert_allclose(events(many), R["events"] * 125, rtol=1e-11)
    assert_allclose(curve(many, 400, "hakulinen"), curve(cohort, 400, "hakulinen"), rtol=1e-12)


@pytest.mark.parametrize("top", [0.3, 45.0])
def test_followed_curves_equal_their_definitions(top):
    rng = np.random.default_rng(3)
    life = pd.DataFrame({"age": np.arange(0, 100, 2), "mx": rng.uniform(0, top, 50)})
    table = from_life_table(life, rate="mx")
    d = pd.DataFrame({"age": rng.uniform(0, 3e4, 40), "seen": rng.uniform(0, 2000, 40)})
    grid = np.append(0, np.sort(d["seen"]))
    ages = (d["age"].to_numpy() + grid[:, None]) / 365.25
    total = np.interp(ages, np.arange(0, 101, 2), np.append(0, 2 * life["mx"].cumsum()))
    hazard, followed = total - total[0], d["seen"].to_numpy() >= grid[1:, None]
    steps = (np.diff(hazard, axis=0) * followed).sum(1) / followed.sum(1)
    assert_allclose(curve(d, grid[1:], "conditional", table), np.exp(-steps.cumsum()), rtol=1e-9)
    ratio = (np.exp(-hazard[1:]) * followed).sum(1) / (np.exp(-hazard[:-1]) * followed).sum(1)
    assert_allclose(curve(d, grid[1:], "hakulinen", table), ratio.cumprod(), rtol=1e-9)


def test_hakulinen_when_only_the_doomed_remain():
    life = {"age": [0, 0], "kind": ["a", "b"], "mx": [0, 36.525]}
    table = from_life_table(life, rate="mx", by="kind")
    d = {"age": [9000, 9000], "kind": ["a", "b"], "seen": [9000, 9010]}
    got = curve(d, [8999, 9001, 9002], "hakulinen", table)
    assert_allclose(got, 0.5 * np.exp([0, -0.1, -0.2]))


@pytest.mark.parametrize("method", ["hakulinen", "conditional"])
def test_no_curve_once_nobody_is_followed(cohort, method):
    last = cohort["seen"].max()
    assert np.isnan(curve(cohort, [last, last + 1], method)).tolist() == [False, True]
    assert_allclose(curve(cohort.assign(seen=0), [0, 1], method), [1, np.nan])


def test_missing_values(cohort):
    d = cohort.reset_index(drop=True)
    for row, name in enumerate(d):
        d[name] = d[name].mask(d.index == row)
    assert_allclose(events(d), [np.nan] * 4 + R["events"][4:], rtol=1e-11)
    out = cj.expected_survival(d, US, 900, method="conditional", followup="seen")
    assert out.attrs["n_dropped"] == 4
    assert_allclose(out["survival"], curve(d[4:], 900, "conditional"))


def test_other_frames_dates_and_durations(cohort):
    plain = cohort.assign(year=cohort["year"].dt.date)
    zoned = cohort.assign(year=cohort["year"].dt.tz_localize("Asia/Tokyo"))
    spans = cohort.assign(seen=pd.to_timedelta(cohort["seen"], unit="D"))
    for frame in (plain, zoned, spans):
        for data in (frame, pl.from_pandas(frame), pa.Table.from_pandas(frame)):
            assert_allclose(events(data), R["events"], rtol=1e-11)
    assert curve(cohort, pd.Timedelta(days=100)) == curve(cohort, 100)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": lambda d: d["age"] / 365.25}, "`age` looks like age in years"),
        ({"age": lambda d: (d["age"] // 365).mask(d.index == 4, 999)}, "age in years"),
        ({"age": lambda d: d["age"] * 24}, "over 150 years"),
        ({"age": -1}, "`age` is negative"),
        ({"seen": np.inf}, "`seen` is negative or infinite"),
        ({"year": 1990}, "`year` must hold the date"),
        ({"year": "1990-01-01"}, "pd.to_datetime"),
        ({"sex": "M"}, "'M' in rows 4, .*'male', 'female'"),
        ({"sex": 1}, "`sex` holds 1"),
    ],
)
def test_bad_columns(cohort, change, message):
    with pytest.raises(cj.DataError, match=message):
        events(cohort.assign(**change))


def test_infants_and_early_entries(cohort):
    first = US.table.query("sex == 'male' and age == 0 and year == 1940")["rate"].item()
    born = pd.DataFrame({"age": [0], "sex": "male", "year": pd.Timestamp("1940-06-01"), "seen": 9})
    assert_allclose(events(born), 9 * first / 365.25)
    assert_allclose(events(born.assign(age=pd.Timedelta(days=20))), 9 * first / 365.25)
    with pytest.warns(UserWarning, match="before 1940"):
        assert_allclose(events(born.assign(year=pd.Timestamp("1930-01-01"))), 9 * first / 365.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hakulinen"}, "potential follow-up"),
        ({"followup": "seen"}, "takes no followup"),
        ({"match": {"race": "sex"}}, "match names 'race'"),
        ({"times": [-1]}, "days since entry"),
        ({"times": []}, "one time or a list"),
        ({"reference": "us"}, "must be a rate table"),
    ],
)
def test_bad_options(cohort, options, message):
    with pytest.raises(ValueError, match=message):
        cj.expected_survival(cohort, **{"reference": US, "times": 10} | options)


def test_own_table_equals_the_bundled_one(cohort):
    life = US.table.sample(frac=1, random_state=0).assign(qx=lambda t: -np.expm1(-t["rate"]))
    for column in ({"rate": "rate"}, {"probability": "qx"}):
        table = pickle.loads(pickle.dumps(from_life_table(life, year="year", by="sex", **column)))
        assert_allclose(events(cohort, table), R["events"], rtol=1e-11)
    assert "sex: female, male" in repr(table)


@pytest.mark.parametrize(("when", "days"), [("january", 31), ("birthday", 91)])
def test_when_the_year_changes(when, days):
    life = {"age": [0, 0], "year": [2001, 2002], "mx": [0.36525, 0]}
    table = from_life_table(life, rate="mx", year="year", year_changes=when)
    entry = pd.Timestamp("2001-12-01")
    d = {"age": [entry - pd.Timestamp("1950-03-02")], "year": [entry], "seen": [500]}
    assert_allclose(events(d, table), days / 1000)


def test_abridged_table():
    life = {"age": [0, 1, 5], "qx": [0.1, 0.2, 0.3]}
    with pytest.raises(cj.DataError, match="span="):
        from_life_table(life, probability="qx")
    for span, want in (("interval", 0.9 * 0.8), ("year", 0.9 * 0.8**4)):
        table = from_life_table(life, probability="qx", span=span)
        assert_allclose(curve({"age": [0]}, 5 * 365.25, table=table), want)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(index=1), "no row for sex='f', age=61"),
        (lambda t: t.drop(index=3), "no row for sex='m', age=61"),
        (lambda t: t.assign(sex="f"), "The same sex and age recur"),
        (lambda t: t.assign(qx=12.5), "not a probability"),
        (lambda t: t.assign(qx=1.0), "closing age"),
        (lambda t: t.assign(qx=np.nan), "`qx` is missing"),
        (lambda t: t.assign(age=t["age"] * 365), "ages are in years"),
        (lambda t: t, "below 60 years"),
    ],
)
def test_bad_life_tables(change, message):
    life = pd.DataFrame({"sex": list("ffmm"), "age": [60, 61] * 2, "qx": 0.01})
    with pytest.raises(cj.DataError, match=message):
        table = from_life_table(change(life), probability="qx", by="sex")
        curve({"age": [9000], "sex": ["f"]}, 1, table=table)


def test_a_curve_for_each_subject(cohort):
    got = curve(cohort, 2000, by=np.arange(len(cohort)))
    assert_allclose(got, np.exp(-events(cohort.assign(seen=2000))))
    assert curve(cohort, 0) == 1
