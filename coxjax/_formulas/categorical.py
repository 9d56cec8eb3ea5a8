"""Formula functions that make factors."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from coxjax._errors import listing
from coxjax._formulas.bases import MAX_DEGREE
from coxjax._formulas.calls import NUMBERING, Call
from coxjax._formulas.operators import check_recycling
from coxjax._tables.columns import Column, to_single
from coxjax._tables.factors import (
    as_factor,
    as_text,
    cross,
    level_text,
    level_texts,
    look_up,
    recode,
)
from coxjax._typing import Floats

_MAX_INTERVALS = 10_000


def factor(call: Call) -> Column:
    result = as_factor(call.per_row("x"), call.labels["x"])
    if "levels" in call:
        levels = call.constants("levels")
        if len(set(levels)) < len(levels):
            raise call.error("lists a level twice")
        result = recode(result, levels)
    if "labels" in call:
        result = _relabel(call, recode(result, call.learn(result.levels.tolist, NUMBERING)))
    return result


def ordered(call: Call) -> Column:
    """Orthonormal polynomials in the position of the level, as R codes an ordered factor."""
    x = factor(call)
    if "labels" not in call:
        x = recode(x, call.learn(x.levels.tolist, NUMBERING))
    count = len(x.levels)
    if not 2 <= count <= MAX_DEGREE:
        raise call.data_error(f"needs from 2 to {MAX_DEGREE} levels, not {count}. Use factor()")
    q, r = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), count - 1))
    contrasts = (q * np.sign(np.diag(r)))[:, 1:]
    names = pd.Index([".L", ".Q", ".C", *(f"^{k}" for k in range(4, count))][: count - 1])
    places = np.where(x.values < 0, np.nan, x.values)
    return Column("basis", places, x.missing, names, partial(_contrast_rows, contrasts))


def _contrast_rows(contrasts: Floats, places: Floats) -> Floats:
    return contrasts[np.nan_to_num(places).astype(np.intp)]


def add_na(call: Call) -> Column:
    call.flag("ifany", False)  # a level that no row has gets no column either way
    x = as_factor(call.per_row("x"), call.labels["x"])
    if "NA" in level_texts(x.levels):
        raise call.data_error("already has a level NA. Rename it, or replace it with None")
    return _missing_as_level(x)


def _missing_as_level(x: Column) -> Column:
    codes, levels = pd.Index([*level_texts(x.levels), "NA"]).factorize()
    values = look_up(codes, x.values)
    values = values if x.missing is None else np.where(x.missing, codes[-1], values)
    return Column("factor", values, None, pd.Index(levels), constant=x.constant)


def interaction(call: Call) -> Column:
    call.flag("drop", False)  # a combination that no row has gets no column either way
    sep, slowest_first = call.text("sep", "."), call.flag("lex.order", False)
    keys = call.unnamed if slowest_first else call.unnamed[::-1]

    def join(names: Any, parts: Any) -> Any:
        return names + sep + parts if slowest_first else parts + sep + names

    return cross([call.per_row(key) for key in keys], [call.labels[key] for key in keys], join)


def paste(sep: str, call: Call) -> Column:
    """As in R, a missing value becomes the text NA."""
    sep, labels = call.text("sep", sep), [call.labels[key] for key in call.unnamed]
    parts = [_missing_as_level(as_factor(call[key], call.labels[key])) for key in call.unnamed]
    check_recycling(call.node.text, *parts)
    values = np.broadcast_arrays(*(part.values for part in parts))
    parts = [replace(part, values=own) for part, own in zip(parts, values, strict=True)]
    joined = cross(parts, labels, lambda names, texts: names + sep + texts)
    return _sorted_text(replace(joined, constant=all(part.constant for part in parts)))


def as_character(call: Call) -> Column:
    return _sorted_text(as_factor(call["x"], call.labels["x"]))


def _sorted_text(x: Column) -> Column:
    texts = as_text(level_texts(x.levels), x.missing, x.constant)
    return replace(texts, values=look_up(texts.values, x.values))


def _relabel(call: Call, column: Column) -> Column:
    """Name the levels by `labels`. Levels given the same label merge, as in R."""
    labels = [level_text(label) for label in call.constants("labels")]
    if len(labels) != len(column.levels):
        raise call.error(f"has {len(labels)} labels for {len(column.levels)} levels")
    codes, levels = pd.Index(labels).factorize()
    return replace(column, values=look_up(codes, column.values), levels=pd.Index(levels))


def relevel(call: Call) -> Column:
    x = as_factor(call.per_row("x"), call.labels["x"])
    reference = call.constants("ref")
    if len(reference) != 1:
        raise call.error("needs one level for `ref`")
    if not call.learning:
        return x  # new rows take the order of the fit's levels anyway
    texts = level_texts(x.levels).tolist()
    wanted = level_text(reference[0])
    # R reads a number as a position. Where it is also another level's name, neither is safe.
    if call["ref"].kind == "number" and wanted.isdigit() and 1 <= int(wanted) <= len(texts):
        at_position = texts[int(wanted) - 1]
        if wanted in texts and wanted != at_position:
            raise call.error(
                f'is ambiguous: write ref = "{wanted}" for that level, or ref = "{at_position}" '
                f"for the level in position {wanted}"
            )
        wanted = at_position
    if wanted not in texts:
        raise call.data_error(f"finds no level {wanted!r} in the rows used, only {listing(texts)}")
    first = texts.index(wanted)
    return recode(x, x.levels[[first, *(i for i in range(len(texts)) if i != first)]])


def cut(call: Call) -> Column:
    column = call.per_row("x")
    breaks = np.array(call.learn(lambda: _breaks(call)))
    right, closed = call.flag("right", True), call.flag("include.lowest", False)
    x = call.floats("x")
    cuts = to_single(breaks) if column.single else breaks
    x = to_single(x) if column.widened else x
    codes = np.searchsorted(cuts, x, side="left" if right else "right") - 1
    if closed:
        codes[x == cuts[0 if right else -1]] = 0 if right else len(breaks) - 2
    codes[codes >= len(breaks) - 1] = -1
    for digits in range(call.whole("dig.lab", 3, 1, 17), 18):
        ends = [f"{value:.{digits}g}".replace("inf", "Inf") for value in breaks]
        if len(set(ends)) == len(ends):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
    if closed and right:
        names[0] = "[" + names[0][1:]
    elif closed:
        names[-1] = names[-1][:-1] + "]"
    result = Column("factor", codes, column.missing, pd.Index(names))
    if "labels" not in call:
        return result
    if call["labels"].kind == "logical" and not call.flag("labels", True):
        return Column("number", np.where(codes < 0, np.nan, codes + 1.0), column.missing)
    return _relabel(call, result)


def _breaks(call: Call) -> list[float]:
    breaks = sorted(call.numbers("breaks", infinite=True))
    if len(breaks) == 1:
        x = call.observed()
        even = np.linspace(x.low, x.high, call.whole("breaks", 2, 2, _MAX_INTERVALS) + 1)
        even[[0, -1]] += np.array([-1, 1]) * (x.high - x.low) / 1000
        breaks = even.tolist()
    if not np.all(np.diff(breaks) > 0):
        raise call.error("needs breaks that all differ. If quantiles tie, put them in unique()")
    return breaks


def strata(call: Call) -> Column:
    return cross([call.per_row(key) for key in call.arguments], list(call.labels.values()))
