"""Fits go on after the main thread has ended, when Python's thread pools refuse work."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import coxjax as cj

SCRIPT = """
import atexit, threading
import numpy as np
import coxjax as cj
from coxjax._engine.backends import blocks

blocks._MOST_ALONE = blocks.SMALL  # several blocks, which threads would share

def fit():
    random = np.random.default_rng(0)
    x, time = random.normal(size=(5000, 1)), random.random(5000)
    print(cj.coxph_arrays(x, time, time < 0.8).loglik, flush=True)

def outlive():
    threading.main_thread().join()
    fit()

threading.Thread(target=outlive).start()
atexit.register(fit)
"""


def test_a_fit_can_outlive_the_main_thread():
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=Path(cj.__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=120,
    )
    random = np.random.default_rng(0)
    x, time = random.normal(size=(5000, 1)), random.random(5000)
    expected = cj.coxph_arrays(x, time, time < 0.8).loglik
    found = [float(line) for line in run.stdout.split()]
    assert found == pytest.approx([expected] * 2, rel=1e-12), run.stderr
