"""The bootstrap of a streamed fit: one sort, and then a streamed fit for each replicate."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax import _engine
from coxjax._errors import DataError, warn
from coxjax._inference.model import Model
from coxjax._options import as_switch
from coxjax._progress import Progress
from coxjax._resampling import draws, running
from coxjax._resampling.bootstrapping import as_counts, checked_replicates
from coxjax._resampling.population import Population, check_estimate, check_units
from coxjax._resampling.replicates import Replicates
from coxjax._resampling.result import Resamples, reported
from coxjax._streaming import bootstrap_draws
from coxjax._streaming.bootstrap_draws import Census, Draw, hashed, listed, resampled
from coxjax._streaming.distributed import joined, require_same
from coxjax._streaming.files import Files
from coxjax._streaming.passes import FilePasses
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.share import Team
from coxjax._streaming.sorting import SortedChunk
from coxjax._streaming.times import tied_chunks
from coxjax._typing import Bools, Floats

_LONG = 3600  # seconds


def bootstrap(
    model: Model,
    replicates: int,
    *,
    seed: int | np.random.Generator | None,
    cluster: object,
    strata: object,
    counts: ArrayLike | None,
    kind: str,
    batch_size: int | None,
    progress: bool | None,
) -> Resamples:
    """As `bootstrapping.bootstrap`, for a model whose `passes` read files."""
    passes = model.passes
    assert isinstance(passes, FilePasses)
    replicates = checked_replicates(replicates, seed, strata, counts, kind, batch_size)
    bayesian, progress = kind == "bayesian", as_switch("progress", progress)
    check_estimate(model)
    _check_supported(model, batch_size)
    column, within = _column("cluster", cluster), _column("strata", strata)
    given, seed = seed is not None, draws.as_seed(seed) if counts is None else None
    design, name = passes.design, passes.design.cluster_name if column is None else column
    running.check_memory(model, replicates)
    with joined() as team, passes.scratch() as scratch:
        if seed is not None and not given:
            seed = team.collect(seed)[0]
        options = replicates, kind, column, within
        require_same(team, fit=model.estimate.loglik, seed=seed, options=options)
        # Whoever gives counts already holds something as long as the units.
        most = bootstrap_draws.MOST_LISTED if counts is None else design.n_rows
        units = bootstrap_draws.census(design, column, scratch, most)
        check_units(units.size, name)
        codes = None if within is None else bootstrap_draws.strata_of(design, column, units, within)
        draw: Callable[[int], Draw]
        if units.keys is None or units.copies is None:
            assert seed is not None
            draw = partial(hashed, seed, bayesian)
        elif seed is not None:
            law = draws.dirichlet if bayesian else draws.multinomial
            stratum = np.zeros(units.labels, int) if codes is None else codes
            seeded = draws.seeded(law(units.copies, stratum), seed)
            draw = partial(listed, units.keys, seeded)
        else:
            assert counts is not None
            table = as_counts(counts, _population(model, name, units.copies), replicates)
            require_same(team, counts=table)
            replicates, draw = len(table), partial(listed, units.keys, table.__getitem__)
        spool = _Spool.of(tied_chunks(design, scratch, cluster=column), scratch)
        refit = partial(_refit, model, spool, scratch, units, bayesian)
        coefs, converged = _run(model, lambda i: refit(draw(i)), replicates, team, progress)
    population = _population(model, name, np.array([float(units.size)]), within)
    labels = pd.RangeIndex(replicates, name="replicate")
    return reported(Replicates(population, kind, coefs, converged, labels, seed=seed))


def _check_supported(model: Model, batch_size: int | None) -> None:
    """Refuse what only a fit in memory can do."""
    if model.penalised is not None:
        raise ValueError(
            "A streamed penalised fit has no bootstrap, which would choose each theta again in "
            "every replicate. Use ns() in place of pspline(), or fit to a data frame."
        )
    if batch_size not in (None, 1):
        raise ValueError("A streamed fit refits one replicate at a time. Leave out batch_size.")


def _column(argument: str, spec: object) -> str | None:
    if spec is not None and not isinstance(spec, str):
        raise ValueError(
            f"For a streamed fit, {argument} must be the name of a column of the files."
        )
    return spec


def _population(
    model: Model, cluster: str | None, copies: Floats, strata: str | None = None
) -> Population:
    """Units without their rows. A result needs only their number: one label of so many copies."""
    labels, stratum = pd.RangeIndex(len(copies)), np.zeros(len(copies), int)
    return Population(model, cluster, np.empty(0, int), labels, copies, stratum, strata)


@dataclass(frozen=True)
class _Spool:
    """The sorted stream in a scratch file."""

    path: Path
    chunks: int
    positions: int

    @classmethod
    def of(cls, chunks: Iterator[SortedChunk], scratch: Scratch) -> "_Spool":
        path, sizes = scratch.path("stream"), []
        with path.open("wb") as file:
            for chunk in chunks:
                pickle.dump(chunk, file, pickle.HIGHEST_PROTOCOL)
                sizes.append(len(chunk.row))
        return cls(path, len(sizes), sum(sizes))

    def __iter__(self) -> Iterator[SortedChunk]:
        with self.path.open("rb") as file:
            for _ in range(self.chunks):
                yield pickle.load(file)


class _NoEvents(Exception):
    """A replicate that drew no event."""


def _refit(
    model: Model, spool: _Spool, scratch: Scratch, units: Census, bayesian: bool, draw: Draw
) -> Floats | None:
    """One replicate's coefficients, or None if it has no finite maximum of the fit's rank."""

    def chunks() -> Iterator[SortedChunk]:
        events = False
        for chunk in spool:
            if (drawn := resampled(chunk, draw(chunk), units.private, bayesian)) is not None:
                events = events or bool(drawn.event.any())
                yield drawn
        if not events:
            raise _NoEvents

    start = model.estimate
    try:
        with Files(chunks(), model.ties, scratch, length=spool.positions) as own:
            end = _engine.maximise(own.objective(), init=start.coef, max_iter=100)
    except (_NoEvents, DataError):  # the latter if it overflowed
        return None
    return end.coef if end.converged and np.array_equal(end.redundant, start.redundant) else None


def _run(
    model: Model,
    refit: Callable[[int], Floats | None],
    total: int,
    team: Team,
    progress: bool | None,
) -> tuple[Floats, Bools]:
    """The coefficients of the replicates, and whether they are a finite maximum."""
    failed = 0
    coefs, converged = np.full((total, len(model.sample.names)), np.nan), np.zeros(total, bool)
    with Progress("Bootstrap", unit="refits", total=total, show=progress) as bar:
        began = perf_counter()
        for i, found in enumerate(team.in_turn(refit, total)):
            if found is not None:
                coefs[i], converged[i] = found, True
            failed += found is None
            # The first refit may compile, so the second is the one to time.
            seconds, began = (perf_counter() - began) * total / team.size, perf_counter()
            if i == team.size and seconds > _LONG:
                warn(
                    f"{total:,} streamed refits will take roughly {seconds / 3600:,.1f} hours. "
                    "Quicker are fewer replicates, and coxph(..., robust=True).",
                    UserWarning,
                )
            bar.advance(status=f"{failed:,} failed" if failed else "")
    return coefs, converged
