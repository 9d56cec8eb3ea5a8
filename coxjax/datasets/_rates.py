"""The rate tables that ship with the package."""

from __future__ import annotations

from importlib.resources import files
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxjax._options import check_choice

if TYPE_CHECKING:
    from coxjax._expected.table import RateTable

_CREDIT = (
    "Life tables of the total United States population, as compiled in "
    "survexp.us of R's survival package 3.5-3 (Terry M. Therneau and others; LGPL-2.0-or-later)."
)


def rate_table(name: str) -> RateTable:
    """A bundled rate table: "us" has ages 0 to 109, `male` and `female`, and 1940 to 2014."""
    from coxjax._expected.table import RateTable

    check_choice("name", name, ("us",))
    with files(__package__).joinpath("data", f"rates_{name}.csv").open("rb") as file:
        # Read as text: pandas' own float parser can be wrong in the last bit.
        wide = pd.read_csv(file, dtype=object).set_index(["sex", "age"])
    sexes, ages = (wide.index.unique(level) for level in ("sex", "age"))
    return RateTable(
        wide.to_numpy(np.float64).reshape(len(sexes), len(ages), -1),
        ages.to_numpy(np.float64),
        wide.columns.astype(int).to_numpy(np.float64),
        (("sex", tuple(sexes)),),
        True,
        _CREDIT,
    )
