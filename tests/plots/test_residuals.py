"""The residual plots show the right numbers, under every way of counting rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import coxjax as cj
from coxjax._analyses.checking.residuals import lowess

R = json.loads((Path(__file__).parents[1] / "reference" / "diagnose.json").read_text())
MODEL = "Surv(time, status) ~ age + sex"


@pytest.fixture(scope="module")
def lung():
    return cj.datasets.load("lung").rename(index="p{}".format)


@pytest.fixture(scope="module")
def fit(lung):
    return cj.coxph(MODEL, lung)


def smooth(ax):
    return ax.lines[0].get_xydata()


def steps(ax):
    head, tail = (line.get_xydata() for line in ax.lines[:2])
    return np.vstack([head, tail[1:]])[1:]


def names(ax):
    return [text.get_text() for text in ax.texts]


def test_smooth_is_lowess_without_robust_steps(lung):
    ax = cj.coxph("Surv(time, status) ~ sex", lung).plot_martingale("age", span=0.5)
    assert_allclose(smooth(ax).T, [R["lowess"]["x"], R["lowess"]["y"]], atol=1e-7)


def test_cox_snell_with_late_entry_and_strata_matches_r():
    model = "Surv(start, stop, event) ~ age + transplant + strata(surgery)"
    ax = cj.coxph(model, cj.datasets.load("heart"), ties="breslow").plot_cox_snell()
    assert_allclose(steps(ax).T, [R["cox_snell"]["x"], R["cox_snell"]["y"]], atol=1e-7)


def test_splitting_rows_changes_nothing(lung):
    whole = lung.head(120).assign(start=0.0, id=range(120), event=lambda d: d["status"] == 2)
    late = whole["time"] > 180
    pieces = pd.concat(
        [whole[~late], whole[late].assign(time=180, event=False), whole[late].assign(start=180)]
    )
    a = cj.coxph("Surv(time, event) ~ age + sex", whole)
    b = cj.coxph("Surv(start, time, event) ~ age + sex", pieces)
    assert_allclose(steps(b.plot_cox_snell()), steps(a.plot_cox_snell()), atol=1e-8)
    assert_allclose(
        smooth(b.plot_martingale("age", by="id")), smooth(a.plot_martingale("age")), atol=1e-8
    )
    assert names(b.plot_dfbeta(by="id")) == [name[1:] for name in names(a.plot_dfbeta())]
    with pytest.raises(cj.DataError, match="varies within `id`"):
        b.plot_martingale("time", by="id")


@pytest.mark.parametrize(("option", "ties"), [("frequencies", "efron"), ("weights", "breslow")])
def test_counts_act_as_repeated_rows(lung, option, ties):
    rows = lung.head(80).assign(count=np.arange(80) % 3 + 1)
    counted = cj.coxph(MODEL, rows, ties=ties, **{option: "count"})
    repeated = cj.coxph(MODEL, rows.loc[rows.index.repeat(rows["count"])], ties=ties)
    for against in ("wt.loss", "ph.ecog"):
        lines = [smooth(each.plot_martingale(against)) for each in (counted, repeated)]
        assert_allclose(*lines, atol=1e-8)
    assert_allclose(steps(counted.plot_cox_snell()), steps(repeated.plot_cox_snell()), atol=1e-8)


def test_any_covariate_will_do(lung, fit):
    ax = fit.plot_martingale("meal.cal", log=True)
    assert ax.get_xlabel() == "meal.cal (missing in 47 rows)"
    given = smooth(fit.plot_martingale(np.log(lung["meal.cal"].to_numpy(float))))
    assert_allclose(smooth(ax), np.column_stack([np.exp(given[:, 0]), given[:, 1]]))
    group = pd.Series(np.where(lung["age"] > 60, "$old$", "young"), lung.index)
    ax = fit.plot_martingale(group)
    assert_allclose(smooth(ax)[:, 1], fit.residuals().groupby(group).mean())
    assert ax.get_xticklabels()[0].get_text() == r"\$old\$"


def test_extremes_are_named_by_the_index(fit):
    assert names(fit.plot_deviance()) == [*fit.residuals("deviance").abs().nlargest(3).index]
    ax = fit.plot_dfbeta("age", kind="dfbeta", against="age", extremes=5)
    pulls = fit.residuals("dfbeta")["age"]
    assert names(ax) == [*pulls.abs().nlargest(5).index]
    assert_allclose(ax.collections[0].get_offsets()[:, 1], pulls)
    worst = fit.residuals("dfbetas").abs().max(axis=1).idxmax()
    assert names(fit.plot_dfbeta(extremes=1)) == [worst]


def test_matched_sets_have_no_cox_snell_plot():
    rows = {"case": [1, 0, 0] * 4, "set": np.arange(12) // 3, "x": np.sin(np.arange(12))}
    with pytest.raises(ValueError, match="Matched sets"):
        cj.clogit("case ~ x + strata(set)", rows).plot_cox_snell()


def test_smooth_of_many_rows_and_of_a_heap():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=20_000)
    at, line = lowess(x, 2 - 3 * x, rng.uniform(1, 2, len(x)), 0.3)
    assert_allclose(line, 2 - 3 * at, atol=1e-8)
    dose = np.append(np.zeros(1800), rng.uniform(0, 1, 200))
    assert np.abs(lowess(dose, rng.normal(size=2000), np.ones(2000), 2 / 3)[1]).max() < 0.5


def test_a_crowd_is_pooled_but_keeps_its_outliers():
    x, y = np.random.default_rng(0).normal(size=(2, 100_000))
    x[7] = 9
    fit = cj.coxph("Surv(time) ~ x", {"time": np.exp(y), "x": x})
    drawn = fit.plot_deviance("x").collections[0].get_offsets()
    assert len(drawn) < 20_000
    assert drawn[:, 0].max() == 9


def test_overview_has_a_row_per_term_and_explains_what_it_omits(lung):
    fit = cj.coxph("Surv(time, status) ~ log(age) + factor(ph.ecog)", lung)
    panels = np.reshape(fit.plot_checks().axes, (3, 3))
    assert_allclose(smooth(panels[1, 0]), smooth(fit.plot_martingale("log(age)")))
    assert names(panels[2, 2]) == names(fit.plot_dfbeta("factor(ph.ecog)"))
    with pytest.warns(cj.ConvergenceWarning):
        figure = cj.coxph("Surv(time, status) ~ ph.ecog", lung, max_iter=1).plot_checks()
    assert len(figure.axes) == 4
    assert "has not converged" in figure.get_supxlabel().replace("\n", " ")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.plot_martingale("agee"), "Did you mean `age`"),
        (lambda fit: fit.plot_martingale([1, 2]), "has 2 values"),
        (lambda fit: fit.plot_martingale(np.full(228, np.inf)), "infinite in rows 'p0'"),
        (lambda fit: fit.plot_martingale("wt.loss", log=True), "positive"),
        (lambda fit: fit.plot_martingale("age", span=0), "span"),
        (lambda fit: fit.plot_deviance(extremes=51), "at most 50"),
        (lambda fit: fit.plot_dfbeta("time"), "no coefficient or term"),
        (lambda fit: fit.plot_dfbeta(kind="dfbeta"), "only one"),
        (lambda fit: fit.plot_checks(["time"]), "no term"),
    ],
)
def test_refusals_leave_no_figure(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)
    assert not pyplot.get_fignums()
