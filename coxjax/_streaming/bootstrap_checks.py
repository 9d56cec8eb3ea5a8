"""What a streamed bootstrap checks before it draws."""

import numpy as np
from numpy.typing import ArrayLike

from coxjax._errors import DataError
from coxjax._options import as_count, check_choice
from coxjax._resampling.bootstrapping import _REPLICATES, _as_counts
from coxjax._resampling.population import Population
from coxjax._resampling.population import _check_estimate as check_estimate

__all__ = ["as_counts", "check_estimate", "check_units", "checked_replicates"]


def checked_replicates(
    replicates: int, seed: object, strata: object, counts: object, kind: str, batch_size: object
) -> int:
    """The number of replicates asked for, if the options go together."""
    check_choice("kind", kind, ("ordinary", "bayesian"))
    bayesian = kind == "bayesian"
    replicates = as_count("replicates", replicates)
    if batch_size is not None and not as_count("batch_size", batch_size):
        raise ValueError("batch_size must be 1 or more, or None to have it chosen.")
    if counts is None and replicates < 2:
        raise ValueError(f"replicates must be 2 or more, not {replicates}.")
    unused = {"seed": seed is not None, "strata": strata is not None, "kind='bayesian'": bayesian}
    if counts is not None and (clash := [name for name, given in unused.items() if given]):
        raise ValueError(f"counts replaces the random draw, so leave out {' and '.join(clash)}.")
    return replicates


def as_counts(counts: ArrayLike, population: Population, replicates: int) -> np.ndarray:
    """The user's table of replicates by units."""
    table = _as_counts(counts, population)
    if replicates not in (_REPLICATES, len(table)):
        raise ValueError(
            f"replicates is {replicates:,} but counts has {len(table):,} rows, one for each "
            "replicate. Leave out replicates."
        )
    return table


def check_units(units: float, name: str | None) -> None:
    """Refuse a lone row, or a lone cluster of this name."""
    if units < 2:
        raise DataError(
            "Resampling needs at least 2 independent units, but the fit has only one "
            + ("row." if name is None else f"value of `{name}`. Give a finer `cluster`.")
        )
