"""The elastic net of a quadratic, by an active-set method.

On a *face*, where each coefficient is either 0 or of a known sign, the penalty is smooth and one
linear solve gives the minimum. Every move between faces lowers the objective.
"""

import numpy as np

from coxjax._penalties.net.curvature import Curvature
from coxjax._typing import Bools, Floats

_ENTRY = 1e-11  # a slope that passes the penalty by less is rounding
_FEWEST_ENTERING = 8
_MOST_MOVES = 200  # the caller carries on from wherever these lead


def violations(coef: Floats, slope: Floats, l1: Floats) -> Floats:
    """How far each coefficient is from optimal. `slope` is the smooth part's downhill gradient."""
    return np.where(
        coef == 0, np.maximum(np.abs(slope) - l1, 0), np.abs(slope - l1 * np.sign(coef))
    )


def minimise(curvature: Curvature, start: Floats, slope: Floats, l1: Floats, l2: Floats) -> Floats:
    """The z that minimises d′(H + diag(l2))d/2 − slope·d + Σ l1·|z|, where d = z − start."""
    coef, settled, may_enter = start, False, True
    for _ in range(_MOST_MOVES):
        face = (coef != 0) | (l1 == 0)
        excess = np.where(face, 0, np.abs(slope) - l1)
        entering = _largest(excess, may_enter * max(_FEWEST_ENTERING, int(face.sum()) // 4))
        if settled and not entering.any():
            break
        sign = np.sign(np.where(entering, slope, coef)) * (l1 > 0)
        while True:
            step = curvature.solve(face | entering, l2, slope - l1 * sign)
            backward = entering & (step * sign <= 0)
            if not backward.any():
                break
            entering &= ~backward
        if settled and not entering.any():
            break
        coef, slope, settled = _advance(curvature, coef, step, sign, slope, l1, l2)
        may_enter = settled
    return coef


def _largest(excess: Floats, count: int) -> Bools:
    chosen = excess > _ENTRY
    if chosen.sum() > count:
        chosen[np.argsort(-excess, kind="stable")[count:]] = False
    return chosen


def _advance(
    curvature: Curvature,
    coef: Floats,
    step: Floats,
    sign: Floats,
    slope: Floats,
    l1: Floats,
    l2: Floats,
) -> tuple[Floats, Floats, bool]:
    """Follow a step, stopping coefficients at 0: where it ends, the slope, and if it was whole.

    Going as far as the first zero always gains. Going further drops several at once, if it gains.
    """
    crossing = (coef + step) * sign < 0
    reach = np.full(len(coef), np.inf)
    reach[crossing] = -coef[crossing] / step[crossing]
    first = min(reach.min(), 1.0)
    for length in [*(t for t in (1.0, 0.5, 0.25, 0.1) if t > first), first]:
        moved = np.where(reach <= length, 0.0, coef + length * step)
        change = moved - coef
        bend = curvature.times(change) + l2 * change
        if change @ (slope - bend / 2 - l1 * sign) > 0:
            break
    return moved, slope - bend, not crossing.any()
