"""Fine-Gray with its robust variance, beside our plain Cox fit of the same rows.

Half the events, at random, compete. The plain fit counts every event, and has no robust variance.
"""

from functools import partial

import numpy as np
import pandas as pd

import coxjax as cj
from benchmarks.measure import Settings, alternate, timed
from benchmarks.report import Line, seconds


def against_plain(settings: Settings, *, tied: bool) -> list[Line]:
    n = settings.size(1_000_000)
    data = cj.datasets.simulate(n, 20, seed=1)
    frame = data.frame()
    right = " + ".join(name for name in frame if name not in ("time", "event"))
    codes = data.event * np.random.default_rng(1).integers(1, 3, n)
    frame["state"] = pd.Categorical.from_codes(codes, pd.Index(["censor", "cause", "other"]))
    frame["time"] = np.ceil(data.time) if tied else data.time

    def ours() -> tuple[pd.Series, pd.DataFrame]:
        fit = cj.finegray(f"Surv(time, state) ~ {right}", frame, cause="cause", progress=False)
        return fit.coef, fit.cov

    def plain() -> tuple[pd.Series, pd.DataFrame]:
        fit = cj.coxph(f"Surv(time, event) ~ {right}", frame, progress=False)
        return fit.coef, fit.cov

    first, _ = timed(ours).seconds, plain()
    runs = alternate({"ours": partial(timed, ours), "plain": partial(timed, plain)}, settings.runs)
    mine, base = runs["ours"].seconds, runs["plain"].seconds
    work = f"Fine-Gray, {n:,} × 20, {'tied' if tied else 'untied'}"
    against = f"plain {seconds(base)}"
    return [
        Line(work, seconds(mine), mine / base, "× as long", at_most=3, first=first, against=against)
    ]


ROWS = {"tied": partial(against_plain, tied=True), "untied": partial(against_plain, tied=False)}
