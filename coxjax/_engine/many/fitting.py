"""Many separate models: in batches where that is plain, and one at a time where it is not."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import numpy as np

from coxjax._core.sets import table_levels
from coxjax._design.matrix import ArrayMatrix
from coxjax._design.sample import Sample
from coxjax._engine.compiling import SMALL, bucket
from coxjax._engine.devices import current
from coxjax._engine.fitting import maximise
from coxjax._engine.many.batches import Batch, solve
from coxjax._engine.many.groups import SortedGroups, centred
from coxjax._engine.objective import objective_for
from coxjax._engine.threads import as_ready, thread_count
from coxjax._engine.times import stable_order
from coxjax._tables.factors import Groups
from coxjax._typing import Bools, Floats, Ints

_MAX_ITER = 100
_FEW = 16  # fewer models than this do not repay compiling a batch
_MOST_MODELS = 64  # a batch takes as many steps as its slowest model
_MOST_VALUES = 2**19  # in a batch's largest array
_WIDE_MODELS, _WIDE_VALUES = 1024, 2**24  # the same two limits on an accelerator
_VALUE_BYTES = 128  # allowed for each of those values, with the arrays made from it
_MOST_ROWS = 65536  # of a screened model; beyond this the ordinary engine's blocks are quicker


class Fits(NamedTuple):
    """One row for each model. One without events is NaN throughout."""

    coef: Floats  # NaN where redundant or infinite, and if the search failed
    se: Floats
    loglik: Floats
    converged: Bools
    redundant: Bools
    infinite: Bools

    @classmethod
    def blank(cls, models: int, p: int) -> Self:
        """Models that have yet to be fitted."""
        coef, none = np.full((models, p), np.nan), np.zeros((models, p), bool)
        loglik, converged = np.full(models, np.nan), np.zeros(models, bool)
        return cls(coef, coef.copy(), loglik, converged, none, none.copy())

    def record(self, models: Ints, solved: tuple[Floats, Floats, Floats, Bools]) -> int:
        """Keep, and count, what a batch has settled. Any padding follows its models."""
        kept = np.flatnonzero(solved[3][: len(models)])
        for target, values in zip(self[:4], solved, strict=True):
            target[models[kept]] = values[kept]
        return len(kept)

    def fit_alone(self, model: int, sample: Sample, ties: str, rows: Ints, x: Floats) -> None:
        """Ask the ordinary engine about these rows, whose columns are the model's first."""
        if not sample.event[rows].any():
            return
        objective = objective_for(_subset(sample, rows, x), ties)
        estimate, at = maximise(objective, init=None, max_iter=_MAX_ITER), np.s_[: x.shape[1]]
        self.converged[model] = estimate.converged
        self.redundant[model, at], self.infinite[model, at] = estimate.redundant, estimate.infinite
        if estimate.converged or estimate.infinite.any():
            unknown = estimate.redundant | estimate.infinite
            self.coef[model, at] = np.where(unknown, np.nan, estimate.coef)
            self.se[model, at] = np.sqrt(np.where(unknown, np.nan, estimate.cov.diagonal()))
            self.loglik[model] = estimate.loglik


def _subset(sample: Sample, rows: Ints, x: Floats) -> Sample:
    by_row = ("stop", "event", "start", "offset", "weights", "frequencies", "index")
    taken = {key: value[rows] for key in by_row if (value := getattr(sample, key)) is not None}
    strata = sample.strata
    if strata is not None:
        used, codes = np.unique(strata.codes[rows], return_inverse=True)
        strata = Groups(strata.name, codes, strata.labels[used])
    return replace(sample, x=ArrayMatrix(x), strata=strata, cluster=None, **taken)


def _batch_size(ordered: SortedGroups, rows: int, slots: int, p: int, models: int) -> int:
    table = table_levels(slots) << table_levels(slots) if ordered.has_spans else 0
    values, most, placement = _MOST_VALUES, _MOST_MODELS, current()
    if placement.accelerator:
        room = placement.memory_budget() / thread_count() / _VALUE_BYTES  # a batch for each thread
        values, most = int(min(_WIDE_VALUES, room)), min(bucket(models, most), _WIDE_MODELS)
    return min(max(values // max(rows * p, p * p, table), 1), most)


def _split(models: Ints, size: int) -> list[Ints]:
    return [models[i : i + size] for i in range(0, len(models), size)]


def fit_groups(
    sample: Sample, ties: str, codes: Ints, count: int, advance: Callable[[int], None]
) -> Fits:
    """A model for each of `count` groups. Rows with the code `count` belong to none."""
    x = sample.x.rows(0, len(codes))
    p, ordered = x.shape[1], SortedGroups(sample, ties, codes, count + 1)
    fits, need = Fits.blank(count, p), np.maximum(ordered.rows, ordered.slots + 1)[:count]
    jobs: list[tuple[Ints, int, int]] = []
    for least, rows in ((1, 64), (64, 256), (256, 1024), (1024, SMALL)):
        members = np.flatnonzero((need > least) & (need <= rows))
        if len(members) >= _FEW:
            size = _batch_size(ordered, rows, rows, p, len(members))
            jobs += [(groups, size, rows) for groups in _split(members, size)]

    def run(job: tuple[Ints, int, int]) -> int:
        groups, size, rows = job
        # Without frequencies, a tie takes at least two rows.
        tied = 0 if not ordered.tied.any() else rows // 2 if sample.frequencies is None else rows
        layout, row, weight, copies = ordered.padded(np.resize(groups, size), rows, rows, tied)
        batch = Batch(layout, centred(x[row], weight > 0), weight, copies)
        return fits.record(groups, solve(batch, np.zeros((size, p)), np.zeros((size, p), bool)))

    for settled in as_ready(run, jobs):
        advance(settled)
    order = stable_order(codes)
    bounds = np.searchsorted(codes[order], np.arange(count + 1))
    for group in np.flatnonzero(~fits.converged):
        own = order[bounds[group] : bounds[group + 1]]
        fits.fit_alone(int(group), sample, ties, own, x[own])
        advance(1)
    return fits


def fit_candidates(
    sample: Sample,
    ties: str,
    column: Callable[[int], Floats],
    incomplete: Bools,
    advance: Callable[[int], None],
) -> tuple[Fits, Floats]:
    """The sample's model with each candidate as its last column, on the rows where it is not NaN.

    The second result is the log likelihood of the same rows without the candidate.
    """
    n, count = len(sample.stop), len(incomplete)
    x = sample.x.rows(0, n)
    base = Fits.blank(1, x.shape[1])
    base.fit_alone(0, sample, ties, np.arange(n), x)
    kept = ~base.redundant[0]  # what is redundant in all the rows is so in any of them
    x, p = x[:, kept], int(kept.sum()) + 1
    fits, nulls = Fits.blank(count, p), Fits.blank(count, p)

    if count >= _FEW and n <= _MOST_ROWS and base.converged[0]:
        ordered = SortedGroups(sample, ties, np.zeros(n, np.int64), 1)
        rows, slots = bucket(int(ordered.rows[0]), 64, 2), bucket(int(ordered.slots[0]) + 1, 64, 2)
        tied = bucket(int(ordered.tied[0]), 32) if ordered.tied[0] else 0
        layout, row, weight, copies = jax.tree.map(
            lambda values: values[0], ordered.padded(np.zeros(1, np.int64), rows, slots, tied)
        )
        size, adjusters = _batch_size(ordered, rows, slots, p, count), x[row]
        start = np.tile(np.append(base.coef[0, kept], 0), (size, 1))

        def run(job: tuple[Ints, bool]) -> int:
            models, null = job
            values = np.empty((size, rows, p))
            values[..., :-1] = adjusters
            values[..., -1] = [column(int(j))[row] for j in np.resize(models, size)]
            real = ~np.isnan(values[..., -1]) & (weight > 0)
            batch = Batch(layout, centred(values, real), weight * real, copies * real)
            held = np.broadcast_to((np.arange(p) == p - 1) & null, start.shape)
            settled = (nulls if null else fits).record(models, solve(batch, start, held))
            return 0 if null else settled

        jobs = [(models, True) for models in _split(np.flatnonzero(incomplete), size)]
        jobs += [(models, False) for models in _split(np.arange(count), size)]
        for settled in as_ready(run, jobs):
            advance(settled)

    for j in map(int, np.flatnonzero(~fits.converged | (incomplete & ~nulls.converged))):
        values = column(j)
        own = np.flatnonzero(~np.isnan(values))
        if incomplete[j] and not nulls.converged[j]:
            nulls.fit_alone(j, sample, ties, own, x[own])
        if not fits.converged[j]:
            fits.fit_alone(j, sample, ties, own, np.column_stack([x[own], values[own]]))
            advance(1)
    return fits, np.where(incomplete, nulls.loglik, base.loglik[0])
