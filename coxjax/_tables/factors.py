"""Levels: finding, naming, crossing and matching them, and the codes that a file gave them.

A label from a Stata or SPSS file carries its code, which outlasts renaming and merging. The frame's
`attrs` hold the codes too, because pandas makes plain text of labels reordered or added to.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coxjax._errors import DataError, listing, rows_named
from coxjax._tables.columns import Column, Label, any_of, as_written, to_single
from coxjax._typing import Bools, Floats, Ints

CODES = "stored_codes"


@dataclass(frozen=True)
class Groups:
    """A partition of the rows: strata, clusters or subjects."""

    name: str
    codes: Ints  # one per row, indexing `labels`
    labels: pd.Index  # only those in use; a Categorical's order, else sorted

    def take(self, rows: Ints) -> "Groups":
        """The groups of these rows, without those that none of them is in."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Groups(self.name, codes, self.labels[used])


def number_text(value: float) -> str:
    """The shortest text that gives the number back, without a trailing `.0`."""
    return str(value).removesuffix(".0").replace("inf", "Inf")


def level_text(level: object) -> str:
    """A level as R writes it."""
    if isinstance(level, bool | np.bool_):
        return "TRUE" if level else "FALSE"
    return number_text(float(level)) if isinstance(level, float | np.floating) else str(level)


def level_texts(levels: pd.Index) -> NDArray[np.object_]:
    return np.array([level_text(level) for level in levels.tolist()], dtype=object)


def as_numbers(texts: Any) -> Floats:
    """The number that each text is, or NaN."""
    return np.asarray(pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce"), np.float64)


def look_up(table: Any, codes: Ints, absent: Any = -1) -> NDArray[Any]:
    """`table[codes]`, with `absent` for the code -1."""
    return np.append(table, absent)[codes]


def as_factor(column: Column, label: str) -> Column:
    """The column as codes into the levels that occur: in a factor's own order, else sorted."""
    if column.coded:
        used = np.zeros(len(column.levels) + 1, dtype=bool)
        used[column.values] = True
        used = used[:-1]
        codes = look_up(np.cumsum(used) - 1, column.values)
        return replace(column, kind="factor", values=codes, levels=column.levels[used])
    if column.kind == "number" and column.values.dtype.kind in "iu":
        codes, levels = _factorise_integers(column.values)
    else:
        values = column.floats(label)
        values = to_single(values) if column.widened else values
        codes, levels = pd.factorize(np.where(np.isinf(values), np.nan, values + 0.0), sort=True)
        if column.kind == "logical":
            levels = levels.astype(bool)
        elif np.all((levels == np.rint(levels)) & (np.abs(levels) <= 2**53)):
            levels = levels.astype(np.int64)  # whole numbers that a missing value made floats
        elif column.single:
            levels = as_written(levels)
    return Column("factor", codes, column.missing, pd.Index(levels), constant=column.constant)


def _factorise_integers(values: NDArray[Any]) -> tuple[Ints, NDArray[Any]]:
    low, high = (int(values.min()), int(values.max())) if len(values) else (0, 0)
    if high - low > 4 * len(values) or high >= 2**63:
        return pd.factorize(values, sort=True)
    # A table over a narrow range needs neither hashing nor sorting.
    shifted = values.astype(np.int64, copy=False) - low
    used = np.zeros(high - low + 1, dtype=bool)
    used[shifted] = True
    return (np.cumsum(used) - 1)[shifted], np.flatnonzero(used) + low


def recode(factor: Column, levels: Sequence[Any] | pd.Index) -> Column:
    """The factor as codes into other levels; a value that is not among them gets -1."""
    if not isinstance(levels, pd.Index):  # an index keeps its hash table from call to call
        levels = pd.Index(levels, tupleize_cols=False)
    if factor.levels.dtype == levels.dtype:
        positions = levels.get_indexer(factor.levels)
        if levels.dtype.kind == "f" and (positions < 0).any():
            positions = np.where(
                positions < 0, _across_precisions(factor.levels, levels), positions
            )
    else:
        known = {text: i for i, text in enumerate(level_texts(levels))}
        positions = np.array([known.get(text, -1) for text in level_texts(factor.levels)], np.intp)
    return replace(factor, kind="factor", values=look_up(positions, factor.values), levels=levels)


def _across_precisions(values: pd.Index, levels: pd.Index) -> Ints:
    """The positions of the levels that are the values in float32, or the other way round."""
    rounded = {level: i for i, level in enumerate(to_single(levels.to_numpy()).tolist())}
    found = levels.get_indexer(pd.Index(to_single(values.to_numpy())))
    return np.where(found < 0, [rounded.get(value, -1) for value in values.tolist()], found)


def as_text(texts: Any, missing: Bools | None, constant: bool) -> Column:
    codes, levels = pd.factorize(texts, sort=True)
    return Column("text", codes, missing, pd.Index(levels), constant=constant)


def cross(
    columns: Sequence[Column],
    labels: Sequence[str],
    join: Callable[[Any, Any], Any] | None = None,
) -> Column:
    """The combinations that occur, the first column varying slowest.

    They are named as `a=1, b=x`, unless `join` adds each column's levels to the names so far.
    """
    factors = [as_factor(column, label) for column, label in zip(columns, labels, strict=True)]
    if len(factors) == 1:
        return factors[0]
    defined = np.logical_and.reduce([factor.values >= 0 for factor in factors])
    inner = np.zeros(np.count_nonzero(defined), dtype=np.int64)
    names = np.array([""], dtype=object)
    for i, (factor, label) in enumerate(zip(factors, labels, strict=True)):
        size = max(len(factor.levels), 1)
        # Renumbering after each column keeps the codes below n², so they cannot overflow.
        inner, pairs = _factorise_integers(inner * size + factor.values[defined])  # type: ignore[assignment]
        parts = level_texts(factor.levels)
        if join is None:
            names = names[pairs // size] + (f"{', ' if i else ''}{label}=" + parts)[pairs % size]
        else:
            names = join(names[pairs // size], parts[pairs % size]) if i else parts[pairs]
    levels = pd.Index(names)
    if not levels.is_unique:
        raise DataError(f"Two combinations of {', '.join(labels)} have one name. Rename a level.")
    codes = np.full(len(defined), -1)
    codes[defined] = inner
    return Column("factor", codes, any_of(factor.missing for factor in factors), levels)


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


class Renamed(str):
    """A label that has lost its code."""


class _Shared(dict[str, dict[str, float]]):
    def __deepcopy__(self, memo: Any) -> "_Shared":
        return self  # pandas copies `attrs` at every step


def with_codes(texts: Any, codes: Mapping[str, float]) -> pd.Index:
    """Levels, of which those in `codes` keep theirs."""
    labels = [Label(text) if text in codes else text for text in texts]
    for label in labels:
        if label in codes:
            label.code = codes[label]
    return pd.Index(labels, dtype=object)


def codes_of(levels: pd.Index) -> dict[str, float]:
    if levels.dtype != object:
        return {}
    return {str(level): level.code for level in levels if isinstance(level, Label)}


def note_codes(frame: pd.DataFrame) -> None:
    kinds = ((n, k) for n, k in frame.dtypes.items() if isinstance(k, pd.CategoricalDtype))
    if noted := {str(name): own for name, kind in kinds if (own := codes_of(kind.categories))}:
        frame.attrs[CODES] = _Shared(noted)


def restore_codes(frame: pd.DataFrame) -> None:
    """Give labels back the codes that they have lost. The frame must be our own shallow copy."""
    noted = frame.attrs.get(CODES)
    if not isinstance(noted, dict):
        return
    for i, (name, kind) in enumerate(frame.dtypes.items()):
        if name in noted and isinstance(kind, pd.CategoricalDtype):
            levels = kind.categories
            if codes_of(levels) or levels.inferred_type != "string":
                continue
            if any(level in noted[name] for level in levels):
                labels = with_codes(levels, noted[name])
            elif sorted(noted[name].values()) != list(range(1, len(levels) + 1)):
                labels = pd.Index([*map(Renamed, levels)], dtype=object)
            else:
                continue
            positions = frame.iloc[:, i].cat.codes
            restored: Any = pd.Categorical.from_codes(positions, labels, kind.ordered)
            frame.isetitem(i, restored)


def stored_codes(levels: pd.Index, learnt: Mapping[str, float]) -> Floats:
    """New rows may bring codes of their own, name the fit's labels, or hold plain codes."""
    known, texts = {**learnt, **codes_of(levels)}, level_texts(levels)
    plain = as_numbers(texts)
    if levels.dtype.kind in "iuf":
        return plain
    return np.array([known.get(t, own) for t, own in zip(texts, plain, strict=True)], np.float64)
