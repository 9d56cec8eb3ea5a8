"""The design of a formula over files: what holds for all the rows, and the rows in chunks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from coxjax._design import Recipe, Term
from coxjax._design.custom import Functions
from coxjax._design.sample import Quadratic
from coxjax._streaming.scan import ParquetScan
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


@dataclass(frozen=True)
class ScannedDesign:
    """What `Design` is to a table in memory."""

    scan: ParquetScan
    recipe: Recipe
    names: tuple[str, ...]
    terms: tuple[Term, ...]
    quadratics: tuple[Quadratic, ...]
    notes: tuple[str, ...]
    strata: pd.Index | None  # the labels in use
    strata_name: str | None
    cluster_name: str | None  # None without clusters
    n_rows: int  # in use
    n_dropped: int  # for a missing value
    n: int  # the rows in use, each counted as often as its frequency
    n_events: int  # counted in the same way
    has_start: bool
    has_offset: bool
    has_weights: bool
    has_frequencies: bool
    fractional_weights: bool  # whether some weight is not whole

    def chunks(
        self, *, x: bool = True, rows: range | None = None, cluster: str | None = None
    ) -> Iterator[Chunk]:
        """The rows in use, in the files' order. Each call reads the files again.

        Args:
            x: Whether to make the covariates. Without them, few columns are read.
            rows: Only those whose `Chunk.row` is in this range.
            cluster: A column to take `Chunk.cluster` from, in place of the fit's clusters.
        """
        raise NotImplementedError


def scan_design(
    formula: str,
    scan: ParquetScan,
    *,
    weights: Any = None,
    frequencies: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    functions: Functions | None = None,
) -> ScannedDesign:
    """Check every row and learn levels, knots and scales. tt() and frailty() are refused."""
    raise NotImplementedError
