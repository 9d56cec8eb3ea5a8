"""How often each unit enters each replicate.

A replicate has a random stream of its own, so it does not depend on which others are drawn, in
what order, or in which thread.
"""

import secrets
from collections.abc import Callable
from numbers import Integral

import numpy as np

from coxjax._errors import DataError
from coxjax._typing import Floats, Ints

Draw = Callable[[np.random.Generator], np.ndarray]
Counts = Callable[[int], np.ndarray]

_FEW_COPIES = 8  # per label; up to here, drawing unit by unit beats a binomial per label
_MOST_DEALT = 10**9  # the limit of NumPy's multivariate hypergeometric distribution


def as_seed(seed: object) -> int:
    """The integer that reproduces the draws. A Generator is advanced to give one."""
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise ValueError(
            f"seed must be an integer, 0 or more, or a numpy.random.Generator, not {seed!r}."
        )
    return int(seed)


def seeded(draw: Draw, seed: int) -> Counts:
    """The draw of each replicate, by its number."""
    return lambda i: draw(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(i,))))


def multinomial(copies: Floats, stratum: Ints) -> Draw:
    """Draws from each stratum, with replacement, as many units as it holds."""
    labels, sizes = len(copies), np.bincount(stratum, copies).astype(np.int64)
    if len(sizes) == 1 and sizes[0] == labels:
        return lambda rng: np.bincount(rng.integers(labels, size=labels), minlength=labels)
    order = np.argsort(stratum, kind="stable")
    if sizes.sum() > _FEW_COPIES * labels:
        return _by_halving(copies, order, np.bincount(stratum))
    owner = np.repeat(order, copies[order].astype(np.int64))
    first, size = np.repeat(np.cumsum(sizes) - sizes, sizes), np.repeat(sizes, sizes)

    def draw(rng: np.random.Generator) -> Ints:
        place = first + (rng.random(len(size)) * size).astype(np.int64)
        return np.bincount(owner[place], minlength=labels)

    return draw


def _by_halving(copies: Floats, order: Ints, lengths: Ints) -> Draw:
    """The same law at a cost free of the frequencies: a run's count is binomial in its halves."""
    before = np.concatenate([[0], np.cumsum(copies[order])])
    ends = np.cumsum(lengths)

    def draw(rng: np.random.Generator) -> Ints:
        counts = np.empty(len(order), np.int64)
        lo, hi = ends - lengths, ends
        total = (before[hi] - before[lo]).astype(np.int64)
        while len(lo):
            single = hi - lo == 1
            counts[order[lo[single]]] = total[single]
            lo, hi, total = lo[~single], hi[~single], total[~single]
            mid = (lo + hi) // 2
            left = rng.binomial(total, (before[mid] - before[lo]) / (before[hi] - before[lo]))
            lo, hi = np.concatenate([lo, mid]), np.concatenate([mid, hi])
            total = np.concatenate([left, total - left])
        return counts

    return draw


def dirichlet(copies: Floats, stratum: Ints) -> Draw:
    """Each label's mean of one exponential weight per unit, scaled to keep the strata's sizes."""
    sizes = np.bincount(stratum, copies)
    single = bool((copies == 1).all())

    def draw(rng: np.random.Generator) -> Floats:
        sums = rng.standard_exponential(len(copies)) if single else rng.standard_gamma(copies)
        if len(sizes) > 1:  # a factor common to all the weights changes no coefficient
            sums *= (sizes / np.bincount(stratum, sums))[stratum]
        return sums if single else sums / copies

    return draw


def without_each(copies: Floats) -> Counts:
    """Replicate i lacks one unit of label i."""

    def counts(i: int) -> Floats:
        left = copies.copy()
        left[i] -= 1
        return left

    return counts


def without_groups(copies: Floats, groups: int, seed: int) -> Counts:
    """Replicate i lacks the ith of some random groups, whose sizes differ by one at most."""
    rng, total = np.random.default_rng(seed), round(copies.sum())
    if total <= _FEW_COPIES * len(copies):
        units = rng.permutation(np.repeat(np.arange(len(copies)), copies.astype(np.int64)))
        return lambda i: copies - np.bincount(units[i::groups], minlength=len(copies))
    if total >= _MOST_DEALT:
        raise DataError(
            f"The frequencies add up to {total:,}, and `groups` can divide fewer than "
            f"{_MOST_DEALT:,} units. Leave `groups` out, or use kind='infinitesimal'."
        )
    undealt, dealt = copies.astype(np.int64), []
    for i in range(groups):
        group = rng.multivariate_hypergeometric(undealt, len(range(i, total, groups)))
        undealt -= group
        members = np.flatnonzero(group)
        dealt.append((members, group[members]))
    return lambda i: copies - np.bincount(*dealt[i], minlength=len(copies))
