"""The weighted log-rank statistic: observed and expected events by group, and their variance."""

from typing import NamedTuple

import numpy as np

from coxjax._analyses.curves.running import run_starts, sums_so_far
from coxjax._design import Groups, Sample
from coxjax._display import listed
from coxjax._engine.counts import groups_at_risk, tally
from coxjax._errors import DataError, warn
from coxjax._typing import Floats, Ints

MAX_GROUPS = 1_000  # the work grows with the event times, times the square of the groups


class Comparison(NamedTuple):
    """Sums over the event times, at which d of n rows have an event and the weight is w."""

    observed: Floats  # Σ w·d_g
    expected: Floats  # Σ w·d·n_g/n
    overlap: Floats  # Σ w²·d·(n − d)/(n − 1)·n_g·n_h/n² between two groups; 0 on the diagonal
    due: Floats  # Σ d·n_g/n: the expected count, whatever the weights

    @property
    def cov(self) -> Floats:
        """The hypergeometric covariance of observed minus expected, whose rows sum to 0."""
        return np.asarray(np.diag(self.overlap.sum(axis=1)) - self.overlap)


def compare(sample: Sample, groups: Groups, rho: float, by_size: bool) -> Comparison:
    """Weigh each event time by its stratum's S(t−)^rho or, if `by_size`, by its number at risk."""
    k, copies = len(groups.labels), sample.frequencies
    if k > MAX_GROUPS:
        raise DataError(
            f"`{groups.name}` makes {k:,} groups, and the log-rank test's limit is {MAX_GROUPS:,}. "
            "Merge them, or use a Cox model for a continuous variable."
        )
    if copies is not None and copies.sum() > 2**53:
        raise DataError("The frequencies add up to more than 2^53, where counts are not exact.")
    pooled = tally(sample, None if sample.strata is None else sample.strata.codes)
    has_event = pooled.counted.events > 0
    at_events = np.flatnonzero(has_event)
    d, n = pooled.counted.events.take(at_events), pooled.counted.at_risk.take(at_events)
    _, stratum, _, first, last = pooled.ranges.only(has_event)
    weight = n if by_size else _survival_power(d, n, stratum, rho)

    events = sample.event if copies is None else sample.event * copies
    observed = np.bincount(groups.codes, events * weight.take(last), k).astype(np.float64)
    hazard = weight * d / n
    spread = weight / n * np.sqrt(d * (n - d) / np.maximum(n - 1, 1))
    expected, due, overlap = np.zeros(k), np.zeros(k), np.zeros((k, k))
    for block, at_risk in groups_at_risk(first, last + 1, copies, len(d), groups.codes, k):
        expected += at_risk @ hazard[block]
        due += at_risk @ (d[block] / n[block])
        at_risk *= spread[block]
        overlap += at_risk @ at_risk.T
    np.fill_diagonal(overlap, 0.0)
    return Comparison(observed, expected, overlap, due)


def warn_of_small_groups(comparison: Comparison, groups: Groups, scores: Floats | None) -> None:
    """One early event in a group that expects hardly any makes the statistic huge.

    A trend test pools its groups, so there it matters only if such groups dominate the variance.
    """
    due = np.where(comparison.overlap.any(axis=1), comparison.due, 0.0)
    small = (due > 0) & (due < 1 - 1e-9)
    if not small.any():
        return
    if scores is not None:
        unit = scores / np.abs(scores).max()
        share = due * (unit - np.average(unit, weights=due)) ** 2
        if share[small].sum() <= share[~small].sum():
            return
    named = [f"{x} ({e:.2g})" for x, e in zip(groups.labels[small], due[small], strict=True)]
    warn(
        f"The expected number of events is under 1 for {listed(named, 5)}, so the chi-squared "
        "p-value may be far too small. Merge small groups, or leave them out.",
        UserWarning,
    )


def overall_statistic(comparison: Comparison) -> tuple[float, int]:
    """u′V⁻u for u = observed − expected, and the rank of V.

    Eliminating a group hands its overlaps on to the others, and each pivot is a sum of overlaps.
    Nothing in V is subtracted, so a pivot is exactly 0 just where V is singular.
    """
    order = np.argsort(comparison.overlap.sum(axis=1))  # the largest u, and its rounding, go last
    u = (comparison.observed - comparison.expected)[order]
    overlap = comparison.overlap[np.ix_(order, order)]
    statistic, rank = 0.0, 0
    for g in range(len(u) - 1):
        links = overlap[g, g + 1 :]
        if (pivot := links.sum()) > 0:
            statistic, rank = statistic + u[g] ** 2 / pivot, rank + 1
            u[g + 1 :] += u[g] * (links / pivot)
            overlap[g + 1 :, g + 1 :] += np.outer(links, links / pivot)
    return float(statistic), rank


def trend_z(comparison: Comparison, scores: Floats) -> float:
    """s′u / √(s′Vs), or NaN if groups with different scores are never at risk together."""
    compared = comparison.overlap.any(axis=1)
    if not compared.any() or np.ptp(scores[compared]) == 0:
        return np.nan
    s = scores[compared] - np.median(scores[compared])
    s /= np.abs(s).max()
    variance = np.sum(comparison.overlap[np.ix_(compared, compared)] * (s[:, None] - s) ** 2) / 2
    u = (comparison.observed - comparison.expected)[compared]
    return float(s @ u / np.sqrt(variance)) if variance > 0 else np.nan


def _survival_power(d: Floats, n: Floats, stratum: Ints, rho: float) -> Floats:
    """Each stratum's Kaplan-Meier curve just before each of its event times, to the power rho."""
    if rho == 0:
        return np.ones(len(d))
    edges = np.append(np.flatnonzero(run_starts(stratum)), len(d))

    def earlier(values: Floats) -> Floats:
        return sums_so_far(np.where(run_starts(stratum), 0.0, np.roll(values, 1)), edges)

    all_fail = d == n
    log_weight = rho * earlier(np.log1p(-np.where(all_fail, 0.0, d / n)))
    if np.abs(log_weight).max() > 250:  # its square must stay a float
        raise ValueError(f"rho={rho:g} gives weights too unequal to compute. Take it nearer to 0.")
    ended = earlier(all_fail.astype(np.float64)) > 0
    if ended.any():
        problem = (
            "With delayed entry, the pooled curve reaches 0 before "
            f"{d[ended].sum():,.0f} of the {d.sum():,.0f} events"
        )
        remedy = "Use rho=0, or start follow-up at a time when more are at risk."
        if rho < 0:
            raise DataError(f"{problem}, which makes their weight infinite. {remedy}")
        warn(f"{problem}, so the test gives them no weight. {remedy}", UserWarning)
    return np.where(ended, 0.0, np.exp(log_weight))
