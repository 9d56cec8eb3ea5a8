"""One variable of a fitted formula, and the design columns that depend on it alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coxjax._design.coding import build_matrix, describe
from coxjax._design.column import Column
from coxjax._design.evaluate import Scope
from coxjax._design.messages import listing, suggestion
from coxjax._design.recipe import Recipe
from coxjax._design.source import Source
from coxjax._design.syntax import Node, name_node
from coxjax._design.table import as_table
from coxjax._typing import Floats, Ints


@dataclass(frozen=True)
class _Piece:
    """A term, or one argument of a ridge."""

    label: str  # of the whole term
    nodes: tuple[tuple[Node, int], ...]  # as in `Coding.terms`
    columns: range


@dataclass(frozen=True)
class Variable:
    """A column of the data, a factor, or an expression such as `a / b` that joins columns."""

    node: Node
    recipe: Recipe
    pieces: tuple[_Piece, ...]

    @property
    def columns(self) -> Ints:
        return np.concatenate([piece.columns for piece in self.pieces])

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
            tuple((self._read_as(name, node), skipped) for node, skipped in piece.nodes)
            for piece in self.pieces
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
    pieces = list(_pieces(recipe))
    named = [piece for piece in pieces if same_text(piece.label, wanted)]
    if len(named) > 1 and all(piece.label == named[0].label for piece in named):
        inner = [piece.nodes[0][0].label for piece in named]
        raise ValueError(f"`{wanted}` has several variables. Name one of {listing(inner)}.")
    named = [p for p in pieces if p.nodes[0][0].label == wanted and len(p.nodes) == 1] or named
    named = named or [piece for piece in pieces if wanted in _reads(recipe, piece.nodes)]
    if not named:
        labels = [*recipe.coding.labels(), *(node.label for node, _ in recipe.plan.frailties)]
        hint = suggestion(wanted, labels) or (f" It has {listing(labels)}." if labels else "")
        raise ValueError(f"The model has no term in `{wanted}`.{hint}")

    first, read = named[0].nodes[0][0], _reads(recipe, named[0].nodes)
    sharing = tuple(piece for piece in pieces if read & _reads(recipe, piece.nodes))
    for piece in (*named, *sharing):
        if piece.nodes[0][0].calls("tt"):
            raise ValueError(f"`{wanted}` has no one effect: `{piece.label}` changes with time.")
    node = _core(recipe, first)
    entangled = [
        piece.label
        for piece in sharing
        if len(piece.nodes) > 1 or _core(recipe, piece.nodes[0][0]).text != node.text
    ]
    entangled += [f"offset({n.text})" for n in recipe.plan.offsets if read & {*n.columns()}]
    if entangled:
        raise ValueError(
            f"`{wanted}` has no effect of its own, because of `{entangled[0]}`. Use fit.contrast "
            "with chosen values of the other variables."
        )
    alone = len(sharing) == 1 and first.text in recipe.coding.levels
    return Variable(first if alone else node, recipe, sharing)


def _pieces(recipe: Recipe) -> Iterator[_Piece]:
    for term, nodes in zip(describe(recipe.coding)[1], recipe.coding.terms, strict=True):
        node = nodes[0][0]
        if not node.calls("ridge"):
            yield _Piece(term.label, nodes, term.columns)
            continue
        inner = [arg for arg, tag in zip(node.args, node.tags, strict=True) if not tag]
        for arg, column in zip(inner, term.columns, strict=True):
            yield _Piece(term.label, ((arg, 0),), range(column, column + 1))


def _reads(recipe: Recipe, nodes: tuple[tuple[Node, int], ...]) -> set[str]:
    return {name for node, _ in nodes for name in node.columns() if name in recipe.kinds}


def _core(recipe: Recipe, node: Node) -> Node:
    """The smallest expression of which the node is a function."""
    read = _reads(recipe, ((node, 0),))
    if len(read) == 1:
        return name_node(read.pop())
    inner = [arg for arg in node.args if _reads(recipe, ((arg, 0),))]
    return _core(recipe, inner[0]) if len(inner) == 1 else node
