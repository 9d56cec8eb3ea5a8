"""The functions that a formula may call. Nothing else is ever run."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from coxjax._errors import listing, warn
from coxjax._formulas import bases, categorical, penalised
from coxjax._formulas.calls import NUMBERING, STATISTICS, Call, Function, fixed_numbers
from coxjax._formulas.operators import MAX_RANGE, check_recycling
from coxjax._tables.columns import (
    Column,
    Kind,
    any_of,
    as_precise_as,
    as_written,
    derived,
    to_single,
)
from coxjax._tables.data_warnings import check_positions_meant
from coxjax._tables.dates import (
    DAY,
    ISO_DATE,
    Microseconds,
    as_dates,
    as_days,
    check_zones,
    combine,
    read_clock,
)
from coxjax._tables.factors import (
    Renamed,
    as_factor,
    as_numbers,
    as_text,
    codes_of,
    level_texts,
    look_up,
    recode,
    stored_codes,
)
from coxjax._typing import Floats

_PER_DAY = {"secs": 86_400, "mins": 1440, "hours": 24, "days": 1, "weeks": 1 / 7}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "expm1": np.expm1,
    "sqrt": np.sqrt,
    "sign": np.sign,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "qlogis": lambda p: np.log(p / (1 - p)),
}
_STEPPED = {"floor": np.floor, "ceiling": np.ceil, "trunc": np.trunc}
NUMERIC = ("as.numeric", "as.double", "as.integer")  # which give a factor's positions
FACTORS = ("factor", "as.factor", "C", "catg", "droplevels")
ORDERED = ("ordered", "as.ordered")
# Those that take numbers to numbers one at a time, and learn nothing from the data.
POINTWISE = (
    "log",
    *_ELEMENTWISE,
    *_STEPPED,
    "round",
    "abs",
    "pmin",
    "pmax",
    "ifelse",
    *NUMERIC,
    "I",
)
# Those that remember nothing of the rows, apart from the levels of their result.
FORGETFUL = {*POINTWISE, "is.na", "c", "seq", "unique", "relevel", "strata", "ridge"} - {*NUMERIC}
FORGETFUL |= {"as.logical", "as.character", "paste", "paste0", "interaction", "addNA"}
FORGETFUL |= {"as.Date", "difftime", "pol", "lsp"}


def _elementwise(function: Callable[..., Any], call: Call) -> Column:
    return derived("number", function(call.floats("x")), call["x"])


def _abs(call: Call) -> Column:
    return as_precise_as(_elementwise(np.abs, call), call["x"])


def _stepped(function: Callable[..., Any], call: Call, x: Column | None = None) -> Column:
    """Ten times a float32 0.7 is 7, not just under it."""
    x = x or call["x"]
    values = x.floats(call.labels["x"])
    return derived("number", function(to_single(values) if x.widened else values) + 0.0, x)


def _round(call: Call) -> Column:
    """The nearer of the decimals on either side, or else the even one."""
    scale, single = 10.0 ** call.whole("digits", 0, -15, 15), call["x"].single

    def nearest(x: Floats) -> Floats:
        if single and scale > 1:  # only near a half can the float32's own error decide
            x, half = x.copy(), np.abs(x * scale % 1 - 0.5) <= np.abs(x * scale) * 2e-7
            x[half] = as_written(x[half])
        steps = np.floor(x * scale)
        down, up = steps / scale, np.ceil(x * scale) / scale
        lower = (x - down < up - x) | ((x - down == up - x) & (steps % 2 == 0))
        return np.where(lower, down, up)

    return _stepped(nearest, call)


def _log(call: Call) -> Column:
    if "base" not in call:
        return _elementwise(np.log, call)
    inputs = call["x"], call["base"]
    check_recycling(call.node.text, *inputs)
    return derived("number", np.log(call.floats("x")) / np.log(call.floats("base")), *inputs)


def _extreme(strict: Callable[..., Any], lenient: Callable[..., Any], call: Call) -> Column:
    """pmin or pmax. The `lenient` function passes over missing values."""
    given = [(call[key], call.labels[key]) for key in call.unnamed]
    check_recycling(call.node.text, *(column for column, _ in given))
    function = lenient if call.flag("na.rm", False) else strict
    inputs, labels = zip(*(_missing_together(given) if function is lenient else given), strict=True)
    if timed := combine(call.node.value, function, inputs, labels, call.node.text):
        return timed
    values = reduce(function, map(Column.floats, inputs, labels))
    return as_precise_as(derived("number", values, *inputs), *(column for column, _ in given))


def _missing_together(given: list[tuple[Column, str]]) -> list[tuple[Column, str]]:
    """The columns that have any value, each marked as missing only where all of them are."""
    shape = np.broadcast_shapes(*(column.values.shape for column, _ in given))
    gaps = [np.zeros(shape, bool) if c.missing is None else c.missing for c, _ in given]
    missing, constant = any_of([reduce(np.logical_and, gaps)]), all(c.constant for c, _ in given)
    filled = [pair for pair in given if not pair[0].undefined().all()] or given
    return [
        (replace(c, values=np.broadcast_to(c.values, shape), missing=missing, constant=constant), k)
        for c, k in filled
    ]


def _is_na(call: Call) -> Column:
    x = call.per_row("x")
    absent = np.zeros(len(x.values), dtype=bool) if x.missing is None else x.missing
    if x.kind == "basis":
        return Column("logical", absent)
    return Column("logical", absent | x.undefined())


def _as_text(column: Column, label: str) -> Any:
    factor = as_factor(column, label)
    return look_up(level_texts(factor.levels), factor.values, None)


def _ifelse(call: Call) -> Column:
    inputs = test, yes, no = call["test"], call["yes"], call["no"]
    check_recycling(call.node.text, *inputs)
    condition = call.floats("test")
    true, false = np.abs(condition) > 0, condition == 0
    text = yes.coded or no.coded
    if text:
        a, b = _as_text(yes, call.labels["yes"]), _as_text(no, call.labels["no"])
    else:
        a, b = call.floats("yes"), call.floats("no")
    nothing: Any = None if text else np.nan
    values = np.where(true, a, np.where(false, b, nothing))
    # Only the branch taken matters, so ifelse(is.na(x), 0, x) keeps its rows.
    taken: tuple[Any, ...] = (np.True_, true, false)
    missing = any_of(
        np.broadcast_to(column.missing & where, values.shape)
        for column, where in zip(inputs, taken, strict=True)
        if column.missing is not None
    )
    constant = test.constant and yes.constant and no.constant
    if text:
        return as_text(values, missing, constant)
    kind: Kind = "logical" if yes.kind == no.kind == "logical" else "number"
    return as_precise_as(Column(kind, values, missing, constant=constant), yes, no)


def _combine(call: Call) -> Column:
    parts = call.arguments
    if not all(part.constant for part in parts.values()):
        raise call.error("can list only fixed values, not columns")
    if any(part.coded for part in parts.values()):
        texts = np.concatenate([_as_text(part, call.labels[key]) for key, part in parts.items()])
        return as_text(texts, any_of([pd.isna(texts)]), constant=True)
    values = np.concatenate([call.floats(key) for key in parts])
    kind: Kind = "logical" if all(part.kind == "logical" for part in parts.values()) else "number"
    return Column(kind, values, any_of([np.isnan(values)]), constant=True)


def _sequence(call: Call) -> Column:
    start, end = call.number("from"), call.number("to")
    if "length.out" in call:
        if "by" in call:
            raise call.error("takes `by` or `length.out`, not both")
        return fixed_numbers(np.linspace(start, end, call.whole("length.out", 1, 1, MAX_RANGE)))
    step = call.number("by") if "by" in call else -1.0 if end < start else 1.0
    if not step or not 0 <= (end - start) / step <= MAX_RANGE:
        raise call.error(
            f"needs a `by` that leads from `from` to `to` in {MAX_RANGE:,} steps or fewer"
        )
    values = start + np.arange(int((end - start) / step + 1e-10) + 1) * step
    return fixed_numbers(values.clip(min(start, end), max(start, end)))


def _unique(call: Call) -> Column:
    return fixed_numbers(list(dict.fromkeys(call.numbers("x", infinite=True))))


def _as_logical(call: Call) -> Column:
    x = call.floats("x")
    return derived("logical", np.where(np.isnan(x), np.nan, x != 0), call["x"])


def _as_integer(call: Call) -> Column:
    return _stepped(np.trunc, call, _as_numeric(call))


def _numbering(call: Call) -> dict[str, float] | list[Any] | None:
    """What as.numeric() learns: the stored code of each label, or else a factor's levels."""
    x, node = call["x"], call.node.args[0]
    if x.kind != "factor":
        return None
    while node.calls("I"):
        node = node.args[0]
    codes = codes_of(x.levels) if node.kind == "name" else {}  # factor() forgets them, as in R
    renamed = node.kind == "name" and any(isinstance(level, Renamed) for level in x.levels[:1])
    if (codes or renamed) and (added := [str(level) for level in x.levels if level not in codes]):
        warn(
            f"as.numeric() gives the positions of the levels of `{node.label}`, not the codes in "
            f"its file, which has none for {listing(added)}. Map the levels to numbers yourself.",
            UserWarning,
        )
        codes = {}
    return codes or x.levels.tolist()


def _as_numeric(call: Call) -> Column:
    """As in R, a factor gives the position of its level, text a number and a date days."""
    x = call["x"]
    levels = call.learn(lambda: _numbering(call), NUMBERING)
    if isinstance(levels, dict):  # a labelled column gives the codes in its file, as in haven
        return derived("number", look_up(stored_codes(x.levels, levels), x.values, np.nan), x)
    if levels is not None:
        check_positions_meant(call.labels["x"], pd.Index(levels))
        codes = recode(as_factor(x, call.labels["x"]), levels).values
        return derived("number", np.where(codes < 0, np.nan, codes + 1.0), x)
    if x.kind in ("text", "factor") and read_clock(x, call.labels["x"]) is None:
        return derived("number", look_up(as_numbers(level_texts(x.levels)), x.values, np.nan), x)
    return as_precise_as(derived("number", as_days(x, call.labels["x"]), x), x)


def _as_date(call: Call) -> Column:
    """Whole days: from dates and times, from text, or from a count of days since an `origin`."""
    x, label = call["x"], call.labels["x"]
    if x.undefined().all():
        ticks = np.full(len(x.values), np.nan)
    elif not x.coded:
        if "format" in call:
            raise call.error(f"reads a `format` only from text. Write as.character({label})")
        ticks = call.floats("x") * DAY + (_dates(call, "origin").ticks if "origin" in call else 0)
    elif pd.api.types.infer_dtype(x.levels) == "string":
        form = call.text("format", "")
        ticks = look_up([_written_day(t, form) for t in level_texts(x.levels)], x.values, np.nan)
        if (unread := np.isnan(ticks) & ~x.undefined()).any():
            raise call.data_error(
                f"cannot read {listing(x.levels[np.unique(x.values[unread])])} in `{label}`. "
                'Give the form of the dates, as in format = "%d/%m/%Y", and None for a missing one'
            )
    else:
        ticks = _dates(call, "x").ticks
    return as_dates(np.floor(ticks / DAY) * DAY, False, [x])


def _written_day(text: str, form: str) -> float:
    text = text.strip()
    try:
        if form:
            day = datetime.strptime(text, form)
        elif ISO_DATE.fullmatch(text):
            day = datetime.fromisoformat(text)
        else:
            day = datetime.strptime(text.replace("/", "-"), "%Y-%m-%d")
    except (ValueError, re.error):
        return np.nan
    return (day.toordinal() - datetime(1970, 1, 1).toordinal()) * DAY


def _dates(call: Call, name: str) -> Microseconds:
    column = call[name]
    if column.undefined().all():
        return Microseconds(np.full(len(column.values), np.nan))
    clock = read_clock(column, call.labels[name])
    if clock is None or not clock.dated:
        raise call.data_error(f'needs dates such as "2020-12-31" in `{call.labels[name]}`')
    return clock


def _difftime(call: Call) -> Column:
    later, earlier = _dates(call, "time1"), _dates(call, "time2")
    check_zones([later, earlier], call.node.text)
    unit = DAY / _PER_DAY[call.choice("units", list(_PER_DAY)) if "units" in call else "days"]
    return derived("number", (later.ticks - earlier.ticks) / unit, call["time1"], call["time2"])


def _scale(call: Call) -> Column:
    x = call.per_row("x")

    def setting(name: str, estimate: Callable[[], float], off: float) -> float:
        if name not in call or call[name].kind == "logical":
            return estimate() if call.flag(name, True) else off
        values = call.numbers(name)
        if len(values) != 1:
            raise call.error(f"needs TRUE, FALSE or one number for `{name}`")
        return values[0]

    def learn() -> tuple[float, float]:
        centre = setting("center", lambda: call.observed().mean(), 0.0)

        def spread() -> float:
            seen = call.observed()
            return float(np.sqrt(seen.total(lambda v: (v - centre) ** 2) / (seen.count - 1)))

        return centre, setting("scale", spread, 1.0)

    centre, spread = call.learn(learn)
    return derived("number", (call.floats("x") - centre) / spread, x)


FUNCTIONS: dict[str, Function] = {
    **{name: Function(partial(_elementwise, f), ("x",)) for name, f in _ELEMENTWISE.items()},
    **{name: Function(partial(_stepped, f), ("x",)) for name, f in _STEPPED.items()},
    "round": Function(_round, ("x", "digits")),
    "abs": Function(_abs, ("x",)),
    "I": Function(lambda call: call["x"], ("x",)),
    "log": Function(_log, ("x", "base")),
    "pmin": Function(partial(_extreme, np.minimum, np.fmin), ("na.rm",), variadic=True),
    "pmax": Function(partial(_extreme, np.maximum, np.fmax), ("na.rm",), variadic=True),
    "ifelse": Function(_ifelse, ("test", "yes", "no")),
    "is.na": Function(_is_na, ("x",)),
    "c": Function(_combine),
    "seq": Function(_sequence, ("from", "to", "by", "length.out")),
    "unique": Function(_unique, ("x",)),
    **dict.fromkeys(("as.numeric", "as.double"), Function(_as_numeric, ("x",))),
    "as.integer": Function(_as_integer, ("x",)),
    "as.logical": Function(_as_logical, ("x",)),
    "as.character": Function(categorical.as_character, ("x",)),
    "as.Date": Function(_as_date, ("x", "format", "origin")),
    "difftime": Function(_difftime, ("time1", "time2", "units")),
    **STATISTICS,
    "scale": Function(_scale, ("x", "center", "scale")),
    **dict.fromkeys(FACTORS, Function(categorical.factor, ("x", "levels", "labels"))),
    **dict.fromkeys(ORDERED, Function(categorical.ordered, ("x", "levels", "labels"))),
    "addNA": Function(categorical.add_na, ("x", "ifany")),
    "interaction": Function(categorical.interaction, ("drop", "sep", "lex.order"), variadic=True),
    "paste": Function(partial(categorical.paste, " "), ("sep",), variadic=True),
    "paste0": Function(partial(categorical.paste, "")),
    "relevel": Function(categorical.relevel, ("x", "ref")),
    "cut": Function(
        categorical.cut, ("x", "breaks", "labels", "include.lowest", "right", "dig.lab")
    ),
    "strata": Function(categorical.strata),
    "ns": Function(bases.ns, ("x", "df", "knots", "intercept", "Boundary.knots")),
    "bs": Function(bases.bs, ("x", "df", "knots", "degree", "intercept", "Boundary.knots")),
    "poly": Function(bases.poly, ("x", "degree", "raw")),
    "rcs": Function(bases.rcs, ("x", "parms", "knots")),
    "pol": Function(bases.pol, ("x", "parms")),
    "lsp": Function(bases.lsp, ("x", "parms")),
    **penalised.FUNCTIONS,
}
