"""Expected survival of a large cohort against the US rate table, yearly for 30 years."""

import time
from functools import partial

import numpy as np
import pandas as pd

import coxjax as cj
from benchmarks.measure import Settings, in_fresh_process, peak_memory
from benchmarks.report import Line, seconds


def memory(settings: Settings, *, method: str) -> list[Line]:
    n = settings.size(1_000_000)
    took, peak = in_fresh_process(_run, n, method)
    work = f"{method} curves by sex, {n:,} subjects, 30 times"
    gigabytes = None if peak is None else peak / 1e9
    return [Line(work, seconds(took), gigabytes, " GB, whole process", at_most=2)]


def _run(n: int, method: str) -> tuple[float, int | None]:
    rng = np.random.default_rng(1)
    cohort = pd.DataFrame(
        {
            "age": rng.integers(20 * 365, 85 * 365, n),
            "sex": rng.choice(["male", "female"], n),
            "year": np.datetime64("1960-01-01") + rng.integers(0, 40 * 365, n),
            "days": rng.integers(1, 35 * 365, n),
        }
    )
    us, times = cj.datasets.rate_table("us"), 365.25 * np.arange(1, 31)
    followup = None if method == "ederer" else "days"
    began = time.perf_counter()
    cj.expected_survival(cohort, us, times, method=method, followup=followup, by="sex")
    return time.perf_counter() - began, peak_memory()


ROWS = {name: partial(memory, method=name) for name in ("ederer", "hakulinen", "conditional")}
