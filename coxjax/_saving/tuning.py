"""How the θ of a saved penalty or frailty was chosen."""

from typing import Any

from coxjax._formulas.penalised import Tuning
from coxjax._saving.fields import Fields

_METHODS = ("fixed", "df", "aic", "caic", "ml", "reml")


def write_tuning(tuning: Tuning) -> dict[str, Any]:
    return {"method": tuning.method, "value": None if tuning.value is None else float(tuning.value)}


def read_tuning(fields: Fields) -> Tuning:
    method = fields.choice("method", _METHODS)
    return Tuning(method, fields.number("value") if fields.has("value") else None)
