"""Read the DATA and MODEL arguments: of the data, only the columns that a formula or model uses.

Parquet files are loaded if they are small, and otherwise left on disk.
"""

import argparse
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import coxjax as cj
from coxjax import datasets
from coxjax._cli import flags
from coxjax._design.recipe import Recipe
from coxjax._design.rows import read_condition
from coxjax._errors import DataError, suggestion, unknown_column, warn
from coxjax._files.options import NO_OPTIONS, Needs, ReadOptions
from coxjax._files.parquet import is_parquet
from coxjax._files.read import read_file
from coxjax._formulas.functions import FACTORS, ORDERED
from coxjax._formulas.plan import read_plan
from coxjax._formulas.syntax import Node, parse
from coxjax._interface.reading import scan_parquet
from coxjax._limits import memory_bytes
from coxjax._reports.saving.container import is_saved
from coxjax._tables.factors import CODES
from coxjax._tables.parquet import ParquetScan, arrow, label_codes, read_batches

_MEMORY_SHARE = 1 / 8  # a fit in memory holds the columns about three times
_ASSUMED_MEMORY = 16e9  # where the system does not tell
_BATCH_ROWS = 1 << 20
_MAKE_FACTORS = {*FACTORS, *ORDERED, "relevel", "interaction", "addNA"}
_MAKE_FACTORS |= {"as.character", "paste", "paste0"}
_MATCHES = {("==",), ("!=",), ("%in%",)}
MODEL_HELP = "a file from `coxjax fit --save` or `fit.save`"
_ARRAYS = (
    "This model was fitted to arrays, so a file's columns cannot be matched to it. "
    "Refit it with a formula, or open it in Python with coxjax.load."
)


def read_data(
    source: str, formula: str, *others: str | None, options: ReadOptions = NO_OPTIONS
) -> pd.DataFrame:
    """The file, or else the bundled data set, that `source` names.

    Only the columns that the formula uses and those named in `others` are read from a file, so a
    fault elsewhere does no harm. The rest are there but empty. Rows of text are labelled by
    line number.
    """

    def choose(names: Sequence[str]) -> dict[str, bool]:
        return _column_roles(formula, names) | {name: False for name in names if name in others}

    return _read_columns(source, Needs(choose, frozenset(parse(formula).columns())), options)


def with_arguments(args: argparse.Namespace, grouping: str, *labels: str | None) -> str:
    """The formula with terms that make the reader take the columns that other arguments name.

    A `grouping` term has it take one as labels, such as 7 and 7b.
    """
    terms = [f"{grouping}(`{name}`)" for name in labels if name is not None]
    terms += [] if args.subset is None else [f"offset({read_condition(args.subset).text})"]
    return " + ".join([args.formula, *terms])


def _read_columns(source: str, needs: Needs, options: ReadOptions) -> pd.DataFrame:
    """As `read_data`, for any choice of columns."""
    if _is_bundled(source):
        options.allow("a bundled data set")
        return datasets.load(source)
    if _names_parquet(source):
        options.allow("a Parquet file")
        scan = scan_parquet([source])
        return _load_parquet(scan, list(needs.choose(scan.columns)))
    if not Path(source).exists():
        raise DataError(
            f"There is no file or bundled data set {source!r}. "
            f"The bundled data sets are: {', '.join(datasets.names())}."
        )
    if is_saved(Path(source)):
        raise DataError(f"{source!r} is a saved model, not data. Check the order of the arguments.")
    return read_file(source, options, needs)


def _is_bundled(source: str) -> bool:
    return source in datasets.names() and not Path(source).is_file()


def read_or_scan(
    sources: Sequence[str],
    formula: str,
    *others: str | None,
    stream: bool | None,
    scratch: str | None,
    options: ReadOptions = NO_OPTIONS,
) -> pd.DataFrame | ParquetScan:
    """As `read_data`, but Parquet files may be several, and stay on disk if they are large."""
    if scratch is not None:
        if stream is False:
            raise ValueError("--scratch is for a streamed fit. Leave out --no-stream or --scratch.")
        stream = True
    other = [name for name in sources if _is_bundled(name) or not _names_parquet(name)]
    if other and len(sources) > 1:
        raise DataError(
            f"Only Parquet files can be joined, and {other[0]!r} is not one. If it is part of the "
            "formula, put the whole formula in quotes."
        )
    if other and stream:
        raise DataError(f"Only Parquet files can be streamed, and {other[0]!r} is not one.")
    if other:
        return read_data(other[0], formula, *others, options=options)
    options.allow("a Parquet file")
    scan = scan_parquet(sources, scratch=scratch)
    read_plan(formula, scan.columns, quiet=True)  # names unknown columns, and no header
    used = {*_column_roles(formula, scan.columns), *others}
    columns = [name for name in scan.columns if name in used]
    memory = memory_bytes() if np.isfinite(memory_bytes()) else _ASSUMED_MEMORY
    if stream is None and 8 * scan.n_rows * len(columns) > _MEMORY_SHARE * memory:
        print(
            f"coxjax: streaming {scan.n_rows:,} rows; --no-stream loads them instead.",
            file=sys.stderr,
        )
        return scan
    return scan if stream else _load_parquet(scan, columns)


@contextmanager
def rows_as_lines(data: pd.DataFrame | ParquetScan) -> Iterator[None]:
    """Where an error names rows that came from a file, say that they are its line numbers."""
    try:
        yield
    except DataError as error:
        from_text = isinstance(data, pd.DataFrame) and data.index.name == "line"
        if from_text and re.search(r"\brows? \d", str(error)):
            raise DataError(f"{error} (Rows are numbered as the file's lines.)") from None
        raise


def _names_parquet(source: str) -> bool:
    path = Path(source)
    try:
        return bool(source) and (path.is_dir() or is_parquet(path))
    except OSError as error:
        raise DataError(f"Cannot read {source!r}: {error.strerror}.") from None


def _load_parquet(scan: ParquetScan, columns: Sequence[str]) -> pd.DataFrame:
    """These columns of all the files. The others are there but empty."""
    if not scan.n_rows:
        raise DataError("The data has no rows.")
    if 8 * scan.n_rows * len(columns) > memory_bytes():
        raise MemoryError
    table = arrow().concat_tables(b.table for b in read_batches(scan, columns, _BATCH_ROWS))
    data: dict[str, Any] = dict.fromkeys(scan.columns, np.broadcast_to(np.nan, scan.n_rows))
    data |= {name: pd.arrays.ArrowExtensionArray(table[name]) for name in columns}  # type: ignore[attr-defined]
    noted = {name: codes for name in columns if (codes := label_codes(scan, name))}
    frame = pd.DataFrame(data | {name: table[name].to_pandas() for name in noted}, copy=False)
    frame.attrs[CODES] = noted
    return frame


def _column_roles(formula: str, names: Sequence[str]) -> dict[str, bool]:
    """For each column in use, whether every use treats its values as labels."""
    mentioned = set(parse(formula).columns())
    if mentioned and mentioned.isdisjoint(names):
        hint = next(filter(None, (suggestion(name, names) for name in sorted(mentioned))), "")
        raise DataError(
            f"The formula names none of the columns in the header ({', '.join(names[:8])[:200]}). "
            f"It must hold the column names, in the same case as in the formula.{hint}"
        )
    plan = read_plan(formula, names, quiet=True)
    values = [*plan.response.variables, *plan.offsets]
    values += [node for node in plan.covariates if not node.calls("strata")]
    groups = [*plan.strata, *([plan.cluster] if plan.cluster else [])]
    groups += [arg for node, _ in plan.frailties for arg in node.args]
    roles: dict[str, bool] = {}
    for nodes, grouping in ((values, False), (groups, True)):
        for node in nodes:
            for name, as_label in _uses(node, grouping):
                roles[name] = roles.get(name, True) and as_label
    return roles


def _uses(node: Node, as_label: bool) -> Iterator[tuple[str, bool]]:
    if node.kind == "name":
        yield node.value, as_label
    makes_factor = node.calls(*_MAKE_FACTORS)
    matches_text = node.tags in _MATCHES and any(map(_is_text, node.args))
    for arg in node.args:
        yield from _uses(arg, makes_factor or matches_text)


def _is_text(node: Node) -> bool:
    return node.kind == "text" or (node.calls("c") and any(map(_is_text, node.args)))


def load_model(source: str, command: str, *kinds: type) -> Any:
    """The fit in a file, if it is of a kind that the command can use."""
    fit = cj.load(source)
    if not isinstance(fit, kinds):
        raise ValueError(
            f"{source!r} holds a {type(fit).__name__}, which `coxjax {command}` cannot use. "
            "Open it in Python with coxjax.load."
        )
    return fit


def new_rows(
    fit: "cj.CoxFit | cj.CoxPath",
    args: argparse.Namespace,
    *,
    strata: bool,
    response: Sequence[Node] = (),
    values: Sequence[object] = (),
    labels: Sequence[str] = (),
) -> pd.DataFrame:
    """The columns of DATA that the model needs, each read as the kind that it was fitted with.

    `values` and `labels` name further columns, of numbers and of text.
    """
    recipe = recipe_of(fit)
    if response and recipe.arrays is not None:
        raise ValueError(_ARRAYS)
    plan = recipe.plan
    nodes = [*plan.covariates, *plan.offsets, *(plan.strata if strata else ()), *response]
    nodes += [arg for node, _ in plan.frailties for arg in node.args]
    used = {name for node in nodes for name in node.columns() if name in recipe.kinds}
    grouping = {name for node, _ in plan.frailties for name in node.columns()}
    numeric = {name for name in values if isinstance(name, str)}
    text = {name for name in used if recipe.kinds[name] in ("text", "factor")}
    text |= {*labels} - used - numeric
    roles = dict.fromkeys(numeric, False) | {name: name in grouping for name in used}
    roles |= dict.fromkeys(text, True)

    def choose(names: Sequence[str]) -> dict[str, bool]:
        for name in roles:
            if name not in names and (name in labels or name not in grouping):
                raise DataError(unknown_column(name, names))
        # A model without covariates still predicts once for each row.
        return {name: roles[name] for name in names if name in roles} or {names[0]: True}

    needs = Needs(choose, frozenset(roles), text=frozenset(text))
    data = _read_columns(args.data, needs, flags.read_options(args))
    choose(list(data.columns))  # a bundled data set is loaded whole, without asking
    for name in sorted((grouping & used) - {*data.columns}):
        warn(
            f"The data has no column `{name}`, so every row is taken to be from a new group, "
            "with a log frailty of 0.",
            UserWarning,
        )
    return data


def recipe_of(fit: "cj.CoxFit | cj.CoxPath") -> Recipe:
    recipe = fit._record.recipe if isinstance(fit, cj.CoxPath) else fit._model.recipe
    if recipe.arrays is not None and (
        not recipe.arrays.named or {"strata", "offset"} & {*recipe.arrays.keys}
    ):
        raise ValueError(_ARRAYS)
    return recipe


def row_numbers(data: pd.DataFrame) -> pd.Index:
    """The file's own line or row numbers, or else the positions from 0, as in messages."""
    named = data.index.name in ("line", "row")
    return data.index if named else pd.RangeIndex(len(data), name="row")
