"""Spline and polynomial bases. Each keeps its input column and expands runs of it on demand."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from coxjax._errors import warn
from coxjax._formulas.calls import Call, Values
from coxjax._tables.columns import Column
from coxjax._typing import Floats

MAX_DF = 1000
MAX_DEGREE = 25
_HEAP = 0.05  # the share of the rows at one value that moves the knots of rcs()


def basis(call: Call, expand: Callable[[Floats], Floats], names: Sequence[object]) -> Column:
    levels = pd.Index([str(name) for name in names])
    return Column("basis", call.floats("x"), call.per_row("x").missing, levels, expand)


def outer_knots(call: Call) -> list[float]:
    if "Boundary.knots" not in call:
        x = call.observed()
        return [x.low, x.high]
    ends = sorted(call.numbers("Boundary.knots"))
    if len(ends) != 2 or ends[0] == ends[1]:
        raise call.error("needs two different Boundary.knots")
    return ends


def _given_knots(call: Call, name: str) -> list[float]:
    if len(knots := call.numbers(name)) > MAX_DF:
        raise call.error(f"has more than the limit of {MAX_DF} knots")
    return knots


def _knots(call: Call, fixed_df: int) -> list[float]:
    """Boundary and interior knots, in order. `fixed_df` is the df without interior knots."""
    ends = outer_knots(call)
    if "knots" in call:
        inner = sorted(_given_knots(call, "knots"))
        if call.whole("df", fixed_df + len(inner), 1, 2 * MAX_DF) != fixed_df + len(inner):
            raise call.error("has a `df` that disagrees with its `knots`; give only one")
    else:
        count = call.whole("df", fixed_df, fixed_df, MAX_DF) - fixed_df
        inside = call.observed().between(*ends)
        if not inside.count:
            raise call.data_error("has no values between its Boundary.knots")
        inner = inside.quantiles(np.linspace(0, 1, count + 2)[1:-1]).tolist()
    if inner and not (ends[0] < inner[0] and inner[-1] < ends[1]):
        raise call.data_error(
            f"needs its knots strictly between {ends[0]:g} and {ends[1]:g}, but they run from "
            f"{inner[0]:g} to {inner[-1]:g}. Lower df, or give other knots = c(...)"
        )
    return [ends[0], *inner, ends[1]]


def _b_splines(knots: Sequence[float], degree: int, intercept: bool) -> Any:
    """B-splines on [0, 1], so that derivatives are of a safe size whatever the unit of x."""
    from scipy.interpolate import BSpline

    padded = _unit(knots, np.pad(knots, degree, mode="edge"))
    return BSpline.construct_fast(
        padded, np.eye(len(padded) - degree - 1)[:, 0 if intercept else 1 :].copy(), degree
    )


def _unit(knots: Sequence[float], x: Floats) -> Floats:
    return (x - knots[0]) / (knots[-1] - knots[0])


def _learn_knots(call: Call, fixed_df: int) -> list[float]:
    call.per_row("x")
    knots = call.learn(lambda: _knots(call, fixed_df))
    call.check_finite(knots[-1] - knots[0])
    return knots


def bs(call: Call) -> Column:
    degree, intercept = call.whole("degree", 3, 1, MAX_DEGREE), call.flag("intercept", False)
    knots = _learn_knots(call, degree + intercept)
    splines = _b_splines(knots, degree, intercept)
    return basis(call, partial(_bs_rows, splines, knots), range(1, splines.c.shape[1] + 1))


def _bs_rows(splines: Any, knots: Sequence[float], x: Floats) -> Floats:
    return np.asarray(splines(_unit(knots, x)))


def ns(call: Call) -> Column:
    intercept = call.flag("intercept", False)
    knots = _learn_knots(call, 1 + intercept)
    splines = _b_splines(knots, 3, intercept)
    # Natural splines are the combinations without curvature at either boundary.
    rotation = np.linalg.qr(splines([0.0, 1.0], nu=2).T, mode="complete").Q
    splines.c = splines.c @ rotation[:, 2:]
    return basis(call, partial(linear_beyond, splines, knots), range(1, splines.c.shape[1] + 1))


def linear_beyond(splines: Any, knots: Sequence[float], x: Floats) -> Floats:
    """The splines at `x`, continued past the outer knots along their tangents."""
    x = _unit(knots, x)
    inside = np.clip(x, 0, 1)
    rows: Floats = splines(inside)
    beyond = np.flatnonzero(x != inside)
    rows[beyond] += (x - inside)[beyond, None] * splines(inside[beyond], nu=1)
    return rows


def poly(call: Call) -> Column:
    call.per_row("x")
    if not all(call[name].constant for name in ("degree", "raw") if name in call):
        raise call.error("takes one column. For two, write poly(a, 2) + poly(b, 2) + a:b")
    degree = call.whole("degree", 1, 1, MAX_DEGREE)
    names = range(1, degree + 1)
    if call.flag("raw", False):
        return basis(call, partial(_powers, degree), names)
    return basis(call, partial(_poly_rows, *call.learn(lambda: _recurrence(call, degree))), names)


def _powers(degree: int, x: Floats) -> Floats:
    return x[:, None] ** np.arange(1, degree + 1)


def pol(call: Call) -> Column:
    """Harrell's name for plain powers."""
    degree, x = call.whole("parms", 2, 1, MAX_DEGREE), call.labels["x"]
    return basis(call, partial(_powers, degree), [x, *(f"{x}^{k + 1}" for k in range(1, degree))])


def lsp(call: Call) -> Column:
    """A linear spline: x itself, then the change of slope at each knot."""
    knots = _given_knots(call, "parms")
    names = [call.labels["x"] + "'" * k for k in range(len(knots) + 1)]
    return basis(call, partial(_lsp_rows, knots), names)


def _lsp_rows(knots: list[float], x: Floats) -> Floats:
    return np.column_stack([x, np.maximum(x[:, None] - knots, 0)])


def _recurrence(call: Call, degree: int) -> tuple[float, list[float], list[float]]:
    """The three-term recurrence of the polynomials that are orthonormal over the rows."""
    x = call.observed()
    if x.distinct(degree + 1) <= degree:
        raise call.data_error(f"needs more than {degree} different values. Lower the degree")
    centre, shifts, norms = x.mean(), list[float](), [float(np.sqrt(x.count))]

    def newest(values: Floats) -> Floats:
        return _poly_columns(centre, shifts, norms, values)[-1]

    for _ in range(degree):
        shifts.append(float(x.total(lambda values: (values - centre) * newest(values) ** 2)))
        norms.append(1.0)  # until the next polynomial has been measured
        norms[-1] = float(np.sqrt(x.total(lambda values: newest(values) ** 2)))
    return centre, shifts, norms


def _poly_columns(
    centre: float, shifts: list[float], norms: list[float], x: Floats
) -> list[Floats]:
    """The polynomials of degree −1 (zero), 0, 1 and so on."""
    columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for k, shift in enumerate(shifts):
        columns.append(((x - centre - shift) * columns[-1] - norms[k] * columns[-2]) / norms[k + 1])
    return columns


def _poly_rows(centre: float, shifts: list[float], norms: list[float], x: Floats) -> Floats:
    return np.column_stack(_poly_columns(centre, shifts, norms, x)[2:])


def rcs(call: Call) -> Column:
    """Harrell's restricted cubic spline: x itself, then a truncated-power term per inner knot."""
    call.per_row("x")
    knots = call.learn(lambda: _rcs_knots(call))
    names = [call.labels["x"] + "'" * k for k in range(len(knots) - 1)]
    return basis(call, partial(_rcs_rows, knots), names)


def _rcs_knots(call: Call) -> list[float]:
    if "parms" in call and "knots" in call:
        raise call.error("takes a number of knots or their positions, not both")
    name = "knots" if "knots" in call else "parms"
    if name in call and len(call.numbers(name)) > 1:
        knots = sorted(call.numbers(name))
        if not 3 <= len(set(knots)) == len(knots) <= MAX_DF:
            raise call.error(f"needs from 3 to {MAX_DF} knots that all differ")
        return knots
    count = call.whole(name, 5, 3, MAX_DF)
    outer = 0.1 if count == 3 else 0.05 if count < 7 else 0.025
    x = call.observed()
    placed = np.unique(_harrell_knots(x, count, outer))
    if len(placed) < 3:  # too few rows or values for his rule
        placed = x.quantiles(np.linspace(outer, 1 - outer, count))
        if 10 <= x.count < 100:
            placed[[0, -1]] = _fifth_from_each_end(x)
        if len(placed := np.unique(placed)) < count:
            raise call.data_error(
                "has too many tied values to place knots. Give knots = c(...), or use factor()"
            )
    return [float(knot) for knot in placed]


def check_knot_count(call: Call) -> None:
    """Say so if ties left rcs() with another number of knots than was asked for."""
    asked = next((call.numbers(name) for name in ("knots", "parms") if name in call), [5])
    knots = call.learn(lambda: _rcs_knots(call))
    if len(asked) == 1 and len(knots) != asked[0]:
        warn(
            f"`{call.node.text}` has {len(knots)} knots in place of {asked[0]:g}, because of tied "
            f"values. To choose them, write knots = c({', '.join(f'{k:g}' for k in knots)}).",
            UserWarning,
        )


def _harrell_knots(x: Values, count: int, outer: float) -> Floats:
    """Where rms puts the knots, with repeats."""
    few = x.different(count + 3)
    if len(few) <= count + 2:
        return few[1:-1]
    x, first, last = _without_heaps(x)
    count -= len(first) + len(last)
    if count == 1:
        return np.array([*first, *x.quantiles(np.array([0.5])), *last])
    knots = x.quantiles(np.linspace(0.5 if count == 2 else outer, 1 - outer, count))
    if len(np.unique(knots)) < min(count, 3):
        knots = x.quantiles(np.linspace(outer, 1 - outer, 2 * count))
    if 5 <= x.count < 100:
        low, high = _fifth_from_each_end(x)
        knots[0], knots[count - 1] = knots[0] if first else low, knots[count - 1] if last else high
    return np.array([*first, *knots, *last])


def _fifth_from_each_end(x: Values) -> Floats:
    """The outer knots of a small sample, in which outer quantiles rest on too few rows."""
    return x.ranked(np.array([4, x.count - 5]))


def _without_heaps(x: Values) -> tuple[Values, list[float], list[float]]:
    """Where only an end is heaped, its neighbour is a knot, and the others come from beyond it."""
    low, high = x.shares(np.array([x.low, x.high])) >= _HEAP
    if not (low or high):
        return x, [], []
    inner = x.where(lambda values: (values > x.low) & (values < x.high))
    # Every heap covers one of these places.
    places = np.unique(np.floor(np.arange(0, inner.count, _HEAP * x.count / 2)))
    if (x.shares(np.unique(inner.ranked(places))) >= _HEAP).any():
        return x, [], []
    above, below = inner.low if low else -np.inf, inner.high if high else np.inf
    rest = x.where(lambda values: (values > above) & (values < below))
    return rest, [above] if low else [], [below] if high else []


def _rcs_rows(knots: list[float], x: Floats) -> Floats:
    k = _unit(knots, np.array(knots))
    cubes = np.maximum(_unit(knots, x)[:, None] - k, 0) ** 3
    tails = cubes[:, [-1]] * (k[-2] - k[:-2]) - cubes[:, [-2]] * (1 - k[:-2])
    return np.column_stack([x, (cubes[:, :-2] + tails / (1 - k[-2])) * (knots[-1] - knots[0])])
