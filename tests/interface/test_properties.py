"""Changes to the data that must leave a fit as it was."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from tests import oracle


@pytest.fixture(params=[("efron", 1), ("efron", 2), ("breslow", 3)], ids=str)
def case(request):
    """A data set with every feature, and a function that fits one."""
    ties, seed = request.param
    data = oracle.awkward(seed, *oracle.FEATURES)
    return data, lambda data: cj.coxph_arrays(**data, ties=ties, robust=False)


def assert_same(fit, other, unit=1.0):
    assert_allclose(other.coef * unit, fit.coef, atol=1e-7)
    assert_allclose(other.se * unit, fit.se, rtol=1e-6)
    assert_allclose([other.loglik, other.bic], [fit.loglik, fit.bic], rtol=1e-9)
    assert_allclose(other.tests, fit.tests, rtol=1e-5)


def test_row_order(case):
    data, fit = case
    order = np.random.default_rng(0).permutation(len(data["time"]))
    assert_same(fit(data), fit(oracle.take(data, order)))


def test_splitting_rows(case):
    data, fit = case
    cut = np.floor((data["start"] + data["time"]) / 2)
    early = oracle.take(data | {"time": cut, "event": cut < 0}, cut > data["start"])
    late = data | {"start": cut}
    assert_same(fit(data), fit({k: np.concatenate([early[k], late[k]]) for k in data}))


def test_counts_equal_repeated_rows(case):
    data, fit = case
    counted = fit(data)
    counts = data.pop("frequencies")
    repeated = fit(oracle.take(data, np.repeat(np.arange(len(counts)), counts)))
    assert_same(counted, repeated)
    assert (counted.n, counted.n_events) == (repeated.n, repeated.n_events)


def test_zero_weight_equals_dropping_the_row(case):
    data, fit = case
    weighted, dropped = fit(data), fit(oracle.take(data, data["weights"] > 0))
    assert_same(weighted, dropped)
    assert (weighted.n, weighted.n_dropped) == (dropped.n, 0)


@pytest.mark.parametrize("unit", [1e-9, 1 / 365.25, 1e9])
def test_unit_of_time(case, unit):
    data, fit = case
    assert_same(fit(data), fit(data | {"start": data["start"] * unit, "time": data["time"] * unit}))


def test_units_and_origins_of_covariates(case):
    data, fit = case
    unit = np.array([1e9, 1.0, 1e-9])
    assert_same(fit(data), fit(data | {"x": (data["x"] + 1000) * unit}), unit)


def test_formula_equals_arrays():
    data = oracle.awkward(4, *oracle.FEATURES)
    arrays = cj.coxph_arrays(**data, robust=False)
    x = data.pop("x")
    frame = pd.DataFrame(data).assign(a=x[:, 0], b=x[:, 1], c=x[:, 2])
    formula = cj.coxph(
        "Surv(start, time, event) ~ a + b + c + strata(strata) + offset(offset)",
        frame,
        weights="weights",
        frequencies="frequencies",
        robust=False,
    )
    assert_same(arrays, formula)
    assert_allclose(formula.predict(), arrays.predict(), atol=1e-7)
