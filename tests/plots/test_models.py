"""The forest plot, and Kaplan-Meier against a model."""

import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from tests.knobs import set_limits
from tests.plots.drawn import height, legend_texts, risk_table, step_lines


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_forest_shows_the_summary(lung_fit):
    labels = {"sex": "Female"}
    ax = lung_fit.plot_forest(level=0.9, names=["sex", "age"], labels=labels)
    summary = lung_fit.summary(0.9).loc[["sex", "age"]]
    ends = np.array(ax.collections[0].get_segments())
    np.testing.assert_allclose(ends[..., 0], summary[["lower", "upper"]])
    points = next(line for line in ax.lines if line.get_marker() == "s")
    np.testing.assert_allclose(points.get_xdata(), summary.hazard_ratio)
    assert list(points.get_ydata()) == list(ends[:, 0, 1]) == list(ax.get_yticks())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Female", "age"]
    assert ax.get_xscale() == "log" and ax.yaxis_inverted()
    # The lower limit for age would read 1.00 at two decimals.
    assert texts(ax)[:3] == ["0.58 (0.44–0.76)", "1.011 (0.996–1.027)", "HR (90% CI)"]
    with pytest.raises(ValueError, match="'Sex', which.* coefficients are: age, sex"):
        lung_fit.plot_forest(names=["Sex"])


def test_forest_gives_no_interval_where_there_is_none(lung):
    lung["spared"] = (lung.status == 1) & (lung.time > 700)
    with pytest.warns(cj.ConvergenceWarning):
        fit = cj.coxph("Surv(time, status) ~ sex + I(2 * sex) + spared + I(age / 1e5)", lung)
    ax = fit.plot_forest()
    assert texts(ax)[1:3] == texts(fit.plot_forest(figures=False)) == ["redundant", "tends to 0"]
    assert [segment[0, 1] for segment in ax.collections[0].get_segments()] == [0, 3]
    arrows = [(x.get_marker(), *x.get_ydata()) for x in ax.lines if x.get_marker() in "<>"]
    assert ("<", 2) in arrows and (">", 3) in arrows
    assert 0.3 < ax.get_xlim()[0] < 1 < ax.get_xlim()[1] < 2


def test_model_curve_is_the_weighted_mean_of_the_rows_curves(veteran):
    veteran["w"] = np.random.default_rng(1).uniform(0.5, 2, len(veteran))
    veteran["f"] = 1 + np.arange(len(veteran)) % 3
    veteran.loc[3, "karno"] = np.nan
    options = {"weights": "w", "frequencies": "f"}
    fit = cj.coxph("Surv(time, status) ~ karno + offset(age/50) + strata(trt)", veteran, **options)
    ax, used, times = fit.plot_survival("prior"), veteran.dropna(), [1, 30, 100, 250, 400]
    lines = step_lines(ax)
    for k, (_, rows) in enumerate(used.groupby("prior")):
        each = fit.survfit(rows).at(times).survival.to_numpy().reshape(len(rows), -1)
        mean = np.average(each, axis=0, weights=rows.w * rows.f)
        np.testing.assert_allclose(height(lines[2 + k], times), mean, rtol=1e-10)
        observed = cj.survfit("Surv(time, status) ~ 1", rows, **options).at(times).survival
        np.testing.assert_allclose(height(lines[k], times), observed, rtol=1e-10)
        assert lines[2 + k].get_xdata()[-1] == rows.time.max()
    assert legend_texts(ax) == ["prior=0", "prior=10", "Kaplan-Meier", "Cox model"]


def test_many_rows_and_times_change_the_mean_by_less_than_a_millionth(lung_fit, monkeypatch):
    _, exact = step_lines(lung_fit.plot_survival())
    set_limits(
        monkeypatch, unbinned_rows=0, most_mean_times=40, fewest_mean_times=40, mean_cells=1000
    )
    _, quick = step_lines(lung_fit.plot_survival())
    times = quick.get_xdata()[1:-1]  # without the two ends of follow-up
    assert len(times) <= 40 and times[-1] == exact.get_xdata()[-2]
    assert 0 < np.abs(height(quick, times) - height(exact, times)).max() < 6e-7


def test_model_curve_stops_where_a_stratum_is_no_longer_followed(lung):
    short = (lung.sex == 2) & (lung.time > 200)
    lung.loc[short, ["time", "status"]] = 200, 1
    ax = cj.coxph("Surv(time, status) ~ age + strata(sex)", lung).plot_survival()
    assert list(np.isnan(height(step_lines(ax)[1], [200, 210]))) == [False, True]
    assert risk_table(ax)[0] == ["228"]


def test_array_fits_take_a_group_per_row(lung):
    fit = cj.coxph_arrays(lung[["age"]], lung.time, lung.status)
    ax = fit.plot_survival(pd.qcut(lung.age, 2), kind="log-log", labels=["young", "old"])
    assert legend_texts(ax)[:2] == ["young", "old"]
    assert all(line.get_xdata()[0] > 0 for line in step_lines(ax))


def test_refusals(lung_fit, lung):
    with pytest.raises(ValueError, match="at most 8 groups"):
        lung_fit.plot_survival("age")
    fit = cj.coxph("Surv(start, time, status) ~ age", lung.assign(start=1))
    with pytest.raises(ValueError, match=r"\(start, stop\] rows"):
        fit.plot_survival("sex")


@pytest.mark.parametrize(
    "curve", ["ns(age, 3)", "poly(age, 2)", "pspline(age, df = 3)", "age + I(age^2)"]
)
def test_forest_gives_a_curve_one_row_with_its_joint_test(curve):
    fit = cj.coxph(f"Surv(time, status) ~ {curve} + sex", cj.datasets.load("lung"))
    ax = fit.plot_forest()
    assert [label.get_text() for label in ax.get_yticklabels()] == [curve, "sex"]
    assert len(ax.collections[0].get_segments()) == 1 and texts(ax)[0] == "a curve: no one ratio"
    if not curve.startswith("pspline"):
        assert texts(ax)[3] == f"{fit.wald_test(list(fit.coef.index[:-1])).p:.2f}"
        assert "describe a curve together" in " ".join(str(fit).split())
    with pytest.warns(UserWarning, match="only a part of a curve"):
        assert len(fit.plot_forest(names=fit.coef.index[:1]).collections[0].get_segments()) == 1


def test_forest_keeps_the_slopes_of_a_broken_line():
    formula = "Surv(time, status) ~ pmin(age, 60) + pmax(age, 60)"
    ax = cj.coxph(formula, cj.datasets.load("lung")).plot_forest()
    assert len(ax.collections[0].get_segments()) == 2


@pytest.mark.parametrize("option", ["weights", "frequencies"])
def test_only_weighted_numbers_at_risk_are_called_so(option):
    lung = cj.datasets.load("lung")
    curves = cj.survfit("Surv(time, status) ~ 1", lung, **{option: "sex"})
    fit = cj.coxph("Surv(time, status) ~ 1", lung, **{option: "sex"})
    for ax in (curves.plot(), fit.plot_survival(), fit.survfit().plot(at_risk=True)):
        heading = ax.artists[0].parts()[0].get_text()
        assert heading == ("Weighted number at risk" if option == "weights" else "Number at risk")
    for shown in (curves, fit.survfit()):
        assert ("at risk are weighted" in str(shown)) == (option == "weights")


def test_a_stratum_s_own_slope_is_drawn_from_its_own_events():
    lung = cj.datasets.load("lung")
    lung["state"] = np.where(lung["status"] == 1, "censor", np.where(lung["sex"] == 1, "a", "b"))
    for together, alone in (
        (
            cj.coxph("Surv(time, status) ~ age:strata(sex)", lung),
            cj.coxph("Surv(time, status) ~ age", lung.query("sex == 2")),
        ),
        (
            cj.coxph_states("Surv(time, state) ~ age", lung),
            cj.coxph("Surv(time, state == 'b') ~ age", lung),
        ),
    ):
        got, want = (x.ph_test("identity").plot(x.coef.index[-1]) for x in (together, alone))
        close = np.testing.assert_allclose
        close(got.lines[1].get_xydata(), want.lines[1].get_xydata(), atol=1e-6)
        close(got.collections[0].get_offsets(), want.collections[0].get_offsets(), atol=1e-6)
        close(*(ax.collections[1].get_paths()[0].vertices for ax in (got, want)), atol=1e-6)
