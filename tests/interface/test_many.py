"""Each row of `coxph_by` and `screen` against `coxph` on that subset or with that column."""

import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from tests import knobs

CASES = [
    ("Surv(time, event) ~ a", {"ties": "breslow"}),
    (
        "Surv(start, time, event) ~ a + strata(s) + offset(o)",
        {"weights": "w", "frequencies": "f", "robust": False},
    ),
]


def cohort(n):
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "o"])
    days = rng.integers(1, 30, n)
    return data.assign(
        b=data.b + 1e4,
        time=np.where(rng.random(n) < 0.5, days * 0.1, days / 10),  # tied but for rounding
        start=(days - rng.integers(1, 25, n)) / 10,
        event=rng.random(n) < 0.7,
        s=rng.integers(0, 2, n),
        w=rng.uniform(0.5, 2, n),
        f=rng.integers(0, 4, n),
        g=rng.integers(0, 20, n).astype(float),
    )


@pytest.fixture
def alone(monkeypatch):
    """The models that the batches left to the ordinary engine."""
    return knobs.models_fitted_alone(monkeypatch)


def assert_same(rows, fit):
    expected = fit.summary(level=0.9).tail(len(rows))
    np.testing.assert_allclose(rows[expected.columns], expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(rows.loglik, fit.loglik, rtol=1e-10)
    assert set(zip(rows.n, rows.n_events, strict=True)) == {(fit.n, fit.n_events)}


@pytest.mark.parametrize(("formula", "options"), CASES)
def test_groups_equal_separate_fits(formula, options, alone):
    data, formula = cohort(1000), formula + " + b"
    data.loc[:150, "g"] = 20  # too large for the others' batch
    data.loc[[200, 300], "g"] = data.loc[[400, 500], "a"] = np.nan
    data.loc[data.g == 0, "event"] = False
    data.loc[data.g == 1, "b"] = 0.1
    data.loc[data.g == 2, "b"] = data.event * 1.0
    with pytest.warns(cj.ConvergenceWarning, match="3 of 21 groups") as caught:
        table = cj.coxph_by(formula, data, "g", level=0.9, **options)
    assert len(caught) == 1
    assert alone == [0, 1, 2, 20]
    assert table.converged.tolist() == [False] * 6 + [True] * 36
    assert table.coef[:6].isna().tolist() == [True, True, False, True, False, True]
    for g in [1, *range(3, 21)]:
        assert_same(table[table.group == g], cj.coxph(formula, data[data.g == g], **options))


@pytest.mark.parametrize(("formula", "options"), [*CASES, ("Surv(time, event) ~ 1", {})])
def test_candidates_equal_separate_fits(formula, options, alone):
    data, rng = cohort(200), np.random.default_rng(1)
    data.loc[7, "a"] = np.nan
    markers = rng.normal(size=(200, 18))
    markers[:, 9:][rng.random((200, 9)) < 0.3] = np.nan
    markers[:, 0], markers[:, 1], markers[:, 2] = 0.1, data.event, np.nan
    with pytest.warns(cj.ConvergenceWarning, match="3 of 18 candidates"):
        table = cj.screen(formula, data, markers, level=0.9, **options)
    assert set(alone) == {0, 1, 2}
    assert table.coef.isna().tolist() == (~table.converged).tolist() == [True] * 3 + [False] * 15
    for j in range(3, 18):
        own = data.assign(m=markers[:, j]).dropna(subset="m")
        fit, null = (cj.coxph(f, own, **options) for f in (formula + " + m", formula))
        assert_same(table.iloc[[j]], fit)
        assert table.lr_statistic[j] == pytest.approx(2 * (fit.loglik - null.loglik), abs=1e-8)


def test_candidates_by_name_and_as_a_frame():
    data = cohort(200)
    table = cj.screen("Surv(time, event) ~ a", data, ["b", "o"])
    assert table.candidate.tolist() == ["b", "o"]
    pd.testing.assert_frame_equal(table, cj.screen("Surv(time, event) ~ a", data, data[["b", "o"]]))


def test_a_group_without_the_reference_level_has_no_contrasts():
    data = cohort(200).query("s == 0 or f > 0")
    with pytest.warns(cj.ConvergenceWarning, match="collinear"):
        table = cj.coxph_by("Surv(time, event) ~ factor(f) + a", data, "s")
    assert table.coef.isna().tolist() == [False] * 4 + [True] * 3 + [False]


def test_refusals():
    data, formula = cohort(200), "Surv(time, event) ~ a"
    with pytest.raises(ValueError, match="robust=False"):
        cj.coxph_by(formula, data, "s", weights="w")
    with pytest.raises(ValueError, match="robust=False"):
        cj.screen(formula + " + cluster(g)", data, ["b"])
    for value, message in [(np.inf, "infinite"), (np.nan, "missing"), ("low", "text")]:
        with pytest.raises(cj.DataError, match=message):
            cj.screen(formula, data.assign(m=value), ["m"], missing="raise")
    with pytest.raises(cj.DataError, match="200 rows"):
        cj.screen(formula, data, np.ones((10, 2)))
    with pytest.raises(cj.DataError, match="another order"):
        cj.screen(formula, data, data[["b"]][::-1])


def test_a_slope_is_not_reported_for_a_reference_level_that_the_group_lacks(veteran):
    data = veteran[(veteran["trt"] == 1) | (veteran["celltype"] != "squamous")]
    with pytest.warns(cj.ConvergenceWarning):
        table = cj.coxph_by("Surv(time, status) ~ age + karno * celltype", data, "trt")
    assert table.query("group == 2").dropna(subset="coef")["term"].tolist() == ["age"]
