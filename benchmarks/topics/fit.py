"""Fitting one Cox model with Efron's ties."""

import subprocess
import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import coxjax as cj
from benchmarks import measure, peers
from benchmarks.measure import Run, Settings, alternate, in_fresh_process, timed
from benchmarks.peers import Problem
from benchmarks.report import Line, seconds, speed_up

MILLION = 1_000_000
LUNG_COLUMNS = ["age", "sex", "ph.ecog"]


def warm(
    settings: Settings, *, n: int, p: int, tied: bool, at_least: float, repeats: int = 1
) -> list[Line]:
    n = settings.size(n)
    first = in_fresh_process(_first_call, n, p, tied=tied)
    problem = _problem(n, p, tied=tied)
    _fit_arrays(problem)
    # R's coxph() does coxph.fit()'s work and more, and lifelines is slower still.
    others = peers.contenders(problem, settings, "coxstream", "coxph.fit")
    runs = alternate({"coxjax": partial(_fit_arrays, problem), **others}, repeats * settings.runs)
    work = f"{n:,} × {p}, {'tied' if tied else 'untied'}"
    return [speed_up(work, runs.pop("coxjax"), runs, at_least, first)]


def formula(settings: Settings) -> list[Line]:
    n = settings.size(MILLION)
    ours = partial(in_fresh_process, _first_formula_call, n)
    others = peers.contenders(_problem(n, 20, tied=True), settings, "coxph")
    runs = alternate({"coxjax": ours, **others}, settings.runs)
    first = runs.pop("coxjax")
    return [speed_up(f"{n:,} × 20, tied, formula, first call", first, runs, 8, first.seconds)]


def intervals(settings: Settings, *, tied: bool) -> list[Line]:
    return [_beside_plain(settings, "(start, stop]", tied, delayed_entry=True)]


def strata(settings: Settings) -> list[Line]:
    count = settings.size(100_000)
    return [_beside_plain(settings, f"{count:,} strata", True, strata=count)]


def scale(settings: Settings) -> list[Line]:
    return in_fresh_process(_scale, settings)


def lung(settings: Settings) -> list[Line]:
    return in_fresh_process(_lung, settings)


def importing(settings: Settings) -> list[Line]:
    imports = {name: partial(_import, name) for name in ("coxjax", "jax, pandas")}
    alternate(imports, 1)  # writes the bytecode, as an installer does
    ours, theirs = (run.seconds for run in alternate(imports, 3 * settings.runs).values())
    against = f"import jax, pandas {seconds(theirs)}"
    return [
        Line(
            "import coxjax", seconds(ours), ours / theirs, "× as long", at_most=1.3, against=against
        )
    ]


def _import(modules: str) -> Run:
    code = f"from time import perf_counter as now; t = now(); import {modules}; print(now() - t)"
    output = subprocess.check_output([sys.executable, "-c", code])
    return Run(float(output), np.empty(0), np.empty(0))


def _beside_plain(settings: Settings, label: str, tied: bool, **options: Any) -> Line:
    n = settings.size(MILLION)
    first = in_fresh_process(_first_call, n, 20, tied=tied, **options)
    problem = _problem(n, 20, tied=tied, **options)
    fits = {
        "plain": partial(_fit_arrays, _problem(n, 20, tied=tied)),
        "coxjax": partial(_fit_arrays, problem),
    }
    alternate(fits, 1)
    runs = alternate(fits, settings.runs)
    answers = alternate(peers.contenders(problem, settings, "coxph.fit"), 1)
    work = f"{n:,} × 20, {'tied' if tied else 'untied'}, {label}"
    return _slowdown(work, runs["coxjax"], {"plain": runs["plain"]} | answers, 2, first)


def _scale(settings: Settings) -> list[Line]:
    n = settings.size(10 * MILLION)
    large = _problem(n, 20, tied=True)
    first, peak = measure.with_peak_memory(partial(_fit_arrays, large))
    small = partial(_fit_arrays, _problem(n // 10, 20, tied=True))
    small()
    runs = alternate({"small": small, "large": partial(_fit_arrays, large)}, settings.runs)
    # A peer takes minutes at this size, so none runs unless it is asked for.
    answers = alternate(peers.contenders(large, settings), 1)
    others = {f"{n // 10:,} rows": runs["small"]} | answers
    return [
        _slowdown(f"{n:,} × 20, tied", runs["large"], others, 13, first.seconds),
        Line(
            f"{n:,} × 20, peak memory above the input",
            "" if peak is None else f"{peak / 1e6:,.0f} MB",
            None if peak is None else peak / large.x.nbytes,
            "× as much",
            at_most=2.5,
            against=f"design matrix {large.x.nbytes / 1e6:,.0f} MB",
        ),
    ]


def _slowdown(work: str, ours: Run, others: dict[str, Run], at_most: float, first: float) -> Line:
    """Our time over that of the first of `others`. The rest are peers that check the answer."""
    base, *answers = others.values()
    return Line(
        work,
        seconds(ours.seconds),
        ours.seconds / base.seconds,
        "× as long",
        at_most=at_most,
        first=first,
        against=", ".join(f"{name} {seconds(run.seconds)}" for name, run in others.items()),
        difference=measure.difference(ours, answers),
    )


def _lung(settings: Settings) -> list[Line]:
    data = cj.datasets.load("lung")
    model = f"Surv(time, status) ~ {' + '.join(LUNG_COLUMNS)}"
    with measure.compilations() as at_first:
        first = _fit_formula(model, data).seconds

    fewer = data.iloc[:-5]
    used = fewer.dropna(subset=LUNG_COLUMNS)
    x = used[LUNG_COLUMNS].to_numpy(float)
    problem = Problem(x, used["time"].to_numpy(float), used["status"].to_numpy() == 2)
    others = peers.contenders(problem, settings, "lifelines")
    alternate(others, 1)
    with measure.compilations() as later:
        ours = partial(_fit_formula, model, fewer)
        runs = alternate({"coxjax": ours, **others}, 5 * settings.runs)
    return [
        Line("lung, first fit after import", seconds(first), first, " s", at_most=1, first=first),
        Line(
            "lung less 5 rows, compilations",
            str(len(later)),
            len(later) if at_first else None,  # none at first would mean that JAX reports none
            "",
            at_most=0,
            against=f"first fit {len(at_first)}",
        ),
        speed_up("lung less 5 rows", runs.pop("coxjax"), runs, 1),
    ]


def _problem(n: int, p: int, **options: Any) -> Problem:
    data = cj.datasets.simulate(n, p, seed=1, **options)
    return Problem(data.x, data.time, data.event, data.start, data.strata)


def _fit_arrays(problem: Problem) -> Run:
    arrays = problem.x, problem.time, problem.event
    return timed(lambda: _answer(cj.coxph_arrays(*arrays, **problem.optional())))


def _fit_formula(model: str, data: pd.DataFrame) -> Run:
    return timed(lambda: _answer(cj.coxph(model, data)))


def _answer(fit: "cj.CoxFit") -> tuple[pd.Series, pd.DataFrame]:
    return fit.coef, fit.cov


def _first_call(n: int, p: int, **options: Any) -> float:
    return _fit_arrays(_problem(n, p, **options)).seconds


def _first_formula_call(n: int) -> Run:
    data = cj.datasets.simulate(n, 20, seed=1, tied=True)
    return _fit_formula(f"Surv(time, event) ~ {' + '.join(data.coef.index)}", data.frame())


ROWS = {
    "plain-tied": partial(warm, n=MILLION, p=20, tied=True, at_least=5),
    "plain-untied": partial(warm, n=MILLION, p=20, tied=False, at_least=5),
    "wide": partial(warm, n=100_000, p=200, tied=True, at_least=12),
    "small": partial(warm, n=10_000, p=10, tied=True, at_least=1, repeats=10),
    "formula": formula,
    "intervals-tied": partial(intervals, tied=True),
    "intervals-untied": partial(intervals, tied=False),
    "strata": strata,
    "scale": scale,
    "lung": lung,
    "import": importing,
}
