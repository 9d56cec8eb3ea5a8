"""Probabilities of being in each state, for competing risks and multi-state histories."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax._analyses.curves.record import CONF_TYPES
from coxjax._analyses.states import aalen
from coxjax._analyses.states.record import StateSet
from coxjax._analyses.states.response import Reading, StateRows, state_groups
from coxjax._design import Sample
from coxjax._display import Cells, Printable, Printout, counted, dropped, number
from coxjax._errors import warn
from coxjax._fitted.options import uses_sandwich
from coxjax._fitted.times import as_time, read_in_days
from coxjax._formulas.plan import read_plan
from coxjax._interface.curves import figure, read_times
from coxjax._interface.printout import cluster_lines
from coxjax._options import as_level, as_switch, check_choice
from coxjax._tables.factors import level_text
from coxjax._tables.frames import as_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRINTED_ROWS = 40


@dataclass(frozen=True, eq=False, repr=False)
class StateCurves(Printable):
    """The probability of being in each state over time, for one or more groups or covariate rows.

    Every DataFrame that it hands out is new. A model's predictions have no columns of counts.
    """

    _record: StateSet

    @property
    def states(self) -> list[Hashable]:
        """The states, in the order of the tables."""
        return self._record.states.tolist()

    @property
    def table(self) -> pd.DataFrame:
        """A row for each state, at each time at which a curve has an event or a censoring.

        The columns are `curve, time, state, n_risk, n_event, n_censor, probability, se, lower,
        upper`. `n_risk` counts those in the state just before, and `n_event` those who enter it.
        """
        return self._record.table()

    def at(self, times: ArrayLike) -> pd.DataFrame:
        """Each curve at these times, in the order given, with a row for each state.

        A curve has already moved at an event time, and keeps its last value after follow-up ends.
        """
        return self._record.values_at(read_times(self._record, times))

    def time_in_state(self, tau: float) -> pd.DataFrame:
        """The mean time spent in each state up to `tau`: `curve, state, mean, se, lower, upper`.

        A curve that ends before `tau` is carried forward, with a warning. A model's predictions
        have NaN errors.
        """
        return self._record.time_in_state(as_time("tau", tau, self._record.in_days))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "lines",
        states: Hashable | Sequence[Hashable] | None = None,
        curves: Hashable | Sequence[Hashable] | None = None,
        bands: bool | None = None,
        legend: bool | None = None,
        colors: Sequence[Any] | None = None,
    ) -> "Axes":
        """Draw the curves on `ax`, or on a new figure, and return the Axes. It needs matplotlib.

        Args:
            kind: `"lines"`, or `"stacked"` for the states of one curve piled up from the bottom.
            states: The states to draw, in order. By default lines leave out `"initial"`, and a
                stack has it on top.
            curves: The labels of the curves to draw; by default all.
            bands: Whether to shade the pointwise limits; by default, for up to four lines.
            legend: Whether to name what is drawn; by default, yes.
            colors: A matplotlib colour for each state drawn, or for each curve if there is only
                one state.
        """
        from coxjax._reports.plots.states import draw

        return draw(self._record, ax, kind, states, curves, bands, legend, colors)

    def _printout(self) -> Printout:
        record, seen, rows = self._record, self._record.observed, []
        shown = min(len(record), max(_PRINTED_ROWS // len(record.states), 1))
        for curve in range(shown):
            time, probability, se = (values[-1] for values in record.path(curve))
            lead = [str(record.labels[curve]), *([figure(seen.n[curve])] if seen else [])]
            lead.append(figure(time))
            for k, state in enumerate(record.states):
                events = [figure(seen.n_event[record.entries(curve), k].sum())] if seen else []
                values = [level_text(state), *events, number(probability[k]), number(se[k])]
                rows.append([*([""] * len(lead) if k else lead), *values])
        counts = ["n", "last time", "state", "entries"] if seen else ["last time", "state"]
        hidden = len(record) - shown
        more = [f"... and {counted(hidden, 'more curve')}."] if hidden else []
        table = Cells(["", *counts, "probability", "se"], rows)
        return Printout(record.title, [table, more, list(record.notes)])


def state_probabilities(
    formula: str,
    data: object,
    *,
    censored: Hashable = "censor",
    id: str | ArrayLike | None = None,
    initial: str | ArrayLike | None = None,
    conf_type: str = "log",
    level: float = 0.95,
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    robust: bool | None = None,
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    subset: str | ArrayLike | None = None,
) -> StateCurves:
    """Estimate the probability of being in each state, by the Aalen-Johansen method.

    With competing risks, these are the cumulative incidences.

    Args:
        formula: `"Surv(time, state) ~ ..."` or `"Surv(start, stop, state) ~ ..."`, where `state`
            is the state entered at the end of the row. The right side groups the rows.
        data: A pandas or polars frame, an Arrow table or a dict of columns.
        censored: The value of `state` for a row that ends without a move; None if there is none.
        id: The subject of each row: a column name, or one value per row. Without it, each row is
            a subject. Subjects are the clusters unless others are given.
        initial: The state in which each row, or else each subject, starts, given in the same way.
            By default all subjects start in `"initial"`.
        conf_type: The scale on which limits are symmetric: `"plain"`, `"log"`, `"log-log"` or
            `"logit"`.
        level: The confidence level.
        weights: Sampling weights, given as `id` is.
        frequencies: How many times each row occurs, given in the same way.
        cluster: Groups of correlated subjects, given in the same way.
        robust: Whether errors come from the infinitesimal jackknife and not Greenwood's formula;
            by default, when there is a cluster, an id or a weight that is not whole.
        missing: `"drop"` leaves incomplete rows out and counts them; `"raise"` refuses them.
        subset: The rows to use: a condition such as `"age > 45"`, or one boolean per row.
        functions: Further functions that the formula may call, by name.

    Raises:
        DataError: The data cannot be analysed as given, as when a subject's rows overlap.
        FormulaError: The formula cannot be read, or names an unknown column.
        ValueError: An option is bad.

    Warns:
        UserWarning: `censored` never occurs; the rows seem to need an `id`; or, with delayed
            entry, a state empties before all have entered.

    Example:
        >>> import coxjax as cj
        >>> data = {"time": [1, 2, 3, 4], "end": ["relapse", "censor", "death", "relapse"]}
        >>> cj.state_probabilities("Surv(time, end) ~ 1", data).at(3)["probability"].tolist()
        [0.375, 0.375, 0.25]
    """
    check_choice("conf_type", conf_type, CONF_TYPES)
    level, robust = as_level(level), as_switch("robust", robust)
    reading = Reading(censored, id, initial, weights, frequencies, cluster, missing, functions)
    grouped, rows = state_groups(formula, reading.table(data, subset), reading)
    sample = grouped.sample
    robust = uses_sandwich(robust, sample)
    stop = read_plan(formula, as_table(data).names, quiet=True).response.stop
    record, doubts = aalen.estimate(
        sample,
        grouped.groups,
        rows,
        robust=robust,
        conf_type=conf_type,
        level=level,
        time_label=stop.label,
    )
    record = replace(record, in_days=read_in_days(stop, grouped.source.table.unread()))
    for doubt in doubts:
        warn(doubt, UserWarning)
    notes = [" ".join(formula.split()), *_description(record, sample, rows, robust)]
    return StateCurves(replace(record, notes=(*notes, *(f"Warning: {x}" for x in doubts))))


def _description(record: StateSet, sample: Sample, rows: StateRows, robust: bool) -> list[str]:
    lines = []
    if sample.n_dropped:
        lines.append(dropped(sample.n_dropped))
    if sample.start is not None and rows.subjects is None:
        lines.append("There is no id, so each row is a subject of its own.")
    if repeats := np.count_nonzero(rows.target == rows.current):
        lines.append(
            f"No move is counted for {counted(int(repeats), 'row')} ending in its own state."
        )
    if sample.weights is not None:
        as_counts = "" if robust else "; the standard errors take the weights as counts"
        lines.append(f"Entries and numbers at risk are weighted, and n is not{as_counts}.")
    lines += cluster_lines(sample.cluster, robust)
    if np.isnan(record.se).any():
        lines.append("A curve with only one cluster has no standard error.")
    return lines
