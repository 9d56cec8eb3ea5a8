"""The result of a multi-state Cox fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxjax._curves import cox_baseline
from coxjax._display import Printable, Printout, Table, size_line
from coxjax._engine.devices import Resident
from coxjax._inference.fitted import Fitted
from coxjax._interface.members.checks import Proportional
from coxjax._interface.members.estimates import Estimates, Frailties, Penalties
from coxjax._interface.members.saving import Saving
from coxjax._interface.printout import cluster_lines, penalty_lines, printout
from coxjax._interface.states import StateCurves
from coxjax._saving.states import write_states
from coxjax._states.cox import Stack
from coxjax._states.predict import predicted


@dataclass(frozen=True, eq=False, repr=False)
class MultiStateFit(Estimates, Penalties, Frailties, Proportional, Saving, Printable, Resident):
    """Cox models of the transitions between states, from `coxph_states`. Print it for a summary.

    Coefficients, tests, limits, penalties and frailties are as in a `CoxFit`.
    """

    _model: Fitted
    _stack: Stack

    @property
    def n(self) -> int:
        """The number of input rows used, counting frequencies and leaving out weights of zero."""
        return self._stack.cohort.n

    @property
    def transitions(self) -> pd.DataFrame:
        """A row per transition, by name: `from`, `to`, the `rows` at risk, and the `events`."""
        stack = self._stack
        moves, states = stack.layout.transitions, stack.states
        columns = {"from": states[moves.origin], "to": states[moves.target]}
        counts = {"rows": stack.at_risk, "events": stack.events}
        return pd.DataFrame(columns | counts, pd.Index(moves.labels, name="transition"), copy=True)

    def baseline_hazard(self) -> pd.DataFrame:
        """The cumulative hazards with every column and the offset at zero: `curve, time, cumhaz`.

        There is a curve for each transition in each stratum. A shared baseline is named after all
        its transitions, and is the hazard of the first.
        """
        table = cox_baseline.table(self._model)
        return table.assign(curve=table["curve"].str.removeprefix("transition="))

    def state_probabilities(
        self,
        newdata: object = None,
        *,
        state: object = None,
        given: float | None = None,
        estimator: str | None = None,
        conf_type: str = "log",
        level: float = 0.95,
    ) -> StateCurves:
        """The probability of being in each state over time, for each row of `newdata`.

        A row's covariates hold throughout, and the future depends on the past only through the
        present state. The errors include those of the baseline hazards, and of the coefficients
        from `cov`. An incomplete row gives NaN. A row has the frailty of its group, or else 1.

        Args:
            newdata: The rows. A model with no covariates, strata or offset needs none.
            state: The state to start in; by default, the one in which everybody starts. If they
                differ, it is `"initial"`, or else the only state that is left but never entered.
            given: The time at which the subject is in `state`; by default, before any event.
            estimator: Of the hazards: `"breslow"` or `"efron"`. By default it follows `ties`.
            conf_type: The scale of the limits: `"plain"`, `"log"`, `"log-log"` or `"logit"`.
            level: Their confidence level.
        """
        options = state, given, estimator, conf_type, level
        newdata = self._model.recipe.rows(newdata)
        return StateCurves(predicted(self._model, self._stack, newdata, *options))

    def _saved(self, curves: bool) -> tuple[str, dict[str, Any]]:
        return "multi-state", write_states(self._model, self._stack, curves)

    def _printout(self) -> Printout:
        model, stack = self._model, self._stack
        sample, cohort, plan = model.sample, stack.cohort, stack.layout
        subjects = "" if cohort.subjects is None else f", subjects = {cohort.subjects:,}"
        size = size_line(self.n, self.n_events, sample.n_dropped, more=subjects)
        lines = [" ".join(str(model.recipe.formula).split()), size]
        if cohort.strata_name is not None:
            lines.append(f"Strata: {len(cohort.last):,} ({cohort.strata_name})")
        lines.append(f"Ties: {model.ties.capitalize()}")
        lines += penalty_lines(model)
        if sample.weights is not None:
            lines.append("Rows are weighted.")
        lines += cluster_lines(model.sample.cluster, model.sandwich is not None)
        for code in np.flatnonzero(np.bincount(plan.baseline) > 1):
            lines.append(f"Shared baseline: {plan.sharing(int(code))}")
        lines += sample.notes
        counts = zip(plan.transitions.labels, stack.at_risk, stack.events, strict=True)
        table = Table(
            ["Transition", "rows at risk", "events"],
            [[label, f"{rows:,}", f"{events:,}"] for label, rows, events in counts],
        )
        _, *estimates = printout(model).blocks  # its description would count the stacked rows
        return Printout("Multi-state Cox model", [lines, table, *estimates])
