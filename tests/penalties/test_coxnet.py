"""Elastic-net paths, against glmnet and against the optimality conditions of the objective."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from tests import knobs, oracle

VETERAN = "Surv(time, status) ~ karno + age + diagtime + celltype"


def fit(data, **options):
    """`coxnet` on the arrays of `oracle.awkward`."""
    frame = pd.DataFrame(data["x"]).add_prefix("x")
    terms = list(frame) + [f"{name}({name})" for name in ("strata", "offset") if name in data]
    frame = frame.assign(**{name: v for name, v in data.items() if name != "x"})
    response = "start, time, event" if "start" in data else "time, event"
    options |= {name: name for name in ("weights", "frequencies") if name in data}
    return cj.coxnet(f"Surv({response}) ~ {' + '.join(terms)}", frame, **options)


def assert_optimal(path, data, l1_ratio=1.0, factors=1.0, ties="efron", standardize=True):
    x, ones = data["x"], np.ones(len(data["x"]))
    weights, copies = data.get("weights", ones), data.get("frequencies", ones)
    mean = np.average(x, 0, weights * copies)
    sd = np.sqrt(np.average((x - mean) ** 2, 0, weights * copies)) if standardize else 1
    assert path.table["converged"].all()
    for lam, b, loglik in zip(
        path.lambdas, path.coefs.to_numpy(), path.table["loglik"], strict=True
    ):
        there = oracle.evaluate(b, **data, ties=ties)
        slope = there.score / copies[weights > 0].sum() / sd
        slope -= lam * (1 - l1_ratio) * factors * b * sd
        l1 = lam * l1_ratio * factors
        assert np.where(b == 0, abs(slope) - l1, abs(slope - l1 * np.sign(b))).max() < 5e-7
        assert loglik == pytest.approx(there.loglik, rel=1e-9)


@pytest.fixture(scope="module")
def untied():
    data = cj.datasets.load("veteran")
    row = np.arange(1, len(data) + 1)
    return data.assign(time=data["time"] + row / 1000, fold=row % 4)


@pytest.fixture(scope="module")
def path(untied):
    return cj.coxnet(VETERAN, untied, l1_ratio=0.6, folds="fold")


def test_grid_path_and_validation_are_glmnets(path):
    r = json.loads((Path(__file__).parents[1] / "reference/coxnet.json").read_text())
    table = path.table.iloc[: len(r["lambdas"])]
    np.testing.assert_allclose(table.index, r["lambdas"], rtol=1e-7)
    np.testing.assert_allclose(path.coefs.iloc[: len(table)], r["coefs"], atol=2e-6)
    np.testing.assert_allclose(table["explained"], r["explained"], atol=1e-6)
    deviance = -2 * table["cv_loglik"] / 128
    np.testing.assert_allclose(deviance, r["cv_deviance"], rtol=1e-6)
    assert path.lambda_best == pytest.approx(r["best"])
    assert table["nonzero"].iloc[0] == 0 < table["nonzero"].iloc[1]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("features", [(), ("strata", "weights"), oracle.FEATURES])
def test_optimal_with_every_feature(features, ties):
    data, factors = oracle.awkward(3, *features, p=6), np.array([0, 1, 1, 2, 0.5, 1])
    options = {"l1_ratio": 0.7, "ties": ties, "standardize": ties == "efron"}
    path = fit(data, n_lambdas=6, min_ratio=0.01, penalty_factors=factors, **options)
    assert_optimal(path, data, factors=factors, **options)
    assert path.table["nonzero"].iloc[0] == 1
    assert np.count_nonzero(path.coef_at(path.lambdas[0] * 0.999)) == 2


@pytest.mark.parametrize("l1_ratio", [1.0, 0.02, 0.0])
def test_more_columns_than_rows_with_a_repeated_one(l1_ratio):
    data = oracle.awkward(1, n=40, p=300)
    data["x"][:, 2::2] += data["x"][:, :1]
    data["x"][:, 7] = data["x"][:, 5]
    path = fit(data, l1_ratio=l1_ratio, n_lambdas=5, min_ratio=0.05, unpenalized="x1")
    assert_optimal(path, data, l1_ratio, factors=np.arange(300) != 1)


@pytest.mark.parametrize(("n", "p", "l1_ratio"), [(60, 40, 1.0), (40, 300, 0.02)])
def test_optimal_on_an_accelerator(monkeypatch, n, p, l1_ratio):
    knobs.as_on_an_accelerator(monkeypatch)
    data = oracle.awkward(3, *oracle.FEATURES, n=n, p=p)
    path = fit(data, l1_ratio=l1_ratio, n_lambdas=4, min_ratio=0.1, unpenalized="x1")
    assert_optimal(path, data, l1_ratio, factors=np.arange(p) != 1)


def test_folds_are_refits_without_their_rows():
    data, fold = oracle.awkward(5, *oracle.FEATURES, n=90, p=4), np.arange(90) % 3
    options = {"lambdas": [0.02, 0.2], "l1_ratio": 0.5, "unpenalized": ["x2"]}
    expected = np.zeros(2)
    for k in range(3):
        rest = oracle.take(data, fold != k)
        for i, b in enumerate(fit(rest, **options).coefs.to_numpy()):
            expected[i] += oracle.evaluate(b, **data).loglik - oracle.evaluate(b, **rest).loglik
    np.testing.assert_allclose(fit(data, folds=fold, **options).table["cv_loglik"], expected, 1e-6)


def test_one_standard_error_rule(path):
    table = path.table
    best = table.loc[path.lambda_best]
    within = table.index[table["cv_loglik"] >= best["cv_loglik"] - best["cv_se"]]
    assert path.lambda_1se == within.max() > path.lambda_best


def test_random_folds_follow_the_seed_and_keep_clusters_whole(untied):
    def loglik(**options):
        return cj.coxnet(VETERAN, untied, lambdas=[0.05], **options).table["cv_loglik"].item()

    assert loglik(folds=3, seed=1) == loglik(folds=3, seed=1) != loglik(folds=3, seed=2)
    assert loglik(folds=4, cluster="fold") == pytest.approx(loglik(folds="fold"))


def test_units_order_and_constant_columns_do_not_matter():
    data = oracle.awkward(2, "strata", p=4)
    coefs = fit(data, n_lambdas=8).coefs.to_numpy()
    units = np.array([1e-9, 1, 1e170, 3])
    x = np.column_stack([data["x"] * units + [0, 1e6, 0, 0], 0.1 * data["strata"], np.ones(60)])
    other = fit(oracle.take(data | {"x": x}, slice(None, None, -1)), n_lambdas=8).coefs.to_numpy()
    np.testing.assert_allclose(other[:, :4] * units, coefs, atol=1e-5)
    assert not other[:, 4:].any()


def test_prediction_on_and_off_the_path(path, untied):
    again = pickle.loads(pickle.dumps(path))
    there = cj.coxph(VETERAN, untied, init=path.coef_at("1se"), max_iter=0)
    np.testing.assert_allclose(again.predict(at="1se"), there.predict())
    new = untied.head(3).assign(age=[50, np.nan, 60])
    np.testing.assert_allclose(again.predict(new, "risk", at="1se"), there.predict(new, "risk"))
    np.testing.assert_allclose(again.coef_at(1e-10), cj.coxph(VETERAN, untied).coef, atol=1e-5)


def test_printout_and_plots(path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert "Cross-validation: 4 folds" in repr(path) and "1se" in path._repr_html_()
    assert path.plot(named=2).get_legend().get_texts()[0].get_text() == "karno"
    np.testing.assert_array_equal(path.plot_cv().lines[0].get_ydata(), path.table.cv_loglik[::-1])
    pyplot.close("all")


def test_warnings(untied):
    with pytest.warns(cj.ConvergenceWarning, match="did not converge"):
        path = cj.coxnet(VETERAN, untied, lambdas=[1, 0.1], max_iter=1)
    assert path.table["converged"].tolist() == [True, False]
    ordered = {"time": np.arange(1.0, 11), "event": np.ones(10), "x": np.arange(10.0)[:, None]}
    with pytest.warns(cj.ConvergenceWarning, match="saturates.*left out"):
        path = fit(ordered)
    assert len(path.lambdas) < 100
    assert_optimal(path, ordered)


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        ("", {"lambdas": [0.1, 0]}, "positive"),
        ("", {"lambdas": [0.1], "n_lambdas": 3}, "default grid"),
        ("", {"l1_ratio": 2}, "from 0 to 1"),
        ("", {"unpenalized": "celtype"}, "Did you mean `celltype`"),
        ("", {"penalty_factors": {"age": -1}}, "negative"),
        ("", {"penalty_factors": [1, 2]}, "one value per coefficient"),
        ("", {"folds": 1}, "2 or more"),
        ("", {"folds": 500}, "more than the 137 rows"),
        ("", {"folds": "status"}, "every event"),
        ("", {"folds": "fold", "cluster": "trt"}, "splits clusters"),
        ("", {"cluster": "trt"}, "give folds"),
        ("", {"seed": 1}, "random folds"),
        ("+ pspline(age * karno)", {}, "penalty of its own"),
        ("+ frailty(trt)", {}, "penalty of its own"),
        ("+ I(1 - status)", {"unpenalized": "I(1 - status)"}, "infinite"),
    ],
)
def test_refusals(untied, extra, options, message):
    with pytest.raises(ValueError, match=message):
        cj.coxnet(VETERAN + extra, untied, **options)
