"""Fixtures for the plots."""

import pytest
from matplotlib import pyplot

import coxjax as cj


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def by_sex():
    return cj.survfit("Surv(time, status) ~ sex", cj.datasets.load("lung"))
