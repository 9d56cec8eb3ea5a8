"""Checks of the options that many entry points share. A bad option is a ValueError."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from coxjax._typing import Floats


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


def as_count(option: str, value: object) -> int:
    """A whole number, zero or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise ValueError(f"{option} must be an integer, 0 or more, not {value!r}.")
    return int(value)


def as_level(value: object) -> float:
    """A confidence level."""
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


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
