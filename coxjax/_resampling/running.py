"""Running the refits, and saying beforehand what they will cost."""

from collections.abc import Iterable, Iterator
from time import perf_counter

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._inference.fitted import Fitted
from coxjax._limits import memory_bytes
from coxjax._progress import Progress
from coxjax._resampling import singly
from coxjax._resampling.draws import Counts
from coxjax._resampling.population import Population
from coxjax._resampling.replicates import BOOTSTRAPS, Replicates
from coxjax._typing import Bools, Floats

_SECONDS_PER_VALUE = 4e-9
_OVERHEAD_COLUMNS = 10  # the work on a row that does not grow with the columns, in columns
_SLOT_COLUMNS = 50  # the work on an event time, likewise
_TABLES_HELD = 4  # the replicates, and the copies that a covariance or a quantile makes
_TUNED_AT_MOST = 2.0, 1000  # a penalised refit takes under these seconds plus so many plain ones


def in_batches(model: Fitted) -> bool:
    """Whether a replicate differs from the fit in nothing but the weights of its running sums."""
    objective = model.objective
    plain = objective.family.event_sums and objective.matrix.fixed
    return plain and objective.rows.staying is None and not model.penalties.terms


def long_duration(population: Population, replicates: int) -> str | None:
    """A sentence on how long the refits would take, if that is over an hour."""
    model = population.model
    rows, stream = len(model.sample.stop), model.objective.rows
    per_row = len(model.sample.names) + _OVERHEAD_COLUMNS
    values = len(stream.row) * per_row + len(stream.time) * _SLOT_COLUMNS
    seconds = _SECONDS_PER_VALUE * values
    if not in_batches(model):
        seconds = _TUNED_AT_MOST[0] + _TUNED_AT_MOST[1] * seconds
        if seconds * replicates > 3600:
            seconds = _timed_refit(population)
    hours = seconds * replicates / 3600
    if hours <= 1:
        return None
    return f"{replicates:,} refits of {rows:,} rows would take roughly {hours:,.1f} hours."


def _timed_refit(population: Population) -> float:
    """No formula knows how many fits the search for θ will take."""
    began = perf_counter()
    singly.refit(population, population.copies, as_weights=False)
    return perf_counter() - began


def check_memory(model: Fitted, replicates: int) -> None:
    """Refuse a table of replicates that the machine cannot hold."""
    columns = len(model.sample.names)
    if replicates > (most := memory_bytes() / (8 * _TABLES_HELD * columns)):
        raise ValueError(
            f"The coefficients of {replicates:,} replicates do not fit in this machine's memory, "
            f"which has room for {most:,.0f}. Ask for fewer."
        )


def refitted(
    population: Population,
    counts: Counts,
    labels: pd.Index,
    kind: str,
    progress: bool | None,
    batch_size: int | None = None,
) -> Replicates:
    """The fit to each replicate's counts, which are weights if the kind is Bayesian."""
    model, total, bayesian = population.model, len(labels), kind == "bayesian"
    coefs = np.full((total, len(model.sample.names)), np.nan)
    thetas = np.full((total, len(singly.thetas(model))), np.nan)
    converged, done, failed = np.zeros(total, bool), 0, 0
    drawn = kind in BOOTSTRAPS

    def one_by_one() -> Iterator[tuple[Floats, Bools]]:
        for i in range(total):
            if found := singly.refit(population, counts(i), bayesian):
                coefs[i], thetas[i] = found
            yield coefs[i], np.array([found is not None])

    def batches() -> Iterable[tuple[Floats, Bools]]:
        # A Bayesian weight multiplies the frequency, which still sets the size of Efron's ties.
        units = _engine.Units(
            population.unit,
            as_weight=(population.in_private_stratum() | bayesian) & drawn,
            replace_frequencies=population.has_copies and not bayesian,
            repeats=drawn or model.sample.frequencies is not None,
        )
        refitter = _engine.Refitter(model.objective, model.estimate, units)
        return refitter.run(counts, total, batch_size)

    label = "Bootstrap" if drawn else "Jackknife"
    with Progress(label, unit="refits", total=total, show=progress) as bar:
        for values, finite in batches() if in_batches(model) else one_by_one():
            part = slice(done, done := done + len(finite))
            coefs[part], converged[part] = values, finite
            failed += int(np.count_nonzero(~finite))
            bar.advance(len(finite), status=f"{failed:,} failed" if failed else "")
    chosen = thetas if model.penalties.terms else None
    return Replicates(population, kind, coefs, converged, labels, thetas=chosen)
