"""Formula functions that make factors."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from coxjax._design.call import NUMBERING, Call
from coxjax._design.column import Column
from coxjax._design.factors import as_factor, cross, level_text, level_texts, look_up, recode
from coxjax._design.messages import listing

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
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    if closed:
        codes[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    codes[codes >= len(breaks) - 1] = -1
    for digits in range(3, 18):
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
        raise call.error("needs breaks that all differ")
    return breaks


def strata(call: Call) -> Column:
    return cross([call.per_row(key) for key in call.arguments], list(call.labels.values()))
