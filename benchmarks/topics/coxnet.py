"""A lasso path of 100 steps, beside R's glmnet on the same lambdas.

glmnet runs at its default threshold and at a tight one. Each program's accuracy is its largest
violation of the optimality conditions. The gap is how far our objective ever exceeds glmnet's.
"""

import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import coxjax as cj
from benchmarks.measure import Run, Settings, alternate
from benchmarks.peers import Problem
from benchmarks.report import Line, seconds


def lasso(settings: Settings, *, thresh: float) -> list[Line]:
    n, p = (1000, 100) if settings.quick else (10_000, 1000)
    data = cj.datasets.simulate(n, p, seed=1)
    problem, frame = Problem(data.x, data.time, data.event), data.frame()
    paths = []

    def ours() -> Run:
        began = time.perf_counter()
        paths[:] = [cj.coxnet("Surv(time, event) ~ .", frame, progress=False)]
        return Run(time.perf_counter() - began, paths[0].coefs.to_numpy(), np.empty(0))

    first, lambdas = ours().seconds, paths[0].lambdas
    peer = {"glmnet": partial(_glmnet, problem, lambdas, thresh)} if _has_glmnet() else {}
    runs = alternate({"coxjax": ours, **peer}, settings.runs)
    mine, other = runs["coxjax"], runs.get("glmnet")
    objective, violation = _accuracy(problem, lambdas, mine.coef)
    work = f"lasso path, {len(lambdas)} steps, {n:,} × {p:,}"
    said = f"{seconds(mine.seconds)} (violation {violation:.0e})"
    if other is None:
        return [Line(work, said, None, "× as fast", at_least=1, first=first, against="no peer")]
    theirs, violation = _accuracy(problem, lambdas, other.coef)
    return [
        Line(
            work,
            said,
            other.seconds / mine.seconds,
            "× as fast",
            at_least=1,
            first=first,
            against=f"glmnet at {thresh:g} {seconds(other.seconds)} (violation {violation:.0e})",
            difference=max(float((objective / theirs - 1).max()), 0),
        )
    ]


def _accuracy(problem: Problem, lambdas: np.ndarray, coefs: np.ndarray) -> tuple[np.ndarray, float]:
    """The objective at each lambda, and the worst violation, from scratch. No times are tied."""
    order, sd = np.argsort(-problem.time), problem.x.std(axis=0)
    x, event = problem.x[order], problem.event[order]
    eta, l1 = coefs @ x.T, lambdas[:, None]
    total = np.exp(eta).cumsum(axis=1)
    expected = np.exp(eta) * (event / total)[:, ::-1].cumsum(axis=1)[:, ::-1]
    slope = (event - expected) @ x / len(x) / sd
    violation = np.where(coefs == 0, np.abs(slope) - l1, np.abs(slope - l1 * np.sign(coefs)))
    objective = (np.log(total) - eta) @ event / len(x) + lambdas * (np.abs(coefs) @ sd)
    return objective, float(violation.max())


def _has_glmnet() -> bool:
    command = ["Rscript", "-e", "library(glmnet)"]
    found = shutil.which("Rscript") is not None
    return found and not subprocess.run(command, capture_output=True, check=False).returncode


def _glmnet(problem: Problem, lambdas: np.ndarray, thresh: float) -> Run:
    arrays = {"x": problem.x, "time": problem.time, "event": problem.event, "lambdas": lambdas}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            np.asarray(values, np.float64).ravel(order="F").tofile(Path(folder, name))
        script = Path(__file__).parents[1] / "coxnet_peer.R"
        subprocess.run(["Rscript", script, folder, str(thresh)], check=True)
        result = np.fromfile(Path(folder, "result"))
    return Run(float(result[0]), result[1:].reshape(len(lambdas), -1), np.empty(0))


ROWS = {"lasso-default": partial(lasso, thresh=1e-7), "lasso-tight": partial(lasso, thresh=1e-12)}
