"""Sums along covariate paths: hazards, survival, and their variances.

A curve is a run of rows, each holding over a run of the data's times. With dH = exp(eta) times the
baseline's jump, the variance of any sum Σ a·dH is Tsiatis's

    Σ (a·dH)²·v  +  q'·cov·q,     q = Σ a·dH·(x - the risk set's mean),

where v is the jump's relative variance for known coefficients.

Random effects enter this variance as further covariates. They are taken along directions in which
their covariance is the identity, as the coefficients are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from coxjax import _engine
from coxjax._analyses.curves.cox_baseline import stratum_codes
from coxjax._analyses.curves.cox_rows import Patterns
from coxjax._analyses.curves.record import CurveSet
from coxjax._analyses.curves.running import accumulate_runs
from coxjax._analyses.curves.summaries import areas_after
from coxjax._fitted.capabilities import Can
from coxjax._fitted.joint import DENSE, Joint
from coxjax._fitted.prediction import fitted_predictor
from coxjax._fitted.record import KeptJoint
from coxjax._fitted.times import (
    entry_ranges,
    fitted_baseline,
    hazard_rule,
    time_range,
)
from coxjax._limits import memory_bytes
from coxjax._typing import Floats, Ints

_CHUNK_CELLS = 1 << 16
_KNOTS = 32  # times in a stratum at which a variance that uses fewer directions is still exact
_MOST_DIRECTIONS = 1024
_SMALL_CELLS = 1 << 24  # directions times the larger of rows and effects
_CELL_BYTES = 96
_AT_ONCE = 32
_KEPT_CELLS = 1 << 23  # directions times the larger of event times and effects: 64 MB


@dataclass(frozen=True)
class BaselineSteps:
    """The baseline at every time of every stratum. A log is -inf where there is no event."""

    log_jump: Floats
    log_drop: Floats  # of log survival
    jump_variance: Floats  # divided by the square of the jump
    drop_variance: Floats  # divided by the same
    mean: Floats  # (directions, times): along directions in which `cov` is the identity


class _Entries(NamedTuple):
    """The entries of some neighbouring curves."""

    curves: slice
    entries: slice
    edges: Ints  # of these curves among these entries
    row: Ints
    position: Ints  # in the steps


@dataclass(frozen=True)
class CovariatePaths:
    """Rows by curve and then by time. Row i holds at the positions `lo[i]:hi[i]` of the steps."""

    steps: BaselineSteps
    bounds: Ints  # curve k has the rows bounds[k]:bounds[k + 1]
    lo: Ints
    hi: Ints
    eta: Floats
    x: Floats  # (directions, rows), as the steps' mean

    @cached_property
    def _offsets(self) -> Ints:
        return np.append(0, np.cumsum(self.hi - self.lo))

    @cached_property
    def edges(self) -> Ints:
        """Curve k has the entries `edges[k]:edges[k + 1]`."""
        return self._offsets[self.bounds]

    def cells(self, first: int, end: int) -> _Entries:
        """The entries of the curves `first:end`."""
        rows = np.arange(self.bounds[first], self.bounds[end])
        row = rows.repeat(self.hi[rows] - self.lo[rows])
        edges = self.edges[first : end + 1]
        position = np.arange(edges[0], edges[-1]) - self._offsets[row] + self.lo[row]
        return _Entries(
            slice(first, end), slice(edges[0], edges[-1]), edges - edges[0], row, position
        )

    def pieces(self) -> Iterator[_Entries]:
        """All the entries, a few curves at a time."""
        firsts = np.flatnonzero(np.diff(self.edges[:-1] // _CHUNK_CELLS, prepend=-1))
        return (self.cells(*ends) for ends in pairwise([*firsts, len(self.bounds) - 1]))

    def _scaled(self, logs: Floats, cells: _Entries) -> Floats:
        return np.exp(logs[cells.position] + self.eta[cells.row])

    def _distances(self, cells: _Entries) -> Iterator[Floats]:
        for x, mean in zip(self.x, self.steps.mean, strict=True):
            yield x[cells.row] - mean[cells.position]

    @np.errstate(over="ignore", invalid="ignore")  # a hazard may be infinite, and its error NaN
    def estimates(self, cells: _Entries) -> tuple[Floats, Floats, Floats, Floats]:
        """Survival, the se of its log, the cumulative hazard, and its se."""
        steps, jump = self.steps, self._scaled(self.steps.log_jump, cells)

        def running(values: Floats) -> Floats:
            return accumulate_runs(np.add, values, cells.edges)

        shared = sum(running(jump * distance) ** 2 for distance in self._distances(cells))
        log_se, cumhaz_se = (
            np.sqrt(shared + running(jump * jump * variance[cells.position]))
            for variance in (steps.drop_variance, steps.jump_variance)
        )
        survival = np.exp(-running(self._scaled(steps.log_drop, cells)))
        return survival, log_se, running(jump), cumhaz_se

    @np.errstate(over="ignore", invalid="ignore")
    def area_variance(self, curves: CurveSet, tau: float, reference: int | None) -> Floats:
        """An area moves with each jump in proportion to the area that lies after that jump.

        Curves share the baseline and the coefficients, so their areas are correlated.
        """
        after, variance = areas_after(curves, tau), self.steps.drop_variance
        other, other_q = np.zeros(len(variance)), np.zeros(len(self.x))

        def influence(cells: _Entries) -> Floats:
            areas = after[cells.entries]
            return np.where(areas == 0, 0.0, areas * self._scaled(self.steps.log_jump, cells))

        if reference is not None:
            cells = self.cells(reference, reference + 1)
            other[cells.position] = own = influence(cells)
            other_q = np.array([own @ distance for distance in self._distances(cells)])
        result = np.full(len(curves), other**2 @ variance)
        for cells in self.pieces():
            own, size = influence(cells), len(cells.edges) - 1
            curve = np.arange(size).repeat(np.diff(cells.edges))
            terms = own * (own - 2 * other[cells.position]) * variance[cells.position]
            result[cells.curves] += np.bincount(curve, terms, size)
            for distance, q in zip(self._distances(cells), other_q, strict=True):
                result[cells.curves] += (np.bincount(curve, own * distance, size) - q) ** 2
        return result


def directions(
    joint: Joint, base: _engine.Baseline, estimator: str, rows: Patterns, root: Floats
) -> tuple[Floats, Floats] | None:
    """What the effects give the risk sets' means and the rows; None if that cannot be found.

    The first directions are the coefficients' own, which `root` defines.
    """
    members = joint.indicators(rows.groups)
    if not joint.model.can(Can.ROWS):
        kept = joint.model.penalties.joint
        if kept is None or (members.nnz and not kept.whole):
            return None
        mean, p = kept.means[hazard_rule(estimator)], root.shape[1]
        along = np.hstack([-kept.slopes @ root.T, kept.loadings])
        return np.vstack([-root @ mean[:p], mean[p:]]), (members @ along).T
    if (own := _loadings(joint, base, rows)) is None:
        return None
    along = np.hstack([-joint.slopes @ root.T, own])
    return _means(joint, along, estimator, len(base.time)), (members @ along).T


def to_keep(joint: Joint, curves: bool) -> KeptJoint | None:
    """Enough for any group if that is small, or else for the curves of a new group."""
    if not joint.model.can(Can.ROWS):
        return joint.model.penalties.joint
    if not curves:
        if joint.size > DENSE:
            return None
        return KeptJoint(joint.slopes, _root(joint, np.eye(joint.size)), True, {})
    base = fitted_baseline(joint.model, joint.model.ties, Can.CURVES)
    entries, strata = len(base.time), np.unique(base.stratum)
    most = min(_MOST_DIRECTIONS, _KEPT_CELLS // max(entries, joint.size))
    if whole := joint.size <= min(DENSE, most):
        span: Floats = np.eye(joint.size)
    elif np.minimum(np.bincount(base.stratum), _KNOTS).sum() <= most:
        span = _span(joint, base, np.empty(0, int), strata)
    else:
        return None
    loadings = _root(joint, span)
    both = np.hstack([joint.slopes, loadings])
    means = {ties: _means(joint, both, ties, entries) for ties in ("breslow", "efron")}
    return KeptJoint(joint.slopes, loadings, whole, means)


def _loadings(joint: Joint, base: _engine.Baseline, rows: Patterns) -> Floats | None:
    """A matrix W of effects by directions, with W·W′ = B⁻¹ wherever these curves can tell.

    With many effects, W spans only the rows' own and the risk sets' accumulated shares up to some
    knots. Between knots, the variance lost is the square of an interpolation error. None if even
    these directions are too many.
    """
    length = max(joint.members.shape[0], joint.size)
    own, strata = np.unique(joint.indicators(rows.groups).indices), np.unique(rows.stratum)
    needed = len(own) + int(np.minimum(np.isin(base.stratum, strata).sum(), _KNOTS * len(strata)))
    whole = joint.size <= needed or (joint.size <= DENSE and joint.size * length <= _SMALL_CELLS)
    count = joint.size if whole else needed
    if count > min(_MOST_DIRECTIONS, memory_bytes() / (_CELL_BYTES * length)):
        return None
    return _root(joint, np.eye(joint.size) if whole else _span(joint, base, own, strata))


def _root(joint: Joint, span: Floats) -> Floats:
    solved = joint.solve(span)
    gram = span.T @ solved
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 / scale / scale[:, None])
    kept = values > 1e-9
    return np.asarray(solved / scale @ (vectors[:, kept] / np.sqrt(values[kept])))


def _span(joint: Joint, base: _engine.Baseline, own: np.ndarray, strata: np.ndarray) -> Floats:
    """Unit vectors for the `own` effects; then Σ jump·(each group's share of the risk set)."""
    model, sample = joint.model, joint.model.sample
    codes, span = stratum_codes(model), time_range(sample)
    log_risk = fitted_predictor(model) + np.log(sample.case_weights)
    lo, hi = entry_ranges(base, span, codes, sample.stop, sample.start)
    units = np.zeros((joint.size, len(own)))
    units[own, np.arange(len(own))] = 1
    columns = [units]
    for stratum in np.intersect1d(strata, base.stratum):
        first, end = np.searchsorted(base.stratum, [stratum, stratum + 1])
        at = np.flatnonzero(codes == stratum)
        logs, top = (base.log_jump - base.log_total)[first:end], log_risk[at].max()
        total = np.append(0, np.cumsum(np.exp(logs - logs.max())))
        risk, members = np.exp(log_risk[at] - top), joint.members[at].T
        begins, ends, before = lo[at] - first, hi[at] - first, 0
        for knot in _knots(end - first):
            gained = total[ends.clip(before, knot)] - total[begins.clip(before, knot)]
            columns.append((members @ (risk * gained))[:, None])
            before = knot
    return np.hstack(columns)


def _knots(entries: int) -> np.ndarray:
    """Closer together at both ends, where the variance is small or the risk sets change fast."""
    if entries <= _KNOTS:
        return np.arange(1, entries + 1)
    share = np.sin(np.linspace(0, np.pi / 2, _KNOTS + 1)[1:]) ** 2
    return np.unique(np.rint(share * entries).clip(1).astype(int))


def _means(joint: Joint, directions: Floats, estimator: str, entries: int) -> Floats:
    """Directions by entries: the mean of the fitted rows' loadings over each risk set."""
    parts: list[Floats] = [np.empty((0, entries))]
    for lo in range(0, directions.shape[1], _AT_ONCE):
        objective = joint.as_columns(directions[:, lo : lo + _AT_ONCE], hazard_rule(estimator))
        mean = objective.running_sums.baseline(np.zeros(objective.width), with_mean=True).mean
        assert mean is not None
        parts.append(mean.T)
    return np.vstack(parts)
