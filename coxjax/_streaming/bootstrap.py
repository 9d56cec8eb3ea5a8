"""The bootstrap of a streamed fit: one sort, and then a streamed fit for each replicate.

Its units may be too many to list, and each count is then a function of its unit's key.
"""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax import _engine
from coxjax._analyses.resampling import draws, refitting
from coxjax._analyses.resampling.draws import Counts
from coxjax._analyses.resampling.methods import as_counts, checked_replicates
from coxjax._analyses.resampling.population import (
    Population,
    check_estimate,
    check_strata,
    check_units,
)
from coxjax._analyses.resampling.result import Replicates, Resamples, reported
from coxjax._errors import DataError, warn
from coxjax._fitted.record import Fitted
from coxjax._options import as_switch
from coxjax._progress import Progress
from coxjax._streaming.backend import Files
from coxjax._streaming.design import Chunk, ScannedDesign
from coxjax._streaming.external_sort import group_sums
from coxjax._streaming.passes import FilePasses
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.sorting import SortedChunk, tied_chunks
from coxjax._streaming.team import Team, joined, require_same
from coxjax._typing import Bools, Floats, Ints

MOST_LISTED = 2**20  # units; up to here a replicate's counts are held, and drawn as in memory

Draw = Callable[[Chunk], Floats]  # one replicate's count for each row
_LONG = 3600  # seconds


@dataclass(frozen=True)
class Census:
    """The units of some files: clusters, or else rows."""

    labels: int  # how many there are, without copies
    size: int  # and with them
    keys: Ints | None  # rising; None if they are too many
    copies: Floats | None  # for each key
    private: Bools | None  # for each stratum, whether it lies within one cluster


def census(design: ScannedDesign, cluster: str | None, scratch: Scratch, most: int) -> Census:
    """Count the units, and list them if there are at `most` so many."""
    if cluster is None and design.cluster_name is None:
        if design.n_rows > most:
            return Census(design.n_rows, design.n, None, None, None)
        rows = [(chunk.row, chunk.copies) for chunk in design.chunks(x=False)]
        keys, copies = map(np.concatenate, zip(*rows, strict=True))
        return Census(design.n_rows, design.n, keys, copies, None)

    strata, limits = 0 if design.strata is None else len(design.strata), np.iinfo(np.int64)
    low, high = np.full(strata, limits.max), np.full(strata, limits.min)

    def clusters(chunk: Chunk) -> tuple[Ints, Floats]:
        assert chunk.cluster is not None
        if chunk.stratum is not None:
            np.minimum.at(low, chunk.stratum, chunk.cluster)
            np.maximum.at(high, chunk.stratum, chunk.cluster)
        keys = np.unique(chunk.cluster)
        return keys, np.ones((len(keys), 1))

    found, count = [], 0
    for keys, _ in group_sums(map(clusters, design.chunks(x=False, cluster=cluster)), scratch):
        if (count := count + len(keys)) <= most:
            found.append(keys)
    private = low == high if strata else None
    if count > most:
        return Census(count, count, None, None, private)
    return Census(count, count, np.concatenate(found), np.ones(count), private)


def strata_of(design: ScannedDesign, cluster: str | None, units: Census, strata: str) -> Ints:
    """The stratum of the draw for each listed unit, coded in the order of the column's labels."""
    if units.keys is None:
        raise ValueError(
            f"A streamed fit draws within strata for at most {MOST_LISTED:,} rows or clusters, "
            f"and this one has {units.labels:,}. Leave out strata, or fit to a data frame."
        )
    value, seen = np.zeros(units.labels, np.int64), np.zeros(units.labels, bool)
    labelled, ahead = design.chunks(x=False, cluster=strata), np.empty(0, np.int64)
    for chunk in design.chunks(x=False, cluster=cluster):
        while len(ahead) < len(chunk.row):  # the two readings need not cut the rows alike
            ahead = np.append(ahead, _unit(next(labelled)))
        own, ahead = np.split(ahead, [len(chunk.row)])
        at = np.searchsorted(units.keys, _unit(chunk))
        value[at] = np.where(seen[at], value[at], own)
        seen[at] = True
        if (spanning := value[at] != own).any():
            raise DataError(
                f"`{strata}` varies within clusters of `{cluster or design.cluster_name}`, such as "
                f"that of row {chunk.row[spanning][0]}, counted from 0 through all the files. "
                "A cluster is drawn whole, so give `strata` that are constant within each."
            )
    labels, codes = np.unique(value, return_inverse=True)
    check_strata(len(labels), units.size, strata)
    return codes


def listed(keys: Ints, counts: Counts, replicate: int) -> Draw:
    """Look up each row's unit among the keys."""
    own = np.asarray(counts(replicate), np.float64)
    return lambda chunk: own[np.searchsorted(keys, _unit(chunk))]


def hashed(seed: int, bayesian: bool, replicate: int) -> Draw:
    """Independent counts, each a function of its unit's key: Poisson, or else gamma weights.

    Given their sum, Poisson counts are those of a draw with replacement. Over a million units
    that sum has a standard deviation of a thousandth of itself.
    """
    from scipy import special, stats

    salts = np.random.SeedSequence(seed, spawn_key=(replicate,)).generate_state(2, np.uint64)
    steps = special.pdtr(np.arange(20), 1.0)

    def draw(chunk: Chunk) -> Floats:
        bits = _mixed(_mixed(_unit(chunk).astype(np.uint64) + salts[0]) ^ salts[1])
        share = ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
        copies = chunk.frequencies if chunk.cluster is None else None
        if copies is None:
            return -np.log1p(-share) if bayesian else np.searchsorted(steps, share) * 1.0
        if bayesian:
            return np.asarray(special.gammaincinv(copies, share) / copies)
        return np.asarray(stats.poisson.ppf(share, copies))

    return draw


def resampled(
    chunk: SortedChunk, count: Floats, private: Bools | None, bayesian: bool
) -> SortedChunk | None:
    """The rows as often as `count` says, or None if it leaves none. See `_engine.Units`."""
    if not len(kept := np.flatnonzero(count)):
        return None
    weights = np.ones(len(count)) if chunk.weights is None else chunk.weights
    if bayesian:
        chunk = replace(chunk, weights=weights * count)
    elif chunk.cluster is None:
        chunk = replace(chunk, frequencies=count)
    elif private is None or not private.any():
        chunk = replace(chunk, frequencies=chunk.copies * count)
    else:  # drawn twice, a stratum within a cluster is two strata: one of twice the weight
        factor = np.where(private[chunk.stratum], count, 1)
        copies = chunk.copies * np.where(private[chunk.stratum], 1, count)
        chunk = replace(chunk, weights=weights * factor, frequencies=copies)
    return replace(chunk, **{k: v[kept] for k, v in vars(chunk).items() if v is not None})


def _unit(chunk: Chunk) -> Ints:
    return chunk.row if chunk.cluster is None else chunk.cluster


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The SplitMix64 permutation, in which each bit of the input flips half of the output's."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(bits ^ (bits >> np.uint64(31)))


def bootstrap(
    model: Fitted,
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
    """As `_resampling.methods.bootstrap`, for a model whose `passes` read files."""
    passes = model.passes
    assert isinstance(passes, FilePasses)
    replicates = checked_replicates(replicates, seed, strata, counts, kind, batch_size)
    bayesian, progress = kind == "bayesian", as_switch("progress", progress)
    check_estimate(model)
    if batch_size not in (None, 1):
        raise ValueError("A streamed fit refits one replicate at a time. Leave out batch_size.")
    column, within = _column("cluster", cluster), _column("strata", strata)
    given, seed = seed is not None, draws.as_seed(seed) if counts is None else None
    design, name = passes.design, passes.design.cluster_name if column is None else column
    refitting.check_memory(model, replicates)
    with joined() as team, passes.scratch() as scratch:
        if seed is not None and not given:
            seed = team.collect(seed)[0]
        options = replicates, kind, column, within
        require_same(team, fit=model.estimate.loglik, seed=seed, options=options)
        # Whoever gives counts already holds something as long as the units.
        most = MOST_LISTED if counts is None else design.n_rows
        units = census(design, column, scratch, most)
        check_units(units.size, name)
        codes = None if within is None else strata_of(design, column, units, within)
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


def _column(argument: str, spec: object) -> str | None:
    if spec is not None and not isinstance(spec, str):
        raise ValueError(
            f"For a streamed fit, {argument} must be the name of a column of the files."
        )
    return spec


def _population(
    model: Fitted, cluster: str | None, copies: Floats, strata: str | None = None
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
    model: Fitted, spool: _Spool, scratch: Scratch, units: Census, bayesian: bool, draw: Draw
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
    model: Fitted,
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
