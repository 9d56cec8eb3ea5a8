"""What a printout must say about how the input was read."""

from collections.abc import Iterator, Mapping

from coxjax._design.column import Kind
from coxjax._design.dates import read_clock
from coxjax._design.evaluate import Scope
from coxjax._design.plan import Plan, Response
from coxjax._design.syntax import Node
from coxjax._errors import warn

_ARITHMETIC = {"+", "-", "*", "/", "^", "%%", "%/%"}


def on_calendar(response: Response, scope: Scope) -> bool:
    """Whether the start and stop times are themselves dates."""
    if response.start is None:
        return False
    clock = read_clock(scope.variable(response.start), response.start.label)
    return clock is not None and clock.dated


def reading_notes(
    plan: Plan, code: int, kinds: Mapping[str, Kind], calendar: bool
) -> tuple[str, ...]:
    """Sentences on the status and on times. A calendar scale, being easy to mistake, also warns."""
    response, notes = plan.response, []
    if response.event is not None and code == 2:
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
