"""A row per transition, and the check of histories: against R and small worked cases."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coxjax as cj

R = json.loads((Path(__file__).parents[1] / "reference" / "transitions.json").read_text())
ROLES = {"id": "id", "start": "start", "stop": "stop", "state": "state"}
MAP = {"initial": ["ill", "dead"], "ill": ["initial", "dead"]}


def history(*rows):
    return pd.DataFrame(rows, columns=[*ROLES, "now"][: len(rows[0])])


def spans(rows):
    return list(rows[["start", "stop", "event", "transition"]].itertuples(index=False, name=None))


def test_illness_death_against_r():
    d = cj.datasets.load("mgus2")
    ill, last = d["pstat"] == 1, np.where(d["death"] == 1, "death", "censor")
    onset = d["ptime"] - 0.5 * (ill & (d["ptime"] == d["futime"]))
    first = d.assign(start=0, stop=onset, state=np.where(ill, "pcm", last))
    d = pd.concat([d.assign(start=onset, stop=d["futime"], state=last)[ill], first])
    allowed = {"initial": ["pcm", "death"], "pcm": "death"}
    check = cj.check_history(d, **ROLES, transitions=allowed)
    assert check.ok
    assert check.transitions.values.tolist() == R["counts"]
    rows = cj.transition_rows(d, **ROLES, transitions=allowed)
    formula = "Surv(start, stop, event) ~ age:strata(transition)"
    fit = cj.coxph(formula, rows, cluster="id", ties="breslow")
    np.testing.assert_allclose([fit.coef, fit.se], [R["coef"], R["se"]], rtol=1e-6)


def test_competing_risks():
    data = {"time": [4, 2, 3], "cause": [2, 0, 1]}
    rows = cj.transition_rows(data, stop="time", state="cause", censored=0)
    assert rows["stop"].tolist() == [4, 4, 2, 2, 3, 3]
    assert rows["to_state"].tolist() == ["1", "2"] * 3
    assert rows["event"].tolist() == [0, 1, 0, 0, 1, 0]


def test_reset_clock_runs_on_through_a_split_row():
    d = history((1, 7, 9, "initial"), (1, 1, 4, "ill"), (1, 9, 10, "dead"), (1, 4, 7, "censor"))
    rows = cj.transition_rows(d, **ROLES, transitions=MAP, clock="reset")
    assert spans(rows) == [
        (0, 3, 1, "initial -> ill"), (0, 3, 0, "initial -> dead"),
        (0, 3, 0, "ill -> initial"), (0, 3, 0, "ill -> dead"),
        (3, 5, 1, "ill -> initial"), (3, 5, 0, "ill -> dead"),
        (0, 1, 0, "initial -> ill"), (0, 1, 1, "initial -> dead"),
    ]  # fmt: skip
    late = cj.transition_rows(d, **ROLES, transitions=MAP, clock="reset", origin=0)
    assert spans(late) == [(1, 4, *row[2:]) for row in spans(rows)[:2]] + spans(rows)[2:]
    for name in ("start", "stop"):
        d[name] = pd.Timestamp("2021-01-01") + pd.to_timedelta(d[name], "D")
    assert spans(cj.transition_rows(d, **ROLES, transitions=MAP, clock="reset")) == spans(rows)
    assert cj.transition_rows(d, **ROLES, origin="start")["stop"].unique().tolist() == [3, 6, 8, 9]
    assert cj.transition_rows(d, **ROLES)["stop"].max() == pd.Timestamp("2021-01-11")


@pytest.mark.parametrize("second", ["ill", "well"])
def test_initial_is_each_rows_state_or_the_first(second):
    d = history((1, 0, 2, "ill", "well"), (1, 2, 5, "dead", second), (2, 0, 3, "censor", "ill"))
    assert spans(cj.transition_rows(d, **ROLES, initial="now")) == [
        (0, 2, 1, "well -> ill"), (2, 5, 1, "ill -> dead"), (0, 3, 0, "ill -> dead"),
    ]  # fmt: skip


def test_a_gap_needs_each_rows_state():
    d = history((1, 0, 2, "ill", "well"), (1, 4, 5, "dead", "ill"), (2, 0, 3, "censor", "well"))
    with pytest.raises(cj.DataError, match="gap in row 1"):
        cj.transition_rows(d, **ROLES)
    rows = cj.transition_rows(d, **ROLES, initial="now", clock="reset")
    assert spans(rows)[1] == (2, 3, 1, "ill -> dead")
    with pytest.raises(cj.DataError, match="changes in a gap"):
        cj.transition_rows(d.assign(now="well"), **ROLES, initial="now", clock="reset")


def test_each_problem_is_found_in_any_row_order():
    d = history(
        (1, 0, 9, "censor", "initial"), (1, 2, 3, "censor", "initial"), (1, 5, 9, "ill", "initial"),
        (2, 0, 2, "ill", "initial"), (2, 3, 4, "ill", "ill"),
        (3, 0, 2, "dead", "initial"), (3, 2, 4, "censor", "dead"),
        (4, 0, 0, "censor", "initial"), (5, 3, 1, "censor", "initial"),
        (6, 0, 1, None, "initial"),
        (7, 0, 0.3, "censor", "initial"), (7, 0.1 + 0.2, 1, "dead", "ill"),
    )  # fmt: skip
    check = cj.check_history(
        d.sample(frac=1, random_state=1), **ROLES, initial="now", transitions=MAP
    )
    assert sorted(check.problems["problem"].items()) == [
        (1, "overlap"), (2, "overlap"), (4, "gap"), (4, "impossible"), (6, "after_end"),
        (7, "zero_length"), (8, "reversed"), (9, "missing"), (11, "jump"),
    ]  # fmt: skip
    assert (check.ok, check.n, check.n_subjects, check.counts["overlap"]) == (False, 12, 7, 2)
    assert "has no way out: row 6." in repr(pickle.loads(pickle.dumps(check)))


def test_strata_hold_separate_histories():
    d = cj.datasets.load("bladder").assign(start=0)
    assert cj.check_history(d, id="id").counts["overlap"] == 3 * 85
    assert cj.check_history(d, id="id", strata="enum").ok
    assert cj.check_history(d[:0], id="id", state="event", censored=0).ok


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"start": [0, 1, 0]}, {}, "row 1: such a row starts before"),
        ({"stop": [2, 2, 3]}, {}, "stops when it starts"),
        ({}, {"transitions": {"initial": "ill", "ill": "initial"}}, "not allowed"),
        ({}, {"transitions": {"well": "ill"}}, "no way out"),
        ({}, {"transitions": ["ill", "dead"]}, "pairs"),
        ({"state": [1, 2, 0]}, {}, "never 'censor'"),
        ({"state": "censor"}, {}, "No row ends"),
        ({"transition": 1}, {}, "`transition` already"),
        ({}, {"origin": "stop"}, "single origin"),
        ({}, {"names": {"event": "id"}}, "`id` already"),
        ({}, {"names": ("a", "b", "c")}, "must be a dict"),
        ({}, {"state": "id", "censored": None}, "different columns"),
        ({}, {"id": None}, "give id"),
    ],
)
def test_refusals(change, options, message):
    d = history((1, 0, 2, "ill"), (1, 2, 5, "dead"), (2, 0, 3, "censor")).assign(**change)
    with pytest.raises(ValueError, match=message):
        cj.transition_rows(d, **ROLES | options)
