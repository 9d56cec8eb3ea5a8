"""The test of proportional hazards, matched sets, and an effect that varies with time.

R runs once in each row. It cannot hold the large `tt()` fit, so a small one checks the answer.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import coxjax as cj
from benchmarks import measure, peers
from benchmarks.measure import Run, Settings, alternate, in_fresh_process, timed
from benchmarks.peers import Problem
from benchmarks.report import Line, seconds, speed_up

_SET = 5  # one case and four controls
_VARYING = "Surv(time, event) ~ x1 + x2 + x3 + x4 + tt(x1 * log(t))"
_COMPARED = 3000, 300  # rows and event times


def ph_test(settings: Settings) -> list[Line]:
    n = settings.size(1_000_000)
    data = cj.datasets.simulate(n, 20, seed=1)
    fit = cj.coxph_arrays(data.x, data.time, data.event)
    first, ours = _warm(partial(timed, lambda: (fit.ph_test().table["statistic"], [])), settings)
    problem, others = Problem(data.x, data.time, data.event), {}
    if _has_r(problem, settings):
        result = peers.r_result("zph", problem)
        others["cox.zph"] = Run(float(result[0]), result[1:], np.empty(0))
    work = f"`ph_test`, {n:,} × 20"
    return [speed_up(work, ours, others, 3, first, measure.coefficient_difference)]


def clogit(settings: Settings) -> list[Line]:
    sets = settings.size(100_000)
    data, rng = cj.datasets.simulate(sets * _SET, 5, seed=1), np.random.default_rng(1)
    # The largest of eta plus Gumbel noise falls on each row with its conditional probability.
    utility = (data.x @ data.coef.to_numpy() + rng.gumbel(size=sets * _SET)).reshape(sets, _SET)
    case = (utility == utility.max(axis=1, keepdims=True)).ravel()
    order = rng.permutation(sets * _SET)
    problem = Problem(data.x[order], np.ones(len(order)), case[order], strata=order // _SET)
    frame = pd.DataFrame(problem.x, columns=data.coef.index)
    frame = frame.assign(case=problem.event, set=problem.strata)
    model = f"case ~ {' + '.join(data.coef.index)} + strata(set)"
    first, ours = _warm(partial(_fit, cj.clogit, model, frame), settings)
    others = {"clogit": _r("clogit", problem, 5)} if _has_r(problem, settings) else {}
    return [speed_up(f"`clogit`, {sets:,} sets of 1:4 × 5", ours, others, 3, first)]


def varying(settings: Settings) -> list[Line]:
    n, times = settings.size(100_000), settings.size(3000)
    line = in_fresh_process(_varying, n, times)
    problem, frame = _coarse(*map(min, (n, times), _COMPARED))
    if not _has_r(problem, settings):
        return [line]
    gap = measure.difference(_fit(cj.coxph, _VARYING, frame), [_r("tt", problem, 5)])
    return [replace(line, against=f"coxph's answer on {len(frame):,} rows", difference=gap)]


def _varying(n: int, times: int) -> Line:
    frame = _coarse(n, times)[1]
    fit = partial(_fit, cj.coxph, _VARYING, frame)
    first, peak = fit(), measure.peak_memory()
    times = frame["time"][frame["event"]].nunique()
    return Line(
        f"`tt()` and 4 fixed columns, {n:,} rows, {times:,} event times, peak memory",
        seconds(fit().seconds),
        None if peak is None else peak / 1e9,
        " GB",
        at_most=1,
        first=first.seconds,
    )


def _coarse(n: int, times: int) -> tuple[Problem, pd.DataFrame]:
    """Rows whose times are rounded up to so many quantiles of the event times."""
    data = cj.datasets.simulate(n, 4, seed=1)
    grid = np.quantile(data.time[data.event], np.arange(1, times + 1) / times)
    time = grid[np.searchsorted(grid[:-1], data.time)]
    return Problem(data.x, time, data.event), data.frame().assign(time=time)


def _warm(work: Callable[[], Run], settings: Settings) -> tuple[float, Run]:
    """The seconds of the first call, and the median of later ones."""
    return work().seconds, alternate({"coxjax": work}, settings.runs)["coxjax"]


def _fit(entry: Callable[..., cj.CoxFit], model: str, frame: pd.DataFrame) -> Run:
    def work() -> tuple[pd.Series, pd.DataFrame]:
        fit = entry(model, frame)
        return fit.coef, fit.cov

    return timed(work)


def _has_r(problem: Problem, settings: Settings) -> bool:
    return "coxph" in peers.contenders(problem, settings, "coxph")


def _r(task: str, problem: Problem, p: int) -> Run:
    result = peers.r_result(task, problem)
    return Run(float(result[0]), result[1 : p + 1], result[p + 1 :].reshape(p, p))


ROWS = {"ph-test": ph_test, "clogit": clogit, "tt": varying}
