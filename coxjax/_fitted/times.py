"""Times that users ask about, the fit's rule for ties, and the baseline hazard at any time."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._design.recipe import Recipe
from coxjax._design.sample import Sample
from coxjax._engine.times import order_times
from coxjax._fitted.capabilities import Can
from coxjax._fitted.record import Fitted
from coxjax._formulas.syntax import Node
from coxjax._options import as_finite
from coxjax._tables.columns import Column, Kind, as_written, to_single
from coxjax._tables.frames import Table
from coxjax._typing import Bools, Floats, Ints

_KEEP_UNIT = ("I", "pmin", "pmax", "ifelse", "as.numeric")


def fitted_in_days(recipe: Recipe) -> bool:
    """Whether a fit's times came from durations or dates, and so are known to be days."""
    return _in_days(recipe.plan.response.stop, recipe.kinds)


def read_in_days(stop: Node, table: Table) -> bool:
    """The same for times that are read from a table."""
    return _in_days(stop, {x: table.column(x).kind for x in stop.columns() if x in table})


def _in_days(node: Node, kinds: Mapping[str, Kind]) -> bool:
    """A product or a ratio, as in (exit - entry) / 365.25, is in a unit that is not known."""
    if node.kind == "name":
        return kinds.get(node.value) in ("text", "factor", "label")
    if node.calls("as.numeric") and node.args[0].kind == "name":
        return kinds.get(node.args[0].value) == "label"
    adds = node.kind == "chain" and {*node.tags} <= {"+", "-"}
    keeps = adds or any(map(node.calls, _KEEP_UNIT))
    parts = node.args[1:] if node.calls("ifelse") else node.args
    return node.calls("as.Date") or (keeps and any(_in_days(part, kinds) for part in parts))


def are_durations(given: Any) -> bool:
    """Whether this is a duration, or a flat list of them."""
    try:
        values = np.atleast_1d(given)
    except (TypeError, ValueError):
        return False
    return values.ndim == 1 and pd.api.types.infer_dtype(values) in ("timedelta", "timedelta64")


def as_times(option: str, given: Any, in_days: bool) -> Floats:
    """An option's finite numbers, or its durations as days if the data's times are `in_days`."""
    if are_durations(given):
        if not in_days:
            raise ValueError(
                f"{option} is given as a duration, but the data's times are plain numbers, whose "
                f"unit is not known. Give {option} in numbers of that unit."
            )
        days = pd.to_timedelta(np.atleast_1d(given)).to_numpy() / np.timedelta64(1, "D")
        given = days.reshape(np.shape(given))
    return as_finite(option, given)


def as_time(option: str, given: object, in_days: bool) -> float:
    """An option that is one time."""
    if (time := as_times(option, given, in_days)).ndim:
        raise ValueError(f"{option} must be a single number, not {given!r}.")
    return float(time)


def time_column(column: Column, in_days: bool) -> Column:
    """A column of durations as numbers, if the data's times are `in_days`; any other as it is."""
    if not (in_days and column.coded and are_durations(column.levels)):
        return column
    days = np.append(as_times("A duration", column.levels, in_days), np.nan)
    return Column("number", days[column.values], column.missing)


def flat_times(given: object, in_days: bool, *, may_be_empty: bool = False) -> Floats:
    """The option `times`: one time or a list of them."""
    times = np.atleast_1d(as_times("times", given, in_days))
    if times.ndim != 1 or not (len(times) or may_be_empty):
        raise ValueError(f"times must be one time or a list of them, not of shape {times.shape}.")
    return times


def stops_and_starts(sample: Sample) -> Floats:
    """Every stop time and then any start times: ties are found among them all."""
    return sample.stop if sample.start is None else np.concatenate([sample.stop, sample.start])


def tied(times: Floats) -> Floats:
    """A copy in which times that differ only by rounding are equal."""
    order, result = order_times(times), np.empty(len(times))
    result[order.row] = order.time
    return result


def ranked(times: Floats) -> tuple[Floats, Ints]:
    """The distinct times, rising, and the place of each given time among them."""
    order = order_times(times)
    falling = np.cumsum(order.new_time)
    rank = np.empty(len(times), np.int64)
    rank[order.row] = falling[-1] - falling
    return order.time[order.new_time][::-1], rank


def as_recorded(times: Floats, *known: Floats) -> Floats:
    """Times that are asked about, with 0.1 made 0.100000001 if the data's are float32."""
    if not all(np.array_equal(to_single(part), part) for own in known for part in (own[:99], own)):
        return times
    rounded, result = to_single(times), times.copy()
    near = np.flatnonzero(rounded != times)
    if len(near):
        near = near[np.isin(rounded[near], np.concatenate(known))]
        near = near[as_written(rounded[near]) == times[near]]  # 5 - 1e-9 stays before 5
        result[near] = rounded[near]
    return result


def brought_near(times: Floats, first: float, last: float) -> Floats:
    """The times, with those far outside the data's range moved to just outside it.

    The rule for ties widens with the range of the times, which a remote one must not stretch.
    """
    margin = 1e-6 * (last - first) + 1e-13 * max(abs(first), abs(last)) or 1.0
    return np.clip(times, first - margin, last + margin)


def is_after(times: Floats, end: Floats | float) -> Bools:
    """Which times are past an end of follow-up by more than rounding."""
    return np.asarray(times > end + 1e-10 * np.abs(end))


def time_range(sample: Sample) -> tuple[float, float]:
    """The first and last time in the data, on which the rule for ties depends."""
    first = sample.stop if sample.start is None else sample.start
    return float(first.min()), float(sample.stop.max())


def fitted_range(model: Fitted) -> tuple[float, float]:
    """The `time_range` of a fit, whether or not it holds its rows."""
    first, last = model.passes.extent()
    return first, float(last.max())


def hazard_rule(name: str) -> str:
    """The tie rule of the hazard that goes with a fit's ties, or with an estimator of survival."""
    return "efron" if name == "efron" else "breslow"


def fitted_baseline(
    model: Fitted, ties: str, capability: Can, *, with_mean: bool = False
) -> _engine.Baseline:
    """The jumps at the estimate, under the `hazard_rule` of `ties`, for a fit that can."""
    model.require(capability)
    return model.passes.baseline(hazard_rule(ties), with_mean)


def log_cumulative_hazard(
    baseline: _engine.Baseline,
    span: tuple[float, float],
    stratum: Ints | None,
    stop: Floats,
    start: Floats | None = None,
) -> Floats:
    """The log of the baseline hazard over each (start, stop]; -inf where it has no jump.

    `span` is the fit's `time_range`. Add a linear predictor before taking exp.
    """
    stratum = np.zeros(len(stop), np.int64) if stratum is None else stratum
    return log_range_sums(baseline.log_jump, *entry_ranges(baseline, span, stratum, stop, start))


def entry_ranges(
    baseline: _engine.Baseline,
    span: tuple[float, float],
    stratum: Ints,
    stop: Floats,
    start: Floats | None = None,
) -> tuple[Ints, Ints]:
    """The baseline's entries `lo:hi` within each (start, stop]."""
    if start is None:
        lo = np.searchsorted(baseline.stratum, stratum)
        return lo, entries_through(baseline, span, stratum, stop)
    ends = entries_through(baseline, span, np.tile(stratum, 2), np.concatenate([start, stop]))
    return ends[: len(stop)], ends[len(stop) :]


class Timeline(Protocol):
    """Entries by stratum and then by rising time."""

    @property
    def stratum(self) -> Ints: ...

    @property
    def time(self) -> Floats: ...


def entries_through(line: Timeline, span: tuple[float, float], stratum: Ints, time: Floats) -> Ints:
    """How many entries belong to earlier strata, or to this one at or before this time.

    A time that differs from an entry's only by rounding is tied with it, by the fit's rule.
    """
    times = np.concatenate([line.time, brought_near(as_recorded(time, line.time), *span), span])
    strata = np.concatenate([line.stratum, stratum, [0, 0]])
    order = order_times(times, strata.max() - strata if strata.any() else None)
    entries = len(line.time)
    is_entry = order.row < entries
    later = np.maximum.accumulate((np.cumsum(is_entry) - is_entry) * order.new_time)
    through = np.empty(len(times), np.int64)
    through[order.row] = entries - later
    return through[entries:-2]


def log_range_sums(logs: Floats, lo: Ints, hi: Ints) -> Floats:
    """`log(sum(exp(logs[lo:hi])))` for each range.

    A difference of running sums would lose a small hazard that follows a large one. So each range
    is put together from aligned runs of 1, 2, 4, ... entries, and nothing is subtracted.
    """
    width = len(logs) + 1
    ranges, inverse = np.unique(lo.astype(np.int64) * width + hi, return_inverse=True)
    lo, hi = np.divmod(ranges, width)
    sums = np.full(len(ranges), -np.inf)
    while (unfinished := lo < hi).any():
        left, right = (np.flatnonzero(unfinished & (end & 1 == 1)) for end in (lo, hi))
        sums[left] = np.logaddexp(sums[left], logs[lo[left]])
        sums[right] = np.logaddexp(sums[right], logs[hi[right] - 1])
        lo, hi = (lo + 1) >> 1, hi >> 1
        logs = np.logaddexp(logs[:-1:2], logs[1::2])
    return sums[inverse]


def log_covering_sums(logs: Floats, lo: Ints, hi: Ints, size: int) -> Floats:
    """At each position below `size`, `log(sum(exp(logs)))` over the ranges `lo:hi` that hold it.

    This is the transpose of `log_range_sums`, and likewise subtracts nothing.
    """
    sums, position = np.full(size, -np.inf), np.arange(size)
    while (unfinished := lo < hi).any():
        logs, lo, hi = logs[unfinished], lo[unfinished], hi[unfinished]
        runs = np.full(position[-1] + 1, -np.inf)
        left, right = lo & 1 == 1, hi & 1 == 1
        np.logaddexp.at(runs, lo[left], logs[left])
        np.logaddexp.at(runs, hi[right] - 1, logs[right])
        sums = np.logaddexp(sums, runs[position])
        lo, hi, position = (lo + 1) >> 1, hi >> 1, position >> 1
    return sums
