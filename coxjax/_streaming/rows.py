"""The rows of a scan that a fit uses, as scopes that the formula is evaluated in."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from coxjax._design.rows import condition_values, rows_meeting, weightless
from coxjax._errors import DataError, FormulaError, unknown_column, warning_once
from coxjax._formulas.calls import CountedValues, Values
from coxjax._formulas.evaluate import Functions, Scope
from coxjax._formulas.syntax import Node
from coxjax._tables.columns import EXACT_INTEGERS, Kind, any_of, read_column
from coxjax._tables.factors import with_codes
from coxjax._tables.frames import Subset, Table, rows_without
from coxjax._tables.parquet import (
    FileBatch,
    ParquetScan,
    arrow,
    column_type,
    label_codes,
    may_have_nulls,
    read_batches,
)
from coxjax._typing import Bools, Floats, Ints

_CHUNK_ROWS = 1 << 17
_CHUNK_CELLS = 1 << 22

Result = TypeVar("Result")


@dataclass(frozen=True)
class Piece:
    """Some of the rows of a batch."""

    batch: FileBatch
    scope: Scope

    @property
    def positions(self) -> Ints:
        return np.arange(len(self.batch.table)) if self.scope.rows is None else self.scope.rows


@dataclass(frozen=True)
class Gaps:
    """A round of dropping rows: the variables that lacked values, and what was known then."""

    variables: tuple[Node, ...]
    learnt: Mapping[str, Any]


@dataclass(frozen=True)
class Condition:
    """A `subset` as an expression, with the statistics in it."""

    node: Node
    learnt: Mapping[str, Any]


@dataclass(frozen=True)
class ScannedRows:
    """Those in the `subset` with a positive weight that outlast each round of `gaps`."""

    scan: ParquetScan
    functions: Functions
    counts: Mapping[str, Node]  # the columns of "weights" and "frequencies"
    gaps: tuple[Gaps, ...] = ()
    learnt: dict[str, Any] = field(default_factory=dict)
    kinds: dict[str, Kind] = field(default_factory=dict)  # of the columns opened so far
    categories: dict[str, pd.Index] = field(default_factory=dict)
    said: set[str] = field(default_factory=set)  # the warnings so far, for `warning_once`
    subset: Condition | Bools | None = None  # if a mask, over all the files' rows

    def open(self, names: Iterable[str]) -> None:
        """Settle what these columns hold, which a batch alone may not show."""
        for name in names:
            if name not in self.scan.columns:
                raise FormulaError(unknown_column(name, self.scan.columns))
            if name not in self.kinds:
                self.kinds[name] = self._kind(name)

    def _kind(self, name: str) -> Kind:
        pa, stored = arrow(), column_type(self.scan, name)
        parts = (batch.table[name] for batch in read_batches(self.scan, [name], _CHUNK_ROWS))
        if pa.types.is_dictionary(stored):
            levels = last = pa.array([], stored.value_type)
            for part in (chunk.dictionary for column in parts for chunk in column.chunks):
                if not part.equals(last):
                    levels, last = pa.concat_arrays([levels, part]).unique(), part
            found, codes = pd.Index(levels.to_pandas()), label_codes(self.scan, name)
            self.categories[name] = with_codes(found, codes) if codes else found
            return "factor"
        if stored in (pa.int64(), pa.uint64()) and may_have_nulls(self.scan, name):
            nulls = wide = False
            for part in parts:
                ends = arrow("pyarrow.compute").min_max(part).as_py().values()
                wide = wide or any(abs(end or 0) >= EXACT_INTEGERS for end in ends)
                nulls = nulls or part.null_count > 0
            return "label" if nulls and wide else "number"
        if pa.types.is_temporal(stored):
            return "label"
        return read_column(pa.chunked_array([], stored), name).kind

    def columns(self, nodes: Iterable[Node]) -> list[str]:
        names = dict.fromkeys(name for node in nodes for name in node.columns())
        return [name for name in names if name in self.kinds]

    def each(
        self,
        nodes: Sequence[Node],
        function: Callable[[Piece], Result],
        *,
        within: range | None = None,
        width: int = 0,
    ) -> Iterator[Result]:
        """Apply a function to each piece, in which `nodes` can be evaluated.

        Pieces are short enough for a matrix of `width` columns. Errors gain the file's name.
        """
        selecting = [*self.counts.values(), *(n for gaps in self.gaps for n in gaps.variables)]
        selecting += [self.subset.node] if isinstance(self.subset, Condition) else []
        columns = self.columns([*nodes, *selecting]) or list(self.kinds)[:1]
        size = max(min(_CHUNK_ROWS, _CHUNK_CELLS // max(width, len(columns), 1)), 1)
        for batch in read_batches(self.scan, columns, size, within):
            try:
                with warning_once(self.said):
                    scope = self._in_use(batch)
                    if not len(scope.index):
                        continue
                    result = function(Piece(batch, scope))
            except DataError as error:
                raise located(error, batch) from None
            yield result
            del result  # before the next is made

    def _in_use(self, batch: FileBatch) -> Scope:
        table = self._table(batch.table, batch.first, {})
        rows = self._in_subset(batch, table)
        part = table if rows is None else Subset(table, rows)
        counts = {key: (n.value, part.column(n.value)) for key, n in self.counts.items()}
        rows = rows_without(rows, weightless(part, counts))
        for gaps in self.gaps:
            if rows is None or len(rows):
                scope = self._scope(table, rows, gaps.learnt)
                rows = rows_without(rows, any_of(map(scope.missing, gaps.variables)))
        return self._scope(table, rows, self.learnt)

    def _in_subset(self, batch: FileBatch, table: Table) -> Ints | None:
        if self.subset is None:
            return None
        if not isinstance(self.subset, Condition):
            return np.flatnonzero(self.subset[batch.before + batch.first :][: len(table.index)])
        scope = self._scope(table, None, self.subset.learnt)
        condition = condition_values(self.subset.node, scope)
        return np.flatnonzero(rows_meeting(condition, table.index, "drop"))

    def _table(self, rows: Any, first: int, categories: Mapping[str, pd.Index]) -> Table:
        """It lists all the files' columns, of which only those in `rows` may be asked for."""
        types, names = arrow().types, self.scan.columns

        def fetch(position: int) -> Any:
            column = rows[name := names[position]]
            if name in categories:
                return pd.Categorical(column.to_pandas(), categories[name])
            whole = types.is_integer(column.type) and not column.null_count
            if whole or types.is_floating(column.type):
                return column.to_numpy()  # without a copy, unless nulls must become NaN
            return column

        return Table(names, fetch, len(rows), pd.RangeIndex(first, first + len(rows)))

    def _scope(self, table: Table, rows: Ints | None, learnt: Mapping[str, Any]) -> Scope:
        scope = Scope(table, rows, self.functions, learnt, self.kinds)
        scope.everywhere = self.values
        return scope

    def narrowed(self, piece: Piece, dropped: Bools) -> Piece:
        rows = rows_without(piece.scope.rows, dropped)
        return Piece(piece.batch, self._scope(piece.scope.table, rows, self.learnt))

    def scope_of(self, rows: Any, *, learning: bool = False) -> Scope:
        """The scope of an Arrow table of rows that were picked from the files."""
        table = self._table(rows, 0, self.categories)
        scope = self._scope(table, None, self.learnt)
        scope.learning = learning
        return scope

    def count(self, argument: str, scope: Scope) -> Floats | None:
        """The scope's "weights" or "frequencies"."""
        node = self.counts.get(argument)
        return None if node is None else scope.variable(node).floats(node.label)

    def values(self, node: Node) -> Values:
        def run(piece: Piece) -> CountedValues:
            repeats = self.count("frequencies", piece.scope)
            # A row whose frequency is missing is dropped next, and all is then learnt afresh.
            repeats = None if repeats is None else np.nan_to_num(repeats, nan=1.0)
            return piece.scope.variable(node).floats(node.label), repeats

        return Values(lambda: self.each([node], run))


def located(error: DataError, batch: FileBatch) -> DataError:
    if not re.search(r"\brows? \d", str(error)):
        return error
    last = batch.first + len(batch.table) - 1
    return DataError(
        f"{error} (Found in rows {batch.first} to {last} of {batch.path!r}, counted from 0. "
        "There may be more elsewhere.)"
    )
