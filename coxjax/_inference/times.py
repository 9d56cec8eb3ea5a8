"""Times that users ask about, and comparing any times by the fit's rule for ties."""

import numpy as np

from coxjax._design.sample import Sample
from coxjax._engine.times import order_times
from coxjax._options import as_finite
from coxjax._typing import Bools, Floats, Ints


def flat_times(given: object, *, may_be_empty: bool = False) -> Floats:
    """The option `times`: one finite number or a list of them."""
    times = np.atleast_1d(as_finite("times", given))
    if times.ndim != 1 or not (len(times) or may_be_empty):
        raise ValueError(f"times must be one time or a list of them, not of shape {times.shape}.")
    return times


def stops_and_starts(sample: Sample) -> Floats:
    """Every stop time and then any start times: ties are found among them all."""
    return sample.stop if sample.start is None else np.concatenate([sample.stop, sample.start])


def tied(times: Floats) -> Floats:
    """A copy in which times that differ only by rounding are equal."""
    order, result = order_times(times), np.empty(len(times))
    result[order.row] = order.time
    return result


def ranked(times: Floats) -> tuple[Floats, Ints]:
    """The distinct times, rising, and the place of each given time among them."""
    order = order_times(times)
    falling = np.cumsum(order.new_time)
    rank = np.empty(len(times), np.int64)
    rank[order.row] = falling[-1] - falling
    return order.time[order.new_time][::-1], rank


def brought_near(times: Floats, first: float, last: float) -> Floats:
    """The times, with those far outside the data's range moved to just outside it.

    The rule for ties widens with the range of the times, which a remote one must not stretch.
    """
    margin = 1e-6 * (last - first) + 1e-13 * max(abs(first), abs(last)) or 1.0
    return np.clip(times, first - margin, last + margin)


def is_after(times: Floats, end: Floats | float) -> Bools:
    """Which times are past an end of follow-up by more than rounding."""
    return np.asarray(times > end + 1e-10 * np.abs(end))
