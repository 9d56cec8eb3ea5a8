"""A loaded model answers to the last bit as the fit did, or says that it needs the rows."""

import datetime as dt
import inspect
import pickle
import warnings
from dataclasses import fields
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from coxjax._design.recipe import Recipe
from coxjax._formulas.coding import Coding
from coxjax._formulas.plan import Plan, Response

ESTIMATORS = ("breslow", "efron", "kalbfleisch-prentice")
Y = "Surv(time, status) ~ "


@pytest.fixture(scope="module")
def rows():
    d = cj.datasets.load("lung").dropna(subset=["ph.ecog", "inst"])
    rng = np.random.default_rng(0)
    return d.assign(
        w=rng.uniform(0.5, 2, len(d)),
        k=rng.integers(1, 4, len(d)),
        entry=d["time"] * rng.uniform(0, 0.5, len(d)),
        arm=rng.choice(['=a "b"', "é\\", "[{"], len(d)),
        twice=2 * d["age"],
    )


@pytest.fixture
def again(tmp_path):
    def saved_and_loaded(fit, functions=None, **options):
        fit.save(tmp_path / "m.coxjax", **options)
        return cj.load(tmp_path / "m.coxjax", functions=functions)

    return saved_and_loaded


def assert_same(a, b):
    if isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True)
    elif isinstance(a, pd.Series):
        pd.testing.assert_series_equal(a, b, check_exact=True)
    else:
        assert repr(a) == repr(b)


def assert_same_estimates(fit, loaded):
    assert type(loaded) is type(fit) and str(loaded) == str(fit)
    for name, _ in inspect.getmembers(type(fit), lambda member: isinstance(member, property)):
        assert_same(getattr(fit, name), getattr(loaded, name))
    assert_same(fit.summary(0.9), loaded.summary(0.9))


def assert_same_curves(fit, loaded, new, estimators=ESTIMATORS):
    assert_same(fit.baseline_hazard(), loaded.baseline_hazard())
    for estimator in estimators:
        a, b = (model.survfit(new, estimator=estimator) for model in (fit, loaded))
        assert_same(a.table, b.table)
        assert str(a) == str(b)
        assert_same(
            *(
                m.predict_survival(new, [9, 365], given=3, estimator=estimator)
                for m in (fit, loaded)
            )
        )


FITS = {
    "plain": (Y + "age + arm", {}),
    "breslow": (Y + "scale(age) * factor(sex, labels = c('m', 'f'))", {"ties": "breslow"}),
    "strata": (Y + "ns(age, 3) + strata(sex, arm) + offset(w / 9)", {}),
    "robust": (Y + "poly(age, 2) + cut(w, 3) + cluster(inst)", {"weights": "w"}),
    "intervals": ("Surv(entry, time, status) ~ rcs(age, 3) + strata(sex)", {"frequencies": "k"}),
    "redundant": (Y + "age + twice + bs(w, 4) + as.numeric(factor(arm))", {}),
    "empty": (Y + "strata(sex)", {}),
}


@pytest.mark.parametrize("name", FITS)
def test_a_loaded_fit_gives_the_same_answers(name, rows, again):
    formula, options = FITS[name]
    fit = cj.coxph(formula, rows, **options)
    loaded, new = again(fit), rows.iloc[[0, 7, 30]]
    assert_same_estimates(fit, loaded)
    for kind in ("lp", "expected"):
        assert_same(fit.predict(new, kind), loaded.predict(new, kind))
    assert_same(fit.contrast(new, new[:1]), loaded.contrast(new, new[:1]))
    assert_same_curves(fit, loaded, new)


def test_a_loaded_fit_is_a_reference_for_new_rows(lung_fit, rows, again):
    loaded = again(lung_fit)
    assert_same(*(cj.expected_survival(rows, m, [90, 365]) for m in (lung_fit, loaded)))
    assert_same(*(cj.expected_events(rows, m, followup="time") for m in (lung_fit, loaded)))
    assert_same(lung_fit.concordance(rows), loaded.concordance(rows))


def test_curves_have_no_errors_if_a_variance_is_unknown(lung_fit, rows, again):
    loaded = again(lung_fit)
    loaded._model.cov[0] = loaded._model.cov[:, 0] = np.nan  # as a singular sandwich leaves it
    table, known = loaded.survfit(rows[:1]).table, lung_fit.survfit(rows[:1]).table
    assert table["se"].isna().all() and table["survival"].equals(known["survival"])


def test_an_exact_rule_and_its_warning_are_kept(rows, again):
    few = rows[rows["inst"] == 1]
    few = few.assign(time=few["time"] // 30, lone=few["status"] == 1)
    with pytest.warns(cj.ConvergenceWarning):
        fit = cj.coxph(Y + "age + lone", few, ties="discrete")
    loaded = again(fit)
    assert_same_estimates(fit, loaded)
    assert "Use firth=True for finite" in " ".join(str(loaded).split())
    with pytest.warns(cj.ConvergenceWarning):
        assert_same_curves(fit, loaded, few[:2])


def test_array_fits_keep_their_layout(rows, again):
    x = rows[["age", "w"]].set_axis(["time", ""], axis=1)
    fit = cj.coxph_arrays(x, rows["time"], rows["status"], strata=rows["sex"])
    loaded, new = again(fit), {"x": x[:2], "strata": [2, 1]}
    assert_same_estimates(fit, loaded)
    assert_same_curves(fit, loaded, new)


def test_fits_without_a_baseline_still_say_why(rows, again):
    fit = cj.clogit("status ~ age + strata(inst)", rows, ties="efron")
    loaded = again(fit)
    assert_same_estimates(fit, loaded)
    assert_same(fit.predict(rows), loaded.predict(rows))
    with pytest.raises(ValueError, match="has no baseline"):
        loaded.survfit(rows[:1])
    with pytest.raises(ValueError, match="need the fitted rows"):
        loaded.predict(rows, "expected")
    fit = cj.coxph(Y + "age + tt(scale(age) * log(t))", rows)
    loaded = again(fit)
    assert_same_estimates(fit, loaded)
    with pytest.raises(ValueError, match="changes with time"):
        loaded.predict(rows)
    with pytest.raises(ValueError, match=r"tt\("):
        loaded.baseline_hazard()


def test_a_streamed_fit_outlives_its_files(rows, again, tmp_path):
    rows.to_parquet(tmp_path / "rows.parquet")
    fit = cj.coxph(Y + "age + arm + strata(sex)", cj.scan_parquet(tmp_path / "rows.parquet"))
    loaded = again(fit)
    (tmp_path / "rows.parquet").unlink()
    assert_same_estimates(fit, loaded)
    assert_same_curves(fit, loaded, rows[:2], ["efron", "breslow"])


LEVELS = [
    np.array([1.5, -2.25], np.float32),
    np.array([2**63 + 1, 3], np.uint64),
    np.array([2**70, 2**70 + 1], object),
    np.array([True, False]),
    pd.Categorical([3, "3a"]),
    pd.to_datetime(["2020-01-01", "2021-06-01"]),
    pd.to_datetime(["2020-01-01", "2021-06-01"]).tz_localize("Europe/Oslo"),
    pd.to_timedelta([1, 2], "D"),
    np.array([dt.date(2020, 1, 1), dt.date(1, 2, 3)]),
    np.array([dt.time(1), dt.time(2)]),
    pd.period_range("2020", periods=2, freq="Q"),
    pd.cut([1, 9], [-np.inf, 5, 10]),
    pd.Categorical([Decimal("1.10"), Decimal("2")]),
    pd.Categorical(pd.Index([(1, "a"), (2, "b")], tupleize_cols=False)),
]


@pytest.mark.parametrize("levels", LEVELS, ids=lambda levels: str(levels[0]))
def test_levels_of_any_type_match_new_rows(levels, rows, again):
    levels = pd.Series(levels)
    picks = {"g": rows["sex"] - 1, "s": rows["k"] % 2}
    d = rows.assign(**{k: levels.take(v).set_axis(rows.index) for k, v in picks.items()})
    fit = cj.coxph(Y + "factor(g) + strata(s)", d)
    loaded = again(fit)
    assert_same(fit.predict(d, "expected"), loaded.predict(d, "expected"))
    assert_same(fit.baseline_hazard(), loaded.baseline_hazard())


def test_own_functions_are_passed_again(rows, again):
    functions = {"root": np.sqrt, "scale": np.cbrt, "unused": np.abs}
    fit = cj.coxph(Y + "root(age) + scale(w) + log(k)", rows, functions=functions)
    with pytest.raises(cj.FormulaError, match=r"functions=\{'root': \.\.\., 'scale': \.\.\.\}"):
        again(fit)
    loaded = again(fit, {"root": np.sqrt, "scale": np.cbrt, "log": np.exp})
    assert_same(fit.predict(rows), loaded.predict(rows))


def test_what_needs_the_rows_says_so(lung_fit, again):
    loaded = again(lung_fit)
    for call in (
        *(loaded.predict, loaded.residuals, loaded.concordance, loaded.ph_test),
        *(loaded.score_process, loaded.bootstrap, loaded.jackknife),
        lambda: loaded.confint(method="profile"),
        lambda: loaded.predict_survival(None, [1]),
        lambda: loaded.plot_effect("age"),
    ):
        with pytest.raises(ValueError, match="a saved model does not hold them"):
            call()


def test_no_row_label_or_cluster_is_written(rows, tmp_path):
    d = rows.assign(who=[f"secret{i // 2}" for i in range(len(rows))], note="secret")
    fit = cj.coxph(Y + "w + cluster(who)", d.set_axis("secret" + d.index.astype(str)))
    fit.save(tmp_path / "all")
    fit.save(tmp_path / "small", curves=False)
    assert b"secret" not in (tmp_path / "all").read_bytes()
    small = (tmp_path / "small").read_bytes()
    assert not any(value.tobytes() in small for value in d["w"].to_numpy())
    loaded = cj.load(tmp_path / "small")
    assert_same_estimates(fit, loaded)
    with pytest.raises(ValueError, match="saved with curves=False"):
        loaded.survfit(d[:1])


@pytest.mark.parametrize("curves", [True, False])
def test_a_loaded_model_can_be_pickled_and_saved_again(curves, lung_fit, again, tmp_path):
    with warnings.catch_warnings(action="error"):
        loaded = pickle.loads(pickle.dumps(again(lung_fit, curves=curves)))
    loaded.save(tmp_path / "second", curves=curves)
    assert (tmp_path / "second").read_bytes() == (tmp_path / "m.coxjax").read_bytes()


def test_the_format_covers_every_field_of_a_recipe():
    """A new field changes how rows are coded, so it must be added to the format too."""
    assert [len(fields(record)) for record in (Recipe, Plan, Response, Coding)] == [10, 6, 3, 3]
