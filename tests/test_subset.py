"""`subset=` gives the analysis of the rows that it keeps, under the input's own labels."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import coxjax as cj
from coxjax._cli import main

CONDITION = "g != 'a' & x > -1"
FORMULA = "Surv(t, e) ~ ns(x, 2) + g"


def cohort(n=150):
    rng = np.random.default_rng(3)
    d = pd.DataFrame(
        {
            "t": rng.integers(1, 12, n),
            "e": rng.integers(0, 2, n),
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "g": rng.choice(list("abc"), n),
            "site": rng.integers(0, 5, n),
            "state": rng.choice(["censor", "ill", "dead"], n),
            "w": rng.integers(1, 3, n),
        },
        index=np.arange(n)[::-1] * 2,
    )
    d.loc[d.index[:4], "x"] = np.nan
    return d, (d["g"] != "a") & (d["x"] > -1)


ANALYSES = {
    "coxph": lambda d, **k: cj.coxph(FORMULA, d, cluster=d["site"], **k).summary(),
    "clogit": lambda d, **k: cj.clogit("e ~ z + strata(site)", d, ties="efron", **k).coef,
    "coxnet": lambda d, **k: cj.coxnet(FORMULA, d, lambdas=[0.01], folds=d["w"], **k).coefs,
    "coxph_by": lambda d, **k: cj.coxph_by("Surv(t, e) ~ z", d, d["g"].to_numpy(), **k),
    "screen": lambda d, **k: cj.screen("Surv(t, e) ~ 1", d, d[["x", "z"]], **k),
    "grouped": lambda d, **k: cj.grouped(FORMULA, d, weights=d["w"].to_numpy(), **k).coef,
    "logrank": lambda d, **k: cj.logrank("Surv(t, e) ~ g", d, frequencies=d["w"], **k).table,
    "survfit": lambda d, **k: cj.survfit("Surv(t, e) ~ g", d, id=d.index, **k).table,
    "finegray": lambda d, **k: cj.finegray("Surv(t, state) ~ z", d, cause="ill", **k).se,
    "coxph_states": lambda d, **k: cj.coxph_states("Surv(t, state) ~ z", d, id=d.index, **k).se,
    "state_probabilities": lambda d, **k: (
        cj.state_probabilities("Surv(t, state) ~ g", d, id=d.index, **k).table
    ),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_is_that_of_the_rows_kept(name):
    d, kept = cohort()
    want = pd.DataFrame(ANALYSES[name](d[kept]))
    for subset in (CONDITION, kept):
        pd.testing.assert_frame_equal(pd.DataFrame(ANALYSES[name](d, subset=subset)), want)


def test_later_calls_take_a_value_per_input_row():
    d, kept = cohort()
    d.loc[~kept, "w"] = -1  # never looked at
    fit, want = (
        cj.coxph(FORMULA, d, weights="w", subset=CONDITION),
        cj.coxph(FORMULA, d[kept], weights="w"),
    )
    assert fit.n_dropped == 0
    assert f"keeps {kept.sum()} of 150 rows" in " ".join(str(fit).split())
    pd.testing.assert_series_equal(fit.residuals(), want.residuals())
    for by in ("site", d["site"].to_numpy()):
        assert_allclose(fit.residuals(by=by), want.residuals(by="site"))
    drawn = [each.bootstrap(4, seed=1, strata="site").se for each in (fit, want)]
    assert_allclose(*drawn)
    assert_allclose(cj.drop1(fit).select_dtypes("number"), cj.drop1(want).select_dtypes("number"))


def test_rows_without_labels_keep_their_positions():
    d, kept = cohort()
    columns = {name: values.to_numpy() for name, values in d.items()}
    fit = cj.coxph("Surv(t, e) ~ z", columns, subset=kept.tolist())
    assert_array_equal(fit.predict().index, np.flatnonzero(kept))


@pytest.fixture(params=["memory", "files"])
def held(request, tmp_path):
    def scan(d):
        pytest.importorskip("pyarrow")
        d.iloc[:70].to_parquet(tmp_path / "1.parquet", index=False)
        d.iloc[70:].to_parquet(tmp_path / "2.parquet", index=False)
        return cj.scan_parquet(tmp_path)

    return scan if request.param == "files" else lambda d: d


def test_knots_levels_and_weights_come_from_the_rows_kept(held):
    d, kept = cohort()
    d.loc[~kept, "w"] = -1
    want = cj.coxph(FORMULA, d[kept], weights="w")
    for subset in (CONDITION, kept.to_numpy()):
        fit = cj.coxph(FORMULA, held(d), weights="w", subset=subset)
        pd.testing.assert_series_equal(fit.coef, want.coef)
        assert (fit.n, fit.n_dropped) == (kept.sum(), 0)
        assert_allclose(fit.baseline_hazard()["cumhaz"], want.baseline_hazard()["cumhaz"])


def test_a_statistic_in_the_condition_counts_frequencies(held):
    d, _ = cohort()
    d["w"] = np.where(d["z"] > 0, 5, d["w"] - 1)
    fit = cj.coxph("Surv(t, e) ~ z", held(d), frequencies="w", subset="scale(z) > 0")
    assert fit.n == d["w"][d["z"] > np.average(d["z"], weights=d["w"])].sum()


def test_censored_rows_of_a_1_2_status_do_not_become_events(held):
    d, _ = cohort()
    with pytest.raises(cj.DataError, match="no events"):
        cj.coxph("Surv(t, e) ~ z", held(d.assign(e=d["e"] + 1)), subset="e == 1")
    assert cj.coxph("Surv(t, e) ~ z", held(d), subset="e == 1").n_events == d["e"].sum()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"subset": "x > 0 and z > 0"}, cj.FormulaError, "& for and"),
        ({"subset": "sight == 1"}, cj.FormulaError, "no column `sight`"),
        ({"subset": "e"}, cj.DataError, "true or false"),
        ({"subset": np.arange(150)}, cj.DataError, "true or false"),
        ({"subset": [True, False]}, cj.DataError, "2 values"),
        ({"subset": True}, cj.DataError, "one value per row"),
        ({"subset": "x > 99"}, cj.DataError, "true in no row"),
        ({"subset": "log(z) > 0"}, cj.DataError, "undefined"),
        ({"subset": "x > 0", "missing": "raise"}, cj.DataError, "`subset` is missing"),
    ],
)
def test_bad_subsets(held, options, error, message):
    with pytest.raises(error, match=message):
        cj.coxph("Surv(t, e) ~ z", held(cohort()[0]), **options)


def test_the_command_line(tmp_path, capsys):
    d, kept = cohort()
    d.to_csv(path := str(tmp_path / "d.csv"), index=False)
    main(["fit", path, "Surv(t, e) ~ z", "--subset", CONDITION, "--json", "--no-cache"])
    loglik = json.loads(capsys.readouterr().out)["loglik"]
    assert_allclose(loglik, cj.coxph("Surv(t, e) ~ z", d[kept]).loglik)
    main(["curves", path, "Surv(t, e) ~ w", "--subset", CONDITION, "--json", "--no-cache"])
    found = json.loads(capsys.readouterr().out)
    assert_allclose(found["logrank"]["p"], cj.logrank("Surv(t, e) ~ w", d[kept]).p)
    assert len(found["table"]) == len(cj.survfit("Surv(t, e) ~ w", d[kept]).table)


def test_a_median_in_the_condition_is_not_that_in_the_formula(held):
    d, _ = cohort()
    formula = "Surv(t, e) ~ I(z > median(z))"
    fit = cj.coxph(formula, held(d), subset="z > median(z)")
    assert_allclose(fit.coef, cj.coxph(formula, d[d["z"] > d["z"].median()]).coef)
