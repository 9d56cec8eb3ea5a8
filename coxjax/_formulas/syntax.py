"""Read the text of an R expression into a tree. Nothing here evaluates anything."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from coxjax._errors import FormulaError
from coxjax._tables.factors import number_text

_MAX_LENGTH = 500_000
_MAX_NESTING = 50

NodeKind: TypeAlias = Literal[
    "name", "number", "logical", "text", "call", "prefix", "chain", "brackets"
]
_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?:(?:survival|splines|stats|base|rms)::)?(?P<name>{_NAME})
    |(?P<quoted>`(?:[^`\\]|\\.)+`)
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%in%|%/%|%%|\*\*|[<>=!]=|[-+*/^:~!&|<>(),=])""",
    re.VERBOSE,
)
_LITERALS: dict[str, NodeKind] = {
    "TRUE": "logical",
    "FALSE": "logical",
    "NA": "logical",
    "Inf": "number",
}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_INFIX = {"~": 1, "|": 2, "&": 3, "+": 6, "-": 6, "*": 7, "/": 7, ":": 9, "^": 11}
_INFIX |= dict.fromkeys(COMPARISONS, 5) | dict.fromkeys(("%in%", "%%", "%/%"), 8)
_PREFIX = {"!": 4, "+": 10, "-": 10}
_UNSPACED = {"/", "^", ":", "%%", "%/%"}
_HINTS = {
    "$": " Name a column alone, without its table: age, not d$age.",
    "[": " There is no indexing: list values with c(1, 2), and write quantile(x, 0.25) for one.",
    "%ia%": " For a %ia% b write a:b, or with two splines rcs(a, 4):b + a:rcs(b, 4).",
}


@dataclass(frozen=True)
class Node:
    """An expression. Operators of equal precedence form one flat chain, so long sums stay flat."""

    kind: NodeKind
    text: str  # as R prints it; equal texts are equal expressions
    value: str = ""  # the column, literal, function or prefix operator
    args: tuple["Node", ...] = ()
    tags: tuple[str, ...] = ()  # a call's argument names ("" if none), or a chain's operators

    @property
    def label(self) -> str:
        """The name shown to users: a bare column has no backticks."""
        return self.value if self.kind == "name" else self.text

    @property
    def term_text(self) -> str:
        """Its text as a term of a formula, where a comparison needs brackets."""
        return f"({self.text})" if self.kind in ("chain", "prefix") else self.text

    @property
    def unnamed(self) -> list["Node"]:
        """A call's arguments that have no name."""
        return [arg for tag, arg in zip(self.tags, self.args, strict=True) if not tag]

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def walk(self) -> Iterator["Node"]:
        """The expression and all those inside it, each after its own parts."""
        for arg in self.args:
            yield from arg.walk()
        yield self

    def columns(self) -> Iterator[str]:
        """The columns that the expression reads, with repeats."""
        return (node.value for node in self.walk() if node.kind == "name")


def name_node(column: str) -> Node:
    """The expression that reads one column."""
    plain = re.fullmatch(_NAME, column) and column not in _LITERALS and column != "."
    return Node("name", column if plain else _quote(column, "`"), column)


def parse(formula: str) -> Node:
    """The tree of a whole formula."""
    if not isinstance(formula, str):
        raise FormulaError(
            'The formula must be text such as "Surv(time, status) ~ age", '
            f"not {type(formula).__name__}."
        )
    if len(formula) > _MAX_LENGTH:
        raise FormulaError(
            f"The formula is longer than the limit of {_MAX_LENGTH:,} characters. "
            "Write `.` for all other columns, or use coxph_arrays."
        )
    parser = _Parser(formula)
    tree = parser.expression(0, 0)
    if parser.next.kind != "end":
        raise parser.error("an operator")
    # A left operand sinks one level for each weaker operator after it, unseen by the parser.
    level, depth = [tree], 0
    while level := [arg for node in level for arg in node.args]:
        _check_nesting(depth := depth + 1)
    return tree


def _check_nesting(depth: int) -> None:
    if depth > _MAX_NESTING:
        raise FormulaError(f"The formula nests deeper than the limit of {_MAX_NESTING} levels.")


def _quote(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def _unquote(text: str) -> str:
    return re.sub(r"\\([\\`'\"nt])", lambda m: {"n": "\n", "t": "\t"}.get(m[1], m[1]), text[1:-1])


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def _tokens(formula: str) -> Iterator[_Token]:
    position = 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None:
            unclosed = formula[position] in "`'\""
            yield _Token("unclosed" if unclosed else "unknown", formula[position], position)
            break
        kind = str(match.lastgroup)
        if kind != "space":
            yield _Token(kind, "^" if match[kind] == "**" else match[kind], position)
        position = match.end()
    yield _Token("end", "", len(formula))


class _Parser:
    """Precedence climbing, with R's precedences."""

    def __init__(self, formula: str) -> None:
        self.formula = formula
        self.tokens = list(_tokens(formula))
        self.at = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def accept(self, symbol: str) -> bool:
        found = self.next.text == symbol
        self.at += found
        return found

    def error(self, expected: str) -> FormulaError:
        kind, text, position = self.next
        found = {"end": "its end", "unclosed": f"an unclosed {text}"}.get(kind, repr(text[:30]))
        near = self.formula[max(0, position - 30) : position + 15]
        hints = (hint for sign, hint in _HINTS.items() if self.formula.startswith(sign, position))
        return FormulaError(
            f"Cannot read the formula at character {position + 1}, near {near!r}: expected "
            f"{expected} but found {found}. A formula holds R's arithmetic and comparisons, not "
            "Python code; put a column name with spaces or symbols in `backticks`."
            + next(hints, "")
        )

    def expression(self, floor: int, depth: int) -> Node:
        _check_nesting(depth)
        left = self.operand(depth)
        while (power := _INFIX.get(self.next.text, 0)) > floor:
            args, operators, text = [left], list[str](), [left.text]
            while _INFIX.get(operator := self.next.text) == power:
                if operators and operator in COMPARISONS:
                    raise self.error("`&` or `|` between two comparisons")
                self.at += 1
                # Only `^` groups to the right.
                args.append(self.expression(power - (operator == "^"), depth + 1))
                operators.append(operator)
                text += [operator if operator in _UNSPACED else f" {operator} ", args[-1].text]
            left = Node("chain", "".join(text), "", tuple(args), tuple(operators))
        return left

    def operand(self, depth: int) -> Node:
        kind, text, _ = self.next
        if text in _PREFIX:
            self.at += 1
            inner = self.expression(_PREFIX[text], depth + 1)
            return Node("prefix", text + inner.text, text, (inner,))
        if self.accept("("):
            inner = self.expression(0, depth + 1)
            if not self.accept(")"):
                raise self.error("`)`")
            return Node("brackets", f"({inner.text})", "", (inner,))
        if kind not in ("number", "text", "quoted", "name"):
            raise self.error("a column, a number or a function")
        self.at += 1
        if kind == "number":
            number = number_text(float(text.removesuffix("L")))
            return Node("number", number, number)
        if kind == "text":
            return Node("text", _quote(_unquote(text), '"'), _unquote(text))
        if kind == "quoted":
            return name_node(_unquote(text))
        if self.accept("("):
            return self.call("strata" if text == "strat" else text, depth)  # rms's name
        return Node(_LITERALS.get(text, "name"), text, text)

    def call(self, function: str, depth: int) -> Node:
        args: list[Node] = []
        tags: list[str] = []
        while not self.accept(")"):
            if args and not self.accept(","):
                raise self.error("`,` or `)`")
            named = self.next.kind == "name" and self.tokens[self.at + 1].text == "="
            tags.append(self.next.text if named else "")
            self.at += 2 * named
            args.append(self.expression(0, depth + 1))
        inner = ", ".join(
            f"{tag} = {arg.text}" if tag else arg.text for tag, arg in zip(tags, args, strict=True)
        )
        return Node("call", f"{function}({inner})", function, tuple(args), tuple(tags))
