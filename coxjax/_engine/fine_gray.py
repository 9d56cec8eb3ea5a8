"""The weights with which subjects stay in Fine and Gray's risk sets after a competing event.

A subject whose competing event came at s counts at a later time t with the chance of still being
observed then, P(t)/P(s). P is the product, over the times before t, of the number at risk just
after each over the number that had no event at it. Without delayed entry that is the Kaplan-Meier
curve of censoring; with it, it is that curve times the product-limit curve of entry times.
"""

from typing import NamedTuple

import numpy as np

from coxjax._design.messages import rows_named
from coxjax._design.sample import Sample
from coxjax._engine.times import Ordering
from coxjax._errors import DataError
from coxjax._typing import Bools, Floats, Ints


class StayingRows(NamedTuple):
    """The rows that stay on. One counts at a slot with its `weight` times the slot's `factor`."""

    row: Ints  # of the sample: a competing event that an event of the cause follows in its stratum
    slot: Ints  # the first after the row's own time
    weight: Floats  # its case weight over P(s)
    factor: Floats  # by slot: P(t), which is scaled to 1 at each stratum's latest event


def staying_rows(sample: Sample, competing: Bools, order: Ordering) -> StayingRows:
    """Estimate P within each stratum, counting frequencies but not sampling weights."""
    n = len(sample.stop)
    kind = np.zeros(len(order.row), np.int8)
    kind[:n] = sample.event + 2 * competing.view(np.int8)
    kind = kind.take(order.row)
    copies: Floats = np.ones(len(kind))
    if sample.frequencies is not None:
        copies = sample.frequencies.take(order.row, mode="wrap")
    ends = np.flatnonzero(np.append(order.new_time[1:], True))

    def by_time(values: np.ndarray) -> Floats:
        return np.diff(np.cumsum(values).take(ends), prepend=0).astype(np.float64)

    # Times run from late to early. Counts are whole, so their differences are exact.
    change = by_time(copies if sample.start is None else np.where(order.row < n, copies, -copies))
    after = np.cumsum(change) - change
    stratum = np.zeros(len(ends), np.int8) if order.stratum is None else order.stratum.take(ends)
    if order.stratum is not None:
        after -= np.maximum.accumulate(after * (np.diff(stratum, prepend=-1) != 0))
    stayed = after + change - by_time(copies * (kind > 0))
    sound = (after > 0) & (stayed > 0)
    log_factor = np.log(np.divide(after, stayed, out=np.ones(len(ends)), where=sound))
    fall = np.cumsum(log_factor)  # minus log P, but for a constant in each stratum

    has_event = by_time(kind == 1) > 0
    slot_time = np.flatnonzero(has_event)
    at = np.flatnonzero(kind == 2)
    time = np.cumsum(order.new_time).take(at) - 1
    slot = (np.cumsum(has_event) - has_event).take(time) - 1
    followed = (slot >= 0) & (stratum[slot_time[slot]] == stratum[time])
    row, time, slot = order.row.take(at[followed]), time[followed], slot[followed]

    if sample.start is not None and len(row):
        last_event = slot_time[np.searchsorted(stratum[slot_time], stratum[time])]
        breaks = np.cumsum(~sound)
        _refuse_gaps(sample, row[breaks[time] > breaks[last_event]])
    level = fall[slot_time[np.searchsorted(stratum[slot_time], stratum[slot_time])]]
    weight = np.exp(fall[time] - level[slot]) * sample.case_weights[row]
    return StayingRows(row, slot, weight, np.exp(level - fall[slot_time]))


def _refuse_gaps(sample: Sample, rows: Ints) -> None:
    if len(rows):
        flagged = np.zeros(len(sample.stop), bool)
        flagged[rows] = True
        raise DataError(
            f"At or after the competing event in {rows_named(sample.index, flagged)}, nobody is "
            "left under observation until others enter, so the weight of staying in the risk set "
            "is undefined. Begin the analysis at a later time, or merge small strata."
        )
