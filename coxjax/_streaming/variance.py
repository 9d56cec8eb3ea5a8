"""The sandwich variance and the robust score test of a streamed fit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coxjax._engine import Estimate, Objective
from coxjax._engine.families.residuals import relay_scores
from coxjax._engine.threads import thread_count
from coxjax._inference.sandwich import Sandwich, covariance_root, standardised, with_floor
from coxjax._streaming.design import ScannedDesign
from coxjax._streaming.files import files_of
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.sort_records import group_sums
from coxjax._typing import Floats, Ints


class Robust(NamedTuple):
    """What a robust fit keeps, so that printing it reads no files."""

    sandwich: Sandwich
    units: int  # the clusters, or else the rows with their copies
    score_statistic: float


def robust(
    objective: Objective,
    design: ScannedDesign,
    estimate: Estimate,
    scratch: Scratch,
    *,
    test: bool = True,
) -> Robust:
    """The units are the clusters, or else each copy of each row. The `test` takes its own pass."""
    root, kept = covariance_root(estimate), ~estimate.redundant
    _, meat, units = moments(objective, design, estimate.coef, root, scratch)
    statistic = math.nan if kept.any() else 0.0
    if test and kept.any():
        basis = np.eye(len(kept))[:, kept]
        statistic = standardised(*moments(objective, design, estimate.init, basis, scratch)[:2])
    return Robust(with_floor(root, meat, objective), units, statistic)


def moments(
    objective: Objective,
    design: ScannedDesign,
    coef: Floats,
    basis: Floats,
    scratch: Scratch,
) -> tuple[Floats, Floats, int]:
    """The sum of the units' `score @ basis`, the sum of its outer products, and their number."""
    width, clustered = basis.shape[1], design.cluster_name is not None
    total, squares, groups = np.zeros(width), np.zeros((width, width)), 0

    def parts() -> Iterator[tuple[Ints, Floats]]:
        for i, scores in _block_scores(objective, coef):
            keys = files_of(objective).stored.keys(i)
            part = scores[: len(keys["row"]), : len(coef)] @ basis
            total[:] += np.ones(len(part)) @ part
            if design.has_frequencies and not clustered:  # k copies each have 1/k of the score
                part /= np.sqrt(keys["frequencies"][:, None])
            yield keys["cluster" if clustered else "row"], part

    team, units = files_of(objective).team, parts()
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


def _block_scores(objective: Objective, coef: Floats) -> Iterator[tuple[int, Floats]]:
    """Each block's number and padded scores, from the last to the first, holding only a few."""
    done, files = objective.running_sums.checked(coef), files_of(objective)
    closes, back = files.stored.closes, files.scores_from_later(done)
    blocks, step = range(len(done.blocks.parts))[::-1], 2 * thread_count()
    for lo in range(0, len(blocks), step):
        found: dict[int, Floats] = {}
        some = blocks[lo : lo + step]
        back = relay_scores(done, some, back, lambda i: bool(closes[i]), found.__setitem__)
        yield from ((i, found.pop(i)) for i in some)
