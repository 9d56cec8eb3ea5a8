"""The sandwich variance and the robust score test of a streamed fit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coxjax._engine.estimate import Estimate
from coxjax._engine.residuals import relay_scores
from coxjax._engine.threads import thread_count
from coxjax._inference.sandwich import Sandwich, covariance_root, standardised, with_floor
from coxjax._streaming.design import ScannedDesign
from coxjax._streaming.likelihood import StreamedLikelihood
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.shared_likelihood import SharedLikelihood
from coxjax._streaming.sort_records import group_sums
from coxjax._typing import Floats, Ints


class Robust(NamedTuple):
    """What a robust fit keeps, so that printing it reads no files."""

    sandwich: Sandwich
    units: int  # the clusters, or else the rows with their copies
    score_statistic: float


def robust(
    likelihood: StreamedLikelihood,
    design: ScannedDesign,
    estimate: Estimate,
    scratch: Scratch,
    *,
    test: bool = True,
) -> Robust:
    """The units are the clusters, or else each copy of each row. The `test` takes its own pass."""
    root, kept = covariance_root(estimate), ~estimate.redundant
    _, meat, units = moments(likelihood, design, estimate.coef, root, scratch)
    statistic = math.nan if kept.any() else 0.0
    if test and kept.any():
        basis = np.eye(len(kept))[:, kept]
        statistic = standardised(*moments(likelihood, design, estimate.init, basis, scratch)[:2])
    return Robust(with_floor(root, meat, likelihood), units, statistic)


def moments(
    likelihood: StreamedLikelihood,
    design: ScannedDesign,
    coef: Floats,
    basis: Floats,
    scratch: Scratch,
) -> tuple[Floats, Floats, int]:
    """The sum of the units' `score @ basis`, the sum of its outer products, and their number."""
    width, clustered = basis.shape[1], design.cluster_name is not None
    total, squares, groups = np.zeros(width), np.zeros((width, width)), 0

    def parts() -> Iterator[tuple[Ints, Floats]]:
        for i, scores in _block_scores(likelihood, coef):
            keys = likelihood.stored.keys(i)
            part = scores[: len(keys["row"]), : len(coef)] @ basis
            total[:] += np.ones(len(part)) @ part
            if design.has_frequencies and not clustered:  # k copies each have 1/k of the score
                part /= np.sqrt(keys["frequencies"][:, None])
            yield keys["cluster" if clustered else "row"], part

    team, units = likelihood.team, parts()
    if clustered or design.has_start:  # a (start, stop] row is in the stream twice, like a cluster
        units = group_sums(units, scratch)
        if team.size > 1:
            units = group_sums(team.deal(units), scratch)
    for keys, part in units:
        squares += part.T @ part
        groups += len(keys)
    return (
        team.total(total),
        team.total(squares),
        int(team.total(groups)) if clustered else design.n,
    )


def _block_scores(likelihood: StreamedLikelihood, coef: Floats) -> Iterator[tuple[int, Floats]]:
    """Each block's number and padded scores, from the last to the first, holding only a few."""
    point, closes = likelihood.checked(coef), likelihood.stored.closes
    blocks, step = range(len(point.blocks.parts))[::-1], 2 * thread_count()
    back: Floats = np.zeros((3, point.carries.columns.shape[2]))
    if isinstance(likelihood, SharedLikelihood):
        back = likelihood.scores_from_later(point)
    for lo in range(0, len(blocks), step):
        found: dict[int, Floats] = {}
        some = blocks[lo : lo + step]
        back = relay_scores(point, some, back, lambda i: bool(closes[i]), found.__setitem__)
        yield from ((i, found.pop(i)) for i in some)
