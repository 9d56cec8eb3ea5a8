"""Other programs that fit a Cox model with Efron's ties, timed from unsorted data in memory."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import Run, Settings, timed


@dataclass(frozen=True)
class Problem:
    """The arrays of one fit."""

    x: np.ndarray
    time: np.ndarray
    event: np.ndarray
    start: np.ndarray | None = None
    strata: np.ndarray | None = None

    def optional(self) -> dict[str, np.ndarray]:
        """Whichever of `start` and `strata` the problem has."""
        both = {"start": self.start, "strata": self.strata}
        return {name: values for name, values in both.items() if values is not None}


@dataclass(frozen=True)
class Peer:
    installed: Callable[[], bool]
    fit: Callable[[Problem], Run]
    plain_only: bool = False  # has neither strata nor delayed entry


def contenders(problem: Problem, settings: Settings, *usual: str) -> dict[str, Callable[[], Run]]:
    """The peers asked for, else the usual ones, that are installed and can fit the problem."""
    return {
        name: partial(PEERS[name].fit, problem)
        for name in settings.peers or usual
        if PEERS[name].installed() and not (PEERS[name].plain_only and problem.optional())
    }


@cache
def r_version() -> str | None:
    """The versions of R and its survival package, if both are installed."""
    if shutil.which("Rscript") is None:
        return None
    code = 'cat("R", format(getRversion()), "with survival", format(packageVersion("survival")))'
    done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=False)
    return done.stdout if done.returncode == 0 else None


def r_loop(problem: Problem, counts: np.ndarray) -> Run:
    """R's `coxph()` on the rows repeated by each row of `counts`. `coef` has a row for each."""
    result = r_result("coxph", problem, counts=counts)
    coefs = result[1:].reshape(len(counts), -1)
    return Run(float(result[0]), coefs, np.cov(coefs.T))


def _r(function: str, problem: Problem) -> Run:
    result = r_result(function, problem)
    p = problem.x.shape[1]
    return Run(float(result[0]), result[1 : p + 1], result[p + 1 :].reshape(p, p))


def r_result(function: str, problem: Problem, **more: np.ndarray) -> np.ndarray:
    """The seconds and then the answer of one of the functions that peers.R knows."""
    arrays = {"x": problem.x, "time": problem.time, "event": problem.event} | problem.optional()
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (arrays | more).items():
            np.asarray(values, np.float64).ravel(order="F").tofile(Path(folder, name))
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), function, folder], check=True)
        return np.fromfile(Path(folder, "result"))


def _coxstream(problem: Problem) -> Run:
    from coxstream import CoxStream

    def fit() -> tuple[np.ndarray, np.ndarray]:
        model = CoxStream().fit(problem.time, problem.event, problem.x)
        return model.coef_, model.variance_matrix_

    return timed(fit)


def _lifelines(problem: Problem) -> Run:
    from lifelines import CoxPHFitter

    frame = pd.DataFrame(problem.x).add_prefix("x").assign(time=problem.time, event=problem.event)

    def fit() -> tuple[np.ndarray, np.ndarray]:
        # Its default, shortened steps stop before they agree to 1e-6. Full steps are no slower.
        model = CoxPHFitter().fit(frame, "time", "event", fit_options={"step_size": 1.0})
        return model.params_, model.variance_matrix_

    return timed(fit)


PEERS = {
    "coxstream": Peer(lambda: bool(find_spec("coxstream")), _coxstream, plain_only=True),
    "coxph.fit": Peer(lambda: bool(r_version()), partial(_r, "coxph.fit")),
    "coxph": Peer(lambda: bool(r_version()), partial(_r, "coxph")),
    # Its delayed entry does not follow start < t <= stop, so it is given plain problems only.
    "lifelines": Peer(lambda: bool(find_spec("lifelines")), _lifelines, plain_only=True),
}
