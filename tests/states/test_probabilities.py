"""Aalen-Johansen curves against R, Kaplan-Meier, and derivatives of a plain implementation."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import coxjax as cj
from tests import knobs

R = json.loads((Path(__file__).parents[1] / "reference" / "states.json").read_text())
LONG = "Surv(start, stop, state) ~ 1"
TIMES = [0.5, 3, 5, 8, 12, 40]


@pytest.fixture(scope="module")
def mgus():
    d = cj.datasets.load("mgus2")
    ill, last = d["pstat"] == 1, np.where(d["death"] == 1, "death", "censor")
    d["w"] = 0.4 + d["id"] % 5 / 3
    stop = d["ptime"] - 0.5 * (ill & (d["ptime"] == d["futime"]))
    first = d.assign(start=0.0, stop=stop, state=np.where(ill, "pcm", last))
    second = d.assign(start=stop, stop=d["futime"], state=last)[ill]
    return first, pd.concat([first, second], ignore_index=True)


def histories(seed, n=25):
    """Late entry, ties, returns, two starting states and weights that change between rows."""
    rng, rows = np.random.default_rng(seed), []
    for who in range(n):
        now, state = rng.integers(3) * (who > 9), rng.choice(["a", "b"])
        for _ in range(rng.integers(1, 6)):
            stop, to = now + rng.integers(1, 5), rng.choice(["a", "b", "b", "c", "censor"])
            rows.append((who, who % 4, now, stop, state, to, rng.uniform(0.5, 2)))
            now, state = stop, state if to == "censor" else to
            if state == "c":
                break
    return pd.DataFrame(rows, columns=["id", "site", "start", "stop", "was", "state", "w"])


def plain(d, w):
    """Probabilities at TIMES and the time in each state up to 9.5, for weights of any type."""
    start, stop = d["start"].to_numpy(), d["stop"].to_numpy()
    was = d["was"].to_numpy(str)[:, None] == np.array(["a", "b", "c"])
    to = d["state"].to_numpy(str)[:, None] == np.array(["a", "b", "c"])
    to = np.where(to.any(axis=1)[:, None], to, was)
    first = stop[(to != was).any(axis=1)].min()
    p = (w * (start < first) * (stop >= first)) @ was
    path = [p / p.sum()]
    for t in range(1, 41):
        risk = was.T * w * (start < t) * (stop >= t)
        flow = risk @ np.where((stop == t)[:, None], to, was)
        flow += np.diag(risk.sum(axis=1) == 0)
        path.append(path[-1] @ (flow / flow.sum(axis=1)[:, None]))
    path = np.array(path)
    return np.append(path[np.array(TIMES, int)], path[:9].sum(axis=0) + path[9] / 2)


def estimates(curves):
    area = curves.time_in_state(9.5)
    return np.vstack([curves.at(TIMES)[["probability", "se"]], area[["mean", "se"]]])


@pytest.mark.parametrize("case", R)
def test_matches_r(mgus, case):
    if case == "competing":
        curves = cj.state_probabilities("Surv(stop, state) ~ sex", mgus[0])
    else:
        weights = "w" if case == "weighted" else None
        formula = "Surv(start, stop, state) ~ sex"
        curves = cj.state_probabilities(formula, mgus[1], id="id", weights=weights)
    got = curves.at([12, 60, 120.5, 240, 360])
    inside = got["probability"] > 0
    for name in ("probability", "se", "lower", "upper"):
        assert_allclose(got[name][inside], np.array(R[case][name], float)[inside], rtol=1e-8)
    if case == "weighted":  # R counts rows here, whatever their weights
        followed = mgus[1].query("sex == 'F' and start < 12 <= stop")
        assert_allclose(got["n_risk"][:3].sum(), followed["w"].sum())
    else:
        assert_allclose(got["n_risk"], R[case]["n_risk"])
    assert_allclose(curves.time_in_state(240)["mean"], np.reshape(R[case]["mean"], (3, 2)).T.flat)


@pytest.mark.parametrize(("seed", "unit"), [(0, "id"), (1, "id"), (2, "site"), (3, "site")])
def test_errors_are_derivatives_in_the_weights(seed, unit, monkeypatch):
    knobs.set_limits(monkeypatch, variance_block=130)
    d = histories(seed).sample(frac=1, random_state=0)
    w = d["w"].to_numpy()
    moved = [w * (1 + 1e-20j * (d[unit] == u).to_numpy()) for u in d[unit].unique()]
    se = np.linalg.norm([plain(d, x).imag * 1e20 for x in moved], axis=0)
    curves = cj.state_probabilities(LONG, d, id="id", initial="was", weights="w", cluster=unit)
    assert_allclose(estimates(curves), np.column_stack([plain(d, w), se]), atol=1e-10)


def test_one_cause_with_late_entry_is_kaplan_meier(lung):
    d = lung.assign(start=lung["time"] * (lung["age"] % 3) / 4, stop=lung["time"])
    got = cj.state_probabilities(LONG, d.assign(state=d["status"]), censored=1)
    want = cj.survfit("Surv(start, stop, status) ~ 1", d)
    assert got.states == ["initial", 2]
    table = got.table[::2].rename(columns={"probability": "survival"})
    names = ["time", "n_risk", "n_censor", "survival", "se", "lower", "upper"]
    assert_allclose(table[names], want.table[names])
    assert_allclose(got.table["n_event"][1::2], want.table["n_event"])
    assert_allclose(
        got.time_in_state(500)[["mean", "se"]][:1], want.restricted_mean(500).iloc[:, 1:]
    )


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "site"}])
def test_frequencies_are_repeated_rows(options):
    d = histories(4, 60).assign(f=lambda d: d.index % 4)
    counted = cj.state_probabilities(LONG, d, initial="was", frequencies="f", **options)
    repeated = cj.state_probabilities(LONG, d.loc[d.index.repeat(d["f"])], initial="was", **options)
    assert_allclose(estimates(counted), estimates(repeated), atol=1e-12)


def test_greenwood_is_the_jackknife_without_late_entry():
    d = histories(5, 60).drop_duplicates("id")
    fits = [
        cj.state_probabilities("Surv(stop, state) ~ 1", d, initial="was", robust=robust)
        for robust in (False, True)
    ]
    assert_allclose(*map(estimates, fits), atol=1e-12)


def test_splitting_rows_units_and_a_baseline_state_change_nothing():
    d = histories(6)
    want = cj.state_probabilities(LONG, d, id="id", initial="was").table
    d["was"] = d.groupby("id")["was"].transform("first")
    cut = pd.concat(
        [d.assign(stop=d["start"] + 0.5, state="censor"), d.assign(start=d["start"] + 0.5)]
    )
    got = cj.state_probabilities(
        "Surv(start * 0.1, stop / 10, state) ~ 1", cut, id="id", initial="was"
    )
    pd.testing.assert_frame_equal(got.table, want.assign(time=want["time"] / 10))


def small(**changes):
    state = ["ill", "dead", "censor", "dead"]
    d = {"id": [1, 1, 2, 3], "start": [0, 2, 0, 0], "stop": [2, 5, 6, 4], "state": state}
    return d | changes


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"start": [0, 1, 0, 0]}, {}, "must not overlap.*row 1"),
        ({"start": [0, 3, 0, 0]}, {}, "gap in row 1"),
        ({"state": [None, "dead", "censor", "dead"]}, {}, "missing in row 0"),
        ({"state": ["ill", "dead", "Censored", "dead"]}, {}, "censored='Censored'"),
        ({"state": [1, 2, 0, 2]}, {}, "censored=0"),
        ({}, {"initial": ["well", "dead", "well", "well"]}, "disagrees.*row 1"),
        ({}, {"initial": ["censor"] * 4}, "cannot be a state"),
        ({}, {"frequencies": [1, 1, 2, 1]}, "twice at once"),
    ],
)
def test_doubtful_histories_are_refused(changes, options, message):
    with pytest.raises(cj.DataError, match=message):
        cj.state_probabilities(LONG, small(**changes), id="id", **options)


def test_gaps_need_states_and_dropped_rows_still_move():
    d = small(start=[0, 3, 0, 0], was=["well", "ill", "well", "well"], x=[None, "u", "u", "u"])
    gap = cj.state_probabilities(LONG, d, id="id", initial="was")
    assert_allclose(gap.at(4)["probability"], [1 / 3] * 3)
    dropped = cj.state_probabilities("Surv(start, stop, state) ~ x", small(x=d["x"]), id="id")
    assert dropped.at(3)["n_risk"].tolist() == [2, 0, 1]


def test_warnings_and_limits(monkeypatch):
    with pytest.warns(UserWarning, match="Pass `id`"):
        cj.state_probabilities(LONG, small())
    with pytest.warns(UserWarning, match="no row is taken as censored"):
        cj.state_probabilities(LONG, small(state=["a", "b", "lost", "b"]), id="id")
    with pytest.warns(UserWarning, match="leave it at time 2"):
        cj.state_probabilities(LONG, small(start=[0, 3, 3, 3]))
    with pytest.warns(UserWarning, match="weights span"):
        cj.state_probabilities(LONG, small(), id="id", weights=[1, 1, 1e6, 1])
    with pytest.raises(cj.DataError, match="61 states"):
        cj.state_probabilities("Surv(t, t) ~ 1", {"t": np.arange(61)}, censored=0)
    knobs.set_limits(monkeypatch, estimate_cells=20)
    with pytest.raises(cj.DataError, match="Round the times"):
        cj.state_probabilities(LONG, small(), id="id")


@pytest.mark.parametrize("robust", [False, True])
def test_no_events(robust):
    curves = cj.state_probabilities("Surv(stop, state) ~ id", small(), robust=robust)
    assert curves.at(9).query("curve == 'id=2'")["probability"].tolist() == [1, 0, 0]
    assert curves.time_in_state(9)["mean"].tolist()[3:6] == [9, 0, 0]


def test_result_prints_pickles_and_plots(mgus):
    curves = cj.state_probabilities("Surv(stop, state) ~ sex", mgus[0])
    copy = pickle.loads(pickle.dumps(curves))
    assert "pcm" in repr(curves) and repr(copy) == repr(curves)
    pd.testing.assert_frame_equal(copy.time_in_state(100), curves.time_in_state(100))
    lines = {line.get_label(): line for line in curves.plot().lines}
    assert len(lines) == 4
    assert lines["pcm, sex=M"].get_ydata()[-1] == curves.table["probability"].iloc[-1]
    stack = curves.plot(kind="stacked", curves="sex=F")
    assert [text.get_text() for text in stack.get_legend().texts] == ["initial", "pcm", "death"]
    pyplot.close("all")
    for options in ({"kind": "stacked"}, {"states": "cured"}):
        with pytest.raises(ValueError, match="'sex=F'|'pcm'"):
            curves.plot(**options)


@pytest.mark.parametrize("weight", [0, np.nan])
def test_a_move_that_is_left_out_does_not_change_the_next_state(weight):
    rows = pd.DataFrame(
        {
            "id": [1, 1, 2, 2, 3],
            "a": [0, 2, 0, 1, 0],
            "b": [2, 5, 1, 6, 7],
            "to": ["ill", "dead", "ill", "censor", "censor"],
            "own": ["well", "ill", "well", "ill", "well"],
            "first": "well",
            "w": [weight, 1, 1, 1, 1],
        }
    )
    formula, options = "Surv(a, b, to) ~ 1", {"id": "id", "weights": "w"}
    for initial in (None, "first"):
        with pytest.raises(cj.DataError, match="later rows"):
            cj.state_probabilities(formula, rows, initial=initial, **options)
    curves = cj.state_probabilities(formula, rows, initial="own", **options)
    assert curves.at(5)["probability"].tolist() == [0.25, 0.25, 0.5]
    if weight == 0:
        rows.loc[0, "to"] = "censor"
        curves = cj.state_probabilities(formula, rows, **options)
        assert curves.at(5)["probability"].tolist() == [0.25, 0.25, 0.5]
