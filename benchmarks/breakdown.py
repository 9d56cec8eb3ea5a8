"""Where a warm fit of a million rows spends its time, beside what the machine could do.

Run `python -m benchmarks.breakdown`.
"""

import os
import statistics
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np

import coxjax as cj
from benchmarks import report
from coxjax import _design
from coxjax._engine import fitting, objective
from coxjax._engine.backends import passes
from coxjax._engine.families import cox

ROWS, COLUMNS, RUNS = 1_000_000, 20, 7

# Each stage's function, and how often one call of it must read or write the whole design.
STAGES = {
    "check the input": (_design, "from_arrays", 1),
    "sort the times": (cox, "sort_rows", 0),
    "copy the design into order": (objective, "sort_columns", 2),
    "lay out the blocks": (passes, "cut_blocks", 0),
    "first guess at the information": (fitting, "sampled_information", 0),
    "likelihood and score": (passes, "evaluate", 1),
    "information": (passes, "curvature", 1),
}


def bandwidth() -> float:
    """Bytes a second that all the cores read together, from an array of the design's size."""
    cores = os.cpu_count() or 1
    parts = np.array_split(np.ones(ROWS * COLUMNS), cores)
    with ThreadPoolExecutor(cores) as pool:
        return 8 * ROWS * COLUMNS / _least(lambda: list(pool.map(np.max, parts)))


def product_rate() -> float:
    """Operations a second in a product of two large float64 matrices, on all the cores."""
    square = np.ones((2000, 2000))
    other = square.copy()
    return 2 * len(square) ** 3 / _least(lambda: square @ other)


def _least(work: Callable[[], object]) -> float:
    return min(_seconds(work) for _ in range(RUNS))


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _profile(data: Any) -> tuple[dict[str, float], Counter[str]]:
    """One fit's seconds in each stage, and its calls of each."""
    spent, calls = dict.fromkeys(STAGES, 0.0), Counter[str]()

    def watched(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            began = time.perf_counter()
            result = function(*args, **kwargs)
            spent[stage] += time.perf_counter() - began
            calls[stage] += 1
            return result

        return call

    with ExitStack() as stack:
        for stage, (module, name, _) in STAGES.items():
            stack.enter_context(patch.object(module, name, watched(stage, getattr(module, name))))
        whole = _seconds(lambda: cj.coxph_arrays(data.x, data.time, data.event).cov)
    return spent | {"the rest": whole - sum(spent.values()), "whole fit": whole}, calls


def main() -> None:
    columns = []
    for tied in (True, False):
        data = cj.datasets.simulate(ROWS, COLUMNS, seed=1, tied=tied)
        runs, calls = zip(*[_profile(data) for _ in range(RUNS + 1)][1:], strict=True)
        columns.append({stage: statistics.median(run[stage] for run in runs) for stage in runs[0]})
    speed, rate = bandwidth(), product_rate()
    read = 8 * ROWS * COLUMNS / speed
    limits = {stage: calls[0][stage] * reads * read for stage, (*_, reads) in STAGES.items()}
    limits["information"] = max(limits["information"], 2 * ROWS * COLUMNS**2 / rate)
    limits["whole fit"] = sum(limits.values())

    print(report.environment().splitlines()[0])
    print(f"Memory is read at {speed / 1e9:.0f} GB/s; products run at {rate / 1e9:.0f} GFLOP/s.\n")
    print("| stage | tied | untied | the machine's limit |\n| --- | --- | --- | --- |")
    for stage in columns[0]:
        name = stage + (f", {calls[0][stage]} times" if calls[0][stage] > 1 else "")
        cells = [column[stage] for column in columns] + [limits.get(stage)]
        print(f"| {name} | {' | '.join(f'{1e3 * v:.0f} ms' if v else '' for v in cells)} |")


if __name__ == "__main__":
    main()
