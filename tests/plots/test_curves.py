"""Plots of curves show the curves' numbers."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import coxjax as cj
from tests.plots.drawn import height, legend_texts, risk_table, step_lines

SCALES = {
    "survival": lambda table: table.survival,
    "events": lambda table: 1 - table.survival,
    "cumhaz": lambda table: table.cumhaz,
    "log-log": lambda table: np.log(-np.log(table.survival)),
}


@pytest.mark.parametrize("kind", SCALES)
def test_lines_are_the_curves(by_sex, kind):
    ax = by_sex.plot(kind=kind)
    for line, (_, table) in zip(step_lines(ax), by_sex.table.groupby("curve"), strict=True):
        np.testing.assert_allclose(height(line, table.time), SCALES[kind](table))
        assert line.get_xdata()[-1] == table.time.max()
    assert legend_texts(ax) == ["sex=1", "sex=2"]
    assert ax.get_xscale() == ("log" if kind == "log-log" else "linear")


def test_bands_and_marks(by_sex, lung):
    ax = by_sex.plot()
    table = by_sex.table.query("curve == 'sex=1'")
    (band,) = ax.collections[0].get_paths()
    middle = table.time.rolling(2).mean().to_numpy()[1:]
    for limit, inward in ((table.lower, 1e-6), (table.upper, -1e-6)):
        edge = limit.to_numpy()[:-1]
        assert band.contains_points(np.column_stack([middle, edge + inward])).all()
        assert not band.contains_points(np.column_stack([middle, edge - inward])).any()
    marks = next(line for line in ax.lines if line.get_marker() == "|")
    assert set(marks.get_xdata()) == set(lung.query("sex == 1 and status == 1").time)
    np.testing.assert_allclose(marks.get_ydata(), height(step_lines(ax)[0], marks.get_xdata()))
    bare = by_sex.plot(bands=False, marks=False, at_risk=False, legend=False)
    assert (len(bare.lines), len(bare.collections), len(bare.artists)) == (2, 0, 0)
    assert bare.get_legend() is None


def test_hazard_is_the_smoothed_hazard(by_sex):
    ax = by_sex.plot(kind="hazard", bandwidth=150)
    expected = by_sex.smoothed_hazard(bandwidth=150).query("curve == 'sex=2'")
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), expected[["time", "hazard"]])


def test_numbers_at_risk_follow_the_ticks(by_sex, lung):
    def counted(times):
        return {t: [str(n) for n in (lung.time >= t).groupby(lung.sex).sum()] for t in times}

    ax = by_sex.plot(ticks=[0, 310, 730])
    assert risk_table(ax) == counted([0, 310, 730])
    ax.set(xticks=[0, 100, 200, 900], xlim=(50, 300))
    assert risk_table(ax) == counted([100, 200])
    ax.set_xticks(np.arange(50, 300, 2))
    assert 5 < len(crowded := risk_table(ax)) < 30
    assert crowded == counted(crowded)


def test_delayed_entry_begins_at_the_first_entry():
    data = {"a": [60, 60, 62, 65], "b": [64, 70, 68, 72], "e": [1, 0, 1, 0]}
    ax = cj.survfit("Surv(a, b, e) ~ 1", data).plot(ticks=[60, 62, 63, 66, 72])
    assert ax.get_xlim()[0] == step_lines(ax)[0].get_xdata()[0] == 60
    assert risk_table(ax) == {60: ["2"], 62: ["2"], 63: ["3"], 66: ["3"], 72: ["1"]}


def test_long_curves_are_thinned_within_what_can_be_seen():
    rng = np.random.default_rng(0)
    data = {"t": rng.exponential(size=50_000), "e": rng.random(50_000) < 0.7}
    curves = cj.survfit("Surv(t, e) ~ 1", data)
    table, (line, marks) = curves.table, curves.plot(marks=True).lines
    assert len(line.get_xdata()) < 8000 and len(marks.get_xdata()) < 600
    np.testing.assert_allclose(height(line, table.time), table.survival, atol=5e-4)


def test_eight_curves_differ_without_colour(veteran):
    lines = step_lines(cj.survfit("Surv(time, status) ~ celltype + trt", veteran).plot())
    assert len({line.get_color() for line in lines}) == 8
    assert len({str(line._unscaled_dash_pattern) for line in lines}) == 8


def test_a_crowd_is_one_collection(lung_fit, lung):
    curves = lung_fit.survfit(lung.iloc[:200])  # one row is incomplete
    ax = curves.plot()
    (crowd,) = ax.collections
    assert len(crowd.get_paths()) == 200
    last = crowd.get_paths()[-1].vertices[-2, 1]
    assert last == pytest.approx(curves.table.survival.iloc[-2])
    assert ax.get_legend().get_title().get_text() == "5 of 200 curves"
    with pytest.raises(ValueError, match="at most 12 curves"):
        curves.plot(bands=True)


def test_model_curves_go_over_observed_ones_without_marks_or_counts(by_sex, lung_fit, lung):
    ax = by_sex.plot()
    before, counts = len(ax.lines), risk_table(ax)
    assert lung_fit.survfit(lung.iloc[[0]]).plot(ax, labels=["model"]) is ax
    assert len(ax.lines) == before + 1 and risk_table(ax) == counts
    assert legend_texts(ax) == ["sex=1", "sex=2", "model"]
    assert len({line.get_color() for line in step_lines(ax)}) == 3


@pytest.mark.parametrize("kind", ["survival", "cumhaz", "hazard"])
def test_degenerate_curves_draw(kind):
    data = pd.DataFrame({"t": [0, 1, 2, 3, 3], "e": [1, 1, 1, 0, 0], "g": list("abbcc")})
    ax = cj.survfit("Surv(t, e) ~ g", data).plot(kind=kind)
    ax.figure.canvas.draw()
    assert np.isfinite([*ax.get_xlim(), *ax.get_ylim()]).all() and len(legend_texts(ax)) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "km"}, "kind must be"),
        ({"labels": ["one"]}, "one entry per curve"),
        ({"colors": ["red", "reddish"]}, "not a matplotlib colour"),
        ({"bandwidth": 10}, "only to kind='hazard'"),
        ({"kind": "hazard", "bandwidth": 0}, "positive"),
        ({"kind": "hazard", "marks": True}, "no censoring marks"),
        ({"kind": "log-log", "ticks": [0, 10]}, "positive"),
        ({"ax": "left"}, "one matplotlib Axes"),
    ],
)
def test_bad_options_leave_no_figure(by_sex, options, message):
    with pytest.raises(ValueError, match=message):
        by_sex.plot(**options)
    assert not pyplot.get_fignums()
