"""The ridge and spline terms of a sample: their dials, and their penalty at any setting."""

import math
from dataclasses import dataclass

import numpy as np

from coxjax._design.sample import Sample
from coxjax._engine.objective import Penalty
from coxjax._formulas.penalised import Quadratic, is_diagonal
from coxjax._penalties.functions import Total
from coxjax._penalties.tuning import Dial
from coxjax._typing import Floats

# Each is a ratio of the penalty's curvature to the data's.
_LOOSEST, _LOOSEST_AIC, _STIFFEST = 1e-8, 1e-5, 1e6
_STRAIGHT = 1e9  # a spline is a line by now, and more would round the line's information away


@dataclass(frozen=True)
class _Part:
    quadratic: Quadratic
    columns: slice
    root: Floats  # square, with rows of 0 for the null space
    balance: float  # the λ at which the penalty is as curved as the likelihood
    dial: Dial
    leaves_free: bool  # whether some combination of columns, such as a spline's line, is not shrunk

    def weight(self, variance: float) -> float:
        """λ."""
        return min(1 / variance, _STRAIGHT * self.balance if self.leaves_free else math.inf)


class Quadratics:
    """`information` is the likelihood's at any coefficients. It only sets the scales."""

    def __init__(self, sample: Sample, information: Floats, user: Penalty | None) -> None:
        self._width, self._user = len(information), user
        self._parts = [_part(sample, each, information.diagonal()) for each in sample.quadratics]
        self.dials = [part.dial for part in self._parts]
        self.starts = np.array([dial.start for dial in self.dials])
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
    dial = Dial(term.label, tuning, start, 1 / stiffest, 1 / loosest)
    return _Part(quadratic, columns, root, balance, dial, leaves_free)
