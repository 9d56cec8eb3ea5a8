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
