"""The partial likelihood under the discrete or the marginal rule for tied events.

An event time with one event has the same term under every rule, so those stay with the running
sums. Each tied event time adds a term of its own, over a list of its risk set. Lists are batched in
a few shapes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._core.exact import NODES, RULES
from coxjax._design.sample import Sample
from coxjax._engine.compiling import bucket, kernel, padded
from coxjax._engine.counts import weight_at_risk
from coxjax._engine.families.autodiff import along
from coxjax._engine.families.risk_sets import WholeRiskSets
from coxjax._engine.likelihood import Expand, Expansion, Family, Layout
from coxjax._engine.matrix import Dense
from coxjax._engine.rows import SortedRows, at_risk, sort_rows
from coxjax._engine.threads import as_ready
from coxjax._errors import DataError
from coxjax._limits import within_memory
from coxjax._typing import Floats, Ints

TANGENTS = 4  # columns of the information that one pass gives
MOST_MEMBERS = 5 * 10**7  # of all the tied risk sets together
MOST_STEPS = 2 * 10**8  # for one information matrix
_COMMON = 64, 8  # the rows and depth that most small problems share
_SPARE = 2**18  # steps of padding that cost less than compiling another shape
_BATCH, _LONG = 2**16, 2**20  # steps that stay in cache; steps that repay a slower compiler
_SIDE_BY_SIDE = 64  # values in a pass of the loop over rows that hide its overhead
EXACT_TIES = tuple(RULES)
_LARGEST = 1e100  # log risk


class Batch(NamedTuple):
    """Risk sets side by side. Each lists its leading rows, then the rest, then padding.

    The deaths lead. But the discrete rule is the same with every log risk negated and the
    survivors leading, and takes that form if they are fewer.
    """

    position: Ints  # (rows, sets); padding repeats the first row
    leading: Ints  # this and the next two are by set
    size: Ints
    sign: Floats  # -1 where the survivors lead
    depth: int  # no set has more leading rows
    used: int  # further sets are padding, and repeat the first
    long: bool  # whether there is much work of this shape


class _Members:
    """Who is at risk at each event time. The discrete rule lists each copy of a row."""

    def __init__(self, rows: SortedRows, rule: str) -> None:
        self.rows, self.repeats = rows, rule == "discrete"
        self.position, self.first, self.last = at_risk(rows)
        self.copies, event_times = rows.weight[self.position], len(rows.time)
        # By event time: no row at risk there has an earlier first event time.
        self.begins = np.maximum.accumulate(np.arange(event_times) * rows.restart)
        self.at_risk = weight_at_risk(self.first, self.last + 1, self.copies, event_times)
        if self.repeats:
            self.size = self.at_risk
            self.leading = np.minimum(rows.deaths, self.size - rows.deaths)
        else:
            self.size = weight_at_risk(self.first, self.last + 1, None, event_times)
            self.leading = np.bincount(rows.event_time, rows.event, event_times)
        self.flipped = self.repeats & (self.leading < rows.deaths)

    def batch(self, event_times: Ints, rows: int, depth: int, sets: int, long: bool) -> Batch:
        """The risk sets of these event times, which are in order."""
        near = slice(
            *np.searchsorted(self.first, [self.begins[event_times[0]], event_times[-1] + 1])
        )
        low = np.searchsorted(event_times, self.first[near])
        count = np.searchsorted(event_times, self.last[near], "right") - low
        member = np.repeat(np.arange(near.start, near.stop), count)
        own = np.repeat(low, count) + _ranks(count)
        if self.repeats:
            copies = self.copies[member].astype(np.int64)
            member, own = member.repeat(copies), own.repeat(copies)
        dies = self.rows.event[self.position[member]] & (self.first[member] == event_times[own])
        order = np.argsort(2 * own + (dies == self.flipped[event_times][own]), kind="stable")
        event_times, used = (
            np.append(event_times, np.full(sets - len(event_times), event_times[0])),
            len(event_times),
        )
        size = self.size[event_times].astype(np.int64)
        begins = np.cumsum(size) - size
        begins[used:] = 0
        rank = np.arange(rows)[:, None]
        position = self.position[member[order]].astype(np.int32)[begins + rank * (rank < size)]
        leading = self.leading[event_times].astype(np.int64)
        return Batch(
            position, leading, size, 1.0 - 2 * self.flipped[event_times], depth, used, long
        )


def _ranks(counts: Ints) -> Ints:
    """0, 1, ... within each of some runs."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _steps(rule: str, rows: Floats | int, leading: Floats | int) -> Floats:
    """The work of a risk set: entries of the recursion, or terms of the sums."""
    return np.asarray(rows * (leading + 1) if rule == "discrete" else rows + NODES * leading)


def _check_work(rule: str, size: Floats, leading: Floats, columns: int) -> None:
    steps = _steps(rule, size, leading).sum() * max(-(-columns // TANGENTS), 1)
    if size.sum() > (most := within_memory(MOST_MEMBERS, 16)):
        excess = f"their risk sets hold {size.sum():,.0f} rows in all, and the limit is"
        excess += f" {most:,}"
    elif steps > MOST_STEPS:
        excess = f"an iteration would take {steps:,.0f} steps, and the limit is {MOST_STEPS:,}"
    else:
        return
    raise DataError(
        f"The tied events are too much work for the {rule} rule: {excess}. Use Efron's "
        "approximation, ties='efron', which has no limit."
    )


def _shapes(rule: str, size: Floats, leading: Floats) -> dict[tuple[int, int], Ints]:
    """The sets that are padded to each number of rows and depth, which are powers of 2."""
    powers = np.ceil(np.log2([size, leading])).astype(np.int64)
    kinds, kind = np.unique(64 * powers[0] + powers[1], return_inverse=True)
    shapes: dict[tuple[int, int], Ints] = {_COMMON: np.zeros(0, np.int64)}
    for i in reversed(range(len(kinds))):
        sets, own = np.flatnonzero(kind == i), (1 << int(kinds[i] // 64), 1 << int(kinds[i] % 64))
        roomy = [
            shape
            for shape in shapes
            if shape[0] >= own[0]
            and shape[1] >= own[1]
            and len(sets) * (_steps(rule, *shape) - _steps(rule, *own)) <= _SPARE
        ]
        shape = min(roomy, key=lambda shape: float(_steps(rule, *shape)), default=own)
        shapes[shape] = np.union1d(shapes.get(shape, sets), sets)
    return {shape: sets for shape, sets in shapes.items() if len(sets)}


def tied_batches(ordered: SortedRows, rule: str, columns: int) -> list[Batch]:
    """Every event time with several deaths and a survivor. Without a survivor, its chance is 1."""
    members = _Members(ordered, rule)
    event_times = np.flatnonzero((ordered.deaths > 1) & (members.at_risk > ordered.deaths))
    size, leading = members.size[event_times], members.leading[event_times]
    _check_work(rule, size, leading, columns)
    batches = []
    for (rows, depth), sets in _shapes(rule, size, leading).items():
        steps = int(_steps(rule, rows, depth))
        room = max(_BATCH // steps, min(_SIDE_BY_SIDE // depth, _LONG // steps), 1)
        long = steps * len(sets) > _LONG
        width = min(room, bucket(len(sets), 16 if (rows, depth) == _COMMON else 1))
        for lo in range(0, len(sets), width):
            batches.append(
                members.batch(event_times[sets[lo : lo + width]], rows, depth, width, long)
            )
    return batches


def _terms(
    eta: Array, leading: Array, rest: Array, tangents: Array | None, rule: str, depth: int
) -> tuple[Array, Array, Array | None]:
    """Each set's term, its gradient in `eta`, and its Hessian times each of the tangents."""

    def gradient(eta: Array) -> tuple[Array, Array]:
        values, back = jax.vjp(lambda eta: RULES[rule](eta, leading, rest, depth), eta)
        return values, back(jnp.ones_like(values))[0]

    if tangents is None:
        return *gradient(eta), None
    (values, slopes), (_, bends) = jax.vmap(
        lambda tangent: jax.jvp(gradient, (eta,), (tangent,)), out_axes=(None, 0)
    )(tangents)
    return values, slopes, bends


_KERNELS = {long: kernel("rule", "depth", sustained=long)(_terms) for long in (False, True)}


@kernel("rule", "depth")
def _skew(eta: Array, leading: Array, rest: Array, z: Array, rule: str, depth: int) -> Array:
    def terms(eta: Array) -> Array:
        return RULES[rule](eta, leading, rest, depth).sum()

    return -jnp.asarray(jax.grad(along(along(terms, z), z))(eta))


@dataclass(frozen=True)
class Exact(Family):
    """For rows that have tied events. It is not a sum over the events one by one."""

    ties: str
    relative = risk_sets = True

    def sort(self, sample: Sample) -> SortedRows:
        return sort_rows(sample)

    def expand(self, layout: Layout) -> Expand:
        sample, rows, matrix, _ = layout
        single, batches = None, tied_batches(rows, self.ties, matrix.width)
        if (alone := rows.deaths == 1).any():
            events, event = rows.events * alone, rows.event & alone[rows.event_time]
            untied = replace(rows, event=event, events=events, deaths=events)
            single = WholeRiskSets(untied, matrix, np.zeros_like(alone))
        # The discrete rule lists each copy of a row.
        copies = None if sample.frequencies is None or self.ties == "discrete" else rows.weight
        observed = padded(rows.weight * rows.event, matrix.length)
        return partial(_TiedSets, self.ties, batches, copies, observed, single)


class _TiedSets(Expansion):
    """Sets are gathered from the predictor on the host, and their terms found on the device."""

    @np.errstate(over="ignore", invalid="ignore")
    def __init__(
        self,
        rule: str,
        batches: list[Batch],
        copies: Floats | None,
        observed: Floats,
        single: WholeRiskSets | None,
        eta: Floats | Array,
    ) -> None:
        self._rule, self._batches, self._copies, self._eta = rule, batches, copies, np.asarray(eta)
        self.loglik, gradient = np.nan, np.zeros(len(eta))
        if not np.abs(self._eta).max() < _LARGEST:
            return
        self.loglik, self._single = 0.0, None if single is None else single(eta)
        if self._single is not None:
            self.loglik, gradient = self._single.loglik, np.array(self._single.gradient)

        def slope(batch: Batch) -> tuple[float, Floats]:
            values, slopes, _ = _KERNELS[batch.long](*self._inputs(batch), None, rule, batch.depth)
            return float(np.asarray(values)[: batch.used].sum()), np.asarray(slopes) * batch.sign

        for batch, (value, slopes) in zip(batches, as_ready(slope, batches), strict=True):
            self.loglik += value
            _spread(gradient, batch, slopes)
        self.gradient, self.bound = gradient, observed - gradient

    def _from_single(self, part: Callable[[Expansion], Floats | Array], like: Floats) -> Floats:
        return np.zeros_like(like) if self._single is None else np.array(part(self._single))

    def _gathered(self, values: Floats) -> Iterator[tuple[Batch, Floats]]:
        """Each batch with its members' values, less the first's: a shift changes nothing."""
        for batch in self._batches:
            own = values.take(batch.position, axis=0)
            yield batch, own - own[0]

    def times(self, values: Floats | Array) -> Floats:
        given = np.asarray(values)
        image = self._from_single(lambda single: single.times(values), given)
        columns, width = image.reshape(len(given), -1), given[0].size
        for batch, own in self._gathered(given.reshape(columns.shape)):
            inputs, kernel = self._inputs(batch), _KERNELS[batch.long]
            tangents = np.zeros((-(-width // TANGENTS) * TANGENTS, *batch.position.shape))
            tangents[:width] = np.moveaxis(own, 2, 0)
            for lo in range(0, width, TANGENTS):
                if (some := tangents[lo : lo + TANGENTS]).any():
                    bends = np.asarray(kernel(*inputs, some, self._rule, batch.depth)[2])
                    for j in range(lo, min(lo + TANGENTS, width)):
                        _spread(columns[:, j], batch, -bends[j - lo])
        return image

    def skew(self, columns: Array, j: int) -> Floats:
        total = self._from_single(lambda single: single.skew(columns, j), self._eta)
        for batch, z in self._gathered(np.asarray(columns)[:, j]):
            found = _skew(*self._inputs(batch), z, self._rule, batch.depth)
            _spread(total, batch, np.asarray(found) * batch.sign)
        return total

    @np.errstate(over="ignore", invalid="ignore")
    def information(self, matrix: Dense) -> tuple[Floats, Floats]:
        total = np.zeros((matrix.width + 1, matrix.width))
        if self._single is not None:
            total += np.vstack(self._single.information(matrix))
        for part in as_ready(partial(self._curvature, matrix), self._batches):
            total += part
        return total[:-1], total[-1]

    def _inputs(self, batch: Batch) -> tuple[Floats, Floats, Floats]:
        """The log risks, and the copies of each leading row and of each other row."""
        rank, own = (
            np.arange(len(batch.position))[:, None],
            self._eta.take(batch.position) * batch.sign,
        )
        leads = rank < batch.leading
        copies = (rank < batch.size).astype(np.float64)
        if self._copies is not None:
            copies *= self._copies.take(batch.position)
        return own - own[0], copies * leads, copies * ~leads

    @np.errstate(over="ignore", invalid="ignore")
    def _curvature(self, matrix: Dense, batch: Batch) -> Floats:
        """A batch's information, then the sums of squares that measure its rounding."""
        p, inputs = matrix.width, self._inputs(batch)
        copies, real = inputs[1] + inputs[2], np.arange(len(batch.sign)) < batch.used
        raw = np.moveaxis(matrix.x.take(batch.position, axis=0)[..., :p], 2, 0)
        # A shift of a whole set changes nothing. The first makes a constant column exactly 0.
        x = np.zeros((-(-p // TANGENTS) * TANGENTS, *copies.shape))
        np.subtract(raw, raw[:, :1], out=x[:p])
        x -= np.einsum("jrs,rs->js", x, copies / copies.sum(0))[:, None]
        x *= real
        flat, total = x[:p].reshape(p, copies.size), np.zeros((p + 1, p))
        for lo in range(0, p, TANGENTS):
            tangents = x[lo : lo + TANGENTS]
            _, slopes, bends = _KERNELS[batch.long](*inputs, tangents, self._rule, batch.depth)
            own = slice(lo, min(lo + TANGENTS, p))
            total[own] = -(np.asarray(bends).reshape(TANGENTS, -1) @ flat.T)[: p - lo]
            weight = (inputs[1] + np.abs(slopes)) * real
            total[p, own] = np.einsum("jrs,rs->j", raw[own] ** 2 + x[own] ** 2, weight)
        return total


def _spread(totals: Floats, batch: Batch, values: Floats) -> None:
    """Add the members' values to their positions, leaving out the sets that are padding."""
    np.add.at(totals, batch.position[:, : batch.used].ravel(), values[:, : batch.used].ravel())
