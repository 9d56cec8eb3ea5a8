"""Fixtures that several test files use."""

import os
import pkgutil
from importlib import import_module

import jax
import pytest

import coxjax as cj
from tests import knobs

os.environ["MPLBACKEND"] = "Agg"  # no test opens a window
os.environ["COXJAX_CACHE"] = "off"  # nor writes to the user's cache folder

# The tests spend their time compiling, for tiny arrays.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version__.startswith("0.10."):  # XLA aborts on a flag that it does not know
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

# Some tests ask for every kernel or every kind of result, so nothing may wait for its first use.
for module in pkgutil.walk_packages(cj.__path__, "coxjax."):
    if module.name.startswith("coxjax._") and module.name != "coxjax.__main__":
        import_module(module.name)

# So that tests of a few thousand rows meet several blocks, as large data do.
knobs.several_blocks_from(pytest.MonkeyPatch(), 4096)
knobs.programs_kept(pytest.MonkeyPatch(), 1000)  # as there is no cache on disk to fall back on


@pytest.fixture
def lung():
    return cj.datasets.load("lung")


@pytest.fixture
def veteran():
    return cj.datasets.load("veteran")


@pytest.fixture(scope="session")
def lung_fit():
    """Three numeric covariates, with one row dropped. Fits are immutable, so tests share it."""
    return cj.coxph("Surv(time, status) ~ age + sex + ph.ecog", cj.datasets.load("lung"))
