"""Penalised, frailty, Fine-Gray, multi-state and grouped fits, and paths, saved and loaded."""

import functools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from tests import knobs

VERSION_1 = Path(__file__).parent / "version1" / "kinds"  # never write these files again
DATA = cj.datasets.load("lung").dropna(subset=["inst", "ph.ecog"])[:120].reset_index(names="id")
DATA["state"] = np.where(DATA["status"] == 1, "censor", np.where(DATA["id"] % 3, "a", "b"))
DATA["month"] = DATA["time"] // 30 + 1
NEW, TIMES = DATA[:3], [3, 10, 20]
COX, STATES = "Surv(month, status) ~ ", "Surv(month, state) ~ "

MAKERS = {
    "spline": lambda: cj.coxph(COX + "pspline(age, df=2) + ridge(sex, theta=1)", DATA),
    "user": lambda: cj.coxph(COX + "age + sex", DATA, penalty=lambda b: b @ b, cluster="inst"),
    "firth": lambda: cj.coxph(COX + "age + sex", DATA, firth=True),
    "frailty": lambda: cj.coxph(COX + "age + frailty(inst, theta=0.3) + strata(sex)", DATA),
    "fine-gray": lambda: cj.finegray(STATES + "age + strata(sex)", DATA, cause="a"),
    "multi-state": lambda: cj.coxph_states(
        STATES + "age + ph.ecog + strata(sex)",
        DATA,
        id="id",
        only={"ph.ecog": "* -> a"},
        shared_baseline="initial -> *",
    ),
    "grouped": lambda: cj.grouped(COX + "age + strata(sex)", DATA),
    "path": lambda: cj.coxnet(COX + "age + sex", DATA, lambdas=[0.1, 0.01], folds=DATA["id"] % 3),
}


@functools.cache
def fitted(kind):
    return MAKERS[kind]()


def again(fit, folder, **options):
    fit.save(folder / "fit.coxjax", **options)
    return cj.load(folder / "fit.coxjax")


def questions(fit):
    if isinstance(fit, cj.CoxPath):
        yield from (lambda: fit.table, lambda: fit.coefs, lambda: fit.predict(NEW, at="1se"))
        return
    yield from (fit.summary, fit.confint, fit.baseline_hazard, lambda: fit.cov)
    if isinstance(fit, cj.MultiStateFit):
        yield from (lambda: fit.transitions, lambda: fit.tests)
        yield lambda: fit.state_probabilities(NEW).table
        yield lambda: fit.state_probabilities(NEW, given=4, estimator="breslow").table
    if isinstance(fit, cj.CoxFit):
        yield from (lambda: fit.tests, lambda: fit.terms, lambda: fit.spline_tests, lambda: fit.se2)
        yield from (lambda: fit.frailties, lambda: fit.frailty_se, lambda: fit.predict(NEW))
        yield from (lambda: fit.contrast(NEW, NEW[:1]), lambda: fit.predict_survival(NEW, TIMES))
        yield lambda: fit.survfit(NEW).table
        yield lambda: fit.survfit(NEW, estimator="breslow").restricted_mean(10)
        if isinstance(fit, cj.FineGrayFit):
            yield lambda: fit.cumulative_incidence(NEW, TIMES)
        else:
            yield lambda: fit.survfit(NEW, estimator="kalbfleisch-prentice").table
        if len(fit.frailties):
            yield lambda: fit.survfit(NEW.drop(columns="inst"), new_group="marginal").table


def assert_same(got, want, rtol=1e-10):
    pd.testing.assert_frame_equal(pd.DataFrame(got), pd.DataFrame(want), rtol=rtol, atol=1e-12)


@pytest.mark.parametrize("kind", MAKERS)
def test_a_loaded_fit_answers_as_before(kind, tmp_path):
    fit = fitted(kind)
    loaded = again(fit, tmp_path)
    first = (tmp_path / "fit.coxjax").read_bytes()
    loaded = again(pickle.loads(pickle.dumps(loaded)), tmp_path)
    assert (tmp_path / "fit.coxjax").read_bytes() == first
    assert type(loaded) is type(fit) and str(loaded) == str(fit)
    for got, want in zip(questions(loaded), questions(fit), strict=True):
        assert_same(got(), want())


@pytest.mark.parametrize("kind", MAKERS)
def test_a_file_of_version_1_answers_as_a_new_fit(kind):
    loaded = cj.load(VERSION_1 / f"{kind}.coxjax")
    for got, want in zip(questions(loaded), questions(fitted(kind)), strict=True):
        assert_same(got(), want(), rtol=1e-4 if kind in ("spline", "path") else 1e-6)


@pytest.mark.parametrize("kind", ["frailty", "fine-gray", "multi-state", "grouped"])
def test_without_curves_the_baseline_is_refused(kind, tmp_path):
    fit = fitted(kind)
    loaded = again(fit, tmp_path, curves=False)
    assert str(loaded) == str(fit)
    with pytest.raises(ValueError, match="curves=False"):
        loaded.baseline_hazard()
    with pytest.raises(ValueError, match="curves=False"):
        loaded.save(tmp_path / "second")
    if kind == "frailty":
        assert_same(loaded.contrast(NEW, NEW[:1]), fit.contrast(NEW, NEW[:1]))


@pytest.mark.parametrize(
    ("kind", "use"),
    [
        ("frailty", lambda fit: fit.frailty_test()),
        ("frailty", lambda fit: fit.residuals("dfbeta")),
        ("user", lambda fit: fit.bootstrap(5)),
        ("firth", lambda fit: fit.confint(method="profile")),
        ("fine-gray", lambda fit: fit.predict()),
        ("multi-state", lambda fit: fit.ph_test()),
        ("path", lambda fit: fit.predict(at="best")),
        ("path", lambda fit: fit.coef_at(0.05)),
    ],
)
def test_what_needs_the_rows_says_so(kind, use):
    with pytest.raises(ValueError, match=r"needs the (fitted|training) rows"):
        use(cj.load(VERSION_1 / f"{kind}.coxjax"))


def test_a_grouped_file_without_a_score_test_shows_the_other_tests():
    loaded = cj.load(VERSION_1 / "grouped.coxjax")
    assert "NaN" not in str(loaded)
    pd.testing.assert_frame_equal(loaded.tests, fitted("grouped").tests.drop("score"))


def test_a_loaded_fine_gray_fit_refuses_what_the_fit_does(tmp_path):
    fit = cj.finegray(COX + "age + strata(sex)", DATA, cause=2, censored=1)
    for model in (fit, again(fit, tmp_path)):  # its states could pass for an event coded 1/2
        with pytest.raises(ValueError, match="not available for a Fine-Gray fit"):
            model.concordance(DATA.assign(status=DATA["status"] - 1))
        with pytest.raises(ValueError, match="not available for a Fine-Gray fit"):
            model.predict(DATA, "expected")


def test_text_is_written_alike_by_every_version_of_pandas(tmp_path):
    fitted("grouped").save(tmp_path / "m")
    assert b'["sex=1","sex=2"],"dtype":null' in (tmp_path / "m").read_bytes()


def test_many_frailties_keep_the_errors_of_a_new_group(tmp_path, monkeypatch):
    knobs.set_limits(monkeypatch, saved_frailties=2)
    fit, new = fitted("frailty"), NEW.drop(columns="inst")
    with pytest.warns(UserWarning, match="too large to save"):
        loaded = again(fit, tmp_path)
    assert_same(loaded.survfit(new).table, fit.survfit(new).table, rtol=1e-5)
    with pytest.warns(cj.ConvergenceWarning, match="too many frailty groups"):
        table = loaded.survfit(NEW).table
    assert table["se"].isna().all()
    assert_same(table["survival"], fit.survfit(NEW).table["survival"])
    with pytest.raises(ValueError, match="needs the training rows"):
        loaded.contrast(DATA[:9], NEW[:1])
