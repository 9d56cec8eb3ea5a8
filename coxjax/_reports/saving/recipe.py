"""A formula in a saved model: its terms, and what they learnt from the fitted rows."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from coxjax._design.recipe import Recipe
from coxjax._errors import FormulaError
from coxjax._formulas.bases import MAX_DEGREE, MAX_DF
from coxjax._formulas.calls import NUMBERING, STATISTICS, statistic_key
from coxjax._formulas.coding import Coding
from coxjax._formulas.evaluate import FLOAT32_EXACT, Functions
from coxjax._formulas.functions import FACTORS, NUMERIC, ORDERED
from coxjax._formulas.plan import (
    FRAILTIES,
    MAX_FRAILTIES,
    Plan,
    Response,
    distinct,
    has_columns,
    is_quadratic,
)
from coxjax._formulas.syntax import Node, name_node, parse
from coxjax._limits import MAX_COLUMNS
from coxjax._reports.saving.container import Fields, read_labels, read_values, write_labels
from coxjax._tables.columns import Kind
from coxjax._tables.frames import ROLES, ArrayLayout

_KINDS: tuple[Kind, ...] = ("number", "logical", "text", "factor", "label")
_UNNAMED = name_node("")  # an array fit may have such a column, though no formula can
_FEWEST_KNOTS = {"ns": 2, "bs": 2, "pspline": 2, "rcs": 3}
_NUMBERED = (*FACTORS, *ORDERED, *NUMERIC)


def write_expression(node: Node | None) -> str | None:
    return None if node is None else node.text


def read_expression(fields: Fields, key: str) -> Node:
    return _parsed(fields, key, fields.text(key))


def _parsed(fields: Fields, key: str, text: str) -> Node:
    try:
        return _UNNAMED if text == _UNNAMED.text else parse(text)
    except FormulaError:
        raise fields.error(key) from None


def _expressions(fields: Fields, key: str) -> tuple[Node, ...]:
    return tuple(_parsed(fields, key, text) for text in fields.texts(key))


def _optional(fields: Fields, key: str) -> Node | None:
    return read_expression(fields, key) if fields.has(key) else None


def _calls_in(node: Node) -> Iterator[Node]:
    if node.kind == "call":
        yield node
    for arg in node.args:
        yield from _calls_in(arg)


def _calls(plan: Plan) -> list[Node]:
    """Every call that coding new rows may evaluate."""
    roots = [*plan.response.variables, *plan.covariates, *plan.strata, *plan.offsets]
    roots += [node for node, _ in plan.frailties]
    return distinct(call for root in roots for call in _calls_in(root))


def write_recipe(recipe: Recipe) -> dict[str, Any]:
    """All but the user's functions, of which only the names are kept."""
    plan, coding, arrays = recipe.plan, recipe.coding, recipe.arrays
    calls = _calls(plan)
    built_in = [call for call in calls if call.value not in recipe.functions]
    skips = iter(coding.terms)
    return {
        "formula": recipe.formula,
        "start": write_expression(plan.response.start),
        "stop": write_expression(plan.response.stop),
        "event": write_expression(plan.response.event),
        "event_code": recipe.event_code,
        "terms": [
            {
                "variables": [node.text for node in term],
                "skipped_levels": [n for _, n in next(skips)] if has_columns(term) else None,
            }
            for term in plan.terms
        ],
        "strata": [node.text for node in plan.strata],
        "strata_labels": None if recipe.strata is None else write_labels(recipe.strata),
        "offsets": [node.text for node in plan.offsets],
        "cluster": write_expression(plan.cluster),
        "frailties": [
            {"call": node.text, "place": place, "groups": write_labels(groups)}
            for (node, place), groups in zip(plan.frailties, recipe.groups, strict=True)
        ],
        "inputs": [{"column": name, "kind": kind} for name, kind in recipe.kinds.items()],
        "factors": [{"variable": k, "levels": write_labels(v)} for k, v in coding.levels.items()],
        "bases": [{"variable": k, "suffixes": v} for k, v in coding.suffixes.items()],
        "learnt": _write_learnt(built_in, recipe.learnt),
        "float32_as_written": FLOAT32_EXACT not in recipe.learnt,
        "functions": sorted({call.value for call in calls} & {*recipe.functions}),
        "arrays": None
        if arrays is None
        else {"columns": arrays.names, "named": arrays.named, "roles": dict(arrays.keys)},
    }


def read_recipe(fields: Fields, functions: Functions) -> Recipe:
    """The recipe, with those of the `functions` that it was fitted with."""
    plan, own = _plan(fields), _functions(fields, functions)
    learnt = dict(_read_learnt(read_expression(f, "call"), f) for f in fields.parts("learnt"))
    if not (fields.has("float32_as_written") and fields.flag("float32_as_written")):
        learnt[FLOAT32_EXACT] = True
    if not plan.varying:  # which never codes new rows
        lacking = (call.value not in own and _lacks_state(call, learnt) for call in _calls(plan))
        fields.require(not any(lacking), "learnt")
    strata = read_labels(fields.part("strata_labels")) if plan.strata else None
    fields.require(strata is None or len(strata), "strata_labels")
    return Recipe(
        formula=fields.text("formula") if fields.has("formula") else None,
        plan=plan,
        coding=_coding(fields, plan),
        kinds={f.text("column"): f.choice("kind", _KINDS) for f in fields.parts("inputs")},
        learnt=learnt,
        strata=strata,
        event_code=fields.whole("event_code", 1, 2),
        functions=own,
        arrays=_arrays(fields.part("arrays")) if fields.has("arrays") else None,
        groups=tuple(read_labels(part.part("groups")) for part in fields.parts("frailties")),
    )


def _functions(fields: Fields, given: Functions) -> Functions:
    names = fields.texts("functions")
    try:
        return {name: given[name] for name in names}
    except KeyError:
        entries = ", ".join(f"{name[:40]!r}: ..." for name in names[:10])
        raise FormulaError(
            "Its formula calls your own functions, and a saved model holds no code. Pass the "
            f"same ones again: load(path, functions={{{entries}}})."
        ) from None


def _plan(fields: Fields) -> Plan:
    terms = tuple(_expressions(part, "variables") for part in fields.parts("terms"))
    fields.require(all(terms), "terms")
    frailties = tuple(
        (read_expression(part, "call"), part.whole("place", 0, len(terms)))
        for part in fields.parts("frailties")
    )
    valid = all(node.kind == "call" and node.value in FRAILTIES for node, _ in frailties)
    fields.require(valid and len(frailties) <= MAX_FRAILTIES, "frailties")
    stop, event = read_expression(fields, "stop"), _optional(fields, "event")
    fields.require(event is None or not any(map(is_quadratic, _calls_in(event))), "event")
    return Plan(
        response=Response(_optional(fields, "start"), stop, event),
        terms=terms,
        strata=_expressions(fields, "strata"),
        offsets=_expressions(fields, "offsets"),
        cluster=_optional(fields, "cluster"),
        frailties=frailties,
    )


def _coding(fields: Fields, plan: Plan) -> Coding:
    levels = {
        read_expression(part, "variable").text: tuple(read_values(part.part("levels")))
        for part in fields.parts("factors")
    }
    suffixes = {
        read_expression(part, "variable").text: part.texts("suffixes")
        for part in fields.parts("bases")
    }
    fields.require(all(levels.values()), "factors")
    fields.require(all(suffixes.values()), "bases")
    terms = []
    for part, term in zip(fields.parts("terms"), plan.terms, strict=True):
        if has_columns(term):
            terms.append(tuple(zip(term, part.items("skipped_levels", len(term)), strict=True)))
            for node, skipped in terms[-1]:
                most = len(levels.get(node.text, ())) > 1
                part.require(type(skipped) is int and 0 <= skipped <= most, "skipped_levels")
    coding = Coding(levels, suffixes, tuple(terms))
    fields.require(sum(coding.widths()) <= MAX_COLUMNS, "terms")
    return coding


def _arrays(fields: Fields) -> ArrayLayout:
    roles = fields.part("roles")
    keys = {role: roles.text(role) for role in ROLES if roles.has(role)}
    return ArrayLayout(fields.texts("columns"), fields.flag("named"), keys)


def _key(call: Node) -> str:
    if call.value in STATISTICS:
        return statistic_key(call)
    return NUMBERING + call.text if call.value in _NUMBERED else call.text


def _write_learnt(calls: Iterable[Node], learnt: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A record for each of the calls that learnt anything."""
    known = (call for call in calls if _key(call) in learnt)
    return [{"call": call.text, **_written(call.value, learnt[_key(call)])} for call in known]


def _written(function: str, state: Any) -> dict[str, Any]:
    if function in _FEWEST_KNOTS:
        return {"knots": np.array(state, float)}
    if function == "cut":
        return {"breaks": np.array(state, float)}
    if function == "scale":
        return {"centre": state[0], "spread": state[1]}
    if function == "poly":
        return {"centre": state[0], "shifts": np.array(state[1]), "norms": np.array(state[2])}
    if function in STATISTICS:
        return {"values": np.array(state, float)}
    if function in NUMERIC and isinstance(state, dict):
        return {"labels": write_labels(state), "codes": np.array([*state.values()], float)}
    if function in _NUMBERED:
        return {"levels": None if state is None else write_labels(state)}
    raise ValueError(f"A model with {function}() cannot be saved.")


def _read_learnt(call: Node, fields: Fields) -> tuple[str, Any]:
    """One entry of a recipe's `learnt`."""
    return _key(call), _read(call.value, fields)


def _read(function: str, fields: Fields) -> Any:
    if function in _FEWEST_KNOTS:
        knots = fields.floats("knots", 2 if function == "pspline" else None, finite=True)
        fields.require(_FEWEST_KNOTS[function] <= len(knots) <= MAX_DF + 2, "knots")
        fields.require(knots[0] < knots[1] and knots[-2] < knots[-1], "knots")
        fields.require((knots[:-1] <= knots[1:]).all(), "knots")
        return knots.tolist()
    if function == "cut":
        breaks = fields.floats("breaks", None)
        fields.require(len(breaks) > 1 and (breaks[:-1] < breaks[1:]).all(), "breaks")
        return breaks.tolist()
    if function == "scale":
        return fields.number("centre"), fields.number("spread")
    if function == "poly":
        shifts = fields.floats("shifts", None)
        norms = fields.floats("norms", len(shifts) + 1)
        fields.require(1 <= len(shifts) <= MAX_DEGREE and norms[0] > 0, "shifts")
        return fields.number("centre"), shifts.tolist(), norms.tolist()
    if function in STATISTICS:
        values = fields.floats("values", None)
        fields.require(len(values) and not np.isnan(values).any(), "values")
        return values.tolist()
    fields.require(function in _NUMBERED, "call")
    if function in NUMERIC and fields.has("codes"):
        labels = read_values(fields.part("labels"))
        return dict(zip(labels, fields.floats("codes", len(labels)).tolist(), strict=True))
    if function in NUMERIC and not fields.has("levels"):
        return None
    return read_values(fields.part("levels"))


def _lacks_state(call: Node, learnt: Mapping[str, Any]) -> bool:
    """Whether evaluating the call would look for something that was not saved."""
    if _key(call) in learnt:
        return False
    if call.value in FACTORS:
        return any(tag.startswith("la") for tag in call.tags) or len(call.args) > 2
    if call.value == "poly":
        tagged = {tag[:1]: arg for tag, arg in zip(call.tags, call.args, strict=True)}
        raw = tagged.get("r", tagged.get("") if len(call.args) > 2 else None)
        return raw is None or raw.text in ("FALSE", "F", "False")
    return call.value in (*_FEWEST_KNOTS, "cut", "scale", *_NUMBERED, *STATISTICS)
