"""Streamed fits against fits in memory, with blocks so short that everything crosses an edge."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from tests.knobs import set_limits

pytest.importorskip("pyarrow")

RIGHT, COUNTING = "Surv(time, event) ~ ", "Surv(start, time, event) ~ "


def table(n=90, seed=0):
    rng = np.random.default_rng(seed)
    time = rng.integers(1, 9, n).astype(float)
    return pd.DataFrame(
        {
            "time": time,
            "start": time - rng.integers(1, 4, n),
            "fine": rng.exponential(size=n),
            "event": rng.random(n) < 0.6,
            "a": rng.normal(size=n),
            "b": rng.normal(50, 3, n),
            "g": rng.choice(list("uvw"), n),
            "pair": np.arange(n) // 3,
            "w": rng.uniform(0.5, 2, n),
            "k": rng.integers(1, 4, n),
        }
    )


@pytest.fixture
def scan(tmp_path, monkeypatch):
    """Write a table and scan it, for blocks of so many rows. No scratch file may be left."""
    scratch = tmp_path / "scratch"
    scratch.mkdir()

    def scan(data, rows=16):
        set_limits(monkeypatch, block_rows=rows)
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet"
        data.to_parquet(path)
        return cj.scan_parquet(path, scratch=scratch)

    yield scan
    assert not list(scratch.iterdir())


def assert_same(streamed, fit):
    assert list(streamed.coef.index) == list(fit.coef.index)
    for name in ("coef", "cov", "loglik", "loglik_init", "tests", "n", "n_events"):
        assert_allclose(getattr(streamed, name), getattr(fit, name), 1e-9, 1e-11, err_msg=name)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize(
    ("formula", "options", "rows"),
    [
        (RIGHT + "a + b + g", {}, 3),
        (RIGHT + "a + b", {}, 1000),
        ("Surv(fine, event) ~ a + b + offset(w + 900)", {}, 7),
        (RIGHT + "a + b + strata(g)", {"weights": "w", "frequencies": "k"}, 5),
        (RIGHT + "a + b + strata(pair)", {"init": [0.1, 0.1]}, 8),
        (COUNTING + "a + b", {"frequencies": "k"}, 7),
        (COUNTING + "a + b + strata(pair)", {"weights": "w"}, 11),
        (COUNTING + "a + b + strata(g)", {"cluster": "pair"}, 13),
        (RIGHT + "a + I(2 * a) + pair + strata(pair)", {}, 16),
    ],
)
def test_equals_the_fit_in_memory(scan, formula, options, rows, ties):
    data = table()
    streamed = cj.coxph(formula, scan(data, rows), ties=ties, **options)
    assert_same(streamed, cj.coxph(formula, data, ties=ties, **options))


@pytest.mark.parametrize("seed", range(3))
def test_an_edge_after_every_row(scan, seed):
    data, formula = table(14, seed), COUNTING + "a + strata(k > 1)"
    options = {"init": [0.3], "max_iter": 0, "robust": True}
    assert_same(cj.coxph(formula, scan(data, 1), **options), cj.coxph(formula, data, **options))


def test_quasi_newton_steps_on_full_blocks(scan, monkeypatch):
    monkeypatch.setattr("coxjax._engine.fitting._LARGE", 0)
    data, formula = table(9000), "Surv(fine, event) ~ a + b"
    assert_same(cj.coxph(formula, scan(data, 4096)), cj.coxph(formula, data))


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("ridge(a, b, theta=2) + g", {}),
        ("pspline(a, df=2)", {}),
        ("a + b", {"penalty": lambda b: jnp.sum(b**2)}),
    ],
)
def test_penalties(scan, terms, options):
    data = table()
    streamed = cj.coxph(RIGHT + terms, scan(data, 32), **options)
    assert_same(streamed, cj.coxph(RIGHT + terms, data, **options))
    assert "effective df" in str(streamed)


def test_no_covariates(scan):
    data = table()
    streamed = cj.coxph(RIGHT + "1", scan(data))
    assert streamed.loglik == pytest.approx(cj.coxph(RIGHT + "1", data).loglik, rel=1e-12)
    assert "No covariates" in str(streamed)


def test_a_column_that_varies_mostly_between_strata(scan):
    data = table().assign(c=lambda d: d.a + 1e7 * d.k)
    formula = RIGHT + "c + b + strata(k)"
    assert_same(cj.coxph(formula, scan(data)), cj.coxph(formula, data))


@pytest.mark.parametrize(
    "times",
    [
        [1, 1 + 8e-11, 1 + 16e-11, 1 + 24e-11, 1 + 40e-11, 2.5, 0.1 + 0.2, 0.3],  # a chain
        [0.1 + 0.2 - 0.3, 0, 1e-17, 0.5, 2],
        [1e-17, 2e-17, 1e-14, 2],  # too near the others to be residue
        [1.7e9 + 0.01, 1.7e9 + 0.02, 1.7e9 + 0.02 + 3e-7, 1.7e9 + 100],
    ],
)
@pytest.mark.parametrize("falling", [False, True])
def test_times_are_tied_as_in_memory_whatever_their_strata(scan, times, falling):
    time = np.sort(times)[::-1] if falling else np.array(times)
    stratum = np.arange(len(time)) % 2
    data = pd.DataFrame({"time": time, "event": True, "s": stratum})
    found, expected = (cj.coxph(RIGHT + "strata(s)", rows) for rows in (scan(data), data))
    assert found.baseline_hazard().time.tolist() == expected.baseline_hazard().time.tolist()
    assert_allclose(found.loglik, expected.loglik, atol=1e-12)


def test_an_interval_that_is_only_rounding_is_refused_in_the_same_words(scan):
    data = table()
    data.loc[[4, 70], ["start", "time"]] = 0.3, 0.1 + 0.2
    for rows in (data, scan(data)):
        with pytest.raises(cj.DataError, match=r"rounding in 2 of the rows \(first: 4, 70\)"):
            cj.coxph(COUNTING + "a", rows)


def test_an_infinite_coefficient_warns(scan):
    data = table().assign(never=lambda d: ~d.event & (d.a > 0))
    with pytest.warns(cj.ConvergenceWarning, match="Infinite coefficient.*ridge"):
        streamed = cj.coxph(RIGHT + "b + never", scan(data))
    assert len(streamed.infinite) == 1


def doomed():
    data = table()
    data["doomed"] = data.event & (data.time >= data.time.median())
    data.loc[data.doomed, "start"] = data.time - 0.01
    return data


@pytest.mark.parametrize(
    "formula",
    [RIGHT + "a + offset(200 * time)", COUNTING + "a + strata(g) + offset(12 * start)"],
)
def test_risks_far_apart_are_fitted_as_in_memory(scan, formula):
    data, options = table(), {"cluster": "pair", "frequencies": "k"}
    streamed, fit = cj.coxph(formula, scan(data), **options), cj.coxph(formula, data, **options)
    assert_same(streamed, fit)
    ours = streamed._model.passes.baseline("efron", with_mean=True)
    theirs = fit._model.objective.running_sums.baseline(fit.coef.to_numpy(), with_mean=True)
    assert_allclose(ours.log_jump, theirs.log_jump, 1e-9)
    assert_allclose(ours.mean, theirs.mean, 1e-9, 1e-11)


def test_an_infinite_coefficient_of_rows_that_leave_warns(scan):
    fits = []
    for rows in (doomed(), scan(doomed())):
        with pytest.warns(cj.ConvergenceWarning, match="Infinite coefficient: doomed"):
            fits.append(cj.coxph(COUNTING + "a + doomed", rows))
    assert_allclose(fits[0].coef["a"], fits[1].coef["a"], 1e-9)


def test_risks_far_apart_are_refused_if_the_rows_outgrow_memory(scan, monkeypatch):
    set_limits(monkeypatch, block_memory=1000)
    with pytest.raises(cj.DataError, match="too far apart"):
        cj.coxph(RIGHT + "a + offset(200 * time)", scan(table()))
    with pytest.raises(cj.DataError, match=r"dwarf.*`doomed.*` had reached.*may be infinite"):
        cj.coxph(COUNTING + "a + doomed", scan(doomed()))


def test_a_doubt_about_the_formula_is_raised_once(scan, monkeypatch):
    set_limits(monkeypatch, scan_rows=32)
    data = table().assign(seen=20200101 + np.arange(90) // 4, born=19600101)
    data.loc[[3, 50], "g"] = "U", "u "
    with pytest.warns(UserWarning, match="look like dates|case or spaces") as caught:
        cj.coxph(RIGHT + "I(seen - born) + I(g == 'u')", scan(data))
    assert len(caught) == 2


def test_an_extreme_row_in_no_risk_set_is_harmless(scan):
    data = table()
    data.loc[0, ["time", "event", "a"]] = 0.5, False, 1e6
    options = {"init": [0.5], "max_iter": 3}
    streamed = cj.coxph(RIGHT + "a", scan(data), **options)
    assert_same(streamed, cj.coxph(RIGHT + "a", data, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ties": "discrete"}, "cannot be streamed"),
        ({"firth": True}, "cannot be streamed"),
        ({"precision": "mixed"}, "not available"),
        ({"init": [1, 2]}, "init needs 1 value"),
        ({"cluster": "one"}, "one cluster"),
    ],
)
def test_refusals(scan, options, message):
    with pytest.raises(ValueError, match=message):
        cj.coxph(RIGHT + "a", scan(table().assign(one=1)), **options)


def test_the_fit_prints_and_predicts_without_its_files(scan, tmp_path):
    data, formula = table(), RIGHT + "a + g + strata(k)"
    options = {"cluster": "pair", "weights": "w", "frequencies": "k"}
    streamed, fit = cj.coxph(formula, scan(data), **options), cj.coxph(formula, data, **options)
    for path in tmp_path.glob("*.parquet"):
        path.unlink()
    lines = [line for line in str(fit).splitlines() if not line.startswith("Concordance")]
    assert str(streamed).splitlines() == lines
    assert_allclose(streamed.predict(data), fit.predict(data), atol=1e-9)
    with pytest.raises(ValueError, match="needs the fitted rows"):
        streamed.predict()


@pytest.mark.parametrize("cluster", [None, "pair", "g"])
def test_the_fit_survives_pickle(scan, cluster):
    fit = cj.coxph(RIGHT + "a", scan(table()), cluster=cluster)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)
