"""The rows that make up each expected curve, and the table of those curves."""

import numpy as np
import pandas as pd

from coxjax._curves.record import curve_labels
from coxjax._limits import within_memory
from coxjax._tables.columns import Column
from coxjax._tables.factors import as_factor
from coxjax._typing import Floats, Ints

MAX_POINTS = 20_000_000


def curve_groups(n: int, by: tuple[str, Column] | None) -> tuple[Ints, pd.Index]:
    """Each row's curve, or -1 if its group is missing, and the curves' labels."""
    if by is None:
        return np.zeros(n, np.int64), pd.Index(["all"])
    name, column = by
    factor = as_factor(column, name)
    return factor.values, curve_labels(name, factor.levels)


def check_size(curves: int, times: int) -> None:
    """Refuse a result that could not be held."""
    if curves * times > (most := within_memory(MAX_POINTS, 16)):
        raise ValueError(
            f"{curves:,} curves and strata at {times:,} times are too many: the limit is "
            f"{most:,} points. Ask for fewer times or groups."
        )


def curve_table(
    labels: pd.Index, times: Floats, columns: dict[str, Floats], dropped: int
) -> pd.DataFrame:
    """`curve, time` and the columns, curve by curve."""
    names = {"curve": labels.repeat(len(times)), "time": np.tile(times, len(labels))}
    table = pd.DataFrame(names | columns)
    table.attrs["n_dropped"] = dropped
    return table
