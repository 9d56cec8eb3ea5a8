"""The units of a person-years table's time scales."""

import pandas as pd
import pytest

import coxjax as cj

COHORT = pd.DataFrame({"age": [59 * 365.25, 70 * 365.25], "time": [3.0, 2.0]})


@pytest.mark.parametrize("unit", ["weeks", "months", "years"])
def test_ages_in_days_are_refused_beside_a_longer_unit(unit):
    with pytest.raises(cj.DataError, match="over 150 years"):
        cj.person_years(COHORT, followup="time", unit=unit, cuts={"age": [60, 70]})


def test_breaks_may_be_durations():
    data, year = COHORT.assign(age=[59, 70]), pd.Timedelta(days=365.25)
    options = {"followup": "time", "unit": "years"}
    got = cj.person_years(data, periods=2 * year, cuts={"age": [60 * year]}, **options)
    assert got.equals(cj.person_years(data, periods=2, cuts={"age": [60]}, **options))
    assert got["person_years"].tolist() == pytest.approx([1, 3, 1])


US = cj.datasets.rate_table("us")
ADULTS = COHORT.assign(sex="male", year=pd.Timestamp("1990-01-01"), days=[900, 40])


@pytest.mark.parametrize(
    ("ask", "said"),
    [
        (lambda: cj.expected_survival(ADULTS, US, [1, 5, 10]), "`times` is read in days"),
        (lambda: cj.expected_survival(ADULTS, US, [12, 36, 60]), "`times` is read in days"),
        (lambda: cj.expected_events(ADULTS, US, followup="time"), "`time` is read in days"),
        (lambda: cj.expected_events(ADULTS, US, followup=[9e7, 4e6]), "over 150 years"),
        (lambda: cj.expected_survival(ADULTS.assign(age=[708, 840]), US, 365), "in months"),
        (lambda: cj.person_years(ADULTS, followup="time", reference=US), "unit='years'"),
        (lambda: cj.person_years(ADULTS, followup="days", periods=[1], reference=US), "`periods`"),
        (lambda: cj.person_years(ADULTS, followup="days", unit="years", reference=US), "150 years"),
    ],
)
def test_other_units_beside_a_rate_table_warn(ask, said):
    with pytest.warns(UserWarning, match=said):
        ask()


@pytest.mark.filterwarnings("error")
def test_days_durations_and_named_units_do_not_warn():
    five = cj.expected_survival(ADULTS, US, pd.Timedelta(days=5))["survival"].item()
    assert five > cj.expected_survival(ADULTS, US, [30, 90])["survival"].max()
    years = cj.person_years(ADULTS, followup="time", unit="years", reference=US)["expected"].item()
    days = cj.expected_events(ADULTS, US, followup=ADULTS["time"] * 365.25).sum()
    assert years == pytest.approx(days)
