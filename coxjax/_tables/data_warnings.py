"""What was probably not meant: numbers as text, dates as numbers, one level spelt in two ways.

In each case the model still fits, and answers another question.
"""

import re
import unicodedata
from collections.abc import Iterable
from itertools import compress

import numpy as np
import pandas as pd

from coxjax._errors import DataError, listing, warn
from coxjax._tables.columns import Column, conversion
from coxjax._tables.dates import WRITTEN_DATE
from coxjax._tables.factors import as_numbers, level_texts
from coxjax._typing import Floats

FEW_LEVELS = 10
_SAMPLED = 100
_MAX_COMPARED = 100_000  # more are identifiers, and comparing them would take longer than the fit
_AMOUNT = r"[-+\u2212]?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(_AMOUNT)
_MEASURED = re.compile(rf"[<>≤≥=~$€£¥\s]*{_AMOUNT}(?P<unit>[^\d\s.,'][^\d]{{0,12}}\d?)?")
_INVISIBLE = re.compile(r"[\s\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_PUNCTUATION = ".,;:!?。、"  # not + - * or a prime, which tell grades and blood groups apart
_LIKE_MISSING = {"", ".", "?", "na", "n/a", "nan", "null", "<na>", "#n/a"}
_LIKE_MISSING |= {"#div/0", "#value", "#ref", "#name", "#num", "#null"}  # as `_loose` leaves them
_LIKE_MISSING |= {"--", "'--"}
_BRACKETED = re.compile(
    r"[\[(<](not(available|applicable|evaluated|reported|known)|unknown|discrepancy|pending|missing"
    r"|n/?a|null)[\])>]"
)
_MIXED_CASE = re.compile(r"(?=.*[a-z])(?=.+[A-Z])[\w+/=-]+")


def _loose(text: str) -> str:
    plain = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).casefold()
    return plain.rstrip(_PUNCTUATION) or plain


def like_missing(text: str) -> bool:
    loose = _loose(text)
    return loose in _LIKE_MISSING or bool(_BRACKETED.fullmatch(loose))


def _texts(levels: pd.Index) -> list[str]:
    if levels.dtype.kind != "O" or len(levels) > _MAX_COMPARED:
        return []
    return [level for level in levels.tolist() if isinstance(level, str)]


def check_meant_as_factor(label: str, written: str, column: Column, levels: pd.Index) -> None:
    """Measurements read as text would otherwise get a coefficient for each distinct value."""
    texts = [text[:100] for text in _texts(levels[:: len(levels) // _MAX_COMPARED + 1])]
    words = [text for text in texts if not _NUMBER.fullmatch(text.strip())]
    numbers, many = len(texts) - len(words), len(texts) > FEW_LEVELS
    remedy = f"or write factor({written}) to fit its {len(levels):,} levels."
    stray = f", apart from {listing(words)}" if words else ""
    numeric = f"`{label}` is text that looks like numbers{stray}. Convert it with pd.to_numeric"
    if column.kind != "text":  # the caller made these categories, but perhaps with a whole file
        if many and 0 < len(words) < numbers:
            warn(f"{numeric}, {remedy}", UserWarning)
        else:
            check_missing_words(label, [x for x in texts if _BRACKETED.fullmatch(_loose(x))])
    elif numbers > len(words) and (many or words):
        raise DataError(f"{numeric}, {remedy}")
    elif many and (example := _measurement(texts)):
        raise DataError(
            f"`{label}` is text that looks like numbers or dates, such as {example!r}. "
            f"Convert it to plain numbers, {remedy}"
        )
    elif numbers and words:
        warn(
            f"`{label}` mixes numbers with {listing(words)}, so it is fitted as categories. "
            f"Convert it with pd.to_numeric, {remedy}",
            UserWarning,
        )
    else:
        check_missing_words(label, texts)


def check_missing_words(label: str, levels: list[str] | pd.Index) -> None:
    texts = levels if isinstance(levels, list) else _texts(levels)
    if gaps := [text for text in texts if like_missing(text)]:
        warn(
            f"`{label}` has {listing(gaps)} as a level. If that stands for a missing value, "
            f"replace it with None, or write factor({label}) to keep it as a level.",
            UserWarning,
        )


def _measurement(texts: list[str]) -> str | None:
    """One of the texts, if most are dates, or amounts with at most one unit."""
    amounts = [match for text in texts if (match := _MEASURED.fullmatch(text.strip()))]
    if 2 * len(amounts) > len(texts) and len({m["unit"] for m in amounts} - {None}) < 2:
        return amounts[0][0]
    dates = [text for text in texts if WRITTEN_DATE.fullmatch(text.strip())]
    return dates[0] if 2 * len(dates) > len(texts) else None


def check_spellings(label: str, levels: pd.Index) -> None:
    """Point out levels that differ only in case, spaces, final punctuation or Unicode form."""
    first: dict[str, str] = {}
    texts = _texts(levels)
    # Among identifiers such as x7Kq and X7kq, case is what tells them apart.
    some = texts[:: len(texts) // _SAMPLED + 1]
    mixed = sum(bool(_MIXED_CASE.fullmatch(x)) for x in some)
    keys = len(texts) > _SAMPLED and 2 * mixed > len(some)
    pairs = [(first.setdefault(x.strip() if keys else _loose(x), x), x) for x in texts]
    if pairs := [pair for pair in pairs if pair[0] != pair[1]]:
        more = f", as do {len(pairs) - 1:,} more" if len(pairs) > 1 else ""
        warn(
            f"`{label}` has the levels {pairs[0][0]!r} and {pairs[0][1]!r}, which differ only in "
            f"case or spaces, or in final punctuation{more}. They are kept apart: spell them alike "
            "if they are one.",
            UserWarning,
        )


def check_near_misses(whole: str, levels: pd.Index, wanted: Iterable[object]) -> None:
    """Point out values that a comparison misses only in those ways."""
    exact = {text for text in wanted if isinstance(text, str)}
    loose = {*map(_loose, exact)}
    if near := [text for text in _texts(levels) if text not in exact and _loose(text) in loose]:
        warn(
            f"`{whole}` does not match {listing(near)}, which differs only in case or spaces, or "
            "in final punctuation. Spell them alike if they are one level.",
            UserWarning,
        )


def check_compared_with_numbers(whole: str, levels: pd.Index, wanted: Column) -> None:
    """Numbers are matched with levels as text, so `status == 1` would censor "?" and "1.0"."""
    if wanted.kind != "number" or not (texts := _texts(levels)):
        return
    numbers = as_numbers(texts)
    missed = np.isnan(numbers) | np.isin(numbers, wanted.values)
    exact = level_texts(pd.Index(wanted.values))
    if odd := [text for text in compress(texts, missed) if text not in exact]:
        warn(
            f"`{whole}` compares a number with text, and does not match {listing(odd)}. "
            f"{conversion(levels)}, or compare it with a level in quotes.",
            UserWarning,
        )


def check_positions_meant(label: str, levels: pd.Index) -> None:
    """Categories made of numbers in text, often by one stray word, hide those numbers."""
    numbers = as_numbers(texts := _texts(levels))
    known = ~np.isnan(numbers)
    moved = known & (numbers != np.arange(1, len(texts) + 1))
    if 2 * known.sum() > len(texts) and moved.any():
        at = int(moved.argmax())
        warn(
            f"as.numeric() gives the positions of the levels of `{label}`, so {texts[at]!r} "
            f"becomes {at + 1}. For the numbers, convert the column with pd.to_numeric.",
            UserWarning,
        )


def are_packed_dates(values: Floats, earliest: int, latest: int) -> bool:
    """Whether there are numbers besides NaN, and all are dates in this range such as 20201231."""
    if ((values < earliest) | (values > latest)).any():
        return False
    values = values[~np.isnan(values)]
    valid = np.isin(values // 100 % 100, range(1, 13)) & np.isin(values % 100, range(1, 32))
    return len(values) > 0 and bool(valid.all())


def check_not_packed_dates(whole: str, later: Floats, earlier: Floats) -> None:
    """20200101 - 20191231 is not one day."""
    for values in (later, earlier):
        sample = values[:: len(values) // _SAMPLED + 1]
        if not are_packed_dates(sample := sample[np.isfinite(sample)], 1800_00_00, 2200_00_00):
            return
    warn(
        f"`{whole}` subtracts numbers that look like dates, such as {sample[0]:.0f}, which does "
        'not give days. Convert them with pd.to_datetime(..., format="%Y%m%d"), or write them '
        "like 2020-12-31.",
        UserWarning,
    )
