"""The knots, scales and levels that a formula's functions learnt from the fitted rows."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from coxjax._formulas.bases import MAX_DEGREE, MAX_DF
from coxjax._formulas.calls import NUMBERING, STATISTICS, statistic_key
from coxjax._formulas.functions import FACTORS, NUMERIC, ORDERED
from coxjax._formulas.syntax import Node
from coxjax._saving.fields import Fields
from coxjax._saving.labels import read_values, write_labels

_FEWEST_KNOTS = {"ns": 2, "bs": 2, "pspline": 2, "rcs": 3}
_NUMBERED = (*FACTORS, *ORDERED, *NUMERIC)


def _key(call: Node) -> str:
    if call.value in STATISTICS:
        return statistic_key(call)
    return NUMBERING + call.text if call.value in _NUMBERED else call.text


def write_learnt(calls: Iterable[Node], learnt: Mapping[str, Any]) -> list[dict[str, Any]]:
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


def read_learnt(call: Node, fields: Fields) -> tuple[str, Any]:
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


def lacks_state(call: Node, learnt: Mapping[str, Any]) -> bool:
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
