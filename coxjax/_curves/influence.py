"""Variances of weighted sums of a curve's jumps: model-based, or by the infinitesimal jackknife.

With Y at risk and d events, each estimator's jump h depends on d/Y alone, and its model-based
variance is b = -dh/dY. So a row's influence on the jump is its weight times -b if it is at risk,
plus its weight times a = bY/d if it has the event.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coxjax._curves.record import CurveSet
from coxjax._curves.running import order_by, sums_by, sums_so_far, sums_to_come
from coxjax._curves.summaries import areas_after
from coxjax._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Units:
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


class _Marks(NamedTuple):
    """The entries and exits of rows, unit by unit and in order of time."""

    slot: Ints  # a mark follows the jump at its slot; each curve has a slot before its entries
    edges: Ints  # of the units
    before: Floats  # the unit's weight at risk on either side of the mark
    after: Floats
    failing: Floats  # the weight that has its event at the mark
    copies: Floats


def _marks(units: Units) -> _Marks:
    shift = units.curve[units.unit]
    slot = np.concatenate([units.exit + shift + 1, units.entry + shift])
    unit = np.tile(units.unit, 2)
    order = order_by(unit, slot)
    sizes = np.bincount(unit)
    edges = np.append(0, np.cumsum(sizes))
    change = np.concatenate([-units.weight, units.weight])[order]
    after = sums_so_far(change, edges)
    after[np.cumsum(np.where(change > 0, 1, -1)) == 0] = 0.0  # no row is left, so no residue either
    failing = np.concatenate([units.weight * units.event, np.zeros(len(units.weight))])[order]
    return _Marks(slot[order], edges, np.roll(after, 1), after, failing, units.copies.repeat(sizes))


def running_variances(units: Units, *variances: Floats) -> list[Floats]:
    """For each `b`, the jackknife variance of the sum of the jumps through every entry.

    That is the sum over units of U², where U is a unit's influence so far and y its weight at risk.
    A jump moves every U by -by, and so the variance by b²·Σy² - 2b·ΣyU. Both sums can be updated
    from the marks alone, which avoids a table of units by times.
    """
    marks = _marks(units)
    starts = units.edges[:-1]
    edges = units.edges + np.arange(len(units.edges))
    ratio = np.insert(units.ratio, starts, 0.0)

    def by_slot(values: Floats) -> Floats:
        return sums_by(marks.slot, marks.copies * values, edges[-1])

    # Both sums end at 0. Running them backwards keeps their digits where few remain at risk.
    squares = -sums_to_come(by_slot(marks.after**2 - marks.before**2), edges)
    results = []
    for variance in variances:
        b = np.insert(variance, starts, 0.0)
        through = sums_so_far(b, edges)[marks.slot]
        own = marks.failing * (b * ratio)[marks.slot]
        after = sums_so_far(own - marks.before * (through - np.roll(through, 1)), marks.edges)
        before = after - own
        change = by_slot(marks.after * after - marks.before * before) - b * squares
        products = -sums_to_come(change, edges)
        steps = b * (b * squares - 2 * products) + by_slot(own * (before + after))
        results.append(np.maximum(np.delete(sums_so_far(steps, edges), edges[:-1]), 0.0))
    return results


@dataclass(frozen=True)
class JumpErrors:
    """The errors of summaries of curves that have no model. With `units` they are robust."""

    area_jumps: Floats  # the variances of the jumps of -log(survival)
    hazard_jumps: Floats  # and of the cumulative hazard
    units: Units | None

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
