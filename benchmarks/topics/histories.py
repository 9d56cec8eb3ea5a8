"""Merging unsorted measurements into follow-up. The gap compares every cell with R's tmerge."""

import subprocess
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import coxjax as cj
from benchmarks import peers
from benchmarks.curve_peers import timed
from benchmarks.measure import Run, Settings, alternate
from benchmarks.report import Line, speed_up


def merge(settings: Settings) -> list[Line]:
    n = settings.size(1_000_000)
    subjects, visits = _tables(n)

    def work() -> pd.DataFrame:
        history = cj.event_history(subjects, id="id", stop="end", event="dead")
        return history.add_measurements("x", visits, id="who", time="day", initial=0).table

    ours = partial(timed, work, lambda rows: rows.to_numpy(np.float64).T)
    first = ours().seconds
    run = alternate({"coxjax": ours}, settings.runs)["coxjax"]
    wanted = "coxph" in (settings.peers or ["coxph"]) and peers.r_version()
    others = {"R tmerge": _tmerge(subjects, visits)} if wanted else {}
    label = f"merge {len(visits):,} measurements into {n:,} subjects"
    return [speed_up(label, run, others, 3, first, gap=_gap)]


def _tables(n: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Whole days, with a few measurements before entry and after the end."""
    rng = np.random.default_rng(1)
    end = np.ceil(rng.exponential(1000, n))
    who = rng.integers(n, size=5 * n)
    day = np.round(end[who] * rng.uniform(-0.05, 1.05, 5 * n))
    return (
        pd.DataFrame({"id": np.arange(n), "end": end, "dead": rng.integers(2, size=n)}),
        pd.DataFrame({"who": who, "day": day, "x": rng.normal(size=5 * n)}),
    )


def _tmerge(*tables: pd.DataFrame) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        for table in tables:
            for name in table:
                table[name].to_numpy(np.float64).tofile(Path(folder, name))
        script = Path(__file__).parents[1] / "histories_peer.R"
        subprocess.run(["Rscript", script, folder], check=True)
        result = np.fromfile(Path(folder, "result"))
    return Run(float(result[0]), result[1:], np.empty(0))


def _gap(ours: Run, others: Iterable[Run]) -> float | None:
    gaps = [
        np.abs(ours.coef - other.coef).max() if ours.coef.shape == other.coef.shape else np.inf
        for other in others
    ]
    return float(np.max(gaps)) if gaps else None


ROWS = {"merge": merge}
