"""The Kaplan-Meier, Nelson-Aalen and Fleming-Harrington estimators, and their variances.

A variance is model-based, or by the infinitesimal jackknife. With Y at risk and d events, each
estimator's jump h depends on d/Y alone, and its model-based variance is b = -dh/dY. So a row's
influence on the jump is its weight times -b if it is at risk, plus its weight times a = bY/d if it
has the event.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax._analyses.curves.record import CurveSet
from coxjax._analyses.curves.running import (
    accumulate_runs,
    order_by,
    sums_by,
    sums_so_far,
    sums_to_come,
)
from coxjax._analyses.curves.summaries import areas_after
from coxjax._design import Groups, Sample
from coxjax._design.matrix import TermMatrix
from coxjax._engine.counts import Tally, tally
from coxjax._errors import DataError, listing, rows_named
from coxjax._fitted.times import ranked, stops_and_starts
from coxjax._typing import Bools, Floats, Ints

ESTIMATORS = ("kaplan-meier", "nelson-aalen", "fleming-harrington")
_DIRECT_TERMS = 32  # from here on, the series below is exact to rounding
_PROBE = 20_000


@dataclass(frozen=True)
class _JackknifeUnits:
    """The rows behind the curves. A unit is the part of a cluster that lies in one curve."""

    edges: Ints  # of the curves' entries
    ratio: Floats  # per entry: Y/d, or 0 without an event
    entry: Ints  # per row: its first and last entries at risk
    exit: Ints
    event: Bools
    weight: Floats
    unit: Ints  # per row; units are numbered curve by curve
    curve: Ints  # per unit
    cluster: Ints  # per unit
    copies: Floats  # per unit: how many independent units it stands for

    def influence(self, b: Floats) -> Floats:
        """Each unit's influence on the sum of its curve's jumps. Scale `b` to weight the jumps."""
        through = sums_so_far(b, self.edges)
        exposure = through[self.exit] - (through - b)[self.entry]
        own = self.event * (b * self.ratio)[self.exit]
        return sums_by(self.unit, self.weight * (own - exposure), len(self.curve))

    def total(self, values: Floats) -> Floats:
        """Sum a value per unit within each curve."""
        return sums_by(self.curve, self.copies * values, len(self.edges) - 1)

    def unmeasured(self) -> Bools:
        """Which curves rest on one cluster, which cannot show how clusters differ."""
        return self.total(np.ones(len(self.curve))) < 2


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
        sample, codes = _merged_rows(sample, codes)
    counts = tally(sample, codes)
    edges, (risk, events, censored) = counts.ranges.bounds, counts.weighted
    weights = sample.frequencies if sample.weights is None else sample.case_weights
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
        errors = [
            np.where(unknown, np.nan, v) ** 0.5 for v in _running_variances(units, *variances)
        ]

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
        errors=(jump_errors := _JumpErrors(variances[-1] if robust else greenwood, aalen, units)),
        hazard_errors=jump_errors,
        weighted=sample.weights is not None,
        clustered=robust and sample.cluster is not None,
    )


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


def _units(sample: Sample, counts: Tally, weights: Floats | None) -> _JackknifeUnits:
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
    return _JackknifeUnits(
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


def _merged_rows(sample: Sample, codes: Ints | None) -> tuple[Sample, Ints | None]:
    """A row with a frequency for each time, status and group, if that is likely to save time.

    Clusters and strata are lost, so the result serves only for counting.
    """
    n = len(sample.stop)
    if sample.start is not None or sample.weights is not None or n < _PROBE:
        return sample, codes
    probe = sample.stop[:: n // _PROBE]
    distinct = len(pd.unique(probe))
    if distinct > 0.8 * len(probe):
        return sample, codes
    cell, times = pd.factorize(sample.stop, size_hint=4 * distinct)  # a table that fits in cache
    if codes is not None:
        if len(times) * (int(codes.max()) + 1) > n:
            return sample, codes
        cell += np.multiply(codes, len(times), dtype=np.int64)
    cell *= 2
    cell += sample.event
    totals = np.bincount(cell, sample.frequencies)
    used = np.flatnonzero(totals)
    group, time = np.divmod(used // 2, len(times))
    merged = replace(
        sample,
        x=TermMatrix((len(used), 0), ()),
        stop=times[time],
        event=used % 2 == 1,
        frequencies=totals[used].astype(np.float64),
        strata=None,
        cluster=None,
        index=pd.RangeIndex(len(used)),
    )
    return merged, None if codes is None else group


class _EntryExitMarks(NamedTuple):
    """The entries and exits of rows, unit by unit and in order of time."""

    event_time: Ints  # a mark follows the jump there; each curve has one before its entries
    edges: Ints  # of the units
    before: Floats  # the unit's weight at risk on either side of the mark
    after: Floats
    failing: Floats  # the weight that has its event at the mark
    copies: Floats


def _marks(units: _JackknifeUnits) -> _EntryExitMarks:
    shift = units.curve[units.unit]
    event_time = np.concatenate([units.exit + shift + 1, units.entry + shift])
    unit = np.tile(units.unit, 2)
    order = order_by(unit, event_time)
    sizes = np.bincount(unit)
    edges = np.append(0, np.cumsum(sizes))
    change = np.concatenate([-units.weight, units.weight])[order]
    after = sums_so_far(change, edges)
    after[np.cumsum(np.where(change > 0, 1, -1)) == 0] = 0.0  # no row is left, so no residue either
    failing = np.concatenate([units.weight * units.event, np.zeros(len(units.weight))])[order]
    return _EntryExitMarks(
        event_time[order], edges, np.roll(after, 1), after, failing, units.copies.repeat(sizes)
    )


def _running_variances(units: _JackknifeUnits, *variances: Floats) -> list[Floats]:
    """For each `b`, the jackknife variance of the sum of the jumps through every entry.

    That is the sum over units of U², where U is a unit's influence so far and y its weight at risk.
    A jump moves every U by -by, and so the variance by b²·Σy² - 2b·ΣyU. Both sums can be updated
    from the marks alone, which avoids a table of units by times.
    """
    marks = _marks(units)
    starts = units.edges[:-1]
    edges = units.edges + np.arange(len(units.edges))
    ratio = np.insert(units.ratio, starts, 0.0)

    def by_event_time(values: Floats) -> Floats:
        return sums_by(marks.event_time, marks.copies * values, edges[-1])

    # Both sums end at 0. Running them backwards keeps their digits where few remain at risk.
    squares = -sums_to_come(by_event_time(marks.after**2 - marks.before**2), edges)
    results = []
    for variance in variances:
        b = np.insert(variance, starts, 0.0)
        through = sums_so_far(b, edges)[marks.event_time]
        own = marks.failing * (b * ratio)[marks.event_time]
        after = sums_so_far(own - marks.before * (through - np.roll(through, 1)), marks.edges)
        before = after - own
        change = by_event_time(marks.after * after - marks.before * before) - b * squares
        products = -sums_to_come(change, edges)
        steps = b * (b * squares - 2 * products) + by_event_time(own * (before + after))
        results.append(np.maximum(np.delete(sums_so_far(steps, edges), edges[:-1]), 0.0))
    return results


@dataclass(frozen=True)
class _JumpErrors:
    """The errors of summaries of curves that have no model. With `units` they are robust."""

    area_jumps: Floats  # the variances of the jumps of -log(survival)
    hazard_jumps: Floats  # and of the cumulative hazard
    units: _JackknifeUnits | None

    def area_variance(self, curves: CurveSet, tau: float, reference: int | None) -> Floats:
        """A jump takes away its share of the area that lies after it."""
        after, units = areas_after(curves, tau), self.units
        if units is None:
            variance = sums_by(curves.curve, after**2 * self.area_jumps, len(curves))
            return variance if reference is None else variance + variance[reference]
        influence = units.influence(after * self.area_jumps)
        variance = np.where(units.unmeasured(), np.nan, units.total(influence**2))
        if reference is None:
            return variance
        shared = sums_by(units.cluster, influence * (units.curve == reference))
        return variance + variance[reference] - 2 * units.total(influence * shared[units.cluster])

    def hazard_variance(self, curves: CurveSet, entries: Ints, weights: Floats) -> Floats:
        """The variance of each curve's weighted sum of the hazard's jumps at these entries."""
        units, b = self.units, weights * self.hazard_jumps[entries]
        if units is None:
            return sums_by(curves.curve[entries], weights * b, len(curves))
        influence = units.influence(sums_by(entries, b, len(curves.time)))
        return np.where(units.unmeasured(), np.nan, units.total(influence**2))
