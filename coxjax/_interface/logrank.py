"""The log-rank test and its result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxjax import _display
from coxjax._curves.logrank import compare, overall_statistic, trend_z, warn_of_small_groups
from coxjax._design import GroupedSample, Groups, Sample, grouped_sample
from coxjax._errors import DataError, FormulaError
from coxjax._formulas.evaluate import Functions
from coxjax._inference.distributions import Test, chi_squared_test
from coxjax._options import as_finite, check_choice, real_or_nan
from coxjax._typing import Floats

WEIGHTINGS = ("g-rho", "gehan-breslow")
_MOST_PRINTED = 40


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
        blocks = _display.Table(header, rows), more, [result], list(self._notes)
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
