"""Recurrent-event layouts, against Therneau and Grambsch (2000) and a day-by-day construction."""

import numpy as np
import pandas as pd
import pytest

import coxjax as cj

ETIMES = [f"etime{k}" for k in range(1, 8)]
LAYOUTS = ["andersen-gill", "wlw", "total-time", "gap-time"]


def check_printed(rows, terms, coef, se, robust_se):
    """Each figure rounds to the book's."""
    fit = cj.coxph(f"Surv(start, stop, event) ~ {terms}", rows, cluster="id")
    for got, printed in [
        (fit.coef, coef),
        (np.diag(fit.model_cov) ** 0.5, se),
        (fit.se, robust_se),
    ]:
        for value, text in zip(got, printed.split(), strict=True):
            assert f"{value:.{len(text.partition('.')[2])}f}" == text


def cgd(layout):
    raw = cj.datasets.load("cgd0")
    return cj.recurrent_events(raw, id="id", time=ETIMES, stop="futime", layout=layout)


def test_cgd_counts():
    rows, want = cgd("andersen-gill"), cj.datasets.load("cgd")
    first = rows[rows["enum"] == 1].groupby("treat")["event"]
    assert (first.sum().tolist(), first.size().tolist()) == ([30, 14], [65, 63])
    assert rows.groupby("treat")["event"].sum().tolist() == [56, 20]
    assert (len(rows), len(cgd("wlw"))) == (203, 896)
    np.testing.assert_array_equal(
        rows[["id", "start", "stop", "event", "enum"]],
        want[["id", "tstart", "tstop", "status", "enum"]],
    )


@pytest.mark.parametrize(
    ("layout", "terms", "printed"),
    [
        ("andersen-gill", "treat", ("-1.10", "0.26", "0.31")),
        ("total-time", "treat + strata(enum)", ("-0.86", "0.28", "0.29")),
        ("gap-time", "treat + strata(enum)", ("-0.88", "0.28", "0.28")),
        ("wlw", "treat + strata(enum)", ("-1.34", "0.27", "0.36")),
    ],
)
def test_cgd_table_8_10(layout, terms, printed):
    check_printed(cgd(layout), terms, *printed)


BLADDER = {
    "andersen-gill": ("-0.4647 -0.0437 0.1750", "0.1997 0.0691 0.0471", "0.2656 0.0776 0.0630"),
    "wlw": ("-0.5848 -0.0516 0.2103", "0.2011 0.0697 0.0468", "0.3079 0.0946 0.0666"),
    "total-time": ("-0.33349 -0.00849 0.11962", "0.2162 0.0728 0.0533", "0.2048 0.0616 0.0514"),
}


@pytest.mark.parametrize("layout", BLADDER)
def test_bladder_section_8_5_4(layout):
    raw = cj.datasets.load("bladder1").query("treatment != 'pyridoxine'")
    subjects = raw.drop_duplicates("id", keep="last")[["id", "treatment", "size", "number", "stop"]]
    with pytest.warns(UserWarning, match="1 subject with no time at risk: `id` 1"):
        rows = cj.recurrent_events(
            subjects, raw[raw["status"] == 1], id="id", time="stop", stop="stop",
            layout=layout, max_events=4,
        )  # fmt: skip
    assert len(rows) == (340 if layout == "wlw" else 178)
    strata = "" if layout == "andersen-gill" else " + strata(enum)"
    check_printed(rows, "treatment + size + number" + strata, *BLADDER[layout])


def test_dnase_with_time_off_risk():
    raw = cj.datasets.load("rhDNase")
    raw["days"] = (pd.to_datetime(raw["end.dt"]) - pd.to_datetime(raw["entry.dt"])).dt.days
    with pytest.warns(UserWarning, match="541, 546"):
        rows = cj.recurrent_events(
            raw.drop_duplicates("id"), raw, id="id", time="ivstart", stop="days",
            resume="ivstop", recovery=6,
        )  # fmt: skip
    check_printed(rows, "I(fev / 10) + trt", "-0.18 -0.30", "0.023 0.11", "0.030 0.13")


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(8)
    subjects = pd.DataFrame({"id": rng.permutation(40), "entry": rng.integers(0, 6, 40)})
    subjects["exit"] = subjects["entry"] + rng.integers(0, 25, 40)
    events = pd.DataFrame({"id": rng.integers(0, 40, 160), "day": rng.integers(0, 30, 160)})
    events = events.drop_duplicates().assign(end=lambda d: d["day"] + rng.integers(0, 3, len(d)))
    away = pd.DataFrame({"id": rng.integers(0, 40, 40), "start": rng.integers(0, 30, 40)})
    return subjects, events, away.assign(stop=away["start"] + rng.integers(0, 4, 40))


def build(subjects, events, away, **options):
    with pytest.warns(UserWarning, match="no time at risk"):
        return cj.recurrent_events(
            subjects, events, id="id", time="day", start="entry", stop="exit", resume="end",
            off_risk=away, outside="drop", **options,
        )  # fmt: skip


def day_by_day(subjects, events, away, layout, cap):
    off = {(i, t) for i, a, b in [*events.values, *away.values] for t in range(a + 1, b + 1)}
    onsets = {(i, day) for i, day, _ in events.values}
    for i, entry, leave in subjects.values:
        k, zero = 1, {}
        for t in range(entry + 1, leave + 1):
            if (i, t) not in off and k <= cap:
                event = (i, t) in onsets
                shown = t - zero.setdefault(k, t - 1) if layout == "gap-time" else t
                for stratum in range(k, cap + 1) if layout == "wlw" else [k]:
                    yield i, stratum, shown, event and stratum == k
                k += event


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("cap", [1, 3, 9])
def test_each_day_at_risk(study, layout, cap):
    rows = build(*study, layout=layout, max_events=cap)
    days = [
        (row.id, row.enum, t, bool(row.event) and t == row.stop)
        for row in rows.itertuples()
        for t in range(int(row.start) + 1, int(row.stop) + 1)
    ]
    assert days == sorted(day_by_day(*study, layout, cap))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_dates_and_row_order(study, layout):
    zero = pd.Timestamp("2020-02-20")
    dated = [
        table.apply(lambda c: c if c.name == "id" else zero + pd.to_timedelta(c, "D"))[::-1]
        for table in study
    ]
    new, options = ["id", "start", "stop", "event", "enum"], {"layout": layout, "recovery": 1}
    want = build(*study, origin=0, **options)[new]
    pd.testing.assert_frame_equal(build(*dated, origin="2020-02-20", **options)[new], want)
    if layout != "gap-time":
        assert (build(*dated, **options)["stop"] == zero + pd.to_timedelta(want["stop"], "D")).all()


def test_rounding_makes_no_sliver():
    data = {"id": ["a"], "t": [0.1 + 0.2], "end": [0.3]}
    rows = cj.recurrent_events(data, id="id", time="t", stop="end", names={"event": "fall"})
    assert rows[["start", "stop", "fall"]].values.tolist() == [[0, 0.3, 1]]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_no_events_and_no_subjects(layout):
    data = pd.DataFrame({"id": [2, 1], "t": np.nan, "end": [3, 4]})
    for part, stops in [(data, [4, 3]), (data[:0], [])]:
        rows = cj.recurrent_events(part, id="id", time="t", stop="end", layout=layout)
        assert rows["stop"].tolist() == stops


@pytest.mark.parametrize(
    ("subjects", "events", "options", "message"),
    [
        ({}, {"t": [2, 11]}, {}, "after the end"),
        ({}, {"t": [0, 5]}, {}, "at or before the start"),
        ({}, {}, {"recovery": 3}, "off risk"),
        ({}, {"t": [2, 2]}, {"outside": "drop"}, "Two events"),
        ({}, {"id": ["1", "1"]}, {}, "no such subject"),
        ({}, {"r": [1, 6]}, {"resume": "r"}, "`r` is before `t` in row 0"),
        ({}, {"r": [3, None]}, {"resume": "r"}, "Only one of"),
        ({}, {"t": pd.to_datetime(["2020", "2021"])}, {}, "holds dates"),
        ({"id": [1, 1]}, {}, {}, "one row each"),
        ({"end": [10, -1]}, {}, {}, "before the start"),
        ({"event": [0, 1]}, {}, {}, "`event` already"),
        ({}, {}, {"max_events": 0}, "1 or more"),
        ({}, {}, {"layout": "pwp"}, "gap-time"),
        ({}, {}, {"layout": "wlw", "max_events": 10**13}, "Lower max_events"),
    ],
)
def test_refusals(subjects, events, options, message):
    subjects, events = (
        {"id": [1, 2], "end": [10, 8]} | subjects,
        {"id": [1, 1], "t": [2, 5]} | events,
    )
    with pytest.raises(ValueError, match=message):
        cj.recurrent_events(subjects, events, id="id", time="t", stop="end", **options)
