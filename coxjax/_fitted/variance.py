"""How uncertain is a fit? There are three kinds of variance, and `Fitted.cov` is one of them.

- Model-based: `Estimate.cov`, the inverse of the information and of any penalty's curvature.
- Influence, summed within independent units: `sandwich`.
- Replicates: `from_deviations`, for the bootstrap and the jackknife.

The last two are a `Sandwich`, which measures them against the first to show where they vanish.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from coxjax import _engine
from coxjax._design.sample import Sample
from coxjax._engine.fitting import Estimate
from coxjax._fitted.distributions import square_root, usable
from coxjax._typing import Bools, Floats

_CHUNK_CELLS = 1 << 16
# A robust variance below this share of the model's, or of the largest, is rounding error.
_OF_MODEL, _OF_LARGEST = 1e-10, 1e-13


class Weighted(Protocol):
    """A likelihood, or whatever stands for one."""

    @property
    def unit(self) -> float:
        """The mean weight of an event."""


@dataclass(frozen=True)
class Sandwich:
    """The covariance `root @ meat @ root.T`.

    In these coordinates the model-based covariance is the identity, so that a direction without
    variance shows whatever the units and the collinearity of the columns.
    """

    root: Floats  # (coefficients, df); rows of 0 where redundant
    meat: Floats  # (df, df)
    floor: float  # an eigenvalue of `meat` below this is 0

    def covers(self, rows: Floats) -> bool:
        """Whether every combination of these independent rows of contrasts has a variance."""
        basis, _ = np.linalg.qr((rows @ self.root).T)
        return _exceeds(basis.T @ self.meat @ basis, self.floor)

    def covers_all(self, which: Bools) -> bool:
        """Whether every combination of the flagged coefficients has a variance."""
        return self.covers(np.eye(len(which))[which])

    def covariance(self) -> Floats:
        """With NaN for a coefficient whose variance vanishes: 0 would claim certainty."""
        cov, lost = self.root @ self.meat @ self.root.T, self.lost()
        return np.where(lost[:, None] | lost, np.nan, (cov + cov.T) / 2)

    def lost(self) -> Bools:
        """The coefficients whose variance vanishes."""
        return (self.root @ self.meat * self.root).sum(1) < self.floor * (self.root**2).sum(1)


def sandwich(sample: Sample, objective: _engine.Objective, estimate: Estimate) -> Sandwich:
    """The units are the clusters, or else each copy of each row."""
    root = covariance_root(estimate)
    _, meat = _moments(sample, objective, estimate.coef, root)
    return with_floor(root, meat, objective)


def from_deviations(deviations: Floats, objective: Weighted, estimate: Estimate) -> Sandwich:
    """The covariance `deviations.T @ deviations`, in the form that shows where it vanishes."""
    root = covariance_root(estimate)
    # The root's columns are orthogonal on the scale of correlations, which gives its inverse.
    variance = (root**2).sum(1, keepdims=True)
    dual = root / np.where(variance > 0, variance, 1)
    lengths = (root * dual).sum(0)
    standard = deviations @ (dual / np.where(lengths > 0, lengths, np.inf))
    return with_floor(root, standard.T @ standard, objective)


def with_floor(root: Floats, meat: Floats, objective: Weighted) -> Sandwich:
    """The sandwich, with the least variance that is more than rounding."""
    largest = float(meat.diagonal().max(initial=0))
    # Scaling the weights scales the model's variance but not the sandwich, hence their `unit`.
    return Sandwich(root, meat, max(_OF_MODEL * objective.unit, _OF_LARGEST * largest))


def score_statistic(sample: Sample, objective: _engine.Objective, estimate: Estimate) -> float:
    """The score at the starting values, against the variance that the units show there."""
    kept = ~estimate.redundant
    return standardised(*_moments(sample, objective, estimate.init, np.eye(len(kept))[:, kept]))


def score_variance(sample: Sample, objective: _engine.Objective, coef: Floats) -> Floats:
    """The sum of the outer products of the units' scores."""
    return _moments(sample, objective, coef, np.eye(len(coef)))[1]


def standardised(score: Floats, meat: Floats) -> float:
    """score′·meat⁻¹·score, or NaN if the meat is singular."""
    scale = np.sqrt(meat.diagonal())
    if not (scale > 0).all():
        return math.nan
    score, meat = score / scale, meat / scale / scale[:, None]
    return float(score @ np.linalg.solve(meat, score)) if _exceeds(meat, _OF_LARGEST) else math.nan


def covariance_root(estimate: Estimate) -> Floats:
    """A square root of the model-based covariance, found on the scale of correlations."""
    kept = ~estimate.redundant
    cov = estimate.cov[np.ix_(kept, kept)]
    root = np.zeros((len(kept), len(cov)))
    if usable(cov):
        own = square_root(cov)
        root[kept, len(cov) - own.shape[1] :] = own
    else:
        root[kept] = np.nan
    return root


def _moments(
    sample: Sample, objective: _engine.Objective, coef: Floats, basis: Floats
) -> tuple[Floats, Floats]:
    """The sum of the units' `score @ basis`, and the sum of its outer products."""
    width = basis.shape[1]
    total, squares = np.zeros(width), np.zeros((width, width))
    if not width:
        return total, squares
    codes = None if sample.cluster is None else sample.cluster.codes
    copies = sample.frequencies if codes is None else None
    scores = objective.scores(coef, codes, any_order=copies is None)
    step = max(_CHUNK_CELLS // width, 256)
    for lo in range(0, len(scores), step):
        part = scores[lo : lo + step] @ basis
        total += np.ones(len(part)) @ part
        if copies is not None:  # k copies each have 1/k of the row's score
            part /= np.sqrt(copies[lo : lo + step, None])
        squares += part.T @ part
    return total, squares


def _exceeds(matrix: Floats, floor: float) -> bool:
    return bool(np.isfinite(matrix).all() and (np.linalg.eigvalsh(matrix) > floor).all())
