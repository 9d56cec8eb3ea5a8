"""The forest plot, and Kaplan-Meier against a model."""

import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from coxjax._curves import agreement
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
    model = lung_fit._model
    exact = agreement.compare(model, None, 0.95)
    limits = {"_EXACT_ROWS": 0, "_MAX_TIMES": 40, "_MIN_TIMES": 40, "_CHUNK_CELLS": 1000}
    for name, value in limits.items():
        monkeypatch.setattr(agreement, name, value)
    quick = agreement.compare(model, None, 0.95)
    assert len(quick.time) <= 40 and quick.time[-1] == exact.time[-1]
    expected = exact.predicted[:, np.isin(exact.time, quick.time)]
    assert 0 < np.abs(quick.predicted - expected).max() < 6e-7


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
