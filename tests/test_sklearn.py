"""The scikit-learn estimator."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import coxjax as cj
from coxjax.sklearn import CoxPH

DATA = cj.datasets.load("veteran")
X = DATA[["karno", "age", "trt"]]
Y = DATA[["time", "status"]]
TIME, EVENT = DATA["time"].to_numpy(float), DATA["status"].to_numpy() == 1
STRUCTURED = np.array(list(zip(EVENT, TIME, strict=True)), [("dead", "?"), ("days", "f8")])
FORMULA = "Surv(time, status) ~ karno + age + trt"
WEIGHTS = np.random.default_rng(0).integers(0, 4, len(DATA))


def harrell(risk, time, event):
    outlives = (time[None] > time[:, None]) | ((time[None] == time[:, None]) & ~event[None])
    pairs = event[:, None] & outlives
    return (np.sign(risk[:, None] - risk[None])[pairs].mean() + 1) / 2


@pytest.mark.parametrize("ties", ["efron", "breslow", "discrete"])
def test_without_a_penalty_it_is_coxph(ties):
    model, fit = CoxPH(ties=ties).fit(X, Y), cj.coxph(FORMULA, DATA, ties=ties)
    new = X.iloc[[9, 3, 3]]
    assert_allclose(model.coef_, fit.coef, rtol=1e-9)
    assert_allclose(model.predict(new), fit.predict(new), rtol=1e-9)
    pd.testing.assert_frame_equal(
        model.predict_survival(new, [200, 30]), fit.predict_survival(new, [200, 30]), rtol=1e-9
    )
    assert model.score(X, Y) == pytest.approx(harrell(model.predict(X), TIME, EVENT))
    assert list(model.feature_names_in_) == list(X)


@pytest.mark.parametrize("standardize", [True, False])
def test_a_penalised_fit_is_the_minimum_of_the_stated_objective(standardize):
    alpha, ratio = 0.2, 0.6
    coef = CoxPH(alpha, l1_ratio=ratio, standardize=standardize).fit(X, Y).coef_
    scale = X.std(ddof=0).to_numpy() if standardize else 1
    slope = cj.coxph(FORMULA, DATA, init=coef, max_iter=0).score.to_numpy() / len(X) / scale
    b, free = coef * scale, coef != 0
    assert free.any() and not free.all()
    assert_allclose(slope[free], alpha * (ratio * np.sign(b) + (1 - ratio) * b)[free], atol=1e-5)
    assert (abs(slope[~free]) <= alpha * ratio).all()


@pytest.mark.parametrize(
    "y",
    [
        STRUCTURED,
        STRUCTURED[["days", "dead"]],
        Y.to_numpy(),
        Y.to_records(index=False),
        Y.astype("Int64"),
        pd.DataFrame(STRUCTURED),
        pd.DataFrame(STRUCTURED).to_numpy(),
        STRUCTURED.tolist(),
        pl.DataFrame({"dead": EVENT, "days": TIME}),
    ],
    ids=lambda y: type(y).__name__,
)
def test_every_form_of_y_gives_the_same_fit(y):
    assert_array_equal(CoxPH().fit(X, y).coef_, CoxPH().fit(X, Y).coef_)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (TIME, "no survival outcome"),
        (DATA[["diagtime", "time", "status"]], "2 columns, not 3"),
        (Y[["status", "time"]], "swap the two columns"),
        (Y.assign(status=Y["status"] + 1), "status == 2"),
        (Y.assign(status="dead"), "true/false or 0/1"),
        (Y > 0, "numbers for the time"),
        (Y.assign(time=pd.to_timedelta(TIME, "D")), "`y`"),
        (Y.assign(time=Y["time"].mask(Y.index == 4)), "missing or infinite in row 4"),
        (Y.assign(status=Y["status"].astype("boolean").mask(Y.index == 4)), "in row 4"),
        (Y.assign(time=-TIME), "negative"),
        (Y.iloc[1:], "137 rows, but `y` has 136"),
        (Y.assign(status=0), "no events"),
    ],
)
def test_a_bad_y_is_refused_and_leaves_no_fit(y, message):
    model = CoxPH().fit(X, Y)
    with pytest.raises(cj.DataError, match=message):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict_survival(X, [10])


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": -1},
        {"alpha": np.nan},
        {"alpha": "1"},
        {"l1_ratio": 2},
        {"standardize": "no"},
        {"max_iter": -1},
        {"ties": "exactly"},
        {"ties": "discrete", "alpha": 0.1},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CoxPH(**options).fit(X, Y)


@pytest.mark.parametrize("alpha", [0, 0.05])
def test_under_breslows_rule_weights_are_repeats_at_any_scale(alpha):
    rows = np.repeat(np.arange(len(X)), WEIGHTS)
    repeated = CoxPH(alpha, ties="breslow").fit(X.iloc[rows], Y.iloc[rows])
    weighted = CoxPH(alpha, ties="breslow").fit(X, Y, sample_weight=WEIGHTS * 0.3)
    assert_allclose(weighted.coef_, repeated.coef_, atol=1e-7)
    assert_allclose(weighted.predict_survival(X, 90), repeated.predict_survival(X, 90), atol=1e-6)
    expected = harrell(weighted.predict(X)[rows], TIME[rows], EVENT[rows])
    assert weighted.score(X, Y, WEIGHTS) == pytest.approx(expected)


def test_under_efrons_rule_weights_are_those_of_coxph():
    expected = cj.coxph(FORMULA, DATA, weights=WEIGHTS + 1).coef
    assert_allclose(CoxPH().fit(X, Y, WEIGHTS + 1).coef_, expected, rtol=1e-7)


@pytest.mark.parametrize("alpha", [0, 0.01])
def test_any_feature_names_and_a_constant_column(alpha):
    odd = X.set_axis(["time", "event", "a `b` ~ log(c)"], axis=1).assign(time_=1.0)
    expected = [*CoxPH(alpha).fit(X.to_numpy(), Y).coef_, 0]
    assert_allclose(CoxPH(alpha).fit(odd, Y).coef_, expected, atol=1e-7)


def test_an_infinite_coefficient_warns_by_name():
    with pytest.warns(cj.ConvergenceWarning, match="late"):
        CoxPH().fit(X.assign(late=TIME > 100), Y)


def test_in_a_pipeline_a_full_set_of_dummies_predicts_as_the_factor_does():
    coder = make_column_transformer((OneHotEncoder(), ["celltype"]), (StandardScaler(), ["karno"]))
    pipeline = pickle.loads(pickle.dumps(make_pipeline(coder, CoxPH()).fit(DATA, STRUCTURED)))
    fit = cj.coxph("Surv(time, status) ~ celltype + karno", DATA)
    survival = pipeline[-1].predict_survival(pipeline[:-1].transform(DATA), [60])
    assert_allclose(survival, fit.predict_survival(DATA, [60]), rtol=1e-7)


@pytest.mark.parametrize("y", [Y, STRUCTURED], ids=["frame", "structured"])
def test_cross_validation_scores_held_out_concordance(y):
    expected = [
        harrell(
            cj.coxph(FORMULA, DATA.iloc[train]).predict(X.iloc[test]).to_numpy(),
            TIME[test],
            EVENT[test],
        )
        for train, test in KFold(3).split(X)
    ]
    assert_allclose(cross_val_score(CoxPH(), X, y, cv=3), expected)
    search = GridSearchCV(CoxPH(), {"alpha": [10, 0]}, cv=3, error_score="raise").fit(X, y)
    assert_allclose(search.cv_results_["mean_test_score"], [0.5, np.mean(expected)])
    assert search.best_params_ == {"alpha": 0}


def as_outcome(y):
    if y is None:
        return None
    time = np.asarray(y).real.astype(float).ravel()
    return np.column_stack([abs(time), np.ones(len(time))])


class OnOneColumn(CoxPH):
    """scikit-learn's checks give one column for y. Take it as times that all end in an event."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, as_outcome(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, as_outcome(y), sample_weight)


# This one has more columns than rows, which needs a penalty, and takes repeated rows to be the
# same as weights, which they are not under Efron's rule.
REPEATS = "check_sample_weight_equivalence_on_dense_data"


@pytest.mark.filterwarnings("ignore::coxjax.ConvergenceWarning")  # tiny, separable data
@pytest.mark.parametrize(
    "check",
    [check for _, check in estimator_checks_generator(OnOneColumn())],
    ids=lambda check: check.func.__name__,
)
def test_scikit_learns_own_checks(check):
    penalised = OnOneColumn(0.1, l1_ratio=0.5, ties="breslow")
    check(penalised if check.func.__name__ == REPEATS else OnOneColumn())


def test_frames_in_different_orders_are_pointed_out():
    with pytest.warns(UserWarning, match="`y` has the row labels of `X` in another order"):
        model = CoxPH().fit(X, Y.sort_values("time"))
    with pytest.warns(UserWarning, match="`sample_weight` has the row labels"):
        model.score(X, Y, sample_weight=DATA["age"].sort_values())
