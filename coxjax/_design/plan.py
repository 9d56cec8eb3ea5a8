"""A formula sorted into its roles: response, terms, strata, offsets and cluster."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from coxjax._design.algebra import expand
from coxjax._design.messages import unknown_column
from coxjax._design.syntax import Node, parse
from coxjax._errors import FormulaError

QUADRATICS = ("ridge", "pspline")
FRAILTIES = ("frailty", "frailty.gamma", "frailty.gaussian")
MAX_FRAILTIES = 2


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
    terms: tuple[
        tuple[Node, ...], ...
    ]  # with those of strata(), which decide how factors are coded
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
    return node.kind == "call" and node.value in QUADRATICS


def _is_frailty(node: Node) -> bool:
    return node.kind == "call" and node.value in FRAILTIES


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
    expanded = expand(right, [column for column in columns if column not in in_response], quiet)
    # A misspelt name after `-` would otherwise leave its column in the model.
    known = {*columns, "."}
    for node in _bare_names(right):
        if node.value not in known:
            raise FormulaError(unknown_column(node.value, columns))

    _refuse_inner_penalties([(left,), *expanded])
    _refuse_varying_products(expanded)
    terms = [term for term in expanded if not any(map(_stands_alone, term))]
    frailties = _frailties(terms)
    terms = [term for term in terms if not _is_frailty(term[0])]
    alone = [term for term in expanded if any(map(_stands_alone, term))]
    for term in alone:
        if len(term) > 1:
            label = ":".join(node.text for node in term)
            raise FormulaError(f"offset() and cluster() cannot be in an interaction: `{label}`.")
        if term[0].tags != ("",):
            raise FormulaError(f"`{term[0].text}` must have exactly one, unnamed, argument.")
    clusters = [node.args[0] for (node,) in alone if node.calls("cluster")]
    if len(clusters) > 1:
        raise FormulaError("A formula can have only one cluster() term.")
    strata = [node for term in terms for node in term if node.calls("strata")]
    return Plan(
        response,
        tuple(terms),
        tuple(distinct(arg for node in strata for arg in strata_arguments(node))),
        tuple(node.args[0] for (node,) in alone if node.calls("offset")),
        clusters[0] if clusters else None,
        frailties,
    )


def _refuse_inner_penalties(terms: Iterable[Sequence[Node]]) -> None:
    """In a product or a function, a penalised term would lose its penalty."""
    for term in terms:
        inner = list(term if len(term) > 1 else term[0].args)
        while inner:
            node = inner.pop()
            if is_quadratic(node) or _is_frailty(node):
                raise FormulaError(
                    f"{node.value}() must stand on its own in the formula, not in an interaction "
                    f"or another call: `{':'.join(part.text for part in term)}`."
                )
            inner.extend(node.args)


def _refuse_varying_products(terms: Iterable[Sequence[Node]]) -> None:
    for term in terms:
        if len(term) > 1 and any(node.calls("tt") for node in term):
            raise FormulaError(
                f"tt() cannot be in an interaction: `{':'.join(node.text for node in term)}`. "
                'Write the product inside it, as in tt(x * z * log(t)) or tt((arm == "b") * t).'
            )


def _frailties(terms: Iterable[Sequence[Node]]) -> tuple[tuple[Node, int], ...]:
    rows = [term[0] for term in terms if has_columns(term)]
    places = [i for i, node in enumerate(rows) if _is_frailty(node)]
    if len(places) > MAX_FRAILTIES:
        raise FormulaError(f"A formula can have at most {MAX_FRAILTIES} frailty() terms.")
    return tuple((rows[i], i - earlier) for earlier, i in enumerate(places))


def strata_arguments(call: Node) -> tuple[Node, ...]:
    if not call.args or any(call.tags):
        hint = " For a stratum of missing values, write strata(addNA(a))." * (
            "na.group" in call.tags
        )
        raise FormulaError(
            f"`{call.text}` must list columns and no options, as in strata(a, b).{hint}"
        )
    return call.args


def _stands_alone(node: Node) -> bool:
    return node.calls("offset") or node.calls("cluster")


def _bare_names(node: Node) -> Iterable[Node]:
    if node.kind == "name":
        yield node
    elif node.kind != "call":
        for arg in node.args:
            yield from _bare_names(arg)


def _response(call: Node) -> Response:
    named = {tag: arg for tag, arg in zip(call.tags, call.args, strict=True) if tag}
    unnamed = [arg for tag, arg in zip(call.tags, call.args, strict=True) if not tag]
    repeated = len(named) + len(unnamed) < len(call.args)
    censoring = named.pop("type", None)
    free = [slot for slot in ("time", "time2", "event") if slot not in named]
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
