"""The rows that make up each expected curve."""

import numpy as np
import pandas as pd

from coxjax._design.column import Column
from coxjax._design.factors import as_factor, level_texts
from coxjax._typing import Ints


def curve_groups(n: int, by: tuple[str, Column] | None) -> tuple[Ints, pd.Index]:
    """Each row's curve, or -1 if its group is missing, and the curves' labels."""
    if by is None:
        return np.zeros(n, np.int64), pd.Index(["all"])
    name, column = by
    factor = as_factor(column, name)
    return factor.values, pd.Index(f"{name}=" + level_texts(factor.levels))
