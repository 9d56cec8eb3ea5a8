"""Compiled code is kept between processes, safely, and released within one."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import coxjax as cj
from coxjax._cli import main
from tests import knobs

pytestmark = pytest.mark.skipif(os.name == "nt", reason="uses POSIX permissions")

FORMULA = "Surv(time, status) ~ x"


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("COXJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(monkeypatch):
    """Fits as a new process would, checks the answer, and counts the compilations."""
    aml = cj.datasets.load("aml")
    want = cj.coxph(FORMULA, aml).coef

    def run(forget=True):
        events = []

        def listen(event, *_, **__):
            events.append(event)

        if forget:
            knobs.forget_programs(monkeypatch)
        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            np.testing.assert_array_equal(cj.coxph(FORMULA, aml).coef, want)
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)
        return sum("backend_compile" in event for event in events)

    return run


def entries(root):
    return sorted(root.glob("*/*.kernel"))


def test_a_second_run_compiles_nothing_unless_the_cache_is_off(compiles, root, monkeypatch):
    assert compiles() == len(entries(root)) > 0
    assert compiles() == 0
    assert root.stat().st_mode & 0o077 == 0
    assert jax.config.jax_compilation_cache_dir is None
    monkeypatch.setenv("COXJAX_CACHE", "off")
    assert compiles() > 0


def test_damaged_swapped_and_writable_entries_are_replaced(compiles, root):
    compiles()
    first, second = entries(root)
    first.write_bytes(second.read_bytes())
    second.write_bytes(second.read_bytes()[:-9])
    assert compiles() == 2
    first.chmod(0o666)
    assert [compiles(), compiles()] == [1, 0]


def test_a_folder_that_others_can_write_or_that_cannot_be_made_is_done_without(compiles, root):
    root.write_text("a file")
    assert compiles() > 0
    root.unlink(), root.mkdir(), root.chmod(0o777)
    assert compiles() > 0
    assert not list(root.iterdir())


def test_the_oldest_entries_go_and_other_files_stay(compiles, root, monkeypatch):
    (root / "kernels").mkdir(0o700, parents=True), root.chmod(0o700)
    old, mine = root / "kernels" / "old.kernel", root / "kernels" / "mine"
    old.write_bytes(bytes(10**7)), mine.write_text("mine"), os.utime(old, (0, 0))
    knobs.cache_of(monkeypatch, 10**7)
    compiles()
    assert entries(root) and not old.exists() and mine.exists()


def test_processes_may_share_it_and_it_is_under_the_users_cache_folder(tmp_path):
    env = {k: v for k, v in os.environ.items() if k != "COXJAX_CACHE"}
    command = [sys.executable, "-m", "coxjax", "fit", "aml", FORMULA]
    options = {"env": env | {"XDG_CACHE_HOME": str(tmp_path)}, "cwd": Path(__file__).parents[2]}
    both = [subprocess.Popen(command, stdout=subprocess.PIPE, **options) for _ in range(2)]
    printed = {process.communicate(timeout=200)[0] for process in both}
    later = subprocess.run(command, capture_output=True, check=True, **options)
    assert printed == {later.stdout} and not later.stderr
    assert entries(tmp_path / "coxjax") == sorted(tmp_path.glob("coxjax/*/*"))


def test_the_command_can_do_without_it(root, monkeypatch):
    knobs.forget_programs(monkeypatch)
    assert main(["fit", "aml", FORMULA, "--no-cache"]) == 0
    assert not root.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="counts memory maps in /proc")
def test_code_that_is_no_longer_used_is_released(monkeypatch):
    knobs.forget_programs(monkeypatch)
    knobs.programs_kept(monkeypatch, 2)
    rng, maps = np.random.default_rng(0), []
    for columns in (8, 16, 32, 40, 48):
        cj.coxph_arrays(rng.normal(size=(200, columns)), rng.random(200), np.ones(200), max_iter=0)
        maps.append(len(Path("/proc/self/maps").read_text().splitlines()))
    assert maps[-1] - maps[1] < 40  # a shape's two programs hold about twice as many
