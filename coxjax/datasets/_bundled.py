"""Load and describe the data sets and the rate table that ship with the package."""

import difflib
import html
import json
import textwrap
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxjax._options import check_choice

if TYPE_CHECKING:
    from coxjax._analyses.expected.table import RateTable

_LICENCE = "LGPL-2.0-or-later, from R's survival package 3.5-3 (Terry M. Therneau and others)"
_CREDIT = (
    "Life tables of the total United States population, as compiled in "
    "survexp.us of R's survival package 3.5-3 (Terry M. Therneau and others; LGPL-2.0-or-later)."
)


@dataclass(frozen=True, repr=False)
class Description:
    """What a bundled data set holds, and whom to credit for it."""

    name: str
    description: str
    columns: Mapping[str, str]
    citation: str
    licence: str

    def __repr__(self) -> str:
        width = max(map(len, self.columns))
        table = "\n".join(f"  {name:<{width}}  {text}" for name, text in self.columns.items())
        about = textwrap.fill(f"{self.name}: {self.description}", 88)
        citation = textwrap.fill(f"Citation: {self.citation}", 88)
        return f"{about}\n\n{table}\n\n{citation}\nLicence: {self.licence}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def names() -> list[str]:
    """The names of the bundled data sets, in alphabetical order."""
    return sorted(_schemas())


def load(name: str) -> pd.DataFrame:
    """A new copy of a bundled data set, with the columns and values that it has in R.

    Factors are Categoricals with R's order of levels, so models get the same reference level.
    """
    schema = _schema(name)
    text = _read_text(name)
    return pd.DataFrame({column: _convert(text[column], kind) for column, kind in schema.items()})


def describe(name: str) -> Description:
    """The `description`, `columns`, `citation` and `licence` of a bundled data set."""
    schema = _schema(name)
    catalogue = tomllib.loads(files(__package__).joinpath("catalogue.toml").read_text("utf-8"))
    entry = catalogue[name]
    study = catalogue[entry.get("study", name)]
    meanings = study["columns"] | entry.get("columns", {})
    columns = MappingProxyType({column: meanings[column] for column in schema})
    return Description(name, entry["description"], columns, study["citation"], _LICENCE)


def _read_text(name: str) -> pd.DataFrame:
    """A file's cells as text: pandas' own float parser can be wrong in the last bit."""
    with files(__package__).joinpath("data", f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, dtype=object)


@cache
def _schemas() -> dict[str, dict[str, str | list[str]]]:
    """Each data set's column types. A factor's type is the list of its levels."""
    return json.loads(files(__package__).joinpath("data", "schema.json").read_text("utf-8"))


def _schema(name: str) -> dict[str, str | list[str]]:
    if name not in names():
        close = difflib.get_close_matches(str(name).lower(), names(), n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(
            f"There is no bundled data set {name!r}.{hint} The names are: {', '.join(names())}."
        )
    return _schemas()[name]


def _convert(text: pd.Series, kind: str | list[str]) -> pd.Series:
    if isinstance(kind, list):
        return text.astype(pd.CategoricalDtype(kind))
    if kind == "date":
        return pd.to_datetime(text, format="%Y-%m-%d")
    return text.astype(pd.api.types.pandas_dtype(kind))


def rate_table(name: str) -> "RateTable":
    """A bundled rate table: "us" has ages 0 to 109, `male` and `female`, and 1940 to 2014."""
    from coxjax._analyses.expected.table import RateTable

    check_choice("name", name, ("us",))
    wide = _read_text(f"rates_{name}").set_index(["sex", "age"])
    sexes, ages = (wide.index.unique(level) for level in ("sex", "age"))
    return RateTable(
        wide.to_numpy(np.float64).reshape(len(sexes), len(ages), -1),
        ages.to_numpy(np.float64),
        wide.columns.astype(int).to_numpy(np.float64),
        (("sex", tuple(sexes)),),
        True,
        _CREDIT,
    )
