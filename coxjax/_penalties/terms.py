"""Smooth penalties on the coefficients: the user's function, and ridge and spline terms."""

import math
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from coxjax._design.sample import Sample
from coxjax._display import counted
from coxjax._engine.compiling import kernel
from coxjax._engine.devices import double_precision
from coxjax._engine.objective import Penalty
from coxjax._formulas.penalised import Quadratic, is_diagonal
from coxjax._penalties.tuning import Smoothing
from coxjax._typing import Floats

_NEEDS_VALUES = (jax.errors.ConcretizationTypeError, jax.errors.NonConcreteBooleanIndexError)
# Each is a ratio of the penalty's curvature to the data's.
_LOOSEST, _LOOSEST_AIC, _STIFFEST = 1e-8, 1e-5, 1e6
_STRAIGHT = 1e9  # a spline is a line by now, and more would round the line's information away


class UserPenalty(Penalty):
    """The function given as `penalty=`, called in float64.

    It is traced afresh for each fit, since what it closes over may have changed.
    """

    def __init__(self, function: Callable[[Array], Any], width: int) -> None:
        self._function: Callable[[Array], Any] | None = function
        self._width = width

    def slope(self, coef: Floats) -> tuple[float, Floats]:
        value, gradient, _ = self._evaluate(coef)
        return float(value), gradient

    def curvature(self, coef: Floats) -> Floats:
        value, gradient, hessian = self._evaluate(coef)
        if not np.isfinite(value):
            raise ValueError(
                f"penalty is {value} at the coefficients {_shown(coef)}. Give an init at which it "
                "is finite, and a penalty that rises without bound at the edge of its domain."
            )
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            raise ValueError(
                f"penalty has no finite derivatives at the coefficients {_shown(coef)}. It must be "
                "twice differentiable: smooth a norm as sqrt(b**2 + 1e-4), or give another init."
            )
        return (hessian + hessian.T) / 2

    def _value(self, coef: Array) -> Array:
        if self._function is None:
            raise ValueError(
                "This fit's penalty= function was lost in pickling, as a lambda or a local "
                "function is. Fit the model again, or define the function at the top of a module."
            )
        value = self._function(coef)
        if not isinstance(value, Array | np.ndarray | np.number | float | int):
            raise ValueError(f"penalty must return one number, not a {type(value).__name__}.")
        array = jnp.asarray(value)
        if array.size != 1:
            raise ValueError(
                f"penalty must return one number, not an array of shape {array.shape}. Sum it."
            )
        if array.dtype != jnp.float64 and (isinstance(value, Array) or array.dtype.kind == "c"):
            raise ValueError(
                f"penalty must return a smooth float64 function of the coefficients, but it "
                f"returned {array.dtype}."
            )
        return array.astype(jnp.float64).reshape(())

    @cached_property
    def _derivatives(self) -> Callable[[Array], tuple[Array, Array, Array]]:
        def derivatives(coef: Array) -> tuple[Array, Array, Array]:
            value, gradient = jax.value_and_grad(self._value)(coef)
            return value, gradient, jax.hessian(self._value)(coef)

        compiled, example = kernel()(derivatives), np.zeros(self._width)
        # JAX lets an index past the end through, with a gradient that does not match the value.
        with suppress(TypeError, AttributeError, ValueError):
            jax.eval_shape(lambda: self._value(np.zeros(self._width)))  # type: ignore[arg-type]
        try:
            compiled(example)
        except _NEEDS_VALUES:  # it branches on the coefficients, which works without compiling
            return lambda coef: derivatives(jnp.asarray(coef))
        return compiled

    def _evaluate(self, coef: Floats) -> tuple[Floats, ...]:
        try:
            with double_precision():
                return tuple(map(np.asarray, self._derivatives(coef)))  # type: ignore[arg-type]
        except (TypeError, IndexError) as error:
            raise ValueError(
                f"penalty failed on a JAX vector of {counted(self._width, 'coefficient')}. It must "
                "take that one argument and use jax.numpy, not NumPy, math or float(). "
                f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            ) from error

    def __getstate__(self) -> dict[str, object]:
        """A fit must survive pickling even if its function cannot. Only refits need it again."""
        try:
            pickle.dumps(self._function)
        except (pickle.PicklingError, AttributeError, TypeError):
            return {"_function": None, "_width": self._width}
        return {"_function": self._function, "_width": self._width}


def _shown(coef: Floats) -> str:
    return np.array2string(coef, precision=4, threshold=8, separator=", ")


@dataclass(frozen=True, eq=False)
class Total(Penalty):
    """The formula's quadratic penalties at given θ, plus the user's function if there is one."""

    root: Floats  # R
    matrix: Floats  # R′R
    tempered: Floats  # the same null space, with no term so stiff that its rounding hides the data
    user: Penalty | None

    @property
    def steady(self) -> bool:  # type: ignore[override]
        """Whether it is all quadratic, and so convex."""
        return self.user is None

    def slope(self, coef: Floats) -> tuple[float, Floats]:
        """In this form a huge P leaves no rounding in its own null space."""
        image = self.root @ coef
        more, steeper = (0.0, 0.0) if self.user is None else self.user.slope(coef)
        return float(image @ image) / 2 + more, image @ self.root + steeper

    def curvature(self, coef: Floats) -> Floats:
        return self.matrix if self.user is None else self.matrix + self.user.curvature(coef)

    def stiffness(self, coef: Floats, tempered: bool = False) -> Floats:
        """The curvature, with any direction that bends the wrong way counted by its size."""
        matrix = self.tempered if tempered else self.matrix
        if self.user is None:
            return matrix
        bend = self.user.curvature(coef)
        used = np.flatnonzero(bend.any(0))
        block, size = np.ix_(used, used), np.sqrt(np.abs(bend).max(0, initial=0)[used])
        values, vectors = np.linalg.eigh(bend[block] / np.outer(size, size))
        bend[block] = (vectors * np.abs(values)) @ vectors.T * np.outer(size, size)
        return matrix + bend


@dataclass(frozen=True)
class _Part:
    quadratic: Quadratic
    columns: slice
    root: Floats  # square, with rows of 0 for the null space
    balance: float  # the λ at which the penalty is as curved as the likelihood
    smoothing: Smoothing
    leaves_free: bool  # whether some combination of columns, such as a spline's line, is not shrunk

    def weight(self, variance: float) -> float:
        """λ."""
        return min(1 / variance, _STRAIGHT * self.balance if self.leaves_free else math.inf)


class Quadratics:
    """`information` is the likelihood's at any coefficients. It only sets the scales."""

    def __init__(self, sample: Sample, information: Floats, user: Penalty | None) -> None:
        self._width, self._user = len(information), user
        self._parts = [_part(sample, each, information.diagonal()) for each in sample.quadratics]
        self.smoothing = [part.smoothing for part in self._parts]
        self.starts = np.array([own.start for own in self.smoothing])
        self.columns = [np.arange(self._width)[part.columns] for part in self._parts]

    def matrix(self, variances: Floats, tempered: bool = False) -> Floats:
        """The curvature of the terms' penalties, each with λ = 1/variance."""
        matrix = np.zeros((self._width, self._width))
        for part, variance in zip(self._parts, variances, strict=True):
            weight = part.weight(variance)
            if tempered and part.leaves_free:
                weight = min(weight, part.balance)
            matrix[part.columns, part.columns] = weight * part.quadratic.matrix
        return matrix

    def at(self, variances: Floats) -> Total:
        """The whole penalty on the coefficients."""
        root = np.zeros((self._width, self._width))
        for part, variance in zip(self._parts, variances, strict=True):
            root[part.columns, part.columns] = math.sqrt(part.weight(variance)) * part.root
        return Total(root, self.matrix(variances), self.matrix(variances, True), self._user)

    def thetas(self, variances: Floats) -> dict[int, float]:
        """Each term's θ, by its place in the sample's terms."""
        thetas = {}
        for part, variance in zip(self._parts, variances, strict=True):
            term = part.quadratic
            theta = 1 / (variance + (term.kind == "pspline"))
            given = term.tuning.value if term.tuning.method == "fixed" else None
            thetas[term.term] = float(theta if given is None else given)
        return thetas


def _part(sample: Sample, quadratic: Quadratic, information: Floats) -> _Part:
    term, matrix, tuning = sample.terms[quadratic.term], quadratic.matrix, quadratic.tuning
    columns = slice(term.columns.start, term.columns.stop)
    data, own = information[columns], matrix.diagonal()
    leaves_free = False
    if not is_diagonal(matrix):
        values, vectors = np.linalg.eigh(matrix)
        values[values < 1e-13 * values[-1]] = 0
        root, leaves_free = np.sqrt(values)[:, None] * vectors.T, not values.all()
        least = balance = float(data.sum() / own.sum()) if data.sum() > 0 else 1.0
        stiffest = balance * min(_STIFFEST / values[values > 0].min(initial=1), _STRAIGHT)
    else:
        root, both = np.diag(np.sqrt(own)), (data > 0) & (own > 0)
        ratios = data[both] / own[both] if both.any() else np.ones(1)
        least, balance = float(ratios.min()), float(ratios.max())
        stiffest = balance * _STIFFEST * len(own)
    start = 1 / balance
    if tuning.method == "fixed":
        assert tuning.value is not None
        start = 1 / tuning.value - (quadratic.kind == "pspline") if tuning.value else math.inf
    loosest = least * (_LOOSEST if tuning.method == "df" else _LOOSEST_AIC)
    smoothing = Smoothing(term.label, tuning, start, 1 / stiffest, 1 / loosest)
    return _Part(quadratic, columns, root, balance, smoothing, leaves_free)
