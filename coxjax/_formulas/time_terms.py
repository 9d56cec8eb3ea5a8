"""Covariates that are functions of the event time: the terms written tt(...).

The parts of such an expression without `t` are ordinary variables, computed once over the rows
of the fit. What joins them to `t` must act on each row and time alone, so that the value does not
depend on which rows and times are evaluated together.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from coxjax._errors import FormulaError
from coxjax._formulas.evaluate import Functions, Scope, call_custom
from coxjax._formulas.functions import FUNCTIONS, POINTWISE
from coxjax._formulas.syntax import Node
from coxjax._tables.columns import Column
from coxjax._typing import Bools, Floats, Ints

_TIME = "t"


@dataclass(frozen=True)
class TimeExpression:
    """The argument of a tt() term, with its own copy of the parts that do not change."""

    node: Node
    parts: Mapping[str, Column]  # by their text
    functions: Functions

    def __call__(self, rows: Ints, times: Floats, wanted: Bools | None = None) -> Floats:
        """The values for rows and times that broadcast together; anything where not `wanted`."""
        known = {key: v if v.constant else v.take(rows) for key, v in self.parts.items()}
        known[_TIME] = Column("number", times)
        with np.errstate(all="ignore"):
            values = _Pairs(known, self.functions, wanted).value(self.node).floats(self.node.text)
        return np.broadcast_to(values, np.broadcast_shapes(rows.shape, times.shape))


class _Pairs(Scope):
    """Pairs of a row and a time. By broadcasting, a function of `t` alone costs next to nothing."""

    def __init__(
        self, known: Mapping[str, Column], functions: Functions, wanted: Bools | None
    ) -> None:
        self.known, self.functions, self.wanted = known, functions, wanted
        self.learning, self.learnt, self.frequencies = True, {}, None
        self.everywhere = self.matches = None

    def _evaluate(self, node: Node) -> Column:
        if node.text in self.known:
            return self.known[node.text]
        if node.kind == "call" and node.value in self.functions:
            return self._custom(node)
        return super()._evaluate(node)

    def _custom(self, node: Node) -> Column:
        """The caller's function takes vectors, and sees no row at a time when it is not at risk."""
        call = self.call(node)
        varying = {key: v for key, v in call.arguments.items() if not v.constant}
        shape = np.broadcast_shapes(*(v.values.shape for v in varying.values()))
        wanted = self.wanted if self.wanted is not None and self.wanted.shape == shape else True
        flat = {}
        for key, column in varying.items():
            values = np.broadcast_to(column.values, shape)
            values = np.where(wanted, values, -1 if column.coded else np.nan)
            flat[key] = replace(column, values=values.ravel(), missing=None)
        call = replace(call, arguments=call.arguments | flat)
        result = call_custom(self.functions[node.value], call)
        return Column("number", result.floats(node.text).reshape(shape))


def _reads_time(node: Node) -> bool:
    return _TIME in node.columns()


def _parts(node: Node) -> Iterator[tuple[Node, Node]]:
    """The largest expressions without `t` inside one that has it, each with its parent."""
    for arg in node.args:
        if _reads_time(arg):
            yield from _parts(arg)
        else:
            yield arg, node


def fixed_parts(term: Node) -> list[Node]:
    """The parts of a tt() term that do not change with time."""
    return [part for part, _ in _parts(term)]


def check_term(term: Node, functions: Functions) -> None:
    """Refuse a tt() term that is not one function of a row and a time."""
    if term.tags != ("",):
        raise FormulaError(
            f"`{term.text}` must have exactly one, unnamed, argument, as in tt(x * log(t))."
        )
    (inner,) = term.args
    if not _reads_time(inner):
        factor = f"({inner.text})" if inner.kind == "chain" else inner.text
        raise FormulaError(
            f"`{term.text}` does not say how it changes with time. Write the whole expression "
            f"with `t` for the event time, as in tt({factor} * log(t))."
        )
    for node in filter(_reads_time, inner.walk()):
        name = node.value
        if node.kind == "call" and name in FUNCTIONS and name not in {*POINTWISE, *functions}:
            raise FormulaError(
                f"In `{term.text}`, {name}() cannot be applied to `t`: only arithmetic, "
                f"comparisons, {', '.join(POINTWISE)} and your own functions can. Write out fixed "
                "centres, knots or cuts, one column to a term, as in tt(x * pmax(t - 90, 0)) or "
                "tt(x * (t > 90))."
            )


def time_expression(term: Node, scope: Scope, events: Ints, times: Floats) -> TimeExpression:
    """A term over the scope's rows, tried out on the rows with `events` at their `times`."""
    parts = {}
    for part, parent in _parts(term):
        column = scope.value(part)
        custom = parent.kind == "call" and parent.value in scope.functions
        values = column.values if custom and column.kind != "basis" else column.floats(part.label)
        parts[part.text] = replace(column, values=values.copy())
    expression = TimeExpression(term.args[0], parts, scope.functions)
    # From both ends, so that a function such as t / max(t) shows that it reads other rows.
    order = np.argsort(times)
    for way in (order, order[::-1]):
        expression(events[way], times[way])
    return expression
