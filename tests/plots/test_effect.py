"""The plot of one variable's effect."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import coxjax as cj

VETERAN = cj.datasets.load("veteran")


def fitted(terms, data=VETERAN, **options):
    return cj.coxph(f"Surv(time, status) ~ {terms}", data, **options)


@pytest.mark.parametrize(
    ("terms", "term"),
    [
        ("karno", "karno"),
        ("log(karno)", "log(karno)"),
        ("karno + I(karno^2)", "I(karno ^ 2)"),
        ("ns(karno, 3)", "karno"),
        ("karno + cut(karno, c(0, 50, 100))", "karno"),
        ("pspline(karno, df=2)", "pspline(karno, df=2)"),
        ("ridge(diagtime, karno, theta = 5)", "karno"),
    ],
)
def test_curve_and_band_are_the_contrasts_with_the_median(terms, term):
    fit = fitted(f"age + {terms}")
    ax = fit.plot_effect(term)
    x, ratio = ax.lines[0].get_data()
    new = pd.DataFrame({"karno": [60, *x], "age": 50, "diagtime": 3})
    wanted = np.exp(fit.contrast(new[1:], new[:1]))
    assert (x[0], x[-1], ax.get_yscale()) == (10, 99, "log")
    assert "karno = 60" in ax.get_ylabel()
    assert_allclose(ratio, wanted["estimate"])
    band, rug = ax.collections
    edge = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1]
    assert_allclose(edge.agg(["min", "max"]), wanted[["lower", "upper"]])
    assert [tick[0, 0] for tick in rug.get_segments()] == sorted(set(VETERAN["karno"]))


def test_an_expression_of_two_columns_is_drawn_against_itself():
    fit = fitted("log(karno / age)")
    ax = fit.plot_effect("log(karno/age)", reference=2, rug=False)
    x, ratio = ax.lines[0].get_data()
    assert (ax.get_xlabel(), len(ax.collections)) == ("karno/age", 1)
    assert_allclose(ratio, (x / 2) ** fit.coef.iloc[0])


def test_a_factor_against_any_level_equals_the_releveled_fit():
    ax = fitted("celltype").plot_effect("celltype", reference="large", level=0.9)
    other = fitted("relevel(celltype, 'large')")
    assert_allclose(ax.lines[0].get_ydata(), [*np.exp(other.coef), 1], rtol=1e-6)
    bars = np.array(ax.collections[0].get_segments())[:3, :, 1]
    assert_allclose(bars, np.exp(other.confint(level=0.9)), rtol=1e-6)
    assert ax.get_xticklabels()[0].get_text() == "squamous\nn = 35"


def test_a_level_without_a_finite_estimate_is_named_and_not_drawn():
    data = VETERAN.assign(status=VETERAN["status"].where(VETERAN["celltype"] != "adeno", 0))
    with pytest.warns(cj.ConvergenceWarning):
        ax = fitted("celltype", data).plot_effect("celltype")
    assert np.isnan(ax.lines[0].get_ydata()).tolist() == [False, False, True, False]
    assert "no finite estimate" in ax.texts[0].get_text()


def test_the_reference_counts_frequencies():
    fit = fitted("karno", frequencies=np.where(VETERAN["karno"] == 30, 100, 1))
    assert "karno = 30" in fit.plot_effect("karno").get_ylabel()


def test_frailties_are_ranked_and_named():
    fit = fitted("karno + frailty(celltype, theta = 0.5)")
    ax, ranked = fit.plot_effect("celltype"), fit.frailties.sort_values()
    assert_allclose(ax.lines[0].get_ydata(), np.exp(ranked))
    assert [text.get_text() for text in ax.get_xticklabels()] == list(ranked.index)


@pytest.mark.parametrize(
    ("terms", "term", "options", "message"),
    [
        ("karno", "karn", {}, "Did you mean `karno`"),
        ("karno * trt", "karno", {}, "because of `karno:trt`"),
        ("karno + I(karno / age)", "karno", {}, "no effect of its own"),
        ("karno + offset(karno / 100)", "karno", {}, "offset"),
        ("ridge(karno, age, theta = 1)", "ridge(karno, age, theta = 1)", {}, "Name one"),
        ("trt + strata(trt)", "trt", {}, "redundant"),
        ("celltype", "celltype", {"reference": "small"}, "one of"),
        ("karno", "karno", {"reference": np.nan}, "finite number"),
        ("log(karno)", "karno", {"reference": 0}, "reference"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_a_figure_opens(terms, term, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(terms).plot_effect(term, **options)
    assert not pyplot.get_fignums()


def test_matched_sets_are_labelled_with_odds_ratios():
    rows = {"case": [1, 0, 0] * 4, "set": np.arange(12) // 3, "x": np.sin(np.arange(12))}
    fit = cj.clogit("case ~ x + strata(set)", rows)
    assert fit.plot_effect("x").get_ylabel().startswith("Odds ratio")
    assert fit.plot_forest().get_xlabel() == "Odds ratio"
    assert "odds ratio" in str(fit.pool(["x"]))
