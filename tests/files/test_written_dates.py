import pandas as pd
import pytest

from coxjax import DataError, read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(texts, order=None):
        pd.DataFrame({"n": 1, "x": texts}).to_csv(tmp_path / "dates.csv", index=False)
        return read_table(tmp_path / "dates.csv", date_order=order)["x"]

    return read


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%d %B %Y"),
        *("%b %d, %Y", "%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p", "%d%b%Y:%H:%M:%S"),
    ],
)
def test_dates_come_back(read, pattern):
    dates = pd.date_range("1999-12-01", periods=60, freq="150h" if "%M" in pattern else "7D")
    assert (read(list(dates.strftime(pattern))) == dates).all()


def test_order_zones_and_durations(read):
    assert read(["01/02/2020"], "dmy")[0] == pd.Timestamp("2020-02-01")
    assert read(["01/02/2020"], "mdy")[0] == pd.Timestamp("2020-01-02")
    assert read(["2020-01-01T00:00+05:30"])[0] == pd.Timestamp("2019-12-31 18:30Z")
    spans = read(["P1.5D", "1 days 12:00:00", "36:00:00", "1.5 days"])
    assert (spans == pd.Timedelta(hours=36)).all()
    assert read(["2020-01-20", "13/02/2020"])[1] == pd.Timestamp("2020-02-13")
    assert read(["a", "1.5", "10-19", "b", "c"]).tolist() == ["a", "1.5", "10-19", "b", "c"]


@pytest.mark.parametrize(
    ("texts", "order", "message"),
    [
        (["13/02/2020", "02/13/2020"], None, "day first in '13/02/2020' but the month first"),
        (["13/02/2020"], "mdy", "not a date when read month first"),
        (["2020-01-02", "13/02/2020", "2020-05-03"], "dmy", "swapped day and month"),
        (["2021-02-29"], None, "not a date"),
        (["2020-01-01", "2020-01-02", "unknown"], None, "'unknown' is not one"),
        (["2020-01-01 00:00Z", "2020-01-02 00:00"], None, "time zone"),
    ],
)
def test_refused(read, texts, order, message):
    with pytest.raises(DataError, match=message):
        read(texts, order)


@pytest.mark.parametrize(
    ("texts", "message"),
    [(["01/02/2020", "03/04/2020"], "ambiguous"), (["13/02/20"], "no century")],
)
def test_dates_with_two_readings_stay_text(read, texts, message):
    with pytest.warns(UserWarning, match=message):
        assert read(texts).tolist() == texts
