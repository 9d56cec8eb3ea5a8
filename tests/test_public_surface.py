"""Every public name, member, argument and default is a promise.

`public_surface.txt` lists them. Add a line for a new one, and extend a line for a new optional
argument. Anything else that changes there breaks users' code.
"""

import inspect
from pathlib import Path

from tools.write_reference import OPAQUE, call, fields, members, public, result_class

PROMISED = Path(__file__).with_name("public_surface.txt")


def surface():
    """The public objects, and the members of every class that they hand out."""
    pending, seen = list(public().items()), set(public().values())
    while pending:
        name, value = pending.pop()
        yield call(name, value) if inspect.isroutine(value) else name
        if not inspect.isclass(value):
            if (result := result_class(value)) is not None and result not in seen:
                seen.add(result)
                pending.append((result.__name__, result))
        elif value.__name__ not in OPAQUE:
            yield from (f"{name}.{field}" for field in fields(value))
            pending += [(f"{name}.{key}", member) for key, member in members(value).items()]
            if name.startswith("sklearn."):  # the only constructor that users call
                yield call(name, value)


def test_the_surface_is_as_promised():
    promised, found = set(PROMISED.read_text("utf-8").splitlines()), set(surface())
    assert not promised - found, "A released name or argument must stay."
    assert not found - promised, f"Make these private, or add them to {PROMISED.name}."
