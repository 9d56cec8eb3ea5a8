"""Times, event indicators and offsets: their codings and their checks."""

from collections.abc import Sequence

import numpy as np

from coxjax._design.column import Column
from coxjax._design.convert import EXACT_INTEGERS
from coxjax._design.dates import Clock, as_days, check_zones, read_clock
from coxjax._design.evaluate import Scope
from coxjax._design.factors import as_factor
from coxjax._design.messages import listing, rows_named
from coxjax._design.plan import Response
from coxjax._design.status import marks_censoring, status_hint
from coxjax._design.syntax import Node
from coxjax._errors import DataError, warn
from coxjax._typing import Bools, Floats


def event_code(node: Node | None, scope: Scope, modelled: bool = True) -> int:
    """The status that marks an event: 1, or 2 where the coding is 1/2."""
    if node is None:
        return 1
    column = scope.variable(node)
    if column.kind == "logical":
        return 1
    if not column.coded:
        status = column.floats(node.label)
        known = np.isfinite(status)
        for code in (1, 2):
            if np.all((status == code) | (status == code - 1) | ~known):
                return code
    levels = as_factor(column, node.label).levels.tolist()
    raise DataError(
        f"`{node.label}` must be true/false or the numbers 0/1 or 1/2, but holds "
        f"{'the categories ' if column.coded else ''}{listing(levels)}. "
        f"{status_hint(node, levels, modelled)}"
    )


def statuses(column: Column) -> list[float]:
    """The distinct values of a status that is numeric or logical."""
    return np.unique(column.values[~column.undefined()]).tolist() if not column.coded else []


def no_events(node: Node, n_rows: int) -> DataError:
    flag = node.kind == "name" and marks_censoring(node.value)
    return DataError(
        f"There are no events: `{node.label}` marks all {n_rows:,} rows in use as censored. Check "
        f"which value stands for an event{f': it may be `{node.text} == 0`' if flag else ''}."
    )


def check_outcomes_kept(events: bool, lacking: Sequence[str], modelled: bool) -> None:
    """Dropping incomplete rows has left only `events`, or else only censored rows."""
    names = " or ".join(f"`{name}`" for name in lacking[:5])
    lost, kept = ("censored row", "events") if events else ("event", "censored rows")
    problem = (
        f"Every {lost} lacks {names}, so dropping incomplete rows leaves only {kept}. Fill the "
        "values in: if events and censored rows have their times in separate columns, join them, "
        "as in ifelse(is.na(death), last_seen, death)."
    )
    if modelled and not events:
        raise DataError(f"There are no events. {problem}")
    warn(problem, UserWarning)


def read_events(node: Node | None, code: int, scope: Scope, skip: Bools | None = None) -> Bools:
    if node is None:
        return np.ones(len(scope.index), dtype=bool)
    column = scope.checked(node, skip)
    status = column.floats(node.label) if column.coded else column.values
    events: Bools = status == code
    other = ~events & (status != code - 1)
    other = other if skip is None else other & ~skip
    if other.any():
        raise DataError(
            f"`{node.label}` is {listing(np.unique(status[other]))} in "
            f"{rows_named(scope.index, other)}, but the fit reads {code - 1} as censored and "
            f"{code} as an event. Recode it to match."
        )
    return events if skip is None else events & ~skip


def read_times(
    response: Response, scope: Scope, skip: Bools | None = None
) -> tuple[Floats | None, Floats]:
    """Start and stop times, as copies, with NaN in the rows to `skip`."""
    first, last = _clocks(response, scope, skip)
    stop = _times(response.stop, last, scope, skip)
    if response.start is None:
        if (negative := stop < 0).any():
            raise DataError(
                f"`{response.stop.label}` is negative in {rows_named(scope.index, negative)}: "
                f"{listing(stop[negative])}. Correct the times, or give start times as well."
            )
        return None, stop
    start = _times(response.start, first, scope, skip)
    if (empty := stop <= start).any():
        raise DataError(
            f"Each stop time must be after its start, but `{response.stop.label}` <= "
            f"`{response.start.label}` in {rows_named(scope.index, empty)} (the first runs from "
            f"{start[empty][0]:g} to {stop[empty][0]:g}). Correct these rows or leave them out."
        )
    return start, stop


def _clocks(
    response: Response, scope: Scope, skip: Bools | None
) -> tuple[Clock | None, Clock | None]:
    """The start and stop as dates or durations, where they are those."""
    start, stop = response.start, response.stop
    last = read_clock(scope.checked(stop, skip), stop.label)
    if start is None:
        if last is not None and last.dated:
            raise DataError(
                f"`{stop.label}` holds dates, where a length of follow-up is needed. Subtract the "
                f"date on which follow-up began, as in Surv({stop.text} - entry, event)."
            )
        return None, last
    first = read_clock(scope.checked(start, skip), start.label)
    dates = [clock for clock in (first, last) if clock is not None and clock.dated]
    check_zones(dates, f"Surv({start.text}, {stop.text})")
    if len(dates) == 1 and (skip is None or not skip.all()):
        raise DataError(
            f"Only one of `{start.label}` and `{stop.label}` holds dates. Start and stop times "
            "must be on one scale: subtract an origin from the dates."
        )
    return first, last


def _times(node: Node, clock: Clock | None, scope: Scope, skip: Bools | None) -> Floats:
    if clock is not None:
        return _own(clock.days, skip)
    column = scope.checked(node, skip)
    if column.kind == "logical":
        raise DataError(
            f"`{node.label}` holds true/false values where times are needed. "
            "The times come first and the event last."
        )
    times = _own(as_days(column, node.label), skip)
    for name in filter(scope.table.__contains__, node.columns()):
        source = scope.table.column(name)
        if source.kind == "number" and source.values.dtype.kind in "iu":
            values = source.take(scope.rows).values
            if len(values) and max(int(values.max()), -int(values.min())) > EXACT_INTEGERS:
                raise DataError(
                    f"`{name}` has integers past 2^53, where distinct times would merge as "
                    "floats. Subtract an origin or use a coarser unit."
                )
    return times


def read_offset(nodes: Sequence[Node], scope: Scope, skip: Bools | None = None) -> Floats | None:
    if not nodes:
        return None
    total = np.zeros(len(scope.index))
    for node in nodes:
        with np.errstate(over="ignore"):
            total += _own(scope.checked(node, skip).floats(node.label), skip)
        scope.refuse_undefined(node, np.isinf(total))
    return total


def _own(values: Floats, skip: Bools | None) -> Floats:
    return values.copy() if skip is None else np.where(skip, np.nan, values)
