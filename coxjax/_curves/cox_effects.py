"""What the uncertainty of the random effects adds to the errors of a Cox curve.

The effects enter Tsiatis's variance as further covariates. They are taken along directions in
which their covariance is the identity, as the coefficients are.
"""

import numpy as np

from coxjax import _engine
from coxjax._curves.cox_baseline import stratum_codes
from coxjax._curves.cox_rows import Rows
from coxjax._inference.capabilities import Can
from coxjax._inference.hazard import (
    entry_ranges,
    fitted_baseline,
    hazard_rule,
    time_range,
)
from coxjax._inference.joint import DENSE, Joint, RowlessJoint
from coxjax._inference.penalised import KeptJoint
from coxjax._inference.prediction import fitted_predictor
from coxjax._limits import memory_bytes
from coxjax._typing import Floats

_KNOTS = 32  # times in a stratum at which a variance that uses fewer directions is still exact
_MOST_DIRECTIONS = 1024
_SMALL_CELLS = 1 << 24  # directions times the larger of rows and effects
_CELL_BYTES = 96
_AT_ONCE = 32
_KEPT_CELLS = 1 << 23  # directions times the larger of event times and effects: 64 MB


def directions(
    joint: Joint, base: _engine.Baseline, estimator: str, rows: Rows, root: Floats
) -> tuple[Floats, Floats] | None:
    """What the effects give the risk sets' means and the rows; None if that cannot be found.

    The first directions are the coefficients' own, which `root` defines.
    """
    members = joint.indicators(rows.groups)
    if isinstance(joint, RowlessJoint):
        kept = joint.kept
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
    if isinstance(joint, RowlessJoint):
        return joint.kept
    if not curves:
        if joint.size > DENSE:
            return None
        return KeptJoint(joint.slopes, _root(joint, np.eye(joint.size)), True, {})
    base = fitted_baseline(joint.model, joint.model.ties, Can.SURVIVAL)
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


def _loadings(joint: Joint, base: _engine.Baseline, rows: Rows) -> Floats | None:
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
