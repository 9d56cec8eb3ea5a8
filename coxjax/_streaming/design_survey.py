"""The pass that checks every row, finds those in use and counts them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from coxjax._design.call import NUMBERING
from coxjax._design.column import Column, any_of
from coxjax._design.evaluate import Scope
from coxjax._design.factors import cross
from coxjax._design.notes import on_calendar
from coxjax._design.operators import Matches
from coxjax._design.plan import Plan
from coxjax._design.response import read_offset, read_times
from coxjax._design.selection import all_incomplete, all_weightless, find_gaps
from coxjax._design.syntax import Node
from coxjax._errors import DataError
from coxjax._streaming.design_learning import (
    Examples,
    as_factors,
    covariate_examples,
    learn,
    learners,
)
from coxjax._streaming.design_rows import Gaps, Piece, Rows, located

_STATUS_LEVELS = 1000  # far more than a status may have, and enough to describe a wrong one


class Dropping:
    """One round of leaving out the rows that lack a value."""

    def __init__(self, rows: Rows, variables: Sequence[Node], missing: str) -> None:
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

    def remaining(self) -> Rows:
        rows = self._rows
        if not self.n_kept:
            raise self._emptied or all_weightless([node.label for node in rows.counts.values()])
        lacking = tuple(node for node in self._variables if node.label in self._lacking)
        return replace(rows, gaps=(*rows.gaps, Gaps(lacking, rows.learnt))) if lacking else rows


class Survey:
    """Counts of the rows in use, and examples of their levels."""

    def __init__(self, plan: Plan, rows: Rows, variables: Sequence[Node], missing: str) -> None:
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

        self.covariates = covariate_examples(plan.covariates, rows)
        self.strata = Examples(rows, plan.strata, self._crossed)
        dropping = self._pass(rows, variables, missing, check=True)
        self.rows, self.n_rows = dropping.remaining(), dropping.n_kept

    def _pass(self, rows: Rows, variables: Sequence[Node], missing: str, check: bool) -> Dropping:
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

        for _ in rows.each(variables, visit):
            pass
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

    def _count(self, scope: Scope, rows: Rows) -> None:
        weights, repeats = rows.count("weights", scope), rows.count("frequencies", scope)
        self.fractional_weights |= weights is not None and bool((weights % 1).any())
        self.n += len(scope.index) if repeats is None else int(repeats.sum())
        event = self._plan.response.event
        status = np.ones(len(scope.index)) if event is None else scope.checked(event).values
        for code in (1, 2):
            found = status == code
            count = np.count_nonzero(found) if repeats is None else repeats[found].sum()
            self.statuses[code] += int(count)
