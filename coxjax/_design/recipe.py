"""What a fit remembers in order to code new rows exactly as it coded its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.coding import Coding, build_matrix, known_codes
from coxjax._design.column import Kind, any_of
from coxjax._design.custom import Functions
from coxjax._design.evaluate import Scope
from coxjax._design.factors import as_factor, cross, recode
from coxjax._design.inputs import ArrayLayout
from coxjax._design.plan import Plan
from coxjax._design.response import read_events, read_offset, read_times
from coxjax._design.sample import Matrix
from coxjax._design.syntax import Node
from coxjax._design.table import Table, as_rows, as_table
from coxjax._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class NewRows:
    """One row per input row. Where it is not `complete`, numbers are NaN and `event` is False."""

    x: Matrix
    offset: Floats | None
    complete: Bools
    index: pd.Index
    strata: Ints | None = None  # codes into the fit's strata, -1 where missing
    start: Floats | None = None
    stop: Floats | None = None
    event: Bools | None = None
    groups: tuple[Ints, ...] = ()  # for each frailty, codes into its groups; -1 for a new one


@dataclass(frozen=True)
class Recipe:
    """Plain data without any rows, apart from the caller's own `functions`."""

    formula: str | None
    plan: Plan
    coding: Coding
    kinds: Mapping[str, Kind]  # of each input column
    learnt: Mapping[str, Any]  # knots, scales and the like, by the text of their call
    strata: pd.Index | None
    event_code: int
    functions: Functions
    arrays: ArrayLayout | None
    groups: tuple[pd.Index, ...] = ()  # the labels of each frailty's groups

    def rows(self, newdata: Any) -> Any:
        """New data in a form that has rows, even if it was given as one row of plain values."""
        return as_rows(newdata, None if self.arrays is None else self.arrays.names)

    def encode(self, newdata: Any, *, strata: bool = False, response: bool = False) -> NewRows:
        """Code new rows. Their strata and response are read, and needed, only on request."""
        plan = self.plan
        if plan.varying:
            raise ValueError(
                f"A model with `{plan.varying[0].text}` cannot score new rows, because their risk "
                "changes with time. For a hazard ratio at a chosen time, combine the coefficients. "
                "To predict, split the rows into (start, stop] intervals and fit that model."
            )
        if self.arrays is None:
            table = as_table(newdata)
        else:
            roles = ["offset"] + ["strata"] * strata + ["start", "time", "event"] * response
            table = self.arrays.table(newdata, roles)
        scope = Scope(table, None, self.functions, self.learnt, self.kinds)
        needed = [*plan.covariates, *plan.offsets]
        needed += plan.strata if strata else []
        needed += plan.response.variables if response else []
        named = [(node, self._naming(node, table)) for node, _ in plan.frailties]
        gaps = [own.missing(node) for node, own in named if own is not None]
        blank = any_of([*gaps, *(scope.missing(node) for node in needed)])
        groups = tuple(
            np.full(len(table.index), -1)
            if own is None
            else recode(as_factor(own.checked(node, blank), node.label), labels).values
            for (node, own), labels in zip(named, self.groups, strict=True)
        )
        start, stop = read_times(plan.response, scope, blank) if response else (None, None)
        return NewRows(
            build_matrix(self.coding, scope, blank),
            read_offset(plan.offsets, scope, blank),
            np.ones(len(table.index), dtype=bool) if blank is None else ~blank,
            table.index,
            self.strata_codes(scope, blank) if strata else None,
            start,
            stop,
            read_events(plan.response.event, self.event_code, scope, blank) if response else None,
            groups,
        )

    def _naming(self, frailty: Node, table: Table) -> Scope | None:
        """The scope in which new rows name their groups, or None if they lack the columns."""
        if any(name in self.kinds and name not in table for name in frailty.columns()):
            return None
        # A plain column is matched by its labels, so "new" may stand among numbered groups.
        plain = {arg.value for arg in frailty.args if arg.kind == "name"} & {*self.kinds}
        kinds = {**self.kinds, **{name: table.column(name).kind for name in plain}}
        return Scope(table, None, self.functions, self.learnt, kinds)

    def strata_codes(self, scope: Scope, blank: Bools | None) -> Ints | None:
        if self.strata is None:
            return None
        labels = [node.label for node in self.plan.strata]
        column = cross([scope.checked(node, blank) for node in self.plan.strata], labels)
        return known_codes(column, self.strata, ", ".join(labels), scope.index, blank)
