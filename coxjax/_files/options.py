"""What the caller wants from a file, and has said to settle what its content leaves open."""

import codecs
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = (".", ",")


@dataclass(frozen=True)
class ReadOptions:
    """None leaves the matter to the reader, which refuses where it would have to guess."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None  # the line or row that names the columns, from 1
    sheet: str | int | None = None
    missing: tuple[str, ...] = ()  # besides the usual spellings
    date_order: str | None = None

    def __post_init__(self) -> None:
        if self.separator is not None and not (
            isinstance(self.separator, str)
            and len(self.separator) == 1
            and self.separator not in '"\r\n\0'
        ):
            raise ValueError(f"separator must be one character, as ';', not {self.separator!r}.")
        for name, choices in (("decimal", DECIMAL_MARKS), ("date_order", DATE_ORDERS)):
            if (given := getattr(self, name)) not in (None, *choices):
                listed = ", ".join(map(repr, choices))
                raise ValueError(f"{name} must be one of {listed}, not {given!r}.")
        if self.header is not None and (type(self.header) is not int or self.header < 1):
            raise ValueError(f"header must be a line number, from 1, not {self.header!r}.")
        if self.sheet is not None and type(self.sheet) not in (str, int):
            raise ValueError(f"sheet must be a name or a number, not {self.sheet!r}.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)  # refuses codecs such as zlib
            except (LookupError, TypeError, ValueError):
                raise ValueError(
                    f"encoding must name a text encoding, as 'cp1252', not {self.encoding!r}."
                ) from None

    def allow(self, kind: str, *names: str) -> None:
        """Refuse every option but these, which are the ones that this kind of file can honour."""
        for field in fields(self):
            if field.name not in names and getattr(self, field.name) != field.default:
                raise ValueError(f"The option {field.name} does not apply to {kind}. Leave it out.")


NO_OPTIONS = ReadOptions()


def option(name: str, value: str | int) -> str:
    """How to give an option, in Python and at the command line."""
    joint = "=" if str(value).startswith("-") else " "  # or the value would be taken for a flag
    return f"{name}={value!r} (--{name.replace('_', '-')}{joint}{value!r})"


@dataclass(frozen=True)
class Needs:
    """What the caller wants from a file."""

    # From the header's names to the columns to read, each with whether it holds labels.
    choose: Callable[[Sequence[str]], dict[str, bool]]
    # Names that the header should have, which help to find it and the sheet that it is on.
    names: frozenset[str] = frozenset()
    text: frozenset[str] = frozenset()  # chosen columns that never become numbers or dates
    # A model uses every column chosen, so any doubt stops it. The others are there but empty.
    for_model: bool = True
