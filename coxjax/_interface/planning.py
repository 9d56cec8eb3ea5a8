"""The size of a trial that compares two arms by the log-rank test or a Cox model."""

import math
from collections.abc import Callable
from numbers import Integral

import numpy as np

from coxjax._interface.curves import Curves
from coxjax._options import as_finite, as_fraction, real_or_nan
from coxjax._typing import Floats

_STEPS = 4096  # of the grid for a survival function, before and after the first subjects leave


def events_needed(
    hazard_ratio: float,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    allocation: float = 0.5,
    sides: int = 2,
) -> float:
    """The events in both arms together that detect a hazard ratio, not rounded.

    This is Schoenfeld's (z(1 − alpha/sides) + z(power))² / (a·(1 − a)·log²(hazard_ratio)), with a
    the allocation.

    Args:
        hazard_ratio: Of the treated arm to the control arm.
        power: The chance of a significant result in the true direction.
        alpha: The test's level, over both sides if it has two.
        allocation: The share of the subjects who are in the treated arm.
        sides: 1 or 2.

    Example:
        >>> import coxjax as cj
        >>> round(cj.events_needed(0.7), 1)
        246.8
    """
    from scipy.special import ndtri

    drift, critical = _drift(hazard_ratio, allocation), _critical(alpha, sides)
    if not drift:
        raise ValueError("hazard_ratio must differ from 1: no number of events detects no effect.")
    if as_fraction("power", power, 0.8) <= alpha / sides:
        raise ValueError(
            f"power must exceed alpha / sides = {alpha / sides:g}, which chance alone gives, "
            f"not {power!r}."
        )
    return float(((critical + ndtri(float(power))) / drift) ** 2)


def power_for_events(
    hazard_ratio: float,
    *,
    events: float,
    alpha: float = 0.05,
    allocation: float = 0.5,
    sides: int = 2,
) -> float:
    """The power that this many events give: the inverse of `events_needed`, with its options."""
    from scipy.special import ndtr

    shift = math.sqrt(_positive("events", events)) * _drift(hazard_ratio, allocation)
    return float(ndtr(shift - _critical(alpha, sides)))


def subjects_needed(
    hazard_ratio: float,
    *,
    accrual: float,
    followup: float,
    median: float | None = None,
    survival: tuple[float, float] | Curves | Callable[[float], float] | None = None,
    dropout: tuple[float, float] | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
    allocation: float = 0.5,
    sides: int = 2,
) -> float:
    """The subjects in both arms together who are expected to give `events_needed`, not rounded.

    The treated arm's survival is the control arm's to the power `hazard_ratio`. Give the control
    arm's by `median` or by `survival`, and all times in one unit.

    Args:
        accrual: The length of the period over which subjects enter, at an even rate. It may be 0.
        followup: The time from the last entry to the analysis.
        median: The median of an exponential survival time.
        survival: `(time, probability of surviving it)` for an exponential survival time; or one
            curve from `survfit`; or a function from a time to the probability of surviving it.
        dropout: `(time, probability of being lost by then)` if no event came first. Losses occur
            at a constant rate, the same in both arms.

    Example:
        >>> import coxjax as cj
        >>> round(cj.subjects_needed(0.7, accrual=24, followup=12, median=12))
        370
    """
    events = events_needed(
        hazard_ratio, power=power, alpha=alpha, allocation=allocation, sides=sides
    )
    accrual = _positive("accrual", accrual, zero=True)
    followup = _positive("followup", followup, zero=True)
    if not (end := accrual + followup):
        raise ValueError("accrual and followup are both 0, which leaves no time for an event.")
    loss = 0.0
    if dropout is not None:
        time, lost = _pair("dropout", dropout, zero=True)
        loss = -math.log1p(-lost) / time

    times, control = _control(median, survival, followup, end)
    watched = np.exp(-loss * np.maximum(times, 0))
    if accrual:
        watched *= np.minimum((end - times) / accrual, 1)
    both = (1 - float(allocation)) * control + float(allocation) * control ** float(hazard_ratio)
    chance = float(-np.diff(both, prepend=1) @ watched)
    if chance <= 0:
        raise ValueError(f"The control arm has no events that would be seen by time {end:g}.")
    return events / chance


def _control(
    median: object, survival: object, followup: float, end: float
) -> tuple[Floats, Floats]:
    """The control arm's survival as steps up to `end`: when each is taken, and where it lands."""
    if (median is None) == (survival is None):
        raise ValueError("Give the control arm's survival by either median or survival, not both.")
    if isinstance(survival, Curves):
        return _steps(survival, end)
    grid = np.union1d(np.linspace(0, followup, _STEPS + 1), np.linspace(followup, end, _STEPS))
    if callable(survival):
        values = as_finite("What survival returns", [survival(time) for time in grid.tolist()])
        falls = values.shape == grid.shape and (np.diff(values) <= 1e-12).all()
        if not (falls and abs(values[0] - 1) < 1e-9 and values.min() >= 0):
            raise ValueError(
                "survival must return one probability for each time: 1 at time 0, and never "
                f"rising or negative up to time {end:g}."
            )
    elif survival is None:
        values = 0.5 ** (grid / _positive("median", median))
    else:
        time, probability = _pair("survival", survival)
        values = probability ** (grid / time)
    return (grid[:-1] + grid[1:]) / 2, values[1:]


def _steps(curves: Curves, end: float) -> tuple[Floats, Floats]:
    table = curves.table
    if table["curve"].nunique(dropna=False) != 1 or table["survival"].isna().any():
        raise ValueError(
            "survival must hold one known curve, the control arm's. Call survfit on that arm's "
            'rows alone, with "~ 1".'
        )
    times, values = table["time"].to_numpy(), table["survival"].to_numpy()
    if times[-1] < end and values[-1] > 0:
        raise ValueError(
            f"The survival curve ends at time {times[-1]:g}, but the first subjects are followed "
            f"for accrual + followup = {end:g}. Check the unit of time, shorten the trial, or "
            "give a function that extends the curve."
        )
    return times[times <= end], values[times <= end]


def _drift(hazard_ratio: object, allocation: object) -> float:
    """The mean of the log-rank z, per square root of the events."""
    share = as_fraction("allocation", allocation, 0.5)
    return abs(math.log(_positive("hazard_ratio", hazard_ratio))) * math.sqrt(share * (1 - share))


def _critical(alpha: object, sides: object) -> float:
    from scipy.special import ndtri

    if isinstance(sides, bool) or not isinstance(sides, Integral) or sides not in (1, 2):
        raise ValueError(f"sides must be 1 or 2, not {sides!r}.")
    return float(-ndtri(as_fraction("alpha", alpha, 0.05) / int(sides)))


def _positive(option: str, value: object, zero: bool = False) -> float:
    number = real_or_nan(value)
    if not (0 < number < math.inf or (zero and number == 0)):
        bound = "0 or more" if zero else "above 0"
        raise ValueError(f"{option} must be one finite number, {bound}, not {value!r}.")
    return number


def _pair(option: str, value: object, zero: bool = False) -> tuple[float, float]:
    if isinstance(value, tuple | list) and len(value) == 2:
        time, probability = map(real_or_nan, value)
        if 0 < time < math.inf and (0 < probability < 1 or (zero and probability == 0)):
            return time, probability
    raise ValueError(
        f"{option} must be a pair of a positive time and a probability between 0 and 1, such as "
        f"(12, 0.3), not {value!r}."
    )
