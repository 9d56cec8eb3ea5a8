"""Checks of the options that many entry points share. A bad option is a ValueError."""

import math
from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from coxjax._typing import Floats


def real_or_nan(value: object) -> float:
    """A number as a float. Anything else is NaN, so that every check of its range fails."""
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan


def check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    """Refuse anything but one of `choices`."""
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{option} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def as_flag(option: str, value: object) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def as_switch(option: str, value: object) -> bool | None:
    """True, False, or None for "decide for me"."""
    if value is None:
        return None
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{option} must be True, False or None, not {value!r}.")
    return bool(value)


def as_count(option: str, value: object, least: int = 0) -> int:
    """A whole number, `least` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{option} must be an integer, {least} or more, not {value!r}.")
    return int(value)


def as_fraction(option: str, value: object, example: float) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < (number := real_or_nan(value)) < 1:
        raise ValueError(f"{option} must lie between 0 and 1, such as {example}, not {value!r}.")
    return number


def as_level(value: object) -> float:
    """A confidence level."""
    return as_fraction("level", value, 0.95)


def as_l1_ratio(value: object) -> float:
    """The lasso's share of an elastic net."""
    if not 0 <= (number := real_or_nan(value)) <= 1:
        raise ValueError(f"l1_ratio must be a number from 0 to 1, not {value!r}.")
    return number


def as_finite(option: str, value: object) -> Floats:
    """A new float64 array of finite numbers."""
    try:
        # "same_kind" refuses text and complex numbers, which a plain cast would let through.
        given = np.asarray(value)
        numbers = given.astype(
            np.float64, casting="unsafe" if given.dtype == object else "same_kind"
        )
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{option} must hold only real numbers, in rows of one length.") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{option} must be finite, but it holds a missing or infinite value.")
    return numbers
