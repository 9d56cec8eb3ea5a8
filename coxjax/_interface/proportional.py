"""The results of checking proportional hazards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from coxjax._analyses.checking.process import Process
from coxjax._analyses.checking.proportional import Drift
from coxjax._display import Cells, Printable, Printout, counted, fixed, listed, p_value
from coxjax._engine.devices import Resident
from coxjax._fitted.record import Fitted
from coxjax._interface.printout import cluster_lines
from coxjax._reports.plots import proportional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_CLUSTERS = 30
_FORMATS = {
    "statistic": fixed,
    "df": lambda df: f"{round(df, 2):g}",
    "p": p_value,
    "rho": "{:z.3f}".format,
}


@dataclass(frozen=True, eq=False, repr=False)
class PHTest(Printable, Resident):
    """Tests of proportional hazards, as returned by `CoxFit.ph_test`."""

    _model: Fitted
    _drift: Drift

    @property
    def table(self) -> pd.DataFrame:
        """`statistic`, `df` and `p`, with `rho` for the average-variance test; `GLOBAL` is last."""
        return _copy(self._drift.table)

    def plot(
        self,
        name: str,
        ax: Axes | None = None,
        *,
        df: int = 4,
        level: float = 0.95,
        residuals: bool = True,
    ) -> Axes:
        """Draw β(t): a natural spline through the scaled Schoenfeld residuals, with its band.

        The dashed line is the constant that the model assumes. The axis is on the test's scale
        and labelled in time; a scale that is not strictly monotone gives way to time itself. Only
        the events of strata in which the covariate varies are used.

        Args:
            name: A coefficient or a term. For a term of several columns the curve is the multiple
                of its fitted effect that holds at each time, so the constant is 1.
            ax: Where to draw; by default a new figure.
            df: The spline's degrees of freedom, counting the intercept: 2 is a straight line.
            level: The confidence level of the pointwise band.
            residuals: Whether to draw the residuals, of which at most 2,000 are shown.
        """
        return proportional.draw_coefficient(
            self._model, self._drift.scale, name, ax, df=df, level=level, residuals=residuals
        )

    def _printout(self) -> Printout:
        model, drift = self._model, self._drift
        sample, scale = model.sample, drift.scale
        notes = _left_out(model)
        if drift.untestable:
            notes.append(
                "Some slopes cannot be estimated, because the transform is constant over the times "
                "at which their columns vary. They are not counted in df."
            )
        notes += _robust_notes(model, drift.table) if drift.robust else _model_based_notes(model)
        if model.shrunk.any():
            notes.append("The slopes of penalised terms are penalised too, so df are effective.")
        if sample.frailties:
            notes.append("The frailties are held at their estimates, and are not tested.")
        if drift.method == "average" and sample.strata is not None:
            notes.append(
                "One variance is assumed for all strata, which misleads if a covariate varies "
                'more in some than in others. method="score" does not assume it.'
            )
        if scale.kind == "km" and scale.values[-2] == 1:
            notes.append(
                f"The Kaplan-Meier curve falls to 0 at time {scale.time[scale.values < 1][-1]:g}, "
                'so this scale cannot tell later times apart. Try transform="rank".'
            )
        form = "score" if drift.method == "score" else "average-variance"
        title = f"Proportional hazards: {form} tests, time on the {scale.name}"
        return Printout(title, [_table(drift.table), notes])


@dataclass(frozen=True, eq=False, repr=False)
class ScoreProcess(Printable, Resident):
    """The cumulative score and its supremum tests, as returned by `CoxFit.score_process`."""

    _model: Fitted
    _process: Process

    @property
    def table(self) -> pd.DataFrame:
        """Each coefficient's largest excursion, `statistic`, and its `p`; `GLOBAL` is last."""
        return _copy(self._process.table)

    @property
    def observed(self) -> pd.DataFrame:
        """The running sum of each coefficient's Schoenfeld residuals, times its standard error."""
        process = self._process
        time = pd.Index(process.scale.time[process.read], name="time")
        return pd.DataFrame(process.observed, index=time, columns=self._model.labels(), copy=True)

    @property
    def seed(self) -> int:
        """The seed that reproduces the simulation."""
        return self._process.seed

    def plot(self, name: str, ax: Axes | None = None) -> Axes:
        """Draw a coefficient's path among 30 that were simulated under proportional hazards."""
        return proportional.draw_process(self._model, self._process, name, ax)

    def _printout(self) -> Printout:
        process = self._process
        count, read, times = process.simulations, len(process.read), len(process.scale.time)
        notes = [
            f"From {counted(count, 'simulated path')} with seed {process.seed}; "
            f"no p can be below 1/{count + 1:,}.",
            *_left_out(self._model),
        ]
        if read < times:
            notes.append(f"The paths are read at {read:,} of the {times:,} event times.")
        title = "Proportional hazards: supremum tests of the score process"
        return Printout(title, [_table(process.table), notes])


def _robust_notes(model: Fitted, table: pd.DataFrame) -> list[str]:
    cluster = model.sample.cluster
    notes = cluster_lines(cluster, True)
    if cluster is not None and len(cluster.labels) < _FEW_CLUSTERS:
        notes.append(
            "With so few clusters the tests have little power: no statistic can exceed their "
            "number. Judge from the plots too."
        )
    if (table["statistic"].isna() & (table["df"] > 0)).any():
        notes.append("A blank test has a singular robust variance: too few units bear on it.")
    return notes


def _model_based_notes(model: Fitted) -> list[str]:
    notes = []
    if model.sample.cluster is not None:
        notes.append(
            "The tests ignore the clustering: they use the model-based variance, so the "
            "p-values may be wrong if rows of a cluster are dependent."
        )
    elif model.sandwich is not None:
        notes.append("The tests use the model-based variance, not the robust one.")
    if model.sample.weights is not None:
        notes.append(
            "The tests take the weights as counts of rows, so the p-values do not hold for "
            "sampling weights."
        )
    return notes


def _copy(table: pd.DataFrame) -> pd.DataFrame:
    return table.copy().set_axis(table.index.copy()).set_axis(table.columns.copy(), axis=1)


def _table(table: pd.DataFrame) -> Cells:
    cells = [["" if pd.isna(v) else _FORMATS[c](v) for v in table[c]] for c in table.columns]
    return Cells(["", *table.columns], list(zip(table.index, *cells, strict=True)))


def _left_out(model: Fitted) -> list[str]:
    flags = {"redundant": model.estimate.redundant, "infinite": model.estimate.infinite}
    return [
        f"Not tested, being {why}: {listed(model.names(where))}."
        for why, where in flags.items()
        if where.any()
    ]
