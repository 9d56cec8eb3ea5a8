"""Other programs' Kaplan-Meier curves, log-rank tests and concordance, from unsorted data.

The problem's one column is the group, or the score. A run's `coef` holds the figures to compare.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from benchmarks import peers
from benchmarks.measure import Run, Settings
from benchmarks.peers import Problem

TIMES = np.linspace(100.0, 1000.0, 10)  # at which curves are compared, outside the timing


def timed(work: Callable[[], object], figures: Callable[..., ArrayLike]) -> Run:
    """Time `work`, and then read the figures from its result."""
    began = time.perf_counter()
    result = work()
    elapsed = time.perf_counter() - began
    return Run(elapsed, np.ravel(figures(result)), np.empty(0))


def contenders(task: str, problem: Problem, settings: Settings) -> dict[str, Callable[[], Run]]:
    """R and lifelines, as far as they are installed and asked for (R as `--peer coxph`)."""
    known = {
        "coxph": (f"R {task}", partial(_r, task)),
        "lifelines": ("lifelines", _LIFELINES[task]),
    }
    return {
        name: partial(run, problem)
        for peer, (name, run) in known.items()
        if peer in (settings.peers or known) and peers.PEERS[peer].installed()
    }


def _r(task: str, problem: Problem) -> Run:
    result = peers.r_result(task, problem, times=TIMES)
    return Run(float(result[0]), result[1:], np.empty(0))


def _kaplan_meier(problem: Problem) -> Run:
    from lifelines import KaplanMeierFitter

    def work() -> list[KaplanMeierFitter]:
        groups = (problem.x[:, 0] == value for value in np.sort(pd.unique(problem.x[:, 0])))
        return [KaplanMeierFitter().fit(problem.time[g], problem.event[g]) for g in groups]

    def figures(fits: list[KaplanMeierFitter]) -> pd.DataFrame:
        both = (fit.survival_function_.join(fit.confidence_interval_) for fit in fits)
        return pd.concat(frame.reindex(TIMES, method="ffill") for frame in both)

    return timed(work, figures)


def _logrank(problem: Problem) -> Run:
    from lifelines.statistics import multivariate_logrank_test

    work = partial(multivariate_logrank_test, problem.time, problem.x[:, 0], problem.event)
    return timed(work, lambda test: test.test_statistic)


def _concordance(problem: Problem) -> Run:
    from lifelines.utils import concordance_index

    return timed(partial(concordance_index, problem.time, -problem.x[:, 0], problem.event), float)


_LIFELINES = {"survfit": _kaplan_meier, "survdiff": _logrank, "concordance": _concordance}
