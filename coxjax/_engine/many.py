"""Many separate models: in batches where that is plain, and one at a time where it is not.

One sort of all the rows gives each model's padded block, and the engine's kernels run on a batch of
blocks under `vmap`. Newton's steps are taken for the whole batch at once. They settle only the
plain cases, and every other model goes to the ordinary solver.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from coxjax._core.sets import RiskSets, interval_spans, table_levels
from coxjax._core.sums import add_at, take
from coxjax._design.matrix import ArrayMatrix
from coxjax._design.sample import Sample
from coxjax._engine.backends import kernels
from coxjax._engine.backends.blocks import Block
from coxjax._engine.compiling import SMALL, bucket, kernel
from coxjax._engine.devices import current
from coxjax._engine.fitting import maximise
from coxjax._engine.objective import objective_for
from coxjax._engine.rows import sort_rows
from coxjax._engine.threads import as_ready, thread_count
from coxjax._engine.times import stable_order
from coxjax._tables.factors import Groups
from coxjax._typing import Bools, Floats, Ints

_MOST_STEPS = 14
_NEGLIGIBLE = 1e-8  # a change in the linear predictor; the step that it measures is still taken
_LONGEST = 10.0  # the most that one step may change a linear predictor
_WIDEST = 200.0  # within this, unshifted risks neither overflow nor vanish
_LEAST_KEPT = 1e-6  # of the sums of squares; with less, the information may be mostly rounding
_MAX_ITER = 100
_FEW = 16  # fewer models than this do not repay compiling a batch
_MOST_MODELS = 64  # a batch takes as many steps as its slowest model
_MOST_VALUES = 2**19  # in a batch's largest array
_WIDE_MODELS, _WIDE_VALUES = 1024, 2**24  # the same two limits on an accelerator
_VALUE_BYTES = 128  # allowed for each of those values, with the arrays made from it
_MOST_ROWS = 65536  # of a screened model; beyond this the ordinary engine's blocks are quicker


class _Padded(NamedTuple):
    """What the weights do not change: one model's padded rows and event times, or a stack."""

    first: Any  # by row: the first event time where it is at risk
    last: Any  # the last, or None if no row leaves
    cell: Any
    event: Any
    offset: Any
    restart: Any
    tied: Any


class _Models(NamedTuple):
    """Models along the first axis. A row of weight 0 is no part of its model."""

    layout: _Padded
    x: Floats  # (models, rows, columns), centred
    weight: Floats  # weight times frequency
    copies: Floats


def _expand(layout: _Padded, x: Array, weight: Array, copies: Array, coef: Array) -> Array:
    """One model's log likelihood, score, sums of squares and information, end to end."""
    event_times = len(layout.restart)
    counts = jnp.where(layout.event[:, None], jnp.stack([weight, copies], axis=1), 0)
    events, deaths = add_at(jnp.zeros((event_times, 2)), layout.first, counts).T
    # The last event time is always empty, so the tied ones that are only padding point to it.
    spans = None if layout.last is None else interval_spans(layout.first, layout.last, event_times)
    tied = layout.tied, take(deaths, layout.tied)
    sets = RiskSets(layout.cell, weight, layout.event, layout.restart, events, *tied, spans)
    block = Block(x, layout.offset, sets, None, None)  # type: ignore[arg-type]
    risks, sums, expected, summary = kernels.alone.function(
        block, coef, jnp.ones(()), spans is not None
    )
    carry = jnp.zeros((2, len(coef)))  # nothing comes from another block
    squares, _ = kernels.information.function(
        block, risks, sums, expected, carry, carry[:, 0], False
    )
    return jnp.hstack([summary[0] - summary[1], summary[3:], squares[-1], squares[:-1].ravel()])


@kernel()
def _expand_all(batch: _Models, coef: Array) -> Array:
    axis = 0 if batch.layout.first.ndim == 2 else None
    x, weight, copies = map(jnp.asarray, batch[1:])
    return jax.vmap(_expand, in_axes=(axis, 0, 0, 0, 0))(batch.layout, x, weight, copies, coef)


def _invert(information: Floats, squares: Floats, held: Bools) -> tuple[Floats, Bools]:
    """The covariances, and which of them stand far above the rounding."""
    identity = np.eye(held.shape[1])
    size = np.sqrt(np.where(held, 1, squares))
    scale = size[:, :, None] * size[:, None]
    matrix = (information + information.swapaxes(1, 2)) / (2 * scale)
    matrix = np.where(held[:, :, None] | held[:, None], identity, matrix)
    finite = np.asarray(np.isfinite(matrix).all((1, 2)))
    values, vectors = np.linalg.eigh(np.where(finite[:, None, None], matrix, identity))
    cov = (vectors / values[:, None]) @ vectors.swapaxes(1, 2) / scale
    return cov, finite & (values[:, 0] > _LEAST_KEPT) & np.isfinite(cov).all((1, 2))


@np.errstate(all="ignore")  # a model that overflows is left unsettled
def _solve(batch: _Models, start: Floats, held: Bools) -> tuple[Floats, Floats, Floats, Bools]:
    """Each model's coefficients, standard errors and log likelihood, and whether they are settled.

    The `held` coefficients stay at their start.
    """
    models, p = start.shape
    reach = np.abs(np.ascontiguousarray(batch.x.swapaxes(1, 2))).max(2)
    widest = _WIDEST - np.abs(batch.layout.offset).max(-1)
    batch = jax.device_put(batch)
    coef, step, se = start.copy(), np.zeros((models, p)), np.zeros((models, p))
    loglik = np.full(models, -np.inf)
    active, settled = np.ones(models, bool), np.zeros(models, bool)
    for _ in range(_MOST_STEPS):
        trial = coef + step
        parts = np.split(np.asarray(_expand_all(batch, trial)), [1, 1 + p, 1 + 2 * p], axis=1)
        value, score = parts[0][:, 0], np.where(held, 0, parts[1])
        cov, sound = _invert(parts[3].reshape(models, p, p), parts[2], held)
        sound &= np.isfinite(value) & ((np.abs(trial) * reach).sum(1) < widest)
        gained = active & (value >= loglik - 1e-11 * np.abs(loglik))
        active &= sound | (~gained & np.isfinite(loglik))
        gained &= sound

        full = np.where(held, 0, np.einsum("mij,mj->mi", cov, score))
        length = (np.abs(full) * reach).sum(1)
        step = np.where(gained[:, None], full / np.maximum(length / _LONGEST, 1)[:, None], step / 2)
        coef[gained], loglik[gained] = trial[gained], value[gained]
        # On the way to an infinite coefficient the steps never shrink, so it cannot end here.
        done = gained & (length < _NEGLIGIBLE)
        coef[done] += step[done]
        se[done] = np.sqrt(np.einsum("mii->mi", cov[done]))
        settled |= done
        active &= ~done
        if not active.any():
            break
    return coef, se, loglik, settled


def _runs(bounds: Ints, groups: Ints, length: int) -> tuple[Ints, Bools]:
    """Each group's run of positions, padded with position 0, and which of them are real."""
    places = bounds[groups, None] + np.arange(length)
    real = places < bounds[groups + 1, None]
    return places * real, real


def _centred(values: Floats, real: Bools) -> Floats:
    """(models, rows, columns) less each model's means over its real rows, and 0 in the others."""
    values = np.where(real[..., None], values, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        values -= real[:, None] @ values / np.maximum(real.sum(1), 1)[:, None, None]
        values *= real[..., None]
    return values


class _SortedGroups:
    """The rows that are in some risk set, the event times and the tied ones, group by group."""

    def __init__(self, sample: Sample, ties: str, codes: Ints, count: int) -> None:
        crossed = codes.astype(np.int64)
        if sample.strata is not None:
            crossed = crossed * len(sample.strata.labels) + sample.strata.codes
        labels, strata = np.unique(crossed, return_inverse=True)
        sorted_rows = sort_rows(replace(sample, strata=Groups("", strata, pd.Index(labels))))
        enters = (sorted_rows.row < len(codes)) & (sorted_rows.weight > 0)
        self._row, self._first = sorted_rows.row[enters], sorted_rows.event_time[enters]
        self._weight, self._sample, self._sorted = sorted_rows.weight[enters], sample, sorted_rows
        self._is_tied = (sorted_rows.deaths > 1) & (ties == "efron")
        self._tied, self._tied_before = np.flatnonzero(self._is_tied), self._is_tied.cumsum() - 1
        owner = np.empty(len(labels), np.int64)
        owner[strata] = codes
        owner = owner[sorted_rows.stratum]
        self._bounds = [
            np.searchsorted(groups, np.arange(count + 1))
            for groups in (owner[self._first], owner, owner[self._tied])
        ]
        self.rows, self.event_times, self.tied = map(np.diff, self._bounds)
        self.has_spans = sorted_rows.last is not None

    def padded(
        self, groups: Ints, rows: int, event_times: int, tied: int
    ) -> tuple[_Padded, Ints, Floats, Floats]:
        """The layout of some groups, then the sample's row, weight and copies at each place.

        There must be an event time to spare, which the padding uses.
        """
        sample, sorted_rows = self._sample, self._sorted
        at, real = _runs(self._bounds[0], groups, rows)
        row, event_time, base = self._row[at], self._first[at], self._bounds[1][groups, None]

        def local(event_time: Ints, real: Bools) -> Ints:
            return np.where(real, event_time - base, event_times - 1).astype(np.int32)

        first, event = local(event_time, real), sample.event[row] & real
        extra = event_times + self._tied_before[event_time] - self._bounds[2][groups, None]
        event_time_at, real_time = _runs(self._bounds[1], groups, event_times)
        tied_at, real_tied = _runs(self._bounds[2], groups, tied)
        offset = np.zeros(row.shape) if sample.offset is None else sample.offset[row]
        layout = _Padded(
            first=first,
            last=None if sorted_rows.last is None else local(sorted_rows.last[row], real),
            cell=np.where(event & self._is_tied[event_time], extra, first).astype(np.int32),
            event=event,
            offset=_centred(offset[..., None], real)[..., 0],
            restart=sorted_rows.restart[event_time_at] | ~real_time,
            tied=local(self._tied[tied_at], real_tied),
        )
        copies = 1.0 if sample.frequencies is None else sample.frequencies[row]
        return layout, row, self._weight[at] * real, copies * real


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
        objective = objective_for(sample.take(rows, ArrayMatrix(x), cluster=None), ties)
        estimate, at = maximise(objective, init=None, max_iter=_MAX_ITER), np.s_[: x.shape[1]]
        self.converged[model] = estimate.converged
        self.redundant[model, at], self.infinite[model, at] = estimate.redundant, estimate.infinite
        if estimate.converged or estimate.infinite.any():
            unknown = estimate.redundant | estimate.infinite
            self.coef[model, at] = np.where(unknown, np.nan, estimate.coef)
            self.se[model, at] = np.sqrt(np.where(unknown, np.nan, estimate.cov.diagonal()))
            self.loglik[model] = estimate.loglik


def _batch_size(ordered: _SortedGroups, rows: int, event_times: int, p: int, models: int) -> int:
    table = table_levels(event_times) << table_levels(event_times) if ordered.has_spans else 0
    values, most, placement = _MOST_VALUES, _MOST_MODELS, current()
    if placement.accelerator:
        budget = (
            placement.memory_budget() / thread_count() / _VALUE_BYTES
        )  # a batch for each thread
        values, most = int(min(_WIDE_VALUES, budget)), min(bucket(models, most), _WIDE_MODELS)
    return min(max(values // max(rows * p, p * p, table), 1), most)


def _split(models: Ints, size: int) -> list[Ints]:
    return [models[i : i + size] for i in range(0, len(models), size)]


def fit_groups(
    sample: Sample, ties: str, codes: Ints, count: int, advance: Callable[[int], None]
) -> Fits:
    """A model for each of `count` groups. Rows with the code `count` belong to none."""
    x = sample.x.rows(0, len(codes))
    p, ordered = x.shape[1], _SortedGroups(sample, ties, codes, count + 1)
    fits, need = Fits.blank(count, p), np.maximum(ordered.rows, ordered.event_times + 1)[:count]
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
        batch = _Models(layout, _centred(x[row], weight > 0), weight, copies)
        return fits.record(groups, _solve(batch, np.zeros((size, p)), np.zeros((size, p), bool)))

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
        ordered = _SortedGroups(sample, ties, np.zeros(n, np.int64), 1)
        rows, event_times = (
            bucket(int(ordered.rows[0]), 64, 2),
            bucket(int(ordered.event_times[0]) + 1, 64, 2),
        )
        tied = bucket(int(ordered.tied[0]), 32) if ordered.tied[0] else 0
        layout, row, weight, copies = jax.tree.map(
            lambda values: values[0], ordered.padded(np.zeros(1, np.int64), rows, event_times, tied)
        )
        size, adjusters = _batch_size(ordered, rows, event_times, p, count), x[row]
        start = np.tile(np.append(base.coef[0, kept], 0), (size, 1))

        def run(job: tuple[Ints, bool]) -> int:
            models, null = job
            values = np.empty((size, rows, p))
            values[..., :-1] = adjusters
            values[..., -1] = [column(int(j))[row] for j in np.resize(models, size)]
            real = ~np.isnan(values[..., -1]) & (weight > 0)
            batch = _Models(layout, _centred(values, real), weight * real, copies * real)
            held = np.broadcast_to((np.arange(p) == p - 1) & null, start.shape)
            settled = (nulls if null else fits).record(models, _solve(batch, start, held))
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
