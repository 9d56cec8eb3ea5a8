"""One Aalen-Johansen curve: its transition matrices and the probabilities that follow."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coxjax._curves.running import sums_by
from coxjax._engine.counts import range_among, weight_at_risk
from coxjax._states.scans import recurrence
from coxjax._typing import Bools, Floats, Ints


class Stays(NamedTuple):
    """Rows of follow-up, with tied times made equal."""

    start: Floats
    stop: Floats
    state: Ints
    to: Ints  # equal to `state` if the row ends without a move
    weight: Floats  # of one copy
    copies: Floats  # how many independent units the row stands for; 1 within a cluster
    unit: Ints  # rows with the same code are dependent
    enters: Bools  # it does not carry on from an earlier row of the curve

    def take(self, rows: Ints) -> "Stays":
        return Stays._make(column[rows] for column in self)


@dataclass(frozen=True)
class Chain:
    """A step for each time at which a row moves. Place s is the stretch after s steps.

    Row i is at risk in the steps `entry[i]:exit[i]`. Only the `sources` are ever left.
    """

    stays: Stays
    size: int  # the number of states

    @cached_property
    def moves(self) -> Bools:
        return np.asarray(self.stays.to != self.stays.state)

    @cached_property
    def time(self) -> Floats:
        return np.unique(self.stays.stop[self.moves])

    @cached_property
    def sources(self) -> Ints:
        return np.unique(self.stays.state[self.moves])

    @cached_property
    def _range(self) -> tuple[Ints, Ints]:
        return range_among(self.time, self.stays.start, self.stays.stop)

    @property
    def entry(self) -> Ints:
        return self._range[0]

    @property
    def exit(self) -> Ints:
        return self._range[1]

    @cached_property
    def founders(self) -> Ints:
        """The rows whose states give the starting probabilities.

        They are all who enter, if they enter together, and else those at risk at the first step.
        """
        start = self.stays.start
        first = start == start.min()
        if len(self.time) and (self.stays.enters & ~first).any():
            first = (self.entry == 0) & (self.exit > 0)
        return np.flatnonzero(first)

    @cached_property
    def founding(self) -> Floats:
        """The founders' weight in each state."""
        rows = self.stays.take(self.founders)
        return sums_by(rows.state, rows.weight * rows.copies, self.size)

    @cached_property
    def flows(self) -> Floats:
        """(steps, sources, states): the weight at risk, by the state that it is in afterwards."""
        stays, steps, size = self.stays, len(self.time), self.size
        weight, flows = stays.weight * stays.copies, np.empty((steps, len(self.sources), size))
        for j, source in enumerate(self.sources):
            rows = np.flatnonzero(stays.state == source)
            moved = rows[self.moves[rows]]
            cells = (self.exit[moved] - 1) * size + stays.to[moved]
            flows[:, j] = sums_by(cells, weight[moved], steps * size).reshape(steps, size)
            last = self.exit[rows] - self.moves[rows]
            flows[:, j, source] = weight_at_risk(self.entry[rows], last, weight[rows], steps)
        return flows

    @cached_property
    def per_risk(self) -> Floats:
        """(steps, sources): one over the weight at risk, or 0 where there is none."""
        risk = self.flows.sum(axis=2)
        return np.asarray(np.divide(1, risk, out=np.zeros(risk.shape), where=risk > 0))

    @cached_property
    def matrices(self) -> Floats:
        """(steps, states, states): the transition probabilities. An unobserved state keeps all."""
        matrices = np.tile(np.eye(self.size), (len(self.time), 1, 1))
        risk = self.flows.sum(axis=2, keepdims=True)
        matrices[:, self.sources] = np.divide(
            self.flows, risk, out=matrices[:, self.sources], where=risk > 0
        )
        return matrices

    @cached_property
    def probability(self) -> Floats:
        """(places, states)."""
        first = self.founding[None] / self.founding.sum()
        nothing = np.zeros((len(self.time), 1, self.size))
        values = np.vstack([first, recurrence(first, self.matrices, nothing)[:, 0]])
        return np.asarray(values / values.sum(axis=1, keepdims=True))

    @cached_property
    def share(self) -> Floats:
        """(steps, sources): the probability that one unit of weight at risk carries."""
        return np.asarray(self.probability[:-1, self.sources] * self.per_risk)

    def emptied(self) -> Ints:
        """The steps at which a state loses all its probability, though others enter it later."""
        stays, latest = self.stays, np.zeros(self.size, np.int64)
        late = stays.enters & (self.exit > self.entry)
        np.maximum.at(latest, stays.state[late], self.entry[late])
        left = self.matrices[:, self.sources, self.sources]
        early = np.arange(len(self.time))[:, None] < latest[self.sources]
        return np.flatnonzero((early & (left == 0) & (self.share > 0)).any(axis=1))
