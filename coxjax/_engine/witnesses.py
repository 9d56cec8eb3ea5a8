"""A quick proof that a replicate still determines every coefficient."""

import numpy as np

from coxjax._engine.likelihood import Likelihood
from coxjax._engine.newton import Metric
from coxjax._typing import Ints


class Witnesses:
    """Pairs of an event and a row at risk then, whose differences span the columns.

    A replicate that has lost every row of some level has no gradient in that direction, and would
    seem to converge. If the pairs that it keeps still span the columns, that has not happened.
    """

    def __init__(self, likelihood: Likelihood, metric: Metric, unit: Ints) -> None:
        """`unit` tells which count applies at each position of the stream."""
        stream, p = likelihood.stream, likelihood.width
        x, rows = likelihood.columns.x[:, :p], np.flatnonzero(stream.weight > 0)
        room = max(1024, 10 * p)
        if len(rows) > 2 * room:  # evenly spread rows, and those that are unusual
            parts = np.array_split(rows, len(rows) // 16384 + 1)
            size = np.concatenate([((x[part] @ metric.basis) ** 2).sum(1) for part in parts])
            unusual = np.argpartition(size, -room)[-room:]
            rows = np.concatenate([rows[unusual], rows[:: len(rows) // room]])
        # Each is paired with some of the first events at whose times it may be at risk.
        events = np.flatnonzero(stream.event)
        nearest = np.searchsorted(stream.slot[events], stream.slot[rows])
        partners = events.take(nearest + np.array([0, 1, 2, 4])[:, None], mode="clip").ravel()
        rows = np.tile(rows, 4)
        slot = stream.slot[partners]
        restarts = np.cumsum(stream.restart)  # a stratum's risk set may empty and fill again
        at_risk = restarts[slot] == restarts[stream.slot[rows]]
        if stream.last is not None:
            at_risk &= slot <= stream.last[stream.row[rows]]
        # Shuffled, so that the first few pairs are usually proof enough.
        pairs = np.random.default_rng(0).permutation(np.flatnonzero(at_risk & (rows != partners)))
        rows, partners = rows[pairs], partners[pairs]
        self._units = unit[rows], unit[partners]
        self._differences = (x[rows] - x[partners]) @ metric.basis

    def prove_full_rank(self, counts: np.ndarray) -> bool:
        """True proves it; False proves nothing."""
        first, second = self._units
        for size in (16 * self._differences.shape[1] + 64, len(first)):
            kept = self._differences[:size][
                (counts[first[:size]] > 0) & (counts[second[:size]] > 0)
            ]
            scatter = kept.T @ kept
            try:
                np.linalg.cholesky(scatter - 1e-10 * np.trace(scatter) * np.eye(len(scatter)))
            except np.linalg.LinAlgError:
                continue
            return True
        return False
