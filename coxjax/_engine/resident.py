"""Keeping the later work on a result where the result was made."""

from collections.abc import Callable
from functools import wraps
from inspect import getattr_static
from types import FunctionType
from typing import Any, ParamSpec, Self, TypeVar

from coxjax._engine.devices import Placement, current, placed

P = ParamSpec("P")
T = TypeVar("T")


def beside_result(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function on the devices of the first `Resident` among its arguments, if any."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        for value in (*args, *kwargs.values()):
            if isinstance(value, Resident):
                with placed(value._placement):
                    return function(*args, **kwargs)
        return function(*args, **kwargs)

    return call


class Resident:
    """A result that remembers the placement in force when it was made.

    Its public members and its printout, inherited or its own, all run there.
    """

    _placement: Placement

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        object.__setattr__(self, "_placement", current())
        return self

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in dir(cls):
            if name.startswith("_") and name != "_printout":
                continue
            member = getattr_static(cls, name)
            if isinstance(member, FunctionType):
                setattr(cls, name, beside_result(member))
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(beside_result(member.fget)))
