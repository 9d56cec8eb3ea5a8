"""The Kaplan-Meier, Nelson-Aalen and Fleming-Harrington estimators."""

import numpy as np
import pandas as pd

from coxjax._curves.influence import JumpErrors, Units, running_variances
from coxjax._curves.merging import merged_rows
from coxjax._curves.record import CurveSet
from coxjax._curves.running import accumulate_runs, order_by, sums_by, sums_so_far
from coxjax._design import Groups, Sample
from coxjax._engine.counts import Tally, tally
from coxjax._errors import DataError, listing, rows_named
from coxjax._inference.times import ranked, stops_and_starts
from coxjax._typing import Floats, Ints

ESTIMATORS = ("kaplan-meier", "nelson-aalen", "fleming-harrington")
_DIRECT_TERMS = 32  # from here on, the series below is exact to rounding


def estimate(
    sample: Sample,
    groups: Groups | None,
    subjects: Groups | None,
    *,
    estimator: str,
    robust: bool,
    conf_type: str,
    level: float,
    time_label: str,
) -> CurveSet:
    """A curve for each group. A subject's rows must not overlap."""
    codes = None if groups is None else groups.codes
    if not robust and subjects is None:
        sample, codes = merged_rows(sample, codes)
    counts = tally(sample, codes)
    edges, (risk, events, censored) = counts.ranges.bounds, counts.weighted
    weights = _product(sample.weights, sample.frequencies)
    if subjects is not None:
        censored = _final_censorings(sample, subjects, counts, weights)

    jumps, aalen = _hazard_jumps(counts, split=estimator == "fleming-harrington")
    cumhaz, left = sums_so_far(jumps, edges), risk - events
    greenwood = np.divide(events / risk, left, out=np.zeros(len(left)), where=left > 0)
    product = estimator == "kaplan-meier"
    survival = accumulate_runs(np.multiply, left / risk, edges) if product else np.exp(-cumhaz)

    variances = (aalen, greenwood) if product else (aalen,)
    units = _units(sample, counts, weights) if robust else None
    if units is None:
        errors = [np.sqrt(sums_so_far(variance, edges)) for variance in variances]
        if product:
            errors[-1][survival == 0] = np.nan
    else:
        unknown = units.unmeasured()[counts.ranges.group] & (cumhaz > 0)
        errors = [np.where(unknown, np.nan, v) ** 0.5 for v in running_variances(units, *variances)]

    size = len(edges) - 1
    earliest = counts.ranges.time[edges[:-1]] if sample.start is None else sample.start
    return CurveSet(
        labels=pd.Index(["all"]) if groups is None else groups.labels,
        edges=edges,
        time=counts.ranges.time,
        n_risk=risk,
        n_event=events,
        n_censor=censored,
        survival=survival,
        log_se=errors[-1],
        cumhaz=cumhaz,
        cumhaz_se=errors[0],
        origin=np.full(size, min(0.0, earliest.min())),
        n=np.add.reduceat(counts.counted.events + counts.counted.censored, edges[:-1]),
        at_risk=counts.number_at_risk(sample),
        pool=np.arange(size),
        conf_type=conf_type,
        level=level,
        time_label=time_label,
        title=f"{estimator.title()} survival curve{'s' * (size > 1)}",
        # Without the jackknife, R takes Greenwood's terms for the area under all three curves.
        errors=(jump_errors := JumpErrors(variances[-1] if robust else greenwood, aalen, units)),
        hazard_errors=jump_errors,
        weighted=sample.weights is not None,
        clustered=robust and sample.cluster is not None,
    )


def _product(first: Floats | None, second: Floats | None) -> Floats | None:
    return second if first is None else first if second is None else first * second


def _hazard_jumps(counts: Tally, *, split: bool) -> tuple[Floats, Floats]:
    """The jumps of the cumulative hazard, and Aalen's variance of each.

    With `split`, m tied events leave one at a time, each with their mean weight.
    """
    risk, events, _ = counts.weighted
    jumps = events / risk
    variance = jumps / risk
    if split:
        tied = np.flatnonzero(counts.counted.events > 1)
        m = counts.counted.events[tied]
        mean = events[tied] / m
        jumps[tied], squares = _harmonic_sums((risk[tied] - events[tied]) / mean + 1, m)
        variance[tied] = squares / mean
    return jumps, variance


def _harmonic_sums(base: Floats, m: Floats) -> tuple[Floats, Floats]:
    """The sums of 1/(base + k) and of its square over k < m, in a time that m does not affect.

    Late terms come from the Euler-Maclaurin formula. A difference of digammas would cancel.
    """
    sums, squares = np.zeros(len(m)), np.zeros(len(m))
    live = np.arange(len(m))
    for k in range(_DIRECT_TERMS):
        term = 1 / (base[live] + k)
        sums[live] += term
        squares[live] += term**2
        live = live[m[live] > k + 1]
    rest = m[live] - _DIRECT_TERMS
    x, y = 1 / (base[live] + _DIRECT_TERMS), 1 / (base[live] + m[live])

    def gap(power: int) -> Floats:
        return x**power - y**power

    sums[live] += np.log1p(rest * x) + gap(1) / 2 + gap(2) / 12 - gap(4) / 120 + gap(6) / 252
    squares[live] += rest * x * y + gap(2) / 2 + gap(3) / 6 - gap(5) / 30 + gap(7) / 42
    return sums, squares


def _units(sample: Sample, counts: Tally, weights: Floats | None) -> Units:
    """A row's repeats share its cluster; without clusters, each repeat is one."""
    n = len(sample.stop)
    group = counts.ranges.group[counts.ranges.exit]
    cluster = np.arange(n) if sample.cluster is None else sample.cluster.codes
    keys, unit = np.unique(group * n + cluster, return_inverse=True)
    curve, cluster = np.divmod(keys, n)
    copies: Floats = np.ones(len(keys))
    if sample.cluster is None and sample.frequencies is not None:
        weights, copies = sample.weights, sample.frequencies[cluster]
    risk, events, _ = counts.weighted
    return Units(
        edges=counts.ranges.bounds,
        ratio=np.divide(risk, events, out=np.zeros(len(risk)), where=events > 0),
        entry=counts.ranges.entry,
        exit=counts.ranges.exit,
        event=sample.event,
        weight=np.ones(n) if weights is None else weights,
        unit=unit,
        curve=curve,
        cluster=cluster,
        copies=copies,
    )


def _final_censorings(
    sample: Sample, subjects: Groups, counts: Tally, weights: Floats | None
) -> Floats:
    """The censorings at each time, less the rows whose subject carries straight on in the curve."""
    earlier, later = _adjoining_rows(sample, subjects)
    group = counts.ranges.group[counts.ranges.exit]
    leaves = ~sample.event
    leaves[earlier[group[earlier] == group[later]]] = False
    return sums_by(
        counts.ranges.exit, leaves * (1.0 if weights is None else weights), len(counts.ranges.time)
    )


def _adjoining_rows(sample: Sample, subjects: Groups) -> tuple[Ints, Ints]:
    """The pairs of a subject's rows where one starts as the other stops. Overlaps are refused."""
    n = len(sample.stop)
    rank = ranked(stops_and_starts(sample))[1] + 1
    stop = rank[:n]
    start = np.zeros_like(stop) if sample.start is None else rank[n:]  # 0 is before every time
    rows = order_by(subjects.codes, stop)
    same = subjects.codes[rows[:-1]] == subjects.codes[rows[1:]]
    earlier, later = rows[:-1][same], rows[1:][same]
    overlap = start[later] < stop[earlier]
    bad = np.zeros(n, bool) if sample.frequencies is None else sample.frequencies > 1
    bad[earlier[overlap]] = bad[later[overlap]] = True
    if bad.any():
        raise DataError(
            f"A subject is at risk twice at once in {rows_named(sample.index, bad)} "
            f"(`{subjects.name}` is {listing(subjects.labels[np.unique(subjects.codes[bad])])}). "
            "Give each subject (start, stop] rows that do not overlap or repeat, or use `cluster` "
            "for rows that run side by side."
        )
    adjoining = start[later] == stop[earlier]
    return earlier[adjoining], later[adjoining]
