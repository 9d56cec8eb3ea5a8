"""A shared gamma frailty and a penalised spline, each with its tuning parameter estimated.

R ends its search for θ early, so the gap compares its fit with ours at its θ, which is not timed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import pandas as pd

import coxjax as cj
from benchmarks import measure, peers
from benchmarks.measure import Run, Settings, alternate, in_fresh_process, timed
from benchmarks.peers import Problem
from benchmarks.report import Line, seconds, speed_up

COLUMNS = [f"x{j}" for j in range(1, 21)]
THETA = 0.5
# R also ends each fit by its change in likelihood, and a sparse one converges only linearly.
_SPARSE_TOLERANCE = 1e-5
_SPLINE_TOLERANCE = 1e-4


def frailty(settings: Settings) -> list[Line]:
    n, groups = settings.size(100_000), settings.size(2000)
    data = cj.datasets.simulate(n, 20, seed=1, clusters=groups, frailty_variance=THETA)
    line = _race(
        f"gamma frailty, {n:,} × 20, {groups:,} groups",
        "frailty",
        Problem(data.x, data.time, data.event, strata=data.cluster),
        data.frame(),
        lambda theta: _frailty_model(f", theta = {theta!r}, sparse = TRUE" if theta else ""),
        settings,
    )
    return [replace(line, at_least=20, tolerance=_SPARSE_TOLERANCE)]


def spline(settings: Settings) -> list[Line]:
    n = settings.size(100_000)
    data = cj.datasets.simulate(n, 20, seed=1)

    def model(theta: float | None) -> str:
        smooth = f"pspline(x1, theta = {theta!r})" if theta else "pspline(x1, df = 4)"
        return f"Surv(time, event) ~ {' + '.join([smooth, *COLUMNS[1:]])}"

    work = f"4-df spline and 19 linear terms, {n:,} rows"
    line = _race(
        work, "pspline", Problem(data.x, data.time, data.event), data.frame(), model, settings
    )
    return [replace(line, at_least=5, tolerance=_SPLINE_TOLERANCE)]


def many_groups(settings: Settings) -> list[Line]:
    return in_fresh_process(_many_groups, settings)


def _many_groups(settings: Settings) -> list[Line]:
    n, groups = settings.size(1_000_000), settings.size(50_000)
    frame = cj.datasets.simulate(n, 20, seed=1, clusters=groups, frailty_variance=THETA).frame()
    found = []

    def work() -> tuple[pd.Series, pd.DataFrame]:
        fit = cj.coxph(_frailty_model(), frame, progress=False)
        found.append((fit.converged, float(fit.terms["theta"].iloc[-1])))
        return fit.coef, fit.cov

    first, peak = timed(work), measure.peak_memory()
    warm = timed(work)
    converged, theta = found[-1]
    name = f"gamma frailty, {n:,} × 20, {groups:,} groups"
    return [
        Line(
            f"{name}, peak memory of the process",
            seconds(warm.seconds),
            None if peak is None else peak / 1e9,
            " GB",
            at_most=3,
            first=first.seconds,
        ),
        Line(
            f"{name}, error in θ",
            f"θ = {theta:.4f}" if converged else "did not converge",
            abs(theta - THETA) if converged else float("inf"),
            "",
            at_most=0.015,  # about three standard errors
            against=f"simulated {THETA}",
        ),
    ]


def _race(
    work: str,
    task: str,
    problem: Problem,
    frame: pd.DataFrame,
    model: Callable[[float | None], str],
    settings: Settings,
) -> Line:
    """Our time for `model(None)` against R's, which runs once, and the gap at R's θ."""
    ours = partial(_fit, model(None), frame)
    first = ours().seconds
    run = alternate({"coxjax": ours}, settings.runs)["coxjax"]
    if "coxph" not in peers.contenders(problem, settings, "coxph"):
        return speed_up(work, run, {}, 1, first)
    result, p = peers.r_result(task, problem), len(run.coef)
    other = Run(float(result[0]), result[2 : p + 2], result[p + 2 :].reshape(p, p))
    same_theta = replace(_fit(model(float(result[1])), frame), seconds=run.seconds)
    return speed_up(work, same_theta, {"coxph": other}, 1, first)


def _frailty_model(options: str = "") -> str:
    return f"Surv(time, event) ~ {' + '.join(COLUMNS)} + frailty(cluster{options})"


def _fit(model: str, frame: pd.DataFrame) -> Run:
    def work() -> tuple[pd.Series, pd.DataFrame]:
        fit = cj.coxph(model, frame, progress=False)
        return fit.coef, fit.cov

    return timed(work)


ROWS = {"frailty": frailty, "many-groups": many_groups, "spline": spline}
