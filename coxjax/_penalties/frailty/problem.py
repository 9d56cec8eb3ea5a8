"""A sample's frailty terms: their dials, and the fit at any setting of them."""

from collections.abc import Callable, Sequence

import numpy as np

from coxjax._design.sample import Frailty
from coxjax._engine.effects import EffectsLikelihood
from coxjax._engine.estimate import Estimate
from coxjax._engine.likelihood import Likelihood
from coxjax._engine.newton import Metric
from coxjax._engine.penalised import Penalty
from coxjax._penalties.frailty.inverse import sparse_term
from coxjax._penalties.frailty.solution import Solution
from coxjax._penalties.frailty.solver import Solver
from coxjax._penalties.tuning import Dial
from coxjax._typing import Floats

_START, _HIGHEST = 0.5, 1e3


class Problem:
    """`start` gives the first coefficients, and says which are infinite."""

    def __init__(
        self, frailties: Sequence[Frailty], likelihood: Likelihood, start: Estimate, metric: Metric
    ) -> None:
        self.frailties, self._sparse = frailties, sparse_term(frailties)
        self.grouped = EffectsLikelihood(likelihood, [frailty.groups for frailty in frailties])
        self._sizes = [len(frailty.groups.labels) for frailty in frailties]
        gamma = np.repeat([frailty.distribution == "gamma" for frailty in frailties], self._sizes)
        parameters = np.append(start.coef, np.zeros(self.grouped.count))
        self.solver = Solver(self.grouped, gamma, parameters, metric, start.infinite)

    def dial(self, term: int) -> Dial:
        """At its low end, θ leaves even the group with most events no effect to speak of."""
        frailty, events = self.frailties[term], self.grouped.events[self.grouped.spans[term]]
        tuning, low = frailty.tuning, 1e-4 / max(events.max(), 1)
        if tuning.method not in ("aic", "caic"):
            low = min(low, 1e-8)
        start = tuning.value if tuning.method == "fixed" and tuning.value is not None else _START
        return Dial(frailty.label, tuning, start, low, _HIGHEST, vanishes=True)

    def solve(
        self,
        thetas: Floats,
        penalty: Penalty,
        max_iter: int,
        on_step: Callable[[float], None] = lambda loglik: None,
    ) -> Solution:
        """The fit with these variances, and this penalty on the coefficients."""
        found = self.solver.solve(np.repeat(thetas, self._sizes), penalty, max_iter, on_step)
        return Solution(self.frailties, self._sparse, thetas, self.solver, *found)
