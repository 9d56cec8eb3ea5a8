"""Follow-up as dates, and factors that were probably not meant: in memory and in a scan."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import coxjax as cj
from coxjax._design import from_formula
from coxjax._streaming.design import scan_design

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROW = np.arange(24)
DAYS = 1.0 + ROW * 7 % 31
ENTRY = pd.Timestamp("2020-01-01") + pd.to_timedelta(ROW * 3, unit="D")
STAY = pd.to_timedelta(DAYS, unit="D")
DATA = pd.DataFrame(
    {"entry": ENTRY, "exit": ENTRY + STAY, "stay": STAY, "d": ROW % 2, "x": np.sin(ROW)}
)


def dates_as(convert):
    return DATA.assign(entry=convert(DATA.entry), exit=convert(DATA.exit))


@pytest.fixture(params=["memory", "scan"])
def design(request, tmp_path):
    """Gives the stop times and the notes."""

    def make(formula, data):
        if request.param == "memory":
            sample = from_formula(formula, data).sample
            return sample.stop, sample.notes
        paths = [tmp_path / "a.parquet", tmp_path / "b.parquet"]
        data[:12].to_parquet(paths[0])
        data[12:].to_parquet(paths[1])
        found = scan_design(formula, cj.scan_parquet(paths))
        return np.concatenate([chunk.stop for chunk in found.chunks()]), found.sample.notes

    return make


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        ("exit - entry", DAYS),
        ("stay", DAYS),
        ("(exit - entry + 1) / 7", (DAYS + 1) / 7),
        ("stay / 365.25", DAYS / 365.25),
        ("entry + stay - entry", DAYS),
        ("pmin(exit, entry + 10) - entry", np.minimum(DAYS, 10)),
        ('exit - "2020-01-01"', DAYS + ROW * 3),
        ("ifelse(d == 1, exit, entry) - entry", DAYS * (ROW % 2)),
        ("as.numeric(exit) - 18262", DAYS + ROW * 3),
    ],
)
def test_times_are_days(design, time, expected):
    stop, notes = design(f"Surv({time}, d) ~ x", DATA)
    assert_array_equal(stop, expected)
    assert "counted in days" in notes[0]


@pytest.mark.parametrize(
    "data",
    [
        dates_as(lambda dates: dates.dt.date),
        dates_as(lambda dates: dates.astype(str)),
        dates_as(lambda dates: dates.astype("M8[s]")),
        dates_as(lambda dates: dates.dt.tz_localize("Asia/Tokyo")),
        dates_as(lambda dates: dates + pd.Timedelta("7h 11min 0.3s")),
        pa.Table.from_pandas(DATA),
        pl.from_pandas(DATA),
        pl.from_pandas(dates_as(lambda dates: dates.dt.date)),
    ],
)
def test_every_way_to_hold_dates(data):
    assert_array_equal(from_formula("Surv(exit - entry, d) ~ x", data).sample.stop, DAYS)


def test_missing_dates_drop_rows(design):
    data = DATA.assign(exit=DATA.exit.where(ROW > 12))
    assert_array_equal(design("Surv(pmin(exit, exit) - entry, d) ~ x", data)[0], DAYS[13:])


def test_two_dates_are_the_calendar_and_say_so(design):
    with pytest.warns(UserWarning, match=re.escape("Surv(exit - entry, ...)")):
        stop, notes = design("Surv(entry, exit, d) ~ x", DATA)
    assert_array_equal(stop, 18262 + ROW * 3 + DAYS)
    assert "calendar" in notes[-1]
    assert_array_equal(design("Surv(as.numeric(entry), as.numeric(exit), d) ~ x", DATA)[0], stop)


def test_new_rows_and_comparisons():
    recipe = from_formula('Surv(exit - entry, d) ~ I(entry >= "2020-01-04")', DATA).recipe
    new = recipe.encode(dates_as(lambda dates: dates.astype(str))[:2], response=True)
    assert_array_equal(new.stop, DAYS[:2])
    assert_array_equal(new.x.rows(0, 2), [[0], [1]])
    assert not recipe.encode(DATA.assign(entry=None), response=True).complete.any()


@pytest.mark.parametrize(
    ("time", "data", "message"),
    [
        ("exit", DATA, "length of follow-up"),
        ("entry - exit", DATA, "negative"),
        ("x, exit", DATA, "Only one of"),
        ("exit + entry", DATA, "no meaning"),
        ("exit / 7", DATA, "no meaning"),
        ("exit - entry", DATA.assign(exit=DATA.exit.dt.tz_localize("UTC")), "time zone"),
        ("exit - entry", dates_as(lambda d: d.dt.strftime("%d/%m/%Y")), "order of day and month"),
        ("exit - entry", DATA.assign(exit="2020-02-30"), "cannot be read as dates"),
    ],
)
def test_refused(design, time, data, message):
    with pytest.raises(cj.DataError, match=message):
        design(f"Surv({time}, d) ~ x", data)


@pytest.mark.parametrize(
    "values",
    [
        [*map(str, ROW[1:]), "unknown"],
        ["1", "2", "3", "?"] * 6,
        [f"{i},5" for i in ROW],
        [f"{i} kg" for i in ROW],
        [f"${i}" for i in ROW],
        list(ENTRY.strftime("%d/%m/%Y")),
    ],
)
def test_measurements_do_not_become_factors(design, values):
    with pytest.raises(cj.DataError, match=re.escape("factor(g)")):
        design("Surv(stay, d) ~ g", DATA.assign(g=values))
    design("Surv(stay, d) ~ factor(g)", DATA.assign(g=values))


@pytest.mark.parametrize(
    ("right", "values", "message"),
    [
        ("g", ["a", "b"] * 11 + ["A", "b"], "'A' and 'a'"),
        ("factor(g)", ["a b"] * 12 + ["a\xa0b "] * 12, "case or spaces"),
        ("g", ["placebo", "drug"] * 11 + ["placebo.", "drug"], "'placebo' and 'placebo.'"),
        ('I(g == "a")', ["a", "b", "a ;"] * 8, "does not match 'a ;'"),
        ("g", ["a", "b", "#DIV/0!"] * 8, "missing value"),
        ("x + strata(g, d)", ["a"] * 12 + ["a "] * 12, "'a' and 'a '"),
        ('I(g == "a")', ["a", "b", "A"] * 8, "does not match 'A'"),
        ('I(g %in% c("a", "c"))', ["a", "b", " c"] * 8, "does not match ' c'"),
        ("g", ["1", "none", "some"] * 8, "mixes numbers"),
        ("g", ["a", "b", "N/A"] * 8, "missing value"),
        ("g", pd.Categorical([*map(str, ROW[1:]), "unknown"]), "looks like numbers"),
    ],
)
def test_doubts_are_pointed_out(design, right, values, message):
    with pytest.warns(UserWarning, match=message):
        design(f"Surv(stay, d) ~ {right}", DATA.assign(g=values))


@pytest.mark.parametrize(
    "values",
    [
        ["1", "2"] * 12,
        [f"{i}-{i + 4}" for i in ROW * 5],
        [f"S{i}" for i in ROW],
        ["+", "-"] * 12,
        ["A", "A+", "A-", "A*"] * 6,
        ["!", ":"] * 12,
    ],
)
def test_ordinary_levels_pass_in_silence(values):
    sample = from_formula("Surv(stay, d) ~ g", DATA.assign(g=values)).sample
    assert len(sample.names) == len(set(values)) - 1


def test_curves_and_clusters_are_checked_too():
    data = DATA.assign(g=["a", "A"] * 12)
    with pytest.warns(UserWarning, match="case or spaces"):
        cj.survfit("Surv(stay, d) ~ g", data)
    with pytest.warns(UserWarning, match="case or spaces"):
        from_formula("Surv(stay, d) ~ x", data, cluster="g")


PLAIN = DATA.assign(t=DAYS, t0=0.0, subject=ROW, s=ROW % 3)
MODEL = "Surv(t, d) ~ x"


@pytest.mark.parametrize(
    "call",
    [
        lambda name: cj.coxph(f"Surv({name}, d) ~ x", PLAIN),
        lambda name: cj.coxph(f"Surv(t, d) ~ log({name})", PLAIN),
        lambda name: cj.coxph(f"Surv(t, d) ~ tt({name} * t)", PLAIN.drop(columns="t").assign(t=1)),
        lambda name: cj.coxph(MODEL, PLAIN, weights=name),
        lambda name: cj.coxph(MODEL, PLAIN, cluster=name),
        lambda name: cj.survfit(f"Surv(t, d) ~ {name}", PLAIN),
        lambda name: cj.logrank(f"Surv(t, d) ~ s + strata({name})", PLAIN),
        lambda name: cj.coxph_by(MODEL, PLAIN, name),
        lambda name: cj.screen(MODEL, PLAIN, [name]),
        lambda name: cj.state_probabilities("Surv(t0, t, s) ~ 1", PLAIN, id=name),
        lambda name: cj.event_history(PLAIN, id=name, stop="t"),
    ],
)
def test_a_misspelt_column_gets_a_suggestion(call):
    with pytest.raises(ValueError, match="Did you mean `subject`"):
        call("Subjct")


@pytest.mark.parametrize(
    ("term", "values", "message"),
    [
        ("I(a == 1)", ["1", "0", "1.0", "?"], r"does not match '1\.0', '\?'"),
        ("I(a %in% c(1, 2))", pd.Categorical(["no", "yes"] * 2), "does not match 'no', 'yes'"),
        ("as.numeric(a)", pd.Categorical(["7", "14", "?", "7"]), "'14' becomes 1"),
        ("I(a - 20191231)", [20200101, 20200215, 20211130, 20200101], "look like dates"),
    ],
)
def test_numbers_that_are_not_what_they_seem(term, values, message):
    with pytest.warns(UserWarning, match=message):
        from_formula(f"Surv(t) ~ {term}", {"t": [1, 2, 3, 4], "a": values})


@pytest.mark.filterwarnings("error")
def test_plain_comparisons_and_differences_are_quiet():
    data = {
        "t": [1, 2, 3],
        "a": ["1", "2", "2"],
        "b": ["1", "2a", "3"],
        "c": [20200101, 20200177, 2e7],
    }
    from_formula(
        "Surv(t) ~ I(a == 1) + I(b == '1') + as.numeric(factor(a)) + I(c - 20191231)", data
    )


def test_ifelse_does_not_hide_a_stray_word():
    data = {"t": np.arange(12), "a": [*map(str, range(11)), "?"]}
    with pytest.raises(cj.DataError, match="looks like numbers"):
        cj.coxph("Surv(t) ~ ifelse(is.na(a), '0', a)", data)
