"""What a printout must say about how the input was read."""

from collections.abc import Iterator, Mapping

import numpy as np

from coxjax._design.column import Kind
from coxjax._design.dates import read_clock
from coxjax._design.evaluate import Scope
from coxjax._design.plan import Plan, Response
from coxjax._design.status import marks_censoring
from coxjax._design.syntax import Node
from coxjax._errors import warn
from coxjax._typing import Bools, Floats

_ARITHMETIC = {"+", "-", "*", "/", "^", "%%", "%/%"}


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
    if (
        event
        and event.kind == "name"
        and marks_censoring(event.value, kinds.get(event.value) == "logical")
    ):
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
    nodes = [
        node for node in (*plan.covariates, *plan.strata, *plan.offsets) if not node.calls("tt")
    ]
    using = [node for node in nodes if _contains(node, end)]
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


def _contains(node: Node, part: Node) -> bool:
    return node.text == part.text or any(_contains(arg, part) for arg in node.args)


def _timed_columns(plan: Plan, kinds: Mapping[str, Kind]) -> list[str]:
    """Where a number is needed, anything else has been refused unless it is a time."""
    times = [node for node in (plan.response.start, plan.response.stop) if node is not None]
    names = [name for node in times for name in _timed(node, kinds, True)]
    names += [name for node in (*plan.covariates, *plan.offsets) for name in _timed(node, kinds)]
    return list(dict.fromkeys(names))


def _timed(node: Node, kinds: Mapping[str, Kind], needed: bool = False) -> Iterator[str]:
    if node.kind == "name" and needed and kinds.get(node.value) in ("text", "factor", "label"):
        yield node.value
    computes = node.kind == "chain" and {*node.tags} <= _ARITHMETIC
    computes |= node.calls("pmin") or node.calls("pmax") or (needed and node.calls("I"))
    for place, arg in enumerate(node.args):
        chosen = needed and node.calls("ifelse") and place > 0
        converted = node.calls("as.numeric") and kinds.get(arg.value) == "label"
        yield from _timed(arg, kinds, computes or chosen or converted)
