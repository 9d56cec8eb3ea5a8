"""The Brier score and the cumulative/dynamic AUC, with inverse probability of censoring weights.

At time t a *case* has had its event by t, and weighs 1/G(T-) at its own time T. A *control* is
followed past t, and weighs 1/G(t). A row censored by t is neither.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from coxjax._analyses.accuracy.inputs import (
    censoring_curves,
    dense_ranks,
    describe,
    masses,
    time_ranks,
)
from coxjax._design import Sample
from coxjax._display import Cells, Printable, Printout, number
from coxjax._errors import DataError, listing, rows_named
from coxjax._typing import Floats, Ints

_SHOWN = 20  # a longer table prints only its ends


@dataclass(frozen=True, repr=False)
class _ByTime(Printable):
    _title: ClassVar[str]
    _name: ClassVar[str]

    integrated: float
    _times: tuple[float, ...]
    _values: tuple[float, ...]
    _notes: tuple[str, ...]

    @property
    def estimate(self) -> pd.Series:
        """The value at each time, in the order asked for."""
        return pd.Series(self._values, index=pd.Index(self._times, name="time"), name=self._name)

    def _printout(self) -> Printout:
        rows = [[f"{t:.10g}", number(v)] for t, v in zip(self._times, self._values, strict=True)]
        notes = list(self._notes)
        if len(rows) > 1:
            span = f"from {min(self._times):g} to {max(self._times):g}"
            notes.insert(0, f"Integrated over the times {span}: {number(self.integrated)}.")
        if len(rows) > _SHOWN:
            rows[_SHOWN // 2 : -_SHOWN // 2] = [["...", "..."]]
        return Printout(self._title, [Cells(["time", self._name], rows), notes])


@dataclass(frozen=True, repr=False)
class BrierScore(_ByTime):
    """The mean squared error of predicted survival, weighted for censoring. Lower is better.

    Attributes:
        integrated: Its mean from the first time to the last, by the trapezoidal rule.
    """

    _title = "Brier score"
    _name = "brier"


@dataclass(frozen=True, repr=False)
class TimeDependentAUC(_ByTime):
    """The chance that a row with an event by each time scores higher than one that outlives it.

    Attributes:
        integrated: Its mean, each time weighted by the fall of the Kaplan-Meier curve since the
            time before.
    """

    _title = "Cumulative/dynamic AUC"
    _name = "auc"


class _Horizons(NamedTuple):
    rank: Ints  # of each row's time
    mass: Floats
    as_case: Floats  # each row's weight once it is a case
    asked: Ints  # the rank of each time asked about
    observed: Floats  # G at these times
    alive: Floats  # S at these times


def brier_score(
    survival: list[Floats], sample: Sample, times: Floats, training: Sample | None
) -> BrierScore:
    """The weighted mean of S² over the cases and (1 - S)² over the controls, among all rows."""
    for column, time in zip(survival, times, strict=True):
        if (outside := (column < 0) | (column > 1)).any():
            raise DataError(
                f"`survival` must hold probabilities, but at time {time:g} it is "
                f"{listing(column[outside])} in {rows_named(sample.index, outside)}. "
                "Pass each row's predicted chance of outliving each time."
            )
    at = _horizons(sample, times, training)
    values = np.empty(len(times))
    for j, column in enumerate(survival):
        case, control = _roles(at, j)
        values[j] = case @ column**2 + control @ (1 - column) ** 2 / at.observed[j]
    values /= at.mass.sum()
    order = np.argsort(times)
    mean = (
        np.trapezoid(values[order], times[order]) / np.ptp(times) if len(times) > 1 else values[0]
    )
    return BrierScore(float(mean), *_fields(times, values, sample, training))


def time_dependent_auc(
    scores: list[Floats], sample: Sample, times: Floats, training: Sample | None
) -> TimeDependentAUC:
    """The weighted share of case-control pairs in which the case scores higher; ties count half."""
    at = _horizons(sample, times, training)
    if (early := at.asked < at.rank[sample.event].min()).any():
        raise DataError(
            f"There are no cases at `times` {listing(times[early])}: the first event is at "
            f"{sample.stop[sample.event].min():g}. Choose times from then on."
        )
    values = np.empty(len(times))
    for j in range(len(times)):
        if j < len(scores):  # a single score is ranked once
            level = dense_ranks(scores[j])
        case, control = (np.bincount(level, weight) for weight in _roles(at, j))
        below = np.cumsum(control) - control / 2
        values[j] = min(case @ below / (case.sum() * control.sum()), 1.0)
    order = np.argsort(times)
    fall = -np.diff(at.alive[order], prepend=1.0)
    mean = values[order] @ fall / fall.sum()
    return TimeDependentAUC(float(mean), *_fields(times, values, sample, training))


def _horizons(sample: Sample, times: Floats, training: Sample | None) -> _Horizons:
    observed = [sample.stop] if training is None else [sample.stop, training.stop]
    *ranks, asked = time_ranks(observed, times)
    rank, mass = ranks[0], masses(sample)[0]
    own = censoring_curves(sample, rank)
    source = own if training is None else censoring_curves(training, ranks[1])
    uncensored = source.at(source.observed, asked)
    name, last = ("", sample.stop) if training is None else (" in `training`", training.stop)
    if (late := (uncensored == 0) | (asked > ranks[-1].max())).any():
        raise DataError(
            f"The chance of being uncensored is 0 or unknown at `times` {listing(times[late])}: "
            f"follow-up{name} ends at {last.max():g}. Choose times before that."
        )
    if (late := asked >= rank.max()).any():
        raise DataError(
            f"There are no controls at `times` {listing(times[late])}: no row is followed past "
            f"{sample.stop.max():g}. Choose times before that."
        )
    cases = sample.event & (rank <= asked.max())
    before = source.at(source.observed, own.rank.astype(np.int64) - 1)[own.exit]
    as_case = np.divide(mass, before, out=np.zeros(len(rank)), where=cases)
    return _Horizons(rank, mass, as_case, asked, uncensored, own.at(own.alive, asked))


def _roles(at: _Horizons, j: int) -> tuple[Floats, Floats]:
    """Each row's weight as a case, and as a control but for the common factor 1/G(t)."""
    later = at.rank > at.asked[j]
    return at.as_case * ~later, at.mass * later


def _fields(
    times: Floats, values: Floats, sample: Sample, training: Sample | None
) -> tuple[tuple[float, ...], tuple[float, ...], tuple[str, ...]]:
    notes = describe(sample)
    if training is not None:
        notes.append(
            f"Censoring is estimated from the training sample: {' '.join(describe(training))}"
        )
    return tuple(times.tolist()), tuple(values.tolist()), tuple(notes)
