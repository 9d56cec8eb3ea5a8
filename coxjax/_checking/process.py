"""The cumulative score process, and Lin, Wei and Ying's simulated supremum test."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxjax._checking.proportional import GLOBAL, check_testable, event_residuals, testable
from coxjax._checking.proportional_scales import Scale, time_scale
from coxjax._inference.model import Model
from coxjax._options import as_count, as_switch
from coxjax._progress import Progress
from coxjax._resampling.draws import as_seed
from coxjax._typing import Floats, Ints

MOST_TIMES = 2000  # at which the process is read
_KEPT_PATHS = 30
_BATCH_CELLS = 1 << 20
_NEGLIGIBLE = 1e-7  # a standardised process is of order 1


@dataclass(frozen=True)
class Process:
    """The standardised score at some event times. NaN marks a coefficient without one."""

    table: pd.DataFrame
    scale: Scale
    read: Ints  # the places of those times in the scale
    observed: Floats  # (times, coefficients)
    simulated: Floats  # (paths, times, coefficients): the first few
    simulations: int
    seed: int


def score_process(model: Model, simulations: int, seed: object, progress: bool | None) -> Process:
    """Compare the largest excursion of U(t) = Σ s over the events up to t with simulated ones.

    A simulated path is Σ G·s − I(t)·I(∞)⁻¹·(the same sum over all time), with a standard normal G
    for each event. With I(t) = Σ s·s′, that is the running sum of s times what is left of G after
    regression on s, so no matrix is needed for each time.
    """
    if as_count("simulations", simulations) < 1:
        raise ValueError("simulations must be at least 1.")
    seed, progress = as_seed(seed), as_switch("progress", progress)
    _check(model)
    scale = time_scale(model.sample, "rank", rank_events=True)
    read, observed, steps, begins = _increments(model, scale)
    basis = _column_space(steps[:, ~model.estimate.redundant])
    usable = testable(model)
    observed, steps = observed * usable, steps * usable

    rng, statistics = np.random.default_rng(seed), _suprema(observed[None])[0]
    beyond, largest = np.zeros_like(statistics), np.zeros_like(statistics)
    kept = np.empty((min(simulations, _KEPT_PATHS), *observed.shape))
    batch = max(_BATCH_CELLS // steps.size, 1)
    with Progress("Simulating", unit="paths", total=simulations, show=progress) as bar:
        for done in range(0, simulations, batch):
            draws = rng.standard_normal((min(batch, simulations - done), len(steps)))
            draws -= draws @ basis @ basis.T
            paths = np.add.reduceat(draws[:, :, None] * steps, begins, axis=1).cumsum(axis=1)
            kept[done : done + batch] = paths[: max(len(kept) - done, 0)]
            suprema = _suprema(paths)
            beyond += (suprema >= statistics).sum(0)
            largest = np.maximum(largest, suprema.max(0))
            bar.advance(len(draws))

    blank = np.where(largest > _NEGLIGIBLE, 1.0, np.nan)
    columns = {"statistic": statistics * blank, "p": (beyond + 1) / (simulations + 1) * blank}
    table = pd.DataFrame(columns, index=pd.Index([*model.sample.names, GLOBAL], dtype=str))
    return Process(table, scale, read, observed * blank[:-1], kept, int(simulations), seed)


def _check(model: Model) -> None:
    check_testable(model)
    if model.sample.cluster is not None and model.sandwich is not None:
        raise ValueError(
            "The supremum test simulates the events as independent, which this clustered fit "
            "says they are not. Plot the effects with ph_test().plot instead."
        )
    if model.sample.weights is not None:
        raise ValueError(
            "The supremum test does not allow for sampling weights. If the weights count "
            "identical rows, give them as frequencies."
        )
    if model.penalised is not None and model.penalised.firth:
        raise ValueError(
            "The score process of a fit with Firth's correction does not return to 0, as the "
            "supremum test assumes. Use ph_test, or refit without firth."
        )


def _increments(model: Model, scale: Scale) -> tuple[Ints, Floats, Floats, Ints]:
    """The times to read, the process there, rows for the multipliers, and each time's first row.

    Normal multipliers see the residuals between two readings only through Σ s·s′, so a long run
    of them is replaced by its triangular factor. The simulation then does not grow with the data.
    """
    rows, copies, residuals = event_residuals(model)
    order = np.argsort(scale.place[rows], kind="stable")
    place, copies, residuals = scale.place[rows][order], copies[order], residuals[order]
    residuals *= np.sqrt(model.estimate.cov.diagonal())
    read = np.arange(len(scale.time))
    if len(read) > MOST_TIMES:
        events = np.cumsum(np.bincount(place, copies))
        read = np.unique(np.searchsorted(events, np.linspace(0, events[-1], MOST_TIMES + 1)[1:]))
    begins = np.searchsorted(place, np.append(0, read[:-1] + 1))
    observed = np.add.reduceat(residuals * copies[:, None], begins).cumsum(axis=0)
    residuals *= np.sqrt(copies)[:, None]
    runs = [
        np.linalg.qr(run, mode="r") if len(run) > run.shape[1] else run
        for run in np.split(residuals, begins[1:])
    ]
    return read, observed, np.concatenate(runs), np.cumsum([0, *map(len, runs[:-1])])


def _column_space(matrix: Floats) -> Floats:
    """An orthonormal basis, whatever the columns' sizes."""
    size = np.linalg.norm(matrix, axis=0)
    basis, values, _ = np.linalg.svd(matrix / np.where(size > 0, size, 1), full_matrices=False)
    return np.asarray(basis[:, values > 1e-10])


def _suprema(paths: Floats) -> Floats:
    """For each path, the largest |U| of each coefficient, then the largest sum of them."""
    size = np.abs(paths)
    return np.column_stack([size.max(axis=1), size.sum(axis=2).max(axis=1)])
