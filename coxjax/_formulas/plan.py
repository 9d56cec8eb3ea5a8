"""A formula sorted into its roles: response, terms, strata, offsets and cluster.

The terms come from R's algebra of `+ - * : / ^ %in%` and `.`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from coxjax._errors import FormulaError, unknown_column, warn
from coxjax._formulas.functions import FUNCTIONS
from coxjax._formulas.penalised import PenalisedTerm
from coxjax._formulas.syntax import COMPARISONS, Node, name_node, parse

FRAILTIES = ("frailty", "frailty.gamma", "frailty.gaussian")
MAX_FRAILTIES = 2
_MAX_TERMS = 20_000
_MAX_ORDER = 20
_MAX_PRODUCTS = 1_000_000  # bounds the time spent on products that turn out to be repeats
_Product: TypeAlias = frozenset[int]  # positions of variables, in order of first appearance
_Sum: TypeAlias = dict[_Product, None]  # an ordered set


@dataclass(frozen=True)
class Response:
    """The arguments of `Surv()`. Without `event`, every row ends in one."""

    start: Node | None
    stop: Node
    event: Node | None

    @property
    def variables(self) -> list[Node]:
        return [node for node in (self.start, self.stop, self.event) if node is not None]


@dataclass(frozen=True)
class Plan:
    """What to compute from a table, before any of its values are seen."""

    response: Response
    terms: tuple[tuple[Node, ...], ...]  # with those of strata(), which decide the factors' coding
    strata: tuple[Node, ...] = ()
    offsets: tuple[Node, ...] = ()
    cluster: Node | None = None
    frailties: tuple[tuple[Node, int], ...] = ()  # each with how many terms' columns precede it

    @property
    def covariates(self) -> list[Node]:
        """The variables that the design columns are made of."""
        return distinct(node for term in self.terms if has_columns(term) for node in term)

    @property
    def varying(self) -> list[Node]:
        """The tt() terms."""
        return [node for node in self.covariates if node.calls("tt")]

    @property
    def penalised(self) -> list[Node]:
        """The ridge, spline and frailty terms."""
        return [*filter(is_quadratic, self.covariates), *(node for node, _ in self.frailties)]


def is_quadratic(node: Node) -> bool:
    return node.kind == "call" and isinstance(FUNCTIONS.get(node.value), PenalisedTerm)


def shrunk_arguments(node: Node) -> list[Node]:
    """The arguments of a term such as ridge(), each of which is a column. Other terms have none."""
    return node.unnamed if is_quadratic(node) and FUNCTIONS[node.value].variadic else []


def has_columns(term: Sequence[Node]) -> bool:
    return not all(node.calls("strata") for node in term)


def distinct(nodes: Iterable[Node]) -> list[Node]:
    return list({node.text: node for node in nodes}.values())


def read_plan(formula: str, columns: Sequence[str], *, quiet: bool = False) -> Plan:
    """Read a formula about a table with these columns: `quiet` if the fit will read it too."""
    tree = parse(formula)
    if tree.kind != "chain" or tree.tags != ("~",) or not tree.args[0].calls("Surv"):
        raise FormulaError(
            'A formula has the form "Surv(time, event) ~ terms" or '
            f'"Surv(start, stop, event) ~ terms", but this one is {tree.text[:80]!r}.'
        )
    left, right = tree.args
    response = _response(left)
    in_response = set(left.columns())
    expanded = _expand(right, [column for column in columns if column not in in_response], quiet)
    # A misspelt name after `-` would otherwise leave its column in the model.
    known = {*columns, "."}
    for node in _bare_names(right):
        if node.value not in known:
            raise FormulaError(unknown_column(node.value, columns))

    for term in [(left,), *expanded]:
        _check_alone(term)
    terms = [term for term in expanded if not term[0].calls("offset", "cluster")]
    frailties = _frailties(terms)
    terms = [term for term in terms if not term[0].calls(*FRAILTIES)]
    clusters = [node.args[0] for node, *_ in expanded if node.calls("cluster")]
    if len(clusters) > 1:
        raise FormulaError("A formula can have only one cluster() term.")
    strata = [node for term in terms for node in term if node.calls("strata")]
    return Plan(
        response,
        tuple(terms),
        tuple(distinct(arg for node in strata for arg in strata_arguments(node))),
        tuple(node.args[0] for node, *_ in expanded if node.calls("offset")),
        clusters[0] if clusters else None,
        frailties,
    )


def _check_alone(term: Sequence[Node]) -> None:
    """In a product or a function, a penalised term would lose its penalty, and tt() its time."""
    text = ":".join(node.text for node in term)
    for node in (own for part in (term if len(term) > 1 else term[0].args) for own in part.walk()):
        if is_quadratic(node) or node.calls(*FRAILTIES):
            raise FormulaError(
                f"{node.value}() must stand on its own in the formula, not in an interaction "
                f"or another call: `{text}`."
            )
    if len(term) > 1 and any(node.calls("tt") for node in term):
        raise FormulaError(
            f"tt() cannot be in an interaction: `{text}`. "
            'Write the product inside it, as in tt(x * z * log(t)) or tt((arm == "b") * t).'
        )
    if any(node.calls("offset", "cluster") for node in term):
        if len(term) > 1:
            raise FormulaError(f"offset() and cluster() cannot be in an interaction: `{text}`.")
        if term[0].tags != ("",):
            raise FormulaError(f"`{text}` must have exactly one, unnamed, argument.")


def _frailties(terms: Iterable[Sequence[Node]]) -> tuple[tuple[Node, int], ...]:
    rows = [term[0] for term in terms if has_columns(term)]
    places = [i for i, node in enumerate(rows) if node.calls(*FRAILTIES)]
    if len(places) > MAX_FRAILTIES:
        raise FormulaError(f"A formula can have at most {MAX_FRAILTIES} frailty() terms.")
    return tuple((rows[i], i - earlier) for earlier, i in enumerate(places))


def strata_arguments(call: Node) -> tuple[Node, ...]:
    if not call.args or any(call.tags):
        hint = " For a stratum of missing values, write strata(addNA(a))."
        raise FormulaError(
            f"`{call.text}` must list columns and no options, as in strata(a, b)."
            + hint * ("na.group" in call.tags)
        )
    return call.args


def _bare_names(node: Node) -> Iterable[Node]:
    if node.kind == "name":
        yield node
    elif node.kind != "call":
        for arg in node.args:
            yield from _bare_names(arg)


def _response(call: Node) -> Response:
    named = {tag: arg for tag, arg in zip(call.tags, call.args, strict=True) if tag}
    unnamed = call.unnamed
    repeated = len(named) + len(unnamed) < len(call.args)
    censoring = named.pop("type", None)
    free = [event_time for event_time in ("time", "time2", "event") if event_time not in named]
    given = named | dict(zip(free, unnamed, strict=False))
    if (
        repeated
        or len(unnamed) > len(free)
        or "time" not in given
        or not {*given} <= {"time", "time2", "event"}
        or ("time2" in named and len(given) == 2)
    ):
        raise FormulaError(f"`{call.text}` must be Surv(time, event) or Surv(start, stop, event).")
    if censoring is not None and censoring.text != ('"counting"' if len(given) == 3 else '"right"'):
        raise FormulaError(
            f"`{call.text}`: only right-censored times and (start, stop] rows are supported."
        )
    if len(given) == 3:
        return Response(given["time"], given["time2"], given["event"])
    return Response(None, given["time"], given.get("event", given.get("time2")))


def _expand(right: Node, dot: Sequence[str], quiet: bool = False) -> list[tuple[Node, ...]]:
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
        f"The formula expands past the limit of {_MAX_TERMS:,} terms of at most {_MAX_ORDER} "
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
            if len(left) > _MAX_TERMS:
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
            if len(products) > _MAX_TERMS:
                raise _too_many()
        if any(len(product) > _MAX_ORDER for product in products):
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
