"""Merging identical rows, so that heavily tied data need no long sort."""

from dataclasses import replace

import numpy as np
import pandas as pd

from coxjax._design import Sample
from coxjax._design.matrix import TermMatrix
from coxjax._typing import Ints

_PROBE = 20_000


def merged_rows(sample: Sample, codes: Ints | None) -> tuple[Sample, Ints | None]:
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
