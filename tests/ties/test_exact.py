"""The exact rules against enumeration and closed forms, and conditional logistic regression."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import coxjax as cj
from coxjax._core import exact

RULES = ["discrete", "marginal"]
FORMULA = "Surv(start, stop, event) ~ x + z + offset(o) + strata(g)"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(3), 40
    start = rng.integers(0, 3, n)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "o"])
    stop, event = start + rng.integers(1, 5, n), rng.random(n) < 0.7
    return frame.assign(start=start, stop=stop, event=event, g=np.arange(n) % 2)


@pytest.fixture(scope="module", params=RULES)
def fit(request, data):
    return cj.coxph(FORMULA, data, ties=request.param)


def enumerated(data, rule, coef):
    risk, total = np.exp(data[["x", "z"]].to_numpy() @ coef + data.o.to_numpy()), 0.0
    for g, time in set(zip(data.g[data.event], data.stop[data.event], strict=True)):
        at_risk = ((data.g == g) & (data.start < time) & (data.stop >= time)).to_numpy()
        dies = at_risk & (data.event & (data.stop == time)).to_numpy()
        if rule == "discrete":
            subsets = np.array(list(itertools.combinations(risk[at_risk], dies.sum())))
            total += np.log(risk[dies].prod() / subsets.prod(1).sum())
        else:
            orders = np.array(list(itertools.permutations(risk[dies])))
            total += np.log(
                (orders / (risk[at_risk & ~dies].sum() + orders.cumsum(1))).prod(1).sum()
            )
    return total


def refit(fit, data, formula=FORMULA, **options):
    return cj.coxph(formula, data, ties=fit._model.ties, **options)


def numbers(fit):
    return [*fit.coef, *fit.se, fit.loglik]


def test_value_score_and_information_match_enumeration(fit, data):
    def value(change):
        return enumerated(data, fit._model.ties, fit.coef.to_numpy() + 1e-3 * np.array(change))

    assert_allclose(fit.loglik, value([0, 0]), rtol=1e-12)
    for v in np.array([[1, 0], [0, 1], [1, 1]]):
        assert abs(value(v) - value(-v)) / 2e-3 < 1e-5
        bend = (2 * fit.loglik - value(v) - value(-v)) / 1e-6
        assert_allclose(v @ np.linalg.inv(fit.cov) @ v, bend, rtol=1e-5)


def test_risk_sets_that_empty_within_a_stratum(fit, data):
    periods = data.assign(stop=data.start + 1)  # one row for each person and period
    other = refit(fit, periods)
    assert_allclose(other.loglik, enumerated(periods, fit._model.ties, other.coef), rtol=1e-12)


def test_very_unequal_risks(fit, data):
    far = refit(fit, data, init=[12, -9], max_iter=0)
    assert_allclose(far.loglik, enumerated(data, fit._model.ties, [12, -9]), rtol=1e-12)


def test_frequencies_are_repeated_rows_in_any_order(fit, data):
    counts = np.arange(len(data)) % 3
    long = data.loc[data.index.repeat(counts)].sample(frac=1, random_state=0)
    assert_allclose(numbers(refit(fit, data, frequencies=counts)), numbers(refit(fit, long)))


def test_a_time_that_nobody_survives_adds_nothing(fit, data):
    doomed = data[:4].assign(start=20, stop=21, event=True, g=0)
    both = pd.concat([data.assign(late=0.0), doomed.assign(late=doomed.x)], ignore_index=True)
    other = refit(fit, both, FORMULA + " + late + I(x / 3 + z)")
    assert other.coef[2:].isna().all()
    assert_allclose([*other.coef[:2], *other.se[:2], other.loglik], numbers(fit))


def test_infinite_coefficient(fit, data):
    spared = ~data.event & (data.z > 0)
    with pytest.warns(cj.ConvergenceWarning, match="Infinite coefficient: .*spared"):
        other = refit(fit, data.assign(spared=spared * 1), FORMULA + " + spared")
    assert_allclose(other.coef[:2], refit(fit, data[~spared]).coef, rtol=1e-6)


def test_hazards_are_breslows_at_the_exact_estimate(fit, data):
    breslow = cj.coxph(FORMULA, data, ties="breslow", init=fit.coef, max_iter=0)
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(loaded.residuals("martingale"), breslow.residuals("martingale"), atol=1e-12)
    assert_allclose(loaded.predict(), breslow.predict())
    assert str(loaded) == str(fit)


def test_refusals(fit, data):
    for refused in (
        lambda: fit.residuals("dfbeta"),
        lambda: fit.residuals("schoenfeld"),
        lambda: fit.bootstrap(5),
        lambda: fit.jackknife(kind="infinitesimal"),
        lambda: refit(fit, data, weights=np.full(len(data), 2)),
        lambda: refit(fit, data, cluster="g"),
        lambda: refit(fit, data.assign(stop=data.stop + data.index / 100)).bootstrap(5),
        lambda: cj.coxnet(FORMULA, data, ties=fit._model.ties),
    ):
        with pytest.raises(ValueError, match="'efron'"):
            refused()


def test_too_much_work_is_refused(data):
    with pytest.raises(cj.DataError, match=r"limit is 200,000,000.*Efron"):
        cj.coxph(FORMULA, data, ties="discrete", frequencies=np.full(len(data), 10**4))
    time = np.arange(20_000) // 2
    with pytest.raises(cj.DataError, match=r"limit is 50,000,000.*Efron"):
        cj.coxph_arrays(time[:, None] % 3, time, time >= 0, ties="marginal")


def test_quadrature_with_many_ties():
    """d deaths of risk a each, against survivors of total risk 1, have chance d·B(d, 1 + 1/a)."""
    deaths, eta = np.reshape(np.meshgrid([2.0, 500, 1e5], [-8.0, -3, 0, 5, 12, 30]), (2, -1))
    zero = np.zeros_like(eta)
    with jax.enable_x64(True):
        arrays = np.array([[eta, zero], [deaths, zero], [zero, zero + 1]])
        got = jax.jit(exact.marginal, static_argnums=3)(*arrays, 1)
    want = np.log(deaths) + special.betaln(deaths, 1 + np.exp(-eta))
    assert_allclose(got, want, rtol=1e-10, atol=1e-9)


def test_one_large_table_is_fishers_noncentral_hypergeometric():
    table = {"case": [1, 1, 0, 0], "x": [1, 0, 1, 0], "set": [1] * 4, "n": [90, 60, 110, 240]}
    fit = cj.clogit("case ~ x + strata(set)", table, frequencies="n")
    law = stats.nchypergeom_fisher(500, 200, 150, np.exp(fit.coef["x"]))
    chance = law.pmf(cases := np.arange(151))
    assert_allclose(chance @ cases, 90, rtol=1e-8)
    assert_allclose(chance @ (cases - 90) ** 2, fit.se["x"] ** -2, rtol=1e-6)


@pytest.fixture(scope="module")
def pairs():
    x = np.repeat([[1, 0], [0, 1], [1, 1]], [12, 5, 4], axis=0).ravel()
    return pd.DataFrame({"pair": np.arange(42) // 2, "case": np.arange(42) % 2 == 0, "x": x})


def test_matched_pairs(pairs):
    fit = cj.clogit("case ~ x + strata(pair)", pairs)
    assert_allclose([*fit.coef, *fit.se], [np.log(12 / 5), np.sqrt(1 / 12 + 1 / 5)])
    for text in ("Conditional logistic", "case ~ x", "cases = 21", "sets: 21", "odds ratio"):
        assert text in str(fit)
    robust = cj.clogit("case ~ x + strata(pair)", pairs, robust=True)
    assert_allclose(robust.se, fit.se)  # the model is saturated, if the units are pairs
    with pytest.raises(ValueError, match="no baseline"):
        fit.baseline_hazard()


@pytest.mark.parametrize(
    "formula", ["case ~ x", "Surv(x, case) ~ strata(pair)", "1 ~ strata(pair)"]
)
def test_bad_clogit_formulas(pairs, formula):
    with pytest.raises(cj.FormulaError):
        cj.clogit(formula, pairs)
