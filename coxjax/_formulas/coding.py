"""From terms to design columns: which levels get a column, and what each column is called."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from coxjax._errors import FormulaError, listing
from coxjax._formulas.bases import check_knot_count
from coxjax._formulas.evaluate import Scope
from coxjax._formulas.functions import ORDERED
from coxjax._formulas.plan import Plan, has_columns, is_quadratic
from coxjax._formulas.syntax import Node
from coxjax._limits import check_size
from coxjax._tables.data_warnings import FEW_LEVELS, check_meant_as_factor, check_spellings
from coxjax._tables.factors import as_factor, level_text


@dataclass(frozen=True)
class Term:
    """One term of the formula and the design columns that it owns."""

    label: str
    columns: range
    variables: frozenset[str]  # what it multiplies: `a:b` contains `a` and `b`


@dataclass(frozen=True)
class Coding:
    """How a fit turned its variables into columns, as plain data."""

    levels: Mapping[str, tuple[Any, ...]]  # of each factor, by its text
    suffixes: Mapping[str, tuple[str, ...]]  # of each basis, by its text
    # For each term that has columns, its variables, each with the number of levels it skips.
    terms: tuple[tuple[tuple[Node, int], ...], ...]

    def width(self, node: Node, skipped: int) -> int:
        return len(self.levels.get(node.text) or self.suffixes.get(node.text, ("",))) - skipped

    def widths(self) -> list[int]:
        return [math.prod(self.width(*variable) for variable in term) for term in self.terms]

    def labels(self) -> list[str]:
        return [":".join(node.label for node, _ in term) for term in self.terms]


def learn_coding(plan: Plan, scope: Scope) -> Coding:
    levels, suffixes = {}, {}
    for node in plan.covariates:
        if node.calls("tt") or scope.in_place(node) is not None:
            continue
        column = scope.checked(node)
        if column.kind == "basis":
            suffixes[node.text] = tuple(column.levels)
            if node.calls("rcs") and node.value not in scope.functions:
                check_knot_count(scope.call(node))
        elif column.kind == "logical":
            levels[node.text] = (False, True)
        elif column.kind in ("text", "factor"):
            found = as_factor(column, node.label).levels
            passed_on = node.calls("I") or (node.calls("ifelse") and len(found) > FEW_LEVELS)
            if node.kind == "name" or passed_on:  # otherwise the formula asks for these levels
                check_meant_as_factor(node.label, node.text, column, found)
            if not node.calls("strata"):  # which are checked as strata
                check_spellings(node.label, found)
            levels[node.text] = tuple(found.tolist())
        else:
            column.floats(node.label)

    terms = []
    earlier: defaultdict[str, set[int]] = defaultdict(set)  # the terms so far with each variable
    for position, term in enumerate(plan.terms):
        coded = []
        for node in term:
            # R's rule: a factor drops its first level if the rest of the term is inside an earlier
            # term, or is the intercept. A lone level keeps its column, to be reported as constant.
            rest = [earlier[other.text] for other in term if other is not node]
            several = len(levels.get(node.text, ())) > 1
            within = not rest or bool(set.intersection(*rest))
            if not within and _is_ordered(node) and node.value not in scope.functions:
                raise FormulaError(
                    f"`{':'.join(part.text for part in term)}` needs a column for every level of "
                    f"`{node.text}`. Write factor() in its place, or `*` in place of `:`."
                )
            coded.append((node, int(several and within)))
        for node in term:
            earlier[node.text].add(position)
        if has_columns(term):
            terms.append(tuple(coded))
    coding = Coding(levels, suffixes, tuple(terms))
    check_size(len(scope.index), coding.labels(), coding.widths())
    return coding


def _is_ordered(node: Node) -> bool:
    return node.calls(*ORDERED) or (node.calls("I") and _is_ordered(node.args[0]))


def describe(coding: Coding) -> tuple[tuple[str, ...], tuple[Term, ...]]:
    """The names of the columns, and the terms that own them."""
    # R lets level 1 of `a` and a column `a1` share a name; brackets tell them apart.
    for pattern in ("{}{}", "{}[{}]"):
        names = [
            ":".join(reversed(pieces))
            for term in coding.terms
            for pieces in itertools.product(*(_names(coding, *v, pattern) for v in term[::-1]))
        ]
        if len(set(names)) == len(names):
            break
    else:
        repeated = pd.Index(names)[pd.Index(names).duplicated()]
        raise FormulaError(f"Two coefficients would be named {listing(repeated)}. Rename a column.")
    edges = itertools.pairwise(itertools.accumulate(coding.widths(), initial=0))
    terms = (
        Term(label, range(*span), frozenset(node.label for node, _ in term))
        for label, span, term in zip(coding.labels(), edges, coding.terms, strict=True)
    )
    return tuple(names), tuple(terms)


def _names(coding: Coding, node: Node, skipped: int, pattern: str) -> Sequence[str]:
    suffixes = coding.suffixes.get(node.text, ())
    if is_quadratic(node):
        return suffixes  # these name their columns in full
    if node.text in coding.levels:
        levels = coding.levels[node.text]
        by_number = node.calls("strata") and not isinstance(levels[0], str)
        prefix = f"{node.args[0].label}=" if by_number else ""
        suffixes = tuple(prefix + level_text(level) for level in levels[skipped:])
    elif len(suffixes) < (1 if _is_ordered(node) else 2):
        return [node.label]
    return [pattern.format(node.label, suffix) for suffix in suffixes]
