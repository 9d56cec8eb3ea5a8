"""Two processes on the loopback interface, joined by jax.distributed. The second dies at last."""

import os
import pickle
import signal
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import coxjax as cj
from tests.devices.process_cases import CASES, numbers, table

pytest.importorskip("pyarrow")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="JAX has no CPU collectives there")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("processes"), table()
    for name in ("data", "scratch0", "scratch1"):
        (folder / name).mkdir()
    frame[:100].to_parquet(folder / "data" / "a.parquet", index=False)
    frame[100:].to_parquet(folder / "data" / "b.parquet", index=False)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    env = {k: v for k, v in os.environ.items() if "_proxy" not in k.lower()}
    logs, processes = [folder / "log0", folder / "log1"], []
    try:
        for rank, log in enumerate(logs):
            with log.open("w") as file:
                process = subprocess.Popen(
                    [
                        sys.executable,
                        "-m",
                        "tests.devices.one_process",
                        f"{rank}",
                        f"{port}",
                        folder,
                    ],
                    cwd=Path(__file__).parents[2],
                    env=env | {"JAX_PLATFORMS": "cpu"},
                    stdout=file,
                    stderr=file,
                )
            processes.append(process)
        codes = [processes[1].wait(240), processes[0].wait(60)][::-1]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    printed = [log.read_text() for log in logs]
    paths = [folder / "found0", folder / "found1"]
    assert all(path.exists() for path in paths), "\n".join(printed)
    found = [pickle.loads(path.read_bytes()) for path in paths]
    return SimpleNamespace(folder=folder, frame=frame, found=found, codes=codes, printed=printed)


@pytest.mark.parametrize("name", CASES)
def test_both_get_the_fit_in_memory(run, name):
    formula, options = CASES[name]
    assert_allclose(run.found[0][name], numbers(cj.coxph(formula, run.frame, **options)), rtol=1e-9)
    assert_array_equal(run.found[0][name], run.found[1][name])


def test_each_holds_its_own_rows_and_a_tie_crosses_between_them(run):
    first, second = (
        {name: np.concatenate([keys[name] for keys in found["held"]]) for name in found["held"][0]}
        for found in run.found
    )
    assert sorted([*first["row"], *second["row"]]) == list(range(len(run.frame)))
    assert 0.4 < len(first["row"]) / len(run.frame) < 0.6
    for keys in (first, second):
        at_edge = (keys["time"] == first["time"][-1]) & (keys["stratum"] == first["stratum"][-1])
        assert keys["event"][at_edge].any()


def test_both_find_that_one_row_which_dies_first_has_an_infinite_coefficient(run):
    assert [found["infinite"] for found in run.found] == [["loneTRUE"]] * 2


def test_replicates_are_those_of_one_process(run):
    expected = cj.coxph(CASES["plain"][0], run.frame).bootstrap(3, seed=1).coefs
    for found in run.found:
        assert_allclose(found["bootstrap"], expected, rtol=1e-7)
    assert np.isfinite(run.found[0]["unseeded"]).all(axis=None)
    assert_array_equal(run.found[0]["unseeded"], run.found[1]["unseeded"])


def test_one_process_can_go_on_to_the_baseline_alone(run):
    expected = cj.coxph(CASES["plain"][0], run.frame).baseline_hazard()
    assert_allclose(run.found[1]["alone"].select_dtypes(float), expected.select_dtypes(float), 1e-9)


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("unlike", "ValueError", "differ in their options"),
        ("seeds", "ValueError", "differ in their seed"),
        ("bad share", "DataError", "differ only by rounding"),
        ("failure", "OSError", "no room"),
    ],
)
def test_an_error_is_raised_in_both(run, name, kind, words):
    for found in run.found:
        assert found[name][0] == kind and words in found[name][1]


def test_the_other_process_is_told_who_failed_and_both_can_fit_again(run):
    for name in ("bad share", "failure"):
        assert run.found[0][name][1] == f"Process 1 of 2 stopped: {run.found[1][name][1]}"
    for found in run.found:
        assert_array_equal(found["again"], found["plain"])


def test_the_survivor_stops_with_an_error_and_cleans_up(run):
    assert run.codes == [3, -signal.SIGKILL]
    assert "Process 0 of 2 has lost touch" in run.printed[0]
    assert not list((run.folder / "scratch0").iterdir())
