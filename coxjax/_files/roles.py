"""Which columns of a file a formula uses, and which of them only tell groups apart."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from coxjax._design.functions import FACTORS, ORDERED
from coxjax._design.messages import suggestion
from coxjax._design.plan import read_plan
from coxjax._design.syntax import Node, parse
from coxjax._errors import DataError

_MAKE_FACTORS = {*FACTORS, *ORDERED, "relevel", "interaction", "addNA"}
_MAKE_FACTORS |= {"as.character", "paste", "paste0"}
_MATCHES = {("==",), ("!=",), ("%in%",)}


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


def formula_needs(formula: str, others: Sequence[str | None]) -> Needs:
    def choose(names: Sequence[str]) -> dict[str, bool]:
        return column_roles(formula, names) | {name: False for name in names if name in others}

    return Needs(choose, frozenset(parse(formula).columns()))


def column_roles(formula: str, names: Sequence[str]) -> dict[str, bool]:
    """For each column in use, whether every use treats its values as labels."""
    mentioned = set(parse(formula).columns())
    if mentioned and mentioned.isdisjoint(names):
        hint = next(filter(None, (suggestion(name, names) for name in sorted(mentioned))), "")
        raise DataError(
            f"The formula names none of the columns in the header ({', '.join(names[:8])[:200]}). "
            f"It must hold the column names, in the same case as in the formula.{hint}"
        )
    plan = read_plan(formula, names, quiet=True)
    values = [*plan.response.variables, *plan.offsets]
    values += [node for node in plan.covariates if not node.calls("strata")]
    groups = [*plan.strata, *([plan.cluster] if plan.cluster else [])]
    groups += [arg for node, _ in plan.frailties for arg in node.args]
    roles: dict[str, bool] = {}
    for nodes, grouping in ((values, False), (groups, True)):
        for node in nodes:
            for name, as_label in _uses(node, grouping):
                roles[name] = roles.get(name, True) and as_label
    return roles


def _uses(node: Node, as_label: bool) -> Iterator[tuple[str, bool]]:
    if node.kind == "name":
        yield node.value, as_label
    makes_factor = node.kind == "call" and node.value in _MAKE_FACTORS
    matches_text = node.tags in _MATCHES and any(map(_is_text, node.args))
    for arg in node.args:
        yield from _uses(arg, makes_factor or matches_text)


def _is_text(node: Node) -> bool:
    return node.kind == "text" or (node.calls("c") and any(map(_is_text, node.args)))
