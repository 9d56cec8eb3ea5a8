"""Regression for competing risks and states: a Cox model of each transition, or Fine-Gray."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax._analyses.curves import cox_baseline
from coxjax._analyses.states.predict import predicted
from coxjax._analyses.states.response import Reading, for_cause, state_design
from coxjax._analyses.states.stacking import Stacking, read_transitions, stacked
from coxjax._design import Design, Groups
from coxjax._display import Cells, Printable, Printout, size_line
from coxjax._engine.devices import DeviceOption, Resident, as_placement, placed
from coxjax._fitted.capabilities import Feature, present
from coxjax._fitted.options import Options, uses_sandwich
from coxjax._fitted.record import Fitted
from coxjax._formulas.evaluate import Functions
from coxjax._interface.fit import CoxFit
from coxjax._interface.fitting import fit_design
from coxjax._interface.members.checks import Proportional, Resampling
from coxjax._interface.members.estimates import Estimates, Frailties, Penalties
from coxjax._interface.members.saving import Saving
from coxjax._interface.printout import cluster_lines, penalty_lines, printout
from coxjax._interface.states import StateCurves
from coxjax._reports.saving.container import Fields
from coxjax._reports.saving.states import read_states, write_states

Named = str | Sequence[str]  # transitions


@dataclass(frozen=True, eq=False, repr=False)
class MultiStateFit(
    Estimates, Penalties, Frailties, Proportional, Resampling, Saving, Printable, Resident
):
    """Cox models of the transitions between states, from `coxph_states`. Print it for a summary.

    Coefficients, tests, limits, penalties and frailties are as in a `CoxFit`. Resampling draws
    the clusters, or else the subjects of `id`, or else the input rows, with all their transitions.
    """

    _model: Fitted
    _stack: Stacking
    _KIND = "multi-state"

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

    def _saved(self, curves: bool) -> dict[str, Any]:
        return write_states(self._model, self._stack, curves)

    @classmethod
    def _restored(cls, fields: Fields, functions: Functions) -> Self:
        return cls(*read_states(fields, functions))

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
        table = Cells(
            ["Transition", "rows at risk", "events"],
            [[label, f"{rows:,}", f"{events:,}"] for label, rows, events in counts],
        )
        _, *estimates = printout(model).blocks  # its description would count the stacked rows
        return Printout("Multi-state Cox model", [lines, table, *estimates])


def coxph_states(
    formula: str,
    data: object,
    *,
    censored: object = "censor",
    id: str | ArrayLike | None = None,
    initial: str | ArrayLike | None = None,
    shared: str | Sequence[str] | Mapping[str, Named | Sequence[Named]] | None = None,
    only: Mapping[str, Named] | None = None,
    shared_baseline: Named | Sequence[Named] | None = None,
    ties: str = "efron",
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    robust: bool | None = None,
    init: ArrayLike | Mapping[str, float] | None = None,
    max_iter: int = 100,
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    device: DeviceOption = None,
    progress: bool | None = None,
    subset: str | ArrayLike | None = None,
    penalty: Callable[..., Any] | None = None,
    firth: bool = False,
) -> MultiStateFit:
    """Fit a Cox model to every transition that the data show, on one running clock.

    By default each transition has its own baseline hazard and its own coefficients. A transition
    is named `"from -> to"`, where `*` stands for any state. A group of them is a name or a list of
    names, and several groups are a list of lists. The options from `ties` on are those of `coxph`.

    A `ridge()` or `pspline()` penalises each copy of its coefficients apart, with a θ of its own.
    A `frailty()` gives each group one effect, on all the transitions.

    Args:
        formula: `"Surv(time, state) ~ ..."` or `"Surv(start, stop, state) ~ ..."`, where `state`
            is the state that a row moves to at its end.
        data: A pandas or polars frame, an Arrow table or a dict of columns.
        censored: The value of `state` for a row that ends without a move.
        id: The subject of each row. It links rows into paths, and makes the variance robust.
        initial: The state in which each subject starts, if not all start in `"initial"`.
        shared: Terms that have one effect on all transitions, or a dict from a term to the groups
            of transitions within which it has one effect.
        only: A dict from a term to the only transitions that it acts on. A row in which the
            term is missing stays in the other transitions.
        shared_baseline: Groups of transitions whose baseline hazards are proportional. Each but
            the first of a group gets a coefficient: its log hazard ratio against the first.

    Raises:
        DataError: The data cannot be fitted as given, as when a subject's rows overlap.
        FormulaError: The formula cannot be read, or names an unknown column.
        ValueError: An option is bad, or names an unknown term or transition.

    Example:
        >>> import numpy as np
        >>> import coxjax as cj
        >>> d = cj.datasets.load("mgus2")
        >>> d["state"] = np.select([d["pstat"] == 1, d["death"] == 1], ["pcm", "death"], "censor")
        >>> cj.coxph_states("Surv(ptime, state) ~ age", d).coef.round(3).to_dict()
        {'age (initial -> death)': 0.062, 'age (initial -> pcm)': 0.013}
    """
    options = Options.checked(
        ties=ties,
        robust=robust,
        max_iter=max_iter,
        progress=progress,
        penalty=penalty,
        firth=firth,
        exact=True,
    )
    placement = as_placement(device)
    reading = Reading(censored, id, initial, weights, frequencies, cluster, missing, functions)
    design, rows, opened = read_transitions(formula, reading.table(data, subset), reading, only)
    sample, options = design.sample, _with_variance(options, design, reading)
    counted = frequencies is not None and not reading.names_cluster(design.recipe.plan)
    if options.robust:
        if counted:
            raise ValueError(
                "A multi-state model with frequencies has no robust variance by subject. Pass "
                "robust=False, or repeat the rows and give each copy an id of its own."
            )
        if sample.cluster is None:  # a row's transitions are not independent of each other
            units = Groups("rows", np.arange(len(sample.stop)), sample.index)
            design = replace(design, sample=replace(sample, cluster=units))
    design, stack = stacked(design, rows, opened, shared, only, shared_baseline)
    declared = present(
        {Feature.MULTI_STATE: True, Feature.COUNTED_SUBJECTS: counted and id is not None}
    )
    with placed(placement):
        model = fit_design(design, options, init, declared=declared)
    return MultiStateFit(model, stack)


def _with_variance(options: Options, design: Design, reading: Reading) -> Options:
    """The options with `robust` settled. Beside a frailty, an `id` only links a subject's rows."""
    sample = design.sample
    if sample.frailties and not reading.names_cluster(design.recipe.plan):
        sample = replace(sample, cluster=None)
    return replace(options, robust=uses_sandwich(options.robust, sample))


@dataclass(frozen=True, eq=False, repr=False)
class FineGrayFit(CoxFit):
    """A `CoxFit` of the subdistribution hazard. Its "survival" is 1 − the cumulative incidence."""

    _KIND = "fine-gray"
    _LIKELIHOODS = ("subdistribution",)

    def cumulative_incidence(
        self,
        newdata: object = None,
        times: ArrayLike | None = None,
        *,
        conf_type: str = "log-log",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The chance of having had the event: `curve, time, incidence, se, lower, upper`.

        There is a curve for each row of `newdata`. The errors take the censoring weights as known.

        Args:
            newdata: The rows. A model with no covariates or offset needs none.
            times: When to read the curves; by default, at every time in the row's stratum.
            conf_type, level: The scale and level of the limits of 1 − incidence, as in `survfit`.
        """
        curves = self.survfit(newdata, conf_type=conf_type, level=level)
        table = curves.table if times is None else curves.at(times)
        return table[["curve", "time"]].assign(
            incidence=1 - table["survival"],
            se=table["se"],
            lower=1 - table["upper"],
            upper=1 - table["lower"],
        )


def finegray(
    formula: str,
    data: object,
    *,
    cause: object,
    censored: object = "censor",
    id: str | ArrayLike | None = None,
    ties: str = "efron",
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    init: ArrayLike | Mapping[str, float] | None = None,
    max_iter: int = 100,
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    device: DeviceOption = None,
    progress: bool | None = None,
    subset: str | ArrayLike | None = None,
    penalty: Callable[..., Any] | None = None,
    firth: bool = False,
    robust: bool | None = None,
) -> FineGrayFit:
    """Fit Fine and Gray's proportional subdistribution hazards, with robust standard errors.

    The result is that of R's `finegray` followed by `coxph` clustered by subject, but no row is
    expanded. Options that are not described here are those of `coxph`.

    Args:
        formula: `"Surv(time, state) ~ ..."` or `"Surv(start, stop, state) ~ ..."`. Each stratum
            of `strata()` has its own baseline and its own censoring curve.
        cause: The value of `state` whose incidence is modelled. The other states compete.
        censored: The value that stands for no event, or None if there is none.
        id: The subject of each row, if subjects have several: a column name or one value per row.
        ties: `"efron"` or `"breslow"`.
        weights: Sampling weights. As in R, the censoring curve ignores them.
        cluster: The independent units, if they are larger than subjects.
        robust: Whether to use the sandwich variance; by default yes, unless there is a
            `frailty()`, which has none.

    Raises:
        DataError: `cause` never occurs, or a subject's follow-up has a gap or goes on after its
            first event.

    Example:
        >>> import coxjax as cj
        >>> d = cj.datasets.load("mgus2").head(250)
        >>> d["state"] = d["death"].map({0: "censor", 1: "death"}).mask(d["pstat"] == 1, "pcm")
        >>> cj.finegray("Surv(ptime, state) ~ age", d, cause="pcm").coef.round(2).to_dict()
        {'age': -0.04}
    """
    options = Options.checked(
        ties=ties, robust=robust, max_iter=max_iter, progress=progress, penalty=penalty, firth=firth
    )
    placement = as_placement(device)
    reading = Reading(censored, id, None, weights, frequencies, cluster, missing, functions)
    design, rows = state_design(formula, reading.table(data, subset), reading)
    if options.robust is None and not design.sample.frailties:
        options = replace(options, robust=True)
    options = _with_variance(options, design, reading)
    design = for_cause(design, rows, cause, bool(options.robust))
    with placed(placement):
        return FineGrayFit(fit_design(design, options, init))
