"""What a streamed fit finds by reading its files again, against the same fit in memory."""

import inspect
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats

import coxjax as cj
from coxjax._streaming import bootstrap
from coxjax._streaming.design import Chunk
from tests.knobs import set_limits

pytest.importorskip("pyarrow")

N = 150
CLOSE = {"rtol": 1e-9, "atol": 1e-12}
RIGHT = "Surv(stop, event) ~ a + b"
CASES = {
    "rows": (RIGHT, {"robust": True, "frequencies": "f", "weights": "w"}),
    "clusters": (f"{RIGHT} + strata(s) + offset(o)", {"cluster": "id", "frequencies": "f"}),
    "intervals": (
        "Surv(start, stop, event) ~ a + b + strata(s)",
        {"weights": "w", "robust": True, "frequencies": "f", "init": [0.1, -0.1]},
    ),
    "breslow": ("Surv(start, stop, event) ~ a + b", {"cluster": "id", "ties": "breslow"}),
}


@pytest.fixture(scope="module", autouse=True)
def tiny_pieces():
    with pytest.MonkeyPatch.context() as patch:
        set_limits(patch, block_rows=16, batch_bytes=2000)
        yield


@pytest.fixture(scope="module")
def data():
    """One time holds a third of the rows, some ties are inexact, and a stratum has no event."""
    rng = np.random.default_rng(4)
    stop = np.where(rng.random(N) < 0.35, 9, rng.integers(2, 20, N)) / 10
    s = rng.choice(["p", "q", "quiet", "solo"], N, p=[0.6, 0.2, 0.08, 0.12])
    frame = pd.DataFrame(
        {
            "start": np.round(stop - rng.integers(1, 12, N) / 10, 1),
            "stop": stop * (1 + 2e-16 * rng.integers(0, 2, N)),
            "event": (rng.random(N) < 0.7) & (s != "quiet"),
            "a": rng.normal(5, 1, N),
            "b": rng.integers(0, 2, N) * 1.0,
            "o": rng.normal(1, 0.3, N),
            "w": rng.uniform(0.5, 2, N),
            "f": rng.integers(1, 4, N),
            "s": s,
            "id": np.where(s == "solo", 70, 7 * rng.integers(-5, 20, N)),
            "site": rng.choice(list("kcxamzeb"), N),
        }
    )
    frame["arm"] = frame.id % 3 - 1.5
    frame.loc[[3, 77], "a"] = np.nan
    return frame


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scratch")
    yield folder
    assert not list(folder.iterdir())


@pytest.fixture(scope="module")
def scan(data, scratch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    data[:60].to_parquet(folder / "0.parquet", index=False)
    data[60:].to_parquet(folder / "1.parquet", index=False)
    return cj.scan_parquet(folder, scratch=scratch)


@pytest.fixture(scope="module", params=CASES)
def pair(request, data, scan):
    formula, options = CASES[request.param]
    return cj.coxph(formula, scan, **options), cj.coxph(formula, data, **options)


@pytest.fixture(scope="module")
def plain(data, scan):
    return cj.coxph(RIGHT, scan), cj.coxph(RIGHT, data)


def test_robust_variance_and_score_test(pair):
    streamed, held = pair
    assert_frame_equal(streamed.cov, held.cov, **CLOSE)
    assert "robust_score" in streamed.tests.index
    assert_frame_equal(streamed.tests, held.tests, **CLOSE)


def test_hazards_and_curves(pair, data):
    new = data.groupby("s").head(2)
    for call in (
        lambda fit: fit.survfit(new).table,
        lambda fit: fit.survfit(new, given=0.5).at([0.2, 0.9, 1.45, 3]),
        lambda fit: fit.baseline_hazard(),
        lambda fit: fit.predict_survival(new, [0.9, 0.3, 5]),
        lambda fit: fit.predict(data, "expected").to_frame(),
    ):
        assert_frame_equal(*map(call, pair), **CLOSE)


def test_the_other_tie_rule_and_a_late_condition(plain, data):
    curves = (fit.survfit(data[:2], estimator="breslow").table for fit in plain)
    assert_frame_equal(*curves, **CLOSE)
    with pytest.warns(UserWarning, match="after the end of the fit's follow-up"):
        plain[0].predict_survival(data[:2], [3], given=2.5)


def test_as_the_reference_for_another_cohort(plain, data):
    cohort = data[:30]
    for call in (
        lambda fit: cj.expected_survival(cohort, fit, [0.5, 1]),
        lambda fit: cj.expected_events(cohort, fit, followup="stop").to_frame(),
        lambda fit: fit.survfit(cohort[:2]).restricted_mean(1.5),
    ):
        assert_frame_equal(*map(call, plain), **CLOSE)


def test_curves_without_covariates(data, scan):
    fits = (cj.coxph("Surv(stop, event) ~ strata(s)", rows) for rows in (scan, data))
    assert_frame_equal(*(fit.survfit().table for fit in fits), **CLOSE)


def test_records_outlive_the_files(data, tmp_path):
    data.to_parquet(path := tmp_path / "rows.parquet")
    fit = cj.coxph(RIGHT, cj.scan_parquet(path))
    before = fit.survfit(data[:2]).table
    path.unlink()
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).survfit(data[:2]).table, before)
    with pytest.raises((OSError, cj.DataError), match=r"rows\.parquet"):
        fit.bootstrap(2)


def test_records_too_large_are_refused(scan, data, monkeypatch):
    fit = cj.coxph(RIGHT, scan)
    set_limits(monkeypatch, curve_memory=1000)
    for call in (fit.baseline_hazard, lambda: fit.survfit(data[:1])):
        with pytest.raises(ValueError, match="Round the times"):
            call()


def test_a_seed_gives_the_replicates_of_the_fit_in_memory(pair):
    streamed, held = (fit.bootstrap(2, seed=3) for fit in pair)
    assert streamed.converged.all()
    assert_frame_equal(streamed.coefs, held.coefs, rtol=0, atol=1e-6)  # a batch stops earlier
    assert str(streamed).splitlines()[0] == str(held).splitlines()[0]


@pytest.mark.parametrize("options", [{"kind": "bayesian"}, {"cluster": "site"}])
def test_other_draws(plain, options):
    streamed, held = (fit.bootstrap(2, seed=5, **options) for fit in plain)
    assert_frame_equal(streamed.coefs, held.coefs, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"strata": "site"},
        {"strata": "event", "kind": "bayesian"},
        {"strata": "arm", "cluster": "id"},
    ],
)
def test_draws_within_strata(plain, options):
    streamed, held = (fit.bootstrap(2, seed=5, **options) for fit in plain)
    assert_frame_equal(streamed.coefs, held.coefs, rtol=0, atol=1e-6)
    assert str(streamed).splitlines()[0] == str(held).splitlines()[0]


def test_strata_need_units_that_can_be_listed(plain, monkeypatch):
    set_limits(monkeypatch, listed_units=5)
    with pytest.raises(ValueError, match="within strata for at most 5 rows"):
        plain[0].bootstrap(2, strata="site")


def test_counts_give_the_fit_to_those_rows(plain, data):
    used = data.dropna()
    counts = np.random.default_rng(0).poisson(1, (4, len(used)))
    counts[1], counts[2] = ~used.event, used.b  # no events; a constant column
    with pytest.warns(cj.ConvergenceWarning, match="2 of 4 replicates failed"):
        found = plain[0].bootstrap(counts=counts)
    assert found.converged.tolist() == [True, False, False, True]
    repeated = cj.coxph(RIGHT, used.loc[used.index.repeat(counts[3])])
    assert_allclose(found.coefs.loc[3], repeated.coef, **CLOSE)
    with pytest.raises(cj.DataError, match=f"{len(used)} columns"):
        plain[0].bootstrap(counts=counts[:, 1:])


def _units(keys, frequencies=None):
    none = dict.fromkeys(inspect.signature(Chunk).parameters)
    return Chunk(**none | {"row": np.asarray(keys), "frequencies": frequencies})


@pytest.mark.parametrize("name", ["intervals", "breslow"])
def test_units_too_many_to_list(name, scan, data, monkeypatch):
    formula, options = CASES[name]
    fit = cj.coxph(formula, scan, **options)
    design, used = fit._model.passes.design, data.dropna()
    draw = bootstrap.hashed(8, False, 1)
    counts = np.concatenate([draw(chunk) for chunk in design.chunks(x=False)])
    set_limits(monkeypatch, listed_units=5)
    expected = cj.coxph(formula, used, **options | {"frequencies": counts})
    assert_allclose(fit.bootstrap(2, seed=8).coefs.loc[1], expected.coef, **CLOSE)


@pytest.mark.parametrize("copies", [None, 3.0])
def test_hashed_draws_follow_their_laws(copies):
    n, mean = 20_000, copies or 1
    units = _units(np.arange(n), copies and np.full(n, copies))
    counts, other = (bootstrap.hashed(1, False, i)(units) for i in (0, 1))
    law = stats.poisson(mean)
    seen = np.bincount(np.minimum(counts, 5).astype(int))
    assert stats.chisquare(seen, n * np.append(law.pmf(range(5)), law.sf(4))).pvalue > 1e-3
    for neighbour in (other, np.roll(counts, 1)):
        assert abs(np.corrcoef(counts, neighbour)[0, 1]) < 4 / np.sqrt(n)
    weights = bootstrap.hashed(1, True, 0)(units)
    assert stats.kstest(weights * mean, stats.gamma(mean).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": np.arange(N)}, "strata must be the name of a column"),
        ({"strata": "s", "cluster": "site"}, "`s` varies within clusters of `site`"),
        ({"strata": "id", "cluster": "id"}, "holds a single unit"),
        ({"strata": "a"}, "holds a single unit"),
        ({"batch_size": 4}, "one replicate at a time"),
        ({"cluster": np.arange(N)}, "name of a column"),
        ({"cluster": "nowhere"}, "nowhere"),
        ({"replicates": 1}, "2 or more"),
    ],
)
def test_bootstrap_refusals(plain, options, message):
    with pytest.raises(ValueError, match=message):
        plain[0].bootstrap(**options)


def test_every_member_agrees_or_refuses(plain, data):
    """A new member fails here until it is given arguments, and then works or is listed."""
    streamed, held = plain
    new = data[:3]
    arguments = {
        "predict": [new],
        "contrast": [new, data[:1]],
        "survfit": [new],
        "predict_survival": [new, [1]],
        "concordance": [data],
        "wald_test": [["a"]],
        "pool": [["a", "b"]],
        "bootstrap": [2],
        "plot_effect": ["a"],
        "plot_martingale": ["a"],
    }
    need_rows = {"residuals", "ph_test", "score_process", "jackknife"}
    need_rows |= {name for name in dir(streamed) if name.startswith("plot_")} - {"plot_forest"}

    def use(fit, name):
        member = getattr(fit, name)
        return member(*arguments.get(name, [])) if inspect.ismethod(member) else member

    for name in (name for name in dir(streamed) if not name.startswith("_") and name != "save"):
        if name in need_rows or name == "frailty_test":
            with pytest.raises(ValueError, match="streamed" if name in need_rows else "frailty"):
                use(streamed, name)
            continue
        found = use(streamed, name)
        if isinstance(found, pd.DataFrame):
            assert_frame_equal(found, use(held, name), **CLOSE)
        elif isinstance(found, pd.Series):
            assert_series_equal(found, use(held, name), rtol=1e-9, atol=1e-9)
        elif name not in ("bootstrap", "plot_forest", "iterations"):
            expected = use(held, name)
            if isinstance(found, float):
                assert found == pytest.approx(expected, rel=1e-9)
            elif name in ("wald_test", "pool", "concordance"):
                key = "p" if name == "wald_test" else "se"
                assert getattr(found, key) == pytest.approx(getattr(expected, key), rel=1e-9)
            else:
                assert str(found) == str(expected)
    plt.close("all")


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, data: fit.predict(),
        lambda fit, data: fit.predict(kind="expected"),
        lambda fit, data: fit.predict_survival(None, [1]),
        lambda fit, data: fit.concordance(),
        lambda fit, data: fit.confint(method="profile"),
        lambda fit, data: fit.survfit(data[:1], estimator="kalbfleisch-prentice"),
        lambda fit, data: fit.bootstrap(2, seed=1).confint(method="bca"),
        lambda fit, data: cj.anova(fit),
        lambda fit, data: cj.anova(fit, fit),
        lambda fit, data: cj.drop1(fit),
        lambda fit, data: cj.stepwise(fit),
        lambda fit, data: cj.best_subsets(fit),
    ],
)
def test_what_needs_the_rows_says_so(plain, data, call):
    with pytest.raises(ValueError, match=r"streamed|does not hold its rows"):
        call(plain[0], data)
