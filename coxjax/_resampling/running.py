"""Running the refits, and saying beforehand what they will cost."""

from time import perf_counter

import numpy as np

from coxjax import _engine
from coxjax._inference.fitted import Fitted
from coxjax._limits import memory_bytes
from coxjax._progress import Progress
from coxjax._resampling import singly
from coxjax._resampling.draws import Counts
from coxjax._resampling.population import Population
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
    return plain and objective.rows.staying is None and model.penalised is None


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


def refit(
    model: Fitted,
    units: _engine.Units,
    counts: Counts,
    replicates: int,
    *,
    label: str,
    progress: bool | None,
    batch_size: int | None = None,
) -> tuple[Floats, Bools]:
    """Each replicate's coefficients, and whether they are a finite maximum."""
    coefs = np.empty((replicates, len(model.sample.names)))
    converged = np.empty(replicates, bool)
    done = failed = 0
    with Progress(label, unit="refits", total=replicates, show=progress) as bar:
        refitter = _engine.Refitter(model.objective, model.estimate, units)
        for batch in refitter.run(counts, replicates, batch_size):
            size = len(batch.converged)
            coefs[done : done + size], converged[done : done + size] = batch
            done, failed = done + size, failed + size - int(np.count_nonzero(batch.converged))
            bar.advance(size, status=f"{failed:,} failed" if failed else "")
    return coefs, converged


def refit_singly(
    population: Population,
    counts: Counts,
    replicates: int,
    *,
    label: str,
    progress: bool | None,
    as_weights: bool = False,
) -> tuple[Floats, Bools, Floats | None]:
    """As `refit`, one replicate at a time, and with the θs of each."""
    model = population.model
    coefs = np.full((replicates, len(model.sample.names)), np.nan)
    thetas = np.full((replicates, len(singly.thetas(model))), np.nan)
    converged, failed = np.zeros(replicates, bool), 0
    with Progress(label, unit="refits", total=replicates, show=progress) as bar:
        for i in range(replicates):
            if found := singly.refit(population, counts(i), as_weights):
                (coefs[i], thetas[i]), converged[i] = found, True
            failed += found is None
            bar.advance(status=f"{failed:,} failed" if failed else "")
    return coefs, converged, None if model.penalised is None else thetas
