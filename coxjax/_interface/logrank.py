"""The log-rank test, and the size of a trial that compares two arms by it or by a Cox model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from coxjax import _display
from coxjax._analyses.curves.logrank import (
    compare,
    overall_statistic,
    trend_z,
    warn_of_small_groups,
)
from coxjax._design import GroupedSample, Groups, Sample, grouped_sample
from coxjax._errors import DataError, FormulaError
from coxjax._fitted.distributions import Test, chi_squared_test
from coxjax._formulas.evaluate import Functions
from coxjax._interface.curves import Curves
from coxjax._options import as_finite, as_fraction, check_choice, real_or_nan
from coxjax._typing import Floats

WEIGHTINGS = ("g-rho", "gehan-breslow")
_MOST_PRINTED = 40
_STEPS = 4096  # of the grid for a survival function, before and after the first subjects leave


@dataclass(frozen=True, repr=False, eq=False)
class LogrankTest(Test):
    """A log-rank test: `statistic`, `df` and `p`, with each group's events in `table`."""

    z: float | None  # of a trend test: positive where the hazard rises with the score
    n_dropped: int
    _table: pd.DataFrame
    _cov: Floats
    _title: str
    _notes: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """By group: `n`, `observed`, `expected`, their `ratio`, and a trend test's `score`."""
        return self._table.copy()

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of observed minus expected."""
        return pd.DataFrame(self._cov, self._table.index, self._table.index, copy=True)

    def _printout(self) -> _display.Printout:
        rows = [
            [str(label), f"{n:,.0f}", _events(observed), _events(expected), _display.number(ratio)]
            + [f"{value:g}" for value in score]
            for label, n, observed, expected, ratio, *score in (
                self._table.head(_MOST_PRINTED).itertuples(name=None)
            )
        ]
        header = ["", "n", "observed", "expected", "O/E", "score"][: len(rows[0])]
        hidden = len(self._table) - len(rows)
        more = [f"`table` has {_display.counted(hidden, 'more group')}."] if hidden else []
        result = super()._printout().title
        if self.z is not None:
            result += f" (z = {_display.fixed(self.z)})"
        blocks = _display.Cells(header, rows), more, [result], list(self._notes)
        return _display.Printout(self._title, blocks)


def logrank(
    formula: str,
    data: Any,
    *,
    rho: float = 0,
    weighting: str = "g-rho",
    trend: bool = False,
    scores: Any = None,
    frequencies: Any = None,
    missing: str = "drop",
    functions: Functions | None = None,
    subset: Any = None,
) -> LogrankTest:
    """Test whether groups have the same hazard.

    Args:
        formula: such as `"Surv(time, status) ~ arm + strata(site)"`. Each combination of the
            variables outside `strata()` is a group. With `Surv(start, stop, event)` a subject may
            enter late or change group (the Mantel-Byar test).
        data: a pandas or polars frame, an Arrow table, or a dict of columns.
        rho: weighs each event time by S(t−)^rho, the stratum's pooled Kaplan-Meier curve. 0 is the
            log-rank test, and 1 is Peto and Peto's, which stresses early differences.
        weighting: `"g-rho"`, or `"gehan-breslow"` to weigh by the number at risk instead.
        trend: test, on 1 df, for a hazard that rises or falls with the groups' scores.
        scores: a trend test's number for each group, in the table's order or as a mapping from
            the variable's values. The default is those values if they are numbers, else 1, 2, ...
        frequencies: how often each row occurs: a column name, or one count per row.
        missing: `"drop"` leaves out rows with a missing value, and `"raise"` refuses them.
        subset: the rows to use: a condition such as `"age > 45"`, or one boolean per row.
        functions: more functions that the formula may call, by name.
    """
    _check_options(rho, weighting, trend, scores)
    grouped = grouped_sample(
        formula, data, frequencies=frequencies, missing=missing, functions=functions, subset=subset
    )
    sample, groups = grouped.sample, _checked_groups(grouped)
    values = _scores(grouped, groups, scores) if trend else None
    comparison = compare(sample, groups, float(rho), weighting == "gehan-breslow")
    warn_of_small_groups(comparison, groups, values)
    observed, expected = comparison.observed, comparison.expected
    table = pd.DataFrame(
        {
            "n": np.bincount(groups.codes, sample.frequencies).astype(np.int64),
            "observed": observed,
            "expected": expected,
            "ratio": observed / np.where(expected > 0, expected, np.nan),
        },
        groups.labels.rename("group"),
    )
    if values is None:
        z, test = None, chi_squared_test(*overall_statistic(comparison))
    else:
        table["score"], z = values, trend_z(comparison, values)
        test = chi_squared_test(0, 0) if math.isnan(z) else chi_squared_test(z**2, 1)

    title = "Log-rank test" if sample.start is None else "Log-rank (Mantel-Byar) test"
    title += f"{' for trend' if trend else ''}: {formula}"
    notes = _notes(sample, float(rho), weighting, test.df, 1 if trend else len(table) - 1)
    return LogrankTest(
        test.statistic, test.df, test.p, z, sample.n_dropped, table, comparison.cov, title, notes
    )


def _check_options(rho: object, weighting: object, trend: object, scores: object) -> None:
    check_choice("weighting", weighting, WEIGHTINGS)
    if not math.isfinite(real_or_nan(rho)):
        raise ValueError(f"rho must be a finite number, such as 0 or 1, not {rho!r}.")
    if weighting != "g-rho" and rho != 0:
        raise ValueError(f"rho has no part in the {weighting} weighting. Give only one of them.")
    if not isinstance(trend, bool | np.bool_):
        raise ValueError(f"trend must be True or False, not {trend!r}. Numbers go in `scores`.")
    if scores is not None and not trend:
        raise ValueError("scores are for the trend test. Add trend=True, or leave them out.")


def _checked_groups(grouped: GroupedSample) -> Groups:
    sample, groups = grouped.sample, grouped.groups
    if sample.cluster is not None:
        raise FormulaError(
            "The log-rank test takes rows as independent, so it cannot honour cluster(). Use the "
            "robust score test of coxph() with the same formula and the groups as a factor."
        )
    if groups is None:
        raise FormulaError(
            "The log-rank test needs groups to compare: name a variable outside strata(), as in "
            '"Surv(time, event) ~ arm".'
        )
    if len(groups.labels) < 2:
        raise DataError(
            f"The log-rank test needs two or more groups, but every row in use has "
            f"{groups.labels[0]}."
        )
    if not sample.event.any():
        raise DataError(
            f"There are no events: all {len(sample.event):,} rows in use are censored. Check which "
            "value stands for an event."
        )
    return groups


def _scores(grouped: GroupedSample, groups: Groups, given: Any) -> Floats:
    labels, levels = groups.labels, grouped.levels
    shown = _display.listed(labels.tolist(), 5)
    if given is None:
        if levels is None or (grouped.alphabetical and len(labels) > 2):
            raise ValueError(
                f"The groups of `{groups.name}` ({shown}) have no order to test a trend over. "
                "Give `scores`, or use one variable that is numeric or a Categorical."
            )
        numeric = levels.dtype.kind in "iuf"
        given = levels if numeric else np.arange(1, len(labels) + 1)
    elif isinstance(given, Mapping | pd.Series):
        known = dict(given.items())
        keys = labels if levels is None or labels[0] in known else levels
        if absent := [key for key in keys if key not in known]:
            raise ValueError(f"scores has no entry for {_display.listed(absent)}.")
        given = [known[key] for key in keys]
    scores = as_finite("scores", given)
    if scores.shape != (len(labels),):
        raise ValueError(f"scores must hold one number for each of the groups: {shown}.")
    if scores.min() == scores.max():
        raise ValueError("scores must not all be equal.")
    return scores


def _notes(sample: Sample, rho: float, weighting: str, df: float, full: int) -> tuple[str, ...]:
    notes = []
    if rho or weighting != "g-rho":
        weight = f"S(t-)^{rho:g}" if rho else "the number at risk (Gehan-Breslow)"
        notes.append(f"Events, observed and expected, are weighted by {weight}.")
    if sample.strata is not None:
        strata = _display.counted(len(sample.strata.labels), "stratum", "strata")
        notes.append(f"Groups are compared within {strata} of {sample.strata.name}.")
    if sample.start is not None:
        notes.append("n counts (start, stop] rows, not subjects.")
    if df < full:
        effect = f"the test has {df:g} df, not {full}" if df else "there is nothing to test"
        notes.append(
            f"Some groups are never at risk together at an event that anyone outlives, so {effect}."
        )
    if sample.n_dropped:
        notes.append(_display.dropped(sample.n_dropped))
    return (*notes, *sample.notes)


def _events(value: float) -> str:
    if value == round(value) and value < 1e15:
        return f"{value:,.0f}"
    return f"{value:,.2f}" if 1 <= value < 1e15 else _display.number(value)


def events_needed(
    hazard_ratio: float,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    allocation: float = 0.5,
    sides: int = 2,
) -> float:
    """The events in both arms together that detect a hazard ratio, not rounded.

    This is Schoenfeld's (z(1 − alpha/sides) + z(power))² / (a·(1 − a)·log²(hazard_ratio)), with a
    the allocation.

    Args:
        hazard_ratio: Of the treated arm to the control arm.
        power: The chance of a significant result in the true direction.
        alpha: The test's level, over both sides if it has two.
        allocation: The share of the subjects who are in the treated arm.
        sides: 1 or 2.

    Example:
        >>> import coxjax as cj
        >>> round(cj.events_needed(0.7), 1)
        246.8
    """
    from scipy.special import ndtri

    drift, critical = _drift(hazard_ratio, allocation), _critical(alpha, sides)
    if not drift:
        raise ValueError("hazard_ratio must differ from 1: no number of events detects no effect.")
    if as_fraction("power", power, 0.8) <= alpha / sides:
        raise ValueError(
            f"power must exceed alpha / sides = {alpha / sides:g}, which chance alone gives, "
            f"not {power!r}."
        )
    return float(((critical + ndtri(float(power))) / drift) ** 2)


def power_for_events(
    hazard_ratio: float,
    *,
    events: float,
    alpha: float = 0.05,
    allocation: float = 0.5,
    sides: int = 2,
) -> float:
    """The power that this many events give: the inverse of `events_needed`, with its options."""
    from scipy.special import ndtr

    shift = math.sqrt(_positive("events", events)) * _drift(hazard_ratio, allocation)
    return float(ndtr(shift - _critical(alpha, sides)))


def subjects_needed(
    hazard_ratio: float,
    *,
    accrual: float,
    followup: float,
    median: float | None = None,
    survival: tuple[float, float] | Curves | Callable[[float], float] | None = None,
    dropout: tuple[float, float] | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
    allocation: float = 0.5,
    sides: int = 2,
) -> float:
    """The subjects in both arms together who are expected to give `events_needed`, not rounded.

    The treated arm's survival is the control arm's to the power `hazard_ratio`. Give the control
    arm's by `median` or by `survival`, and all times in one unit.

    Args:
        accrual: The length of the period over which subjects enter, at an even rate. It may be 0.
        followup: The time from the last entry to the analysis.
        median: The median of an exponential survival time.
        survival: `(time, probability of surviving it)` for an exponential survival time; or one
            curve from `survfit`; or a function from a time to the probability of surviving it.
        dropout: `(time, probability of being lost by then)` if no event came first. Losses occur
            at a constant rate, the same in both arms.

    Example:
        >>> import coxjax as cj
        >>> round(cj.subjects_needed(0.7, accrual=24, followup=12, median=12))
        370
    """
    events = events_needed(
        hazard_ratio, power=power, alpha=alpha, allocation=allocation, sides=sides
    )
    accrual = _positive("accrual", accrual, zero=True)
    followup = _positive("followup", followup, zero=True)
    if not (end := accrual + followup):
        raise ValueError("accrual and followup are both 0, which leaves no time for an event.")
    loss = 0.0
    if dropout is not None:
        time, lost = _pair("dropout", dropout, zero=True)
        loss = -math.log1p(-lost) / time

    times, control = _control(median, survival, followup, end)
    watched = np.exp(-loss * np.maximum(times, 0))
    if accrual:
        watched *= np.minimum((end - times) / accrual, 1)
    both = (1 - float(allocation)) * control + float(allocation) * control ** float(hazard_ratio)
    chance = float(-np.diff(both, prepend=1) @ watched)
    if chance <= 0:
        raise ValueError(f"The control arm has no events that would be seen by time {end:g}.")
    return events / chance


def _control(
    median: object, survival: object, followup: float, end: float
) -> tuple[Floats, Floats]:
    """The control arm's survival as steps up to `end`: when each is taken, and where it lands."""
    if (median is None) == (survival is None):
        raise ValueError("Give the control arm's survival by either median or survival, not both.")
    if isinstance(survival, Curves):
        return _steps(survival, end)
    grid = np.union1d(np.linspace(0, followup, _STEPS + 1), np.linspace(followup, end, _STEPS))
    if callable(survival):
        values = as_finite("What survival returns", [survival(time) for time in grid.tolist()])
        falls = values.shape == grid.shape and (np.diff(values) <= 1e-12).all()
        if not (falls and abs(values[0] - 1) < 1e-9 and values.min() >= 0):
            raise ValueError(
                "survival must return one probability for each time: 1 at time 0, and never "
                f"rising or negative up to time {end:g}."
            )
    elif survival is None:
        values = 0.5 ** (grid / _positive("median", median))
    else:
        time, probability = _pair("survival", survival)
        values = probability ** (grid / time)
    return (grid[:-1] + grid[1:]) / 2, values[1:]


def _steps(curves: Curves, end: float) -> tuple[Floats, Floats]:
    table = curves.table
    if table["curve"].nunique(dropna=False) != 1 or table["survival"].isna().any():
        raise ValueError(
            "survival must hold one known curve, the control arm's. Call survfit on that arm's "
            'rows alone, with "~ 1".'
        )
    times, values = table["time"].to_numpy(), table["survival"].to_numpy()
    if times[-1] < end and values[-1] > 0:
        raise ValueError(
            f"The survival curve ends at time {times[-1]:g}, but the first subjects are followed "
            f"for accrual + followup = {end:g}. Check the unit of time, shorten the trial, or "
            "give a function that extends the curve."
        )
    return times[times <= end], values[times <= end]


def _drift(hazard_ratio: object, allocation: object) -> float:
    """The mean of the log-rank z, per square root of the events."""
    share = as_fraction("allocation", allocation, 0.5)
    return abs(math.log(_positive("hazard_ratio", hazard_ratio))) * math.sqrt(share * (1 - share))


def _critical(alpha: object, sides: object) -> float:
    from scipy.special import ndtri

    if isinstance(sides, bool) or not isinstance(sides, Integral) or sides not in (1, 2):
        raise ValueError(f"sides must be 1 or 2, not {sides!r}.")
    return float(-ndtri(as_fraction("alpha", alpha, 0.05) / int(sides)))


def _positive(option: str, value: object, zero: bool = False) -> float:
    number = real_or_nan(value)
    if not (0 < number < math.inf or (zero and number == 0)):
        bound = "0 or more" if zero else "above 0"
        raise ValueError(f"{option} must be one finite number, {bound}, not {value!r}.")
    return number


def _pair(option: str, value: object, zero: bool = False) -> tuple[float, float]:
    if isinstance(value, tuple | list) and len(value) == 2:
        time, probability = map(real_or_nan, value)
        if 0 < time < math.inf and (0 < probability < 1 or (zero and probability == 0)):
            return time, probability
    raise ValueError(
        f"{option} must be a pair of a positive time and a probability between 0 and 1, such as "
        f"(12, 0.3), not {value!r}."
    )
