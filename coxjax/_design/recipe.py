"""What a fit remembers, to code new rows or values of one variable as it coded its own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.matrix import Matrix, build_matrix
from coxjax._design.response import read_events, read_offset, read_times
from coxjax._design.sample import Source
from coxjax._errors import listing, suggestion
from coxjax._formulas.coding import Coding, describe
from coxjax._formulas.evaluate import Functions, Scope
from coxjax._formulas.plan import Plan, shrunk_arguments
from coxjax._formulas.syntax import Node, name_node
from coxjax._tables.columns import Column, Kind, any_of
from coxjax._tables.factors import as_factor, cross, known_codes, recode
from coxjax._tables.frames import ArrayLayout, Table, as_rows, as_table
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


@dataclass(frozen=True)
class _Part:
    """A term, or one argument of a ridge."""

    label: str  # of the whole term
    nodes: tuple[tuple[Node, int], ...]  # as in `Coding.terms`
    columns: range


@dataclass(frozen=True)
class Variable:
    """A column of the data, a factor, or an expression such as `a / b` that joins columns."""

    node: Node
    recipe: Recipe
    parts: tuple[_Part, ...]

    @property
    def columns(self) -> Ints:
        return np.concatenate([part.columns for part in self.parts])

    @property
    def levels(self) -> tuple[Any, ...] | None:
        """The fit's levels, if the variable is itself a factor."""
        return self.recipe.coding.levels.get(self.node.text)

    def observed(self, source: Source) -> Column:
        """Its values in the fitted rows."""
        recipe, table = self.recipe, source.table.unread()
        scope = Scope(table, source.rows, recipe.functions, recipe.learnt, recipe.kinds)
        return scope.checked(self.node)

    def rows(self, values: Any) -> Floats:
        """The design's `columns` at these values of the variable."""
        recipe, name = self.recipe, self.node.label
        table = as_table({name: values})
        kinds = {name: table.column(name).kind}
        terms = tuple(
            tuple((self._read_as(name, node), skipped) for node, skipped in part.nodes)
            for part in self.parts
        )
        scope = Scope(table, None, recipe.functions, recipe.learnt, kinds)
        return build_matrix(replace(recipe.coding, terms=terms), scope).rows(0, len(values))

    def _read_as(self, name: str, node: Node) -> Node:
        """The expression with the variable as a column. Its text, the key of its knots, stays."""
        if node.text == self.node.text:
            return Node("name", node.text, name)
        return replace(node, args=tuple(self._read_as(name, arg) for arg in node.args))


def same_text(a: str, b: str) -> bool:
    """Whether two labels differ at most in their spaces and their kind of quotes."""
    blanks = str.maketrans("'", '"', " ")
    return a.translate(blanks) == b.translate(blanks)


def find_variable(recipe: Recipe, wanted: str) -> Variable:
    """The variable that a column's name or a term's label points to, with all its terms."""
    parts = list(_parts(recipe))
    named = [part for part in parts if same_text(part.label, wanted)]
    if len(named) > 1 and all(part.label == named[0].label for part in named):
        inner = [part.nodes[0][0].label for part in named]
        raise ValueError(f"`{wanted}` has several variables. Name one of {listing(inner)}.")
    named = [p for p in parts if p.nodes[0][0].label == wanted and len(p.nodes) == 1] or named
    named = named or [part for part in parts if wanted in _reads(recipe, part.nodes)]
    if not named:
        labels = [*recipe.coding.labels(), *(node.label for node, _ in recipe.plan.frailties)]
        hint = suggestion(wanted, labels) or (f" It has {listing(labels)}." if labels else "")
        raise ValueError(f"The model has no term in `{wanted}`.{hint}")

    first, read = named[0].nodes[0][0], _reads(recipe, named[0].nodes)
    sharing = tuple(part for part in parts if read & _reads(recipe, part.nodes))
    for part in (*named, *sharing):
        if part.nodes[0][0].calls("tt"):
            raise ValueError(f"`{wanted}` has no one effect: `{part.label}` changes with time.")
    node = _core(recipe, first)
    entangled = [
        part.label
        for part in sharing
        if len(part.nodes) > 1 or _core(recipe, part.nodes[0][0]).text != node.text
    ]
    entangled += [f"offset({n.text})" for n in recipe.plan.offsets if read & {*n.columns()}]
    if entangled:
        raise ValueError(
            f"`{wanted}` has no effect of its own, because of `{entangled[0]}`. Use fit.contrast "
            "with chosen values of the other variables."
        )
    alone = len(sharing) == 1 and first.text in recipe.coding.levels
    return Variable(first if alone else node, recipe, sharing)


def _parts(recipe: Recipe) -> Iterator[_Part]:
    for term, nodes in zip(describe(recipe.coding)[1], recipe.coding.terms, strict=True):
        if not (inner := shrunk_arguments(nodes[0][0])):
            yield _Part(term.label, nodes, term.columns)
            continue
        for arg, column in zip(inner, term.columns, strict=True):
            yield _Part(term.label, ((arg, 0),), range(column, column + 1))


def _reads(recipe: Recipe, nodes: tuple[tuple[Node, int], ...]) -> set[str]:
    return {name for node, _ in nodes for name in node.columns() if name in recipe.kinds}


def _core(recipe: Recipe, node: Node) -> Node:
    """The smallest expression of which the node is a function."""
    read = _reads(recipe, ((node, 0),))
    if len(read) == 1:
        return name_node(read.pop())
    inner = [arg for arg in node.args if _reads(recipe, ((arg, 0),))]
    return _core(recipe, inner[0]) if len(inner) == 1 else node
