"""The baseline of a model for grouped times: a row for each interval with an event."""

from typing import Any

import pandas as pd

from coxjax._saving.container import Fields
from coxjax._saving.labels import read_labels, write_labels

_NUMBERS = ("time", "n_risk", "n_event", "intercept", "se", "hazard", "survival")


def write_intervals(table: pd.DataFrame) -> dict[str, Any]:
    codes, labels = pd.factorize(table["curve"])
    numbers = {name: table[name].to_numpy(float) for name in _NUMBERS}
    return {"labels": write_labels(labels), "curve": codes, **numbers}


def read_intervals(fields: Fields, size: int) -> pd.DataFrame:
    labels = read_labels(fields.part("labels"))
    curve = labels.take(fields.ints("curve", size, below=len(labels)))
    return pd.DataFrame({"curve": curve} | {name: fields.floats(name, size) for name in _NUMBERS})
