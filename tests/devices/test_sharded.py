"""Rows shared among four virtual devices, which only a fresh process can have."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def found():
    done = subprocess.run(
        [sys.executable, "-m", "tests.devices.four_devices"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_fit_equals_that_on_one_device(found):
    assert found["ties_across_devices"] > 0
    assert all(error < 1e-9 for error in [*found["small"], found["large"], found["analyses"]])


def test_each_device_holds_a_quarter_of_the_blocks(found):
    assert found["blocks"] > 4
    assert found["shards"] == [[device, found["blocks"] / 4] for device in range(4)]


def test_only_carries_and_square_sums_are_exchanged(found):
    columns = 3  # a block gives its score and two sums of the columns
    assert 0 < max(found["exchanged"]) <= max(found["blocks"] * 3 * columns, (columns + 1) ** 2)


def test_every_other_kind_of_fit_shares_its_rows_and_gets_the_same_answer(found):
    assert len(found["others"]) == 8
    assert all(error < 1e-7 for error in found["others"].values()), found["others"]
