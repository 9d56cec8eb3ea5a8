"""Likelihood-ratio tables, against R and against fits of the smaller models."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from tests import knobs

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "comparing.json").read_text())


def fit(data, terms, **options):
    return cj.coxph(f"Surv(time, status) ~ {terms}", data, **options)


def ratio(small, large):
    return 2 * (large.loglik - small.loglik)


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["data"])
@pytest.mark.parametrize("table", ["anova", "drop1"])
def test_tables_match_r(case, table):
    whole = cj.coxph(case["formula"], cj.datasets.load(case["data"]), ties=case["ties"])
    got, want = getattr(cj, table)(whole), pd.DataFrame(case[table]).set_index("term")
    assert list(got.index) == list(want.index)
    assert_allclose(got, want[got.columns], rtol=1e-6)


def test_refits_keep_rows_strata_offset_and_counts(lung):
    lung["count"] = 1 + (np.arange(len(lung)) % 3 == 0)
    rest = "offset(age / 50) + strata(sex)"
    whole = fit(lung, f"ph.ecog + meal.cal + {rest}", frequencies="count")
    kept = lung.dropna(subset=["ph.ecog", "meal.cal"])
    kept = kept.loc[kept.index.repeat(kept["count"])]
    first = fit(kept, f"ph.ecog + {rest}")
    assert_allclose(cj.anova(whole)["loglik"], [first.loglik, whole.loglik])
    assert_allclose(cj.drop1(whole).loc["meal.cal", "aic"], first.aic)


def test_a_redundant_column_takes_over_from_the_one_left_out(veteran):
    whole = fit(veteran, "karno + age + I(2 * karno)")
    table = cj.drop1(whole)
    assert list(table["df"]) == [0, 1, 0]
    assert list(table["p"].isna()) == [True, False, True]
    assert_allclose(table["aic"].iloc[[0, 2]], whole.aic)
    assert list(cj.anova(whole)["df"]) == [1, 1, 0]


def test_an_infinite_coefficient_is_tested_at_its_limit(veteran):
    with pytest.warns(cj.ConvergenceWarning, match="profile limits"):
        whole = fit(veteran, "I(status) + karno")
    deaths = fit(veteran[veteran["status"] == 1], "karno")
    want = [ratio(fit(veteran, "karno"), deaths), 2 * (deaths.loglik - deaths.loglik_init)]
    assert_allclose(cj.drop1(whole)["statistic"], want)


def test_drop1_skips_a_term_that_stands_for_a_missing_margin(veteran):
    whole = fit(veteran, "karno:factor(trt) + karno:celltype")
    with pytest.warns(UserWarning, match=r"leaves out karno:factor\(trt\)"):
        table = cj.drop1(whole)
    assert_allclose(table["statistic"], [ratio(fit(veteran, "karno:factor(trt)"), whole)])


def test_a_model_without_terms_has_empty_tables(veteran):
    assert cj.anova(fit(veteran, "1")).empty and cj.drop1(fit(veteran, "1")).empty


def test_a_refit_that_fails_is_nan_with_a_warning(lung_fit, monkeypatch):
    knobs.alter_refits(monkeypatch, lambda estimate, free: replace(estimate, converged=free[0]))
    with pytest.warns(cj.ConvergenceWarning, match="without age"):
        assert list(cj.drop1(lung_fit)["p"].isna()) == [True, False, False]


@pytest.mark.parametrize(
    ("less", "more", "df"),
    [
        ("1", "karno", 1),
        ("karno", "age + karno + celltype", 4),
        ("karno", "ns(karno, df = 3)", 2),
        ("I(celltype == 'adeno')", "celltype", 2),
        ("age + offset(-karno / 20)", "age + karno", 1),
        ("I(karno + 1000 * trt) + strata(trt)", "karno + age + strata(I(-trt))", 1),
    ],
)
def test_nesting_is_judged_by_value_in_any_order(veteran, less, more, df):
    small, large = fit(veteran, less), fit(veteran.sample(frac=1, random_state=0), more)
    for pair in ((small, large), (large, small)):
        assert_allclose(cj.anova(*pair)[["statistic", "df"]], [[ratio(small, large), df]])


def test_a_chain_of_fits_repeats_the_sequential_table(veteran):
    fits = [fit(veteran, terms) for terms in ("1", "age", "age + celltype")]
    assert_allclose(cj.anova(*fits), cj.anova(fits[-1]))
    assert list(cj.anova(*fits).index) == ["fit 1 vs fit 2", "fit 2 vs fit 3"]


@pytest.mark.parametrize(
    ("terms", "change", "options", "message"),
    [
        ("age + karno", lambda d: d.iloc[1:], {}, "different rows"),
        ("age + karno", lambda d: d.assign(time=d["time"][::-1].to_numpy()), {}, "times"),
        ("age + karno", lambda d: d.assign(status=1), {}, "events"),
        ("age + karno", None, {"weights": "trt"}, "weights"),
        ("age + karno", None, {"frequencies": "trt"}, "frequencies"),
        ("age + karno", None, {"ties": "breslow"}, "ties"),
        ("age + karno + strata(trt)", None, {}, "strata"),
        ("celltype + karno", None, {}, "cannot reproduce age"),
        ("log(age) + karno", None, {}, "cannot reproduce age"),
        ("age + karno", lambda d: d.assign(age=d["diagtime"]), {}, "cannot reproduce age"),
        ("age + karno + offset(trt)", None, {}, "the offset"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(veteran, terms, change, options, message):
    large = fit(change(veteran) if change else veteran, terms, **options)
    with pytest.raises(cj.DataError, match=message):
        cj.anova(fit(veteran, "age"), large)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("age + karno", {"robust": True}, "robust variance"),
        ("age + ridge(karno, theta = 1)", {}, "penalised|penalty"),
        ("age + karno", {"max_iter": 0}, "max_iter"),
    ],
)
def test_ratios_that_are_not_chi_squared_are_refused(veteran, terms, options, message):
    whole = fit(veteran, terms, **options)
    for call in (
        cj.anova,
        cj.drop1,
        lambda large: cj.anova(fit(veteran, "age"), large),
        lambda large: large.confint(method="profile"),
    ):
        with pytest.raises(ValueError, match=message):
            call(whole)


def test_only_fits_are_compared(lung_fit):
    with pytest.raises(TypeError, match="not list"):
        cj.anova([lung_fit, lung_fit])


def test_terms_that_vary_with_time_are_tested_and_matched(veteran):
    veteran = veteran.head(60)
    varying = "tt(karno * log(t))"
    small, large = (
        fit(veteran, f"karno + {varying}"),
        fit(veteran, f"{varying} + ns(karno, df = 2)"),
    )
    assert_allclose(cj.drop1(small)["statistic"].iloc[1], ratio(fit(veteran, "karno"), small))
    assert_allclose(cj.anova(small, large)["statistic"], ratio(small, large))
    with pytest.raises(cj.DataError, match="cannot reproduce tt"):
        cj.anova(small, fit(veteran, "karno + age + tt(karno * t)"))
