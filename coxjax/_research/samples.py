"""The data of `train`: checked once, then served whole or in mini-batches of one shape."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._core.sets import RiskSets
from coxjax._display import listed
from coxjax._errors import DataError
from coxjax._research.inputs import as_float, as_rows, as_vector, breaks, comparable, losslessly
from coxjax._research.losses import risk_sets

_REQUIRED = ("x", "time", "event")
_KEYS = (*_REQUIRED, "start", "strata", "weights", "mask")


class Sample(NamedTuple):
    """Rows of the model's input, and their risk sets."""

    x: Any
    risk: RiskSets


class Rows(NamedTuple):
    """Rows of the model's input, and the arguments of `risk_sets` in a form that `jit` keeps."""

    x: Any
    outcome: dict[str, Array]

    def batch(self, rows: Array, mask: Array) -> Sample:
        """Some rows, with risk sets of their own."""
        x, outcome = jax.tree.map(lambda leaf: leaf[rows], self)
        return Sample(x, risk_sets(**outcome, mask=mask))


def read(name: str, data: Any) -> tuple[Sample, Rows]:
    """Check a dict of data, and leave out its masked rows and those of weight 0."""
    if not isinstance(data, Mapping):
        raise DataError(f"{name} must be a dict of x, time and event, not a {type(data).__name__}.")
    if unknown := [repr(key) for key in data if key not in _KEYS]:
        raise DataError(f"{name} has unknown keys: {listed(unknown)}. Use only {listed(_KEYS)}.")
    if missing := [key for key in _REQUIRED if data.get(key) is None]:
        raise DataError(f"{name} lacks {listed(missing)}. It needs {listed(_REQUIRED)}.")
    try:
        return _read({key: value for key, value in data.items() if value is not None})
    except DataError as error:
        raise DataError(f"In {name}: {error}") from None


def _read(given: dict[str, Any]) -> tuple[Sample, Rows]:
    columns = {key: np.asarray(as_vector(key, given[key])) for key in given if key != "x"}
    risk = risk_sets(**columns)
    n = len(risk.cell)
    x = as_rows(given["x"], n)
    used = columns.pop("mask", np.ones(n, bool)) != 0
    for path, leaf in jax.tree.leaves_with_path(x):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            finite = np.isfinite(np.asarray(leaf)).all(axis=tuple(range(1, leaf.ndim)))
            breaks(f"x{jax.tree_util.keystr(path)} must be finite in {leaf.dtype}", ~finite, used)
    if not np.asarray(risk.events).any():
        raise DataError("no row in use has an event, so the loss is 0 for every model.")
    if "weights" in columns:
        used &= columns["weights"] != 0
    if not used.all():
        columns = {key: values[used] for key, values in columns.items()}
        x, risk = jax.tree.map(lambda leaf: leaf[used], x), risk_sets(**columns)
    time, start = comparable(columns["time"], columns.get("start"))
    outcome = {"time": time, "event": jnp.asarray(columns["event"] != 0)}
    if start is not None:
        outcome["start"] = start
    if "strata" in columns:
        outcome["strata"] = losslessly(columns["strata"])
    if "weights" in columns:
        outcome["weights"] = as_float(columns["weights"])
    return Sample(x, risk), Rows(x, outcome)


def shuffled(
    n: int, size: int, generator: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """One epoch's row numbers and masks. The last batch is padded with rows from the first."""
    order = generator.permutation(n).astype(np.int32)
    for first in range(0, n, size):
        places = np.arange(first, first + size)
        yield order[places % n], places < n
