"""Event histories against R's tmerge, printed results and a subject-by-subject reading."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import coxjax as cj
from coxjax._analyses.curves.running import order_by

R = json.loads((Path(__file__).parents[1] / "reference" / "merge.json").read_text())
SPANS, RECORDS = pd.DataFrame(R["spans"]), pd.DataFrame(R["records"])
CASES = {
    "carried": ("add_measurements", {}),
    "kept": ("add_measurements", {"missing": "keep"}),
    "initial": ("add_measurements", {"initial": -1}),
    "delayed": ("add_measurements", {"delay": 1.5}),
    "onset": ("add_onset", {}),
    "count": ("add_count", {}),
    "total": ("add_count", {"value": "x"}),
    "events": ("add_events", {}),
    "numbered": ("add_events", {"numbered": True}),
}
PEOPLE = pd.DataFrame({"id": ["b", "a"], "end": [8, 10], "dead": [False, True]})


def merged(case, spans=SPANS, records=RECORDS):
    method, options = CASES[case]
    history = cj.event_history(spans, id="id", start="a", stop="b")
    name = {"v": "x"} if method == "add_measurements" else "v"
    return getattr(history, method)(name, records, time="t", **options)


def people(**options):
    return cj.event_history(PEOPLE, id="id", stop="end", event="dead", **options)


@pytest.mark.parametrize("case", CASES)
def test_rows_and_report_equal_tmerge(case):
    history, expected = merged(case), pd.DataFrame(R[case]["rows"])
    if case == "total":  # R has no sum before the first record
        expected = expected.fillna(0)
    np.testing.assert_array_equal(history.table, expected)
    report = history.report.loc["v"]
    assert report.iloc[:8].tolist() == R[case]["report"][:8]
    assert report.drop("tied").sum() == len(RECORDS)
    assert (report["unknown_id"] > 0) and (report["missing"] > 0)


@pytest.mark.parametrize("case", ["count", "total", "events", "numbered"])
def test_order_unit_and_rounding_do_not_matter(case):
    spans = SPANS.assign(a=SPANS.a / 10, b=SPANS.b / 10).sample(frac=1, random_state=1)
    records = RECORDS.assign(t=RECORDS.t * 0.1).sample(frac=1, random_state=2)
    history, plain = merged(case, spans, records), merged(case)
    np.testing.assert_allclose(history.table * [1, 10, 10, 1], plain.table)
    assert_frame_equal(history.report, plain.report)


@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_dates_in_any_table_give_the_same_rows(zone, convert):
    zero = pd.Timestamp("2020-03-25", tz=zone)

    def dated(frame, *names):
        return convert(frame.assign(**{n: zero + pd.to_timedelta(frame[n], "D") for n in names}))

    history = merged("delayed", dated(SPANS, "a", "b"), dated(RECORDS, "t"))
    assert history.table.start.min() == zero + pd.Timedelta(days=SPANS.a.min())
    assert_frame_equal(history.since(zero).table, merged("delayed").table)


def test_cgd_from_the_raw_table():
    raw = cj.datasets.load("cgd0")
    history = cj.event_history(raw, id="id", stop="futime")
    rows = history.add_events("infected", raw, time=[f"etime{k}" for k in range(1, 8)]).table
    first = rows.drop_duplicates("id").groupby("treat").infected
    assert (len(rows), first.size().tolist(), first.sum().tolist()) == (203, [65, 63], [30, 14])
    assert rows.groupby("treat").infected.sum().tolist() == [56, 20]
    fit = cj.coxph("Surv(start, stop, infected) ~ treat", rows, cluster="id")
    found = [fit.coef.iloc[0], fit.model_cov.iloc[0, 0] ** 0.5, fit.se.iloc[0]]
    np.testing.assert_allclose(found, [-1.09528673526, 0.26101432053, 0.31193657708], rtol=1e-6)


def test_pbc_from_its_visits():
    visits = cj.datasets.load("pbcseq")
    subjects = visits.drop_duplicates("id")[["id", "futime", "status", "age"]]
    history = cj.event_history(subjects, id="id", stop="futime", event="status")
    rows = history.add_measurements(["bili", "protime", "albumin", "edema"], visits, time="day")
    terms = "age + log(bili) + log(protime) + log(albumin) + edema"
    fit = cj.coxph(f"Surv(start, stop, event == 2) ~ {terms}", rows.table)
    assert (fit.n, round(fit.tests.statistic["likelihood_ratio"])) == (1945, 474)
    assert fit.coef.round(3).tolist() == [0.046, 1.085, 2.848, -3.719, 0.806]
    assert fit.se.round(5).tolist() == [0.00891, 0.11112, 0.63166, 0.49528, 0.23270]


def test_stanford_heart_rows_from_dates():
    jasa = cj.datasets.load("jasa").assign(id=range(1, 104))
    entry, end, tx = (pd.to_datetime(jasa[n]) for n in ("accept.dt", "fu.date", "tx.date"))
    # The published rows count the day of acceptance, and put a transplant before a death that day.
    day = pd.Timedelta(days=1)
    jasa = jasa.assign(entry=entry - day, end=end, tx=tx.mask(tx == end, tx - day / 2))
    history = cj.event_history(jasa, id="id", start="entry", stop="end", event="fustat")
    rows = history.add_onset("new_heart", jasa, time="tx").since().table
    heart = cj.datasets.load("heart").astype({"transplant": int})
    assert len(rows) == 172
    np.testing.assert_array_equal(
        rows[["id", "start", "stop", "event", "new_heart"]],
        heart[["id", "start", "stop", "event", "transplant"]],
    )


def test_later_cuts_move_events_and_copy_covariates():
    records = pd.DataFrame({"who": ["a", "a", "b"], "t": [4, 4, 6], "kind": ["ill", "censor", "x"]})
    before = records.copy()
    history = people().add_events("state", records, id="who", time="t", value="kind")
    history = history.add_onset("seen", records, id="who", time="t").split([2, 9])
    assert history.table.to_dict("list") == {
        "id": ["a"] * 4 + ["b"] * 3,
        "start": [0, 2, 4, 9, 0, 2, 6],
        "stop": [2, 4, 9, 10, 2, 6, 8],
        "event": [False, False, False, True, False, False, False],
        "state": ["censor", "ill", "censor", "censor", "censor", "x", "censor"],
        "seen": [0, 0, 1, 1, 0, 0, 1],
        "period": [1, 2, 2, 3, 1, 2, 2],
    }
    assert history.table.event.dtype == bool
    assert_frame_equal(records, before)
    assert_frame_equal(pickle.loads(pickle.dumps(history)).table, history.table)


def test_update_keeps_the_baseline_and_its_levels():
    base = PEOPLE.assign(grade=pd.Categorical(["low", "high"], ["low", "high"]))
    visits = {"id": ["b"], "t": [3], "grade": ["extreme"]}
    history = cj.event_history(base, id="id", stop="end")
    grade = history.add_measurements("grade", visits, time="t", update=True).table.grade
    assert grade.tolist() == ["high", "low", "extreme"]
    assert grade.cat.categories.tolist() == ["low", "high", "extreme"]


@pytest.mark.parametrize("code", [lambda i: 7 * i, lambda i: i + 0.0, lambda i: f"s{i:02}"])
def test_the_type_of_the_ids_does_not_matter(code):
    spans, records = (frame.assign(id=frame.id.map(code)) for frame in (SPANS, RECORDS))
    history = merged("carried", spans, records.astype({"id": "category"}))
    assert_frame_equal(history.table.iloc[:, 1:], merged("carried").table.iloc[:, 1:])


def test_keys_too_wide_for_one_sort():
    rank, subject = np.random.default_rng(0).integers(4, size=(2, 50)) * 2**30
    np.testing.assert_array_equal(order_by(subject, rank), np.lexsort((rank, subject)))


@pytest.mark.parametrize("case", CASES)
def test_no_records(case):
    history = merged(case, records=RECORDS.iloc[:0])
    np.testing.assert_array_equal(history.table.iloc[:, :3], SPANS)
    assert history.table.v.nunique(dropna=False) == 1
    assert not history.report.to_numpy().any()


def test_the_table_is_a_copy_and_the_printout_tells_of_lost_events():
    history = people().add_events("<b>", {"id": ["a", "a", "b"], "t": [0, 5, 9]}, time="t")
    table = history.table
    table.loc[:, ["stop", "<b>"]] = -1
    assert history.table.stop.tolist() == [5, 10, 8]
    assert "<b> leaves out 2 events" in repr(history)
    assert "<b>" not in history._repr_html_()


@pytest.mark.parametrize(
    ("records", "options", "message"),
    [
        ({"id": [1], "t": [1]}, {}, "No value of `id`"),
        ({"id": ["a"], "t": pd.to_datetime(["2020-01-01"])}, {}, "`t` holds dates"),
        ({"id": ["a"], "t": ["2020-01-01"]}, {}, "pd.to_datetime"),
        ({"id": ["a"], "t": [np.inf]}, {}, "infinite in row 0"),
        ({"id": ["a"], "time": [1]}, {}, "no column `t`"),
        ({"id": ["a", "a"], "t": [1, 1], "k": [1, 2]}, {"value": "k"}, "different events"),
        ({"id": ["a"], "t": [1], "k": [1]}, {"value": "k", "censored": "no"}, "censored must"),
        ({"id": ["a"], "t": [1]}, {"name": "stop"}, "would replace"),
    ],
)
def test_bad_records(records, options, message):
    with pytest.raises(ValueError, match=message):
        people().add_events(**{"name": "v", "data": records, "time": "t", **options})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"id": ["a", "a"]}, "overlaps within `id` in rows 0, 1"),
        ({"id": ["a", None]}, "`id` is missing in row 1"),
        ({"end": [0, 1]}, "not after the start of follow-up in row 0"),
        ({"end": [1, np.nan]}, "`end` is missing in row 1"),
        ({"end": pd.to_datetime(["2020-01-01"] * 2)}, "start="),
        ({"dead": [1, 2]}, "censored="),
        ({"start": 0}, "column `start` already"),
    ],
)
def test_bad_follow_up(change, message):
    with pytest.raises(cj.DataError, match=message):
        cj.event_history(PEOPLE.assign(**change), id="id", stop="end", event="dead")


def test_a_column_cannot_be_the_origin_of_times_that_have_moved():
    history = cj.event_history(PEOPLE.assign(seen=2), id="id", stop="end")
    with pytest.raises(ValueError, match="new origin already"):
        history.since(1).since("seen")


def test_true_and_false_stay_so_beside_missing_values():
    rows = people().add_measurements("x", {"id": ["a"], "t": [3], "x": [True]}, time="t").table
    assert (rows.x.dtype, rows.x.isna().tolist()) == ("boolean", [True, False, True])
    with pytest.raises(ValueError, match="columns must"):
        people().add_measurements(None, PEOPLE, time="end")
