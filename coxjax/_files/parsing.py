"""Numbers, dates and durations as people write them. Of two possible readings, neither is taken.

1.234 and 1,234 are each a decimal in one country and a thousand and more in another. A mark is
never taken to separate thousands unless the column proves it or the user says so.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import TypeAlias

import numpy as np
import pandas as pd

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
_MONTHS = (  # noqa: SIM905
    "january february march april may june july august september october november december"
).split()
_MONTH_NUMBERS = {"sept": 9} | {
    name: number for number, month in enumerate(_MONTHS, 1) for name in (month, month[:3])
}
_MONTH = "|".join(_MONTH_NUMBERS)
_CLOCK = (
    r"(?:(?:T|,? |:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d{1,9})?))?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<next>\d\d?)(?P=mark) ?{_YEAR}",
        rf"(?P<day>\d\d?)\.?[-/ ]?(?P<month>{_MONTH})\.?[-/ ]?{_YEAR}",
        rf"(?P<month>{_MONTH})\.?[-/ ](?P<day>\d\d?),?[-/ ]{_YEAR}",
    )
]
_AMOUNT = r"(?P<days>-?\d{1,9}(?:\.\d{1,20})?(?:e-\d\d)?)"
_HOURS = r"(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:\.\d{1,9})?)"
_DURATIONS = [
    re.compile(form, re.ASCII)
    for form in (f"P{_AMOUNT}D", rf"{_AMOUNT} days?(?:,? \+?{_HOURS})?", _HOURS)
]
_SAMPLED = 200
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
Orders: TypeAlias = set[tuple[str, str]]  # each mark between day and month, with an order in use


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


class UnsettledDates(DataError):
    """The dates may well be right, but can be read in several ways."""


def note_orders(texts: Iterable[str], orders: Orders) -> None:
    """Add the orders of day and month that these texts prove."""
    for match in filter(None, map(_FORMS[1].fullmatch, texts)):
        low, high = sorted(parts := [int(match["first"]), int(match["next"])])
        if len(match["year"]) == 4 and 1 <= low <= 12 < high <= 31:
            orders.add((match["mark"], "dmy" if parts[0] == high else "mdy"))


def parse_dates(
    texts: Sequence[str], name: str, order: str | None = None, orders: Orders | None = None
) -> pd.DatetimeIndex | pd.TimedeltaIndex | None:
    """The dates or durations that some texts stand for, or None if most are neither.

    `orders` holds what the file's other columns prove, and gains what this one does.
    """
    sample = texts[:: len(texts) // _SAMPLED + 1]
    for forms, kind in ((_FORMS, "date"), (_DURATIONS, "duration")):
        if not len(sample) or 2 * sum(_match(forms, t) is not None for t in sample) < len(sample):
            continue
        found = []
        for text in texts:
            if (match := _match(forms, text)) is None:
                raise DataError(
                    f"Column {name!r} holds {kind}s, but {text[:60]!r} is not one. Correct it, or "
                    "leave the cell empty."
                )
            found.append(match)
        if forms is _DURATIONS:
            return _durations(found, name)
        return _dates(found, name, order, set() if orders is None else orders)
    return None


def is_date(text: str) -> bool:
    return _match([*_FORMS, *_DURATIONS], text) is not None


def _match(forms: Sequence[re.Pattern[str]], text: str) -> re.Match[str] | None:
    for form in forms:
        if match := form.fullmatch(text):
            return match
    return None


def _durations(matches: Sequence[re.Match[str]], name: str) -> pd.TimedeltaIndex:
    parts = ({unit: float(n or 0) for unit, n in m.groupdict().items()} for m in matches)
    try:
        return pd.TimedeltaIndex([timedelta(**part) for part in parts])
    except (OverflowError, ValueError):
        raise DataError(f"Column {name!r} has a duration of over 292 years. Correct it.") from None


def _dates(
    matches: Sequence[re.Match[str]], name: str, order: str | None, orders: Orders
) -> pd.DatetimeIndex:
    for match in matches:
        if len(match["year"]) == 2:
            raise UnsettledDates(
                f"Column {name!r} has {match[0]!r}, whose year has two digits and so no century. "
                "Write dates like 2020-12-31."
            )
    if len({bool(match["zone"]) for match in matches}) > 1:
        raise DataError(f"Column {name!r} gives a time zone for only some dates. Give all or none.")
    unordered = [match for match in matches if match.re is _FORMS[1]]
    _check_not_half_converted([m for m in matches if m.re is _FORMS[0]], unordered, name)
    order = _order(unordered, name, order, orders)
    dates = []
    for match in matches:
        try:
            dates.append(_date(match.groupdict(), order))
        except (OverflowError, ValueError):
            how = f" when read {_ORDERS[order]}" if match.re is _FORMS[1] else ""
            raise DataError(
                f"Column {name!r} has {match[0]!r}, which is not a date{how}. Correct it."
            ) from None
    index = pd.DatetimeIndex(np.array(dates, dtype="datetime64[us]"))
    return index.tz_localize(UTC) if matches[0]["zone"] else index


def _check_not_half_converted(
    converted: Sequence[re.Match[str]], left: Sequence[re.Match[str]], name: str
) -> None:
    """A spreadsheet set to the other order swaps the dates that it can, and leaves the rest."""
    swappable = next((m[0] for m in converted if int(m["day"]) != int(m["month"])), None)
    if (
        swappable
        and left
        and all(int(m["day"]) <= 12 for m in converted)
        and all(max(int(m["first"]), int(m["next"])) > 12 for m in left)
    ):
        raise DataError(
            f"Column {name!r} has dates like {swappable!r} up to the 12th of a month, and text "
            f"like {left[0][0]!r} after it. A spreadsheet has probably swapped day and month in "
            "the former. Check them against their source, and write all dates in one form."
        )


def _order(matches: Sequence[re.Match[str]], name: str, given: str | None, orders: Orders) -> str:
    """The order of day and month: as given, or as a number over 12 proves, here or nearby."""
    if given is not None:
        return given
    day_first = next((m[0] for m in matches if int(m["first"]) > 12), None)
    month_first = next((m[0] for m in matches if int(m["next"]) > 12), None)
    if day_first and month_first:
        raise DataError(
            f"Column {name!r} has the day first in {day_first!r} but the month first in "
            f"{month_first!r}. Write dates like 2020-12-31."
        )
    either = next((m[0] for m in matches if int(m["first"]) != int(m["next"])), None)
    note_orders(filter(None, (day_first, month_first)), orders)
    if either and not (day_first or month_first):
        # Only dates that are written alike are likely to have the same source.
        shown, marks = {order for _, order in orders}, {mark for mark, _ in orders}
        if len(shown) == 1 and all(match["mark"] in marks for match in matches):
            return shown.pop()
        raise UnsettledDates(
            f"Column {name!r} has dates such as {either!r}, which are ambiguous: the day or the "
            'month may be first. Say which with date_order="dmy" or "mdy" (--date-order).'
        )
    return "mdy" if month_first else "dmy"


def _date(parts: dict[str, str], order: str) -> datetime:
    if "first" not in parts:
        day, month = parts["day"], parts["month"]
    elif order == "ymd":
        raise ValueError
    else:
        day, month = (parts["first"], parts["next"])[:: 1 if order == "dmy" else -1]
    date = datetime(int(parts["year"]), _MONTH_NUMBERS.get(month.lower()) or int(month), int(day))
    if not parts["hour"]:
        return date
    hour, second = int(parts["hour"]), float((parts["second"] or "0").replace(",", "."))
    if second >= 61 or (parts["half"] and hour > 12):
        raise ValueError
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    date = date.replace(hour=hour, minute=int(parts["minute"])) + timedelta(seconds=second)
    zone = (parts["zone"] or "Z").replace(":", "")
    if zone[0] in "+-":
        date -= int(zone[0] + "1") * timedelta(hours=int(zone[1:3]), minutes=int(zone[3:] or 0))
    return date
