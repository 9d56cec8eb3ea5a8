"""Follow-up on a common scale of ranks, and the chances of staying alive and under observation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coxjax._curves.running import accumulate_runs
from coxjax._design import Sample
from coxjax._engine.counts import tally
from coxjax._inference.times import as_recorded, brought_near, ranked
from coxjax._typing import Floats, Ints


def time_ranks(observed: list[Floats], asked: Floats) -> list[Ints]:
    """Rising ranks for each array of observed times and then for those asked about.

    Times that differ only by rounding share a rank, by the rule of the fits.
    """
    first, last = float(min(map(np.min, observed))), float(max(map(np.max, observed)))
    asked = as_recorded(asked, *observed)
    ranks = ranked(np.concatenate([*observed, brought_near(asked, first, last)]))[1]
    return np.split(ranks, np.cumsum([len(times) for times in observed]))


def masses(sample: Sample) -> tuple[Floats, float]:
    """Weight times frequency, in a unit that keeps products of them in range; and that unit."""
    mass: Floats = np.ones(len(sample.stop))
    unit = 1.0
    if sample.weights is not None:
        unit = 2.0 ** (int(np.frexp(sample.weights.max())[1]) - 1)
        mass = sample.weights / unit
    return mass if sample.frequencies is None else mass * sample.frequencies, unit


class Staying(NamedTuple):
    """Kaplan-Meier estimates at each distinct time, by stratum and then from early to late."""

    rank: Floats  # of the time
    alive: Floats  # S(t)
    observed: Floats  # G(t), the chance of not being censored by t
    observed_before: Floats  # G(t-)
    exit: Ints  # where each row ends

    def at(self, values: Floats, ranks: Ints) -> Floats:
        """A curve of a single stratum, as a step function of the rank of the time."""
        return np.append(1.0, values)[np.searchsorted(self.rank, ranks, side="right")]


def staying(sample: Sample, rank: Ints) -> Staying:
    """Events come before the censorings that they tie with, so they are not at risk of them."""
    codes = None if sample.strata is None else sample.strata.codes
    counts = tally(replace(sample, stop=rank.astype(np.float64)), codes)
    at_risk, events, censored = counts.weighted
    later = at_risk - (events + censored)
    kept = np.divide(later, later + censored, out=np.ones(len(later)), where=censored > 0)
    alive = accumulate_runs(np.multiply, (later + censored) / at_risk, counts.ranges.bounds)
    observed = accumulate_runs(np.multiply, kept, counts.ranges.bounds)
    before = np.roll(observed, 1)
    before[counts.ranges.bounds[:-1]] = 1.0
    return Staying(counts.ranges.time, alive, observed, before, counts.ranges.exit)
