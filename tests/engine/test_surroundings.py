"""Limits on memory and cores, forks, strict promotion and other versions of XLA."""

import ctypes
import math
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import coxjax as cj
from coxjax import _limits
from coxjax._engine import compiling

GB = 2**30


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine of 64 GiB and 32 cores, to which a test adds cgroups and Slurm's variables."""
    monkeypatch.setattr(_limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(_limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sysconf", lambda name: 2**18, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(32), raising=False)
    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if "SLURM" not in k})

    def configure(settings):
        for name, value in settings.items():
            if name.startswith("SLURM"):
                os.environ[name] = str(value)
            else:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(f"{value}\n")

    return configure


SYSTEMS = {
    "no cgroups, as on macOS": ({}, 64, 32),
    "a container": ({"membership": "0::/", "memory.max": GB, "cpu.max": "150000 100000"}, 1, 2),
    "a limit above the process's own group": (
        {
            "membership": "0::/jobs/7/step",
            "jobs/memory.max": 8 * GB,
            "jobs/7/memory.max": 2 * GB,
            "jobs/7/cpu.max": "400000 100000",
            "jobs/7/step/memory.max": "max",
            "jobs/7/step/cpu.max": "max 100000",
            "jobs/8/memory.max": GB,
        },
        2,
        4,
    ),
    "version 1": (
        {
            "membership": "5:memory:/slurm/job:7\n3:cpu,cpuacct:/other\n0::/",
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job:7/memory.limit_in_bytes": 3 * GB,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/other/cpu.cfs_quota_us": 50000,
            "cpu,cpuacct/other/cpu.cfs_period_us": 100000,
        },
        3,
        1,
    ),
    "a container listed under its host's name": (
        {"membership": "5:memory:/docker/abc", "memory/memory.limit_in_bytes": GB},
        1,
        32,
    ),
    "Slurm, by node": ({"SLURM_MEM_PER_NODE": 4096}, 4, 32),
    "Slurm, by core": ({"SLURM_MEM_PER_CPU": 2048, "SLURM_CPUS_ON_NODE": 3}, 6, 3),
    "Slurm, the whole node": ({"SLURM_MEM_PER_NODE": 0, "SLURM_CPUS_ON_NODE": 64}, 64, 32),
    "nonsense": ({"membership": "?", "memory.max": "", "SLURM_MEM_PER_NODE": "all"}, 64, 32),
}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no sysconf to replace")
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_tightest_limit_counts(system, name):
    settings, memory, cores = SYSTEMS[name]
    system(settings)
    assert (_limits.memory_bytes(), _limits.core_count()) == (memory * GB, cores)


def test_a_limit_on_the_address_space(system, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", {resource.RLIMIT_AS: (5 * GB, -1)}.get)
    assert _limits.memory_bytes() == 5 * GB


@pytest.mark.parametrize("works", [True, False])
def test_windows(system, monkeypatch, works):
    def status(record):
        assert record[0] == ctypes.sizeof(record) == 64
        record[1] = 16 * GB
        return works

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(_limits, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(os, "cpu_count", lambda: 6)
    assert (_limits.memory_bytes(), _limits.core_count()) == (16 * GB if works else math.inf, 6)


def test_guards_follow_the_jobs_limit(system, lung):
    curves = cj.survfit("Surv(time, status) ~ sex", lung)
    system({"membership": "0::/job", "job/memory.max": 2_000_000})
    with pytest.raises(cj.DataError, match="GB of memory"):
        cj.coxph_arrays(np.zeros((1000, 400)), np.arange(1000), np.ones(1000))
    with pytest.raises(ValueError, match="more than 62,500 rows"):
        curves.at(np.arange(40_000))


FORKS = """
import multiprocessing, warnings
import coxjax as cj

def fit():
    try:
        print(cj.coxph("Surv(time, status) ~ age", cj.datasets.load("lung")).loglik, flush=True)
    except RuntimeError as error:
        print(error, flush=True)

def in_child():
    child = multiprocessing.get_context("fork").Process(target=fit, daemon=True)
    child.start()
    child.join(60)

in_child(), fit(), in_child(), fit()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_a_fork_works_before_jax_starts_and_fails_at_once_afterwards():
    run = subprocess.run(
        [sys.executable, "-c", FORKS], cwd=Path(cj.__file__).parents[1], capture_output=True
    )
    early, parent, late, again = run.stdout.decode().splitlines()
    assert float(early) == float(parent) == float(again)
    assert "'spawn'" in late


def test_fits_do_not_mind_strict_promotion(lung):
    def results():
        fit = cj.coxph("Surv(time, status) ~ age + sex", lung)
        penalised = cj.coxph("Surv(time, status) ~ age", lung, penalty=lambda b: b @ b)
        return np.r_[fit.coef, fit.residuals(), fit.bootstrap(5, seed=1).se, penalised.coef]

    settings = {"jax_numpy_dtype_promotion": "strict", "jax_numpy_rank_promotion": "raise"}
    want, before = results(), dict(jax.config.values)
    try:
        for name, value in settings.items():
            jax.config.update(name, value)  # for every thread
        np.testing.assert_array_equal(results(), want)
        assert settings.items() <= jax.config.values.items()
    finally:
        for name in settings:
            jax.config.update(name, before[name])


def test_an_option_that_xla_lacks_does_not_cost_the_others(monkeypatch):
    known = compiling._options(True, False)
    monkeypatch.setitem(compiling._QUICK, "xla_no_such_option", True)
    assert compiling._options(True, False) == known
    assert known["xla_backend_optimization_level"] == 0
