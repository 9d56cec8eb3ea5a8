"""Levels, knots and scales of all the rows, learnt by the code that learns them in memory.

That code runs on a few rows, picked so that every level occurs among them. It asks for numbers,
such as quantiles, through `Scope.everywhere`, which reads the files.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from coxjax._design.column import Column
from coxjax._design.evaluate import Scope
from coxjax._design.factors import as_factor
from coxjax._design.functions import FACTORS, FORGETFUL, NUMERIC, ORDERED
from coxjax._design.limits import MAX_COLUMNS
from coxjax._design.plan import distinct
from coxjax._design.syntax import Node
from coxjax._errors import DataError
from coxjax._streaming.design_rows import Piece, Rows
from coxjax._streaming.scan import arrow
from coxjax._typing import Ints

_MIN_PENDING = 1 << 16


class Examples:
    """A row for each level of some factors, and at least one row."""

    def __init__(
        self,
        rows: Rows,
        nodes: Sequence[Node],
        factors: Callable[[Scope], Iterable[Column]],
        limit: int | None = None,
    ) -> None:
        """The rows can evaluate `nodes`. At most `limit` levels of each factor are kept."""
        self._rows, self._factors, self._limit = rows, factors, limit
        self._columns = rows.columns(nodes) or None
        self._parts: list[Any] = []
        self._pending = 0
        self._cut_short = False

    def add(self, piece: Piece) -> None:
        table = piece.batch.table
        table = table if self._columns is None else table.select(self._columns)
        self._parts.append(_take(table, piece.positions[self._picked(piece.scope)]))
        self._pending += len(self._parts[-1]) + _MIN_PENDING // 256  # a part has a size of its own
        if self._pending > max(_MIN_PENDING, len(self._parts[0])):
            self._merge()

    def _picked(self, scope: Scope) -> Ints:
        picked = np.zeros(len(scope.index), dtype=bool)
        picked[0] = True
        for factor in self._factors(scope):
            places = np.zeros(len(factor.levels) + 1, dtype=np.intp)  # the last takes the code -1
            places[factor.values] = np.arange(len(picked))
            self._cut_short |= self._limit is not None and len(factor.levels) > self._limit
            picked[places[:-1][: self._limit]] = True
        return np.flatnonzero(picked)

    def _merge(self) -> None:
        table = arrow().concat_tables(self._parts)
        self._parts, self._pending = [table.take(self._picked(self._rows.scope_of(table)))], 0

    def scope(self) -> Scope:
        """A scope that learns from these rows."""
        return self._rows.scope_of(arrow().concat_tables(self._parts), learning=True)

    @contextmanager
    def qualifying_errors(self) -> Iterator[None]:
        """Where levels were left out, say that an error's count of them is too low."""
        try:
            yield
        except DataError as error:
            if not self._cut_short:
                raise
            raise DataError(f"{error} (The files may hold more: counting stopped early.)") from None


def _take(table: Any, positions: Ints) -> Any:
    """Some rows, as a copy that holds no dictionary of the others' values."""
    pa, columns = arrow(), []
    for column in table.columns:
        if pa.types.is_string_view(column.type):  # Arrow cannot select from these
            column = column.cast(pa.large_string())
        column = column.take(positions)
        coded = pa.types.is_dictionary(column.type)
        columns.append(column.cast(column.type.value_type) if coded else column)
    return pa.table(columns, names=table.column_names)


def _calls(nodes: Iterable[Node]) -> Iterator[Node]:
    """Every call, after those in its arguments."""
    for node in nodes:
        yield from _calls(node.args)
        if node.kind == "call":
            yield node


def as_factors(nodes: Iterable[Node], scope: Scope) -> Iterator[Column]:
    return (as_factor(scope.variable(node), node.label) for node in nodes)


def factors_among(nodes: Sequence[Node], scope: Scope) -> Iterator[Column]:
    """Those that are factors, and the inner ones whose reference level must be found."""
    inner = [node for node in _calls(nodes) if node.calls("relevel")]
    for node in distinct([*nodes, *inner]):
        if scope.in_place(node) is None and (column := scope.variable(node)).coded:
            yield as_factor(column, node.label)


def _argument(call: Node) -> list[Node]:
    """The argument `x`, if it is there."""
    tagged = list(zip(call.tags, call.args, strict=True))
    return [arg for wanted in ("x", "") for tag, arg in tagged if tag == wanted][:1]


def learners(nodes: Sequence[Node], rows: Rows) -> list[Node]:
    """The calls that may learn something from the rows, inner ones first."""
    return distinct(
        node
        for node in _calls(nodes)
        if node.value in rows.functions
        or not (node.value in FORGETFUL or (node.value in FACTORS and len(node.args) == 1))
    )


def learn(calls: Sequence[Node], rows: Rows) -> None:
    """Fill in `rows.learnt`."""
    for call in calls:
        scope = _scope_for(call, rows)
        if scope is None:
            return  # no rows are left, which the survey reports
        scope.value(call)
        rows.learnt.update(scope.learnt)


def _scope_for(call: Node, rows: Rows) -> Scope | None:
    custom = call.value in rows.functions
    numbered = not custom and call.value in (*FACTORS, *ORDERED, *NUMERIC)
    releveled = [node for node in _calls(call.args) if node.calls("relevel")]

    def factors(scope: Scope) -> Iterator[Column]:
        yield from as_factors(releveled, scope)
        for node in _argument(call) if numbered else ():
            if call.value not in NUMERIC or scope.value(node).kind == "factor":
                yield from as_factors([node], scope)

    if custom:  # with rows from every piece, to show whether a value depends on the others
        columns = rows.columns([call]) or list(rows.kinds)[:1]
        pick = partial(_spread, columns, factors)
        parts = list(rows.each([call], pick))
        return rows.scope_of(arrow().concat_tables(parts), learning=True) if parts else None
    examples, seen = Examples(rows, [call], factors), False
    for _ in rows.each([call], examples.add):
        seen = True
        if not (numbered or releveled):
            break
    return examples.scope() if seen else None


def _spread(columns: list[str], factors: Callable[[Scope], Iterable[Column]], piece: Piece) -> Any:
    firsts = (np.unique(factor.values, return_index=True)[1] for factor in factors(piece.scope))
    picked = np.unique(np.concatenate([[0, len(piece.scope.index) - 1], *firsts]))
    return _take(piece.batch.table.select(columns), piece.positions[picked])


def covariate_examples(nodes: Sequence[Node], rows: Rows) -> Examples:
    """Enough levels to code the covariates, or to show that they make too many columns."""
    return Examples(rows, nodes, partial(factors_among, nodes), MAX_COLUMNS + 2)
