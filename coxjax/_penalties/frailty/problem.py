"""A sample's frailty terms: their dials, and the fit at any setting of them."""

from collections.abc import Sequence

import numpy as np

from coxjax._design.sample import Frailty
from coxjax._engine.effects import GroupEffects
from coxjax._engine.fitting import Estimate
from coxjax._engine.newton import Metric, OnStep
from coxjax._engine.objective import Objective, Penalty
from coxjax._penalties.frailty.inverse import sparse_term
from coxjax._penalties.frailty.solution import Solution
from coxjax._penalties.frailty.solver import ConjugateSteps, FrailtyPenalty
from coxjax._penalties.tuning import Dial
from coxjax._typing import Floats

_START, _HIGHEST = 0.5, 1e3


class Problem:
    """`start` gives the first coefficients, and says which are infinite."""

    def __init__(
        self, frailties: Sequence[Frailty], objective: Objective, start: Estimate, metric: Metric
    ) -> None:
        self.frailties, self._sparse = frailties, sparse_term(frailties)
        self.grouped = GroupEffects(objective, [frailty.groups for frailty in frailties])
        self._sizes = [len(frailty.groups.labels) for frailty in frailties]
        self._gamma = np.repeat(
            [frailty.distribution == "gamma" for frailty in frailties], self._sizes
        )
        self.steps = ConjugateSteps(self.grouped, start.coef, metric, start.infinite)

    def dial(self, term: int) -> Dial:
        """At its low end, θ leaves even the group with most events no effect to speak of."""
        frailty, events = self.frailties[term], self.grouped.events[self.grouped.spans[term]]
        tuning, low = frailty.tuning, 1e-4 / max(events.max(), 1)
        if tuning.method not in ("aic", "caic"):
            low = min(low, 1e-8)
        start = tuning.value if tuning.method == "fixed" and tuning.value is not None else _START
        return Dial(frailty.label, tuning, start, low, _HIGHEST, vanishes=True)

    def solve(
        self, thetas: Floats, penalty: Penalty, max_iter: int, on_step: OnStep | None = None
    ) -> Solution:
        """The fit with these variances, and this penalty on the coefficients."""
        whole = FrailtyPenalty(np.repeat(thetas, self._sizes), self._gamma, penalty)
        outcome = self.steps.solve(whole, max_iter, on_step)
        return Solution(self.frailties, self._sparse, thetas, self.steps, whole, outcome)
