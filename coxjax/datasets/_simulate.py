"""Draw survival data from a Cox model whose coefficients are known."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxjax._options import as_count
from coxjax._typing import Bools, Floats, Ints

_EVENT_SCALE = 1000.0
_CENSORING_SCALE = 1500.0
_LATEST_ENTRY = 1000.0
_BINARY_MEAN = 0.38
_PREDICTOR_SD = 0.6
_STRATUM_SD = 0.5
_CELLS_PER_DRAW = 1 << 18


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """Simulated rows as arrays, in random order, with the coefficients that generated them."""

    x: Floats
    time: Floats
    event: Bools
    start: Floats | None
    strata: Ints | None
    cluster: Ints | None
    coef: pd.Series

    def frame(self) -> pd.DataFrame:
        """A copy of the rows: `start`, `time`, `event`, `stratum`, `cluster`, `x1`, `x2`, ...

        `start`, `stratum` and `cluster` are there only if they were asked for.
        """
        columns = {
            "start": self.start,
            "time": self.time,
            "event": self.event,
            "stratum": self.strata,
            "cluster": self.cluster,
        }
        present = {name: values for name, values in columns.items() if values is not None}
        return pd.DataFrame(present | dict(zip(self.coef.index, self.x.T, strict=True)))

    def __repr__(self) -> str:
        n, p = self.x.shape
        return f"<Simulation: {n:,} rows, {p:,} columns, {self.event.sum():,} events>"


def simulate(
    n: int,
    p: int,
    *,
    seed: int = 0,
    tied: bool = False,
    delayed_entry: bool = False,
    strata: int | None = None,
    clusters: int | None = None,
    frailty_variance: float | None = None,
) -> Simulation:
    """Draw `n` rows with `p` covariates from a Cox model, with about 60% events.

    The first half of the columns is standard normal, the rest 0/1 with mean 0.38. Coefficients are
    normal with sd 0.6/√p. The hazard is exp(x·coef)/1000 a day, and censoring is exponential with
    mean 1500 days. For one seed, the options change neither `x` nor `coef`.

    Args:
        seed: The same seed gives the same data.
        tied: Round times up to whole days.
        delayed_entry: Give (start, time] rows that enter uniformly over the first 1000 days.
        strata: The number of strata, of equal size, each with its own baseline hazard.
        clusters: The number of clusters, of equal size, whose rows share a gamma frailty of mean 1.
            `coef` is then the effect given the frailty.
        frailty_variance: The variance of that frailty; 0.5 by default.
    """
    as_count("n", n, 1)
    as_count("p", p, 1)
    as_count("seed", seed, 0)
    for name, count in (("strata", strata), ("clusters", clusters)):
        if count is not None:
            as_count(name, count, 1)
            if count > n:
                raise ValueError(f"{name}={count} is more than the {n} rows.")
    if frailty_variance is not None and clusters is None:
        raise ValueError("frailty_variance needs clusters=, the number of groups that share one.")
    variance = 0.5 if frailty_variance is None else frailty_variance
    if not 0 <= variance < math.inf:
        raise ValueError(f"frailty_variance must be finite and at least 0, not {variance!r}.")

    # A stream for each part, so that an option leaves the other parts' draws as they were.
    for_coef, for_x, for_times, for_entry, for_strata, for_clusters = np.random.default_rng(
        seed
    ).spawn(6)
    coef = for_coef.normal(0, _PREDICTOR_SD / math.sqrt(p), p)
    x = _covariates(n, p, for_x)
    hazard = np.exp(x @ coef) / _EVENT_SCALE

    stratum = cluster = start = None
    if strata is not None:
        stratum = for_strata.permutation(n) % strata
        hazard *= for_strata.lognormal(0, _STRATUM_SD, strata)[stratum]
    if clusters is not None:
        cluster = for_clusters.permutation(n) % clusters
        if variance > 0:
            hazard *= for_clusters.gamma(1 / variance, variance, clusters)[cluster]

    time = for_times.standard_exponential(n)
    with np.errstate(divide="ignore", over="ignore"):  # a frailty near 0 means no event, ever
        time /= hazard
    censoring = for_times.exponential(_CENSORING_SCALE, n)
    event = time <= censoring
    np.minimum(time, censoring, out=time)
    if tied:
        np.ceil(time, out=time)
    if delayed_entry:
        # The hazard is constant, so follow-up after entry has the same law whenever entry is:
        # shifting a row is independent left truncation, and `coef` stays true.
        start = for_entry.uniform(0, _LATEST_ENTRY, n)
        if tied:
            np.floor(start, out=start)
        time += start

    labels = [f"x{j + 1}" for j in range(p)]
    return Simulation(x, time, event, start, stratum, cluster, pd.Series(coef, labels, name="coef"))


def _covariates(n: int, p: int, rng: np.random.Generator) -> Floats:
    """Filled a run of rows at a time, so that no second matrix is ever held."""
    x = np.empty((n, p))
    normal = (p + 1) // 2
    step = max(1, _CELLS_PER_DRAW // p)
    for lo in range(0, n, step):
        rows = x[lo : lo + step]
        rows[:, :normal] = rng.standard_normal((len(rows), normal))
        rows[:, normal:] = rng.random((len(rows), p - normal)) < _BINARY_MEAN
    return x
