"""Which rows are used, which inputs are taken, and which are refused."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from coxjax import DataError, coxph
from coxjax._design import from_arrays, from_formula

MODEL = "Surv(time, status) ~ age + arm"


def dense(sample):
    return sample.x.rows(0, sample.x.shape[0])


@pytest.mark.parametrize("argument", ["weights", "frequencies"])
def test_a_zero_count_is_an_absent_row(frame, argument):
    formula = "Surv(time, status) ~ poly(age, 2) + arm + dose + strata(site)"
    absent = from_formula(formula, frame.drop(index=[11, 13]), **{argument: [1, 2, 1, 3]}).sample
    frame.loc[13, ["time", "status", "age"]] = [-1, 7, np.inf]
    got = from_formula(formula, frame, **{argument: [1, 0, 2, 0, 1, 3]}).sample
    assert (got.names, got.n_dropped) == (absent.names, 0)
    assert getattr(got, argument).tolist() == [1, 2, 1, 3]
    assert got.index.equals(absent.index)
    np.testing.assert_array_equal(dense(got), dense(absent))


def test_knots_come_from_the_rows_used(frame):
    formula = "Surv(time, status) ~ ns(age, 2) + scale(age) + dose"
    got, complete = (from_formula(formula, d).sample for d in (frame, frame.dropna()))
    np.testing.assert_array_equal(dense(got), dense(complete))


def test_levels_are_numbered_before_rows_are_dropped(frame):
    right = "as.numeric(factor(arm)) + factor(arm, labels = c('A', 'B', 'C')) + dose"
    got = from_formula(f"Surv(time) ~ {right}", frame.drop(index=13)).sample
    assert dense(got)[:, :2].tolist() == [[2, 0], [3, 1], [2, 0], [3, 1]]


def test_status_one_two(frame):
    got = from_formula(MODEL, frame.assign(status=frame.status + 1)).sample
    np.testing.assert_array_equal(got.event, frame.status)
    assert "1/2" in got.notes[0]
    assert from_formula(MODEL, frame.assign(status=1)).sample.event.all()
    with pytest.raises(DataError, match="no events"):
        coxph("Surv(time, status) ~ dose", frame.assign(status=[1, 2, 1, 1, 1, 1]))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"status": 0}, {}, "no events"),
        ({"status": [0, 1, 2, 0, 1, 2]}, {}, "`status == 2`"),
        ({"status": list("adadad")}, {}, '`status == "d"`'),
        ({"time": [1, 2, -3, 4, 5, 6]}, {}, "negative in row 12"),
        ({"time": [1, 2, 3, 4, 5, np.inf]}, {}, "infinite in row 15"),
        ({"time": 2**53 + np.arange(6)}, {}, "2^53"),
        ({"time": pd.date_range("2020", periods=6)}, {}, "Surv(time - entry, event)"),
        ({"age": pd.date_range("2020", periods=6, tz="UTC")}, {}, "dates"),
        ({"age": [1, np.nan, -np.inf, 4, 5, 6]}, {}, "`age` is infinite in row 12"),
        ({"age": [1, "two", 3, 4, 5, 6]}, {}, "only numbers or only text"),
        ({"age": 1j}, {}, "complex"),
        ({"age": np.nan}, {}, "Every row has a missing value: `age`"),
        ({"age": [1, 2, None, 4, 5, 6]}, {"missing": "raise"}, "`age` in row 12"),
        ({"w": [1, -1, 1, 1, 1, 1]}, {"weights": "w"}, "`w` is -1.0 in row 11"),
        ({"w": 1.5}, {"frequencies": "w"}, "whole numbers"),
        ({"w": 0}, {"weights": "w"}, "0 in every row"),
        ({}, {"cluster": [1, 2]}, "2 values"),
        ({}, {"weights": pd.Series(1.0, index=range(15, 9, -1))}, "another order"),
    ],
)
def test_refused(frame, change, options, message):
    with pytest.raises(DataError, match=re.escape(message)):
        coxph(MODEL, frame.assign(**change), **options)


def test_stop_must_follow_start(frame):
    with pytest.raises(DataError, match="rows 11, 13"):
        coxph("Surv(entry, time, status) ~ age", frame.assign(entry=3))


def test_repeated_column_names_matter_only_when_used(frame):
    doubled = pd.concat([frame, frame[["dose"]]], axis=1)
    assert from_formula(MODEL, doubled).sample.names == ("age", "armb", "armc")
    with pytest.raises(DataError, match="2 columns are named `dose`"):
        coxph("Surv(time, status) ~ dose", doubled)


def test_numbers_read_as_text_are_refused():
    data = {"t": range(20), "x": [str(i / 2) for i in range(19)] + ["n/a"]}
    with pytest.raises(DataError, match="looks like numbers, apart from 'n/a'"):
        coxph("Surv(t) ~ x", data)


def arrow(frame):
    return pytest.importorskip("pyarrow").Table.from_pandas(frame)


def polars(frame):
    return pytest.importorskip("polars").DataFrame(frame.to_dict("list"))


CONVERSIONS = {
    "nullable": lambda d: d.convert_dtypes(),
    "object": lambda d: d.astype(object),
    "narrow": lambda d: d.astype({"time": "uint8", "dose": "float32", "site": "int8"}),
    "decimal": lambda d: d.assign(dose=[Decimal(v) for v in d.dose]),
    "sparse": lambda d: d.astype({"dose": "Sparse[float]"}),
    "category": lambda d: d.astype({"arm": "category", "site": "category", "status": bool}),
    "dict": lambda d: d.to_dict("list"),
    "masked": lambda d: {**d, "dose": np.ma.array(d.dose.fillna(9), mask=d.dose.isna())},
    "arrow": arrow,
    "arrow-backed": lambda d: arrow(d).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow dictionary": lambda d: arrow(d.astype({"arm": "category"})),
    "arrow views": lambda d: {**d, "arm": arrow(d)["arm"].cast("string_view")},
    "polars NaN": polars,
    "polars null": lambda d: polars(d).fill_nan(None).cast({"dose": int}),
}


@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_every_container_gives_the_same_sample(frame, convert):
    formula = "Surv(time, status) ~ dose * arm + strata(site)"
    expected, got = (from_formula(formula, d).sample for d in (frame, convert(frame)))
    assert (got.names, got.n_dropped) == (expected.names, 1)
    np.testing.assert_array_equal(dense(got), dense(expected))
    np.testing.assert_array_equal(got.stop, expected.stop)
    np.testing.assert_array_equal(got.event, expected.event)
    np.testing.assert_array_equal(got.strata.codes, expected.strata.codes)


def test_declared_level_order_is_kept(frame):
    order = ["unused", "c", "a", "b"]
    enum = polars(frame).cast({"arm": pytest.importorskip("polars").Enum(order)})
    for data in (frame.assign(arm=pd.Categorical(frame.arm, order)), enum):
        assert from_formula(MODEL, data).sample.names == ("age", "arma", "armb")


@pytest.mark.parametrize("last", [None, 2**60])
def test_huge_identifiers_stay_distinct(frame, last):
    ids = pd.array([2**60 + i for i in range(5)] + [last], dtype="Int64")
    assert len(from_formula(MODEL, frame, cluster=ids).sample.cluster.labels) == 5


def test_several_strata_cross_with_the_first_slowest(frame):
    strata = from_formula("Surv(time) ~ strata(site) + strata(arm)", frame).sample.strata
    assert list(strata.labels) == [f"site={s}, arm={a}" for s, a in ("1a", "1c", "2a", "2b")]
    assert strata.codes.tolist() == [3, 2, 1, 0, 3, 1]


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_later_changes_to_the_input_change_nothing(frame):
    design = from_formula("Surv(time, status) ~ dose + offset(age)", frame, weights="age")
    frame.loc[10, ["time", "age"]] = 99.0
    frame.sort_values("time", inplace=True)
    frame["site"] = 0
    sample, groups = design.sample, design.source.groups("site", "by")
    assert (sample.stop[0], sample.offset[0], sample.weights[0]) == (5, 50, 50)
    assert groups.labels[groups.codes].tolist() == [2, 1, 1, 2, 1]


def test_source_groups_need_values_only_in_the_rows_used(frame):
    source = from_formula("Surv(time, status) ~ dose", frame).source
    assert source.groups(["y", None, "x", "x", "y", "x"], "by").codes.tolist() == [1, 0, 0, 1, 0]
    with pytest.raises(DataError, match="`by` is missing or infinite in row 10"):
        source.groups([None, 1, 1, 2, 2, 2], "by")


@pytest.mark.parametrize("as_x", [pd.DataFrame.to_numpy, pd.DataFrame.copy])
def test_arrays_equal_the_formula(frame, as_x):
    formula = "Surv(time - 9, time, status) ~ age + dose + strata(arm) + offset(site)"
    expected = from_formula(formula, frame, weights=[1, 1, 0, 2, 1, 1]).sample
    got = from_arrays(
        as_x(frame[["age", "dose"]]),
        frame.time,
        frame.status,
        start=frame.time - 9,
        strata=frame.arm,
        offset=frame.site,
        weights=[1, 1, 0, 2, 1, 1],
        names=["age", "dose"],
    ).sample
    assert (got.names, got.terms, got.n_dropped) == (expected.names, expected.terms, 1)
    np.testing.assert_array_equal(dense(got), dense(expected))
    for field in ("start", "stop", "event", "offset", "weights", "index"):
        np.testing.assert_array_equal(getattr(got, field), getattr(expected, field))


def test_a_matrix_is_checked_but_not_copied():
    x = np.arange(12.0).reshape(4, 3)
    sample = from_arrays(x, [1, 2, 3, 4], [1, 0, 1, 1]).sample
    assert sample.names == ("x0", "x1", "x2")
    assert np.shares_memory(sample.x.rows(1, 3), x)
    x[2, 1] = np.inf
    with pytest.raises(DataError, match="`x1` is infinite in row 2"):
        from_arrays(x, [1, 2, 3, 4], [1, 0, 1, 1])
    with pytest.raises(DataError, match="array of text"):
        from_arrays(x.astype(str), [1, 2, 3, 4], [1, 0, 1, 1])
