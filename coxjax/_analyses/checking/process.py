"""The cumulative score process, and Lin, Wei and Ying's simulated supremum test."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxjax._analyses.checking.proportional import GLOBAL, check_testable, event_residuals
from coxjax._analyses.checking.scales import Scale, time_scale
from coxjax._analyses.resampling.draws import as_seed
from coxjax._fitted.capabilities import Can
from coxjax._fitted.record import Fitted
from coxjax._fitted.variance import covariance_root
from coxjax._options import as_count, as_switch
from coxjax._progress import Progress
from coxjax._typing import Floats, Ints

MOST_TIMES = 2000  # at which the process is read
_MOST_CELLS = 2 * 10**7  # in the information at all those times
_MOST_COLUMNS = 400
_KEPT_PATHS = 30
_BATCH_CELLS = 1 << 20
_NUDGE = 1e-5  # standard errors
_NEGLIGIBLE = 1e-4  # a standardised process is of order 1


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


def score_process(model: Fitted, simulations: int, seed: object, progress: bool | None) -> Process:
    """Compare the largest excursion of U(t) = Σ s over the events up to t with simulated ones.

    A simulated path is Σ G·s − I(t)·I(∞)⁻¹·(the same sum over all time), with a standard normal G
    for each event, and I(t) the information up to t. Putting Σ s·s′ for I(t) would be cheaper,
    but rejects far too often with a skewed covariate.
    """
    simulations = as_count("simulations", simulations, least=1)
    seed, progress = as_seed(seed), as_switch("progress", progress)
    _check(model)
    scale = time_scale(model.sample, "rank", rank_events=True)
    read = _readings(model, scale)
    root = covariance_root(model.estimate)
    with Progress("Preparing", unit="coefficients", total=model.df, show=progress) as bar:
        observed, slopes, steps, begins = _ingredients(model, scale, read, root, bar)
    unit = np.sqrt(model.estimate.cov.diagonal()) * model.finite
    observed *= unit

    rng, statistics = np.random.default_rng(seed), _suprema(observed[None])[0]
    beyond, largest = np.zeros_like(statistics), np.zeros_like(statistics)
    kept = np.empty((min(simulations, _KEPT_PATHS), *observed.shape))
    batch = max(_BATCH_CELLS // steps.size, 1)
    with Progress("Simulating", unit="paths", total=simulations, show=progress) as bar:
        for done in range(0, simulations, batch):
            draws = rng.standard_normal((min(batch, simulations - done), len(steps)))
            paths = np.add.reduceat(draws[:, :, None] * steps, begins, axis=1).cumsum(axis=1)
            paths -= np.tensordot(paths[:, -1] @ root, slopes, axes=1)
            paths *= unit
            kept[done : done + batch] = paths[: max(len(kept) - done, 0)]
            suprema = _suprema(paths)
            beyond += (suprema >= statistics).sum(0)
            largest = np.maximum(largest, suprema.max(0))
            bar.advance(len(draws))

    blank = np.where(largest > _NEGLIGIBLE, 1.0, np.nan)
    columns = {"statistic": statistics * blank, "p": (beyond + 1) / (simulations + 1) * blank}
    table = pd.DataFrame(columns, index=pd.Index([*model.sample.names, GLOBAL], dtype=str))
    return Process(table, scale, read, observed * blank[:-1], kept, simulations, seed)


def _check(model: Fitted) -> None:
    model.require(Can.SCORE_PROCESS)
    check_testable(model)
    if (width := len(model.sample.names)) > _MOST_COLUMNS:
        raise ValueError(
            f"The supremum test takes at most {_MOST_COLUMNS} coefficients, as it keeps their "
            f"information at many times, and this fit has {width:,}. Use ph_test."
        )


def _readings(model: Fitted, scale: Scale) -> Ints:
    """Every event time or, if those are too many, quantiles of the events up to the last."""
    sample = model.sample
    most = min(MOST_TIMES, _MOST_CELLS // len(sample.names) ** 2)
    if len(scale.time) <= most:
        return np.arange(len(scale.time))
    copies = sample.case_weights[sample.event]
    events = np.cumsum(np.bincount(scale.place[sample.event], copies))
    return np.unique(np.searchsorted(events, np.linspace(0, events[-1], most + 1)[1:]))


def _ingredients(
    model: Fitted, scale: Scale, read: Ints, root: Floats, bar: Progress
) -> tuple[Floats, Floats, Floats, Ints]:
    """U(t); I(t) times each column of `root`; rows for the multipliers; each time's first row.

    I(t) is minus the slope of U(t). A difference gives it to about five digits, under either tie
    rule and with no matrix for each risk set.

    Normal multipliers see the residuals between two readings only through Σ s·s′, so a long run
    of them is replaced by its triangular factor. The simulation then does not grow with the data.
    """
    from scipy.sparse import csr_array

    likelihood, coef = model.sums(Can.SCORE_PROCESS), model.estimate.coef
    rows, copies, residuals = event_residuals(model)
    reading = np.searchsorted(read, scale.place[rows])
    members = csr_array((copies, (reading, np.arange(len(rows)))))
    observed = (members @ residuals).cumsum(axis=0)
    slopes = np.empty((root.shape[1], *observed.shape))
    for slope, direction in zip(slopes, root.T, strict=True):
        # An infinite coefficient's standard error is vast, so the predictors set a limit too.
        step = _NUDGE / max(1.0, 1e-3 * np.abs(direction) @ likelihood.reach[: len(coef)])
        moved = likelihood.running_sums.schoenfeld(coef + step * direction)[1]
        slope[:] = (observed - (members @ moved).cumsum(axis=0)) / step
        bar.advance()
    residuals *= np.sqrt(copies)[:, None]
    runs = [
        np.linalg.qr(residuals[run], mode="r") if len(run) > len(coef) else residuals[run]
        for run in np.split(members.indices, members.indptr[1:-1])
    ]
    return observed, slopes, np.concatenate(runs), np.cumsum([0, *map(len, runs[:-1])])


def _suprema(paths: Floats) -> Floats:
    """For each path, the largest |U| of each coefficient, then the largest sum of them."""
    size = np.abs(paths)
    return np.column_stack([size.max(axis=1), size.sum(axis=2).max(axis=1)])
