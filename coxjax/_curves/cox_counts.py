"""The numbers at risk, of events and of censorings that go with a Cox fit's curves."""

from typing import NamedTuple

import numpy as np

from coxjax._curves.cox_baseline import stratum_codes
from coxjax._curves.cox_layout import Grid
from coxjax._engine.counts import Counts, NumberAtRisk, tally
from coxjax._inference.fitted import Fitted
from coxjax._inference.hazard import entries_through, fitted_range
from coxjax._inference.passes import FollowUp
from coxjax._typing import Bools, Floats, Ints


class Observed(NamedTuple):
    """A position for each distinct stop time of each stratum, by stratum and rising time."""

    stratum: Ints
    time: Floats
    weighted: Counts
    has_event: Bools
    at_risk: NumberAtRisk  # a pool for each stratum
    rows: Floats  # by stratum, counting frequencies


def observed(model: Fitted) -> Observed:
    """From the fitted rows, or from what a model without them keeps."""
    if (seen := model.passes.follow_up()) is not None:
        stops = seen.events + seen.censored > 0
        edges = np.searchsorted(seen.stratum, np.arange(len(seen.rows) + 1))
        own = Counts(seen.at_risk[stops], seen.events[stops], seen.censored[stops])
        risk = NumberAtRisk(edges, seen.time, seen.at_risk)
        return Observed(seen.stratum[stops], seen.time[stops], own, own.events > 0, risk, seen.rows)
    sample, strata = model.sample, stratum_codes(model)
    pools = None if sample.strata is None else strata
    counts = tally(sample, pools)
    risk = counts.number_at_risk(sample)
    rows = np.bincount(strata, sample.frequencies).astype(np.float64)
    has_event = counts.counted.events > 0
    return Observed(counts.ranges.group, counts.ranges.time, counts.weighted, has_event, risk, rows)


def follow_up(model: Fitted) -> FollowUp:
    """The record from which `observed` gives the same counts without the rows."""
    if (kept := model.passes.follow_up()) is not None:
        return kept
    seen = observed(model)
    risk = seen.at_risk
    grid = Grid(np.repeat(np.arange(len(seen.rows)), np.diff(risk.edges)), risk.time)
    stops = entries_through(grid, fitted_range(model), seen.stratum, seen.time) - 1
    counts = np.zeros((3, len(risk.time)))
    counts[0] = risk.weight
    counts[:, stops] = seen.weighted
    return FollowUp(grid.stratum, grid.time, counts[0], counts[1], counts[2], seen.rows)
