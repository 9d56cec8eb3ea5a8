"""What the name and the values of a status suggest. That shapes messages, and never a result."""

import re
from typing import Any

from coxjax._design.doubts import like_missing
from coxjax._design.factors import level_text
from coxjax._design.messages import listing
from coxjax._design.syntax import Node, name_node

_MOST_CAUSES = 20
_NO = re.compile(r"0|n|no|f|false")
_YES = re.compile(r"1|y|yes|t|true")
_NO_EVENT = re.compile(
    r"^(0|n|no|non|not|none|f|false)\b|\bcens|aliv|living|surviv|free|lost|ongoing|active|withdr"
)
_EVENT = re.compile(r"^[de]$|dead|death|died|deceas|event|fail|relaps|recur|progress|churn")
_UNKNOWN = re.compile(r"unknown|missing|not (reported|available|known)")


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)}


def marks_censoring(name: str, logical: bool = False) -> bool:
    """Whether a column's name says that 1 is censored.

    Textbooks often have `cens` or `censor` as 1 for an event, so those say nothing.
    """
    words = _words(name)
    named = "cnsr" in name.lower() or "censored" in words or (logical and "censor" in words)
    named |= words - {"is", "still"} in ({"alive"}, {"living"}, {"survived"})
    return named and not words & {"not", "non", "un", "no"}


def status_hint(node: Node, levels: list[Any], modelled: bool) -> str:
    """How to write a status with these values. One is proposed only if it is plainly the event."""
    names = {*node.columns()}
    if len(names) == 1 and "cnsr" in (name := names.pop()).lower():
        return (
            f"In CDISC data `{name}` is 0 for an event, and above 0 for each reason for "
            f"censoring. If so here, write `{name_node(name).text} == 0`."
        )
    if len(levels) > _MOST_CAUSES:
        return "The times come first and the event last, as in Surv(time, event)."
    side = f"({node.text})" if node.kind == "chain" else node.text
    return _hint(node.label, levels, side, modelled, in_formula=True)


def value_hint(name: str, levels: list[Any], side: str) -> str:
    """The same for an event that is an argument, which Python computes from `side`."""
    if "cnsr" in name.lower():
        return f"In CDISC data `{name}` is 0 for an event. If so here, write `{side} == 0`."
    return _hint(name, levels if len(levels) <= _MOST_CAUSES else [], side, True, in_formula=False)


def _hint(name: str, levels: list[Any], side: str, modelled: bool, in_formula: bool) -> str:
    texts = {level: level_text(level).strip().lower() for level in levels}
    gaps = [x for x in levels if like_missing(texts[x]) or _UNKNOWN.search(texts[x])]
    known = [level for level in levels if level not in gaps]
    without = [
        x for x in known if _NO_EVENT.search(texts[x].replace("_", " ")) and not _fraction(x)
    ]
    causes = [level for level in known if level not in without]
    deaths = [level for level in causes if _EVENT.search(texts[level])]
    first = f"Replace {listing(gaps)} with None if it stands for a missing value. " if gaps else ""
    if len(causes) > 1 and len(known) > 2:
        usual = [x for x in causes if isinstance(x, str) or 0 < _number(x) < 9]  # 9 is "unknown"
        cause = _written((deaths or usual or [None])[-1])
        if not in_formula:
            return f"{first}Say which value is the event, as in `{side} == {cause}`."
        return first + _competing(side, cause if modelled else None, without)

    event = causes if without else deaths or [x for x in known if known == [-1, 1] and x == 1]
    event = event or [x for x in known if known == [1, 2] and x == 2]
    if any(_NO.fullmatch(texts[x]) or _YES.fullmatch(texts[x]) for x in known):
        words = _words(name)  # an answer means what the name asks
        if marks_censoring(name) or words & {"alive", "living", "survived"}:
            event = [level for level in known if _NO.fullmatch(texts[level])]
        elif words & {"cens", "censor", "censoring"}:
            event = []
    value = _written(event[0] if len(event) == 1 else None)
    return f"{first}Say which value is the event, as in `{side} == {value}`."


def _competing(side: str, cause: str | None, without: list[Any]) -> str:
    censored = repr(without[0]) if len(without) == 1 else "..."
    hint = (
        f"For competing causes, pass censored={censored} to state_probabilities for cumulative "
        "incidences, or to finegray or coxph_states for a model: censoring the other causes would "
        "make one minus survival too large."
    )
    if without:
        either = " & ".join(f"{side} != {_written(level)}" for level in without)
        hint += f" For an event of any cause, write `{either}`."
    if cause is not None:
        hint += f" For one hazard, say which value is the event, as in `{side} == {cause}`."
    return hint


def _number(level: Any) -> float:
    return level if isinstance(level, int | float) else 0


def _fraction(level: Any) -> bool:
    return bool(_number(level) % 1)


def _written(level: Any) -> str:
    if level is None:
        return "..."
    return '"' + level.replace('"', '\\"') + '"' if isinstance(level, str) else level_text(level)
