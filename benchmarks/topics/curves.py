"""Kaplan-Meier curves, the log-rank test, concordance and predicted survival.

Each runs on times in whole days and on continuous times. The gap compares survival and its log-log
limits at ten times, the test's statistic, and concordance with its se (lifelines has no se).
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pandas as pd

import coxjax as cj
from benchmarks import curve_peers
from benchmarks.curve_peers import TIMES, timed
from benchmarks.measure import Run, Settings, alternate
from benchmarks.peers import Problem
from benchmarks.report import Line, seconds, speed_up

MILLION = 1_000_000
BY_GROUP = "Surv(time, event) ~ group"


def kaplan_meier(settings: Settings, *, tied: bool) -> list[Line]:
    problem, frame = _two_groups(settings, tied)

    def work() -> tuple["cj.Curves", pd.DataFrame]:
        curves = cj.survfit(BY_GROUP, frame, conf_type="log-log")
        return curves, curves.table  # which holds the limits

    ours = partial(timed, work, lambda done: done[0].at(TIMES)[["survival", "lower", "upper"]])
    return _race("Kaplan-Meier with limits, 2 groups", "survfit", ours, problem, settings, tied)


def logrank(settings: Settings, *, tied: bool) -> list[Line]:
    problem, frame = _two_groups(settings, tied)
    ours = partial(timed, partial(cj.logrank, BY_GROUP, frame), lambda test: test.statistic)
    return _race("log-rank test, 2 groups", "survdiff", ours, problem, settings, tied)


def concordance(settings: Settings, *, tied: bool) -> list[Line]:
    data = cj.datasets.simulate(settings.size(MILLION), 2, seed=1, tied=tied)
    score = data.x @ data.coef
    work = partial(cj.concordance, score, data.time, data.event)
    ours = partial(timed, work, lambda result: [result.estimate, result.se])
    problem = Problem(score[:, None], data.time, data.event)
    return _race("concordance with se", "concordance", ours, problem, settings, tied)


def prediction(settings: Settings, *, tied: bool) -> list[Line]:
    n, p = settings.size(MILLION), 20
    data, new = (cj.datasets.simulate(n, p, seed=seed, tied=tied) for seed in (1, 2))
    frame = pd.DataFrame(data.x).add_prefix("x").assign(time=data.time, event=data.event)
    newdata = pd.DataFrame(new.x).add_prefix("x")
    fits: list[cj.CoxFit] = []

    def fit() -> Run:
        fits.clear()
        work = partial(cj.coxph, "Surv(time, event) ~ .", frame, progress=False)
        return timed(lambda: fits.append(work()), lambda _: fits[0].coef)

    def predict() -> Run:
        """From a fit that has not predicted yet, so that the baseline hazard is timed too."""
        return timed(partial(fits[0].predict_survival, newdata, TIMES), lambda table: table.iloc[0])

    fit()
    first = predict().seconds
    fitting, predicting = [], []
    for _ in range(settings.runs):
        fitting.append(fit().seconds)
        predicting.append(predict().seconds)
    fitted, predicted = float(np.median(fitting)), float(np.median(predicting))
    return [
        Line(
            f"survival at {len(TIMES)} times, {n:,} new rows × {p}, {_times(tied)}",
            seconds(predicted),
            predicted / fitted,
            "× the fit",
            at_most=1,
            first=first,
            against=f"fit {seconds(fitted)}",
        )
    ]


def _race(
    work: str, task: str, ours: Callable[[], Run], problem: Problem, settings: Settings, tied: bool
) -> list[Line]:
    first = ours().seconds
    others = curve_peers.contenders(task, problem, settings)
    # R starts afresh for each run, and lifelines' concordance is a Python loop: these run once.
    once = [name for name in others if name != "lifelines" or task == "concordance"]
    runs = {name: others.pop(name)() for name in once}
    runs |= alternate({"coxjax": ours, **others}, settings.runs)
    work = f"{work}, {len(problem.time):,} rows, {_times(tied)}"
    return [speed_up(work, runs.pop("coxjax"), runs, 2, first, gap=_gap)]


def _gap(ours: Run, others: Iterable[Run]) -> float | None:
    """The largest relative gap in the figures that each peer gives."""
    gaps = [np.abs(ours.coef[: len(other.coef)] / other.coef - 1).max() for other in others]
    return float(np.max(gaps)) if gaps else None


def _two_groups(settings: Settings, tied: bool) -> tuple[Problem, pd.DataFrame]:
    data = cj.datasets.simulate(settings.size(MILLION), 2, seed=1, tied=tied)
    group = data.x[:, 1:].astype(np.int64)
    # To nine seconds: survdiff ties times that are much closer, and cannot be told not to.
    time = np.ceil(data.time * 1e4) / 1e4
    frame = pd.DataFrame({"time": time, "event": data.event, "group": group[:, 0]})
    return Problem(group, time, data.event), frame


def _times(tied: bool) -> str:
    return "whole days" if tied else "continuous times"


ROWS = {
    f"{row.__name__.replace('_', '-')}-{name}": partial(row, tied=tied)
    for row in (kaplan_meier, logrank, concordance, prediction)
    for name, tied in (("days", True), ("continuous", False))
}
