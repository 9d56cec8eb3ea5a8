"""R's algebra of model terms: `+ - * : / ^ %in%` and `.`."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

from coxjax._design.syntax import COMPARISONS, Node, name_node
from coxjax._errors import FormulaError, warn

MAX_TERMS = 20_000
MAX_ORDER = 20
_MAX_PRODUCTS = 1_000_000  # bounds the time spent on products that turn out to be repeats

_Product: TypeAlias = frozenset[int]  # positions of variables, in order of first appearance
_Sum: TypeAlias = dict[_Product, None]  # an ordered set


def expand(right: Node, dot: Sequence[str], quiet: bool = False) -> list[tuple[Node, ...]]:
    """The terms of a right side in R's order, each as the variables that it multiplies."""
    expansion = _Expansion(dot, quiet)
    products = sorted(expansion.terms(right), key=len)
    return [tuple(expansion.variables[i] for i in sorted(product)) for product in products]


def _is_condition(node: Node, *, bracketed: bool) -> bool:
    """Whether it is true or false in each row. `a + b > 1` needs brackets to show that it is."""
    if node.kind == "prefix":
        logical = node.value == "!"
    elif node.kind != "chain":
        logical = False
    elif node.tags == ("%in%",):
        logical = node.args[1].calls("c")
    elif node.tags[0] == "|":  # not (1 | g) or (x | g), which elsewhere are random effects
        logical = node.args[-1].kind != "name" and node.args[0].kind != "number"
    else:
        logical = node.tags[0] in (*COMPARISONS, "&")
    return logical and (bracketed or not _joins_terms(node))


def _joins_terms(node: Node) -> bool:
    if node.kind not in ("chain", "prefix"):
        return False
    return bool({*node.tags} & {"+", "-", "*", ":", "~"}) or any(map(_joins_terms, node.args))


def _too_many() -> FormulaError:
    return FormulaError(
        f"The formula expands past the limit of {MAX_TERMS:,} terms of at most {MAX_ORDER} "
        "variables each. Cross fewer variables."
    )


class _Expansion:
    def __init__(self, dot: Sequence[str], quiet: bool) -> None:
        self.dot, self.quiet = dot, quiet
        self.variables: list[Node] = []
        self.positions: dict[str, int] = {}
        self.work = 0

    def spend(self, products: int) -> None:
        self.work += products
        if self.work > _MAX_PRODUCTS:
            raise _too_many()

    def variable(self, node: Node) -> _Product:
        if node.text not in self.positions:
            self.positions[node.text] = len(self.variables)
            self.variables.append(node)
        return frozenset([self.positions[node.text]])

    def terms(self, node: Node) -> _Sum:
        if node.text == ".":
            self.spend(len(self.dot))
            return {self.variable(name_node(column)): None for column in self.dot}
        if node.kind in ("name", "call"):
            return {self.variable(node): None}
        if node.text in ("0", "1"):
            return {}  # the baseline hazard takes the intercept's place, whatever is written
        if _is_condition(node, bracketed=False):
            return {self.variable(node): None}
        if node.kind == "brackets" and _is_condition(node.args[0], bracketed=True):
            return {self.variable(node.args[0]): None}
        if node.tags == ("|",) and node.args[1].kind == "name":
            raise FormulaError(
                f"`{node.text}` is not a model term. For a random effect write "
                f"frailty({node.args[1].text}), and for either of two conditions I({node.text})."
            )
        if node.kind == "brackets" or (node.kind == "prefix" and node.value == "+"):
            return self.terms(node.args[0])
        if node.kind == "prefix" and node.value == "-":
            return self.without({}, self.terms(node.args[0]))
        if node.kind != "chain" or not {*node.tags} <= {"+", "-", "*", ":", "/", "^", "%in%"}:
            raise FormulaError(
                f"`{node.text}` is not a model term. Put arithmetic and comparisons inside I(), "
                "as in I(age / 10) or I(age > 60), and an unusual column name in backticks."
            )
        left = self.terms(node.args[0])
        for operator, operand in zip(node.tags, node.args[1:], strict=True):
            if operator == "^":
                crossed = self.power(left, operand)
                idle = len(left) == 1 and operand.text != "1" and node.args[0].text != "."
                if idle and not self.quiet:
                    warn(
                        f"`{node.text}` crosses a term with itself, which adds nothing: it is "
                        f"fitted without the power. For the power, write I({node.text}).",
                        UserWarning,
                    )
                left = crossed
                continue
            right = self.terms(operand)
            if operator not in "+-" and not (left and right):
                raise FormulaError(f"`{node.text}` needs a variable on each side of `{operator}`.")
            left = self.combine(left, operator, right)
            if len(left) > MAX_TERMS:
                raise _too_many()
        return left

    def combine(self, left: _Sum, operator: str, right: _Sum) -> _Sum:
        if operator == "+":
            left |= right
            return left
        if operator == "-":
            return self.without(left, right)
        if operator == ":":
            return self.cross(left, right)
        if operator == "*":
            return left | right | self.cross(left, right)
        if operator == "/":
            return left | self.cross({_union(left): None}, right)
        return self.cross(left, {_union(right): None})

    def without(self, left: _Sum, right: _Sum) -> _Sum:
        for product in right:
            if any(self.variables[i].calls("offset") for i in product):
                raise FormulaError("An offset cannot be subtracted. Write + offset(-x).")
            left.pop(product, None)
        return left

    def cross(self, left: _Sum, right: _Sum) -> _Sum:
        self.spend(len(left) * len(right))
        products: _Sum = {}
        for a in left:
            products |= {a | b: None for b in right}
            if len(products) > MAX_TERMS:
                raise _too_many()
        if any(len(product) > MAX_ORDER for product in products):
            raise _too_many()
        return products

    def power(self, base: _Sum, exponent: Node) -> _Sum:
        if exponent.kind != "number" or not exponent.value.isdigit() or exponent.value == "0":
            raise FormulaError(
                f"`^{exponent.text}` crosses terms and needs a positive whole number. "
                "For a power of a column write I(x^2)."
            )
        result = base
        for _ in range(min(int(exponent.value), len(base)) - 1):
            result = self.cross(base, result)
        return result


def _union(products: Iterable[_Product]) -> _Product:
    return frozenset[int]().union(*products)
