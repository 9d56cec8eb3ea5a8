"""tt() terms, against R and against rows split at every event time."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from tests import knobs

R = json.loads((Path(__file__).parents[1] / "reference" / "varying.json").read_text())
LOG_TIME = "Surv(time, status) ~ trt + karno + tt(karno * log(t + 20))"


@pytest.fixture(scope="module")
def veteran():
    data = cj.datasets.load("veteran")
    number = np.arange(1, len(data) + 1)
    return data.assign(w=0.5 + number % 7 / 4, id=number % 40)


@pytest.fixture(scope="module")
def fit(veteran):
    return cj.coxph(LOG_TIME, veteran)


def awkward(seed, n=36):
    rng = np.random.default_rng(seed)
    start = rng.integers(0, 5, n)
    return pd.DataFrame(
        {
            "start": start,
            "stop": start + rng.integers(1, 7, n),
            "event": rng.random(n) < 0.7,
            "x": rng.normal(size=n),
            "age": rng.uniform(1, 4, n),
            "o": rng.normal(size=n) / 3,
            "g": rng.integers(0, 2, n),
            "w": rng.uniform(0.5, 2, n),
            "f": rng.integers(1, 4, n),
            "id": rng.integers(0, 15, n),
        }
    )


def split(data):
    """A row for each whole unit of time, whose `stop` is the event time."""
    rows = data.loc[data.index.repeat(data.stop - data.start)]
    stop = rows.start + rows.groupby(level=0).cumcount() + 1
    rows = rows.assign(start=stop - 1, stop=stop, event=rows.event & (stop == rows.stop))
    return rows.reset_index(drop=True)


def assert_same(a, b):
    assert_allclose(a.coef, b.coef, rtol=1e-7)
    assert_allclose(a.cov, b.cov, rtol=1e-6)
    assert_allclose(a.model_cov, b.model_cov, rtol=1e-6)
    assert_allclose(a.tests, b.tests, rtol=1e-6)
    assert_allclose(a.loglik, b.loglik, rtol=1e-10)


@pytest.mark.parametrize(
    ("case", "terms", "options"),
    [
        ("efron", "trt + karno + tt(karno * log(t + 20))", {}),
        ("breslow", "tt(log(age + t / 365)) + karno + strata(celltype)", {"ties": "breslow"}),
        ("clustered", "karno + tt(karno * log(t + 20))", {"weights": "w", "cluster": "id"}),
    ],
)
def test_agrees_with_r(veteran, case, terms, options):
    fit, want = cj.coxph(f"Surv(time, status) ~ {terms}", veteran, **options), R[case]
    assert_allclose(fit.coef, want["coef"], rtol=1e-7)
    assert_allclose(fit.se, want["se"], rtol=1e-7)
    assert_allclose([fit.loglik_init, fit.loglik], want["loglik"], rtol=1e-10)
    assert_allclose(fit.tests.filter(like="score", axis=0).statistic, want["score"], rtol=1e-7)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("seed", range(2))
def test_equals_rows_split_at_every_time(seed, ties):
    data = awkward(seed)
    formula = "Surv(start, stop, event) ~ {0}(log(age + {1})) + x + {0}(x * ({1} > 4))"
    formula += " + offset(o) + strata(g)"
    options = {"ties": ties, "weights": "w", "frequencies": "f", "cluster": "id"}
    assert_same(
        cj.coxph(formula.format("tt", "t"), data, **options),
        cj.coxph(formula.format("I", "stop"), split(data), **options),
    )


def test_many_tiles_equal_running_sums(monkeypatch):
    knobs.smallest_time_tiles(monkeypatch)
    data = awkward(0, 900)
    data["stop"] = data.start * 9 + np.random.default_rng(1).integers(1, 200, len(data))
    formula = "Surv(start * 9, stop, event) ~ age + {}"
    fit = cj.coxph(formula.format("tt(x + 1000 * t)"), data, robust=True)
    assert_same(fit, cj.coxph(formula.format("x"), data, robust=True))


def test_extreme_risks_do_not_overflow():
    data, options = awkward(0), {"init": [900.0], "max_iter": 0}
    fit = cj.coxph("Surv(stop, event) ~ tt(x + t)", data, **options)
    assert_allclose(fit.loglik, cj.coxph("Surv(stop, event) ~ x", data, **options).loglik)


def test_t_is_the_event_time_and_parts_are_computed_once(veteran):
    data = veteran.assign(t=np.nan, z=(veteran.karno - veteran.karno.mean()) / veteran.karno.std())
    assert_same(
        cj.coxph("Surv(time, status) ~ tt(scale(karno) * sqrt(t))", data),
        cj.coxph("Surv(time, status) ~ tt(z * t^0.5)", data.drop(columns="t")),
    )


def test_rows_with_a_missing_part_are_dropped(veteran):
    data = veteran.assign(karno=veteran.karno.mask(veteran.index < 5))
    formula = 'Surv(time, status) ~ tt(karno * t * (celltype == "large"))'
    fit = cj.coxph(formula, data)
    assert fit.n_dropped == 5
    assert_same(fit, cj.coxph(formula, veteran[5:]))


def test_values_matter_only_within_the_risk_sets():
    def strict(elapsed):
        assert (elapsed > 0).all()
        return np.log(elapsed)

    data, formula = awkward(1), "Surv(start, stop, event) ~ {}"
    want = cj.coxph(formula.format("log(stop - entry)"), split(data.assign(entry=data.start)))
    assert_same(cj.coxph(formula.format("tt(log(t - start))"), data), want)
    assert_same(cj.coxph(formula.format("tt(f(t - start))"), data, functions={"f": strict}), want)
    data = pd.DataFrame({"time": [1, 2, 3, 4], "x": [5, 4, 2, 9]}, index=list("abcd"))
    with pytest.raises(cj.DataError, match="t = 2 in row 'c', at risk"):
        cj.coxph("Surv(time) ~ tt(1 / (x - t))", data)


def test_redundant_columns(veteran):
    fit = cj.coxph("Surv(time, status) ~ age + tt(age + t / 365) + tt(log(t))", veteran)
    assert fit.coef.isna().tolist() == [False, True, True]
    assert_allclose(fit.coef["age"], cj.coxph("Surv(time, status) ~ age", veteran).coef["age"])


def test_infinite_coefficient(veteran):
    data = veteran.assign(status=veteran.status * ((veteran.trt == 1) | (veteran.time <= 200)))
    with pytest.warns(cj.ConvergenceWarning, match="Infinite"):
        fit = cj.coxph("Surv(time, status) ~ karno + trt + tt(trt * (t > 200))", data)
    assert fit.infinite == ["tt(trt * (t > 200))"]


def test_prints_and_pickles(fit):
    assert "tt(karno * log(t + 20))" in str(fit)
    assert "Concordance" not in str(fit)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("tt(karno)", r"as in tt\(karno \* log\(t\)\)"),
        ("tt(karno, t)", "exactly one"),
        ("trt:tt(log(t))", "product inside"),
        ("log(tt(age * t))", "term of its own"),
        ("tt(t * tt(age * t))", "term of its own"),
        ("offset(tt(age * t))", "term of its own"),
        ("tt(age * scale(t))", "cannot be applied to `t`"),
        ("tt(ns(age + t, 3))", "cannot be applied to `t`"),
        ("tt(poly(age, 2) * t)", "several columns"),
        ("tt(celltype * t)", "where numbers are needed"),
        ("tt(age * share(t))", "depends on the other rows"),
        ("tt(agee * t)", "no column `agee`"),
    ],
)
def test_bad_terms(veteran, terms, message):
    with pytest.raises(ValueError, match=message):
        cj.coxph(
            f"Surv(time, status) ~ {terms}", veteran, functions={"share": lambda t: t / t.max()}
        )


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, data: fit.predict(),
        lambda fit, data: fit.predict(data),
        lambda fit, data: fit.contrast(data, data[:1]),
        lambda fit, data: fit.baseline_hazard(),
        lambda fit, data: fit.survfit(data[:2]),
        lambda fit, data: fit.residuals(),
        lambda fit, data: fit.residuals("schoenfeld"),
        lambda fit, data: fit.concordance(),
        lambda fit, data: fit.concordance(data),
        lambda fit, data: cj.coxnet(LOG_TIME, data),
        lambda fit, data: cj.coxph_by(LOG_TIME, data, by="prior"),
        lambda fit, data: cj.survfit("Surv(time, status) ~ tt(trt * (t > 9))", data),
    ],
)
def test_nothing_takes_the_term_for_a_fixed_column(fit, veteran, call):
    with pytest.raises(ValueError, match=r"tt\("):
        call(fit, veteran)


def test_too_much_work_is_refused():
    data = {"time": np.arange(1.0, 150_000), "x": np.ones(149_999)}
    with pytest.raises(cj.DataError, match=r"limit is 1e\+10. Split the rows"):
        cj.coxph("Surv(time) ~ tt(x * t)", data)


def test_curves_are_refused_before_newdata_is_asked_for():
    data = {"time": np.arange(1.0, 13), "x": np.sin(np.arange(12))}
    with pytest.raises(ValueError, match="no single risk score"):
        cj.coxph("Surv(time) ~ tt(x * t)", data).survfit()
