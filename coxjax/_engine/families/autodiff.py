"""A family that is one pure function. Autodiff supplies everything else."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._design.sample import Sample
from coxjax._engine.compiling import kernel
from coxjax._engine.likelihood import Expand, Expansion, Family, Layout
from coxjax._engine.matrix import Dense
from coxjax._engine.rows import SortedRows
from coxjax._typing import Floats


@dataclass(frozen=True)
class AutodiffFamily(Family):
    """Equal families share compiled code, so a family's settings are the fields of a dataclass."""

    @abstractmethod
    def lay_out(self, sample: Sample, rows: SortedRows) -> Any:
        """The outcome, as a pytree of arrays. `rows.place` puts a row's values in order."""

    @abstractmethod
    def loglik(self, eta: Array, weight: Array, outcome: Any) -> Array:
        """The log likelihood, as a JAX function of each position's predictor and case weight."""

    def expand(self, layout: Layout) -> Expand:
        arrays = layout.rows.weight, self.lay_out(layout.sample, layout.rows)
        return partial(_Differentiated, self, *layout.matrix.placement.everywhere(arrays))


class _Arguments(NamedTuple):
    eta: Array  # padded, as the others are not
    weight: Array
    outcome: Any


def _function(family: AutodiffFamily, given: _Arguments) -> Callable[..., Array]:
    def loglik(eta: Array, weight: Array = given.weight) -> Array:
        return family.loglik(eta[: len(weight)], weight, given.outcome)

    return loglik


def along(function: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
    """A function's derivative in one direction."""
    return lambda eta: jax.jvp(function, (eta,), (direction,))[1]


@kernel("family")
def _slope(family: AutodiffFamily, given: _Arguments) -> tuple[Array, Array, Array]:
    """A row's curvature is seldom much above its weight plus its residual, as for a count."""
    value, gradient = jax.value_and_grad(_function(family, given))(given.eta)
    weight = jnp.pad(given.weight, (0, len(gradient) - len(given.weight)))
    return value, gradient, weight + jnp.abs(gradient)


@kernel("family")
def _times(family: AutodiffFamily, given: _Arguments, values: Array) -> Array:
    linear = jax.linearize(jax.grad(_function(family, given)), given.eta)[1]
    return -jnp.asarray((linear if values.ndim == 1 else jax.vmap(linear, 1, 1))(values))


@kernel("family")
def _skew(family: AutodiffFamily, given: _Arguments, columns: Array, j: Array) -> Array:
    z = columns[:, j]
    return -jnp.asarray(jax.grad(along(along(_function(family, given), z), z))(given.eta))


@kernel("family")
def _scores(family: AutodiffFamily, given: _Arguments, x: Array) -> Array:
    loglik = _function(family, given)

    def score(weight: Array, column: Array) -> Array:
        return along(partial(loglik, weight=weight), column)(given.eta)

    return given.weight[:, None] * jax.vmap(jax.grad(score), (None, 1), 1)(given.weight, x)


class _Differentiated(Expansion):
    def __init__(self, family: AutodiffFamily, weight: Array, outcome: Any, eta: Any) -> None:
        self._family, self._given = family, _Arguments(eta, weight, outcome)
        value, self.gradient, self.bound = _slope(family, self._given)
        self.loglik = float(value)

    def times(self, values: Floats | Array) -> Array:
        return _times(self._family, self._given, values)

    def skew(self, columns: Array, j: int) -> Array:
        return _skew(self._family, self._given, columns, np.int32(j))

    def scores(self, matrix: Dense) -> Floats:
        return np.asarray(_scores(self._family, self._given, matrix.held.x))[:, : matrix.width]
