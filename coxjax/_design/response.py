"""Times, event indicators and offsets: their codings, their checks and a printout's notes on them.

What the name and the values of a status suggest shapes messages, and never a result.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from coxjax._errors import DataError, listing, rows_named, warn
from coxjax._formulas.evaluate import Scope
from coxjax._formulas.operators import ARITHMETIC
from coxjax._formulas.plan import Plan, Response
from coxjax._formulas.syntax import Node, name_node
from coxjax._tables.columns import EXACT_INTEGERS, Column, Kind
from coxjax._tables.data_warnings import like_missing
from coxjax._tables.dates import Microseconds, as_days, check_zones, read_clock
from coxjax._tables.factors import as_factor, level_text
from coxjax._typing import Bools, Floats

_MOST_CAUSES = 20
_NO = re.compile(r"0|n|no|f|false")
_YES = re.compile(r"1|y|yes|t|true")
_NO_EVENT = re.compile(
    r"^(0|n|no|non|not|none|f|false)\b|\bcens|aliv|living|surviv|free|lost|ongoing|active|withdr"
)
_EVENT = re.compile(r"^[de]$|dead|death|died|deceas|event|fail|relaps|recur|progress|churn")
_UNKNOWN = re.compile(r"unknown|missing|not (reported|available|known)")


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
        f"{_status_hint(node, levels, modelled)}"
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
) -> tuple[Microseconds | None, Microseconds | None]:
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


def _times(node: Node, clock: Microseconds | None, scope: Scope, skip: Bools | None) -> Floats:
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


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)}


def marks_censoring(name: str, logical: bool = False) -> bool:
    """Whether a column's name says that 1 is censored.

    Textbooks often have `cens` or `censor` as 1 for an event, so those say nothing.
    """
    words = _words(name)
    named = "cnsr" in name.lower() or "censored" in words or (logical and "censor" in words)
    named |= words - {"is", "still"} in ({"alive"}, {"living"}, {"survived"})
    return named and not words & {"not", "non", "un", "no"}


def _status_hint(node: Node, levels: list[Any], modelled: bool) -> str:
    """How to write a status with these values. One is proposed only if it is plainly the event."""
    names = {*node.columns()}
    if len(names) == 1 and "cnsr" in (name := names.pop()).lower():
        return (
            f"In CDISC data `{name}` is 0 for an event, and above 0 for each reason for "
            f"censoring. If so here, write `{name_node(name).text} == 0`."
        )
    if len(levels) > _MOST_CAUSES:
        return "The times come first and the event last, as in Surv(time, event)."
    side = f"({node.text})" if node.kind == "chain" else node.text
    return _hint(node.label, levels, side, modelled, in_formula=True)


def value_hint(name: str, levels: list[Any], side: str) -> str:
    """The same for an event that is an argument, which Python computes from `side`."""
    if "cnsr" in name.lower():
        return f"In CDISC data `{name}` is 0 for an event. If so here, write `{side} == 0`."
    return _hint(name, levels if len(levels) <= _MOST_CAUSES else [], side, True, in_formula=False)


def _hint(name: str, levels: list[Any], side: str, modelled: bool, in_formula: bool) -> str:
    texts = {level: level_text(level).strip().lower() for level in levels}
    gaps = [x for x in levels if like_missing(texts[x]) or _UNKNOWN.search(texts[x])]
    known = [level for level in levels if level not in gaps]
    whole = (x for x in known if not _number(x) % 1)
    without = [x for x in whole if _NO_EVENT.search(texts[x].replace("_", " "))]
    causes = [level for level in known if level not in without]
    deaths = [level for level in causes if _EVENT.search(texts[level])]
    first = f"Replace {listing(gaps)} with None if it stands for a missing value. " if gaps else ""
    if len(causes) > 1 and len(known) > 2:
        usual = [x for x in causes if isinstance(x, str) or 0 < _number(x) < 9]  # 9 is "unknown"
        cause = _written((deaths or usual or [None])[-1])
        if not in_formula:
            return f"{first}Say which value is the event, as in `{side} == {cause}`."
        return first + _competing(side, cause if modelled else None, without)

    event = causes if without else deaths or [x for x in known if known == [-1, 1] and x == 1]
    event = event or [x for x in known if known == [1, 2] and x == 2]
    if any(_NO.fullmatch(texts[x]) or _YES.fullmatch(texts[x]) for x in known):
        words = _words(name)  # an answer means what the name asks
        if marks_censoring(name) or words & {"alive", "living", "survived"}:
            event = [level for level in known if _NO.fullmatch(texts[level])]
        elif words & {"cens", "censor", "censoring"}:
            event = []
    value = _written(event[0] if len(event) == 1 else None)
    return f"{first}Say which value is the event, as in `{side} == {value}`."


def _competing(side: str, cause: str | None, without: list[Any]) -> str:
    censored = repr(without[0]) if len(without) == 1 else "..."
    hint = (
        f"For competing causes, pass censored={censored} to state_probabilities for cumulative "
        "incidences, or to finegray or coxph_states for a model: censoring the other causes would "
        "make one minus survival too large."
    )
    if without:
        either = " & ".join(f"{side} != {_written(level)}" for level in without)
        hint += f" For an event of any cause, write `{either}`."
    if cause is not None:
        hint += f" For one hazard, say which value is the event, as in `{side} == {cause}`."
    return hint


def _number(level: Any) -> float:
    return level if isinstance(level, int | float) else 0


def _written(level: Any) -> str:
    if level is None:
        return "..."
    return '"' + level.replace('"', '\\"') + '"' if isinstance(level, str) else level_text(level)


def on_calendar(response: Response, scope: Scope) -> bool:
    """Whether the start and stop times are themselves dates."""
    if response.start is None:
        return False
    clock = read_clock(scope.variable(response.start), response.start.label)
    return clock is not None and clock.dated


def reading_notes(
    plan: Plan,
    code: int,
    kinds: Mapping[str, Kind],
    calendar: bool,
    rows: tuple[Floats | None, Floats, Bools] | None = None,
) -> tuple[str, ...]:
    """Sentences on the status and on times. What is easy to mistake also warns.

    `rows` are the starts, stops and events, if they are in memory.
    """
    response, notes = plan.response, []
    _check_own_time(plan, rows)
    event = response.event
    column = event.value if event and event.kind == "name" else ""
    if event and marks_censoring(column, kinds.get(column) == "logical"):
        notes.append(f"{event.label} = {code} is taken as the event, despite its name.")
        other = 0 if "cnsr" in event.value.lower() else code - 1
        warn(
            f"`{event.label}` is read as the event, but its name says that it marks censoring, as "
            f"CNSR does in CDISC data. If so, write `{event.text} == {other}`. To keep this "
            f"reading without the warning, write `{event.text} == {code}`.",
            UserWarning,
        )
    elif response.event is not None and code == 2:
        notes.append(f"{response.event.label} is coded 1/2: 2 is taken as the event.")
    if timed := _timed_columns(plan, kinds):
        notes.append(f"Dates and durations are counted in days: {', '.join(timed)}.")
    if calendar and response.start is not None:
        start, stop = response.start.text, response.stop.text
        notes.append("The time scale is the calendar, in days since 1970-01-01.")
        warn(
            f"With the dates `{start}` and `{stop}` as start and stop, the time scale is the "
            "calendar, so those at risk on the same date are compared. For time since entry, write "
            f"Surv({stop} - {start}, ...). To keep the calendar, put both dates in as.numeric().",
            UserWarning,
        )
    return tuple(notes)


def _check_own_time(plan: Plan, rows: tuple[Floats | None, Floats, Bools] | None) -> None:
    """A row's stop time is not known while it is at risk, unless no event comes before it."""
    start, end = plan.response.start, _end_of(plan.response.stop)
    if start is not None and {*end.columns()} <= {*start.columns()}:
        return
    nodes = [x for x in (*plan.covariates, *plan.strata, *plan.offsets) if not x.calls("tt")]
    using = [node for node in nodes if any(part.text == end.text for part in node.walk())]
    if not using:
        return
    if rows is not None and rows[0] is not None:
        times = np.unique(rows[1][rows[2]])
        if (np.searchsorted(times, rows[0], "right") == np.searchsorted(times, rows[1])).all():
            return  # the rows are split at every event time
    warn(
        f"`{end.label}` ends follow-up, and is also on the right of the formula, in "
        f"`{using[0].label}`. That uses each row's future, so the results are biased. For an "
        "effect that changes with time, write tt(x * log(t)) in coxph, or split the rows and use "
        "their start times.",
        UserWarning,
    )


def _end_of(stop: Node) -> Node:
    """The part of a stop time that is unknown at the start: `exit` in `(exit - entry) / 7`."""
    parts = [arg for arg in stop.args if any(arg.columns())]
    difference = stop.kind == "chain" and {*stop.tags} == {"-"} and parts[:1] == [stop.args[0]]
    return _end_of(parts[0]) if len(parts) == 1 or difference else stop


def _timed_columns(plan: Plan, kinds: Mapping[str, Kind]) -> list[str]:
    """Where a number is needed, anything else has been refused unless it is a time."""
    times = [node for node in (plan.response.start, plan.response.stop) if node is not None]
    names = [name for node in times for name in _timed(node, kinds, True)]
    names += [name for node in (*plan.covariates, *plan.offsets) for name in _timed(node, kinds)]
    return list(dict.fromkeys(names))


def _timed(node: Node, kinds: Mapping[str, Kind], needed: bool = False) -> Iterator[str]:
    if node.kind == "name" and needed and kinds.get(node.value) in ("text", "factor", "label"):
        yield node.value
    computes = node.kind == "chain" and {*node.tags} <= {*ARITHMETIC}
    computes |= node.calls("pmin", "pmax") or (needed and node.calls("I"))
    for place, arg in enumerate(node.args):
        chosen = needed and node.calls("ifelse") and place > 0
        converted = node.calls("as.numeric") and kinds.get(arg.value) == "label"
        yield from _timed(arg, kinds, computes or chosen or converted)
