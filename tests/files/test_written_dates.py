import pandas as pd
import pytest

from coxjax import DataError
from coxjax._files.parsing import parse_dates


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%d %B %Y"),
        *("%b %d, %Y", "%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p", "%d%b%Y:%H:%M:%S"),
    ],
)
def test_dates_come_back(pattern):
    dates = pd.date_range("1999-12-01", periods=60, freq="150h" if "%M" in pattern else "7D")
    assert (parse_dates(list(dates.strftime(pattern)), "x") == dates).all()


def test_order_zones_and_durations():
    assert parse_dates(["01/02/2020"], "x", "dmy")[0] == pd.Timestamp("2020-02-01")
    assert parse_dates(["01/02/2020"], "x", "mdy")[0] == pd.Timestamp("2020-01-02")
    assert parse_dates(["2020-01-01T00:00+05:30"], "x")[0] == pd.Timestamp("2019-12-31 18:30Z")
    spans = parse_dates(["P1.5D", "1 days 12:00:00", "36:00:00", "1.5 days"], "x")
    assert (spans == pd.Timedelta(hours=36)).all()
    assert parse_dates(["2020-01-20", "13/02/2020"], "x")[1] == pd.Timestamp("2020-02-13")
    assert parse_dates(["a", "1.5", "10-19"], "x") is None


@pytest.mark.parametrize(
    ("texts", "order", "message"),
    [
        (["01/02/2020", "03/04/2020"], None, "ambiguous"),
        (["13/02/2020", "02/13/2020"], None, "day first in '13/02/2020' but the month first"),
        (["13/02/2020"], "mdy", "not a date when read month first"),
        (["2020-01-02", "13/02/2020", "2020-05-03"], "dmy", "swapped day and month"),
        (["2021-02-29"], None, "not a date"),
        (["13/02/20"], None, "no century"),
        (["2020-01-01", "2020-01-02", "unknown"], None, "'unknown' is not one"),
        (["2020-01-01 00:00Z", "2020-01-02 00:00"], None, "time zone"),
    ],
)
def test_refused(texts, order, message):
    with pytest.raises(DataError, match=message):
        parse_dates(texts, "x", order)
