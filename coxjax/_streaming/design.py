"""The design of a formula over files: what holds for all the rows, and the rows in chunks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design import Recipe
from coxjax._design.build import read_quadratics
from coxjax._design.matrix import build_matrix
from coxjax._design.response import (
    check_outcomes_kept,
    event_code,
    no_events,
    read_events,
    read_offset,
    read_times,
    reading_notes,
    statuses,
)
from coxjax._design.rows import (
    check_request,
    condition_values,
    read_condition,
    read_strata,
    rows_meeting,
    subset_counts,
    subset_note,
)
from coxjax._design.sample import Sample, as_groups
from coxjax._errors import FormulaError, warning_once
from coxjax._fitted.capabilities import NOT_STREAMED, Can, Feature, present, reason_against
from coxjax._fitted.passes import Absent
from coxjax._formulas.calls import ordered_bits
from coxjax._formulas.coding import describe, learn_coding
from coxjax._formulas.evaluate import Functions, Scope, checked_functions
from coxjax._formulas.operators import Matches
from coxjax._formulas.plan import Plan, distinct, read_plan
from coxjax._formulas.syntax import Node, name_node
from coxjax._streaming.rows import Condition, Piece, ScannedRows
from coxjax._streaming.survey import Examples, Survey, as_factors, learn, learners
from coxjax._tables.columns import Column, Kind
from coxjax._tables.factors import Groups, as_factor, known_codes
from coxjax._tables.frames import Table
from coxjax._tables.parquet import ParquetScan, column_type
from coxjax._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Chunk:
    """Some rows in use, never none. Values are finite and weights positive. Never write to it."""

    x: Floats  # rows by columns, in either memory order; no columns if they were not asked for
    stop: Floats
    event: Bools
    start: Floats | None
    offset: Floats | None
    weights: Floats | None
    frequencies: Floats | None
    stratum: Ints | None  # codes into `ScannedDesign.strata`
    cluster: Ints | None  # int64 keys with gaps, in the order of the clusters' labels
    row: Ints  # from 0, through the files in order, counting the rows that are left out

    @property
    def copies(self) -> Floats:
        """The frequencies, or else ones."""
        return np.ones(len(self.row)) if self.frequencies is None else self.frequencies


@dataclass(frozen=True)
class ScannedDesign:
    """What `Design` is to a table in memory."""

    scan: ParquetScan
    recipe: Recipe
    sample: Sample  # with an `Absent` for all that it has by row
    strata: pd.Index | None  # the labels in use
    cluster_name: str | None  # None without clusters
    n_rows: int  # in use
    n: int  # the rows in use, each counted as often as its frequency
    n_events: int  # counted in the same way
    has_start: bool
    fractional_weights: bool  # whether some weight is not whole
    _rows: ScannedRows = field(repr=False)
    _cluster: Node | None = field(repr=False)
    _keys: dict[str, Callable[[Scope], Ints]] = field(default_factory=dict, repr=False)

    @property
    def subset(self) -> str | Bools | None:
        """The condition's text, or the rows that it keeps."""
        subset = self._rows.subset
        return subset.node.text if isinstance(subset, Condition) else subset

    def chunks(
        self, *, x: bool = True, rows: range | None = None, cluster: str | None = None
    ) -> Iterator[Chunk]:
        """The rows in use, in the files' order. Each call reads the files again.

        Args:
            x: Whether to make the covariates. Without them, few columns are read.
            rows: Only those whose `Chunk.row` is in this range.
            cluster: A column to take `Chunk.cluster` from, in place of the fit's clusters.
        """
        plan, group = self.recipe.plan, self._cluster
        if cluster is not None:
            group = _column(cluster, "cluster")
            self._rows.open([cluster])
        nodes = [*plan.response.variables, *plan.strata, *plan.offsets]
        nodes += plan.covariates if x else []
        keys = None
        if group is not None:
            if group.text not in self._keys:
                self._keys[group.text] = _cluster_keys(group, self._rows)
            nodes, keys = [*nodes, group], self._keys[group.text]
        make = partial(self._chunk, x, keys)
        return self._rows.each(nodes, make, within=rows, width=len(self.sample.names) * x)

    def _chunk(self, x: bool, keys: Callable[[Scope], Ints] | None, piece: Piece) -> Chunk:
        recipe, scope, n = self.recipe, piece.scope, len(piece.scope.index)
        start, stop = read_times(recipe.plan.response, scope)
        return Chunk(
            x=build_matrix(recipe.coding, scope).rows(0, n) if x else np.empty((n, 0)),
            stop=stop,
            event=read_events(recipe.plan.response.event, recipe.event_code, scope),
            start=start,
            offset=read_offset(recipe.plan.offsets, scope),
            weights=self._rows.count("weights", scope),
            frequencies=self._rows.count("frequencies", scope),
            stratum=recipe.strata_codes(scope, None),
            cluster=None if keys is None else keys(scope),
            row=piece.positions + (piece.batch.before + piece.batch.first),
        )


def _cluster_keys(node: Node, rows: ScannedRows) -> Callable[[Scope], Ints]:
    """A column of numbers is its own key. Other labels are numbered, so they must be held."""
    if node.kind == "name" and rows.kinds.get(node.value) == "number":
        return partial(_own_keys, node, str(column_type(rows.scan, node.value)))

    examples = Examples(rows, [node], partial(as_factors, [node]))

    def visit(piece: Piece) -> None:
        as_groups(node.label, piece.scope.variable(node), piece.scope.index)
        examples.add(piece)

    list(rows.each([node], visit))
    labels = as_factor(examples.scope().variable(node), node.label).levels
    return partial(_numbered_keys, node, labels)  # not a closure, because fits are pickled


def _own_keys(node: Node, stored: str, scope: Scope) -> Ints:
    column = scope.variable(node)
    if not np.isfinite(column.values).all():
        as_groups(node.label, column, scope.index)  # which names the rows
    if stored == "uint64":
        return (column.values.astype(np.uint64) ^ np.uint64(2**63)).view(np.int64)
    if stored.startswith(("int", "uint")):
        return column.values.astype(np.int64)
    return ordered_bits(column.floats(node.label))


def _numbered_keys(node: Node, labels: pd.Index, scope: Scope) -> Ints:
    return known_codes(scope.variable(node), labels, node.label, scope.index, None)


def _column(spec: Any, argument: str) -> Node:
    if not isinstance(spec, str):
        raise ValueError(
            f"With a scan of files, `{argument}` must be the name of one of their columns, "
            f"not {type(spec).__name__}."
        )
    return name_node(spec)


def _refuse_unstreamable(plan: Plan) -> None:
    terms = present({Feature.TIME_TERMS: plan.varying, Feature.FRAILTY: plan.frailties})
    if reason := reason_against(Can.FIT, terms | {Feature.STREAMED}):
        raise FormulaError(reason)


def scan_design(
    formula: str,
    scan: ParquetScan,
    *,
    weights: Any = None,
    frequencies: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    functions: Functions | None = None,
    subset: Any = None,
) -> ScannedDesign:
    """Check every row and learn levels, knots and scales. tt() and frailty() are refused."""
    plan = read_plan(formula, scan.columns)
    _refuse_unstreamable(plan)
    functions = checked_functions(functions)
    per_row = {"weights": weights, "frequencies": frequencies, "cluster": cluster}
    check_request(plan, per_row, missing, scan.n_rows)
    extras = {key: _column(spec, key) for key, spec in per_row.items() if spec is not None}
    counts = {key: node for key, node in extras.items() if key != "cluster"}
    group = extras.get("cluster", plan.cluster)
    variables = [*plan.response.variables, *plan.covariates, *plan.strata, *plan.offsets]
    variables += [] if plan.cluster is None else [plan.cluster]
    rows, known = ScannedRows(scan, functions, counts), set(scan.columns)
    rows.open(name for node in variables for name in node.columns() if name in known)
    kinds = dict(rows.kinds)
    rows.open(node.value for node in extras.values())
    rows.open(scan.columns[:1] if not rows.kinds else ())  # to have rows to report the fault on
    with warning_once(rows.said):
        rows, chosen = (rows, ()) if subset is None else _subset_rows(rows, subset, missing)
        survey = Survey(plan, rows, distinct([*extras.values(), *variables]), missing)
        return _learnt_design(formula, plan, survey, kinds, group, chosen)


def _subset_rows(
    rows: ScannedRows, subset: Any, missing: str
) -> tuple[ScannedRows, tuple[str, ...]]:
    """The rows that `subset` keeps, and the note that says so."""

    def tally(condition: Column, index: pd.Index) -> list[int]:
        return subset_counts(condition, rows_meeting(condition, index, missing))

    chosen: Condition | Bools
    if isinstance(subset, str):
        node = read_condition(subset)
        rows.open(name for name in node.columns() if name in rows.scan.columns)
        learning = replace(rows, learnt={})
        learn(learners([node], learning), learning)
        label, chosen = node.text, Condition(node, learning.learnt)
        matches = Matches(in_batches=True)

        def visit(piece: Piece) -> list[int]:
            piece.scope.matches = matches
            return tally(condition_values(node, piece.scope), piece.scope.index)

        totals = np.sum(list(replace(learning, counts={}).each([node], visit)), axis=0).tolist()
        matches.report()
    else:
        table = Table([], [].__getitem__, rows.scan.n_rows, None)
        condition = table.per_row(subset, "subset")[1]
        label, chosen, totals = "", condition.values == 1, tally(condition, table.index)
    return replace(rows, subset=chosen), (subset_note(label, *totals),)


def _learnt_design(
    formula: str,
    plan: Plan,
    survey: Survey,
    kinds: dict[str, Kind],
    group: Node | None,
    notes: tuple[str, ...],
) -> ScannedDesign:
    """Code the survey's examples. `kinds` are those of the formula's own columns."""
    scan, functions, counts = survey.rows.scan, survey.rows.functions, survey.rows.counts
    event = plan.response.event
    with survey.status.qualifying_errors():
        code = 1 if event is None else event_code(event, survey.status.scope())
    one_kind = survey.statuses[code] in (0, survey.n)
    if event is not None and one_kind and len(statuses(survey.status.scope().variable(event))) > 1:
        lacking = [node.label for gaps in survey.rows.gaps for node in gaps.variables]
        check_outcomes_kept(survey.statuses[code] > 0, lacking, modelled=True)
    if event is not None and survey.rows.subset is not None and survey.statuses[1] == survey.n:
        every = replace(survey.rows, counts={}, gaps=(), subset=None)  # 1s may be from a 1/2 coding
        found = every.each([event], lambda piece: statuses(piece.scope.variable(event))[:3])
        code = 2 if {status for part in found for status in part} == {1, 2} else 1
    if event is not None and not survey.statuses[code]:
        raise no_events(event, survey.n_rows)
    strata = read_strata(plan, survey.strata.scope()) if plan.strata else None
    labels = None if strata is None else strata.labels
    scope = survey.covariates.scope()
    scope.everywhere = survey.rows.values
    with survey.covariates.qualifying_errors():
        coding = learn_coding(plan, scope)
    names, terms = describe(coding)
    absent: Any = Absent(NOT_STREAMED)
    sample = Sample(
        x=absent,
        names=names,
        terms=terms,
        stop=absent,
        event=absent,
        start=None if plan.response.start is None else absent,
        offset=absent if plan.offsets else None,
        weights=absent if "weights" in counts else None,
        frequencies=absent if "frequencies" in counts else None,
        strata=None if strata is None else replace(strata, codes=absent),
        cluster=None if group is None else Groups(group.label, absent, absent),
        index=absent,
        n_dropped=survey.n_dropped,
        quadratics=read_quadratics(coding, scope),
        notes=notes + reading_notes(plan, code, kinds, survey.calendar),
    )
    return ScannedDesign(
        scan=scan,
        recipe=Recipe(formula, plan, coding, kinds, scope.learnt, labels, code, functions, None),
        sample=sample,
        strata=labels,
        cluster_name=None if group is None else group.label,
        n_rows=survey.n_rows,
        n=survey.n,
        n_events=survey.statuses[code],
        has_start=plan.response.start is not None,
        fractional_weights=survey.fractional_weights,
        _rows=survey.rows,
        _cluster=group,
    )
