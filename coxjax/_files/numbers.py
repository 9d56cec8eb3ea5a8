"""Numbers as people write them: with either decimal mark, and with thousands set apart.

1.234 and 1,234 are each a decimal in one country and a thousand and more in another. A mark is
never taken to separate thousands unless the column proves it or the user says so.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from coxjax._errors import DataError
from coxjax._files.options import option

_OTHER = {".": ",", ",": "."}
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[+-]?((\d++([{mark}]\d*+)?|[{mark}]\d++)(e[+-]?\d++)?|inf|infinity"
        rf"|[1-9]\d{{0,2}}(?P<gap>[{other} '’])\d{{3}}((?P=gap)\d{{3}})*+([{mark}]\d++)?)",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_PLAIN = {
    mark: str.maketrans({mark: ".", **dict.fromkeys(other + " '’")})
    for mark, other in _OTHER.items()
}
EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Not NFKC, which would make 10² into 102.
_USUAL_SIGNS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"}
    | {wide: unicodedata.normalize("NFKC", wide) for wide in "０１２３４５６７８９．，＋－"}
)


@dataclass(frozen=True)
class Marks:
    """What is known about a file's decimal mark."""

    likely: str | None  # settles 1.234 or 1,234 as a decimal, but never as thousands
    given: bool = False  # by the user, which settles both
    in_cells: bool = False  # a workbook's own numbers come with points, whatever its text has


def is_number(text: str) -> bool:
    text = _usual(text)
    return any(pattern.fullmatch(text) for pattern in _WRITTEN_WITH.values())


def likely_mark(cells: Iterable[str], separator: str) -> str | None:
    """The decimal mark that a sample of the file shows, or else that its separator suggests."""
    shown = set()
    for cell in {cell.strip() for cell in cells if "." in cell or "," in cell}:
        marks = [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            shown.add(marks[0])
    if separator == ",":  # where a quoted 1,2 may as well be a list
        return None if "," in shown else "."
    return shown.pop() if len(shown) == 1 else None


def parse_numbers(
    texts: Iterable[str], name: str, marks: Marks, where: Callable[[str], str]
) -> dict[str, float]:
    """The values of a column's distinct texts, each of which `is_number`."""
    usual = {text: _usual(text) for text in texts}
    misfits = {
        mark: [text for text, plain in usual.items() if not pattern.fullmatch(plain)]
        for mark, pattern in _WRITTEN_WITH.items()
    }
    if marks.given and marks.likely:
        mark = marks.likely
        if misfits[mark]:
            raise DataError(
                f"Column {name!r} has {where(misfits[mark][0])}, which is not a number with the "
                f"decimal mark {mark!r}."
            )
    elif misfits["."] and misfits[","]:
        raise DataError(
            f"Column {name!r} has {where(misfits[','][0])} and {where(misfits['.'][0])}, with "
            "different decimal marks. Write all its numbers in one way."
        )
    else:
        mark = "," if misfits["."] else "." if misfits[","] else marks.likely or ""
        # As in 1,234.5 or 1,234,567.
        proved = any(_OTHER[mark] in text for text in misfits[_OTHER[mark]]) if mark else False
        if not proved or (marks.in_cells and mark == ","):
            for text, plain in usual.items():
                if EITHER_MARK.fullmatch(plain) and not (mark and mark in plain):
                    raise DataError(_ambiguous(name, where(text), marks))
    return {text: float(plain.translate(_PLAIN[mark or "."])) for text, plain in usual.items()}


def _usual(text: str) -> str:
    return text if text.isascii() else text.translate(_USUAL_SIGNS)


def _ambiguous(name: str, found: str, marks: Marks) -> str:
    remedy = f"Name the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
    return (
        f"Column {name!r} has {found}, where the mark could be a decimal mark or separate "
        f"thousands. {'Store the cells as numbers, not text.' if marks.in_cells else remedy}"
    )
