"""Follow-up on a common scale of ranks, and the chances of staying alive and under observation."""

from typing import NamedTuple

import numpy as np

from coxjax._accuracy.pairs import bounds, running
from coxjax._design import Sample
from coxjax._engine.times import order_times
from coxjax._typing import Bools, Floats, Ints


def time_ranks(observed: list[Floats], asked: Floats) -> list[Ints]:
    """Rising ranks for each array of observed times and then for those asked about.

    Times that differ only by rounding share a rank, by the rule of the fits.
    """
    first, last = min(map(np.min, observed)), max(map(np.max, observed))
    # The rule widens with the range of the times, which a remote `asked` must not stretch.
    margin = 1e-6 * (last - first) + 1e-9 * min(max(abs(first), abs(last)), 1e9) or 1.0
    order = order_times(np.concatenate([*observed, np.clip(asked, first - margin, last + margin)]))
    falling = np.cumsum(order.new_time)
    ranks = np.empty_like(falling)
    ranks[order.row] = falling[-1] - falling
    return np.split(ranks, np.cumsum([len(times) for times in observed]))


def masses(sample: Sample) -> tuple[Floats, float]:
    """Weight times frequency, in a unit that keeps products of them in range; and that unit."""
    mass, unit = np.ones(len(sample.stop)), 1.0
    if sample.weights is not None:
        unit = 2.0 ** (int(np.frexp(sample.weights.max())[1]) - 1)
        mass = sample.weights / unit
    return mass if sample.frequencies is None else mass * sample.frequencies, unit


class Staying(NamedTuple):
    """Kaplan-Meier estimates, one value for each slot."""

    alive: Floats  # S(t)
    observed: Floats  # G(t), the chance of not being censored by t
    observed_before: Floats  # G(t-)


def staying(slot: Ints, event: Bools, mass: Floats, new_stratum: Bools) -> Staying:
    """Slots are rising times within strata, and `new_stratum` marks the first slot of each.

    Events come before the censorings that they tie with, so they are not at risk of them.
    """
    size = len(new_stratum)
    dying = np.bincount(slot, mass * event, size)
    censored = np.bincount(slot, mass * ~event, size)
    lo, hi = bounds(new_stratum)
    remaining = running((dying + censored)[::-1])[::-1]
    later = remaining[1:] - remaining[hi]
    alive, _ = _product_limit(dying, later + censored, lo)
    return Staying(alive, *_product_limit(censored, later, lo))


def _product_limit(leaving: Floats, left: Floats, first: Ints) -> tuple[Floats, Floats]:
    """The product of left / (left + leaving) from slot `first`, through and before each slot."""
    emptied = (leaving > 0) & (left <= 0)
    logs = running(np.log1p(np.divide(leaving, left, out=np.zeros(len(left)), where=left > 0)))
    ended = running(emptied.astype(np.float64))
    through = np.exp(logs[first] - logs[1:]) * (ended[1:] == ended[first])
    return through, np.exp(logs[first] - logs[:-1]) * (ended[:-1] == ended[first])
