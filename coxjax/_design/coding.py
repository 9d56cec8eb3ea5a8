"""From terms to design columns: which levels get a column, and what each column is called."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.bases import check_knot_count
from coxjax._design.column import Column
from coxjax._design.doubts import check_meant_as_factor, check_spellings
from coxjax._design.evaluate import Scope
from coxjax._design.factors import as_factor, level_text, level_texts, recode
from coxjax._design.functions import ORDERED
from coxjax._design.limits import check_size
from coxjax._design.matrix import Indicators, Numbers, Part, TermMatrix
from coxjax._design.messages import listing, rows_named
from coxjax._design.plan import Plan, has_columns, is_quadratic
from coxjax._design.sample import Term
from coxjax._design.syntax import Node
from coxjax._errors import DataError, FormulaError
from coxjax._typing import Bools, Ints

_CHECK_CELLS = 1 << 20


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
            check_meant_as_factor(node, column, found)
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
    return any(map(node.calls, ORDERED)) or (node.calls("I") and _is_ordered(node.args[0]))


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


def known_codes(
    column: Column,
    levels: Sequence[Any] | pd.Index,
    label: str,
    index: pd.Index,
    skip: Bools | None,
) -> Ints:
    """Codes into a fit's levels. Any other value is refused, except in the rows to `skip`."""
    factor = as_factor(column, label)
    codes = recode(factor, levels).values
    unseen = codes < 0 if skip is None else (codes < 0) & ~skip
    if unseen.any():
        values = level_texts(factor.levels[np.unique(factor.values[unseen])])
        raise DataError(
            f"`{label}` is {listing(values)} in {rows_named(index, unseen)}, which the fit never "
            f"saw. Use one of its levels: {listing(levels)}."
        )
    return codes


def build_matrix(coding: Coding, scope: Scope, blank: Bools | None = None) -> TermMatrix:
    """The design matrix over the scope's rows, checked to be finite outside the `blank` ones."""
    numbers: dict[str, Numbers] = {}
    codes: dict[str, Ints] = {}
    for node in {node.text: node for term in coding.terms for node, _ in term}.values():
        if node.text in coding.levels:
            column, levels = scope.checked(node, blank), coding.levels[node.text]
            codes[node.text] = known_codes(column, levels, node.label, scope.index, blank)
        else:
            numbers[node.text] = _numbers(node, coding.width(node, 0), scope, blank)

    def part(node: Node, skipped: int) -> Part:
        if node.text in numbers:
            return numbers[node.text]
        return Indicators(codes[node.text], skipped, coding.width(node, skipped))

    terms = tuple(tuple(part(*variable) for variable in term) for term in coding.terms)
    for label, parts in zip(coding.labels(), terms, strict=True):
        _refuse_overflow(label, [p for p in parts if isinstance(p, Numbers)], scope.index, blank)
    return TermMatrix((len(scope.index), sum(coding.widths())), terms, blank)


def _numbers(node: Node, width: int, scope: Scope, blank: Bools | None) -> Numbers:
    if node.calls("tt"):
        return Numbers(np.broadcast_to(np.nan, len(scope.index)))
    whole = scope.in_place(node)
    if whole is not None:
        if not whole.finite:
            bad = np.isinf(whole.values)
            bad = bad if scope.rows is None else bad[scope.rows]
            scope.refuse_undefined(node, bad if blank is None else bad & ~blank)
        return Numbers(whole.values, take=scope.rows)
    column = scope.checked(node, blank)
    if column.kind != "basis":
        return Numbers(column.floats(node.label))
    if len(column.levels) != width:
        raise DataError(f"`{node.label}` gives {len(column.levels)} columns; the fit had {width}.")
    return Numbers(column.values, width, expand=column.expand)


def _refuse_overflow(
    label: str, parts: Sequence[Numbers], index: pd.Index, blank: Bools | None
) -> None:
    """Finite inputs can still overflow in a product or a power. Their extremes show whether."""
    if not len(index) or (len(parts) < 2 and all(part.expand is None for part in parts)):
        return
    bound = 1.0
    with np.errstate(all="ignore"):
        for part in parts:
            ends = np.array([f.reduce(part.values, axis=None) for f in (np.fmin, np.fmax)], float)
            bound *= np.abs(ends if part.expand is None else part.expand(ends)).max()
    if bound < 1e300:
        return
    matrix = TermMatrix((len(index), math.prod(part.width for part in parts)), (tuple(parts),))
    step = _CHECK_CELLS // matrix.shape[1]
    runs = (matrix.rows(lo, lo + step) for lo in range(0, len(index), step))
    bad = np.concatenate([~np.isfinite(run).all(axis=1) for run in runs])
    bad = bad if blank is None else bad & ~blank
    if bad.any():
        raise DataError(f"`{label}` overflows in {rows_named(index, bad)}. Rescale its columns.")
