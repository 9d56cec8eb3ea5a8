"""How often each row of a stream enters a replicate, when units may be too many to list."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coxjax._errors import DataError
from coxjax._resampling.draws import Counts
from coxjax._resampling.population import check_strata
from coxjax._streaming.design import Chunk, ScannedDesign
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.sort_records import group_sums
from coxjax._streaming.sorting import SortedChunk
from coxjax._typing import Bools, Floats, Ints

MOST_LISTED = 2**20  # units; up to here a replicate's counts are held, and drawn as in memory

Draw = Callable[[Chunk], Floats]  # one replicate's count for each row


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
