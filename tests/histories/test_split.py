"""Splitting follow-up, against R's survSplit and the fit of the unsplit rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coxjax as cj

DATED = pd.DataFrame({"born": ["2019-01-01"], "in": ["2019-12-22"], "out": ["2020-01-11"]})
DATED = DATED.apply(pd.to_datetime).assign(dead=1)


def test_equals_survsplit():
    reference = json.loads((Path(__file__).parents[1] / "reference" / "merge.json").read_text())
    expected = pd.DataFrame(reference["split"])[["tstart", "time", "status", "period"]]
    rows = cj.split_followup(cj.datasets.load("aml"), [30, 13, 13], stop="time", event="status")
    np.testing.assert_array_equal(rows[["start", "stop", "event", "period"]], expected)


def test_the_fit_does_not_change():
    lung = cj.datasets.load("lung").iloc[:100]
    lung = lung.assign(status=lung.status.mask(lung.index == 2))
    rows = cj.split_followup(lung, [180, 310], stop="time", event="status", censored=1)
    whole = cj.coxph("Surv(time, status) ~ age + sex", lung)
    split = cj.coxph("Surv(start, stop, event) ~ age + sex", rows)
    np.testing.assert_allclose([split.coef, split.se], [whole.coef, whole.se], rtol=1e-7)


def test_dates_and_origins():
    def split(cuts, **options):
        return cj.split_followup(DATED, cuts, start="in", stop="out", event="dead", **options)

    assert split("2020-01-01").stop.tolist() == [pd.Timestamp(2020, 1, 1), DATED.out[0]]
    assert split([5], origin="in").stop.tolist() == [5, 20]
    assert split([365], origin="born").start.tolist() == [355, 365]
    assert split([0], origin="2020-01-01").stop.tolist() == [0, 10]
    assert split([], names={"event": "died"}).died.tolist() == [1]
    with pytest.raises(cj.DataError, match="`cuts` holds numbers"):
        split([5])


def test_rounding_makes_no_sliver():
    rows = cj.split_followup({"t": [0.1 + 0.2], "d": [1]}, [0.3], stop="t", event="d")
    assert rows.to_numpy().tolist() == [[0, 0.1 + 0.2, 1, 1]]


def test_several_events_keep_their_names_and_types():
    data = pd.DataFrame({"t": [2], "a": pd.Categorical(["x"], ["no", "x"]), "b": ["y"]})
    rows = cj.split_followup(data, 1, stop="t", event=["a", "b"], censored="no", period=None)
    assert rows.to_numpy().tolist() == [[0, 1, "no", "no"], [1, 2, "x", "y"]]
    assert rows.a.dtype == data.a.dtype


def test_too_many_rows_are_refused():
    data = {"t": np.full(100_000, 1e6), "d": np.ones(100_000)}
    with pytest.raises(cj.DataError, match="fewer cuts"):
        cj.split_followup(data, np.arange(100_000), stop="t", event="d")


def test_a_misspelt_mark_of_censoring_is_refused():
    data = pd.DataFrame({"t": [2, 3], "s": ["alive", "dead"]})
    with pytest.raises(cj.DataError, match="Spell it as the column does"):
        cj.split_followup(data, 1, stop="t", event="s", censored="Alive")
    rows = cj.split_followup(data[1:], 1, stop="t", event="s", censored="alive")
    assert rows.event.tolist() == ["alive", "dead"]


def test_mixed_precisions_cannot_make_a_sliver():
    data = pd.DataFrame({"t": np.float32([0.1, 0.7]), "s": [1, 0]})
    with pytest.raises(cj.DataError, match="`t` is in single precision"):
        cj.split_followup(data, 0.1, stop="t", event="s")
    for cuts in (np.float32([0.1]), 0.5):
        assert len(cj.split_followup(data, cuts, stop="t", event="s")) == 3
