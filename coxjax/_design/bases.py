"""Spline and polynomial bases. Each keeps its input column and expands runs of it on demand."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.call import Call
from coxjax._design.column import Column
from coxjax._typing import Floats

MAX_DF = 1000
MAX_DEGREE = 25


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


def _knots(call: Call, fixed_df: int) -> list[float]:
    """Boundary and interior knots, in order. `fixed_df` is the df without interior knots."""
    ends = outer_knots(call)
    if "knots" in call:
        inner = sorted(call.numbers("knots"))
        if len(inner) > MAX_DF:
            raise call.error(f"has more than the limit of {MAX_DF} knots")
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
    if not np.isfinite(knots[-1] - knots[0]):
        raise call.data_error("has values too large to compute with. Rescale them")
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
    degree = call.whole("degree", 1, 1, MAX_DEGREE)
    names = range(1, degree + 1)
    if call.flag("raw", False):
        return basis(call, partial(_powers, degree), names)
    return basis(call, partial(_poly_rows, *call.learn(lambda: _recurrence(call, degree))), names)


def _powers(degree: int, x: Floats) -> Floats:
    return x[:, None] ** np.arange(1, degree + 1)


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
    placed = x.quantiles(np.linspace(outer, 1 - outer, count))
    if 10 <= x.count < 100:  # in a small sample, outer quantiles rest on too few rows
        placed[[0, -1]] = x.ranked(np.array([4, x.count - 5]))
    if len(np.unique(placed)) < count:
        raise call.data_error(
            f"has too many tied values for {count} knots. Ask for fewer, or give knots = c(...)"
        )
    return sorted(placed.tolist())


def _rcs_rows(knots: list[float], x: Floats) -> Floats:
    k = _unit(knots, np.array(knots))
    cubes = np.maximum(_unit(knots, x)[:, None] - k, 0) ** 3
    tails = cubes[:, [-1]] * (k[-2] - k[:-2]) - cubes[:, [-2]] * (1 - k[:-2])
    return np.column_stack([x, (cubes[:, :-2] + tails / (1 - k[-2])) * (knots[-1] - knots[0])])
