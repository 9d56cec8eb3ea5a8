"""The bootstrap, the jackknife and the clustered variance, with Efron's ties.

A replicate is set beside a peer's fit to the same rows, really repeated or left out. The peer's
time leaves out copying the rows, and the gap compares coefficients only.
"""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import coxjax as cj
from benchmarks import measure, peers
from benchmarks.measure import Run, Settings, alternate, in_fresh_process, timed
from benchmarks.peers import Problem
from benchmarks.report import Line, seconds, speed_up

MILLION = 1_000_000
LUNG_COLUMNS = ["age", "sex", "ph.ecog"]
LUNG_MODEL = f"Surv(time, status) ~ {' + '.join(LUNG_COLUMNS)}"


def bootstrap(
    settings: Settings, *, n: int, p: int, replicates: int, at_least: float
) -> list[Line]:
    n = settings.size(n)
    problem = _problem(n, p)
    fit = _fit(problem)
    draw = partial(_resample, partial(fit.bootstrap, replicates, seed=1, progress=False))
    first = draw().seconds
    each = alternate({"coxjax": draw}, min(settings.runs, 2))["coxjax"].seconds / replicates

    counts = _counts(1, n)
    # Two copies, because a single replicate has no covariance. Theirs is zero, which warns.
    with warnings.catch_warnings(action="ignore", category=cj.ConvergenceWarning):
        given = _resample(partial(fit.bootstrap, counts=np.repeat(counts, 2, 0), progress=False))
    others = _refits(problem, counts[0], settings)
    work = f"bootstrap, {n:,} × {p}, each of {replicates}"
    return [
        _compare(work, replace(given, seconds=each, coef=given.coef[0]), others, at_least, first)
    ]


def jackknife(settings: Settings) -> list[Line]:
    n, clusters = settings.size(100_000), settings.size(1000)
    problem = _problem(n, 20)
    cluster = _clusters(n, clusters)
    # One run, with whatever it has to compile: a thousand replicates take long enough.
    whole = _resample(partial(_fit(problem).jackknife, cluster, progress=False))
    each = replace(whole, seconds=whole.seconds / clusters, coef=whole.coef[0])
    others = _refits(problem, (cluster != 0).astype(int), settings)
    work = f"jackknife, {n:,} × 20, each of {clusters:,} clusters"
    return [_compare(work, each, others, 10, whole.seconds)]


def lung(settings: Settings) -> list[Line]:
    replicates, looped = settings.size(2000), settings.size(200)
    used = cj.datasets.load("lung").dropna(subset=LUNG_COLUMNS)
    counts = _counts(looped, len(used))
    ours = in_fresh_process(_lung, replicates, counts)
    others = {}
    if peers.r_version():
        x = used[LUNG_COLUMNS].to_numpy(float)
        problem = Problem(x, used["time"].to_numpy(float), used["status"].to_numpy() == 2)
        loop = peers.r_loop(problem, counts)
        scale = replicates / looped
        others[f"coxph ({looped} timed, × {scale:g})"] = replace(loop, seconds=scale * loop.seconds)
    return [_compare(f"lung, fit and {replicates:,} replicates", ours, others, 5, ours.seconds)]


def clustered(settings: Settings, *, delayed_entry: bool) -> list[Line]:
    n = settings.size(MILLION)
    problem = _problem(n, 20, delayed_entry=delayed_entry)

    def run(**options: Any) -> Run:
        return timed(lambda: ((fit := _fit(problem, **options)).coef, fit.cov))

    robust = partial(run, cluster=_clusters(n, n // 10))
    robust()
    alone = run().seconds
    added = robust().seconds - alone
    return [
        Line(
            f"clustered variance, {n:,} × 20{', (start, stop]' if delayed_entry else ''}",
            f"adds {seconds(added)}",
            added / alone,
            "× the fit",
            at_most=1,
            against=f"fit {seconds(alone)}",
        )
    ]


def memory(settings: Settings) -> list[Line]:
    n, replicates = settings.size(MILLION), settings.size(1000)
    elapsed, peak = in_fresh_process(_memory, n, replicates)
    return [
        Line(
            f"{replicates:,} replicates, {n:,} × 20, peak memory",
            "" if peak is None else f"{peak / 1e6:,.0f} MB",
            None if peak is None else peak / 1e9,
            " GB",
            at_most=3,
            first=elapsed,
        )
    ]


def _memory(n: int, replicates: int) -> tuple[float, int | None]:
    fit = _fit(problem := _problem(n, 20))
    run = _resample(partial(fit.bootstrap, replicates, seed=1))
    del problem  # held until now, as a user would hold it
    return run.seconds, measure.peak_memory()


def _lung(replicates: int, counts: np.ndarray) -> Run:
    """The time of a first fit and bootstrap, with the coefficients of the replicates `counts`."""
    data = cj.datasets.load("lung")
    began = time.perf_counter()
    fit = cj.coxph(LUNG_MODEL, data)
    _resample(partial(fit.bootstrap, replicates, seed=1, progress=False))
    elapsed = time.perf_counter() - began
    given = _resample(partial(fit.bootstrap, counts=counts, progress=False))
    return replace(given, seconds=elapsed)


def _resample(call: Callable[[], "cj.Resamples"]) -> Run:
    """A run whose `coef` has a row for each replicate."""

    def answer() -> tuple[Any, Any]:
        result = call()
        if not np.all(result.converged):
            raise RuntimeError("A replicate failed, so its time says nothing.")
        return result.coefs, result.cov

    return timed(answer)


def _refits(problem: Problem, counts: np.ndarray, settings: Settings) -> dict[str, Run]:
    rows = np.repeat(np.arange(len(counts)), counts)
    repeated = Problem(problem.x[rows], problem.time[rows], problem.event[rows])
    others = peers.contenders(repeated, settings, "coxstream", "coxph.fit")
    # R takes longer to start than to fit, so it runs once.
    return {
        name: alternate({name: peer}, 1 if name.startswith("coxph") else settings.runs)[name]
        for name, peer in others.items()
    }


def _compare(
    work: str, ours: Run, others: Mapping[str, Run], at_least: float, first: float
) -> Line:
    return speed_up(work, ours, others, at_least, first, gap=measure.coefficient_difference)


def _counts(replicates: int, n: int) -> np.ndarray:
    return np.random.default_rng(2).multinomial(n, np.full(n, 1 / n), replicates)


def _clusters(n: int, count: int) -> np.ndarray:
    return np.random.default_rng(3).permutation(n) % count


def _problem(n: int, p: int, **options: Any) -> Problem:
    data = cj.datasets.simulate(n, p, seed=1, tied=True, **options)
    return Problem(data.x, data.time, data.event, data.start)


def _fit(problem: Problem, **options: Any) -> "cj.CoxFit":
    arrays = problem.x, problem.time, problem.event
    return cj.coxph_arrays(*arrays, **problem.optional(), **options, progress=False)


ROWS = {
    "bootstrap-large": partial(bootstrap, n=100_000, p=20, replicates=64, at_least=25),
    "bootstrap-small": partial(bootstrap, n=10_000, p=10, replicates=256, at_least=10),
    "lung": lung,
    "jackknife": jackknife,
    "clustered-plain": partial(clustered, delayed_entry=False),
    "clustered-intervals": partial(clustered, delayed_entry=True),
    "memory": memory,
}
