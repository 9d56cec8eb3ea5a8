"""Print results for other programs to read."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd


def print_json(result: dict[str, Any]) -> None:
    """Print strict JSON. A frame maps its row labels to its rows; NaN and infinities are null."""
    print(json.dumps(_plain(result), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
