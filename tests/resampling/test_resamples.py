"""The bootstrap and the jackknife, against slow refits of rows really repeated or removed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import coxjax as cj
from coxjax._analyses.resampling import draws
from tests import knobs, oracle

N = 60
DATA = oracle.awkward(3, n=N)
FREQUENCIES = 1 + np.arange(N) % 3
CLUSTER = np.arange(N) * 7 % 15


def fitted(**extras):
    return cj.coxph_arrays(**DATA | extras)


def repeated(counts, **extras):
    return oracle.maximise(**oracle.take(DATA | extras, np.repeat(np.arange(N), counts)))


def influence():
    """The slope of the estimate in each row's weight, from differences of the slow score."""
    coef = oracle.maximise(**DATA)
    here = oracle.evaluate(coef, **DATA)
    moved = [oracle.evaluate(coef, **DATA, weights=1 + 1e-6 * row).score for row in np.eye(N)]
    return (np.array(moved) - here.score) / 1e-6 @ np.linalg.inv(here.information)


@pytest.fixture(scope="module")
def model():
    return fitted()


@pytest.fixture(scope="module")
def boot(model):
    return model.bootstrap(600, seed=1, batch_size=4)


@pytest.mark.parametrize("extras", [{}, {"frequencies": FREQUENCIES}], ids=["rows", "frequencies"])
def test_counts_repeat_rows(extras):
    counts = np.random.default_rng(0).poisson(1.2, (4, N))
    result = fitted(**extras).bootstrap(counts=counts)
    want = np.array([*map(repeated, counts)])
    assert_allclose(result.coefs, want, atol=1e-7)
    assert_allclose(result.cov, np.cov(want.T), atol=1e-7)
    assert result.seed is None


def test_a_matched_set_drawn_twice_is_two_sets():
    strata = np.where(CLUSTER < 9, CLUSTER, -1)  # the last six clusters share a stratum
    counts = np.random.default_rng(0).poisson(1.5, (4, 15))
    result = fitted(strata=strata, frequencies=FREQUENCIES).bootstrap(
        counts=counts, cluster=CLUSTER
    )
    for got, count in zip(result.coefs.to_numpy(), counts, strict=True):
        drawn = [np.flatnonzero(c == CLUSTER) for c in np.repeat(np.arange(15), count)]
        rows, copy = np.concatenate(drawn), np.repeat(np.arange(len(drawn)), 4)
        data = oracle.take(DATA | {"frequencies": FREQUENCIES}, rows)
        want = oracle.maximise(**data, strata=np.where(strata[rows] < 0, -1, copy))
        assert_allclose(got, want, atol=1e-7)


def test_bayesian_weights_leave_the_ties_of_frequencies_alone():
    result = fitted(frequencies=FREQUENCIES).bootstrap(4, seed=2, kind="bayesian")
    weights = draws.seeded(draws.dirichlet(1.0 * FREQUENCIES, np.zeros(N, int)), 2)
    want = [repeated(FREQUENCIES, weights=weights(i)) for i in range(4)]
    assert_allclose(result.coefs, want, atol=1e-7)
    with pytest.raises(ValueError, match="no bca"):
        result.confint(method="bca")


def test_a_seed_repeats_the_draws_whatever_the_batch(model, boot):
    assert_allclose(model.bootstrap(7, seed=1, batch_size=3).coefs, boot.coefs[:7], atol=1e-9)
    first = model.bootstrap(4, seed=np.random.default_rng(5))
    assert first.coefs.equals(model.bootstrap(4, seed=first.seed).coefs)
    assert not np.allclose(first.coefs, boot.coefs[:4])


def test_failures_are_counted_and_left_out(model):
    counts = np.random.default_rng(0).poisson(1.2, (4, N))
    counts[1] = ~DATA["event"]
    with pytest.warns(cj.ConvergenceWarning, match="1 of 4 replicates") as caught:
        result = model.bootstrap(counts=counts)
    assert caught[0].filename == __file__
    assert result.converged.tolist() == [True, False, True, True]
    assert_allclose(result.se, result.coefs.dropna().std())
    assert "1 of 4 replicates failed" in repr(result)
    assert "<table>" in result._repr_html_()


def test_limits_from_quantiles_and_errors(model, boot):
    coef, ends = model.coef.to_numpy()[:, None], np.quantile(boot.coefs, [0.05, 0.95], axis=0).T
    assert_allclose(boot.confint(0.9), ends)
    assert_allclose(boot.confint(0.9, "basic"), 2 * coef - ends[:, ::-1])
    assert_allclose(boot.confint(0.9, "normal"), coef + np.outer(boot.se, norm.ppf([0.05, 0.95])))
    assert_allclose(boot.summary(0.9)[["lower", "upper"]], np.exp(ends))
    assert_allclose(boot.summary()["se"], boot.coefs.std())


def test_bca_of_coefficients_and_of_a_function(model, boot):
    def bca(estimate, values, u):
        a, z0 = (u**3).sum() / 6 / (u**2).sum() ** 1.5, norm.ppf((values < estimate).mean())
        z = z0 + norm.ppf([0.05, 0.95])
        return np.quantile(values, norm.cdf(z0 + z / (1 - a * z)))

    b, coefs, u = model.coef.to_numpy(), boot.coefs.to_numpy(), influence()
    want = [bca(b[j], coefs[:, j], u[:, j]) for j in range(3)]
    assert_allclose(boot.confint(0.9, "bca"), want, atol=1e-5)
    got = boot.confint(0.9, "bca", function=lambda c: {"mix": np.exp(c.iloc[0]) - c.iloc[1]})
    values, slopes = np.exp(coefs[:, 0]) - coefs[:, 1], np.exp(b[0]) * u[:, 0] - u[:, 1]
    assert_allclose(got.loc["mix"], bca(np.exp(b[0]) - b[1], values, slopes), atol=1e-5)


def test_doubtful_limits_warn(model, boot):
    coef = model.coef.to_numpy()
    with pytest.warns(UserWarning, match="cut short"):
        boot.confint(0.99999, "bca")
    with pytest.warns(UserWarning, match="undefined"):
        assert boot.confint(0.9, "bca", function=lambda c: (c - coef) ** 2).isna().all(axis=None)
    with pytest.warns(UserWarning, match="missing or infinite"):
        limits = boot.confint(function=lambda c: c.where(c >= coef))
    assert limits.isna().all(axis=None)


def test_the_jackknife_of_frequencies_is_that_of_repeated_rows():
    result = fitted(frequencies=FREQUENCIES).jackknife()
    for i in (0, 1, 2, 59):
        want = repeated(FREQUENCIES - (np.arange(N) == i))
        assert_allclose(result.coefs.iloc[i], want, atol=1e-7)
    coefs, m = np.repeat(result.coefs.to_numpy(), FREQUENCIES, axis=0), FREQUENCIES.sum()
    assert_allclose(result.cov, (m - 1) * np.cov(coefs.T, bias=True))
    assert_allclose(result.confint(), result.confint(method="normal", function=lambda c: c))
    with pytest.raises(ValueError, match="no percentile limits"):
        result.confint(method="percentile")


def test_the_jackknife_of_clusters_and_of_groups(model):
    result = model.jackknife(CLUSTER + 100)
    assert_allclose(result.coefs.loc[103], repeated(1 * (CLUSTER != 3)), atol=1e-7)
    assert_allclose(model.jackknife(CLUSTER, groups=15, seed=1).cov, result.cov, atol=1e-9)


def test_the_infinitesimal_jackknife_is_the_sandwich(model):
    u = pd.DataFrame(influence()).groupby(CLUSTER).sum().to_numpy()
    result = model.jackknife(CLUSTER, kind="infinitesimal")
    assert_allclose(result.coefs, model.coef.to_numpy() - u, atol=1e-6)
    assert_allclose(result.cov, u.T @ u, atol=1e-6)
    long = cj.coxph_arrays(**oracle.take(DATA, np.repeat(np.arange(N), FREQUENCIES)))
    a, b = (m.jackknife(kind="infinitesimal") for m in (long, fitted(frequencies=FREQUENCIES)))
    assert_allclose(a.cov, b.cov, atol=1e-9)


def test_a_redundant_column_is_nan_and_results_are_copies():
    result = fitted(x=DATA["x"][:, [0, 0, 2]]).bootstrap(4, seed=1, strata=CLUSTER % 2)
    for table in (result.coefs.T, result.cov, result.confint(), result.summary()):
        assert table.isna().all(axis=1).tolist() == [False, True, False]
    coefs = result.coefs
    coefs.iloc[:] = 0
    assert (result.coefs != 0).all(axis=None)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("bootstrap", {"replicates": 1}, "2 or more"),
        ("bootstrap", {"replicates": 10**15}, "memory"),
        ("bootstrap", {"batch_size": 0}, "batch_size"),
        ("bootstrap", {"seed": 1.5}, "seed must"),
        ("bootstrap", {"counts": np.ones(N)}, "60 columns"),
        ("bootstrap", {"counts": [["a"] * N]}, "only numbers"),
        ("bootstrap", {"counts": np.full((2, N), 0.5)}, "whole"),
        ("bootstrap", {"counts": -np.ones((2, N))}, "whole"),
        ("bootstrap", {"counts": np.ones((2, N)), "seed": 0}, "leave out seed"),
        ("bootstrap", {"counts": np.ones((2, N)), "replicates": 5}, "Leave out replicates"),
        ("bootstrap", {"cluster": CLUSTER, "strata": np.arange(N) % 2}, "varies within"),
        ("bootstrap", {"cluster": CLUSTER, "strata": CLUSTER}, "single unit"),
        ("jackknife", {"cluster": np.zeros(N)}, "at least 2"),
        ("jackknife", {"groups": N + 1}, "from 2 to 60"),
        ("jackknife", {"seed": 1}, "leave out seed"),
        ("jackknife", {"groups": 5, "kind": "infinitesimal"}, "only one"),
    ],
)
def test_bad_options_are_refused(model, method, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(model, method)(**options)


def test_doubtful_fits_are_refused():
    with pytest.raises(cj.DataError, match="not converged"):
        fitted(max_iter=0).bootstrap()
    with pytest.raises(cj.DataError, match="no coefficient"):
        fitted(x=np.ones((N, 3))).bootstrap()
    with pytest.warns(cj.ConvergenceWarning):
        model = fitted(x=np.column_stack([DATA["x"][:, :2], DATA["event"]]))
    with pytest.raises(cj.DataError, match="infinite"):
        model.jackknife()


def test_hours_of_work_are_announced(model, monkeypatch, capsys):
    knobs.set_limits(monkeypatch, seconds_per_value=2.0)
    with pytest.raises(ValueError, match=r"11\.1 hours.*groups=.*infinitesimal"):
        model.jackknife(CLUSTER)
    assert model.jackknife(CLUSTER, force=True, progress=True).converged.all()
    assert "15/15" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="hours"):
        model.bootstrap(4, seed=1)
