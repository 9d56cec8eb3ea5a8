"""The weights with which subjects stay in Fine and Gray's risk sets after a competing event.

A subject whose competing event came at s counts at a later time t with the chance of still being
observed then, P(t)/P(s). P is the product, over the times before t, of the number at risk just
after each over the number that had no event at it. Without delayed entry that is the Kaplan-Meier
curve of censoring; with it, it is that curve times the product-limit curve of entry times.
"""

from typing import NamedTuple

import numpy as np

from coxjax._design.sample import Sample
from coxjax._engine.counts import ordered_ranges, weight_at_risk
from coxjax._engine.times import Ordering
from coxjax._errors import DataError, rows_named
from coxjax._typing import Bools, Floats, Ints


class StayingRows(NamedTuple):
    """The rows that stay on. One counts with its `weight` times each event time's `factor`."""

    row: Ints  # of the sample: a competing event that an event of the cause follows in its stratum
    event_time: Ints  # the first after the row's own time
    weight: Floats  # its case weight over P(s)
    factor: Floats  # by event time: P(t), which is scaled to 1 at each stratum's latest event


def staying_rows(sample: Sample, competing: Bools, order: Ordering) -> StayingRows:
    """Estimate P within each stratum, counting frequencies but not sampling weights."""
    ranges = ordered_ranges(order, len(sample.stop))
    size, entry, exit = len(ranges.time), ranges.entry, ranges.exit
    # From here on times run from late to early, as the event times do.
    entered = entry if sample.start is None else entry - 1
    after = weight_at_risk(entered, exit, sample.frequencies, size)[::-1]
    censored = ~(sample.event | competing)
    stayed = weight_at_risk(entry, exit + censored, sample.frequencies, size)[::-1]
    stratum = ranges.group[-1] - ranges.group[::-1]
    sound = (after > 0) & (stayed > 0)
    log_factor = np.log(np.divide(after, stayed, out=np.ones(size), where=sound))
    fall = np.cumsum(log_factor)  # minus log P, but for a constant in each stratum

    has_event = np.zeros(size, bool)
    has_event[size - 1 - exit[sample.event]] = True
    with_event = np.flatnonzero(has_event)
    row = order.row[order.row < len(exit)]
    row = row[competing.take(row)]
    time = size - 1 - exit.take(row)
    event_time = (np.cumsum(has_event) - has_event).take(time) - 1
    followed = (event_time >= 0) & (stratum[with_event[event_time]] == stratum[time])
    row, time, event_time = row[followed], time[followed], event_time[followed]

    if sample.start is not None and len(row):
        last_event = with_event[np.searchsorted(stratum[with_event], stratum[time])]
        breaks = np.cumsum(~sound)
        _refuse_gaps(sample, row[breaks[time] > breaks[last_event]])
    level = fall[with_event[np.searchsorted(stratum[with_event], stratum[with_event])]]
    weight = np.exp(fall[time] - level[event_time]) * sample.case_weights[row]
    return StayingRows(row, event_time, weight, np.exp(level - fall[with_event]))


def _refuse_gaps(sample: Sample, rows: Ints) -> None:
    if len(rows):
        flagged = np.zeros(len(sample.stop), bool)
        flagged[rows] = True
        raise DataError(
            f"At or after the competing event in {rows_named(sample.index, flagged)}, nobody is "
            "left under observation until others enter, so the weight of staying in the risk set "
            "is undefined. Begin the analysis at a later time, or merge small strata."
        )
