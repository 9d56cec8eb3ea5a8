"""The passes that check every row, find and count those in use, and learn levels, knots and scales.

The code that learns these in memory runs on a few rows, picked so that every level occurs among
them. It asks for numbers, such as quantiles, through `Scope.everywhere`, which reads the files.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coxjax._design.response import on_calendar, read_offset, read_times
from coxjax._design.rows import all_incomplete, all_weightless, find_gaps
from coxjax._errors import DataError
from coxjax._formulas.calls import NUMBERING
from coxjax._formulas.evaluate import Scope
from coxjax._formulas.functions import FACTORS, FORGETFUL, NUMERIC, ORDERED
from coxjax._formulas.operators import Matches
from coxjax._formulas.plan import Plan, distinct
from coxjax._formulas.syntax import Node
from coxjax._limits import MAX_COLUMNS
from coxjax._streaming.rows import Gaps, Piece, ScannedRows, located
from coxjax._tables.columns import Column, any_of
from coxjax._tables.factors import as_factor, cross
from coxjax._tables.parquet import arrow
from coxjax._typing import Ints

_MIN_PENDING = 1 << 16
_STATUS_LEVELS = 1000  # far more than a status may have, and enough to describe a wrong one


class Examples:
    """A row for each level of some factors, and at least one row."""

    def __init__(
        self,
        rows: ScannedRows,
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
    return (part for node in nodes for part in node.walk() if part.kind == "call")


def as_factors(nodes: Iterable[Node], scope: Scope) -> Iterator[Column]:
    return (as_factor(scope.variable(node), node.label) for node in nodes)


def _factors_among(nodes: Sequence[Node], scope: Scope) -> Iterator[Column]:
    """Those that are factors, and the inner ones whose reference level must be found."""
    inner = [node for node in _calls(nodes) if node.calls("relevel")]
    for node in distinct([*nodes, *inner]):
        if scope.in_place(node) is None and (column := scope.variable(node)).coded:
            yield as_factor(column, node.label)


def _argument(call: Node) -> list[Node]:
    """The argument `x`, if it is there."""
    tagged = list(zip(call.tags, call.args, strict=True))
    return [arg for wanted in ("x", "") for tag, arg in tagged if tag == wanted][:1]


def learners(nodes: Sequence[Node], rows: ScannedRows) -> list[Node]:
    """The calls that may learn something from the rows, inner ones first."""
    return distinct(
        node
        for node in _calls(nodes)
        if node.value in rows.functions
        or not (node.value in FORGETFUL or (node.value in FACTORS and len(node.args) == 1))
    )


def learn(calls: Sequence[Node], rows: ScannedRows) -> None:
    """Fill in `rows.learnt`."""
    for call in calls:
        scope = _scope_for(call, rows)
        if scope is None:
            return  # no rows are left, which the survey reports
        scope.value(call)
        rows.learnt.update(scope.learnt)


def _scope_for(call: Node, rows: ScannedRows) -> Scope | None:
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


class Dropping:
    """One round of leaving out the rows that lack a value."""

    def __init__(self, rows: ScannedRows, variables: Sequence[Node], missing: str) -> None:
        self._rows, self._variables, self._missing = rows, variables, missing
        self._lacking: set[str] = set()
        self._emptied: DataError | None = None
        self.n_kept = self.n_dropped = 0

    def complete(self, piece: Piece) -> Piece | None:
        gaps = find_gaps(piece.scope, self._variables, (), self._missing)
        incomplete = any_of(gaps.values())
        if incomplete is not None:
            self._lacking.update(gaps)
            self.n_dropped += int(np.count_nonzero(incomplete))
            if incomplete.all():
                error = located(all_incomplete(gaps, piece.scope), piece.batch)
                self._emptied = self._emptied or error
                return None
            piece = self._rows.narrowed(piece, incomplete)
        self.n_kept += len(piece.scope.index)
        return piece

    def remaining(self) -> ScannedRows:
        rows = self._rows
        if not self.n_kept:
            raise self._emptied or all_weightless([node.label for node in rows.counts.values()])
        lacking = tuple(node for node in self._variables if node.label in self._lacking)
        return replace(rows, gaps=(*rows.gaps, Gaps(lacking, rows.learnt))) if lacking else rows


class Survey:
    """Counts of the rows in use, and examples of their levels."""

    def __init__(
        self, plan: Plan, rows: ScannedRows, variables: Sequence[Node], missing: str
    ) -> None:
        self._plan = plan
        self.n = self.n_dropped = 0
        self.statuses: Counter[int] = Counter()  # how often 1 and 2 occur
        self.fractional_weights = self.calendar = False
        event = [] if plan.response.event is None else [plan.response.event]
        # Read before rows are dropped: a 1/2 status that loses its 2s must not become all events.
        self.status = Examples(rows, event, partial(as_factors, event), _STATUS_LEVELS)

        self._matches = Matches(in_batches=True)
        calls = learners(variables, rows)
        while calls:  # as in memory, knots are learnt again until no row is dropped
            learn(calls, rows)
            dropping = self._pass(rows, variables, missing, check=False)
            rows = dropping.remaining()
            if not dropping.n_dropped:
                break
            numbering = {k: v for k, v in rows.learnt.items() if k.startswith(NUMBERING)}
            rows = replace(rows, learnt=numbering)

        # Enough levels to code the covariates, or to show that they make too many columns.
        factors = partial(_factors_among, plan.covariates)
        self.covariates = Examples(rows, plan.covariates, factors, MAX_COLUMNS + 2)
        self.strata = Examples(rows, plan.strata, self._crossed)
        dropping = self._pass(rows, variables, missing, check=True)
        self.rows, self.n_rows = dropping.remaining(), dropping.n_kept

    def _pass(
        self, rows: ScannedRows, variables: Sequence[Node], missing: str, check: bool
    ) -> Dropping:
        dropping = Dropping(rows, variables, missing)

        def visit(piece: Piece) -> None:
            piece.scope.matches = None if rows.gaps else self._matches
            if not rows.gaps and self._plan.response.event is not None:
                self.status.add(piece)
            complete = dropping.complete(piece)
            if check and complete is not None:
                self._check(complete.scope)
                self._count(complete.scope, rows)
                self.covariates.add(complete)
                if self._plan.strata:
                    self.strata.add(complete)

        list(rows.each(variables, visit))
        self._matches.report()
        self.n_dropped += dropping.n_dropped
        return dropping

    def _crossed(self, scope: Scope) -> list[Column]:
        nodes = self._plan.strata
        return [cross([scope.checked(node) for node in nodes], [node.label for node in nodes])]

    def _check(self, scope: Scope) -> None:
        read_times(self._plan.response, scope)
        self.calendar = self.calendar or on_calendar(self._plan.response, scope)
        read_offset(self._plan.offsets, scope)
        for node in self._plan.covariates:
            whole = scope.in_place(node)
            if whole is None or not whole.finite:
                scope.checked(node)

    def _count(self, scope: Scope, rows: ScannedRows) -> None:
        weights, repeats = rows.count("weights", scope), rows.count("frequencies", scope)
        self.fractional_weights |= weights is not None and bool((weights % 1).any())
        self.n += len(scope.index) if repeats is None else int(repeats.sum())
        event = self._plan.response.event
        status = np.ones(len(scope.index)) if event is None else scope.checked(event).values
        for code in (1, 2):
            found = status == code
            count = np.count_nonzero(found) if repeats is None else repeats[found].sum()
            self.statuses[code] += int(count)
